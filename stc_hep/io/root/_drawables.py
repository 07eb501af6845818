"""Histograms and graphs, made ready for `write_objects`.

uproot writes neither graphs with errors nor the labels of bins through its public functions, and
takes milliseconds for a histogram, of which a post-fit file has thousands. It does supply the
streamer infos.
"""

import struct
from collections.abc import Sequence

import numpy as np

from stc_hep.common import Array

from ._bytes import NULL, Stored, doubles, named, object_list, pointer, string, tobject, versioned

STYLE = (
    versioned(2, struct.pack(">3h", 602, 1, 1))
    + versioned(2, struct.pack(">2h", 0, 1001))
    + versioned(2, struct.pack(">2hf", 1, 1, 1.0))
)
"""ROOT's default line, fill and marker."""

_AXIS_STYLE = versioned(
    4, struct.pack(">i3h5f2h", 510, 1, 1, 42, 0.005, 0.035, 0.03, 1, 0.035, 1, 42)
)
_NO_FUNCTIONS = object_list([])
_UNSET = doubles([-1111.0, -1111.0])
"""The ends of a vertical axis that ROOT is to choose."""


def histogram(
    name: str,
    title: str,
    edges: Array,
    values: Array,
    errors: Array | None = None,
    *,
    axis: str = "",
    labels: Sequence[str] = (),
    precision: str = "F",
    flips: bool = False,
) -> Stored:
    """Return a TH1, or a TH2 with the same bins along both axes if ``values`` is a matrix.

    ``axis`` is the title of the axes, and ``precision`` is ``"F"`` for single or ``"D"`` for
    double. With ``flips``, a matrix starts at the top, as it is written on paper.
    """
    import uproot

    values, upwards = (values[:, ::-1], labels[::-1]) if flips else (values, labels)

    def with_flow(inner: Array, code: str) -> bytes:
        padded = np.zeros([size + 2 for size in inner.shape], code)
        padded[(slice(1, -1),) * inner.ndim] = inner.T
        return struct.pack(">i", padded.size) + padded.tobytes()

    axes = [
        _axis(f"{letter}axis", axis, edges, upwards if at else labels)
        if at < values.ndim
        else _axis(f"{letter}axis")
        for at, letter in enumerate("xyz")
    ]
    cells = struct.pack(">i", (len(edges) + 1) ** values.ndim)
    # With sums of 0, ROOT computes the mean and the width from the bins.
    sums = struct.pack(">2h5d", 0, 1000, values.size, 0, 0, 0, 0) + _UNSET + doubles(0.0)
    variances = NULL if errors is None else with_flow(np.square(errors), ">f8")
    rest = string("") + _NO_FUNCTIONS + struct.pack(">i?2i", 0, False, 0, 2)
    base = versioned(8, named(name, title), STYLE, cells, *axes, sums, NULL, variances, rest)
    if values.ndim == 2:
        base = versioned(5, base, doubles([1, 0, 0, 0]))
    kind, version = f"TH{values.ndim}{precision}", values.ndim + 2
    with np.errstate(over="ignore"):
        data = versioned(version, base, with_flow(values, ">f4" if precision == "F" else ">f8"))
    model = getattr(uproot.models.TH, f"Model_{kind}_v{version}")
    return Stored(kind, title, data, model.class_rawstreamers)


def _axis(
    name: str, title: str = "", edges: Array | None = None, labels: Sequence[str] = ()
) -> bytes:
    edges = np.arange(2.0) if edges is None else edges
    even = np.linspace(edges[0], edges[-1], len(edges))
    is_even = np.abs(edges - even).max() <= 1e-10 * (edges[-1] - edges[0])
    bins = struct.pack(">i2d", len(edges) - 1, edges[0], edges[-1])
    bins += NULL if is_even else struct.pack(">i", len(edges)) + doubles(edges)
    texts = [
        pointer("TObjString", versioned(1, tobject(at), string(label))) + b"\0"
        for at, label in enumerate(labels, 1)
    ]
    listed = object_list(texts)
    zoom = struct.pack(">2iH?", 0, 0, 0, False) + string("")
    held = pointer("THashList", listed) if texts else NULL
    return versioned(10, named(name, title), _AXIS_STYLE, bins, zoom, held, NULL)


def graph(name: str, title: str, x: Array, y: Array, errors: Sequence[Array]) -> Stored:
    """Return a TGraphAsymmErrors. Its ``errors`` are those to the left, right, down and up."""
    import uproot

    points = [struct.pack(">i", len(x)), *(b"\1" + doubles(values) for values in (x, y))]
    functions = pointer("TList", _NO_FUNCTIONS)
    base = versioned(4, named(name, title), STYLE, *points, functions, NULL, _UNSET)
    data = versioned(3, base, *(b"\1" + doubles(values) for values in errors))
    streamers = uproot.models.TGraph.Model_TGraphAsymmErrors_v3.class_rawstreamers
    return Stored("TGraphAsymmErrors", title, data, streamers)
