"""Algebraic unknowns that jump, or have an infinite slope, at times that are not given."""

import numpy as np
import pytest
import scipy.integrate

import mol_rk

pytestmark = pytest.mark.filterwarnings("ignore:`y0` is inconsistent")


@pytest.mark.parametrize(
    ("fun", "end", "y0", "right"),
    [
        (lambda t, y: [y[1], t - y[1] * abs(y[1])], 4, [0, 0], [16 / 3, 2]),
        (lambda t, y: [y[1] - y[0], (1 if t < 1 else 3) - y[1]], 2, [1, 1], [3 - 2 / np.e, 3]),
        (lambda t, y: [-y[0], np.sinh(19.5 * (y[1] - 3.8)) - 1e3], 1, [1, 0], [1 / np.e, 4.18979]),
        (lambda t, y: [y[1], max(t - 1, 0) - y[1] * abs(y[1])], 5, [0, 0], [16 / 3, 2]),
        (lambda t, y: [y[1], 1 - t - y[1] * abs(y[1])], 5, [0, 1], [-14 / 3, -2]),
        (lambda t, y: [y[1], (1 if y[0] < 1 else 27) - y[1] ** 3], 2, [0, 1], [4, 3]),
        (lambda t, y: [y[1], (1 if t > -1 else 3) - y[1]], -2, [0, 1], [-4, 3]),
    ],
    ids=[
        "a flow starts from rest",
        "an algebraic unknown jumps",
        "a guess is volts away",
        "a flow starts after a rest",
        "a flow turns",
        "the state sets off a jump",
        "backward",
    ],
)
def test_constraints(fun, end, y0, right):
    sol = mol_rk.solve_ivp(fun, (0, end), y0, mass=[1, 0])
    assert sol.stats.nfev <= 10_000
    assert sol.success and sol.y_last == pytest.approx(right, rel=1e-2)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
def test_output_and_events_see_the_jump(method):
    sol = mol_rk.solve_ivp(
        lambda t, y: [y[1], (1 if t < 1 else 3) - y[1]], (0, 2), [0, 1], method,
        t_eval=[1 - 1e-8, 1 + 1e-8, 2], events=lambda t, y: y[1] - 2, mass=[1, 0], rtol=1e-8,
    )  # fmt: skip
    np.testing.assert_allclose(sol.y, [[1, 1, 4], [1, 3, 3]], rtol=1e-6)
    np.testing.assert_allclose(sol.t_events, [[1]], rtol=1e-9)
    assert "jumps" in [decision.topic for decision in sol.stats.decisions]


def test_a_tank_runs_dry():
    sol = mol_rk.solve_ivp(
        lambda t, y: [-y[1], y[0] - y[1] * abs(y[1])], (0, 6), [4, 2], "sdirk4", mass=[1, 0]
    )
    assert sol.success and sol.y_last == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "constraint", [lambda t, z: 1 - (1 - t) * z, lambda t, z: 1 - t - z * z], ids=["pole", "fold"]
)
def test_the_end_of_a_solution_is_not_crossed(constraint):
    sol = mol_rk.solve_ivp(lambda t, y: [y[1], constraint(t, y[1])], (0, 2), [1, 1], mass=[1, 0])
    assert not sol.success and sol.t_last == pytest.approx(1)


def test_derivatives_do_not_pass_over_a_jump_in_silence():
    def fun(t, y, p):
        return [y[1], (1 if t < p[0] else 3) - y[1]]

    sol = mol_rk.forward_sensitivity(fun, (0, 2), [0, 1], [1.0], [2], mass=[1, 0])
    assert not sol.success or sol.dy_dp[0, 0, 0] == pytest.approx(-2, rel=1e-2)


def test_a_row_of_tanks_starts_from_rest():
    def fun(t, y):
        h, q = y.reshape(2, -1)
        return np.r_[-np.diff(q, prepend=0), -np.diff(h, append=0) - q * abs(q)]

    def ode(t, h):
        return -np.diff(np.sqrt(np.maximum(-np.diff(h, append=0), 0)), prepend=0)

    full = np.repeat([1.0, 0], 4)
    sol = mol_rk.solve_ivp(fun, (0, 0.5), full, mass=full)
    right = scipy.integrate.solve_ivp(ode, (0, 0.5), full[:4], rtol=1e-6).y[:, -1]
    assert sol.success and sol.y_last[:4] == pytest.approx(right, rel=1e-3)


def test_fixed_steps_start_a_flow_from_rest():
    sol = mol_rk.solve_ivp(
        lambda t, y: [y[1], t - y[1] * abs(y[1])], (0, 4), [0, 0], mass=[1, 0], dt=0.25
    )
    assert sol.success and sol.y_last == pytest.approx([16 / 3, 2], rel=1e-3)


def test_the_estimate_of_the_error_follows_a_jump():
    def fun(t, y):
        return [y[1] - y[0], (1 if t < 1 else 27) - y[1] ** 3]

    sol = mol_rk.solve_ivp(fun, (0, 2), [1, 1], mass=[1, 0], t_eval=[2], estimate_error=True)
    assert abs(sol.error[0, 0]) == pytest.approx(abs(sol.y_last[0] - 3 + 2 / np.e), abs=1e-4)
