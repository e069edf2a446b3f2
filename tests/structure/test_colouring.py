import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from mol_rk.structure.colouring import band_pattern, colour_columns


def assert_proper(pattern, colours):
    entries = sp.coo_array(pattern)
    pairs = entries.row.astype(np.int64) * pattern.shape[1] + colours[entries.col]
    assert np.unique(pairs).size == entries.nnz
    assert np.unique(colours).size == colours.max() + 1


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.integers(1, 90), st.floats(0, 1), st.integers(0, 99))
def test_no_row_holds_a_colour_twice(n, density, seed):
    pattern = sp.csr_array(np.random.default_rng(seed).random((n, n)) < density**3)
    assert_proper(pattern, colour_columns(pattern))


@pytest.mark.parametrize(("shuffled", "most"), [(False, 7), (True, 11)])
def test_a_grid_needs_few_colours_in_any_order(shuffled, most):
    line = band_pattern(60, 1, 1).astype(float)
    pattern = sp.csr_array(sp.kronsum(line, line))
    if shuffled:
        order = np.random.default_rng(0).permutation(3600)
        pattern = pattern[order][:, order]
    colours = colour_columns(pattern)
    assert_proper(pattern, colours)
    assert colours.max() < most


@pytest.mark.parametrize(
    ("m", "dim", "width", "periodic", "species", "most"),
    [
        (48, 2, 1, False, 1, 5),
        (48, 2, 1, False, 2, 6),
        (50, 2, 1, True, 1, 5),
        (32, 2, 1, True, 1, 8),
        (40, 2, 2, True, 1, 10),
        (14, 3, 1, True, 1, 7),
    ],
)
def test_a_stencil_needs_about_a_colour_for_each_point(m, dim, width, periodic, species, most):
    distance = np.abs(np.arange(m) - np.arange(m)[:, None])
    near = (distance <= width) | (periodic & (distance >= m - width))
    grid = line = sp.csr_array(near, dtype=float)
    for _ in range(dim - 1):
        grid = sp.kronsum(grid, line)
    local = sp.kron(np.ones((species, species)), sp.eye_array(m**dim), format="csr")
    pattern = sp.csr_array(sp.block_diag([grid] * species) + local)
    colours = colour_columns(pattern)
    assert_proper(pattern, colours)
    assert colours.max() < most


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.integers(4, 12), st.integers(4, 12), st.integers(0, 3), st.integers(0, 99))
def test_stray_entries_on_a_grid_are_respected(lines, points, strays, seed):
    pattern = sp.kronsum(*(band_pattern(m, 1, 1).astype(float) for m in (points, lines))).tolil()
    for row, column in np.random.default_rng(seed).integers(lines * points, size=(strays, 2)):
        pattern[row, column] = 1
    assert_proper(pattern.tocsr(), colour_columns(sp.csr_array(pattern)))


def test_explicit_zeros_and_wide_indices_count():
    pattern = band_pattern(20, 2, 1).astype(float)
    pattern.data[:] = 0
    pattern.indices, pattern.indptr = (a.astype(int) for a in (pattern.indices, pattern.indptr))
    assert colour_columns(pattern).max() == 3


@pytest.mark.parametrize(("rows", "columns"), [(1, 20_000), (20_000, 1), (1, 500)])
def test_dense_rows_and_columns_take_no_square_memory(rows, columns):
    n = 20_000
    block = sp.csr_array(np.ones((rows, columns), dtype=bool))
    block.resize((n, n))
    pattern = band_pattern(n, 1, 1) + block
    colour_columns(band_pattern(3, 1, 1))  # imports
    tracemalloc.start()
    colours = colour_columns(pattern)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_proper(pattern, colours)
    assert colours.max() <= columns + 3
    assert peak < 300 * n


@pytest.mark.parametrize(("n", "lower", "upper"), [(6, 2, 1), (4, 0, 0), (3, 7, 0), (1, 1, 1)])
def test_band_pattern(n, lower, upper):
    expected = np.triu(np.tril(np.ones((n, n), dtype=bool), upper), -lower)
    assert np.array_equal(band_pattern(n, lower, upper).toarray(), expected)
