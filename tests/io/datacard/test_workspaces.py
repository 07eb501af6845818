"""Cards whose shapes, data and parameters lie in RooFit workspaces."""

import json
import shutil
from itertools import pairwise

import numpy as np
import pytest
import uproot
from scipy import integrate, special

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.model import spec_of
from tests.reference import CARDS, ROOT, SHARED
from validation.recorded import compare, compare_likelihood, recorded_answers

DATA = ROOT / "tests" / "data"
OWN = CARDS / "roofit"
RECORDED = [
    card
    for folder in (OWN, SHARED / "roofit" / "public")
    for card in sorted(folder.rglob("*.txt"))
    if recorded_answers(card)
]
IN_FULL = ("data_hists_uneven", "hist_pdfs_and_rate_param", "transfer_factors", "coarse_bins")
"""The cards whose limits are compared too. ``validation/agreement.py`` does that for all."""

RARE = json.loads((DATA / "roofit_cards.json").read_text())
"""Cards with rarer uses of workspaces, and the values of Combine's likelihood at a mass of 124."""

PLAIN = RARE["constr"]["card"].partition("a rateParam")[0]


@pytest.fixture
def write(tmp_path):
    shutil.copy(DATA / "roofit_cards.root", tmp_path)

    def write(text, name="card.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("card", RECORDED, ids=lambda card: card.stem)
def test_agrees_with_combine(card):
    answers = recorded_answers(card)
    model = stc.read_datacard(card, mass=answers["mass"])
    comparisons = (compare if card.stem in IN_FULL else compare_likelihood)(model, answers)
    assert [c for c in comparisons if not c.agrees] == []
    for name, (start, low, high) in answers["parameters"].items():
        ours = model.parameters[name]
        assert ours.start == pytest.approx(start, rel=1e-5, abs=1e-6)
        if name != "r" and ours.high < np.inf:
            assert (ours.low, ours.high) == pytest.approx((low, high), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", RARE)
def test_rarer_cards_agree_with_combine_and_survive_a_combination(write, tmp_path, name):
    card, combined = write(RARE[name]["card"]), tmp_path / "elsewhere" / "both.txt"
    combined.parent.mkdir()
    stc.combine_cards({"sr": card}, mass=124, output=combined)
    for path in card, combined:
        model = stc.read_datacard(path, mass=124)
        assert {n: p.start for n, p in model.parameters.items()} == RARE[name]["parameters"]
        assert [c for c in compare_likelihood(model, RARE[name]) if not c.agrees] == []


def test_a_constr_term_pulls_the_fit(write):
    text = PLAIN + "a rateParam sr bkg 1 [0,3]\nnear constr a-1.5 0.001\n"
    found = stc.fit(stc.read_datacard(write(text))).parameters["a"]
    assert (found.value, found.error) == pytest.approx((1.5, 0.001), rel=1e-3)


def test_integrated_bins_agree_with_quadrature():
    model = stc.read_datacard(OWN / "integrated_bins.txt")
    expected, edges = (
        model.expected({"r": 0, "p1": 7.0, "p2": 4.5})["sr"],
        spec_of(model).channels[0].edges,
    )
    integrals = np.array(
        [
            integrate.quad(lambda x: (1 - x / 13000) ** 7 / (x / 13000) ** 4.5, low, high)[0]
            for low, high in pairwise(edges)
        ]
    )
    total = model.parameters["shapeBkg_bkg_sr__norm"].start
    assert expected == pytest.approx(total * integrals / integrals.sum(), rel=1e-8)


def test_combined_cards_share_the_variables_of_their_workspaces():
    cards = {"a": OWN / "discrete_profiling.txt", "b": OWN / "unbinned.txt"}
    both, values = stc.combine_cards(cards, mass=125), {"r": 2.0, "slope": -0.025}
    parts = [stc.read_datacard(card, mass=125).set({"slope": -0.03}) for card in cards.values()]
    change = sum(part.nll(values) - part.nll() for part in parts)
    assert both.nll(values) - both.nll({"slope": -0.03}) == pytest.approx(change)
    assert {"shapeBkg_bkg_a__norm", "shapeBkg_bkg_b__norm"} <= both.parameters.keys()


def test_the_mass_stays_a_parameter(write):
    low, high = (stc.read_datacard(write(PLAIN), mass=mass) for mass in (110, 140))
    assert low.set({"MH": 140}).nll() == pytest.approx(high.nll())
    assert stc.read_datacard(write(PLAIN)).frozen["MH"].start == 125


def test_a_card_without_observations_takes_the_bins_of_its_data(write):
    model = stc.read_datacard(write(PLAIN.replace("bin sr\nobservation -1\n", "")))
    assert not model.has_data
    assert model.expected()["sr"].sum() == pytest.approx(70)


def test_a_th1_can_name_its_observable(write):
    named = stc.read_datacard(write(PLAIN.replace("w:counts", "th1_data:x")))
    assert named.nll() == pytest.approx(stc.read_datacard(write(PLAIN)).nll())


def test_a_tree_gives_unbinned_data_in_the_range_of_its_events(write, tmp_path):
    x = np.array([1.0, 2.5, 4.0, 9.0])
    with uproot.recreate(tmp_path / "tree.root") as file:
        file.mktree("events", {"x": "f8"}).extend({"x": x})
    model = stc.read_datacard(
        write(PLAIN.replace("roofit_cards.root w:counts", "tree.root events:x"))
    )

    def exact(slope):
        return -np.log(slope * np.exp(slope * x) / (np.exp(9 * slope) - np.exp(slope))).sum()

    steep, flat = (model.nll({"r": 0, "slope": slope}) for slope in (-0.5, -0.1))
    assert steep - flat == pytest.approx(exact(-0.5) - exact(-0.1))


def poisson(x, mean):
    return np.exp(x * np.log(mean) - mean - special.gammaln(x + 1))


def test_an_unknown_class_is_refused_only_if_needed_and_can_be_supplied(write, capsys):
    card, text = write(PLAIN.replace("w:peak", "w:foreign")), "mean^x / tgamma(x + 1)"
    with pytest.raises(stc.InputError, match=r"line 5.*RooPoisson 'foreign'.*classes=.*x, mean"):
        stc.read_datacard(card)
    first, second = (stc.read_datacard(card, classes={"RooPoisson": f}) for f in (text, poisson))
    assert first.expected()["sr"] == pytest.approx(second.expected()["sr"])
    signal = first.expected({"shapeBkg_bkg_sr__norm": 0})["sr"]
    heights = poisson(np.arange(1, 10, 2), 4)
    assert signal == pytest.approx(10 * heights / heights.sum())
    assert main(["inspect", str(card), "--class", f"RooPoisson={text}"]) == 0
    assert main(["inspect", str(card)]) == 2
    assert "--class 'RooPoisson=FORMULA'" in capsys.readouterr().err
    for wrong in ("mu^x", lambda x, mu: x):
        with pytest.raises(stc.InputError, match="member 'mu'"):
            stc.read_datacard(card, classes={"RooPoisson": wrong})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("w:peak ", "w:peek ", "line 5.*has no 'peek'.*peak"),
        ("w:peak ", "v:peak ", "line 5.*has no 'v'"),
        ("w:peak ", "w:mean ", "neither a pdf"),
        ("w:peak ", "w:py ", r"none of the data's observables \(x\)"),
        ("w:counts ", "w:fall ", "the data cannot be"),
        ("rate 10", "rate -1", "no yield to take"),
        ("observation -1", "observation 50", "holds 76"),
        ("rate 10 1\n", "rate 10 1\njes shape 1 -\n", "has no 'peak_jesDown'"),
        ("rate 10 1\n", "rate 10 1\nef extArg roofit_cards.root:w\n", "line 13.*no 'ef'.*eff"),
    ],
)
def test_mistakes_are_named(write, old, new, message):
    with pytest.raises(stc.InputError, match=message):
        stc.read_datacard(write(PLAIN.replace(old, new)))


