"""HybridNew's toys, saved by separate jobs and merged, against exact Poisson sums."""

import shutil
from pathlib import Path

import pytest
from scipy.optimize import brentq
from scipy.stats import norm, poisson

from stc_hep.cli.combine import main
from stc_hep.cli.combine.tools import PROGRAMS

CARD = "bin a\nobservation {}\nbin a a\nprocess s b\nprocess 0 1\nrate 1 3\n"
LIMITS, FC = "-M HybridNew --LHCmode LHC-limits", "-M HybridNew --LHCmode LHC-feldman-cousins"
Z = "-M HybridNew --LHCmode LHC-significance"


def cls(signal, count):
    return poisson.cdf(count, 3 + signal) / poisson.cdf(count, 3)


def limit(count):
    return brentq(lambda signal: cls(signal, count) - 0.05, 0.1, 30)


def merged(card, jobs, name="grid.root"):
    """Run one job for each set of flags in the current folder, and merge their files."""
    Path("job.txt").write_text(card)
    for number, flags in enumerate(jobs):
        words = f"job.txt {flags} --clsAcc 0 --saveHybridResult -n .job{number}".split()
        assert main(words) == 0
    files = sorted(Path().glob("higgsCombine.job*"))
    PROGRAMS["hadd"](["-f", name, *map(str, files)])
    for file in files:
        file.unlink()
    return Path(name).resolve()


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("grid"))
        jobs = [f"{LIMITS} -T 20000 --saveToys --singlePoint {r}" for r in (0, 4, 5, 6, 7, 8, 9)]
        other_mass = f"{LIMITS} -T 10 --singlePoint 5 -m 200 --testStat LEP"
        return merged(CARD.format(5), [*jobs, other_mass])


@pytest.fixture
def grid(made, tmp_path):
    shutil.copy(made, tmp_path)


def test_observed_and_expected_limits(run, grid):
    _, tree = run(f"{LIMITS} --readHybridResults --grid grid.root --saveGrid", CARD.format(5))
    assert tree["limit"][:-1].tolist() == [4, 5, 6, 7, 8, 9]
    assert tree["quantileExpected"][:-1] == pytest.approx(cls(tree["limit"][:-1], 5), abs=0.01)
    assert tree["limit"][-1] == pytest.approx(limit(5), abs=3 * tree["limitErr"][-1])
    # These points bracket the median, but not the observed limit.
    _, tree = run(f"{LIMITS} --grid grid.root --expectedFromGrid 0.5 --rMax 6", CARD.format(5))
    assert run.files == ["higgsCombineTest.HybridNew.mH120.quant0.500.root"]
    assert tree["limit"] == pytest.approx([limit(3)], abs=3 * tree["limitErr"][0])
    assert not run.errors


@pytest.mark.parametrize(("flags", "count"), [("", 5), ("--expectedFromGrid 0.5", 3)])
def test_single_point(run, grid, flags, count):
    flags += " --readHybridResult --toysFile grid.root --singlePoint 5"
    _, tree = run(f"{LIMITS} {flags}", CARD.format(5))
    assert tree["limit"] == pytest.approx([cls(5, count)], abs=4 * tree["limitErr"][0])


@pytest.mark.parametrize(
    ("flags", "observed", "status", "message"),
    [
        (f"{LIMITS} --rMax 6", 5, 1, "the grid ends too early"),
        (f"{LIMITS} --rMin 8", 5, 1, "the grid starts too late"),
        (f"{LIMITS} --rMin 9", 5, 2, "fewer than two points"),
        (f"{LIMITS} --singlePoint 4.5", 5, 2, "they test 4, 5"),
        (f"{LIMITS} -m 125", 5, 2, "only for 120, 200"),
        (f"{LIMITS} -t -1", 5, 2, "another dataset"),
        (LIMITS, 6, 2, "another model"),
        ("-M HybridNew", 5, 2, "another test statistic"),
        ("-M HybridNew --testStat LHC", 5, 2, "another kind"),
        (f"{LIMITS} --lowerLimit", 5, 2, "LHC-feldman-cousins"),
        (f"{LIMITS} --clsQuantiles 0", 5, 2, "not supported"),
    ],
)
def test_refusals(run, grid, capsys, flags, observed, status, message):
    Path("card.txt").write_text(CARD.format(observed))
    assert main(f"card.txt {flags} --grid grid.root".split()) == status
    assert message in capsys.readouterr().err
    assert not list(Path().glob("higgsCombine*"))


