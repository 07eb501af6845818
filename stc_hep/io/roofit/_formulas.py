"""The classes that are a single formula of their members: those we know, and those of the user.

A formula names the members as C++ does, with or without their leading and trailing underscores.
``x.min()`` and ``x.max()`` are the ends of a variable's range, and ``coefs[2]`` is an item of a
list. Formulas need not be normalised. To add a class, add a row to `FORMULAS`.
"""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from stc_hep.common import InputError
from stc_hep.expressions import PythonFunction, names_in
from stc_hep.io.roofit.stream import RooObject
from stc_hep.model.shapes import Argument

from ._node import Node, applied, as_input, named_formula

UserClasses: TypeAlias = Mapping[str, str | Callable[..., Any]]
"""A formula or a Python function for each name of a class."""

_PART = re.compile(r"\b([A-Za-z_]\w*)(?:\.(min|max)\(\)|\[(\d{1,6})\])")


def _turn_on(x: str, middle: str, width: str) -> str:
    return f"(1 + erf(({x} - {middle}) / {width})) / 2"


def _zz(middle: int, *amplitudes: int) -> str:
    """Return one threshold of the four-lepton backgrounds, from the numbers of its members."""
    falls = " + ".join(f"a{i} / (1 + exp((m4l - a{middle}) / a{i - 1}))" for i in amplitudes)
    return f"{_turn_on('m4l', f'a{middle}', f'a{middle + 1}')} * ({falls})"


_ERF = _turn_on("x", "offset", "max(width, 0.01)")
_ERF_RATIO = f"{_ERF} / ({_turn_on('x', 'offseta', 'max(widtha, 0.01)')})"
_U = "(x / 13000)"
_TWO_THRESHOLDS = (
    f"(frac * {_turn_on('m4l', 'a1', 'a2')} * exp(-m4l / a3)"
    f" + (1 - frac) * {_turn_on('m4l', 'b1', 'b2')} * exp(-m4l / b3))"
)
_NOVOSIBIRSK = "(asinh(1.1774100225154747 * tail) / 1.1774100225154747)^2"
_SMOOTH = "max(-1, min(1, 2 * theta))"

