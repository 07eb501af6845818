"""The physics models that ``text2workspace.py`` takes with ``-P`` and ``--PO``.

They are Combine's default, in which r scales all signals, and ``multiSignalModel``. Its options
hold statements in the language of RooFit's factory, of which we read those for variables, formulas,
sums and products.
"""

import math
import re
from collections.abc import Sequence

from stc_hep.common import InputError, warn
from stc_hep.expressions import Formula, from_root, parse_expression
from stc_hep.io.datacard.syntax import MASS, Card
from stc_hep.model.spec import Parameter, Physics

DEFAULT_MODEL = "HiggsAnalysis.CombinedLimit.PhysicsModel:defaultModel"
_MULTI_SIGNAL = "HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel"
_NAME = r"[A-Za-z_][\w.]*"
_MOST_NESTING = 50


def physics_from(
    name: str, options: Sequence[str], card: Card, mass: float | None
) -> Physics | None:
    """Return the physics model of ``-P NAME`` with its ``--PO`` options, or None if r stays."""
    if name == DEFAULT_MODEL:
        if options:
            warn(f"As in Combine, --PO {options[0]} has no effect without -P {_MULTI_SIGNAL}.")
        return Physics() if "signal" in card.may_lack else None
    if name != _MULTI_SIGNAL:
        raise InputError(
            f"The physics model {name} is Python code for Combine, which we cannot run. Write its "
            f"yields as formulas, with -P {_MULTI_SIGNAL} --PO 'map=...', or in Python with "
            "read_datacard(card).with_scales(...). combine takes the file that save_model writes."
        )
    model = _MultiSignal(card)
    for option in sorted(options, key=lambda text: text.startswith("turnoff=")):
        try:
            model.read(option, mass)
        except InputError as error:
            raise InputError(f"--PO {option!r:.200}: {error}") from None
    return model.physics()


