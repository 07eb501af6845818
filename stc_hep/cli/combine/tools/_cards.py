"""The stand-ins for ``combineCards.py`` and ``text2workspace.py``."""

import argparse
import glob
import os
import re
import stat
import string
import sys
from contextlib import suppress
from dataclasses import replace

from stc_hep.cli.combine.job import FlagParser, drop_nuisances, from_card, pair
from stc_hep.common import note_input, read_text, reserve_output, visible, warn
from stc_hep.io.datacard import merge_cards
from stc_hep.io.datacard.syntax import FAKE, Card, ShapeRule, format_card, parse_text, save_card
from stc_hep.io.root import new_root_file, write_parcels
from stc_hep.io.stored import WORKSPACE


def text2workspace(words: list[str]) -> None:
    """Read a card, and save its model inside a ROOT file."""
    workspace, args = from_card(words)
    if not args.just_check_physics_model:
        path = args.out or args.card.removesuffix(".gz").removesuffix(".txt") + ".root"
        with new_root_file(path) as file:
            write_parcels(file, WORKSPACE, [workspace.packed()])


def combine_cards(words: list[str]) -> None:
    """Print the combination of some cards."""
    parser = FlagParser(prog="combineCards.py", description="Prints the combination of datacards.")
    add_card_flags(parser)
    parser.add_argument("-o", "--output", help=argparse.SUPPRESS)
    write_combination(parser.parse_intermixed_args(words))


def add_card_flags(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``combineCards.py``, which ``stc combine-cards`` has too."""
    add = parser.add_argument
    add("cards", nargs="+", metavar="[NAME=]CARD", help="a card, and the name of its channels")
    for flags, verb in (
        (("--ic", "--include-channel"), "keep"),
        (("--xc", "--exclude-channel"), "drop"),
    ):
        help = f"{verb} the channels whose name starts with a match"
        add(*flags, action="append", default=[], type=_expression, metavar="REGEX", help=help)
    add("-s", "--stat", action="store_true", help="drop the nuisance lines")
    add("-S", "--force-shape", action="store_true", help="give counting channels a shapes line")
    add("-P", "--prefix", default="", help="put this before the name of each card")
    add("--xn-file", "--exclude-nuisances-from-file", help="a regular expression on each line")
    add("--en-file", "--edit-nuisances-from-file", help="lines to add at the end of the card")
    add("--keyword-value", action="append", default=[], metavar="WORD=VALUE", help="for $WORD")
    add("--drop_regularization_terms", action="store_true", help="drop the constr lines")
    add("--X-no-jmax", action="store_true", help=argparse.SUPPRESS)


def _expression(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a regular expression: {error}") from None


def write_combination(args: argparse.Namespace) -> None:
    """Combine the cards, and print the result or write it to ``args.output``."""

    def keep(channel: str) -> bool:
        included = not args.ic or any(pattern.match(channel) for pattern in args.ic)
        return included and not any(pattern.match(channel) for pattern in args.xc)

    target = None if args.output is None else reserve_output(args.output)
    card = merge_cards([_named(text, args.prefix) for text in args.cards], keep)
    _edit(card, args)
    card.notes.issue()
    text = format_card(card, target and target.parent)
    if args.en_file:
        text += read_text(args.en_file).rstrip() + "\n"
        parse_text(text, f"The combined card, which ends with {args.en_file}")
    if target is None:
        _print_card(text)
        return
    for rule in card.shapes.values():
        for path in glob.glob(re.sub(r"\$(\w+)", _any_value, glob.escape(rule.file))):
            note_input(path)
    save_card(target, text)
    print(f"Wrote {target} with the channels {', '.join(card.rates)}.")


def _named(text: str, prefix: str) -> tuple[str | None, str]:
    """Split ``NAME=CARD`` into the name and the path. A plain path has the name None."""
    name, equals, path = text.partition("=")
    is_named = equals and not os.path.exists(prefix + text)
    return (name, prefix + path) if is_named else (None, prefix + text)


def _edit(card: Card, args: argparse.Namespace) -> None:
    """Apply the flags that change the combined card."""
    vetoes = read_text(args.xn_file).splitlines() if args.xn_file else []
    drop_nuisances(card, [line.strip() for line in vetoes], everything=args.stat)
    if args.drop_regularization_terms:
        card.penalties.clear()
    if args.force_shape and not card.shapes:
        card.shapes = {(channel, "*"): ShapeRule(FAKE) for channel in card.rates}
    for word, value in (pair("--keyword-value", text, first=True) for text in args.keyword_value):
        for column, rule in card.shapes.items():
            parts = {key: getattr(rule, key) for key in ("file", "nominal", "systematic")}
            filled = {key: text.replace(f"${word}", value) for key, text in parts.items()}
            card.shapes[column] = replace(rule, **filled)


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
