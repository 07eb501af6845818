"""stc-combine against Combine's recorded answers and exact Poisson sums."""

import json
import math
import re

import numpy as np
import pytest
import scipy.stats

import stc_hep as stc
from stc_hep.cli.combine import main
from tests.cards import COUNTING
from tests.reference import CARDS
from validation.recorded import recorded_answers

CARD = CARDS / "features" / "param.txt"
ANSWERS = recorded_answers(CARD)
PLAIN = "bin a\nobservation {}\nbin a a\nprocess s b\nprocess 0 1\nrate 4 3\n"


def deviance(mean, count):
    return mean - count + count * np.log(count / mean)


def test_asymptotic_limits(run):
    out, tree = run("-m 125.5 --rMax 1 --cminDefaultMinimizerStrategy 0")
    assert run.files == ["higgsCombineTest.AsymptoticLimits.mH125.5.root"]
    assert "only tunes" in run.errors
    expected = [*ANSWERS["limit_expected"], ANSWERS["limit_observed"]]
    assert tree["limit"] == pytest.approx(expected, rel=0.01)
    assert tree["quantileExpected"] == pytest.approx([0.025, 0.16, 0.5, 0.84, 0.975, -1])
    assert f"Observed Limit: r < {tree['limit'][5]:.4f}\n" in out
    assert f"Expected  2.5%: r < {tree['limit'][0]:.4f}\n" in out
    assert {name: (array.dtype.str[1:], array[0]) for name, array in list(tree.items())[1:-1]} == {
        "limitErr": ("f8", 0),
        "mh": ("f8", 125.5),
        "syst": ("i4", 1),
        "iToy": ("i4", 0),
        "iSeed": ("i4", 123456),
        "iChannel": ("i4", 0),
        "t_cpu": ("f4", 0),
        "t_real": ("f4", 0),
    }


@pytest.mark.parametrize(
    ("flags", "key", "rows"),
    [
        ("--run blind", "limit_blind", 5),
        ("--run expected", "limit_expected", 5),
        ("--noFitAsimov", "limit_blind", 6),
        ("-t -1", "limit_blind", 6),
        ("-t -1 --toysFreq", "limit_expected", 6),
    ],
)
def test_expected_limits(run, flags, key, rows):
    out, tree = run(flags)
    assert tree["limit"][:5] == pytest.approx(ANSWERS[key], rel=0.01)
    assert (len(tree["limit"]), "Observed" in out) == (rows, rows == 6)


def test_cls_at_the_limit(run):
    _, tree = run(f"--singlePoint {ANSWERS['limit_observed']}")
    assert tree["limit"][-1] == pytest.approx(0.05, abs=0.002)


def test_tiny_limit_is_not_printed_as_zero(run):
    out, tree = run("", PLAIN.format(3).replace("rate 4", "rate 4e6"))
    printed = float(re.search(r"Observed Limit: r < (\S+)", out)[1])
    assert printed == pytest.approx(tree["limit"][-1], rel=0.005)
    assert 0 < printed < 1e-5


@pytest.mark.parametrize(
    ("flags", "label", "value"),
    [
        ("", "Significance", ANSWERS["significance"]),
        ("-t -1 --expectSignal=1", "Significance", ANSWERS["significance_blind"]),
        ("-t -1 --setParameters r=1", "Significance", ANSWERS["significance_blind"]),
        ("--pvalue", "p-value of background", scipy.stats.norm.sf(ANSWERS["significance"])),
    ],
)
def test_significance(run, flags, label, value):
    out, tree = run(f"-M Significance {flags}")
    assert float(re.search(f"^{label}: (.*)", out, re.M)[1]) == pytest.approx(value, rel=0.005)
    assert tree["limit"] == pytest.approx([value], rel=0.005)


def test_uncapped_significance(run):
    _, tree = run("-M Significance --uncapped 1 --rMin -7e-1", PLAIN.format(1))
    assert tree["limit"] == pytest.approx([-math.sqrt(2 * deviance(3, 1))], rel=1e-4)