class _MultiSignal:
    """Collects the options of ``multiSignalModel``."""

    def __init__(self, card: Card) -> None:
        self._columns = [f"{channel}/{process}" for channel, process in card.columns]
        self._signals = card.signals
        self._scales: dict[str, str] = {}
        self._pois: list[str] = []
        self._defined: dict[str, Parameter | Formula] = {}
        self._idle: dict[str, str] = {}

    def read(self, option: str, mass: float | None) -> None:
        key, _, text = option.partition("=")
        if key == "map":
            patterns, _, statement = text.partition(":")
            self._map(patterns.split(","), statement)
        elif key == "turnoff":
            self._map([f".*/({text.replace(',', '|')})"], "0")
        elif key == "higgsMassRange":
            low, high = _variable(MASS, text, sizes=(2,))[1:]
            start = (low + high) / 2 if mass is None else min(max(mass, low), high)
            self._defined[MASS] = Parameter(MASS, start, low, high, kind="poi")
            self._pois.insert(0, MASS)
        elif option != "verbose":
            raise InputError("the options are map=, turnoff=, higgsMassRange= and verbose.")

    def _map(self, patterns: list[str], statement: str) -> None:
        if "=" in statement.partition("(")[0]:
            name, _, statement = statement.partition("=")
            self._define(statement.replace(";", ":"))
        elif (name := statement) not in ("0", "1", "super"):
            name = self._define(statement, kind="poi")
            self._pois += [name] * (not isinstance(self._defined.get(name), Formula))
        try:
            found = [c for p in map(re.compile, patterns) for c in self._columns if p.match(c)]
        except (re.error, OverflowError, RecursionError) as error:
            raise InputError(f"the pattern is not a regular expression: {error}.") from None
        self._scales |= dict.fromkeys(found, name)
        if not found:
            self._idle[name] = ",".join(patterns)

    def _define(self, statement: str, kind: str = "free", depth: int = 0) -> str:
        """Carry out a statement of the factory, and return the name of what it stands for."""
        statement = statement.strip()
        if re.fullmatch(_NAME, statement):
            return statement
        if found := re.fullmatch(rf"({_NAME})\[(.*)\]", statement):
            start, low, high = _variable(found[1], found[2])
            new = Parameter(found[1], start, low, high, fixed="," not in found[2], kind=kind)
            return self._defined.setdefault(new.name, new).name
        found = re.fullmatch(rf"(expr|prod|sum)::({_NAME})\((.*)\)", statement)
        if not found or depth > _MOST_NESTING:
            raise InputError(
                f"{statement!r:.80} is neither a variable such as 'k[1,0,5]' nor a formula such as "
                "'f=expr;;f(\"@0*@0\",k)'. Of RooFit's factory, we know expr, prod and sum."
            )
        operation, name, parts = found[1], found[2], _split(found[3])
        if operation == "expr":
            text, *parts = parts
            parts = _split(parts[0][1:-1]) if parts and parts[0].startswith("{") else parts
            arguments = tuple(self._argument(part, depth) for part in parts)
            text, surprises = from_root(text.strip("\"'"), arguments)
            for message in surprises.values():
                warn(f"In the formula of {name!r}, {message}")
        else:
            terms = [_split(part, "*") for part in parts]
            arguments = tuple(self._argument(factor, depth) for term in terms for factor in term)
            places = (f"@{number}" for number in range(len(arguments)))
            products = ("*".join(next(places) for _ in term) for term in terms)
            text = ("*" if operation == "prod" else "+").join(products)
        formula = Formula(name, parse_expression(text, arguments), arguments)
        return self._defined.setdefault(name, formula).name

    def _argument(self, text: str, depth: int) -> str:
        """Return the name of an argument. A number becomes a formula that has it as its name."""
        if re.match(r"[-+.\d]", text):
            return self._defined.setdefault(
                text, Formula(text, parse_expression(text, ()), ())
            ).name
        return self._define(text, depth=depth + 1)

    def physics(self) -> Physics:
        """Return the model, after warning about options that may be mistakes."""
        if not self._pois:
            raise InputError(
                "multiSignalModel needs a parameter, as in --PO 'map=.*/ggH:r[1,0,10]'."
            )
        formulas = [item for item in self._defined.values() if isinstance(item, Formula)]
        used = {*self._scales.values(), *(name for item in formulas for name in item.arguments)}
        for name, patterns in self._idle.items():
            if name not in used:
                warn(
                    f"--PO map={patterns}:{name} matches no channel/process, so it scales nothing."
                )
        if "super" in used:
            raise InputError("--PO map=...:super needs a model that multiSignalModel is a part of.")
        return Physics(self._scale, tuple(dict.fromkeys(self._pois)), tuple(self._defined.values()))

    def _scale(self, channel: str, process: str) -> str | float:
        scale = self._scales.get(f"{channel}/{process}", "1")
        return float(scale) if scale in ("0", "1") else scale


def _variable(name: str, text: str, sizes: tuple[int, ...] = (1, 2, 3)) -> tuple[float, ...]:
    """Return the start value and the bounds, from ``value``, ``low,high`` or ``value,low,high``."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in sizes or any(map(math.isnan, numbers)):
        form = "LOW,HIGH" if sizes == (2,) else "[VALUE,LOW,HIGH], [LOW,HIGH] or [VALUE]"
        raise InputError(f"{name} takes {form}, not {text!r:.60}.")
    if len(numbers) == 1:
        return numbers[0], -math.inf, math.inf
    low, high = numbers[-2:]
    if not low <= high:
        raise InputError(f"the range of {name} must rise.")
    start = numbers[0] if len(numbers) == 3 else (low + high) / 2
    if not low <= start <= high:
        warn(f"As in Combine, {name} starts at the end of its range, since {start:g} is outside.")
    return min(max(start, low), high), low, high


def _split(text: str, separator: str = ",") -> list[str]:
    """Split a list at the separators that are outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for token in re.finditer(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if token[0] == separator and not depth:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    return [*parts, text[start:].strip()]
