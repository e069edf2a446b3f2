"""Problems at the limits of floating point: sizes far apart, noise in `fun`, very short times."""

import numpy as np
import pytest

import mol_rk
from pde_examples.gallery.grid import grid
from tests.driver.setups import UNSYMMETRIC, in_tolerances, setups
from tests.linalg.awkward import islands


@setups(fixed=[False], methods=["radau", "sdirk4", "gauss4", "esdirk3"], solvers=UNSYMMETRIC)
@pytest.mark.parametrize(("start", "atol"), [(1e12, 1e-6), (1e20, 1e-6), (1, 1e-20)])
@pytest.mark.parametrize("pairs", [1, 5])
def test_a_decay_pair_whose_sizes_cross_by_many_orders(setup, start, atol, pairs):
    def fun(t, y):
        return np.column_stack([-y[::2], y[::2] - 0.1 * y[1::2]]).ravel()

    sol = setup.solve(fun, (0, 100), [start, 0] * pairs, atol=atol)
    assert sol.success and sol.stats.newton_failures < 3
    assert sol.y_last[1] == pytest.approx(start * np.exp(-10) / 0.9, rel=3e-3)


@setups(fixed=[False], methods=["radau", "sdirk4"], solvers=["auto", "band", "lu", "amg"])
@pytest.mark.parametrize("with_jac", [True, False])
def test_a_steady_state_with_a_singular_jacobian(setup, with_jac):
    A, (x, y) = grid(32, 2, "neumann")
    sol = setup.solve(lambda t, u: A @ u, (0, 1e13), x * y, jac=A if with_jac else None)
    assert sol.success and sol.stats.steps < 60
    assert in_tolerances(sol.y_last, 0.25) < 0.2


@pytest.mark.parametrize("points", range(29, 34))
def test_a_rest_is_found_where_rounding_only_slows_the_iteration(points):
    A, (x, y) = grid(points, 2, "neumann")
    sol = mol_rk.solve_ivp(
        lambda t, u: A @ u, (0, 1e13), x * y, "sdirk4", jac=A, linear_solver="amg"
    )
    assert sol.success and sol.stats.steps < 60
    assert in_tolerances(sol.y_last, 0.25) < 0.2


def test_a_state_at_rest_moves_again_when_a_source_begins():
    A, (x, y) = grid(32, 2, "neumann")

    def fun(t, u):
        return A @ u - 1e-9 * (t > 1e12) * (u - 1)

    sol = mol_rk.solve_ivp(fun, (0, 1e13), x * y, t_eval=[9e11, 1e13])
    assert sol.success and in_tolerances(sol.y, np.array([0.25, 1])) < 1


def test_a_slow_decay_beside_a_very_fast_exchange_is_not_taken_for_rest():
    def fun(t, y):
        exchange = 1e15 * (y[0] - y[1])
        return [-exchange - 0.2 * y[0], exchange]

    sol = mol_rk.solve_ivp(fun, (0, 30), [1.0, 1.0])
    assert sol.success and in_tolerances(sol.y_last, np.exp(-3)) < 3


@pytest.mark.parametrize("method", ["radau", "sdirk4"])
@pytest.mark.parametrize("start", [1, -2])
def test_a_transient_below_the_spacing_of_the_times_says_to_shift_time(method, start):
    def run(t0):
        return mol_rk.solve_ivp(lambda t, y: 1e50 / y, (t0, t0 + 1), [1e6], method)

    assert "shift time" in run(start).message and "blow up" not in run(start).message
    assert run(0).y_last == pytest.approx(2**0.5 * 1e25, rel=3e-3)


@pytest.mark.parametrize("method", ["radau", "sdirk4", "gauss4"])
@pytest.mark.parametrize("fun", [lambda t, y: (1e9 - y) - 1e9, lambda t, y: -y.astype("f4")])
def test_a_tolerance_below_the_noise_of_fun_is_reported_promptly(method, fun):
    with pytest.warns(UserWarning, match="rounding noise of `fun`") as caught:
        mol_rk.solve_ivp(fun, (0, 10), [1, 2], method, rtol=1e-12, atol=1e-12, max_steps=450)
    assert len(caught) == 1


def test_a_run_that_noise_has_made_hopeless_fails():
    problem = islands(32)
    with pytest.warns(UserWarning, match="rounding noise"):
        sol = mol_rk.solve_ivp(
            problem.fun, problem.t_span, problem.y0, jac=problem.jac, rtol=1e-13, atol=1e-13
        )
    assert not sol.success and "rounding noise" in sol.message and sol.stats.steps < 1000


def test_kinks_are_not_taken_for_noise():
    def fun(t, y):
        return [np.cos(9 * t), 0, 50 * max(0, 1 - 2e-6 - y[1])]

    sol = mol_rk.solve_ivp(fun, (0, 5000), [0, 1, 1], rtol=1e-10, atol=1e-10, max_steps=450)
    assert "`max_steps`" in sol.message  # and no warning


@pytest.mark.parametrize("rate", [1e-6, 3e-6, 5e-6])
def test_a_slow_decay_is_read_once_a_decade(rate):
    run = mol_rk.Integrator(lambda t, y: -rate * y, 0, [1.0])
    for t in np.logspace(-2, 6, 9):
        run.advance(t)
    assert run.y[0] == pytest.approx(np.exp(-1e6 * rate), rel=1e-2)


@pytest.mark.parametrize("rate", [1e-8, 1e-10])
def test_a_slow_decay_goes_on_after_diffusion_has_come_to_rest(rate):
    A, (x, y) = grid(12, 2, "neumann")
    run = mol_rk.Integrator(lambda t, u: A @ u - rate * u, 0, x * y)
    for t in np.geomspace(1, 1 / rate, 25):
        run.advance(t)
    assert in_tolerances(run.y, 0.25 / np.e) < 1


def test_a_closed_system_rests_although_a_species_is_used_up():
    A, (x, y) = grid(32, 2, "neumann")

    def fun(t, state):
        a, b = state.reshape(2, -1)
        return np.r_[A @ a - a, A @ b + a]

    sol = mol_rk.solve_ivp(fun, (0, 1e13), np.r_[x * y, 0 * x], max_steps=100)
    assert sol.success
    assert in_tolerances(sol.y_last, np.repeat([0, 0.25], len(x))) < 0.2


def test_a_drift_far_below_the_tolerance_still_reaches_its_threshold():
    def fun(t, y):
        return [1e-3 * y[1], (1 if y[0] < 300.001 else 27) - y[1] ** 3]

    sol = mol_rk.solve_ivp(fun, (0, 2), [300, 1], mass=[1, 0])
    assert sol.success and sol.y_last[1] == pytest.approx(3, rel=1e-3)
