"""Time stc-hep, NextStat and pyhf in one run, and write a table and a plot.

    pip install ".[benchmark]"
    python validation/benchmark.py [--four-top WORKSPACE.json]

Run it on an idle machine. It exits with 1 if a target is missed.
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

os.environ["RAYON_NUM_THREADS"] = "2"  # NextStat's threads.

import generated
import loky
import nextstat
import numpy as np
import pyhf
from solver_check import compare
from threadpoolctl import threadpool_limits

import stc_hep as stc
from stc_hep.inference.toys import chunk_size

HERE = Path(__file__).parent
CARD = HERE / "cards" / "features" / "autoMCStats_10.txt"

INTRODUCTION = """\
# Benchmark

`python validation/benchmark.py --four-top four_top.json` writes this page, after
`pip install ".[benchmark]"`. `four_top` is the ATLAS Collaboration's public four-top likelihood;
the other workspaces are in `validation/workspaces`.

The job is frequentist toys for CLs with q-tilde, every nuisance profiled, counting the toys of
both hypotheses. stc-hep and NextStat each get two cores. The times include the fits to the data
and the start of our second process. "Drawing alone" is the floor that
the random numbers set. The large card has 2,000 bins, 20 processes, 300 nuisances and autoMCStats.

![Toys per second](benchmark.png)

"""


@dataclass(frozen=True)
class Job:
    """A workspace, the tested mu, and each tool's toys for each hypothesis."""

    name: str
    mu: float
    ours: int
    nextstat: int
    pyhf: int = 0


JOBS = [
    Job("counting", 1.0, 10_000_000, 200_000, 300),
    Job("six_bins", 1.6, 8_000_000, 50_000, 100),
    Job("shapes", 0.7, 50_000, 60, 2),
    Job("many_channels", 0.8, 300_000, 1500),
    Job("four_top", 3.0, 10_000, 24),
]


def seconds(function, *args, **options):
    started = time.perf_counter()
    function(*args, **options)
    return time.perf_counter() - started


def our_seconds(model, mu, toys, workers):
    return seconds(stc.hypotest, model, mu, method=stc.Toys(toys, seed=1, workers=workers))


def alternating(measure, *settings):
    """The median of three rounds for each setting, in turn, which evens out a noisy machine."""
    return np.median([[measure(setting) for setting in settings] for _ in range(3)], axis=0)


def peak_bytes(model, toys):
    tracemalloc.start()
    our_seconds(model, 1.0, toys, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def drawing_rate(model):
    """Toys a second, on one core, if nothing were done but to draw them."""
    likelihood, rng = model._likelihood, np.random.default_rng(1)
    size = chunk_size(likelihood)
    times = [
        seconds(likelihood.draw, likelihood.start, size, rng, "frequentist") for _ in range(50)
    ]
    return size / statistics.median(times)


def pyhf_rate(text, job):
    workspace = pyhf.Workspace(json.loads(text))
    model = workspace.model()
    toys = pyhf.infer.calculators.ToyCalculator(
        workspace.data(model), model, ntoys=job.pyhf, track_progress=False
    )
    with threadpool_limits(1):
        return 2 * job.pyhf / seconds(toys.distributions, job.mu)


def toy_rates(path, job):
    """Toys a second: ours and NextStat's on two cores, pyhf's and the floor on one."""
    model, text = stc.read_histfactory(path), path.read_text()
    loky.get_reusable_executor().shutdown()  # So that each job pays for starting its worker.
    ours = 2 * job.ours / our_seconds(model, job.mu, job.ours, 2)
    peer = nextstat.from_pyhf(text)
    theirs = (
        2
        * job.nextstat
        / seconds(nextstat.hypotest_toys, job.mu, peer, n_toys=job.nextstat, seed=1)
    )
    return ours, theirs, pyhf_rate(text, job) if job.pyhf else np.nan, drawing_rate(model)


def limit_seconds(path):
    ours = statistics.median(seconds(stc.upper_limit, stc.read_histfactory(path)) for _ in range(3))
    return ours, seconds(nextstat.upper_limit, nextstat.from_pyhf(path.read_text()), method="root")


def start_up_ratio():
    commands = (
        [sys.executable, "-m", "stc_hep", "limit", HERE / "cards/paper/counting_s30_lnN20_sb.txt"],
        [sys.executable, "-c", "import iminuit, scipy.special, scipy.optimize"],
    )
    times = [[seconds(subprocess.check_output, command) for command in commands] for _ in range(9)]
    ours, imports = np.median(times, axis=0)
    return ours / imports


def large_card():
    """The seconds and the peak gigabytes of ``stc limit`` as a process of its own."""
    script = (
        "import sys; from stc_hep.cli._stc import main; code = main(['limit', sys.argv[1]]); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]); sys.exit(code)"
    )
    with tempfile.TemporaryDirectory() as folder:
        stc.write_datacard(generated.large_model(), Path(folder) / "large.txt")
        started = time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, "-c", script, Path(folder) / "large.txt"]
        )
        return time.perf_counter() - started, int(printed.split()[-1]) * 1024 / 1e9


