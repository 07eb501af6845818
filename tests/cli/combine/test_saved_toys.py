"""GenerateOnly, --saveToys, --toysFile and -D, against the numbers of Combine v10.6.0.

Combine wrote the files ``tests/data/combine_*.root``. Those of the three combined cards have
``-m 300 --toysFrequentist``, with ``-t 3 --expectSignal 1`` or ``-t -1 --expectSignal 2``.
"""

import shutil

import pytest
import uproot

import stc_hep as stc
from stc_hep.cli.combine import main
from stc_hep.cli.combine.job._saved_toys import read_toys
from stc_hep.cli.combine.tools import PROGRAMS
from tests.reference import ANALYSIS, CARDS, ROOT

DATA = ROOT / "tests" / "data"
COUNTING = ANALYSIS / "counting.txt"
SAVED = "higgsCombine.g.GenerateOnly.mH{}.123456.root"
Z = "-M Significance -m 300"


@pytest.fixture
def card(tmp_path):
    cards = {name: ANALYSIS / f"{name}.txt" for name in ("ggtag", "vbftag", "control")}
    path = tmp_path / "all.txt"
    stc.combine_cards(cards, mass=300, output=path)
    for name in ("toys", "asimov", "counting_toys"):
        shutil.copy(DATA / f"combine_{name}.root", tmp_path / f"{name}.root")
    return path


def test_a_signal_is_injected_at_one_mass_and_fitted_at_another(run, card):
    run("-M GenerateOnly -m 300 -n .g -t -1 --expectSignal 2 --saveToys", card)
    saved = f"-t -1 --toysFile {SAVED.format(300)}"
    assert run(f"{Z} {saved}", card)[1]["limit"] == pytest.approx([4.3908], abs=1e-3)
    _, tree = run(f"-M MultiDimFit -m 400 --rMin -5 {saved}", card)
    assert tree["r"] == pytest.approx([0.5456], abs=1e-3)


@pytest.mark.parametrize("maker", ["Combine", "we"])
def test_global_observables_apply_only_with_toys_frequentist(run, card, maker):
    if maker == "we":
        run(
            "-M GenerateOnly -m 300 -n .g -t -1 --expectSignal 2 --saveToys --toysFrequentist", card
        )
        shutil.move(SAVED.format(300), "asimov.root")
    for flags, z, is_applied in (
        ("-t -1 --toysFile asimov.root", 4.1875, False),
        ("-t -1 --toysFile asimov.root --toysFrequentist", 4.2898, True),
        ("-D asimov.root:toys/toy_asimov", 4.1875, False),
        ("-D asimov.root:toys/toy_asimov -t -1 --toysFrequentist --expectSignal 1", 2.2886, False),
    ):
        assert run(f"{Z} {flags}", card)[1]["limit"] == pytest.approx([z], abs=2e-3)
        assert ("global observables" in run.errors) != is_applied


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("-M Significance", [0, 4.9644, 1.2196]),
        ("-M Significance --toysFrequentist", [0, 4.8078, 1.3688]),
        ("-M Significance --toysFrequentist --pickToy 2", [4.8078]),
        ("-M GoodnessOfFit --algo saturated --toysFrequentist", [10.992, 32.111, 25.848]),
        ("--toysFrequentist --run blind --pickToy 2", [0.3695, 0.511, 0.739, 1.0778, 1.5027]),
    ],
)
def test_combines_toys(run, card, flags, expected):
    _, tree = run(f"-m 300 -t 3 --toysFile toys.root {flags}", card)
    assert tree["limit"] == pytest.approx(expected, rel=5e-3 if "blind" in flags else 2e-4)


def test_combines_toys_of_other_cards(run, card):
    _, tree = run("-t 3 --toysFile counting_toys.root --toysFrequentist --run observed", COUNTING)
    assert tree["limit"] == pytest.approx([3.3967, 2.9128, 4.3264], rel=5e-3)
    shutil.copy(DATA / "combine_unbinned_asimov.root", "events.root")
    flags = "-M Significance -m 125 -t -1 --toysFile events.root"
    assert run(flags, CARDS / "roofit/unbinned.txt")[1]["limit"] == pytest.approx(
        [6.2796], abs=1e-3
    )


@pytest.mark.parametrize("method", ["Significance", "GoodnessOfFit --algo saturated"])
def test_saved_toys_are_those_that_were_fitted(run, method):
    flags = f"-M {method} -t 3 --toysFrequentist"
    _, saved = run(f"{flags} --expectSignal 3 --saveToys")
    assert saved["quantileExpected"].tolist() == [-2, -1] * 3
    assert saved["iToy"].tolist() == [1, 1, 2, 2, 3, 3]
    shutil.move(run.files[0], "saved.root")
    _, read = run(f"{flags} --toysFile saved.root -s 5")
    assert read["limit"] == pytest.approx(saved["limit"][1::2], abs=2e-3)
    _, picked = run(f"{flags} --expectSignal 3 --pickToy 2")
    assert picked["limit"] == pytest.approx(read["limit"][1:2], abs=2e-3)
    assert len(set(read["limit"].round(2))) == 3