LINES = "a lnN - 1.3 - - -\nb lnN - - 1.3 - -\nk rateParam sr top 1\ng group = a\n"


@pytest.mark.parametrize(
    ("flags", "background"),
    [
        ("--freezeParameters allConstrainedNuisances,k,MH", 19),
        ("--freezeParameters rgx{[ab]{1,2}},var{k} --setParameters a=1,k=0.5", 14.8),
        ("--freezeNuisanceGroups g,^g --freezeParameters k --setParameters rgx{a|b}=1", 24.7),
        ("--setParameterRanges a=-1e-9,0:b=-1e-9,1e-9:k=0.5,1", 19),
    ],
)
def test_parameter_flags(run, flags, background):
    _, tree = run(f"-M Significance {flags}", COUNTING + LINES)
    assert tree["limit"] == pytest.approx([math.sqrt(2 * deviance(background, 29))], rel=1e-4)


def test_misspelt_frozen_parameter_is_reported(run):
    run("-M Significance --freezeParameters lumo,rgx{.*}", COUNTING + LINES)
    assert "no 'lumo'" in run.errors
    assert "leaves out 'k'" in run.errors


def test_singles_and_fit_diagnostics(run):
    best, (low, high) = ANSWERS["mu_hat"], ANSWERS["mu_interval"]
    out, tree = run("-M MultiDimFit --algo singles --robustFit 1")
    assert tree["r"] == pytest.approx([best, low, high], abs=0.003)
    assert tree["quantileExpected"] == pytest.approx([-1, -0.32, 0.32])
    assert re.search(r"^   r :    \+1\.08\d   -0\.75\d/\+0\.76\d \(68%\)$", out, re.M)
    out, tree = run("-M FitDiagnostics --saveShapes")
    assert tree["limit"] == pytest.approx([best, low, high, best], abs=0.003)
    assert re.search(r"^Best fit r: 1\.08\d+  -0\.75\d+/\+0\.76\d+  \(68% CL\)$", out, re.M)


@pytest.mark.parametrize(
    ("flags", "points"),
    [
        ("--points 4", [2.5, 7.5, 12.5, 17.5]),
        ("--points 3 --rMax 4 --alignEdges 1", [0, 2, 4]),
        ("--points 4 --setParameterRanges r=0,4 --firstPoint 1 --lastPoint 2", [1.5, 2.5]),
        ("--points 2 --rMax 1.2", [0.9, 0.3]),
    ],
)
def test_grid(run, flags, points):
    _, tree = run(f"-M MultiDimFit --algo grid {flags}", PLAIN.format(7))
    assert tree["r"] == pytest.approx([1, *points], abs=1e-3)
    rises = deviance(3 + 4 * np.array(points), 7)
    assert tree["deltaNLL"] == pytest.approx([0, *rises], abs=1e-4)
    assert tree["quantileExpected"][1:] == pytest.approx(
        scipy.stats.chi2.sf(2 * rises, 1), abs=1e-4
    )


@pytest.mark.parametrize("flags", ["--redefineSignalPOIs r,k", "-P r -P k"])
def test_grid_in_two_dimensions(run, flags):
    card = COUNTING + "k rateParam * top 1 [0.5,1.5]"
    _, tree = run(f"-M MultiDimFit --algo grid --points 4 --rMax 2 {flags}", card)
    r, k = np.array([0.5, 0.5, 1.5, 1.5]), np.array([0.75, 1.25, 0.75, 1.25])
    assert (tree["r"][1:].tolist(), tree["k"][1:].tolist()) == (r.tolist(), k.tolist())
    rises = deviance(8 * r + 12 * k + 7, 29) + deviance(110 * k + 15, 141)
    assert tree["deltaNLL"][1:] == pytest.approx(rises, abs=1e-4)


