"""The ``stc`` command."""

import argparse
import functools
from collections.abc import Sequence

from stc_hep._version import __version__
from stc_hep.cli._parser import Parser
from stc_hep.cli._reporting import run_reporting


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    from stc_hep.cli import _convert, _demo, _diagnostics, _formula, _inference, _inspect

    # Without abbreviations, a new flag can never change what an old command line means.
    exact = functools.partial(Parser, allow_abbrev=False)
    parser = exact(
        prog="stc",
        description="Significances and limits from histograms, by asymptotics or by fast toys.",
        epilog="Exit codes: 0 for success, 1 for a failed calculation, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"stc-hep {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True, parser_class=exact)  # type: ignore[call-overload]
    for module in (_demo, _inference, _diagnostics, _formula, _inspect, _convert):
        module.register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``stc``, and return its exit code."""

    def run() -> None:
        # Importing here lets a Ctrl-C during start-up end as quietly as a later one.
        from stc_hep.cli._output import check_outputs

        args = build_parser().parse_args(argv)
        if "blind" in args:
            check_outputs(args)
        args.run(args)

    return run_reporting("stc", run)
