"""Compare the batch solver with a plain iminuit loop, toy by toy.

    python validation/solver_check.py [--toys 200] [MODEL:MU[:MASS] ...]

iminuit gets every parameter, those of single bins too, and the analytic gradient. A toy passes if
its q-tilde agrees within 1e-3, or if the batch solver's minima are the lower ones.
"""

import argparse
import itertools
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from iminuit import Minuit
from threadpoolctl import threadpool_limits

import stc_hep as stc
from stc_hep.fitting import BatchFits, Guide
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.toys import chunk_size

HERE = Path(__file__).parent
DEFAULT = [
    f"{HERE}/workspaces/counting.json:1",
    f"{HERE}/workspaces/six_bins.json:1.6",
    f"{HERE}/workspaces/shapes.json:0.7",
    f"{HERE}/workspaces/many_channels.json:0.8",
    f"{HERE}/cards/features/autoMCStats_10.txt:2",
]


@dataclass
class Comparison:
    toys: int = 0
    equal: int = 0
    lower: int = 0
    higher: int = 0
    worst: float = 0.0
    fallbacks: int = 0
    failed: int = 0
    batch_seconds: float = 0.0
    minuit_seconds: float = 0.0


def minuit_fit(likelihood, data, start, low, high):
    """The least NLL, and where it is, with the signal strength in [low, high]."""
    ranges = [
        range(int(likelihood.low[at]), int(likelihood.high[at]) + 1) for at in likelihood.choices
    ]
    fits = []
    for chosen in itertools.product(*ranges):  # Every combination of shapes, if there is a choice.
        theta, lows, highs = start.copy(), likelihood.low.copy(), likelihood.high.copy()
        theta[list(likelihood.choices)] = chosen
        unused = np.flatnonzero(likelihood.unused(theta[: likelihood.outer, None]))
        held = [*likelihood.choices, *unused]
        lows[held] = highs[held] = theta[held]
        lows[0], highs[0] = low, high
        fits.append(_migrad(likelihood, data, theta, lows, highs))
    return min(fits, key=lambda fit: np.nan_to_num(fit[0], nan=np.inf))


def _migrad(likelihood, data, start, lows, highs):
    theta, free, latest = np.clip(start, lows, highs), lows < highs, {}

    def evaluate(x):
        if x.tobytes() not in latest:
            theta[free] = x
            nll, gradient = likelihood.evaluate(theta[:, None], data)
            latest.clear()
            latest[x.tobytes()] = nll[0], gradient[free, 0]
        return latest[x.tobytes()]

    if not free.any():
        return evaluate(theta[free])[0], theta
    minuit = Minuit(lambda x: evaluate(x)[0], theta[free], grad=lambda x: evaluate(x)[1])
    minuit.errordef, minuit.tol, minuit.strategy = Minuit.LIKELIHOOD, 0.002, 0
    minuit.limits = list(zip(lows[free], highs[free], strict=True))
    # iminuit's default step is 1% of the start, and a tiny one makes it stop at once.
    minuit.errors = np.where(np.abs(theta[free]) < 1e-3, 0.1, 0.01 * np.abs(theta[free]))
    minuit.migrad()
    theta[free] = minuit.values
    return minuit.fval, theta


def compare(model, mu, toys, seed=1):
    """Half of the toys are drawn with the signal, half without."""
    likelihood, profile = model._likelihood, Analysis(model).fits.profile()
    rng, found = np.random.default_rng(seed), Comparison()
    for truth in (profile.at(mu).theta, profile.at(0.0).theta):
        guide = Guide(likelihood, truth, likelihood.asimov(truth, refit_observables=True))
        for first in range(0, toys // 2, chunk_size(likelihood)):
            size = min(chunk_size(likelihood), toys // 2 - first)
            data = likelihood.draw(truth, size, rng, "frequentist")
            started = time.perf_counter()
            fits = BatchFits(guide, data)
            ours = 2 * fits.rise(mu, 0.0, mu)
            found.batch_seconds += time.perf_counter() - started
            found.fallbacks += int(fits.fallbacks.sum())
            found.failed += int(fits.failed.sum())
            for toy in range(size):
                minima = fits.fixed(mu).nll[toy], fits.best(0.0, mu).nll[toy]
                _judge(found, likelihood, data.take([toy]), truth, mu, ours[toy], minima)
    return found


def _judge(found, likelihood, data, truth, mu, ours, minima):
    started = time.perf_counter()
    fixed, theta = minuit_fit(likelihood, data, truth, mu, mu)
    theta[0] = mu / 2
    best = min(minuit_fit(likelihood, data, theta, 0.0, mu)[0], fixed)
    found.minuit_seconds += time.perf_counter() - started
    found.toys += 1
    excess = 2 * max(minima[0] - fixed, minima[1] - best)
    if abs(ours - 2 * (fixed - best)) <= 1e-3:
        found.equal += 1
    elif excess <= 1e-3:
        found.lower += 1
    else:
        found.higher += 1
        found.worst = max(found.worst, excess)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=DEFAULT, metavar="MODEL:MU[:MASS]")
    parser.add_argument("--toys", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", stc.StcWarning)
    print("| Model | Toys | Equal | Batch lower | Batch higher | Fallbacks | Failed |")
    print("|---|---|---|---|---|---|---|")
    misses = 0
    for text in args.models:
        path, mu, *mass = text.split(":")
        if path.endswith(".json"):
            model = stc.read_histfactory(path)
        else:
            model = stc.read_datacard(path, mass=float(mass[0]) if mass else None)
        with threadpool_limits(1):
            found = compare(model, float(mu), args.toys)
        higher = f"{found.higher} (by up to {found.worst:.2g})" if found.higher else 0
        cells = (
            Path(path).stem,
            found.toys,
            found.equal,
            found.lower,
            higher,
            found.fallbacks,
            found.failed,
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        misses += found.higher + found.failed
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