@pytest.mark.parametrize(("floating", "best"), [(0, 1), (1, 2)])
def test_other_pois_are_fixed_unless_floated(run, floating, best):
    card = COUNTING.replace("29 141", "39 235") + "k rateParam cr top 1\nk2 rateParam sr top 1"
    flags = f"-P k --freezeParameters k2 --floatOtherPOIs {floating} --saveInactivePOI 1"
    _, tree = run(f"-M MultiDimFit {flags}", card)
    assert (tree["k"][0], tree["r"][0]) == pytest.approx((2, 2.5 if floating else best), abs=0.002)


def test_goodness_of_fit_on_data_and_toys(run):
    flags = "-M GoodnessOfFit --algo saturated --fixedSignalStrength 0"
    out, _ = run(flags, PLAIN.format(7))
    assert f"Best fit test statistic: {2 * deviance(3, 7):g}\n" in out
    _, tree = run(f"{flags} -t 20 -s 7 --toysFrequentist", PLAIN.format(7))
    assert run.files == ["higgsCombineTest.GoodnessOfFit.mH120.7.root"]
    assert tree["iToy"].tolist() == list(range(1, 21))
    possible = np.array([6, *(2 * deviance(3, np.arange(1, 20)))])
    assert np.abs(tree["limit"][:, None] - possible).min(axis=1).max() < 1e-6


def exact_cls(mu, count=2):
    return scipy.stats.poisson.cdf(count, 3 + 4 * mu) / scipy.stats.poisson.cdf(count, 3)


@pytest.mark.parametrize("mode", ["", "--LHCmode LHC-limits", "--testStat TEV", "--frequentist"])
def test_hybrid_new_single_point(run, mode):
    out, tree = run(
        f"-M HybridNew --singlePoint r=1 -T 2000 -i 2 --clsAcc 0 {mode}", PLAIN.format(2)
    )
    assert f"CLs = {tree['limit'][0]:g} +/- {tree['limitErr'][0]:g}\n" in out
    assert abs(tree["limit"][0] - exact_cls(1)) < 3 * tree["limitErr"][0] < 0.03


@pytest.mark.parametrize(("flags", "count"), [("", 2), ("--expectedFromGrid 0.84", 5)])
def test_hybrid_new_limit(run, flags, count):
    out, tree = run(f"-M HybridNew --LHCmode LHC-limits {flags}", PLAIN.format(2))
    limit, error = tree["limit"][0], tree["limitErr"][0]
    assert f"Limit: r < {limit:g} +/- {error:g} @ 95% CL\n" in out
    assert exact_cls(limit + 3 * error, count) < 0.05 < exact_cls(limit - 3 * error, count)
    assert run.files[0].endswith("mH120.quant0.840.root" if flags else "mH120.root")


def test_hybrid_new_significance(run, capsys):
    _, tree = run("-M HybridNew --LHCmode LHC-significance -T 5000 --pvalue", PLAIN.format(7))
    assert abs(tree["limit"][0] - scipy.stats.poisson.sf(6, 3)) < 3 * tree["limitErr"][0]
    run("", PLAIN.format(30))
    assert main(["card.txt", "-M", "HybridNew", "--significance"]) == 1
    assert "No toy reached" in capsys.readouterr().err


def test_collect_limits(run, tmp_path):
    run("-n .a -m 120 --run blind")
    run("-n .b -m 125")
    files = sorted(map(str, tmp_path.glob("higgsCombine.*.root")))
    assert main(["-M", "CollectLimits", *files, "-o", "out.json"]) == 0
    limits = json.loads((tmp_path / "out.json").read_text())
    keys = ["exp-2", "exp-1", "exp0", "exp+1", "exp+2"]
    assert limits["120.0"] == pytest.approx(
        dict(zip(keys, ANSWERS["limit_blind"], strict=True)), rel=0.01
    )
    assert limits["125.0"]["obs"] == pytest.approx(ANSWERS["limit_observed"], rel=0.01)


