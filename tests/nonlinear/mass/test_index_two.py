"""Systems of index 2: a projected flow with an exact solution, and what is not of index 2."""

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from pde_examples.models import MODELS

RNG = np.random.default_rng(1)
GRADIENT, MIXING = RNG.normal(size=(5, 2)), RNG.normal(size=(5, 5)) / 3 - np.eye(5)
MASS = np.r_[np.ones(5), 0, 0]
PHASES = np.arange(7.0)


def exact(t):
    return np.sin(np.add.outer(PHASES, 2 * np.asarray(t)))


def momentum(y):
    u, p = y[:5], y[5:]
    return MIXING @ u - u * np.roll(u, 1) - GRADIENT @ p


def flow(t, y):
    """A velocity with a prescribed divergence, and the pressure that holds it there."""
    force = 2 * np.cos(PHASES + 2 * t)[:5] - momentum(exact(t))
    return np.r_[momentum(y) + force, GRADIENT.T @ (y - exact(t))[:5]]


@pytest.mark.parametrize(
    ("method", "velocity", "pressure", "steps"),
    [("radau1", 1, 1, 50), ("radau3", 3, 2, 40), ("radau5", 5, 3, 24)],
)
def test_orders_of_velocity_and_pressure(method, velocity, pressure, steps):
    """They are 2s − 1 and s (Hairer and Wanner, Solving ODEs II, section VII.4)."""
    errors = []
    for count in steps, 2 * steps:
        sol = mol_rk.solve_ivp(flow, (0, 1), exact(0), method, mass=MASS, dt=1 / count)
        error = np.abs(sol.y - exact(sol.t))
        errors.append([error[:5].max(), error[5:].max()])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [velocity, pressure], atol=0.15)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_the_tolerance_holds_in_any_unit_of_time(tol, unit):
    sol = mol_rk.solve_ivp(
        lambda t, y: flow(t / unit, y),
        (0, 3 * unit),
        exact(0),
        mass=unit * MASS,
        rtol=tol,
        atol=tol,
    )
    wanted = exact(sol.t / unit)
    error = abs(sol.y - wanted) / (tol * (1 + abs(wanted)))
    assert sol.success and sol.stats.steps < 60
    assert error[:5].max() < 1 and error[5:].max() < 10


def test_a_very_short_first_step():
    sol = mol_rk.solve_ivp(
        flow, (0, 1), exact(0), mass=MASS, rtol=1e-8, atol=1e-8, first_step=1e-10
    )
    assert sol.success and sol.stats.steps < 50
    np.testing.assert_allclose(sol.y_last, exact(1), atol=1e-7)


@pytest.mark.parametrize("solver", ["dense", "lu"])
def test_the_start_is_projected_and_gets_its_pressure(solver):
    y0 = np.r_[exact(0)[:5] + GRADIENT @ [1.0, -2.0], 0, 0]
    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(flow, (0, 1), y0, mass=MASS, rtol=1e-6, linear_solver=solver)
    np.testing.assert_allclose(sol.y[:, [0, -1]], exact([0, 1]), atol=2e-5)


def test_a_consistent_mass_and_a_constraint_of_index_one_beside():
    inertia = np.eye(5) + 0.1

    def fun(t, y):
        rates = flow(t, y[:7])
        return np.r_[inertia @ rates[:5], rates[5:], y[7] - y[0] * y[5]]

    y0, mass = np.r_[exact(0), 0], sp.block_diag([sp.csr_array(inertia), np.zeros((3, 3))])
    sol = mol_rk.solve_ivp(fun, (0, 1), y0, mass=mass, rtol=1e-6)
    np.testing.assert_allclose(sol.y_last, np.r_[exact(1), exact(1)[0] * exact(1)[5]], atol=2e-5)


@pytest.mark.parametrize("method", ["sdirk4", "esdirk3", "lobatto_iiic4"])
def test_other_methods_refuse_it_by_name(method):
    with pytest.raises(ValueError, match=f"index 2.*component 5.*{method}.*'radau'"):
        mol_rk.solve_ivp(flow, (0, 1), exact(0), method, mass=MASS)


