"""What a method of ``-M`` consists of, and the kinds of value that flags take."""

import argparse
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn

from stc_hep.cli.console import Parser
from stc_hep.common import InputError

Add = Callable[..., object]
"""A function that adds a flag, with the arguments of argparse's ``add_argument``."""

Program = Callable[[list[str]], None]
"""A program that comes with Combine, as a function of its arguments."""

Rules = Iterable[tuple[bool, str, str]]
"""Triples of a condition, the flags that have no effect under it, and the condition in words."""


class FlagParser(Parser):
    """A parser that raises `InputError` where argparse would exit."""

    def error(self, message: str) -> NoReturn:
        """Raise the error."""
        pointer = f". See '{self.prog} --help'"
        raise InputError(f"{message.rstrip('.').removesuffix(pointer)}{pointer}.")

    def lacks(self, word: str) -> bool:
        """Return whether a word looks like a flag, but is not one of this parser's."""
        return bool(re.fullmatch(r"--?[A-Za-z]\S*", word)) and not self._knows(word)


@dataclass(frozen=True)
class Method:
    """One of Combine's methods.

    Attributes:
        flags: Adds the method's own flags.
        run: Prints the results and writes the files.
        tuning: The flags that only tune Combine's own algorithm, and are ignored with a notice. A
            trailing ``=`` marks those that take a value.
        idle: Says which flags the other flags leave without effect, for a notice. It may raise an
            `InputError` for flags that conflict. Its second argument holds the names of all the
            flags that were typed.
        takes_card: Whether the method works on a model, and so has the flags that all those share.
    """

    flags: Callable[[Add], None]
    run: Callable[[argparse.Namespace], None]
    tuning: str = ""
    idle: Callable[[argparse.Namespace, set[str]], Rules] = lambda _args, _typed: ()
    takes_card: bool = True


def number(text: str) -> float:
    """Parse a finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def count(text: str) -> int:
    """Parse a whole number that is not negative."""
    if (value := int(text)) < 0:
        raise ValueError(text)
    return value


def boolean(text: str) -> bool:
    """Parse a boolean as Combine accepts it, such as ``1`` or ``off``."""
    if text.lower() not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError(text)
    return text.lower() in ("1", "true", "yes", "on")
