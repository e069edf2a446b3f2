"""Both kinds of passes, against dense products."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from mol_rk.linalg.passes import Passes
from mol_rk.linalg.simd.passes import CompiledPasses
from mol_rk.runtime import ranges

SIZES = 1, 31, 32, 203


@pytest.fixture(params=[None, 1, 3])
def passes(request, monkeypatch):
    monkeypatch.setattr(ranges, "LEAST_WORK", 10)
    return Passes() if request.param is None else CompiledPasses(request.param)


@pytest.mark.parametrize("size", SIZES)
def test_rows_are_combined(passes, size):
    rng = np.random.default_rng(size)
    rows, weights = rng.normal(size=(5, size + 3))[:, :size], rng.normal(size=(5, 3)).T
    expected = np.einsum("jk,ki", weights, rows).T
    np.testing.assert_allclose(passes.combine(weights[1], rows), expected[1], atol=1e-13)
    out = np.full((3, size + 3), 7.0)
    passes.combine(weights, rows, out[:, :size])
    np.testing.assert_allclose(out[:, :size], expected, atol=1e-13)
    assert (out[:, size:] == 7).all()


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, np.array, aslinearoperator])
@pytest.mark.parametrize("size", SIZES)
def test_products(passes, size, form):
    rng = np.random.default_rng(size)
    dense = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.1)
    x, base, term = *rng.normal(size=(2, size)), rng.normal(size=(size, 2))[:, 0]
    matrix, out = form(dense), np.full(size, np.nan)
    np.testing.assert_allclose(passes.product(matrix, x, None, out), dense @ x, atol=1e-12)
    passes.product(matrix, x, term, out, base)
    np.testing.assert_allclose(out, dense @ base + dense @ x + term, atol=1e-12)


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-6), ("f8", 1e-14)])
@pytest.mark.parametrize("size", SIZES)
def test_a_difference_is_scaled_and_added_back(passes, size, dtype, rtol):
    rng = np.random.default_rng(size)
    a, b = rng.uniform(1, 2, (2, 3, size + 3))[..., :size]
    scale, difference = rng.uniform(1, 9, size), np.empty((3, size), dtype)
    passes.scaled_difference(a, b.copy(), scale, difference)
    np.testing.assert_allclose(difference, (a - b) * scale, rtol)
    passes.add_scaled(difference, 1 / scale, b)
    np.testing.assert_allclose(b, a, rtol)
