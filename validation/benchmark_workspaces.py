"""The parts of the benchmark that run in this process: toys on workspaces, and scaling."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

os.environ["RAYON_NUM_THREADS"] = "2"  # NextStat's threads.

import generated
import loky
import numpy as np
from benchmark_tools import figure, run, table
from solver_check import compare
from threadpoolctl import threadpool_limits

import stc_hep as stc
from stc_hep.inference.toys import chunk_size

HERE = Path(__file__).parent
CARD = HERE / "cards" / "features" / "autoMCStats_10.txt"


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
    import pyhf

    workspace = pyhf.Workspace(json.loads(text))
    model = workspace.model()
    toys = pyhf.infer.calculators.ToyCalculator(
        workspace.data(model), model, ntoys=job.pyhf, track_progress=False
    )
    with threadpool_limits(1):
        return 2 * job.pyhf / seconds(toys.distributions, job.mu)


def toy_rates(path, job):
    """Toys a second: ours and NextStat's on two cores, pyhf's and the floor on one."""
    import nextstat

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
    import nextstat

    ours = statistics.median(seconds(stc.upper_limit, stc.read_histfactory(path)) for _ in range(3))
    return ours, seconds(nextstat.upper_limit, nextstat.from_pyhf(path.read_text()), method="root")


def start_up_ratio():
    commands = (
        [sys.executable, "-m", "stc_hep", "limit", HERE / "cards/paper/counting_s30_lnN20_sb.txt"],
        [sys.executable, "-c", "import iminuit, numpy"],
    )
    times = [[seconds(subprocess.check_output, command) for command in commands] for _ in range(9)]
    ours, imports = np.median(times, axis=0)
    return ours / imports


def large_fit(bins):
    """The CPU seconds and peak gigabytes of linear impacts, and the seconds of one gradient."""
    model = generated.large_model(bins)
    likelihood = model._likelihood
    with threadpool_limits(1):
        point = likelihood.start[:, None], likelihood.data
        gradient = statistics.median(seconds(likelihood.evaluate, *point) for _ in range(9))
    with tempfile.TemporaryDirectory() as folder:
        stc.save_model(model, Path(folder) / "large.stc")
        flags = "impacts large.stc --kind linear --bound r=-5,5"
        # A child of this process would start with this process's peak as its own.
        launcher = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        command = [sys.executable, "-c", launcher, sys.executable, "-m", "stc_hep", *flags.split()]
        found = run(command, folder)
    return found.seconds, int(found.output.split()[-1]) * 1024 / 1e9, gradient


def scaling(args):
    shapes, six = (
        stc.read_histfactory(HERE / f"workspaces/{n}.json") for n in ("shapes", "six_bins")
    )
    one, two = alternating(lambda workers: our_seconds(shapes, 0.7, 60_000, workers), 1, 2)
    rows = [("Toys on `shapes`: speed of two workers over one", one / two)]
    rows += [
        (
            "Time of `stc limit` on a counting card over importing NumPy and iminuit",
            start_up_ratio(),
        )
    ]
    few, many = alternating(lambda toys: our_seconds(six, 1.6, toys, 1), 1_000_000, 10_000_000)
    rows += [("Ten times the toys: time", many / few)]
    few, many = (peak_bytes(six, toys) - 16 * toys for toys in (1_000_000, 10_000_000))
    rows += [("Ten times the toys: memory beyond the kept statistics", many / few)]
    models = [generated.many_channels(count) for count in (20, 200)]
    few, many = (our_seconds(model, 1.0, 10_000, 1) for model in models)
    rows += [("200 channels over 20: time for each toy", many / few)]
    few, many = (peak_bytes(model, 1024) for model in models)
    rows += [("200 channels over 20: peak memory of 1,024 toys", many / few)]
    few, many = large_fit(2000), large_fit(20_000)
    what = "Ten times the large card's bins"
    rows += [(f"{what}: time of one gradient", many[2] / few[2])]
    rows += [(f"{what}: CPU time of linear impacts", many[0] / few[0])]
    rows += [(f"{what}: peak memory, from {few[1]:.2g} GB", many[1] / few[1])]
    return [
        *table(("", "Ratio"), [(what, figure(x)) for what, x in rows]),
        "With ten times the bins the fit is a harder one, and needs over twice the gradients. It",
        "gains by inflating the MC errors of all those bins, and pulls nuisances to their bounds.",
        "",
        *datacard_lines(),
    ]


def datacard_lines():
    model = stc.read_datacard(CARD)
    rate = 400_000 / our_seconds(model, 2.0, 200_000, 1)
    with threadpool_limits(1):
        loop = compare(model, 2.0, 100)
    return [
        f"On one core, the datacard `{CARD.name}` gives {figure(rate)} toys/s, and a plain",
        f"iminuit loop over its parameters {figure(loop.toys / loop.minuit_seconds)}.",
    ]


def draw(rates, path):
    names = ("stc-hep", "NextStat", "pyhf (one core)")
    series = {name: [row[i] for row in rates.values()] for i, name in enumerate(names)}
    made = stc.plot.comparison(
        list(rates), series, reference="NextStat", ylabel="Toys per second", log=True
    )
    made.axes[-1].set(ylim=(1e-3, 3e3), yscale="log", ylabel="Over NextStat")
    made.axes[-1].set_yticks([1e-2, 1, 100])
    stc.plot.save(made, path, dpi=80)


def workspaces(args):
    if not (find_spec("nextstat") and find_spec("pyhf")):
        return ["NextStat or pyhf is not installed, so this was not run.", ""]
    paths = {job.name: HERE / "workspaces" / f"{job.name}.json" for job in JOBS}
    paths["four_top"] = args.four_top
    rates = {job.name: toy_rates(paths[job.name], job) for job in JOBS if paths[job.name]}
    draw(rates, args.output / "benchmark.png")
    header = "Toys per second", "stc-hep", "NextStat", "pyhf", "Drawing alone", "Over NextStat"
    rows = [(name, *map(figure, (*row, row[0] / row[1]))) for name, row in rates.items()]
    limits = {name: limit_seconds(paths[name]) for name in ("shapes", "four_top") if paths[name]}
    return [
        "Frequentist toys for CLs with q-tilde, every nuisance profiled, counting the toys of both",
        "hypotheses against the clock. stc-hep and NextStat each get two cores, and the other",
        "columns one. The times include the fits to the data and the start of our second process.",
        '"Drawing alone" is the floor that the random numbers set.',
        "",
        "![Toys per second](benchmark.png)",
        "",
        *table(header, rows),
        *table(
            ("Seconds for a limit and its band", "stc-hep", "NextStat", "Speed ratio"),
            [(name, *map(figure, (*pair, pair[1] / pair[0]))) for name, pair in limits.items()],
        ),
    ]
