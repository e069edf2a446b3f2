"""The Jacobian from `fun` alone, where rows are dense through a few sums, and on small systems."""

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from mol_rk.jacobian.discovered import Discovered
from mol_rk.jacobian.sources import Structure
from tests.driver.setups import laplacian

M = 40
N = M * M
L = sp.csr_array(laplacian(M, 2))
PATCH = np.arange(N) % 7 == 0
STATE = 1 + np.sin(np.arange(N) / 50) / 2


class Counted:
    vectorized, workers = False, 1

    def __init__(self, fun):
        self.fun, self.calls = fun, 0

    def __call__(self, t, y):
        self.calls += 1
        return self.fun(t, y)


def source(rhs, n=N):
    fun = Counted(rhs)
    return Discovered(fun, np.full(n, 1e-3), [0.4, 0.8]), fun


# Each has `fun`, and the diagonal that its local terms add to L. The sums are of the size 1000.
SUMS = {
    "mean": (lambda t, y: L @ y + 500 * (y**2 - np.mean(y**2)), lambda y: 1000 * y),
    "thermostat": (lambda t, y: L @ y + 1000 * PATCH * (2 - y.mean()), lambda y: 0 * y),
    "logistic": (lambda t, y: L @ y - 1000 * y * y.mean(), lambda y: 0 * y - 1000 * y.mean()),
    "two sums": (
        lambda t, y: L @ y + 1000 * np.where(PATCH, y[: N // 2].mean(), np.mean(STATE * y)),
        lambda y: 0 * y,
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_the_sums_stay_out_of_the_sparse_part(name):
    rhs, diagonal = SUMS[name]
    jacobian, fun = source(rhs)
    jacobian(0.0, STATE)
    assert not jacobian.complete and fun.calls < 230
    # Zeros get far shorter steps than their neighbours, which magnifies what is left of a sum.
    for y in STATE, np.where(np.arange(N) % 5, STATE[::-1], 0):
        for matrix in jacobian(0.0, y), jacobian.approximate(0.0, y, None):
            assert matrix.nnz == L.nnz
            # An entry may hold its own part of a sum, which is up to 1500 / 800.
            assert abs(matrix - L - sp.diags_array(diagonal(y))).max() < 3
    fun.calls = 0
    assert not jacobian.mend(0.0, 2 * STATE) and fun.calls < 45


def test_a_controller_that_reads_all_and_drives_all():
    def rhs(t, y):
        return np.append(L @ y[:-1] + 50 * y[-1], 1000 * (2 - y[:-1].mean()) - 3 * y[-1])

    jacobian, _ = source(rhs, N + 1)
    expected = sp.block_array([[L, np.full((N, 1), 50.0)], [None, [[-3.0]]]])
    assert abs(jacobian(0.0, np.append(STATE, 0.1)) - expected).max() < 1e-2
    assert not jacobian.complete


def test_a_sum_that_is_switched_on_later():
    jacobian, _ = source(lambda t, y: L @ y - 1000 * max(y.mean() - 5, 0))
    jacobian(0.0, STATE)
    assert jacobian.complete
    assert jacobian.mend(0.0, 10 * STATE) and not jacobian.complete
    assert abs(jacobian(0.0, 10 * STATE) - L).max() < 1


def test_a_small_system_with_a_mean_is_differenced_whole():
    jacobian, _ = source(lambda t, y: y.mean() - y, 300)
    np.testing.assert_allclose(jacobian(0.0, STATE[:300]), 1 / 300 - np.eye(300), atol=1e-6)
    assert jacobian.complete


def test_a_limiter_on_few_cells_saves_calls_over_dense_differences():
    n = 60

    def fun(t, u):
        left = u - np.roll(u, 1)
        right = np.roll(left, -1)
        face = u + np.where(left * right > 0, np.where(abs(left) < abs(right), left, right), 0) / 2
        return n * (np.roll(face, 1) - face)

    u0 = 1.0 + (np.arange(n) < n // 3)
    found = mol_rk.solve_ivp(fun, (0, 0.2), u0)
    dense = mol_rk.solve_ivp(fun, (0, 0.2), u0, jac_sparsity=np.ones((n, n)))
    np.testing.assert_allclose(found.y_last, dense.y_last, atol=5e-3)
    assert found.nfev < dense.nfev / 2


def test_a_sum_that_saturates_in_all_rows_but_the_controllers():
    def rhs(t, y):
        error = 2 - y[:-1].mean()
        return np.append(L @ y[:-1] + 1000 * PATCH * (error if t < 0.5 else 1.0), error)

    jacobian, _ = source(rhs, N + 1)
    matrix = jacobian(0.0, np.append(STATE, 0.1))
    assert sp.issparse(matrix) and abs(matrix[:N, :N] - L).max() < 3


def test_a_pattern_with_as_many_colours_as_columns_is_not_verified():
    """Collocation on a square: each row reads a whole line in each direction."""
    line = sp.csr_array(np.random.default_rng(0).normal(size=(24, 24)))
    matrix = sp.kronsum(line, line, format="csr")
    jacobian, fun = source(lambda t, y: matrix @ y, 24**2)
    assert jacobian.find_structure(0.0, STATE[: 24**2]) is Structure.DENSE
    assert fun.calls < 1.2 * 24**2


def test_a_dense_column_beside_a_dense_row_is_not_mirrored_into_it():
    """Becker and Döring's clusters grow by monomers, which every size reads and uses up."""
    size = np.arange(1.0, 1001)
    gain = size ** (1 / 3)
    loss = gain * np.exp(4 / gain)

    def fun(t, c):
        flux = gain[:-1] * c[0] * c[:-1] - loss[1:] * c[1:]
        return np.r_[-flux[0] - flux.sum(), -np.diff(flux), flux[-1]]

    sol = mol_rk.solve_ivp(fun, (0, 2000), 14.0 * (size == 1), "radau", atol=1e-10)
    assert sol.success and size @ sol.y_last == pytest.approx(14, rel=5e-3)
    assert sol.nfev < 3000  # a colour for each column takes 1,000 for each Jacobian