def test_approximate_impacts_come_from_the_covariance(run, tmp_path):
    for step in ("--doInitialFit", "--doFits", "-o impacts.json"):
        run(f"-M Impacts --approx hesse --rMin -5 {step}", PLAIN.format(99) + "lumi lnN 1.1 1.2")
    result = json.loads((tmp_path / "impacts.json").read_text())
    assert result["method"] == "hesse"
    for entry in result["params"]:
        assert entry["r"][0] + entry["r"][2] == pytest.approx(2 * entry["r"][1])


def test_impacts_are_collected_from_a_scripts_own_fits(run, tmp_path):
    """The last step lacks the flags of the fits. A signal of r = 2 that is 10% less efficient."""
    card, flags = PLAIN.format(99) + "lumi lnN 1.1 -", "-t -1 --expectSignal 2 --rMin -5"
    own = "-n _paramFit_Test_lumi --algo impact -P lumi --floatOtherPOIs 1 --saveInactivePOI 1"
    run(f"-M MultiDimFit {own} {flags}", card)
    run(f"-M Impacts --doInitialFit {flags}", card)
    run("-M Impacts -t -1 -o impacts.json", card)
    result = json.loads((tmp_path / "impacts.json").read_text())
    assert result["POIs"][0]["fit"][1] == pytest.approx(2, abs=1e-4)
    factor = 1.1**0.99446  # Combine's interval holds 68.0%.
    assert result["params"][0]["r"] == pytest.approx([2 * factor, 2, 2 / factor], abs=1e-4)


def test_impacts_keep_the_flags_of_the_fits(run, tmp_path):
    card = PLAIN.format(99) + "lumi lnN 1.1 -\ng group = lumi"
    for step in ("--doInitialFit", "--doFits"):
        run(f"-M Impacts -t -1 --expectSignal 2 --rMin -5 {step}", card)
    run("-M Impacts -o impacts.json", card)
    result = json.loads((tmp_path / "impacts.json").read_text())
    assert (result["method"], result["POIs"][0]["name"]) == ("default", "r")
    assert result["params"] == [
        {
            "name": "lumi",
            "type": "Gaussian",
            "groups": ["g"],
            "prefit": [-1, 0, 1],
            "fit": pytest.approx([-1, 0, 1], abs=2e-3),
            "r": pytest.approx([2.2, 2, 2 / 1.1], abs=2e-3),
            "impact_r": pytest.approx(0.2, abs=2e-3),
        }
    ]
    assert main(["card.txt", "-M", "Impacts", "-o", "impacts.json", "--rMin", "-1"]) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-M BayesianComplex", "not supported"),
        ("--prior uniform", "--prior is not supported"),
        ("--expectSingal 1", "Did you mean --expectSignal"),
        ("--X-rtd TMCSO_PseudoAsimov=9", "could change the result"),
        ("-M HybridNew --readHybridResults", "saved toys"),
        ("-M HybridNew --fitNuisances 1", "must be"),
        ("-M MultiDimFit --algo stitch2d", "invalid choice"),
        ("-M GoodnessOfFit --algo CvM", "invalid choice"),
        ("--setParameters lumo=1", "Nearest: 'lumi'"),
        ("--setParameters lumi=x", "not a number"),
        ("--setParameterRanges lumi=1", "LOW,HIGH"),
        ("--freezeNuisanceGroups none", "No group"),
        ("--cl 95", "between 0 and 1"),
        ("-M MultiDimFit --algo singles --cl 0.95", "--do95 1"),
        ("-M FitDiagnostics --cl 0.9 --do95 1", "stc fit --cl"),
        ("-M MultiDimFit --dataMapName x", "Combine's --dataMapName is not supported"),
        ("-M MultiDimFit --expectSignalMass 1", "Combine's --expectSignalMass is not"),
        ("-M Significance --singlePoint 1", "Combine's --singlePoint is not"),
        ("-M HybridNew --LHCmode LHC-feldman-cousins", "stc interval"),
        ("-t 1 --toysFreq --toysNoSystematics", "only one of"),
        ("-m nan", "invalid number"),
        ("-t -2", "-t takes"),
        ("other.txt", "one datacard"),
    ],
)
def test_refusal_writes_nothing(run, tmp_path, capsys, flags, message):
    assert main([str(CARD), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_workspace_is_refused_with_advice(run, capsys):
    assert main([str(CARDS / "features" / "shapes.root")]) == 2
    assert "text datacard" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "mean"),
    [
        ("--toysNoSystematics", 100),
        ("--toysNoSystematics --expectSignal 5", 120),
        ("--toysFreq --bypassFrequentistFit", 100),
        ("--toysFreq", 200),
        ("--toysFreq --expectSignal 5", 200),
    ],
)
def test_goodness_toys_follow_the_flags(run, flags, mean):
    # The fit is to a fixed 1e4 events, so each statistic gives away its toy's count.
    card = PLAIN.format(200).replace("4 3", "4 100") + "k rateParam a b 1 [0.5,3]"
    fixed = f"--algo saturated --fixedSignalStrength {(1e4 - 50) / 4}"
    _, tree = run(f"-M GoodnessOfFit {fixed} -t 2000 {flags}", card)
    grid = np.arange(400, 1, -1)
    counts = np.interp(tree["limit"], 2 * deviance(1e4, grid), grid)
    assert counts == pytest.approx(np.rint(counts), abs=1e-3)
    assert abs(counts.mean() - mean) < 4 * math.sqrt(mean / 2000)
    assert counts.var() == pytest.approx(mean, rel=4 * math.sqrt(2 / 2000))


