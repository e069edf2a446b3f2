"""The stabilised explicit method of order 4, against exact solutions."""

import numpy as np
import pytest
from scipy.linalg import expm

import mol_rk
from tests.steppers.test_rkc import (
    MODE,
    L,
    X,
    decaying,
    heat,
    in_tolerances,
    pulsing,
    reaction_diffusion,
)


def solve(fun, span, y0, tol=1e-4, **options):
    sol = mol_rk.solve_ivp(fun, span, y0, "rock4", rtol=tol, atol=tol, **options)
    assert sol.success, sol.message
    return sol


@pytest.mark.parametrize("reach", [0, 30, 1000])
def test_fixed_steps_show_order_four(reach):
    def error(steps):
        def fun(t, y):  # the last unknown only sets the number of stages
            return [-2 * t * y[0] ** 2, y[0] - y[1] + np.arctan(t), -reach * steps * y[2]]

        sol = solve(fun, (0, 1), [1, 0, 0], dt=1 / steps)
        return np.linalg.norm(sol.y_last[:2] - [0.5, np.pi / 4])

    assert np.log2(error(20) / error(40)) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("reach", [1, 7, 40, 300, 1000])
def test_a_step_is_stable_with_few_stages(reach):
    z, times = -np.linspace(0, reach, 2000), set()
    sol = solve(lambda t, y: times.add(t) or z * y, (0, 1), np.ones(len(z)), dt=1)
    assert abs(sol.y_last).max() <= 1
    assert len(times) <= 8 + 1.2 * np.sqrt(1.2 * reach / 0.35)  # Abdulle's interval is 0.35 s²


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
def test_the_error_is_held_at_and_between_steps(tol):
    rough, times = 1.0 * (X < 0.4), np.linspace(0, 0.1, 12)
    sol = solve(heat, (0, 0.1), rough, tol, t_eval=times)
    assert in_tolerances(sol.y, np.transpose([expm(t * L) @ rough for t in times]), tol) < 3
    times = np.linspace(0, 1, 50)
    sol = solve(reaction_diffusion, (0, 1), MODE, tol, t_eval=times)
    assert in_tolerances(sol.y, pulsing(times), tol) < 3


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_the_error_is_held_where_boundary_values_move(tol):
    def exact(t):
        return np.multiply.outer(1 + X, np.cos(10 * t))

    def fun(t, y):
        return L @ (y - exact(t)) - 10 * np.sin(10 * t) * (1 + X)

    times = np.linspace(0, 1, 50)
    assert in_tolerances(solve(fun, (0, 1), 1 + X, tol, t_eval=times).y, exact(times), tol) < 3


def test_fun_is_not_read_beyond_a_stop_or_the_end():
    def fun(t, y):
        assert t <= 0.15
        return (0.1 if t < 0.1 else 2) * (L @ y)

    sol = solve(fun, (0, 0.15), MODE, 1e-7, tstops=[0.1])
    exact = decaying(0.1 * sol.t + 1.9 * np.maximum(0, sol.t - 0.1))
    assert in_tolerances(sol.y, exact, 1e-7) < 3 and sol.stats.rejected <= 2


def test_it_has_no_tableau():
    with pytest.raises(ValueError, match=r"'rock4'.*no fixed tableau.*order 4"):
        mol_rk.tableau("ROCK4")


def insulated(u):
    return len(u) ** 2 * np.diff(u, 2, prepend=u[:1], append=u[-1:])


START = 1 + np.cos(np.pi * (np.arange(300) + 0.5) / 300) / 2


@pytest.mark.parametrize("method", ["auto", "rock4"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_a_source_switches_on(method, rtol):
    def fun(t, u):
        return 1e-4 * insulated(u) + (t > 5)

    sol = mol_rk.solve_ivp(fun, (0, 10), START, method, rtol=rtol, atol=rtol / 1e3)
    assert sol.success and sol.y_last.mean() == pytest.approx(6, rel=5 * rtol)


@pytest.mark.parametrize("method", ["auto", "rock4", "rkc2"])
@pytest.mark.parametrize("seed", range(3))
def test_a_source_from_a_table(method, seed):
    knots, values = np.linspace(0, 10, 12), np.random.default_rng(seed).random(12)

    def fun(t, u):
        return 1e-4 * insulated(u) + np.interp(t, knots, values)

    sol = mol_rk.solve_ivp(fun, (0, 10), START, method, rtol=1e-6, atol=1e-6)
    added = (values[1:] + values[:-1]) @ np.diff(knots) / 2
    assert sol.success and sol.y_last.mean() == pytest.approx(1 + added, rel=1e-5)
