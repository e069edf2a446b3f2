"""The Jacobian from `fun` alone, where rows are dense through sums, and on small systems."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from mol_rk.jacobian.discovered import Discovered
from mol_rk.jacobian.sources import Form
from mol_rk.policy.jacobian import choose_form
from mol_rk.problem.transform import StateTransform
from tests.driver.setups import laplacian

M = 40
N = M * M
L = sp.csr_array(laplacian(M, 2))
PATCH = np.arange(N) % 7 == 0
STATE = 1 + np.sin(np.arange(N) / 50) / 2


class Counted:
    vectorized, workers, transform = False, 1, StateTransform(N, False, 1.0)

    def __init__(self, fun):
        self.fun, self.calls = fun, 0

    def __call__(self, t, y):
        self.calls += 1
        return self.fun(t, y)


def source(rhs, n=N):
    fun = Counted(rhs)
    return Discovered(fun, np.full(n, 1e-3), [0.4, 0.8], partial(choose_form, weak=0.0)), fun


# The sums have rates of about 1000.
SUMS = {
    "mean": (lambda t, y: L @ y + 500 * (y**2 - np.mean(y**2))),
    "thermostat": (lambda t, y: L @ y + 1000 * PATCH * (2 - y.mean())),
    "logistic": (lambda t, y: L @ y - 1000 * y * y.mean()),
    "two sums": (
        lambda t, y: L @ y + 1000 * np.where(PATCH, y[: N // 2].mean(), np.mean(STATE * y))
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_the_stencil_is_found_beside_sums_and_products_have_both(name):
    rhs = SUMS[name]
    jacobian, fun = source(rhs)
    assert jacobian.find_form(0.0, STATE) is Form.STENCIL and fun.calls < 260
    for y in STATE, np.where(np.arange(N) % 5, STATE[::-1], 0):
        matrix = jacobian(0.0, y)
        assert matrix.stencil.nnz == L.nnz
        exact = rhs(0, y + 1e-100j * STATE).imag * 1e100  # the complex step
        assert np.abs(matrix @ STATE - exact).max() < 1e-5 * np.abs(exact).max()
    fun.calls = 0
    assert not jacobian.mend(0.0, 2 * STATE) and fun.calls < 55


def test_a_controller_that_reads_all_and_drives_all():
    def rhs(t, y):
        return np.append(L @ y[:-1] + 50 * y[-1], 1000 * (2 - y[:-1].mean()) - 3 * y[-1])

    jacobian, _ = source(rhs, N + 1)
    matrix = jacobian(0.0, np.append(STATE, 0.1))
    expected = np.append(L @ STATE + 50, -1000 * STATE.mean() - 3)
    np.testing.assert_allclose(matrix @ np.append(STATE, 1), expected, atol=1e-2)
    assert abs(matrix.stencil[:N, :N] - L).max() < 1e-2


def test_a_sum_that_is_switched_on_later():
    jacobian, _ = source(lambda t, y: L @ y - 1000 * max(y.mean() - 5, 0))
    assert jacobian.find_form(0.0, STATE) is Form.SPARSE
    assert jacobian.mend(0.0, 10 * STATE)
    matrix = jacobian(0.0, 10 * STATE)
    assert matrix.stencil.nnz == L.nnz
    np.testing.assert_allclose(matrix @ np.ones(N), L @ np.ones(N) - 1000, rtol=1e-4)


def mixed(rate, n=600):
    """Stiff mixing towards the mean, which only a slow source moves. With y(0) and y(1)."""
    rng = np.random.default_rng(0)
    rates, y0 = rate * rng.uniform(1, 30, n), np.ones(n)

    def fun(t, y):
        return rates * (y.mean() - y) + np.cos(t)

    return fun, y0, y0 + np.sin(1)


@pytest.mark.parametrize("rate", [1.0, 1e3, 1e6])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "radau", "linear_solver": "lu"},
        {"method": "sdirk4"},
        {"method": "radau5", "dt": 0.25},
        {"mass": lambda t, y: np.ones(len(y))},
    ],
    ids=["auto", "lu", "sdirk4", "fixed", "varying mass"],
)
def test_a_mean_that_undoes_the_stiffness_of_the_stencil_keeps_moving(rate, options):
    fun, y0, exact = mixed(rate)
    sol = mol_rk.solve_ivp(fun, (0, 1), y0, rtol=1e-5, atol=1e-5, **options)
    assert sol.success and sol.nfev < 3000
    np.testing.assert_allclose(sol.y_last, exact, rtol=2e-5)


def test_a_stencil_is_differenced_beside_a_mean_at_a_state_of_zeros():
    jacobian, _ = source(lambda t, y: L @ y + 1000 * (1 - y.mean()))
    stencil = jacobian(0.0, np.zeros(N)).stencil
    assert abs(stencil - L).max() < 50  # steps of one sign would add 200 to each entry


def test_a_mean_in_the_nonlinear_part_of_a_semilinear_form():
    form = mol_rk.Semilinear(-1e5 * sp.eye_array(600), lambda t, y: 1e5 * y.mean() + 1 + 0 * y)
    sol = mol_rk.solve_ivp(form, (0, 1), np.ones(600), "radau")
    assert sol.success and sol.nfev < 600 and sol.y_last == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("softness", [1e-3, 0], ids=["index 1", "index 2"])
def test_a_multiplier_holds_a_mean(softness):
    n = 18**2
    diffusion, shape = sp.csr_array(laplacian(18, 2)), STATE[:n]

    def fun(t, y):
        gap, force = y[:-1] - shape * (1 + t), y[-1] - np.cos(t)
        return np.append(diffusion @ gap + shape + PATCH[:n] * force, gap.mean() + softness * force)

    mass = np.append(np.ones(n), 0)
    sol = mol_rk.solve_ivp(fun, (0, 1), np.append(shape, 1), mass=mass, rtol=1e-5, atol=1e-5)
    assert sol.success and sol.nfev < 2500
    np.testing.assert_allclose(sol.y_last, np.append(2 * shape, np.cos(1)), atol=1e-4)


def test_constraints_of_index_two_beside_a_mean():
    n = 300
    shape = STATE[:n]

    def fun(t, y):
        u, force = y.reshape(2, n)
        return np.r_[force - 100 * u.mean(), u - np.sin(t) * shape]

    y0, mass = np.r_[0 * shape, shape], np.repeat([1.0, 0], n)
    sol = mol_rk.solve_ivp(fun, (0, 1), y0, mass=mass, rtol=1e-5, atol=1e-5)
    exact = np.r_[np.sin(1) * shape, np.cos(1) * shape + 100 * np.sin(1) * shape.mean()]
    assert sol.success and sol.y_last == pytest.approx(exact, rel=1e-3)


def test_a_mean_pins_a_potential_that_the_stencil_leaves_free():
    n = 150
    wave = np.cos(2 * np.pi * np.arange(n) / n)
    rate = 2 - 2 * np.cos(2 * np.pi / n)

    def fun(t, y):
        u, potential = y.reshape(2, n)
        curvature = np.roll(potential, 1) - 2 * potential + np.roll(potential, -1)
        return np.r_[-potential, curvature + rate * u - 0.01 * potential.mean()]

    sol = mol_rk.solve_ivp(fun, (0, 1), np.r_[wave, wave], mass=np.repeat([1.0, 0], n), rtol=1e-5)
    assert sol.success and sol.y_last == pytest.approx(np.r_[wave, wave] / np.e, abs=1e-4)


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
    stencil = jacobian(0.0, np.append(STATE, 0.1)).stencil[:N, :N]
    assert stencil.nnz == L.nnz and abs(stencil - L).max() < 0.02 * abs(L).max()


def test_a_pattern_with_as_many_colours_as_columns_is_not_verified():
    """Collocation on a square: each row reads a whole line in each direction."""
    line = sp.csr_array(np.random.default_rng(0).normal(size=(24, 24)))
    matrix = sp.kronsum(line, line, format="csr")
    jacobian, fun = source(lambda t, y: matrix @ y, 24**2)
    assert jacobian.find_form(0.0, STATE[: 24**2]) is Form.DENSE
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


@pytest.mark.parametrize("n", [60, 400])
@pytest.mark.parametrize("partner", [np.mean, np.flip])
def test_a_stiff_exchange_that_the_search_has_not_seen_freezes_nothing(partner, n):
    def fun(t, y):
        return 1e4 * (t > 4.2) * (partner(y) - y) + np.cos(t)

    sol = mol_rk.solve_ivp(fun, (0, 5), np.linspace(1, 3, n), "radau", rtol=1e-5, atol=1e-5)
    assert sol.success and sol.y_last == pytest.approx(2 + np.sin(5), abs=2e-5)


@pytest.mark.parametrize("form", [None, "dense", "matrix-free"])
@pytest.mark.parametrize("side", [1, -1], ids=["overflow", "floor"])
@pytest.mark.parametrize("rate", [1e5, 1e7])
def test_a_penalty_switches_off_in_each_form(side, form, rate):
    def fun(t, y):
        return side * (np.cos(t) - rate * np.maximum(side * (y - 5) - 1, 0))

    sol = mol_rk.solve_ivp(fun, (0, 4.5), np.full(24, 5 + side / 2), jac_sparsity=form, rtol=1e-5)
    assert sol.success and sol.nfev < 20_000
    assert sol.y_last == pytest.approx(5 + side * np.sin(4.5), abs=5e-4)
