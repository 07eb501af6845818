"""What pre-fit and post-fit datasets hold, and that blind results know nothing of the data."""

import json
import math
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import stc_hep as stc
from stc_hep.cli import main


def two_bins(data=(130, 70), convention="combine"):
    builder = stc.ModelBuilder(convention=convention)
    builder.add_signal("sig", [5, 10]).add_background("bkg", [100, 50]).add_data(list(data))
    return builder.add_lognormal("norm", 1.1, processes="bkg")


def deviance(mean, count):
    mean, count = np.asarray(mean, float), np.asarray(count, float)
    return float(np.sum(mean - count + count * np.log(count / mean)))


def numbers(item):
    """All that a result holds, but for the hash that names its input."""
    if is_dataclass(item):
        item = {f.name: getattr(item, f.name) for f in fields(item) if f.name != "model_hash"}
    if hasattr(item, "items"):
        return {key: numbers(value) for key, value in item.items()}
    return [numbers(part) for part in item] if isinstance(item, list | tuple) else item


def custom(data):
    def mean(v):
        return np.array([v["b"] * 100 + v["mu"] * 15, v["b"] * 50])

    return stc.CustomModel(
        nll=lambda v, n: (mean(v).T - n * np.log(mean(v).T)).sum(axis=1),
        parameters=[stc.Parameter("mu", 1, 0), stc.Parameter("b", 1, 0.1, 5)],
        data=np.array(data, float),
        sample=lambda v, rng, size: rng.poisson(mean(v), (size, 2)),
        asimov=mean,
        vectorized=True,
    )


def binned(data, convention="combine"):
    return two_bins(data, convention).add_control_region("eff", 40, processes="sig").build()


def toys(kind="frequentist", **options):
    return stc.Toys(200, seed=1, kind=kind, **options)


def toy_data(model, kind):
    return stc.fit(next(stc.toy_datasets(model, 1, mu=1, seed=1, kind=kind)))


MODELS = {
    "binned": binned,
    "histfactory": lambda data: binned(data, "histfactory"),
    "custom": custom,
}
BLIND = {
    "limit": lambda m: stc.upper_limit(m, blind=True),
    "significance": lambda m: stc.significance(m, blind=True),
    "fit": lambda m: stc.fit(m, blind=True),
    "scan": lambda m: stc.likelihood_scan(m, points=3, blind=True),
    "impacts": lambda m: stc.impacts(m, blind=True),
    "breakdown": lambda m: stc.uncertainty_breakdown(m, blind=True),
    "mass scan": lambda m: stc.mass_scan({125: m}, blind=True),
    "toys": lambda m: stc.hypotest(m, 2, method=toys(), blind=True),
    "hybrid toys": lambda m: stc.hypotest(m, 2, method=toys("hybrid"), blind=True),
    "importance": lambda m: stc.significance(m, method=toys(importance=True), blind=True),
    "interval": lambda m: stc.feldman_cousins(m, method=toys(), blind=True),
    "asimov": lambda m: stc.fit(stc.asimov(m, 2)),
    "hybrid dataset": lambda m: toy_data(m, "hybrid"),
    "statistical dataset": lambda m: toy_data(m, "statistical"),
    "yields": lambda m: stc.yields(m, postfit=True, blind=True),
}
HISTORIES = {
    "observed": lambda m: m,
    "post-fit Asimov": lambda m: stc.asimov(m, 0.5, postfit=True),
    "toy": lambda m: next(stc.toy_datasets(m, 1, seed=2)),
}
COUNTS = st.tuples(st.integers(60, 160), st.integers(30, 90))


