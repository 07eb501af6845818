"""A written card has the likelihood of its model."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import stc_hep as stc
from tests.reference import CARDS, ROOT
from validation.recorded import compare_likelihood, recorded_answers


def written(model, folder, name="card.txt"):
    stc.write_datacard(model, folder / name)
    return stc.read_datacard(folder / name)


def assert_same_likelihood(model, copy, rename=lambda name: name):
    names = {name: "r" if name == model.poi else rename(name) for name in model.parameters}
    assert set(names.values()) == set(copy.parameters)
    rng, differences = np.random.default_rng(1), []
    for _ in range(4):
        point = {
            name: np.clip(p.start + rng.uniform(-1.2, 1.2) * (0.2 * p.start or 1), p.low, p.high)
            for name, p in model.parameters.items()
        }
        differences.append(copy.nll({names[n]: x for n, x in point.items()}) - model.nll(point))
    assert np.ptp(differences) < 1e-4


def basic(bins=2):
    builder = stc.ModelBuilder().add_signal("sig", [3.0, 8.0][:bins])
    return builder.add_background("bkg", [40.0, 20.0][:bins]).add_data([45, 26][:bins])


@st.composite
def models(draw):
    builder, variations = stc.ModelBuilder(), []
    for channel in ("a", "b")[: draw(st.integers(1, 2))]:
        bins = draw(st.integers(1, 3))
        contents = st.lists(st.floats(2, 200), min_size=bins, max_size=bins).map(np.array)
        ratios = st.lists(st.floats(0.85, 1.15), min_size=bins, max_size=bins).map(np.array)
        for process, add in (("s", builder.add_signal), ("t", builder.add_background)):
            values = draw(contents)
            add(process, stc.Template(values, values * draw(st.floats(0.01, 3))), channel=channel)
            for name in draw(st.sets(st.sampled_from(["jes", "shared"]))):
                variations.append(
                    (name, process, channel, values * draw(ratios), values * draw(ratios))
                )
        builder.add_data(draw(contents).round(), channel=channel)
    per_bin = draw(st.booleans())
    log = not per_bin and draw(st.booleans())
    for name, process, channel, up, down in variations:
        scale = draw(st.sampled_from([1.0, 0.5]))
        builder.add_shape(
            name, process=process, channel=channel, up=up, down=down, scale=scale, log=log
        )
    size = st.floats(1.01, 1.4)
    additions = {
        "lognormal": lambda **where: builder.add_lognormal("shared", draw(size), **where),
        "again": lambda **where: builder.add_lognormal("shared", draw(size), down=0.8, **where),
        "normal": lambda **where: builder.add_normal("normal", draw(size) - 1, **where),
        "mixed": lambda **where: builder.add_normal("shared", 0.1, **where),
        "control": lambda **where: builder.add_control_region(
            "n", draw(st.integers(5, 99)), **where
        ),
        "free": lambda **where: builder.add_factor("k", start=draw(size), **where),
        "measured": lambda **where: builder.add_factor(
            "m", constraint=stc.Gaussian(1, 0.1), **where
        ),
    }
    chosen = draw(st.lists(st.sampled_from(sorted(additions)), unique=True))
    for kind in chosen:
        additions[kind](
            processes=draw(st.sampled_from(["s", "t", "*"])),
            per_bin=per_bin and draw(st.booleans()),
        )
    if draw(st.booleans()):
        builder.add_parameter(stc.Parameter("x", 0.5, 0, 2))
        builder.add_formula("f", "1 + x*mu/5", ["x", "mu"], processes="t")
    if not per_bin and "control" not in chosen and draw(st.booleans()):
        builder.add_mc_stats(draw(st.sampled_from([0, 10])), mode=draw(st.sampled_from([1, 2])))
    model = builder.build()
    frozen = [name for name in model.parameters if name in ("jes", "k", "n", "m", "normal")]
    if frozen and draw(st.booleans()):
        name = draw(st.sampled_from(frozen))
        model = model.freeze({name: model.parameters[name].start + draw(st.sampled_from([0, 0.3]))})
    return model


@settings(max_examples=60, phases=[Phase.generate])
@given(models())
def test_round_trip_keeps_the_likelihood(tmp_path, model):
    assert_same_likelihood(model, written(model, tmp_path))


@pytest.mark.parametrize("card", sorted((CARDS / "features").glob("*.txt")), ids=lambda c: c.stem)
def test_rewritten_card_has_combines_likelihood(tmp_path, card):
    answers = recorded_answers(card)
    copy = written(stc.read_datacard(card, mass=answers["mass"]), tmp_path, "card.txt.gz")
    assert {c.agrees for c in compare_likelihood(copy, answers)} == {True}


def test_histfactory_interpolation_is_kept(tmp_path):
    model = stc.read_histfactory(ROOT / "validation" / "workspaces" / "shapes.json")
    with pytest.warns(stc.StcWarning, match="to suit Combine"):
        copy = written(model, tmp_path)
    assert_same_likelihood(model, copy, lambda name: name.replace("[", "_").replace("]", ""))


def test_formulas_inside_formulas_and_groups(read, tmp_path):
    model = read(
        "bin a\nobservation 9\nbin a a a\nprocess s b c\nprocess 0 1 2\nrate 2 5 0\nx param 1 0.2\n"
        "d dFD 3 0.1 - -\ninner rateParam a c @0^2 x\nouter rateParam a b 1+@0 inner\ng group = x d"
    )
    copy = written(model, tmp_path, "copy.txt")
    assert_same_likelihood(model, copy)
    assert set(copy.groups["g"]) == {"x", "d"}


def test_counting_model_is_a_plain_card(tmp_path):
    stc.write_datacard(basic(1).add_lognormal("lumi", 1.1).build(), tmp_path / "card.txt")
    lines = [" ".join(line.split()) for line in (tmp_path / "card.txt").read_text().splitlines()]
    assert {"observation 45", "process 0 1", "rate 3 40", "lumi lnN 1.1 1.1"} <= set(lines)
    assert [path.name for path in tmp_path.iterdir()] == ["card.txt"]


def test_awkward_names_are_replaced(tmp_path):
    builder = stc.ModelBuilder().add_signal("H \u2192 \u03c4\u03c4", [1, 2], channel="0 jets")
    builder.add_background("data_obs", [5, 4], channel="0 jets").add_data([6, 5], channel="0 jets")
    model = builder.add_lognormal("r", 1.2).build()
    assert_same_likelihood(model, written(model, tmp_path, "my card.txt"), lambda _: "r_")


def test_other_start_value_is_pointed_out(tmp_path):
    model = basic().add_control_region("n", 25, processes="bkg").build()
    with pytest.warns(stc.StcWarning, match="--setParameters n=25"):
        written(model, tmp_path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda b: b.add_distribution("odd", scipy.stats.gamma(9, scale=1 / 9)).build(), "'odd'"),
        (lambda b: b.add_control_region("n", 11.1).build(), "'n'.*whole count"),
        (lambda b: b.add_control_region("n", 9).add_control_region("m", 4).build(), "'m'"),
        (lambda b: b.add_signal("vbf", [1, 1]).build().with_signal_strengths(), "mu_vbf"),
        (lambda b: b.add_lognormal("x", 1.1).build().with_pois("x"), "'x'"),
        (lambda b: b.add_signal("s", 1, channel="c").add_data(1, channel="c").build(), "'c'"),
    ],
)
def test_refusal_names_the_cause_and_leaves_no_file(tmp_path, make, message):
    with pytest.raises(stc.InputError, match=message):
        stc.write_datacard(make(basic()), tmp_path / "card.txt")
    assert not list(tmp_path.iterdir())


def test_open_ranges_are_finite_in_the_card_and_open_when_read_back(tmp_path):
    builder = basic().add_factor("k", processes="bkg")
    builder.add_factor("m", bounds=(-np.inf, np.inf), constraint=stc.Gaussian(1, 0.1))
    copy = written(builder.build(), tmp_path)
    assert "inf" not in (tmp_path / "card.txt").read_text()
    bounds = [(p.low, p.high) for p in (copy.parameters["k"], copy.parameters["m"])]
    assert bounds == [(0, np.inf), (-np.inf, np.inf)]


def without_data(bins):
    builder = stc.ModelBuilder().add_signal("sig", [3.0, 8.0][:bins])
    return builder.add_background("bkg", [40.5, 20.0][:bins]).build()


@pytest.mark.parametrize("bins", [1, 2])
def test_expected_background_stands_in_for_data(tmp_path, bins):
    card = tmp_path / "card.txt"
    with pytest.warns(stc.StcWarning, match="no data.*--run blind"):
        stc.write_datacard(without_data(bins), card)
    with pytest.warns(stc.StcWarning, match="the model has no data"):
        assert not stc.read_datacard(card).has_data
    assert not stc.combine_cards({"a": card}, output=tmp_path / "all.txt").has_data
    assert not stc.read_datacard(tmp_path / "all.txt").has_data
    card.write_text(card.read_text().replace("# Not observed", "#"))
    assert stc.read_datacard(card).data["main"] == pytest.approx([40.5, 20.0][:bins])


def test_data_typed_over_the_stand_in_count(tmp_path):
    card = tmp_path / "card.txt"
    stc.write_datacard(without_data(1), card)
    card.write_text(card.read_text().replace("observation  40.5", "observation 47"))
    with pytest.warns(stc.StcWarning, match="taken as real data"):
        assert stc.read_datacard(card).data == {"main": 47}


def test_a_third_in_python_is_a_third_in_the_card(tmp_path):
    builder = basic(1).add_parameter(stc.Parameter("x", 8.0, 1, 27))
    model = builder.add_formula("f", "x^(1/3)", ["x"], processes="bkg").build()
    for each in (model, written(model, tmp_path)):
        assert each.expected({each.poi: 0})["main"] == pytest.approx([80])


@pytest.mark.parametrize("protected", ["card.txt", "card.shapes.root"])
def test_one_read_only_file_keeps_both(tmp_path, protected):
    stc.write_datacard(basic().build(), tmp_path / "card.txt")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / protected).chmod(0o444)
    with pytest.raises(stc.InputError, match="read-only"):
        stc.write_datacard(without_data(2), tmp_path / "card.txt")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_names_that_combine_would_confuse_are_replaced(tmp_path):
    builder = basic().add_background("x_bkg", [5, 3], channel="y").add_data([5, 4], channel="y")
    builder.add_background("x", [9, 8], channel="bkg_y").add_data([7, 9], channel="bkg_y")
    for name in ("lumi", "lumi_In", "CMS_th1x", "model_s"):
        builder.add_lognormal(name, 1.1)
    copy = written(builder.build(), tmp_path)
    assert copy.channels == ("main", "y", "bkg_y_")
    assert set(copy.parameters) == {"r", "lumi", "lumi_In_", "CMS_th1x_", "model_s_"}
