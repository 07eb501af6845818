"""``stc combine-cards`` and ``stc export``, which merge datacards and convert models."""

import argparse
import glob
import os
import re
import stat
import string
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from stc_hep.cli.commands.options import add_model_arguments, read_model
from stc_hep.common import InputError, note_input, reserve_output, visible, warn
from stc_hep.io.datacard import merge_cards, write_datacard
from stc_hep.io.datacard.syntax import format_card, save_card


def register(subparsers: Any) -> None:
    """Add the commands ``combine-cards`` and ``export`` to the parser."""
    parser = subparsers.add_parser(
        "combine-cards",
        help="combine datacards, as combineCards.py",
        description="Combine datacards into one. Parameters of the same name are shared.",
    )
    parser.add_argument(
        "cards", nargs="+", metavar="[NAME=]CARD", help="a card, and the name of its channels"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")
    for flags, verb in (
        (("--ic", "--include-channel"), "keep"),
        (("--xc", "--exclude-channel"), "drop"),
    ):
        parser.add_argument(
            *flags,
            action="append",
            default=[],
            type=_expression,
            metavar="REGEX",
            help=f"{verb} the channels whose name starts with a match",
        )
    parser.set_defaults(run=_combine_cards)

    parser = subparsers.add_parser(
        "export",
        help="write a model as a datacard or a HistFactory workspace",
        description="Write a model as a HistFactory workspace (FILE ends in .json) or as a "
        "Combine datacard, with its histograms beside it.",
    )
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the file to write")
    add_model_arguments(parser)
    parser.set_defaults(run=_export)


def _expression(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a regular expression: {error}") from None


def _combine_cards(args: argparse.Namespace) -> None:
    def keep(channel: str) -> bool:
        included = not args.ic or any(pattern.match(channel) for pattern in args.ic)
        return included and not any(pattern.match(channel) for pattern in args.xc)

    named = [_named(text) for text in args.cards]
    target = None if args.output is None else reserve_output(args.output)
    card = merge_cards(named, keep)
    card.notes.issue()
    if target is None:
        _print_card(format_card(card))
    else:
        for rule in card.shapes.values():
            for path in glob.glob(re.sub(r"\$(\w+)", _any_value, glob.escape(rule.file))):
                note_input(path)
        save_card(target, format_card(card, target.parent))
        print(f"Wrote {target} with the channels {', '.join(card.rates)}.")


def _any_value(word: re.Match[str]) -> str:
    """Return the glob that replaces a variable in a shape file's name, such as ``$MASS``.

    An environment variable, such as ``$HOME``, is replaced by its value.
    """
    if word[1] in os.environ:
        return glob.escape(os.environ[word[1]])
    return "*" + word[1].lstrip(string.ascii_uppercase)


def _print_card(text: str) -> None:
    """Print a card. Control characters in its names are kept only if the output goes to a file."""
    if text != visible(text, keep="\n\t"):
        with suppress(OSError):
            if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
                getattr(sys.stdout, "unfiltered", sys.stdout).write(text)
                return
        warn("The control characters in this card are spelt out. To keep them, use -o FILE.")
    print(text, end="")


def _named(text: str) -> tuple[str | None, str]:
    """Split ``NAME=CARD`` into the name and the path. A plain path has the name None."""
    name, equals, path = text.partition("=")
    return (name, path) if equals and not os.path.exists(text) else (None, text)


def _export(args: argparse.Namespace) -> None:
    target = reserve_output(args.output)
    suffix = Path(target.name.lower().removesuffix(".gz")).suffix
    if suffix == ".json":
        from stc_hep.io.histfactory import write_histfactory

        write_histfactory(read_model(args), target)
    elif suffix in (".txt", ".dat", ".dc", ".card"):
        write_datacard(read_model(args), target)
    else:
        raise InputError(f"End {target} in .txt for a datacard, or in .json for a workspace.")
    print(f"Wrote {target}.")