@pytest.mark.parametrize(
    ("name", "message"),
    [("coarse_bins", "too wide for process 'sig'"), ("transfer_factors", "uneven width")],
)
def test_warnings(name, message):
    with pytest.warns(stc.StcWarning, match=message):
        stc.read_datacard(OWN / f"{name}.txt", mass=125)


def test_uneven_bins_of_unbinned_data_give_a_warning(write):
    shutil.copy(DATA / "roofit_nested.root", write("").parent)
    card = PLAIN.replace("roofit_cards", "roofit_nested").replace("w:counts", "w:uneven_events")
    card = card.replace("w:peak", "w:falling_in_z").replace("w:fall ", "w:falling_in_z ")
    with pytest.warns(stc.StcWarning, match="uneven width.*Asimov"):
        stc.read_datacard(write(card))


def test_doubtful_workspaces_give_warnings(write):
    shutil.copy(DATA / "roofit_classes.root", write("").parent)
    other = PLAIN.replace("roofit_cards", "roofit_classes").replace("w:counts", "w:five")
    other = other.replace("w:peak", "w:RooGaussian").replace("w:fall", "w:sum_with_yields")
    with pytest.warns(stc.StcWarning) as caught:
        stc.combine_cards([write(PLAIN), write(other, "other.txt")])
    text = " ".join(str(each.message) for each in caught)
    assert "'sum_with_yields' add up to 80" in text
    assert "'x' has different ranges" in text