FORMULAS: dict[str, str] = {
    # RooFit
    "RooArgusBG": "m < m0 ? m * (1 - (m / m0)^2)^p * exp(c * (1 - (m / m0)^2)) : 0",
    "RooEffProd": "pdf * eff",
    "RooGamma": (
        "x > mu ? exp((gamma - 1) * log((x - mu) / beta) - (x - mu) / beta - lgamma(gamma)) / beta"
        " : 0"
    ),
    "RooGaussExpTails": (
        "exp(-max(-kL, min(kH, (x - x0) / sigma))"
        " * ((x - x0) / sigma - max(-kL, min(kH, (x - x0) / sigma)) / 2))"
    ),
    "RooJohnson": (
        "(mass >= massThreshold) * delta / (lambda * sqrt(twopi * (1 + ((mass - mu) / lambda)^2)))"
        " * exp(-(gamma + delta * asinh((mass - mu) / lambda))^2 / 2)"
    ),
    "RooLinearVar": "offset + slope * var",
    "RooNovosibirsk": (
        "abs(tail) < 1e-7 ? gaus(x, peak, width) : (x - peak) * tail / width > 1 - 1e-7 ? 0 : "
        f"exp(-log1p((peak - x) * tail / width)^2 / (2 * {_NOVOSIBIRSK}) - {_NOVOSIBIRSK} / 2)"
    ),
    "RooRatio": "numerator / denominator",
    "RooWrapperPdf": "func",
    # Combine
    "AsymPow": (
        "exp(theta / 2 * (log(kappaHigh / kappaLow) + log(kappaHigh * kappaLow)"
        f" * {_SMOOTH} * ({_SMOOTH}^2 * (3 * {_SMOOTH}^2 - 10) + 15) / 8))"
    ),
    "GaussExp": "exp(-min((x - p0) / p1, p2) * ((x - p0) / p1 - min((x - p0) / p1, p2) / 2))",
    "Roo2ExpPdf": "exp(c0 * x) + max(0, min(1, frac)) * exp(c1 * x)",
    "RooAlpha": f"exp((c - ca) * x) * {_ERF_RATIO}",
    "RooAlpha42ExpPdf": (
        "(exp(c00 * x) + max(0, min(1, frac0)) * exp(c01 * x))"
        " / (exp(c10 * x) + max(0, min(1, frac1)) * exp(c11 * x))"
    ),
    "RooAlpha4ErfPow2Pdf": f"{_U}^(c0a - c0 + (c1a - c1) * log{_U}) * {_ERF_RATIO}",
    "RooAlpha4ErfPowExpPdf": (
        f"{_U}^((c1a - c1) * log{_U}) * exp((c0a - c0) * {_U}) * {_ERF_RATIO}"
    ),
    "RooAlpha4ErfPowPdf": f"{_U}^(c - ca) * {_ERF_RATIO}",
    "RooAlpha4ExpNPdf": "exp((c0 - c1) * x + (n0 - n1) / x)",
    "RooAlpha4ExpTailPdf": "exp(x / (s1 + a1 * x) - x / (s0 + a0 * x))",
    "RooAlpha4GausExpPdf": (
        "(exp(c * x) + gaus(x, mean, max(sigma, 0.01)))"
        " / (exp(ca * x) + gaus(x, meana, max(sigmaa, 0.01)))"
    ),
    "RooAlphaExp": "exp((c - ca) * x)",
    "RooAnaExpNPdf": "exp(c * x + n / x)",
    "RooBWRunPdf": "x^2 * width / mean / ((x^2 - mean^2)^2 + (x^2 * width / mean)^2)",
    "RooErfExpPdf": f"exp(c * x) * {_ERF}",
    "RooErfPdf": "(1 + onOff * erf((x - turnOn) / width)) / 2",
    "RooErfPow2Pdf": f"{_U}^(-c0 - c1 * log{_U}) * {_ERF}",
    "RooErfPowExpPdf": f"{_U}^(-c1 * log{_U}) * exp(-c0 * {_U}) * {_ERF}",
    "RooErfPowPdf": f"{_U}^c * {_ERF}",
    "RooExpNPdf": "exp(c * x + n / x)",
    "RooExpTailPdf": "exp(-x / (s + a * x))",
    "RooFermi": "1 / (1 + exp((cutOff - x) / beta))",
    "RooGausExpPdf": "exp(c * x) + gaus(x, mean, max(sigma, 0.01))",
    "RooLevelledExp": (
        "exp(-abs(x - m) / (cos(theta) * sigma - sin(theta) * alpha"
        " + (sin(theta) * sigma + cos(theta) * alpha) * abs(x - m)))"
    ),
    "RooPow2Pdf": f"{_U}^(-p0 - p1 * log{_U})",
    "RooPowPdf": f"{_U}^p0",
    "RooPowerExpPdf": "x^power * exp(c * x)",
    "RooPowerFunction": "x^r",
    "RooQCDPdf": f"(1 - {_U})^p0 / {_U}^(p1 + p2 * log{_U})",
    "RooRelBW": "x^(2 * n) / ((x^2 - mean^2)^2 + (x / mean)^(4 * n) * (mean * width)^2)",
    "RooRelBW1": "mean * gamma / ((m^2 - mean^2)^2 + (mean * gamma)^2)",
    "RooRelBWHighMass": "m4l / ((m4l^2 - mH^2)^2 + (m4l * gamma)^2)",
    "RooRelBWUFParamWidth": "1 / ((m4l - mH)^2 + width^2 / 4)",
    "RooTsallis": (
        "x^n2 * exp(-bb * x) * (1 + (hypot(x, m) - m) / (n * T))^(-n) + fexp * exp(-bb2 * x)"
    ),
    "RooUser1Pdf": "(1 - x / 500)^p0 / (x / 500)^p1",
    "RooVBFZZPdf": (
        f"{_zz(0, 3)} + {_zz(4, 7, 9)} + {_zz(10, 13)} + a14 * exp(-abs((m4l - a16) / a15))"
    ),
    "RooVBFZZPdf_v2": f"{_zz(4, 7, 9)} + {_zz(10, 13)}",
    "RooggZZPdf": (
        f"{_TWO_THRESHOLDS} * (0.17 - 2.95e-4 * m4l + 1.55e-7 * m4l^2)"
        f" * {_turn_on('m4l', '169.2', '45.94')}"
    ),
    "RooggZZPdf_v2": f"{_zz(0, 3)} + {_zz(4, 7, 9)}",
    "RooqqZZPdf": f"{_TWO_THRESHOLDS} * (1 + 1.074e-3 * m4l - 7.851e-7 * m4l^2)",
    "RooqqZZPdf_v2": f"{_zz(0, 3)} + {_zz(4, 7, 9)} + {_zz(10, 13)}",
}


