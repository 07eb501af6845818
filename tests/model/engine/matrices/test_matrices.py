"""Each form of a constant matrix, against the plain dense product."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_hep.model.engine.matrices import CellSums, Matrix, of_blocks
from stc_hep.model.engine.matrices._blocks import Blocks

SEEDS = st.integers(0, 999)


def check(matrix, dense, size, rng, **accuracy):
    left, right = (rng.normal(size=(length, size)) for length in dense.shape)
    assert np.allclose(matrix(right), dense @ right, **accuracy)
    assert np.allclose(matrix.back(left), dense.T @ left, **accuracy)


@given(
    st.sampled_from([(3, 4), (30, 40), (40, 30), (250, 300)]),
    st.sampled_from(["picks", "sums", "ones", "weights"]),
    st.sampled_from([0, 1, 7, 400]),
    SEEDS,
)
def test_a_matrix_of_entries(shape, kind, size, seed):
    rng, count = np.random.default_rng(seed), shape[kind == "sums"]
    rows, columns = (rng.integers(length, size=count) for length in shape)
    rows = rng.permutation(count) if kind == "picks" else rows
    columns = rng.permutation(count) if kind == "sums" else columns
    values = rng.integers(-1, 3, count) if kind == "weights" else np.ones(count)
    dense = np.zeros(shape)
    np.add.at(dense, (rows, columns), values)
    check(Matrix.of(shape, rows, columns, values), dense, size, rng)


@pytest.mark.parametrize("size", [1, 9])
def test_sums_have_the_same_digits_before_and_after_scipy_is_imported(size, monkeypatch):
    rng = np.random.default_rng(1)
    places = np.divmod(rng.choice(300 * 400, 3000, replace=False), 400)
    matrix, batch = Matrix.of((300, 400), *places), rng.lognormal(0, 9, (400, size))
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "scipy.sparse", raising=False)
        early = matrix(batch), matrix.back(batch[:300])
        assert "scipy.sparse" not in sys.modules
    matrix._patience = 0
    assert np.array_equal(early[0], matrix(batch))
    assert np.array_equal(early[1], matrix.back(batch[:300]))


@pytest.mark.parametrize("heights", [[700] * 5, [40] * 9 + [300] * 4 + [1], [2, 3]])
@pytest.mark.parametrize("size", [1, 5])
def test_blocks(heights, size):
    rng, blocks, rows = np.random.default_rng(2), [], []
    for height in heights:
        own = rng.choice(400, rng.integers(60, 90), replace=False)
        blocks.append((own, rng.normal(size=(height, len(own)))))
        rows.append(np.zeros((height, 400)))
        rows[-1][:, own] = blocks[-1][1]
    matrix = of_blocks(400, blocks)
    assert isinstance(matrix, Blocks) == (len(heights) > 2)
    check(matrix, np.vstack(rows), size, rng)
    if len(heights) > 2:
        check(matrix.single, np.vstack(rows), size, rng, atol=1e-3)


@given(
    st.lists(st.tuples(st.integers(1, 3), st.integers(1, 3)), min_size=1, max_size=5),
    st.sampled_from(["in order", "shuffled", "with gaps", "weighted"]),
    st.sampled_from([1, 3000]),
    SEEDS,
)
def test_the_sums_of_cells(channels, kind, size, seed):
    rng, samples, height = np.random.default_rng(seed), [], 0
    for count, length in channels:
        samples += [range(height, height := height + length)] * count
    order = rng.permutation(len(samples)) if kind == "shuffled" else range(len(samples))
    cells = np.array([(owner, at) for owner in order for at in samples[owner]])
    owners, bins = cells[(rng.random(len(cells)) < 0.7) | (kind != "with gaps")].T
    weights = rng.normal(size=len(bins)) if kind == "weighted" else np.ones(len(bins))
    contents, norms, gradient = (
        rng.normal(size=(n, size)) for n in (len(bins), len(samples), height)
    )
    to_bins, to_samples = np.eye(height)[:, bins] * weights, np.eye(len(samples))[:, owners]

    sums = np.ones((height, size))
    made = CellSums(owners, (height, len(samples)), (bins, np.arange(len(bins)), weights))
    in_contents, in_norms = made.add_to(sums, contents, norms)(gradient)

    assert np.allclose(sums, 1 + to_bins @ (contents * norms[owners]))
    assert np.allclose(in_contents, to_bins.T @ gradient * norms[owners])
    assert np.allclose(in_norms, to_samples @ (to_bins.T @ gradient * contents))
