import pickle
import subprocess
import sys

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot
from scipy import stats

import stc_hep as stc
from tests.models import card, counting, everything, lognormal
from tests.reference import ROOT


def filled(values, edges=(0, 1, 2)):
    histogram = hist.Hist(hist.axis.Variable(edges, label="m"), storage=hist.storage.Weight())
    histogram[...] = np.column_stack([values, values])
    return histogram


def test_every_kind_of_histogram_gives_the_same_yields(tmp_path):
    boost = bh.Histogram(bh.axis.Regular(2, 0, 2))
    boost[...] = [3, 5]
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = filled([3, 5])
    with uproot.open(tmp_path / "h.root") as file:
        pair = np.array([3, 5]), np.arange(3)
        for source in (filled([3, 5]), boost, file["h"], [3, 5], (3, 5), pair):
            assert counting([1, 1], source).build().expected()["main"] == pytest.approx([4, 6])


def test_the_model_keeps_its_own_copy():
    histogram = filled([3, 5])
    model = counting([1, 1], histogram).build()
    histogram.view().value[:] = 99
    assert model.expected({"mu": 0})["main"] == pytest.approx([3, 5])


@pytest.mark.parametrize(
    ("add", "values", "factor"),
    [
        (lambda b: b.add_lognormal("x", 1.2), {"x": -1.5}, 1.2**-1.5),
        (lambda b: b.add_lognormal("x", 1.2, down=0.7), {"x": -2}, 0.49),
        (lambda b: b.add_normal("x", 0.2), {"x": 1.5}, 1.3),
        (lambda b: b.add_control_region("x", 25), {"x": 30}, 1.2),
        (lambda b: b.add_control_region("x", 0), {"x": 2}, 2),
        (lambda b: b.add_factor("x"), {"x": 0.4}, 0.4),
        (lambda b: b.add_distribution("x", stats.lognorm(0.3)), {"x": 1.234}, np.exp(0.3702)),
        (lambda b: b.add_distribution("x", stats.uniform(0.5, 1)), {"x": 1}, 1.3413447),
        (lambda b: b.add_normal("x", [0.1, 0.3], per_bin=True), {"x_main_bin1": 1}, [1, 1.3]),
    ],
)
def test_factors(add, values, factor):
    expected = add(counting([1, 2], [10, 20])).build().expected(values)["main"]
    assert expected == pytest.approx(np.array([11, 22]) * factor)


def test_a_shared_name_correlates_channels_and_later_processes():
    builder = counting(1, 10).add_lognormal("x", 1.1, processes="b*")
    builder.add_background("b2", 20, channel="cr").add_lognormal("x", 1.5, processes="s")
    model = builder.build()
    assert list(model.parameters) == ["mu", "x"]
    assert model.expected({"x": 1}) == pytest.approx({"main": 12.5, "cr": 22})


