"""The parser of ``stc``, to which each module of this folder adds its commands."""

import argparse
import functools

from stc_hep._version import __version__
from stc_hep.cli.console import Parser

from . import (
    _convert,
    _demo,
    _diagnostics,
    _fit_diagnostics,
    _formula,
    _generate,
    _inference,
    _inspect,
    _studies,
)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``stc``, with all its commands."""
    # Without abbreviations, a new flag can never change what an old command line means.
    exact = functools.partial(Parser, allow_abbrev=False)
    parser = exact(
        prog="stc",
        description="Significances and limits from histograms or events, by asymptotics or toys.",
        epilog="Exit codes: 0 for success, 1 for a failed calculation, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"stc-hep {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True, parser_class=exact)  # type: ignore[call-overload]
    for module in (
        _demo,
        _inference,
        _diagnostics,
        _fit_diagnostics,
        _studies,
        _generate,
        _formula,
        _inspect,
        _convert,
    ):
        module.register(subparsers)
    return parser
