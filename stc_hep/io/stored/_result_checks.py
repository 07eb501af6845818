"""Checks that a result read from a file is intact.

Each field must have the type that its class declares, and the fields must be consistent with each
other, for example in the lengths of their arrays. A failed check raises a `ValueError` that names
the field, and `load_result` adds the name of the file.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from stc_hep.common import kind_of, shown


def make_record(cls: type[Any], members: Mapping[str, Any]) -> Any:
    """Check the fields that a file gives for a result, and return the instance of ``cls``."""
    fields = {field.name: field for field in dataclasses.fields(cls)}
    if unknown := members.keys() - fields.keys():
        raise ValueError(f"{cls.__name__} has no field {min(unknown)!r}")
    for name, field in fields.items():
        if name in members and not _is_a(members[name], field.type):
            raise ValueError(
                f"the field {name!r} of {cls.__name__} must be {_words(field.type)}, not "
                f"{shown(members[name])}"
            )
        if name not in members and field.default is field.default_factory:  # Both are MISSING.
            raise ValueError(f"{cls.__name__} lacks its field {name!r}")
    made = cls(**members)
    if cls.__name__ in _RULES:
        _RULES[cls.__name__](made)
    return made


def _words(annotation: Any) -> str:
    """Describe a type annotation in words, for an error message."""
    return kind_of(annotation).one.replace("a number or a regular array", "an array")


def _is_a(value: Any, annotation: Any) -> bool:
    """Return whether a decoded value fits a type annotation."""
    origin, parts = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if hasattr(origin, "__value__"):  # An alias made by the ``type`` statement.
        return _is_a(value, origin.__value__)
    if origin in (typing.Union, types.UnionType):
        return any(_is_a(value, part) for part in parts)
    if origin is typing.Literal:
        return isinstance(value, str) and value in parts
    if origin is tuple:
        if not isinstance(value, tuple):
            return False
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(value) == len(parts) and all(map(_is_a, value, parts))
    if origin is Mapping:
        return isinstance(value, dict) and all(
            _is_a(key, parts[0]) and _is_a(item, parts[1]) for key, item in value.items()
        )
    if origin is bool:
        return isinstance(value, int) and value in (0, 1)
    if origin is float:
        with suppress(OverflowError):
            return isinstance(value, int | float) and isinstance(float(value), float)
        return False
    return origin is Any or isinstance(value, origin)


def _need(record: Any, name: str, holds: object, what: str) -> None:
    """Raise an error which says that a field must do ``what``, unless the condition ``holds``."""
    if not holds:
        raise ValueError(f"the field {name!r} of {type(record).__name__} must {what}")


def _entries(record: Any, name: str) -> Iterable[Any]:
    """Return the values to check in a field: all those of a mapping, and none for None."""
    value = getattr(record, name)
    return value.values() if isinstance(value, Mapping) else [] if value is None else [value]


def _shaped(record: Any, shape: tuple[int, ...], *names: str) -> None:
    """Raise an error unless the named fields have this shape."""
    what = f"have {shape[0]} entries" if len(shape) == 1 else f"have the shape {shape}"
    for name in names:
        for value in _entries(record, name):
            found = value.shape if isinstance(value, np.ndarray) else (len(value),)
            _need(record, name, found == shape, what)


def _axis(record: Any, name: str, values: Any, least: int = 1) -> int:
    """Check that at least ``least`` points lie in rising order, and return how many there are."""
    points = np.asarray(values, dtype=float)
    usable = points.ndim == 1 and len(points) >= least and not np.isnan(points).any()
    rising = usable and (points[1:] >= points[:-1]).all()
    _need(record, name, rising, f"be a list of {least} or more rising numbers")
    return len(points)


def _probabilities(record: Any, name: str, values: Iterable[float]) -> None:
    _need(record, name, all(0 < value < 1 for value in values), "lie between 0 and 1")


def _toys(toys: Any) -> None:
    _shaped(toys, (toys.values.size,), "values", "weights")


def _hypotest(result: Any) -> None:
    _shaped(result, (len(result.quantiles),), "expected", "expected_clsb")


def _limit_scan(scan: Any) -> None:
    points = _axis(scan, "mu", scan.mu)
    _shaped(scan, (points,), "observed", "observed_error")
    _shaped(scan, (scan.expected.size // points, points), "expected", "expected_error")


def _limit(result: Any) -> None:
    _probabilities(result, "cl", [result.cl])
    _probabilities(result, "quantiles", result.quantiles)
    count = len(result.quantiles)
    _shaped(result, (count,), "expected", "expected_error")
    _need(result, "scan", len(result.scan.expected) == count, "have a row for each quantile")


def _goodness(result: Any) -> None:
    freedom = result.settings.get("degrees_of_freedom")
    _need(result, "settings", _is_a(freedom, float | None), "give degrees_of_freedom as a number")


def _interval(result: Any) -> None:
    _probabilities(result, "cl", [result.cl])
    _shaped(result, (_axis(result, "mu", result.mu),), "p_values", "p_value_errors")


def _posterior(posterior: Any) -> None:
    _shaped(posterior, (_axis(posterior, "mu", posterior.mu, 2),), "density")


def _credible_interval(result: Any) -> None:
    _probabilities(result, "cl", [result.cl])
    _axis(result, "interval", result.interval)


def _mass_scan(result: Any) -> None:
    _shaped(result, (_axis(result, "masses", result.masses),), "limits", "significances")
    _need(result, "limits", all(len(x.expected) == 5 for x in result.limits), "have five quantiles")


def _prefit(record: Any) -> None:
    if record.prefit is not None:
        low, centre, high = record.prefit
        _need(record, "prefit", not (low > centre or centre > high or low == high), "rise")


def _fit(result: Any) -> None:
    _probabilities(result, "cl", [result.cl])
    _shaped(result, (len(result.covariance_names),) * 2, "covariance")
    known = result.intervals.keys() <= {result.poi, *result.parameters}
    _need(result, "intervals", known, "name only fitted parameters")


def _scan(result: Any) -> None:
    count = len(result.names)
    _need(result, "names", count in (1, 2), "have one or two entries")
    _shaped(result, (count,), "axes", "best_fit", "intervals")
    _shaped(result, tuple(_axis(result, "axes", axis) for axis in result.axes), "delta_nll")
    _shaped(result, result.delta_nll.shape, "shapes", "profiled")
    _probabilities(result, "intervals", result.intervals)


def _region(result: Any) -> None:
    _need(result, "ranges", result.ranges.keys() == result.best_fit.keys(), "match best_fit")
    _need(result, "contour", result.contour.shape[1:] == (2,), "have two columns")


def _channel(channel: Any) -> None:
    bins = _axis(channel, "edges", channel.edges, 2) - 1
    _shaped(channel, (bins,), "data", "processes", "errors", "total", "total_error")
    for name in ("errors", "integral_errors"):
        same = getattr(channel, name).keys() == channel.processes.keys()
        _need(channel, name, same, "have an entry for each process")


def _projection(own: Any) -> None:
    _shaped(own, (_axis(own, "edges", own.edges, 2) - 1,), "data", "total", "total_error")
    points = _axis(own, "fine_edges", own.fine_edges, 2) - 1
    _shaped(own, (points,), "curve", "curve_error", "curves")


def _order_step(step: Any) -> None:
    _need(step, "added", step.added > 0, "be positive")
    _need(step, "toys", step.toys is None or step.toys.ndim == 1, "be a list")


def _f_test(result: Any) -> None:
    count = len(result.names)
    _need(result, "names", count > 1, "have two or more entries")
    _shaped(result, (count,), "parameters", "nll", "deviances")
    _shaped(result, (count - 1,), "steps")
    _need(result, "chosen", result.chosen in result.names, "be one of the names")
    _probabilities(result, "alpha", [result.alpha])


def _bias(result: Any) -> None:
    _shaped(result, (result.pulls.size,), "mu_hat", "pulls")
    _shaped(result, (2, result.pulls.size), "errors")


def _yields(result: Any) -> None:
    _need(result, "channels", result.channels, "hold a channel")


def _selection(result: Any) -> None:
    bins = _axis(result, "edges", result.edges, 2) - 1
    _shaped(result, (bins,), "signal", "background", "effective")


def _overtraining(result: Any) -> None:
    bins = _axis(result, "edges", result.edges, 2) - 1
    _need(result, "classes", len(result.classes) == 2, "hold the signal and the background")
    for own in result.classes.values():
        _shaped(own, (2, bins), "fractions", "errors")


def _global_significance(result: Any) -> None:
    _shaped(result, (result.maxima.size,), "maxima")


_RULES: dict[str, Callable[[Any], None]] = {
    "ToyDistribution": _toys,
    "HypotestResult": _hypotest,
    "LimitScan": _limit_scan,
    "LimitResult": _limit,
    "GoodnessOfFitResult": _goodness,
    "CompatibilityResult": _goodness,
    "IntervalResult": _interval,
    "Posterior": _posterior,
    "CredibleIntervalResult": _credible_interval,
    "MassScanResult": _mass_scan,
    "ParameterEstimate": _prefit,
    "Impact": _prefit,
    "FitResult": _fit,
    "ScanResult": _scan,
    "RegionResult": _region,
    "ChannelYields": _channel,
    "Projection": _projection,
    "OrderStep": _order_step,
    "FTestResult": _f_test,
    "BiasResult": _bias,
    "YieldsResult": _yields,
    "SelectionResult": _selection,
    "OvertrainingResult": _overtraining,
    "GlobalSignificanceResult": _global_significance,
}
"""The consistency check for each class of result, by the name of the class."""
