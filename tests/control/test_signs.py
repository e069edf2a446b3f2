"""Concentrations that turn negative in error, and signs that rightly change."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.special import wrightomega

import mol_rk
from pde_examples.gallery import PROBLEMS
from pde_examples.gallery.grid import bump, grid


@pytest.mark.parametrize("given", [True, False])
def test_no_tolerance_leaves_an_enzyme_with_negative_concentrations(given):
    """Newton's iteration finds the second equilibrium at about one loose tolerance in fifty."""
    problem = PROBLEMS["enzyme_2d"](16)
    for tolerance in np.geomspace(6e-3, 6e-4, 30):
        options = {"jac": problem.jac if given else None, "rtol": tolerance, "atol": tolerance}
        sol = mol_rk.solve_ivp(problem.fun, problem.t_span, problem.y0, **options)
        assert sol.success and sol.y_last.min() > -5 * tolerance


def uptake(t, c):
    return -c / (1e-3 + c)


def exact_uptake(start, t):
    return 1e-3 * wrightomega((start - t) / 1e-3 + np.log(start / 1e-3)).real


@pytest.mark.parametrize("method", ["auto", "radau", "sdirk4", "rock4"])
def test_uptake_beyond_its_pole_is_never_a_success(method):
    start = np.linspace(0.3, 0.9, 5)
    for tolerance in np.geomspace(1e-2, 1e-4, 7):
        sol = mol_rk.solve_ivp(uptake, (0, 1), start, method, rtol=tolerance, atol=tolerance)
        error = sol.y_last - exact_uptake(start, sol.t_last)
        assert np.sqrt(np.mean(error**2)) < 6 * tolerance
        assert sol.success or "turns negative" in sol.message
    assert sol.success


def test_the_message_names_the_component_and_cures_that_work():
    def run(**options):
        return mol_rk.solve_ivp(uptake, (0, 1), [2.0, 0.5], **{"atol": 1e-2} | options)

    sol = run()
    assert not sol.success and 0.5 < sol.t_last < 0.6
    assert all(word in sol.message for word in ("component 1", "`bounds`", "`atol`"))
    for cure in {"bounds": (0, np.inf)}, {"atol": 1e-5}:
        sol = run(**cure)
        assert sol.success
        np.testing.assert_allclose(sol.y_last, exact_uptake(np.array([2, 0.5]), 1), atol=1e-2)


@pytest.mark.parametrize("end", [1, -1])
@pytest.mark.parametrize("seed", range(12))
def test_linear_systems_change_sign_freely(seed, end):
    """Half of them have no negative coupling, and turn negative through their mass alone."""
    rng = np.random.default_rng(seed)
    matrix, mass = 4 * rng.normal(size=(6, 6)), np.diag(rng.choice([-2.0, 1.0], 6))
    if seed % 2:
        matrix, mass = np.diag(-rng.uniform(0, 9, 6)), np.eye(6) + 0.4 * np.eye(6, k=1)
    start = rng.random(6) * (np.arange(6) % 2)
    sol = mol_rk.solve_ivp(lambda t, y: matrix @ y, (0, end), start, mass=sp.csr_array(mass))
    exact = expm(end * np.linalg.solve(mass, matrix)) @ start
    assert sol.success
    np.testing.assert_allclose(sol.y_last, exact, atol=0.02 * np.abs(exact).max())


def test_a_brief_push_that_an_instability_magnifies_is_no_error():
    def fun(t, y):
        return y - y**3 - 1e-4 * (t < 0.01)

    sol = mol_rk.solve_ivp(fun, (0, 30), [0.0], tstops=[0.01], atol=1e-5)
    assert sol.success and sol.y_last == pytest.approx(-1, abs=1e-2)


def test_a_sign_that_rightly_changes_costs_one_call():
    def calls(offset):
        options = {"jac": [[0.0]], "rtol": 1e-13, "atol": 1e-6, "first_step": 0.1}
        return mol_rk.solve_ivp(lambda t, y: np.cos([t]), (0, 20), [offset], **options).nfev

    assert calls(0.5) == calls(-2.0) + 1


@pytest.mark.parametrize("seed", range(4))
def test_an_oscillation_of_a_few_tolerances_is_no_error(seed):
    """Its steps are long, and often end while it is negative and already rising."""
    for size, rate, phase in np.random.default_rng(seed).uniform([1, 1, 0], [8, 5, 6], (25, 3)):

        def fun(t, y, size=size, rate=rate, phase=phase):
            return 1e-3 * size * rate * np.cos([rate * t + phase])

        assert mol_rk.solve_ivp(fun, (0, 10), [0.004], atol=1e-3).success


def test_a_push_that_is_over_within_a_step_is_seen():
    def fun(t, y):
        return y - y**3 - 1e-2 * np.cos(20 * t) * (t < 0.078)

    sol = mol_rk.solve_ivp(fun, (0, 30), [0.0], "radau", atol=1e-3, first_step=0.1)
    assert sol.success and sol.t[1] == 0.1 and sol.y_last == pytest.approx(-1, abs=1e-2)


@pytest.mark.parametrize("tolerance", np.geomspace(1e-2, 5e-4, 8))
def test_bacteria_do_not_grow_on_a_negative_substrate(tolerance):
    laplacian, (x,) = grid(100, 1, "neumann")

    def monod(t, y):
        substrate, biomass = y.reshape(2, -1)
        growth = 3 * biomass * substrate / (2e-3 + substrate)
        return np.r_[0.01 * (laplacian @ substrate) - growth, growth / 2]

    start = np.r_[np.ones(100), 0.3 * bump((x,), (0.4,), 0.2)]
    sol = mol_rk.solve_ivp(monod, (0, 3), start, rtol=tolerance, atol=tolerance)
    assert sol.success or "turns negative" in sol.message
    assert sol.y_last[:100].mean() > -5 * tolerance
