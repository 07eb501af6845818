"""The parts of the benchmark that run whole commands on datacards, beside Combine and rabbit."""

import functools
import math
import shutil
import statistics
import sys
from pathlib import Path

import generated
from benchmark_tools import Run, figure, run, table

import stc_hep as stc

OWN = Path(__file__).resolve().parent / "cards" / "roofit"
STC = [sys.executable, "-m", "stc_hep"]
STRATEGY = ["--cminDefaultMinimizerStrategy", "0"]
ABSENT = Run(math.nan, False, "")

JOBS = {
    "Limit and band": "-M AsymptoticLimits",
    "Interval": "-M MultiDimFit --algo singles",
    "Scan of 20 points": "-M MultiDimFit --algo grid --points 20 --setParameterRanges r=0,4",
    "20 goodness-of-fit toys": "-M GoodnessOfFit --algo saturated -t 20 --toysFrequentist",
}
TOYS = "-M HybridNew --LHCmode LHC-limits --singlePoint 1 --clsAcc 0 --fullBToys -T"


def peer(name):
    """The path of another tool's program, or None if the PATH has none, or only our stand-in."""
    if (path := shutil.which(name)) is None:
        return None
    with open(path, "rb") as stream:
        return None if b"stand-in from stc-hep" in stream.read(100) else path


def missing(*names):
    lacking = [name for name in names if not peer(name)]
    return [f"Not on the PATH, and so not run: {', '.join(lacking)}.", ""] * bool(lacking)