def test_jobs_of_one_seed_and_point_count_once(run):
    point = f"{LIMITS} --singlePoint 5"
    jobs = [f"{point} -T 300 -s 1", f"{point} -T 500 -s 1 --rMax 7", f"{point} -T 500 -s 2"]
    merged(CARD.format(5), jobs)
    merged(CARD.format(5), jobs[1:], "distinct.root")
    _, twice = run(f"{point} --grid grid.root", CARD.format(5))
    assert "600 toys in grid.root repeat others" in run.errors
    _, once = run(f"{point} --grid distinct.root", CARD.format(5))
    assert (twice["limit"], twice["limitErr"]) == (once["limit"], once["limitErr"])


def test_a_blind_limit_from_a_saved_asimov_dataset(run):
    run("-M GenerateOnly -t -1 --saveToys", CARD.format(9))
    shutil.move(run.files[0], "asimov.root")
    flags = f"{LIMITS} -D asimov.root:toys/toy_asimov"
    merged(CARD.format(9), [f"{flags} -T 20000 --singlePoint {r}" for r in (5, 6)])
    _, tree = run(f"{flags} --grid grid.root --plot scan.png", CARD.format(9))
    assert tree["limit"] == pytest.approx([limit(3)], abs=3 * tree["limitErr"][0])
    assert Path("scan.png").stat().st_size


def test_significance_from_jobs_of_which_one_has_no_tail(run):
    flags = f"{Z} --signalForSignificance 4.2"
    merged(CARD.format(9), [f"{flags} -T 5 -s 1", f"{flags} -T 50000 -s 2 --fullBToys"])
    for more, count in (("", 9), ("--expectedFromGrid 0.5", 7)):
        _, tree = run(f"{flags} --readHybridResults --toysFile grid.root {more}", CARD.format(9))
        z = norm.isf(poisson.sf(count - 1, 3))
        assert tree["limit"] == pytest.approx([z], abs=3 * tree["limitErr"][0])


def test_feldman_cousins(run):
    """For 8 events over a background of 3, the paper's 90% interval is [1.51, 10.99]."""
    merged(CARD.format(8), [f"{FC} -T 20000 --singlePoint {r}" for r in (0, 1.4, 1.6, 10.9, 11.1)])
    _, tree = run(f"{FC} --grid grid.root --cl 0.9 --lowerLimit", CARD.format(8))
    assert tree["limit"] == pytest.approx([1.51, 10.99, 10.99, 1.51], abs=0.1)
    assert tree["quantileExpected"] == pytest.approx([0.1, 0.1, 0.1, -1])


def test_feldman_cousins_from_a_grid_without_zero(run, capsys):
    """For 3 events the interval is [0, 4.42], and for 8 it starts below this grid, but above 0."""
    jobs = [f"{FC} -T 20000 --singlePoint {r}" for r in (2, 4.35, 4.5, 12)]
    merged(CARD.format(3), jobs)
    _, tree = run(f"{FC} --grid grid.root --cl 0.9", CARD.format(3))
    assert tree["limit"] == pytest.approx([4.42, 4.42], abs=0.1)
    assert "new toys show that 0 is too" in run.errors
    merged(CARD.format(8), jobs[::3])
    assert main(f"job.txt {FC} --grid grid.root --cl 0.9".split()) == 1
    assert "starts between 0 and 2" in capsys.readouterr().err
