"""``stc demo``: a whole analysis of the small ROOT file that ships in the package."""

import argparse
from importlib import resources
from typing import Any

import stc_hep.inference.diagnostics as diagnostics
from stc_hep.common import Table
from stc_hep.inference import significance, upper_limit
from stc_hep.inference.results import LimitResult, SignificanceResult, YieldsResult, number
from stc_hep.inference.toys import Toys


def register(subparsers: Any) -> None:
    """Add the command ``demo`` to the parser."""
    parser = subparsers.add_parser(
        "demo", help="analyse a small example, by asymptotics and by toys"
    )
    parser.add_argument(
        "--plot", default="stc_demo.png", metavar="FILE", help="default: %(default)s"
    )
    parser.add_argument(
        "--toys", type=int, default=20_000, metavar="N", help="default: %(default)s"
    )
    parser.add_argument("--seed", type=int, default=1, help="default: %(default)s")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from stc_hep.io.root import read_root
    from stc_hep.plot import check_path

    check_path(args.plot)
    toys = Toys(args.toys, seed=args.seed)
    with resources.as_file(resources.files("stc_hep") / "data" / "demo.root") as path:
        model = read_root(
            path,
            pattern="{channel}/{process}_{systematic}",
            signal="signal",
            background="*",
            data="data_obs",
            background_uncertainty=0.1,
        )
    print(model, end="\n\n", flush=True)
    tests = [significance(model), significance(model, method=toys)]
    limits = [upper_limit(model), upper_limit(model, method=toys)]
    labels = (
        "Z",
        "p-value",
        "95% CL limit",
        *(f"expected {100 * p:4.1f}%" for p in limits[0].quantiles),
    )
    rows = list(zip(labels, *map(_column, tests, limits), strict=True))
    print(Table("Results", rows, ("", "asymptotic", f"{args.toys} toys, seed {args.seed}")).text())
    _draw(diagnostics.yields(model, postfit=True), limits[1], args.plot)
    print(f"\nSaved the fit and the limit scan to {args.plot}")


def _column(test: SignificanceResult, limit: LimitResult) -> list[str]:
    """Return one method's column of the table of results."""
    errors = limit.expected_error or [None] * len(limit.expected)
    return [
        number(test.z, test.z_error, ">" * test.is_bound),
        number(test.p_value, test.p_value_error, "<" * test.is_bound),
        number(limit.observed, limit.observed_error),
        *map(number, limit.expected, errors),
    ]


def _draw(fitted: YieldsResult, limit: LimitResult, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    import stc_hep.plot as plot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(15, 7), layout="constrained")
    plot.stack(fitted, ax=left)
    plot.limit_scan(limit, ax=right)
    plot.save(figure, path)
