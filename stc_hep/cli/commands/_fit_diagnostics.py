"""The command ``fit-diagnostics``, which writes Combine's ``fitDiagnostics.root``."""

import argparse
from typing import Any

from stc_hep.cli.commands.options import add_command, count, model_from, report
from stc_hep.common import reserve_output


def register(subparsers: Any) -> None:
    """Add the command to the parser."""
    summary = "write the fits and shapes as Combine's fitDiagnostics.root"
    add = add_command(subparsers, "fit-diagnostics", summary, _run).add_argument
    add("--root", default="fitDiagnostics.root", metavar="FILE", help="default: %(default)s")
    add(
        "--overall", action="store_true", help="add the covariance between the bins of all channels"
    )
    add("--draws", type=count, default=2000, metavar="N", help="for the errors (default: 2000)")
    add("--seed", type=count, help="reproduce a run (default: draw one, and report it)")


def _run(args: argparse.Namespace) -> None:
    from stc_hep.io.post_fit import write_fit_diagnostics

    path, model = reserve_output(args.root), model_from(args)
    result = write_fit_diagnostics(
        model, path, overall=args.overall, draws=args.draws, seed=args.seed, blind=args.blind
    )
    report(args, result, "pulls")
    if not args.json:
        print(f"Wrote {path}.")