def test_merged_jobs_number_their_toys_on_and_count_once(run):
    for name, seed in (("a", 1), ("b", 2), ("c", 2)):
        run(f"-M GenerateOnly -t 300 --saveToys -s {seed}", COUNTING)
        shutil.move(run.files[0], f"{name}.root")
    PROGRAMS["hadd"](["all.root", "a.root", "b.root", "c.root"])
    model = stc.read_datacard(COUNTING)
    with pytest.warns(stc.StcWarning, match="count once"):
        toys = read_toys("all.root", range(1, 601), model)
    assert toys.labels[300] == "toy 1 of seed 2"
    # The background is 6.2 with a lognormal uncertainty of 30%, which hybrid toys draw.
    counts = toys.channels["a"].counts
    assert (counts.mean(), counts.var()) == pytest.approx((6.417, 9.35), rel=0.15)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-t 3 --toysFile own.root", "holds 2 toy(s), so it has no toy 3"),
        ("-t -1 --toysFile own.root", "has no toys/toy_asimov. It has its toys"),
        ("-t 4 --toysFile counting_toys.root", "has no toys/toy_4. It has 3 toys"),
        ("-t 2 --toysFile own.root --toysFrequentist", "has no global observables"),
        ("-t 2 --toysFile toys.root", "no data for the model's channel a"),
        ("-t 2 --pickToy 3", "not among the 2 toys"),
        ("-D own.root:w:data", "There is no dataset"),
    ],
)
def test_mistakes(run, card, capsys, flags, message):
    run("-M GenerateOnly -t 2 --saveToys", COUNTING)
    shutil.move(run.files[0], "own.root")
    assert main([str(COUNTING), *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [("-M GenerateOnly -t 1", "keeps nothing"), ("--toysFile any.root", "used: --toysFile")],
)
def test_notices(run, flags, message):
    run(flags, COUNTING)
    assert message in run.errors


def test_masked_channels_are_generated_too(run, card):
    PROGRAMS["text2workspace.py"](["all.txt", "-m", "300", "--channel-masks"])
    flags = "-M GenerateOnly -m 300 -n .g -t -1 --expectSignal 2 --saveToys"
    run(f"{flags} --setParameters mask_ggtag=1", card.with_suffix(".root"))
    _, tree = run(f"{Z} -t -1 --toysFile {SAVED.format(300)}", card)
    assert tree["limit"] == pytest.approx([4.3908], abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("", [0, 0]), ("--setParameters r_g=2", [2, 1]), ("--toysFrequentist", [1, 1])],
)
def test_the_signal_of_a_model_without_r(run, card, flags, expected):
    maps = "--PO map=.*/ggH:r_g[1,-5,5] --PO map=.*/qqH:r_q[1,-5,5]"
    physics = "-P HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel"
    PROGRAMS["text2workspace.py"](f"all.txt -m 300 {physics} {maps}".split())
    _, tree = run(f"-M MultiDimFit -m 300 -t -1 {flags}", card.with_suffix(".root"))
    assert [*tree["r_g"], *tree["r_q"]] == pytest.approx(expected, abs=2e-3)
    assert ("no signal processes" in run.errors) == (not flags)


def test_a_dataset_is_added_to_a_saved_model_and_used_by_name(run, card, capsys):
    PROGRAMS["text2workspace.py"]([str(card), "-m", "300"])
    add = "-M ModifyDataSet all.root:w one.root:w:injected -d asimov.root:toys/toy_asimov"
    assert main(add.split()) == 0
    assert main(["-M", "ModifyDataSet", "one.root:w:data_obs", "two.root:w:copy"]) == 0
    saved = card.with_name("two.root")
    assert run(f"{Z} -D injected", saved)[1]["limit"] == pytest.approx([4.1875], abs=1e-3)
    assert run(f"{Z} -D copy", saved)[1]["limit"] == pytest.approx(run(Z, card)[1]["limit"])
    PROGRAMS["PostFitShapesFromWorkspace"](
        ["-w", "two.root", "-o", "out.root", "--dataset", "injected"]
    )
    wanted = read_toys("asimov.root", None, stc.load_model(saved)).channels["ggtag"].counts[0]
    with uproot.open("out.root") as file:
        assert file["ggtag_prefit/data_obs"].values()[: len(wanted)] == pytest.approx(wanted)
    for words, message in (
        ("two.root -D other", "data_obs, injected, copy"),
        ("-M ModifyDataSet two.root:w:copy x.root:w:injected", "already has"),
        ("-M ModifyDataSet two.root:w:copy two.root:w:new", "two.root"),
        ("-M ModifyDataSet two.root:w x.root:w", "Give 'IN.root:w"),
    ):
        assert main(words.split()) == 2
        assert message in capsys.readouterr().err
