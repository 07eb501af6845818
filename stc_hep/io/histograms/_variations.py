"""Recognising the usual spellings of the labels of nominal, up and down templates."""

import re
from collections.abc import Container
from typing import Literal, TypeAlias

Side: TypeAlias = Literal["up", "down"]

NOMINAL = ("nominal", "Nominal", "NOMINAL", "nom", "Nom", "central", "Central", "NOSYS", "")

_SIDE = "(?P<side>(?i:up|down|dn))"
_SPELLINGS = tuple(
    re.compile(spelling, re.DOTALL)
    for spelling in (
        rf"(?P<head>.*[^_])__1{_SIDE}",
        rf"(?P<head>.*[^_. -])[_. -]+{_SIDE}",
        r"(?P<head>.+)(?P<side>Up|Down|Dn)",
        rf"(?P<head>.*[0-9]){_SIDE}",
        rf"{_SIDE}_+(?P<tail>[^_].*)",
        rf"(?P<head>.*[^_])_+{_SIDE}_+(?P<tail>[^_].*)",
    )
)
_PARTNERS = {"up": "down", "down": "up", "UP": "DOWN", "DOWN": "UP"}


def split_variation(label: str, others: Container[str] = ()) -> tuple[str, Side] | None:
    """Split a label such as ``jesUp``, ``jes_up`` or ``JES__1down`` into systematic and side.

    The result is None if the label is not that of a variation. A label without a separator or a
    capital, such as ``jesup``, counts only if ``jesdown`` is among the ``others``. Otherwise
    ``pileup`` would be taken for a variation.
    """
    for ending, partner in _PARTNERS.items():
        head = label.removesuffix(ending)
        if head != label and head[-1:].isalpha() and head + partner in others:
            return head, _side(ending)
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(label):
            parts = match.groupdict()
            name = "_".join(filter(None, (parts.get("head"), parts.get("tail"))))
            return name, _side(match["side"])
    return None


def _side(text: str) -> Side:
    return "up" if text.lower() == "up" else "down"
