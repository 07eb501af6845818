"""RooFitResults and RooArgSets as bytes, member by member in the order of `_classes.py`."""

import hashlib
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from stc_hep.common import Array
from stc_hep.inference.results import FitResult
from stc_hep.io.root import (
    NULL,
    TOBJECT,
    Stored,
    doubles,
    named,
    pointer,
    string,
    versioned,
    write_objects,
)
from stc_hep.model import BaseModel

from ._classes import streamers, version_of
from ._fit import RooFitResult, Variable, as_roofit

_NO_MEMBERS = versioned(1)
_CONTAINER, _MEMBERWISE = 9, 0x4000
_EMPTY = versioned(_CONTAINER, NULL)
_NO_PROXIES = versioned(1, versioned(1, TOBJECT, string(""), bytes(10)))
_PAIR_CHECKSUM = 979002738
"""That of ``pair<string,int>``, which has no version."""


def write_fit_result(file: Any, name: str, model: BaseModel, fit: FitResult) -> None:
    """Write a fit of the model as a RooFitResult, to a file from `new_root_file`."""
    write_objects(file, {name: stored_fit(name, as_roofit(model, fit))})


def stored_fit(name: str, fit: RooFitResult) -> Stored:
    """Return a RooFitResult for `write_objects`."""
    numbers = struct.pack(">3i2d", fit.status, fit.quality, 0, fit.nll, fit.edm)
    lists = [
        pointer("RooArgList", _collection("", variables))
        for variables in (fit.constant, fit.initial, fit.final)
    ]
    correlation = fit.correlation
    matrices = _matrix(correlation), _matrix(fit.covariance), _vector(_global(correlation))
    steps = versioned(_CONTAINER, string("MINIMIZE"), string("HESSE"))
    head, codes = struct.pack(">HIi", 0, _PAIR_CHECKSUM, 2), struct.pack(">2i", fit.status, 0)
    history = versioned(_CONTAINER | _MEMBERWISE, head, steps, codes)
    bases = named(name), _NO_MEMBERS, _NO_MEMBERS
    data = _object("RooFitResult", *bases, numbers, *lists, *matrices, history)
    return Stored("RooFitResult", "", data, streamers())


def stored_variables(name: str, variables: Sequence[Variable]) -> Stored:
    """Return a RooArgSet of RooRealVars for `write_objects`."""
    return Stored("RooArgSet", "", _collection(name, variables), streamers())


def _object(kind: str, *parts: bytes) -> bytes:
    return versioned(version_of(kind), *parts)


def _linked_list(pointers: Sequence[bytes] = ()) -> bytes:
    """Return a RooLinkedList, which unlike other objects does not start with its length."""
    version, count = (
        struct.pack(">H", version_of("RooLinkedList")),
        struct.pack(">i", len(pointers)),
    )
    return b"".join([version, TOBJECT, count, *pointers, string("")])


def _collection(name: str, variables: Sequence[Variable]) -> bytes:
    """Return a RooArgSet or a RooArgList that owns its variables. Both have the same bytes."""
    items = _linked_list([pointer("RooRealVar", _variable(each)) for each in variables])
    base = _object("RooAbsCollection", TOBJECT, _NO_MEMBERS, items, b"\1", string(name), b"\1")
    return _object("RooArgSet", base)


def _variable(variable: Variable) -> bytes:
    unlinked = _object("RooRefCountList", _linked_list()) * 4 + _NO_PROXIES + _EMPTY
    flags = versioned(_CONTAINER, struct.pack(">i", 1), string("Constant"))
    state = struct.pack(">??i?", True, True, 0, False) + NULL
    argument = _object(
        "RooAbsArg",
        named(variable.name, variable.name),
        _NO_MEMBERS,
        unlinked,
        flags if variable.is_constant else _EMPTY,
        _EMPTY,
        state,
    )
    value = struct.pack(">2did", 0, 0, 100, variable.value) + string("") * 2 + b"\0" + NULL
    base = _object("RooAbsRealLValue", _object("RooAbsReal", argument, value), _NO_MEMBERS)
    # RooFit marks missing asymmetric errors by giving them the wrong signs.
    down, up = variable.sides or (-1.0, -1.0)
    low, high = variable.low, variable.high
    bins = struct.pack(">2did", low, high, 100, (high - low) / 100)
    errors, binning = doubles([variable.error, -down, up]), _binning("RooUniformBinning", "", bins)
    return versioned(5, base, errors, binning, _named_ranges(variable))


def _binning(kind: str, name: str, members: bytes) -> bytes:
    return pointer(kind, _object(kind, _object("RooAbsBinning", named(name), _NO_MEMBERS), members))


def _named_ranges(variable: Variable) -> bytes:
    """Return the named ranges. RooFit shares them among all variables with the same identifier."""
    ranges = [
        _binning("RooRangeBinning", name, doubles(ends)) for name, ends in variable.ranges.items()
    ]
    key = hashlib.sha256(repr(variable).encode()).digest()[:16] if ranges else bytes(16)
    shared = _object("RooSharedProperties", TOBJECT, _object("TUUID", key))
    return _object("RooRealVarSharedProperties", shared, _linked_list(ranges))


def _matrix(matrix: Array) -> bytes:
    """Return a pointer to a symmetric matrix, of which ROOT stores the upper triangle."""
    size = len(matrix)
    shape = struct.pack(">6id", size, size, 0, 0, size * size, 0, np.finfo(float).eps)
    rows = (doubles(row[at:]) for at, row in enumerate(matrix))
    base = _object("TMatrixTBase<double>", TOBJECT, shape)
    return pointer("TMatrixTSym<double>", b"".join([base, *rows]))


def _vector(values: Array) -> bytes:
    kind, head = "TVectorT<double>", struct.pack(">2i?", len(values), 0, len(values) > 0)
    return pointer(kind, _object(kind, TOBJECT, head, doubles(values)))


def _global(correlation: Array) -> Array:
    """Return each parameter's largest correlation with any linear combination of the others."""
    if np.count_nonzero(correlation) <= len(correlation):
        return np.zeros(len(correlation))
    root, is_singular = lapack.dpotrf(correlation + 1e-10 * np.eye(len(correlation)))
    if is_singular:
        return np.ones(len(correlation))
    return np.asarray(np.sqrt(np.clip(1 - 1 / np.diag(lapack.dpotri(root)[0]), 0.0, 1.0)))
