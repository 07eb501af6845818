"""Reading RooFitResults and RooArgSets, whether we or ROOT wrote them."""

import math

import numpy as np

from stc_hep.common import Array
from stc_hep.io.roofit.stream import RooObject, category, read_object, real_variable
from stc_hep.io.root import RootFile

from ._fit import RooFitResult, Variable

_MATRIX_HEAD = 48
"""The bytes of a symmetric matrix before its numbers."""


def read_fit_result(file: RootFile, name: str) -> RooFitResult:
    """Return a RooFitResult. If it has no covariance matrix, its errors stand in for one."""
    source = read_object(file, name, "RooFitResult", f"{file.path}, {name!r}")
    final, initial, constant = (
        _variables(source.many(member) if source[member] is not None else [])
        for member in ("_finalPars", "_initPars", "_constPars")
    )
    has_matrix = source.get("_VM") is not None
    return RooFitResult(
        final=final,
        initial=initial,
        constant=constant,
        covariance=_matrix(source, len(final))
        if has_matrix
        else np.diag([v.error**2 for v in final]),
        nll=source.number("_minNLL"),
        edm=source.number("_edm"),
        status=source.integer("_status"),
        quality=source.integer("_covQual") if has_matrix else 0,
    )


def read_variables(file: RootFile, name: str) -> tuple[Variable, ...]:
    """Return the variables in a RooArgSet."""
    return _variables(read_object(file, name, "RooArgSet", f"{file.path}, {name!r}").many("_list"))


def _variables(sources: list[RooObject]) -> tuple[Variable, ...]:
    """Return the RooRealVars in a list, and its RooCategories as constants."""
    found = []
    for source in sources:
        if source.is_a("RooCategory"):
            found.append(Variable(source.name, category(source).index, is_constant=True))
        elif source.is_a("RooRealVar"):
            real = real_variable(source)
            down, up = -source.number("_asymErrLo"), source.number("_asymErrHi")
            sides = (down, up) if down >= 0 and up >= 0 else None
            fields = real.name, real.value, real.error, real.low, real.high, real.constant
            found.append(Variable(*fields, sides))
    return tuple(found)


def _matrix(fit: RooObject, size: int) -> Array:
    """Return the covariance, whose upper triangle follows the members that the file describes."""
    source, count = fit.one("_VM"), size * (size + 1) // 2
    data, start = source.source.data, source.at + _MATRIX_HEAD
    if int.from_bytes(data[start - 32 : start - 28]) != size or start + 8 * count > len(data):
        raise fit.fault(f"has no covariance matrix for its {size} parameters")
    upper = np.zeros((size, size))
    with np.errstate(invalid="ignore"):
        upper[np.triu_indices(size)] = np.frombuffer(data, ">f8", count, start)
    if not math.isfinite(np.abs(upper).max(initial=0.0)):
        raise fit.fault("has a covariance matrix that is not finite")
    return np.asarray(upper + np.triu(upper, 1).T)