@pytest.mark.parametrize(("flags", "kind"), [("--toysFreq", "frequentist"), ("", "hybrid")])
def test_goodness_toys_agree_with_single_fits(run, flags, kind):
    card = CARDS / "paper" / "six_bins_correlated.txt"
    _, tree = run(f"-M GoodnessOfFit --algo saturated -t 3000 {flags}", card)
    toys = stc.toy_datasets(stc.read_datacard(card), 150, seed=1, kind=kind)
    single = [stc.goodness_of_fit(toy).statistic for toy in toys]
    assert scipy.stats.ks_2samp(tree["limit"], single).pvalue > 0.01


@pytest.mark.parametrize(
    ("flags", "notice"),
    [
        ("-M Significance --cl 0.95", "with -M Significance: --cl"),
        ("-M MultiDimFit --algo singles --do95 1 --cl 0.95", "MultiDimFit: --cl"),
        ("-M MultiDimFit --points 50 --alignEdges 1", "--algo grid: --alignEdges"),
        ("-M MultiDimFit --do95 1", "without --algo singles: --do95"),
        (
            "-M MultiDimFit --algo grid --points 2 --saveFitResult",
            "grid, as in Combine: --saveFitResult",
        ),
        ("--toysFreq --expectSignal 1", "observed data are used: --expectSignal, --toysFreq"),
        ("-M Significance -t -1 --bypassFrequentistFit", "without --toysFrequentist"),
        ("--rMax 5", "from 0 up: --rMax"),
        ("-M HybridNew --LHCmode LHC-significance --testStat LEP", "--LHCmode: --testStat"),
        ("-M HybridNew --significance --clsAcc 0.1", "on a significance: --clsAcc"),
        ("-M MultiDimFit --algo grid --points 2 --rMax 3 -t -1 --toysFreq --bypassF", None),
        ("-M Significance -t -1 --toysFreq", "this result is not blind"),
        ("--cl 0.9 --bypassFrequentistFit", None),
    ],
)
def test_flags_without_effect_get_a_notice(run, flags, notice):
    run(flags, PLAIN.format(5))
    assert notice in run.errors if notice else not run.errors