def from_formula(text: str, node: Node) -> Argument:
    """Translate an object by a formula of its members."""
    members, arguments = _members(node.source), {}

    def part(match: re.Match[str]) -> str:
        found, name = members.get(match[1]), f"{match[1]}__{match[2] or match[3]}"
        if match[2] and isinstance(found, RooObject):
            arguments[name] = node.ends(found)[match[2] == "max"]
        elif match[3] and isinstance(found, list | np.ndarray) and int(match[3]) < len(found):
            arguments[name] = _argument(node, found[int(match[3])])
        else:
            raise node.unknown(f"has no {match[0]}, which its formula uses")
        return name

    text = _PART.sub(part, text)
    for name in (*names_in(text), *(["e"] if re.search(r"\be\b", text) and "e" in members else [])):
        if name not in arguments:
            if not isinstance(members.get(name), RooObject | float):
                raise node.unknown(f"has no single member {name!r}, which its formula uses")
            arguments[name] = _argument(node, members[name])
    return named_formula(text, arguments)


def from_function(function: Callable[..., Any], node: Node) -> Argument:
    """Translate an object by a Python function, whose arguments are named after its members."""
    members, flat = _members(node.source), list[Argument]()
    places: dict[str, int | slice] = {}
    try:
        wanted = inspect.signature(function).parameters
    except (TypeError, ValueError):
        raise InputError(f"Write {node.source.kind} as a function with named arguments.") from None
    for name, parameter in wanted.items():
        if name not in members:
            if parameter.default is parameter.empty:
                raise node.unknown(f"has no member {name!r}, which its function takes")
        elif isinstance(found := members[name], list | np.ndarray):
            places[name] = slice(len(flat), len(flat) + len(found))
            flat += [_argument(node, each) for each in found]
        else:
            places[name] = len(flat)
            flat.append(_argument(node, found))
    return applied(PythonFunction(functools.partial(_call, function, places)), flat)


def _call(function: Callable[..., Any], places: Mapping[str, int | slice], *values: Any) -> Any:
    return function(**{name: values[place] for name, place in places.items()})


def _members(source: RooObject) -> dict[str, Any]:
    """Return an object's inputs, numbers and arrays, by name with and without underscores."""
    found: dict[str, Any] = {}
    for name, value in source.stored.items():
        if isinstance(value, int | float):
            found[name] = float(value)
        elif isinstance(value, np.ndarray):
            found[name] = value
    found |= source.inputs()
    return {name.strip("_"): value for name, value in found.items()} | found


def _argument(node: Node, member: Any) -> Argument:
    return as_input(node, member) if isinstance(member, RooObject) else float(member)