def test_shapes_reach_their_templates():
    builder = counting([1, 1], [10, 20]).add_shape("j", process="b", up=[14, 19], down=[8, 20])
    model = builder.build()
    assert model.expected({"mu": 0, "j": 1})["main"] == pytest.approx([14, 19], rel=1e-6)
    assert model.expected({"mu": 0, "j": -1})["main"] == pytest.approx([8, 20], rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: counting([1, 2], [1, 2, 3]), "process 'b' has 3 bins, but process 's' has 2"),
        (lambda: counting(filled([1, 2]), filled([1, 2], (0, 1, 3))), "'b', bin 1: an edge"),
        (lambda: counting([1, 2], [1, np.nan]), "'main', process 'b', bin 1: the content is nan"),
        (lambda: counting([np.inf, 2], [1, 2]), "process 's', bin 0: the content is inf"),
        (lambda: counting([1, 2], [1, 2], [3, -1]), "'main', data, bin 1: the count is -1"),
        (lambda: counting([1, 0], [1, 0], [3, 1]), "'main', bin 1: the data have 1 events"),
        (lambda: counting([1, 0], [1e9, 0], [1e9, 1]), "'main', bin 1: the data have 1 events"),
        (lambda: counting([0, 0], [1, 2]), "process 's': every bin is empty"),
        (lambda: stc.ModelBuilder().add_background("b", 1), "no signal"),
        (lambda: counting(1, [[1, 2]]), "2 dimensions"),
        (lambda: counting(1, "b"), "real numbers"),
        (lambda: counting(1, -2), "the yield is -2"),
        (lambda: counting(1, 2).add_signal("s", 1), "added twice"),
        (lambda: counting(1, 2, 3).add_background("c", 1, channel="cr"), "'cr' has no data"),
        (lambda: counting(1, 2).add_lognormal("x", 1.1, processes="bb"), "Nearest: 'b'"),
        (lambda: counting(1, 2).add_lognormal("x", 0), "positive factor"),
        (lambda: counting(1, 2).add_lognormal("x", 1.1).add_factor("x"), "cannot be shared"),
        (lambda: counting(1, 2).add_factor("mu"), "signal strength"),
        (lambda: counting(1, 2).add_distribution("x", stats.poisson(3)), "continuous"),
        (lambda: counting(1, 2).add_distribution("x", stats.norm(0, 0.2)), "around 1"),
        (lambda: counting(1, 2).add_formula("f", "@0", ["f"]), "circle"),
        (lambda: counting(1, 2).add_formula("f", "log(-@0)", ["mu"]), "not finite"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(stc.InputError, match=message):
        build().build()


def test_negative_bins_are_floored_with_a_warning():
    with pytest.warns(stc.StcWarning, match="process 'b', bin 1: negative"):
        model = counting([1, 1, 1], [6, -2, 4]).build()
    assert model.expected({"mu": 0})["main"] == pytest.approx([4.8, 0, 3.2], abs=1e-7)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda b: b.add_lognormal("x", 0.025), "For 2.5%, write 1.025"),
        (lambda b: b.add_normal("x", 1.2), "means 120%"),
        (lambda b: b.add_lognormal("x", 1.1).add_lognormal("x", 1.1), "more than once"),
    ],
)
def test_likely_slips_warn(slip, message):
    with pytest.warns(stc.StcWarning, match=message):
        slip(counting(1, 2)).build()


def test_copies_leave_the_model_alone():
    model = everything()
    changed = model.freeze({"rgx{je.}": 0.5}).bound({"mu": (2, 4)}).set({"aux_*": 5})
    assert changed.frozen["jes"].start == 0.5
    assert changed.parameters["mu"].start == 2
    assert changed.nll() == model.nll(
        {"jes": 0.5, "mu": 2} | {f"aux_b_bin{j}": 5 for j in range(3)}
    )
    assert "jes" in model.parameters
    assert "jes" in changed.release("jes").parameters


def test_freezing_a_group():
    assert card("features/nuisance_edit").freeze(groups="theory").frozen.keys() == {
        "xs",
        "w_norm_cr",
    }


def test_one_strength_for_each_signal():
    model = counting([1, 0], [5, 5]).add_signal("t", [0, 2]).build().with_signal_strengths()
    assert model.pois == ("mu_s", "mu_t")
    assert model.expected({"mu_s": 2, "mu_t": 3})["main"] == pytest.approx([7, 11])


def test_the_summary_escapes_names_in_html():
    model = counting(1, 2).add_background("<b>", 3).build()
    assert "no data: results are expected ones" in str(model)
    assert "&lt;b&gt;" in model._repr_html_()


def test_the_digest_follows_the_content_alone():
    model = everything(mc_stats=5)
    script = "from tests.models import everything; print(everything(mc_stats=5).digest)"
    other = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert other.stdout.strip() == model.digest == pickle.loads(pickle.dumps(model)).digest
    changed = counting(30, 100, 110).add_lognormal("norm", 1.21, processes="b").build()
    variants = [lognormal(), lognormal(n=111), lognormal(s=31), lognormal().freeze("norm"), changed]
    assert len({variant.digest for variant in variants}) == len(variants)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stc.Poisson(-5, 25),
        lambda: stc.Gaussian(float("nan")),
        lambda: stc.Gaussian(window=(2, -2)),
        lambda: stc.Template([1, 2], edges=[3, 1, 2]),
        lambda: stc.yields(stc.ModelBuilder().add_signal("s", 1).build(), mu=float("nan")),
    ],
)
def test_impossible_numbers_are_refused(make):
    with pytest.raises(stc.InputError, match="must"):
        make()


def test_later_declarations_lose_nothing():
    builder = stc.ModelBuilder().add_signal("s", 30).add_background("b", 100).add_mc_stats()
    builder.add_lognormal("norm", 1.1).add_group("autoMCStats", "norm")
    builder.add_parameter(stc.Parameter("k", 1)).add_parameter(stc.Parameter("k", 1, fixed=True))
    model = builder.build()
    assert list(model.frozen) == ["k"]
    assert model.groups["autoMCStats"] == ("norm", "prop_binmain_bin0")