def test_an_entry_that_vanishes_at_the_start_is_no_sign_of_index_two():
    def fun(t, y):
        return [-y[1], y[0] - y[1] ** 3]

    def jac(t, y):
        return [[0, -1], [1, -3 * y[1] ** 2]]

    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(fun, (0, 1), [1.0, 0.0], "sdirk4", mass=[1, 0], jac=jac)
    np.testing.assert_allclose(sol.y[:, [0, -1]], [[1, 3**-1.5], [1, 3**-0.5]], rtol=2e-3)


def test_dependent_constraints_are_a_failure_at_the_start():
    def fun(t, y):
        return [y[2] - y[3], y[3] - y[2], y[0] - y[1], y[1] - y[0] + 1]

    sol = mol_rk.solve_ivp(fun, (0, 1), np.zeros(4), mass=[1, 1, 0, 0])
    assert not sol.success and sol.t_last == 0 and "pressure needs one fixed value" in sol.message


@pytest.mark.parametrize("tolerance", [2e-11, 1e-11])
def test_rounding_in_the_pressure_does_not_end_a_run_at_a_tight_tolerance(tolerance):
    cavity = MODELS["cavity_mac"](12)
    given, scale = (cavity.fun, (0, 3), cavity.y0), cavity.atol_per_rtol
    loose, tight = (
        mol_rk.solve_ivp(*given, mass=cavity.mass, rtol=tol, atol=tol * scale)
        for tol in (1e-8, tolerance)
    )
    assert tight.success and tight.stats.newton_failures < 10
    np.testing.assert_allclose(tight.y_last, loose.y_last, atol=1e-7)


def circuit(t, y, resistance):
    """Without the resistance, the source holds the capacitor's voltage, and the index is 2."""
    return [y[1] - y[0], np.sin(t) - y[0] - resistance * y[1]]


def test_a_short_circuit_raises_the_index_at_a_stop():
    sol = mol_rk.solve_ivp(
        lambda t, y: circuit(t, y, t < 2), (0, 5), [0, 0], mass=[1, 0], tstops=[2]
    )
    assert sol.success and sol.y_last[0] == pytest.approx(np.sin(5), rel=1e-2)


def test_a_method_that_cannot_go_on_with_index_two_keeps_its_output():
    sol = mol_rk.solve_ivp(
        lambda t, y: circuit(t, y, t < 2), (0, 5), [0, 0], "sdirk4", mass=[1, 0], tstops=[2]
    )
    assert not sol.success and sol.t_last == 2 and "index 2" in sol.message


def after_the_short(t):
    """The state once a resistance of 1 has come in at t = 2."""
    forced = (2 * np.sin([2, t]) - np.cos([2, t])) / 5
    voltage = forced[1] + (np.sin(2) - forced[0]) * np.exp(4 - 2 * t)
    return [voltage, np.sin(t) - voltage]


@pytest.mark.parametrize("tstops", [None, [2]])
def test_an_unknown_whose_index_falls_is_held_to_the_tolerance(tstops):
    times = 2 + np.logspace(-7, 0, 8)
    options = {"mass": [1, 0], "tstops": tstops, "t_eval": times, "rtol": 1e-6}
    sol = mol_rk.solve_ivp(lambda t, y: circuit(t, y, t > 2), (0, 3), [0, 1], **options)
    np.testing.assert_allclose(sol.y.T, [after_the_short(t) for t in times], atol=5e-6)
    indices = [one.choice for one in sol.stats.decisions if one.topic == "index"]
    assert (indices[0], indices[-1]) == ("2", "1")


def test_the_index_rises_and_falls_at_restarts():
    run = mol_rk.Integrator(circuit, 0, [0, 0], args=(1,), mass=[1, 0], rtol=1e-6)
    run.advance(1)
    run.restart(args=(0,))
    assert run.advance(2) == pytest.approx([np.sin(2), np.sin(2) + np.cos(2)], abs=1e-4)
    run.restart(args=(1,))
    assert run.advance(3) == pytest.approx(after_the_short(3), abs=1e-5)


@pytest.mark.parametrize("end", [3e3, 3e9])
def test_a_long_span_does_not_loosen_the_pressure(end):
    options = {"mass": MASS, "rtol": 1e-6, "atol": 1e-6, "callback": lambda t, y: t > 3}
    sol = mol_rk.solve_ivp(flow, (0, end), exact(0), **options)
    np.testing.assert_allclose(sol.y, exact(sol.t), atol=2e-5)
