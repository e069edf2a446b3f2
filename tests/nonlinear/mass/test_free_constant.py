"""A pressure or a potential that nothing pins."""

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk

pytestmark = pytest.mark.filterwarnings("ignore:`y0` is inconsistent")


@pytest.mark.parametrize("n", [3, 4, 5, 6, 8])
def test_a_pressure_has_a_free_constant(n):
    ring, drag = 0.1 * (np.eye(n) - np.roll(np.eye(n), 1, 0)), np.arange(1.0, n + 1)

    def fun(t, y):
        return np.r_[ring.T @ y[n:] - drag * y[:n], ring @ y[:n]]

    ones_then_zeros = np.repeat([1.0, 0.0], n)
    sol = mol_rk.solve_ivp(fun, (0, 1), ones_then_zeros, mass=ones_then_zeros)
    assert sol.stats.nfev <= 5000
    if sol.success:
        assert sol.y_last[:n] == pytest.approx(np.exp(-drag.mean()), rel=1e-2)
    else:
        assert "constant" in sol.message


def insulated_potential(leak):
    """A charge diffuses and drives a potential, between walls that let no field out."""
    n = 30
    gradient = n * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    conductances = sp.diags_array(np.random.default_rng(0).uniform(0.5, 2, n - 1))
    L, unit = -gradient.T @ conductances @ gradient, sp.eye_array(n)
    charge = np.cos(np.pi * (np.arange(n) + 0.5) / n)
    A = sp.block_array([[L, -L / 10], [unit, L - leak * unit]], format="csr")
    return A, np.r_[charge, 0 * charge], np.repeat([1.0, 0], n)


@pytest.mark.parametrize("with_jac", [False, True])
@pytest.mark.parametrize("solver", ["dense", "band", "lu", "krylov"])
def test_a_floating_potential_is_refused_at_once(solver, with_jac):
    A, y0, mass = insulated_potential(0)
    options = {"mass": mass, "jac": A if with_jac else None, "linear_solver": solver}
    sol = mol_rk.solve_ivp(lambda t, y: A @ y, (0, 0.1), y0, **options)
    assert not sol.success and sol.t_last == 0
    assert "free constant" in sol.message and "pin it" in sol.message


def test_a_weak_leak_is_a_pin():
    ends = []
    for leak in 1e-3, 1e-6:
        A, y0, mass = insulated_potential(leak)
        sol = mol_rk.solve_ivp(mol_rk.Linear(A), (0, 0.1), y0, mass=mass, atol=1e-4)
        assert sol.success
        ends.append(sol.y_last)
    np.testing.assert_allclose(*ends, atol=1e-3)


def test_a_circuit_without_a_ground():
    """Its mass has no row of zeros."""
    capacitor, resistors = np.array([1.0, -1, 0]), np.array([[0.3, 0, -0.3], [0, 0.7, -0.7]])
    mass = np.outer(capacitor, capacitor) + np.outer([0, 1, -1], [0, 1, -1]) / 3
    sol = mol_rk.solve_ivp(mol_rk.Linear(-resistors.T @ resistors), (0, 1), [1, 0, 0], mass=mass)
    assert not sol.success and "free constant" in sol.message


def test_a_valve_closes_and_sets_the_pressure_free():
    def fun(t, y):
        q, p = y[0], y[1:]
        return [0.3 * (p[0] - p[1]) - q, 0.7 * q + (t < 1) * (p[0] - 1), (t < 1) * p[1] - 0.7 * q]

    sol = mol_rk.solve_ivp(fun, (0, 2), [0, 1, 0], mass=[1, 0, 0], tstops=[1])
    assert not sol.success and sol.t_last == 1 and "free constant" in sol.message


def test_a_pressure_whose_cells_have_units_of_their_own():
    """The free vector is no constant, and a Jacobian by differences gives it only roughly."""
    n, rng = 40, np.random.default_rng(0)
    ring, units = np.eye(n) - np.roll(np.eye(n), 1, 0), rng.uniform(0.5, 2, n)

    def fun(t, y):
        return np.r_[ring.T @ (units * y[n:]) - units * y[:n], ring @ y[:n]]

    sol = mol_rk.solve_ivp(fun, (0, 1), np.ones(2 * n), mass=np.repeat([1.0, 0], n))
    assert not sol.success and sol.t_last == 0 and "free constant" in sol.message
