"""Whether runs to a precision reach it, and whether their quoted errors cover.

    python validation/precision_check.py [--seeds 100]

Each run is repeated over many seeds, and compared with an exact sum or with a long run of plain
toys. Honest errors give pulls of mean 0 and width 1, of which 68% are within 1.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import stc_hep as stc

CARDS = Path(__file__).parent / "cards" / "features"


def limits(result):
    """The observed and the median limit, each with its error."""
    return [
        (result.observed, result.observed_error),
        (result.expected[0], result.expected_error[0]),
    ]


def exact_references(background, observed, mu):
    def cls(signal, count):
        return stats.poisson.cdf(count, background + signal) / stats.poisson.cdf(count, background)

    counts = observed, stats.poisson.median(background)
    found = [optimize.brentq(lambda s, n=n: cls(s, n) - 0.05, 0, 100) for n in counts]
    return [(value, 0.0) for value in (*found, cls(mu, observed))]


def plain_references(model, mu):
    """The same from a million plain toys at each point, close around the limits."""
    rough = stc.upper_limit(model, quantiles=[0.5], method=stc.Toys(seed=0, precision=0.003))
    grid = sorted(value * side for value, _ in limits(rough) for side in (0.98, 1.02))
    toys = stc.Toys(1_000_000, seed=0)
    test = stc.hypotest(model, mu, method=toys)
    return [
        *limits(stc.upper_limit(model, quantiles=[0.5], method=toys, grid=grid)),
        (test.cls, test.cls_error),
    ]


def repeated(model, mu, seeds):
    """An array of (seed, result, value or error)."""
    found = []
    for seed in range(1, seeds + 1):
        limit = stc.upper_limit(model, quantiles=[0.5], method=stc.Toys(seed=seed, precision=0.01))
        test = stc.hypotest(model, mu, method=stc.Toys(seed=seed, precision=0.05))
        found.append([*limits(limit), (test.cls, test.cls_error)])
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore")
    counting = stc.ModelBuilder().add_signal("s", 1).add_background("b", 6.5).add_data(8).build()
    shape = stc.read_datacard(CARDS / "shape.txt")
    cases = (
        ("8 events over 6.5, exact sums", counting, 10.0, exact_references(6.5, 8, 10.0)),
        ("`shape.txt`, a million plain toys", shape, 2.2, plain_references(shape, 2.2)),
    )
    print("| Model and reference | Result | Largest error | Mean pull | Width | Within 1 |")
    print("|---" * 6 + "|")
    for title, model, mu, references in cases:
        names = "Observed limit to 1%", "Median limit to 1%", "CLs to 5%"
        runs = repeated(model, mu, seeds).transpose(1, 2, 0)
        for name, (values, errors), (truth, own) in zip(names, runs, references, strict=True):
            pulls = (values - truth) / np.hypot(errors, own)
            print(
                f"| {title} | {name} | {(errors / values).max():.2%} | {pulls.mean():+.2f} "
                f"| {pulls.std():.2f} | {(np.abs(pulls) < 1).mean():.0%} |"
            )


if __name__ == "__main__":
    main()