@pytest.mark.filterwarnings("error::stc_hep.StcWarning")
@pytest.mark.parametrize("name", ["gaussian_exponential", "unbinned", "discrete_profiling"])
def test_ordinary_cards_give_no_warning(name):
    stc.read_datacard(OWN / f"{name}.txt", mass=125)


def test_a_category_is_fixed_without_a_discrete_line(write):
    shutil.copy(OWN / "discrete_profiling.root", write("").parent)
    text = (OWN / "discrete_profiling.txt").read_text().replace("pdfindex discrete", "")
    with pytest.warns(stc.StcWarning, match="add the line 'pdfindex discrete'"):
        assert "pdfindex" in stc.read_datacard(write(text), mass=125).frozen


@pytest.mark.parametrize("name", ["unbinned", "hist_pdfs_and_rate_param"])
@pytest.mark.parametrize("writer", [stc.write_datacard, stc.write_histfactory])
def test_functions_cannot_be_written(tmp_path, writer, name):
    with pytest.raises(stc.InputError, match="cannot write"):
        writer(stc.read_datacard(OWN / f"{name}.txt", mass=125), tmp_path / "out")


def test_free_bins_can_be_written(tmp_path):
    model = stc.read_datacard(OWN / "transfer_factors.txt")
    stc.write_datacard(model, tmp_path / "out.txt")
    copy, point = stc.read_datacard(tmp_path / "out.txt"), {"veto": 1.0, "cr0": 2800.0}
    assert copy.nll(point) - copy.nll() == pytest.approx(model.nll(point) - model.nll(), rel=1e-4)


def test_inspect_lists_a_workspace(capsys):
    assert main(["inspect", str(DATA / "roofit_cards.root"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    rows = {row["name"]: row for key in ("datasets", "pdfs", "variables") for row in found[key]}
    assert (rows["w:events"]["entries"], rows["w:counts"]["sum"]) == (70, 76)
    assert (rows["w:peak"]["known"], rows["w:foreign"]["known"]) == (True, False)
    assert rows["w:peak"]["inputs"] == "x=x mean=mean sigma=width"
    assert [rows["w:slope"][key] for key in ("value", "low", "high")] == [-0.2, -1, 0]
