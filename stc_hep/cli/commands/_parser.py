"""The parser of ``stc``, to which each module of this folder adds its commands."""

import argparse
import functools
import importlib

from stc_hep._version import __version__
from stc_hep.cli.console import Parser

_MODULES = (
    "_demo",
    "_inference",
    "_diagnostics",
    "_fit_diagnostics",
    "_studies",
    "_generate",
    "_formula",
    "_inspect",
    "_convert",
    "_report",
)


def build_parser(command: str = "") -> argparse.ArgumentParser:
    """Return the parser of ``stc``, with its commands up to ``command``, or else all of them."""
    # Without abbreviations, a new flag can never change what an old command line means.
    exact = functools.partial(Parser, allow_abbrev=False)
    parser = exact(
        prog="stc",
        description="Significances and limits from histograms or events, by asymptotics or toys.",
        epilog="Exit codes: 0 for success, 1 for a failed calculation, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"stc-hep {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True, parser_class=exact)  # type: ignore[call-overload]
    for name in _MODULES:
        importlib.import_module(f".{name}", __package__).register(subparsers)
        if command in subparsers.choices:  # The other modules would only slow the start.
            break
    return parser