def scaling():
    """(what, measured, whether it must be at least or at most, target) for each further target."""
    shapes, six = (
        stc.read_histfactory(HERE / f"workspaces/{n}.json") for n in ("shapes", "six_bins")
    )
    one, two = alternating(lambda workers: our_seconds(shapes, 0.7, 40_000, workers), 1, 2)
    yield "Two workers over one (shapes)", one / two, ">=", 1.6
    yield "`stc limit` on a counting card over the bare imports", start_up_ratio(), "<=", 1.3
    few, many = alternating(lambda toys: our_seconds(six, 1.6, toys, 1), 1_000_000, 10_000_000)
    yield "Time for ten times the toys", many / few, "<=", 11
    few, many = (peak_bytes(six, toys) - 16 * toys for toys in (1_000_000, 10_000_000))
    yield "Memory beyond the kept statistics, for ten times the toys", many / few, "<=", 1.1
    models = [generated.many_channels(count) for count in (20, 200)]
    few, many = (our_seconds(model, 1.0, 10_000, 1) for model in models)
    yield "Time per toy for 200 channels over 20", many / few, "<=", 20
    few, many = (peak_bytes(model, 1024) for model in models)
    yield "Peak memory of 1,024 toys for 200 channels over 20", many / few, "<=", 20
    elapsed, gigabytes = large_card()
    yield f"GB for the limit of the large card ({elapsed:.0f} s)", gigabytes, "<=", 2


def datacard_lines():
    model = stc.read_datacard(CARD)
    rate = 400_000 / our_seconds(model, 2.0, 200_000, 1)
    with threadpool_limits(1):
        loop = compare(model, 2.0, 100)
    return [
        f"On one core, the datacard `{CARD.name}` gives {figure(rate)} toys/s, and a plain",
        f"iminuit loop over its parameters {figure(loop.toys / loop.minuit_seconds)}.",
    ]


def figure(value):
    if np.isnan(value):
        return "not run"
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def table(header, rows):
    return ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)] + [""]


def machine():
    info = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("stc-hep", "nextstat", "pyhf", "numpy")
    )
    return f"{info}, {os.cpu_count()} cores; Python {platform.python_version()}; {packages}."


def draw(rates, path):
    names = ("stc-hep", "NextStat", "pyhf (one core)")
    series = {name: [row[i] for row in rates.values()] for i, name in enumerate(names)}
    made = stc.plot.comparison(
        list(rates), series, reference="NextStat", ylabel="Toys per second", log=True
    )
    made.axes[-1].set(ylim=(1e-3, 3e3), yscale="log", ylabel="Over NextStat")
    made.axes[-1].set_yticks([1e-2, 1, 100])
    stc.plot.save(made, path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--four-top", type=Path, help="ATLAS's public four-top workspace")
    parser.add_argument("--output", type=Path, default=HERE.parent / "docs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = {job.name: HERE / "workspaces" / f"{job.name}.json" for job in JOBS} | {
        "four_top": args.four_top
    }
    rates = {job.name: toy_rates(paths[job.name], job) for job in JOBS if paths[job.name]}
    ratios = [ours / theirs for ours, theirs, *_ in rates.values()]
    targets = [
        ("Toys over NextStat, the least", min(ratios), ">=", 20),
        ("Toys over NextStat, the geometric mean", statistics.geometric_mean(ratios), ">=", 100),
    ]
    for name in (name for name in ("shapes", "four_top") if paths[name]):
        ours, theirs = limit_seconds(paths[name])
        what = (
            f"Asymptotic limit and band on {name}: NextStat's {theirs:.3g} s over our {ours:.2g} s"
        )
        targets.append((what, theirs / ours, ">=", 10))
    targets += scaling()
    met = [value >= goal if sign == ">=" else value <= goal for _, value, sign, goal in targets]
    header = (
        "Toys per second",
        "stc-hep",
        "NextStat",
        "pyhf, one core",
        "Drawing alone, one core",
        "stc-hep / NextStat",
    )
    lines = table(
        header, [(name, *map(figure, (*row, row[0] / row[1]))) for name, row in rates.items()]
    )
    rows = [
        (what, figure(value), f"{sign} {goal:g}", "yes" if ok else "**no**")
        for (what, value, sign, goal), ok in zip(targets, met, strict=True)
    ]
    lines += [
        *table(("", "Measured", "Target", "Met"), rows),
        *datacard_lines(),
        "",
        f"Machine: {machine()}",
    ]
    print("\n".join(lines))
    (args.output / "benchmark.md").write_text(INTRODUCTION + "\n".join(lines) + "\n")
    draw(rates, args.output / "benchmark.png")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
