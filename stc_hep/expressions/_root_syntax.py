"""The translation of formulas to and from ROOT.

ROOT compiles a formula as C++, which has integer arithmetic: ``1/3`` is 0, and ``010`` is 8. In our
formulas all numbers are real. So the translation works out which subexpressions have an integer
type in C++ (the code calls them whole), and rewrites them to keep the formula's value.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stc_hep.common import InputError

from ._expression import Term, parse_terms
from ._operations import CONSTANTS, OPERATIONS, plain_name

_TESTS = ("<", "<=", ">", ">=", "==", "!=", "&&", "||", "!x")

_KEEP_WHOLE = ("(", "+", "-", "*", "/", "-x", "abs", "min", "max")
"""The operations whose result is an integer in C++ if all their inputs are integers."""

_LARGEST_INT = 2**31 - 1

_REAL_SPELLINGS = {"abs": "fabs", "min": "fmin", "max": "fmax"}
"""The variants of these functions that return a real number in C++ whatever their inputs are."""


@dataclass(slots=True)
class _Part:
    """A subexpression, which runs from the token ``first`` to the token ``last``.

    ``is_whole`` says whether it is an integer in C++. ``value`` is that integer, if it is constant.
    """

    first: int
    last: int
    is_whole: bool
    value: float | None = None


class _Formula:
    """The tokens of a formula, which can be replaced one by one or wrapped in a function call."""

    def __init__(self, text: str, arguments: tuple[str, ...]) -> None:
        self.tokens, self._terms = parse_terms(text, arguments)
        self._before: dict[int, str] = defaultdict(str)
        self._after: dict[int, str] = defaultdict(str)

    def __str__(self) -> str:
        before, after = self._before.get, self._after.get
        return "".join(before(i, "") + t + after(i, "") for i, t in enumerate(self.tokens))

    def shown(self, part: _Part) -> str:
        return f"{''.join(self.tokens[part.first : min(part.last + 1, part.first + 60)]):.60}"

    def wrap(self, part: _Part, function: str = "") -> None:
        self._before[part.first] = f"{function}({self._before[part.first]}"
        self._after[part.last] += ")"

    def walk(self) -> Iterator[tuple[Term, _Part, list[_Part]]]:
        """Yield each term, innermost first, with its own subexpression and those of its inputs."""
        stack: list[_Part] = []
        for term in self._terms:
            inputs = [stack.pop() for _ in range(term.arity)][::-1]
            first = min(term.token, inputs[0].first) if inputs else term.token
            last = term.end or (inputs[-1].last if inputs else term.token)
            stack.append(_Part(first, last, _is_whole(term, self.tokens[term.token], inputs)))
            yield term, stack[-1], inputs


def _is_whole(term: Term, token: str, inputs: list[_Part]) -> bool:
    """Return whether a term has an integer type in C++."""
    spelling = token.rstrip("(").rpartition("::")[2].lower()
    if not inputs:
        return token.isdigit() or token in ("true", "false")
    if term.name in _TESTS or spelling in ("int", "nint"):
        return True
    if term.name == "?:":
        return inputs[1].is_whole and inputs[2].is_whole
    if spelling == "sign":
        return inputs[0].is_whole
    keeps = term.name in _KEEP_WHOLE and spelling not in _REAL_SPELLINGS.values()
    return keeps and all(part.is_whole for part in inputs)


def from_root(text: str, arguments: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    """Translate ROOT's formula ``text`` into a formula of real numbers with the same value.

    The second result is a dict, keyed by topic, with a message for each way in which ROOT's value
    may differ from what the author meant.
    """
    formula, surprises = _Formula(text, arguments), {}
    tokens = formula.tokens
    for term, part, inputs in formula.walk():
        token = tokens[term.token]
        if term.name == "number" and part.is_whole:
            if token[0] == "0" and max(token) < "8" and int(token[-40:], 8) != float(token):
                tokens[term.token] = str(int(token[-40:], 8))
                surprises["octal"] = (
                    f"{token:.40} is {tokens[term.token]}, as in Combine, since C++ reads a number "
                    "with a leading zero in base 8. Remove the zero."
                )
            part.value = float(tokens[term.token])
        elif token == "gamma(":
            tokens[term.token] = "lgamma("
            surprises["gamma"] = (
                "gamma is the logarithm of the gamma function, as in Combine. For the function "
                "itself, write TMath::Gamma."
            )
        elif part.is_whole:
            surprises |= _whole_number(formula, term, part, inputs)
    if "++" in text:
        surprises["++"] = "'++' is read as '+', but Combine makes the whole formula 0. Write '+'."
    return str(formula), surprises


def _whole_number(
    formula: _Formula, term: Term, part: _Part, inputs: list[_Part]
) -> dict[str, str]:
    """Evaluate an integer subexpression if it is constant, and truncate it if it is a division.

    Return the message, keyed by topic, about a dropped remainder or an overflow.
    """
    values = [each.value for each in inputs]
    if term.name == "/" and values[1] == 0:
        raise InputError(f"The formula divides by zero in {formula.shown(part)}.")
    if inputs and None not in values:
        with np.errstate(all="ignore"):
            function = np.positive if term.name == "(" else OPERATIONS[term.name].value
            part.value = float(function(*np.array(values, dtype=float)))
    if term.name == "/" and (part.value is None or not part.value.is_integer()):
        formula.wrap(part, "trunc")
        effect = "is rounded to a whole number"
        if part.value is not None:
            exact, part.value = part.value, float(np.trunc(part.value)) + 0.0
            effect = f"is {part.value:g} and NOT {exact:.4g}"
        return {
            "ratio": f"{formula.shown(part)} {effect}, as in Combine, since C++ drops the "
            "remainder when it divides whole numbers. This is very likely a mistake that changes "
            "every result. Write a decimal point, as in 1./3."
        }
    sizes = [abs(value or 0) for value in values]
    if sizes and max(sizes) <= _LARGEST_INT < abs(part.value or 0):
        return {
            "overflow": f"{formula.shown(part)} is taken as {part.value:g}, but is too large for "
            "a whole number in Combine, which gives another value. Write a decimal point."
        }
    return {}


def to_root(text: str, arguments: tuple[str, ...]) -> str:
    """Rewrite a formula of real numbers so that ROOT compiles it and gets the same value."""
    formula = _Formula(text, arguments)
    tokens, operators = formula.tokens, set()
    for term, part, _ in formula.walk():
        token = tokens[term.token]
        operators.add(term.token)
        if term.name == "number" and part.is_whole:
            tokens[term.token], part.is_whole = f"{token.lstrip('0') or 0}.0", False
        elif term.name == "constant":
            tokens[part.first : part.last + 1] = [""] * (part.last + 1 - part.first)
            tokens[part.first] = repr(CONSTANTS[plain_name(token.rstrip("("))])
            part.is_whole = False
        elif token in ("^", "**"):
            tokens[term.token] = ","
            formula.wrap(part, "pow")
        elif term.name == "/" and part.is_whole:
            tokens[term.token], part.is_whole = "*1.0/", False
        elif term.name == "-x" and term.token and tokens[term.token - 1] in ("+", "-"):
            formula.wrap(part)
        elif term.end and term.name != "(":
            tokens[term.token] = f"{_REAL_SPELLINGS.get(term.name, term.name)}("
            part.is_whole = False
    for index, token in enumerate(tokens):
        if token == "+" and index not in operators:
            tokens[index] = ""
    return str(formula)
