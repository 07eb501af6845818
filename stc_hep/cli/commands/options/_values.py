"""Parsers for the numbers that flags take, in the forms in which people type them."""

import argparse
import math


def number(text: str, *, finite: bool = True) -> float:
    """Parse a number, which may have a typographic minus sign."""
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or (finite and math.isinf(value)):
        hint = ". Write it with a decimal point" * ("," in text)
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{hint}")
    return value


def fraction(text: str) -> float:
    """Parse a number, which may be written as a percentage."""
    text = text.strip()
    return number(text[:-1]) / 100 if text.endswith("%") else number(text)


def count(text: str) -> int:
    """Parse a whole number, which may be written as ``1e5``."""
    try:
        return int(text)
    except ValueError:
        pass
    try:
        if (value := float(text)).is_integer():
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 20 or 1e5")


def numbers(text: str) -> list[float]:
    """Parse a list of numbers that are separated by commas, with or without brackets around it."""
    try:
        return [number(part, finite=False) for part in text.strip("[]() ").split(",")]
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.5,1,1.5") from None


def count_or_edges(text: str) -> int | list[float]:
    """Parse the value of ``--rebin``: a number of bins to merge, or the edges to keep."""
    try:
        return numbers(text) if "," in text else count(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a whole number nor edges such as 0,50,200"
        ) from None