@pytest.mark.parametrize("result", BLIND)
@settings(max_examples=max(settings.default.max_examples // 10, 1))
@given(
    data=COUNTS,
    kind=st.sampled_from(list(MODELS)),
    history=st.sampled_from(["post-fit Asimov", "toy", "observed"]),
)
def test_blind_results_do_not_change_with_the_data(result, data, kind, history):
    make = binned if (result, kind) == ("yields", "custom") else MODELS[kind]
    model = HISTORIES[history](make(data))
    np.testing.assert_equal(numbers(BLIND[result](model)), numbers(BLIND[result](make((100, 50)))))


@pytest.mark.parametrize("result", ["limit", "hybrid dataset", "asimov"])
@pytest.mark.parametrize("history", ["post-fit Asimov", "toy"])
def test_marginalised_priors_forget_the_data(result, history):
    model, plain = HISTORIES[history](binned((130, 70))), binned((100, 50))
    found, wanted = (BLIND[result](stc.marginalize(m, "norm")) for m in (model, plain))
    np.testing.assert_equal(numbers(found), numbers(wanted))


def test_prefit_band_of_a_postfit_dataset_is_combines_blind_one():
    model = stc.asimov(two_bins().build(), 0, postfit=True)
    for options in ({"blind": True}, {"method": stc.Asymptotic(prefit=True)}):
        assert stc.upper_limit(model, **options).expected[2] == pytest.approx(1.7451, rel=0.01)


def test_auxiliary_data_of_a_workspace_are_data(tmp_path):
    pyhf = pytest.importorskip("pyhf")
    model = stc.asimov(two_bins(convention="histfactory").build(), 0, postfit=True)
    stc.write_histfactory(model, tmp_path / "w.json")
    theirs = pyhf.Workspace(json.loads((tmp_path / "w.json").read_text())).model()
    assert theirs.config.auxdata[0] > 1
    start = theirs.config.suggested_init()
    start[theirs.config.poi_index] = 0
    cls = pyhf.infer.hypotest(1.5, theirs.expected_data(start), theirs)
    ours = stc.hypotest(stc.read_histfactory(tmp_path / "w.json"), 1.5, blind=True)
    assert (ours.cls, ours.warnings) == (pytest.approx(float(cls), rel=0.005), ())


def test_blind_toys_carry_the_hash_of_the_given_model(tmp_path):
    model, path = two_bins().build(), tmp_path / "blind.toys"
    drawn = stc.hypotest(model, method=toys(output=path), blind=True)
    assert drawn.model_hash == model.digest
    assert model.digest.encode() in path.read_bytes().splitlines()[0]


def test_blind_flag_prints_the_same_for_any_data(tmp_path, capsys):
    printed = []
    for data in ((100, 50), (150, 40)):
        stc.write_datacard(two_bins(data).build(), tmp_path / f"{data[0]}.txt")
        assert main(["limit", str(tmp_path / f"{data[0]}.txt"), "--blind", "--json"]) == 0
        printed.append([x for x in capsys.readouterr().out.split(",") if "model_hash" not in x])
    assert printed[0] == printed[1]


def test_postfit_datasets_inject_every_parameter_of_interest():
    builder = stc.ModelBuilder().add_signal("a", [40, 0]).add_signal("b", [0, 40])
    builder.add_background("bkg", [100, 100]).add_data([150, 190])
    model = builder.add_lognormal("norm", 1.1, processes="bkg").build()
    model = model.with_signal_strengths().set({"mu_b": 0.5})
    best = minimize_scalar(
        lambda x: deviance(100 * 1.1**x + np.array([80, 20]), [150, 190]) + x**2 / 2
    ).x
    wanted = 100 * 1.1**best + np.array([80, 20])
    made = stc.asimov(model, 2, postfit=True)
    assert next(iter(made.data.values())) == pytest.approx(wanted, rel=1e-4)
    assert stc.fit(made).values == pytest.approx({"mu_a": 2, "mu_b": 0.5, "norm": best}, abs=2e-3)
    drawn = [next(iter(t.data.values())) for t in stc.toy_datasets(model, 200, mu=2, seed=1)]
    assert np.mean(drawn, axis=0) == pytest.approx(wanted, abs=4 * math.sqrt(300 / 200))


def test_hybrid_toys_do_not_draw_a_parameter_of_interest():
    model = two_bins().build().with_pois(["mu", "norm"]).set({"norm": 1})
    drawn = stc.toy_datasets(model, 400, seed=1, kind="hybrid")
    totals = [sum(map(np.sum, toy.data.values())) for toy in drawn]
    assert np.mean(totals) == pytest.approx(165, abs=4 * math.sqrt(165 / 400))
    assert np.var(totals) == pytest.approx(165, rel=4 * math.sqrt(2 / 400))


def test_frozen_parameters_keep_their_global_observables():
    model = stc.asimov(two_bins().build().freeze({"norm": 2}), 0, postfit=True)
    assert model.nll({"mu": 0}) == pytest.approx(2**2 / 2)


@pytest.mark.parametrize("method", [None, toys()])
@pytest.mark.parametrize("test", [stc.significance, stc.hypotest])
def test_frozen_poi_floats_in_tests_with_a_warning(test, method):
    model = two_bins().build()
    with pytest.warns(stc.StcWarning, match="mu is frozen"):
        frozen = test(model.freeze({"mu": 3}), method=method)
    assert frozen.statistic == pytest.approx(test(model, method=method).statistic, abs=1e-4)


@pytest.mark.parametrize(
    "hold", [lambda m: m.freeze({"norm": 2}), lambda m: m.bound({"norm": (2, 2.0001)})]
)
def test_goodness_of_fit_leaves_out_what_no_fit_can_change(hold):
    model = hold(two_bins().build())
    wanted = 2 * deviance([121, 60.5], [130, 70])
    assert stc.goodness_of_fit(model, mu=0).statistic == pytest.approx(wanted, abs=1e-3)
    result = stc.goodness_of_fit(model, mu=0, method=stc.Toys(3000, seed=1))
    assert result.statistic == pytest.approx(wanted, abs=1e-3)
    assert result.toys.values.mean() == pytest.approx(2, abs=4 * math.sqrt(4 / 3000))


def test_degrees_of_freedom_count_only_unconstrained_free_parameters():
    model = two_bins().build()
    models = model, model.freeze("mu"), model.freeze("norm"), model.with_pois("norm")
    assert [stc.goodness_of_fit(m).settings["degrees_of_freedom"] for m in models] == [1, 2, 1, 1]
