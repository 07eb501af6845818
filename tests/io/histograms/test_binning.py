import boost_histogram as bh
import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc

RNG = np.random.default_rng(4)
X, Y, W = RNG.normal(3, 3, 500), RNG.normal(1, 1, 500), RNG.normal(1, 1, 500)


def plane():
    return hist.Hist.new.Reg(6, 0, 6, name="x").Reg(2, 0, 2, name="y").Weight().fill(X, Y, weight=W)


@pytest.mark.parametrize(
    ("options", "edges", "counted"),
    [
        ({"flow": "drop"}, range(7), range(7)),
        ({"rebin": 3, "flow": "fold"}, [0, 3, 6], [-99, 3, 99]),
        ({"rebin": [1, 2, 5]}, [1, 2, 5], [1, 2, 5]),
        ({"range": (2, 4), "flow": "fold"}, [2, 3, 4], [-99, 3, 99]),
        ({"range": (4, None), "flow": "keep"}, [3, 4, 5, 6, 7], [-99, 4, 5, 6, 99]),
    ],
)
def test_equals_filling_the_new_bins_directly(options, edges, counted):
    original = plane()
    template = stc.prepare(original, observable="x", **options)
    assert template.edges.tolist() == list(edges)
    assert template.values == pytest.approx(np.histogram(X, list(counted), weights=W)[0])
    assert template.variances == pytest.approx(np.histogram(X, list(counted), weights=W**2)[0])
    assert original == plane()


def test_a_range_on_another_axis_is_a_cut():
    template = stc.prepare(plane(), observable="x", range={"y": (1, None)}, flow="drop")
    assert template.values == pytest.approx(np.histogram(X, range(7), weights=W * (Y >= 1))[0])


def test_unrolling_runs_fastest_along_the_last_axis():
    template = stc.prepare(plane(), unroll=True, rebin={"x": 2}, flow="fold")
    expected = np.histogram2d(X, Y, [[-99, 2, 4, 99], [-99, 1, 99]], weights=W)[0]
    assert template.values == pytest.approx(expected.ravel())


@pytest.mark.parametrize(
    "axis",
    [
        bh.axis.Regular(3, 0, 3, underflow=False),
        bh.axis.Regular(3, 0, 3, overflow=False),
        bh.axis.Integer(0, 3),
        bh.axis.IntCategory([0, 1, 2]),
    ],
)
def test_all_kinds_of_axis(axis):
    assert stc.prepare(bh.Histogram(axis).fill([-1, 0, 2, 2, 5])).values.tolist() == [1, 0, 2]


def test_warnings_come_only_for_what_was_not_asked_for(recwarn):
    histogram = hist.Hist.new.Reg(2, 0, 2).Double().fill([0, 1, 5, 5])
    stc.prepare(histogram, range=(None, 1))
    stc.prepare(histogram, flow="drop")
    assert not recwarn
    with pytest.warns(stc.StcWarning, match="left out: 2 in"):
        stc.prepare(histogram, range=(1, None))
    with pytest.warns(stc.StcWarning, match="without variances"):
        stc.prepare(histogram.fill([0], weight=[0.5]), flow="drop")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observable": None}, "unroll=True"),
        ({"observable": "z"}, "no axis 'z'"),
        ({"range": (0.5, 3)}, "nearest are 0 and 1"),
        ({"range": (3, 3)}, "holds no bins"),
        ({"rebin": 4}, "does not divide 6"),
        ({"rebin": 0}, "does not divide"),
        ({"rebin": [3, 1]}, "rising"),
        ({"flow": "sum"}, "flow must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(stc.InputError, match=message):
        stc.prepare(plane(), **{"observable": "x", **options})


@given(st.sets(st.integers(0, 6), min_size=2), st.sampled_from(["fold", "keep"]))
def test_folding_and_keeping_lose_nothing(edges, flow):
    template = stc.prepare(plane(), observable="x", rebin=sorted(edges), flow=flow)
    assert (template.total, template.variances.sum()) == pytest.approx((W.sum(), W @ W))