def median_run(command, folder, patience):
    """The median of five runs if they are short, and otherwise the one run."""
    runs = [run(command, folder, patience)]
    runs += [run(command, folder, patience) for _ in range(4 * (runs[0].seconds < 5))]
    return sorted(runs)[len(runs) // 2]


class Card:
    """A datacard, with our saved model and Combine's workspace in a folder of their own."""

    def __init__(self, args, name, path, mass=125):
        self.name, self._args, self._mass = name, args, ["-m", str(mass)]
        self.folder = args.scratch / name
        self.folder.mkdir()
        flags = [str(path), *self._mass, "-o"]
        ours = [*STC, "stand-in", "text2workspace.py", *flags, "ours.root"]
        self.reading = [median_run(ours, self.folder, 3600), ABSENT]
        if peer("combine") and (program := peer("text2workspace.py")):
            self.reading[1] = run([program, *flags, "theirs.root"], self.folder)

    def ours(self, flags):
        command = [*STC, "stand-in", "combine", "ours.root", *self._mass, *flags.split()]
        return median_run(command, self.folder, 3600)

    def theirs(self, flags):
        if self.reading[1] is ABSENT:
            return ABSENT
        command = [peer("combine"), "theirs.root", *self._mass, *flags.split(), *STRATEGY]
        return median_run(command, self.folder, self._args.patience)


@functools.cache
def card(args, name):
    """The card of this name, or None if its files were not given."""
    if name in ("gaussian_exponential", "unbinned", "discrete_profiling"):
        return Card(args, name, OWN / f"{name}.txt")
    if name == "VHbb":
        return args.vhbb and Card(args, name, combined_regions(args))
    place, mass = {
        "htt_tt": ("htt/125/htt_tt.txt", 125),
        "Long exercise": ("longexercise/part4/200/combined.txt", 200),
        "CAT23001 card 2": ("CAT23001/datacard-2-template-analysis.txt", 125),
    }[name]
    return args.tutorials and Card(args, name, args.tutorials.resolve() / place, mass)


def combined_regions(args):
    folder = shutil.copytree(args.vhbb, args.scratch / "regions")
    cards = sorted(folder.glob("*.txt"))
    named = [f"{c.stem}={c.name}" for c in cards if (folder / f"vhbb_input_{c.stem}.root").exists()]
    run([*STC, "stand-in", "combineCards.py", *named, "--output=combined.txt"], folder)
    return folder / "combined.txt"


def cards(args, *names):
    return [found for name in names if (found := card(args, name))]


def compared(ours, theirs):
    """Both times and their ratio. A run that was cut off gives lower bounds."""
    more = "> " * theirs.is_cut_off
    ratio = theirs.seconds / ours.seconds
    return figure(ours.seconds), more + figure(theirs.seconds), more + figure(ratio)


def commands(args):
    rows, ratios, more = [], [], ""
    for each in cards(args, "htt_tt", "Long exercise", "VHbb"):
        for job, flags in JOBS.items():
            ours, theirs = each.ours(flags), each.theirs(flags)
            rows.append((each.name, job, *compared(ours, theirs)))
            ratios.append(theirs.seconds / ours.seconds)
            more = "more than " if theirs.is_cut_off else more
    mean = math.exp(statistics.fmean(map(math.log, ratios))) if ratios else math.nan
    reading = cards(args, "VHbb", "discrete_profiling")
    return [
        "Each tool starts from what its own `text2workspace.py` wrote, and Combine runs with",
        "strategy 0. Unlike Combine, we repeat each fit that a result rests on from scattered",
        "starts, to find other minima. On the small cards, most of both times is start-up.",
        f"Combine is stopped after {args.patience} seconds.",
        "",
        *missing("combine", "text2workspace.py"),
        *table(("Card", "CPU seconds for", "stc-hep", "Combine", "Speed ratio"), rows),
        f"The geometric mean of these ratios is {more}{figure(mean)}.",
        "",
        *table(
            ("CPU seconds for `text2workspace.py`", "stc-hep", "Combine", "Speed ratio"),
            [(each.name, *compared(*each.reading)) for each in reading],
        ),
    ]


def toy_rate(timed, size):
    """Toys a second, from the difference of a long run and a short one."""
    short, long = (timed(f"{TOYS} {count}").seconds for count in (size // 10, size))
    return 2 * (size - size // 10) / (long - short)


def toys(args):
    sizes = {
        "Long exercise": (2560, 50),
        "CAT23001 card 2": (1_000_000, 10_000),
        "gaussian_exponential": (100_000, 10_000),
        "unbinned": (20_000, 5000),
    }
    rows, more = [], []
    for each in cards(args, *sizes):
        ours, theirs = map(toy_rate, (each.ours, each.theirs), sizes[each.name])
        rows.append((each.name, *map(figure, (ours, theirs, ours / theirs))))
    for each in cards(args, "CAT23001 card 2"):
        flags = ["limit", "ours.root", "--precision", "1%", "--seed", "1"]
        seconds = median_run([*STC, *flags], each.folder, 3600).seconds
        more = [
            f"On {each.name}, `stc limit --precision 1%` takes {figure(seconds)} CPU seconds.",
            "",
        ]
    return [
        "Frequentist toys of HybridNew at one point, counting both hypotheses. A rate is the",
        "difference between a long and a short run, so it leaves out the start-up.",
        "",
        *missing("combine", "text2workspace.py"),
        *table(("Toys per CPU second", "stc-hep", "Combine", "Ratio"), rows),
        *more,
    ]


def impacts(args):
    folder, theirs = args.scratch / "large", ABSENT
    folder.mkdir()
    model = generated.large_model()
    stc.save_model(model, folder / "large.stc")
    if peer("text2hdf5") and peer("rabbit_fit"):
        stc.write_datacard(model, folder / "large.txt")
        run([peer("text2hdf5"), "large.txt", "-o", "."], folder)
        flags = "large.hdf5 -t 0 --doImpacts --allowNegativePOI --unblind -o ."
        theirs = run([peer("rabbit_fit"), *flags.split()], folder)

    def ours(flags, place=folder):
        return median_run([*STC, *flags.split()], place, 3600)

    linear = ours("impacts large.stc --kind linear --bound r=-5,5")
    rows = [("Large card: fit, covariance and linear impacts", *compared(linear, theirs))]
    rows += [("Large card: limit and band", figure(ours("limit large.stc").seconds), "", "")]
    for each in cards(args, "Long exercise"):
        for kind in ("full", "global", "linear"):
            found = ours(f"impacts ours.root --kind {kind} --bound r=-2,20", each.folder)
            rows += [(f"{each.name}: {kind} impacts", figure(found.seconds), "", "")]
    return [
        "The large card has 2,000 bins, 20 processes, 300 nuisances and MC statistics. Each tool",
        "starts from its own saved model.",
        "",
        *missing("text2hdf5", "rabbit_fit"),
        *table(("CPU seconds", "stc-hep", "rabbit", "Speed ratio"), rows),
    ]
