"""Formulas in the syntax of ROOT's TFormula, evaluated on arrays with their derivatives.

Dijkstra's shunting-yard algorithm parses the text into a list of steps. Each step computes one
value v_k from the arguments or from earlier values, and one of these values is the result f.

The steps work on the arrays of `_traced.py`, which carries the derivatives back through them.
"""

import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stc_hep.common import InputError, nearest

from ._operations import CONSTANTS, OPERATIONS, plain_name
from ._traced import Value, apply

MAX_LENGTH = 1_000_000
"""The largest number of characters in a formula."""

MAX_NESTING = 1000
"""The largest number of brackets and operators that may be open at once."""

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<index>@\d{1,9}|x\[\d{1,9}\])
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<name>[A-Za-z_]\w*(?:::\w+)*)(?P<call>\s*\()?
    | (?P<symbol>\*\*|[<>=!]=|&&|\|\||\S)
    )""",
    re.VERBOSE | re.ASCII,
)

_LEVELS = ("?:", "||", "&&", "== !=", "< <= > >=", "+ -", "* /", "-x !x", "pow")
"""The operators, from the lowest precedence to the highest. ``-x`` and ``!x`` are unary."""

_PRECEDENCE = {name: level for level, names in enumerate(_LEVELS) for name in names.split()}
_FUNCTIONS = [name for name in OPERATIONS if name.isalnum()]


@dataclass(frozen=True, slots=True)
class _Step:
    """One step of a formula: a constant, or an operation on earlier values.

    ``inputs`` are indices into the list of values, which starts with the formula's arguments.
    """

    operation: str | None
    inputs: tuple[int, ...] = ()
    constant: float = 0.0


@dataclass(frozen=True)
class Expression:
    """A parsed formula.

    ``text`` is the formula as it was typed. ``portable`` is the formula without spaces, and with
    its arguments written as ``@0``, ``@1`` and so on.
    """

    text: str
    portable: str = field(repr=False)
    _steps: tuple[_Step, ...] = field(repr=False)
    _result: int = field(repr=False)

    @cached_property
    def form(self) -> Hashable:
        """What formulas have in common that differ only in their arguments and numbers."""
        return self._result, tuple((step.operation, step.inputs) for step in self._steps)

    @property
    def arity(self) -> int:
        """A number of arguments with which ``portable`` parses into this expression again."""
        return self._result + 1 - len(self._steps)

    @property
    def constants(self) -> list[float]:
        """The numbers in the formula, in the order of their appearance."""
        return [step.constant for step in self._steps if step.operation is None]

    def evaluate(
        self,
        values: Sequence[Value],
        constants: Sequence[Any] | None = None,
        operate: Callable[..., Value] = apply,
    ) -> Value:
        """Return the formula's value, which is NaN outside its domain.

        With other ``constants``, such as columns, this evaluates all formulas of the same form.
        ``operate`` carries out each step.
        """
        results = list(values)
        numbers = iter(map(np.float64, self.constants) if constants is None else constants)
        for step in self._steps:
            inputs = (results[i] for i in step.inputs)
            results.append(operate(step.operation, *inputs) if step.operation else next(numbers))
        return results[self._result]


class Term(NamedTuple):
    """A value, an operation or a pair of brackets, with its position among a formula's tokens.

    ``name`` is a key of `OPERATIONS`, or one of ``number``, ``constant``, ``argument`` and ``(``.
    The term acts on the ``arity`` values before it. ``token`` is the index of its own token, and
    ``end`` is the index of its closing bracket, if it has one.
    """

    name: str
    arity: int
    token: int
    end: int | None = None


@dataclass
class _Open:
    """An operator, ``"("`` or ``"?"`` on the parser's stack, whose right side is not complete."""

    symbol: str
    token: int
    function: str | None = None
    operands_before: int = 0


class _Parser:
    """A shunting-yard parser, which needs no recursion however deeply the formula is nested."""

    def __init__(self, arguments: tuple[str, ...]) -> None:
        self.arguments = {name: index for index, name in reversed(list(enumerate(arguments)))}
        self.count = len(arguments)
        self.steps: list[_Step] = []
        self.operands: list[int] = []
        self.pending: list[_Open] = []
        self.terms: list[Term] = []
        self.portable: list[str] = []

    def parse(self, tokens: Iterator[re.Match[str]]) -> int:
        """Turn the tokens into steps, and return the index of the value that is the result."""
        wants_operand = True
        for token in tokens:
            self.portable.append("".join(token[0].split()))
            wants_operand = self._operand(token) if wants_operand else self._operator(token)
            if len(self.pending) > MAX_NESTING:
                raise InputError(f"it is nested more than {MAX_NESTING} deep; split it up")
        if wants_operand:
            raise InputError("it ends where a number or an argument is expected")
        self._reduce(0)
        if self.pending:
            raise InputError(f"a {self.pending[-1].symbol!r} is never closed")
        return self.operands[0]

    def _operand(self, token: re.Match[str]) -> bool:
        """Read a token where a value must begin, and return whether one is still expected."""
        symbol = token["symbol"]
        if token["call"] or symbol == "(":
            function = token["name"] and plain_name(token["name"])
            if function and function not in OPERATIONS and function not in CONSTANTS:
                raise InputError(
                    f"the function {token['name']!r} is unknown. {nearest(function, _FUNCTIONS)}"
                )
            self._open("(", function)
        elif symbol in ("-", "!"):
            self._open(f"{symbol}x")
        elif symbol == ")" and self.pending and self.pending[-1].function in CONSTANTS:
            self._close()
            return False
        elif symbol is None:
            self._value(token)
            return False
        elif symbol != "+":
            raise InputError(f"{symbol!r} stands where a number or an argument is expected")
        return True

    def _open(self, symbol: str, function: str | None = None) -> None:
        self.pending.append(_Open(symbol, len(self.portable) - 1, function, len(self.operands)))

    def _value(self, token: re.Match[str]) -> None:
        """Read a number, an argument or a named constant."""
        name = "number" if token["number"] else "argument"
        if token["number"]:
            if not math.isfinite(number := float(token["number"])):
                raise InputError(f"the number {token['number']:.20} is too large")
            self._push(_Step(None, constant=number))
        elif token["index"] or token["name"] in self.arguments:
            index = self.arguments.get(token["name"])
            index = int(token["index"].strip("@x[]")) if index is None else index
            if index >= self.count:
                raise InputError(
                    f"it uses {token['index']}, but has {self.count} arguments, counted from 0"
                )
            self.operands.append(index)
            self.portable[-1] = f"@{index}"
        elif token["name"] in CONSTANTS:
            name = "constant"
            self._push(_Step(None, constant=CONSTANTS[token["name"]]))
        else:
            hint = nearest(token["name"], self.arguments)
            raise InputError(f"{token['name']!r} is not among its arguments. {hint}")
        self.terms.append(Term(name, 0, len(self.portable) - 1))

    def _operator(self, token: re.Match[str]) -> bool:
        """Read a token that follows a value, and return whether another value must follow."""
        symbol = token["symbol"]
        if symbol in ("^", "**"):
            self._open("pow")
        elif symbol in _PRECEDENCE:
            self._reduce(_PRECEDENCE[symbol])
            self._open(symbol)
        elif symbol == "?":
            self._reduce(1)
            self._open("?")
        elif symbol == ":":
            self._innermost("?", symbol).symbol = "?:"
        elif symbol == ",":
            if self._innermost("(", symbol).function is None:
                raise InputError("a ',' stands outside a function; decimals take a point")
        elif symbol == ")":
            self._close()
        else:
            raise InputError(f"{token[0].strip()!r} stands where an operator is expected")
        return bool(symbol != ")")

    def _innermost(self, opening: str, closing: str) -> _Open:
        """Apply the pending operators, and return the ``opening`` that ``closing`` belongs to."""
        self._reduce(0)
        if not self.pending or self.pending[-1].symbol != opening:
            raise InputError(f"a {closing!r} has no matching {opening!r}")
        return self.pending[-1]

    def _close(self) -> None:
        """Close the innermost bracket, and apply its function if it has one."""
        bracket = self._innermost("(", ")")
        self.pending.pop()
        end = len(self.portable) - 1
        if bracket.function is None:
            self.terms.append(Term("(", 1, bracket.token, end))
            return
        given = len(self.operands) - bracket.operands_before
        arity = 0 if bracket.function in CONSTANTS else OPERATIONS[bracket.function].arity
        if given != arity:
            raise InputError(f"{bracket.function} takes {arity} arguments, not {given}")
        if arity:
            self._apply(bracket.function, bracket.token, end)
        else:
            self.terms.append(Term("constant", 0, bracket.token, end))
            self._push(_Step(None, constant=CONSTANTS[bracket.function]))

    def _reduce(self, level: int) -> None:
        """Apply the pending operators whose precedence is at least ``level``."""
        while self.pending and _PRECEDENCE.get(self.pending[-1].symbol, -1) >= level:
            waiting = self.pending.pop()
            self._apply(waiting.symbol, waiting.token)

    def _apply(self, name: str, token: int, end: int | None = None) -> None:
        operation = OPERATIONS[name]
        inputs = tuple(self.operands[-operation.arity :])
        del self.operands[-operation.arity :]
        self._push(_Step(name, inputs))
        self.terms.append(Term(name, operation.arity, token, end))

    def _push(self, step: _Step) -> None:
        self.operands.append(self.count + len(self.steps))
        self.steps.append(step)


def parse_expression(text: str, arguments: tuple[str, ...]) -> Expression:
    """Parse a formula whose arguments appear as ``@0``, as ``x[0]`` or by name.

    All numbers are real, so ``1/3`` is a third, whereas C++ would make it 0.
    """
    parser, result = _parsed(text, arguments)
    return Expression(text, "".join(parser.portable), tuple(parser.steps), result)


def names_in(text: str) -> tuple[str, ...]:
    """Return the names in a formula that are neither functions nor constants, each once."""
    names = (token["name"] for token in _TOKEN.finditer(text[:MAX_LENGTH]) if not token["call"])
    return tuple(dict.fromkeys(name for name in names if name and name not in CONSTANTS))


def parse_terms(text: str, arguments: tuple[str, ...]) -> tuple[list[str], list[Term]]:
    """Return a formula's tokens, with arguments as ``@0`` etc., and its terms in postfix order."""
    parser, _ = _parsed(text, arguments)
    return parser.portable, parser.terms


def _parsed(text: str, arguments: tuple[str, ...]) -> tuple[_Parser, int]:
    if not isinstance(text, str):
        raise InputError(f"A formula must be a string such as '@0*@1', not {text!r:.60}.")
    shown = text if len(text) <= 80 else text[:77] + "..."
    parser = _Parser(arguments)
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it has more than {MAX_LENGTH:,} characters; split it up")
        result = parser.parse(_TOKEN.finditer(text.rstrip()))
    except InputError as error:
        raise InputError(f"Formula {shown!r}: {str(error).rstrip('.')}.") from None
    return parser, result
