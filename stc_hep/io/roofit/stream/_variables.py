"""The values, ranges and bins of RooFit's variables, and the states of its categories."""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array

from ._objects import RooObject

MAX_BINS = 10_000_000
_INFINITE = 1e30
"""Older versions of RooFit write this number for an open end of a range."""


@dataclass(frozen=True, eq=False)
class RealVariable:
    """A RooRealVar. ``error`` is 0 if it has none, and ``binning`` is its stored binning."""

    name: str
    value: float
    low: float
    high: float
    constant: bool
    error: float
    title: str
    unit: str
    binning: RooObject

    @property
    def edges(self) -> Array:
        """The edges of the variable's bins."""
        binning, low, high = self.binning, self.low, self.high
        if not (math.isfinite(low) and math.isfinite(high) and low < high):
            raise binning.fault(f"gives {self.name!r} the range [{low:g}, {high:g}], with no bins")
        if "_boundaries" in binning:
            inner, margin = binning.array("_boundaries"), 1e-12 * (high - low)
            inner = inner[(inner > low + margin) & (inner < high - margin)]
            return np.concatenate([[low], np.unique(inner), [high]])
        count = binning.integer("_nbins") if "_nbins" in binning else 1
        if not 0 <= count <= MAX_BINS:
            raise binning.fault(f"gives {self.name!r} {count} bins")
        # A variable whose bins were never set has 100, which new versions of RooFit store as 0.
        return np.linspace(low, high, (count or 100) + 1)


@dataclass(frozen=True)
class Category:
    """A RooCategory, with its current ``index`` and the index of each of its states by name."""

    name: str
    index: int
    states: dict[str, int]
    constant: bool


def real_variable(source: RooObject) -> RealVariable:
    """Interpret a RooRealVar."""
    binning = source.one("_binning")
    low, high = _range(binning)
    value, error = source.number("_value"), source.number("_error")
    if not low <= high or math.isnan(value):
        raise source.fault(f"has the value {value:g} and the range [{low:g}, {high:g}]")
    title, unit = source.text("fTitle"), source.text("_unit")
    error = error if 0 < error < math.inf else 0.0
    return RealVariable(
        source.name, value, low, high, _is_constant(source), error, title, unit, binning
    )


def named_range(source: RooObject, name: str) -> tuple[float, float]:
    """Return a named range of a RooRealVar. As in RooFit, an unknown name is the whole range."""
    for entry in source.one("_sharedProp").get("_altBinning") or ():
        binning = entry[-1] if isinstance(entry, tuple) else entry
        if isinstance(binning, RooObject) and binning.name == name:
            return _range(binning)
    return _range(source.one("_binning"))


def category(source: RooObject) -> Category:
    """Interpret a RooCategory."""
    if "_types" in source:
        states = dict(_state(each) for each in source.many("_types"))
        index = _state(source.one("_value"))[1]
    else:
        pairs, index = source["_stateNames"], source.integer("_currentIndex")
        if not isinstance(pairs, list) or not all(
            isinstance(pair, tuple) and tuple(map(type, pair)) == (str, int) for pair in pairs
        ):
            raise source.fault("has no valid states")
        states = dict(pairs)
    states = dict(sorted(states.items(), key=lambda state: state[1]))
    return Category(source.name, index, states, _is_constant(source))


def _state(source: RooObject) -> tuple[str, int]:
    """Return the name and index of a RooCatType."""
    letters = np.nan_to_num(source.array("_label")).clip(-128, 255).astype(int).astype(np.uint8)
    return letters.tobytes().partition(b"\0")[0].decode(errors="replace"), source.integer("_value")


def _is_constant(source: RooObject) -> bool:
    flags = source["_boolAttrib"]
    return isinstance(flags, list) and any(isinstance(f, str) and f == "Constant" for f in flags)


def _range(binning: RooObject) -> tuple[float, float]:
    if "_range" in binning:
        ends = binning.array("_range").tolist()
        if len(ends) != 2:
            raise binning.fault("has no valid range")
    elif binning.kind == "RooParamBinning":
        ends = [each.number("_value") for each in (binning.one("_xlo"), binning.one("_xhi"))]
    else:
        ends = [binning.number("_xlo"), binning.number("_xhi")]
    low, high = (math.copysign(math.inf, end) if abs(end) >= _INFINITE else end for end in ends)
    return low, high
