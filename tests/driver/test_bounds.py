"""``bounds``: nobody sees a state outside, and a solution that leaves them ends the run."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds as ScipyBounds

import mol_rk
from mol_rk.jacobian.choice import jacobian_source
from mol_rk.policy.jacobian import choose_form
from mol_rk.problem.bounds import Bounds
from mol_rk.problem.space import Space
from mol_rk.problem.system import Equations, build_system
from mol_rk.problem.transform import StateTransform
from tests.driver.setups import first_mode, laplacian

POSITIVE = 0, np.inf


def watched(function, lower=0.0, upper=np.inf):
    def checked(t, y):
        if not np.all(np.clip(y.T, lower, upper) == y.T):
            pytest.fail(f"a state outside the bounds: {y}")  # no handler of the solver takes this
        return function(t, y)

    return checked


@pytest.mark.parametrize("method", ["radau", "gauss4", "sdirk4", "esdirk4", "mdirk2"])
def test_a_depleted_species_rests_on_its_bound(method):
    fun = watched(lambda t, y: [-np.sqrt(y[0]), np.sqrt(y[0]) + np.cos(t)])
    options = {"events": watched(lambda t, y: y[0] - 0.25), "dense_output": True, "max_steps": 400}
    sol = mol_rk.solve_ivp(fun, (0, 20), [1.0, 5.0], method, bounds=POSITIVE, **options)
    alone = mol_rk.solve_ivp(lambda t, y: [0, np.cos(t)], (3, 20), [0, 6 + np.sin(3)], method)
    assert sol.success and np.count_nonzero(sol.t > 3) <= 2 * alone.stats.steps
    t = np.linspace(0, 20, 2001)
    left = np.maximum(1 - t / 2, 0) ** 2
    for states in sol.sol(t), pickle.loads(pickle.dumps(sol)).sol(t):
        assert states.min() >= 0
        np.testing.assert_allclose(states, [left, 6 - left + np.sin(t)], atol=0.02)
    assert sol.t_events[0] == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize("given", ["nothing", "jac", "vectorized", "semilinear"])
def test_a_saturating_sink_does_not_overshoot(given):
    """Without bounds the solver steps over the pole at −K, and ends near −2."""
    A, K, y0 = laplacian(120) * 1e-9, 1e-4, np.linspace(0.99, 1, 120)
    sink = watched(lambda t, y: -y / (K + y))
    problem = {"fun": lambda t, y: A @ y + sink(t, y), "vectorized": given == "vectorized"}
    if given == "jac":
        problem["jac"] = watched(lambda t, y: A - sp.diags_array(K / (K + y) ** 2))
    elif given == "semilinear":
        problem["fun"] = mol_rk.Semilinear(A, sink)
    times = np.linspace(0, 3, 31)
    sol = mol_rk.solve_ivp(t_span=(0, 3), y0=y0, t_eval=times, bounds=POSITIVE, **problem)
    assert sol.success and sol.y.min() >= 0
    np.testing.assert_allclose(sol.y, np.maximum(y0[:, None] - times, 0), atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"method": "esdirk4"}, {"method": "rkc2"}, {"dt": 0.01}])
def test_a_run_that_stays_clear_takes_the_same_steps(options):
    A, (mode, _) = laplacian(12, 2), first_mode(12, 2)
    problem = lambda t, y: A @ (y - 1) + np.sin(y + 20 * t), (0, 0.2), 1 + mode
    free = mol_rk.solve_ivp(*problem, **options)
    bounded = mol_rk.solve_ivp(*problem, bounds=ScipyBounds(0, np.full(144, 3)), **options)
    np.testing.assert_array_equal(bounded.y, free.y)
    assert bounded.stats == free.stats


@pytest.mark.parametrize("seed", range(3))
def test_differences_on_a_bound_give_the_slope_inside(seed):
    rng, n = np.random.default_rng(seed), 150
    lower, A = rng.choice([-1, 1], n) * rng.uniform(1, 2, n), laplacian(n) / n**2
    upper = lower + 10 ** rng.uniform(-2, -0.3, n)
    y = np.choose(rng.integers(0, 3, n), [lower, upper, (lower + upper) / 2])
    equations = Equations(watched(lambda t, y: A @ np.exp(y) + y * np.roll(y, 7), lower, upper))
    transform = StateTransform(n, False, 1.0, bounds=Bounds(lower, upper))
    system = build_system(equations, transform, Space(n, 1e-3, 1e-6), 3)
    exact = A.toarray() * np.exp(y) + np.diag(np.roll(y, 7)) + np.roll(np.diag(y), -7, axis=1)
    found = jacobian_source(equations, system, [], choose_form)(0.0, y)
    assert found.nnz == np.count_nonzero(exact)
    np.testing.assert_allclose(found.toarray(), exact, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
@pytest.mark.parametrize(
    ("fun", "y0", "options", "when", "message"),
    [
        (lambda t, y: [0, -1], [1, 1], {}, 1, "component 1 .* lower bound, 0"),
        (lambda t, y: y, [[1], [2]], {"bounds": (0, [[9], [4]])}, np.log(2), r"\(1, 0\).*upper"),
        (lambda t, y: 1e4 * (np.cos(t) - y), [1], {}, np.pi / 2, "component 0"),
        (lambda t, y: [2 * t - 2], [0.99], {"first_step": 3}, 0.9, "component 0"),  # it returns
        (lambda t, y: [-1, y[0] - 2 - y[1]], [3, 1], {"mass": [1, 0]}, 1, "component 1"),
        (lambda t, y: [-1, -2], [5, 1], {"mass": [[2, 1], [1, 2]]}, 1, "component 1"),
        (lambda t, y: [-1, y[0] - y[1]], [0.5, 0.5], {"mass": [[1, 1], [0, 0]]}, 1, "component"),
        (lambda t, y: [1], [1], {"t_span": (0, -3)}, -1, "component 0"),
    ],
)
def test_a_solution_that_leaves_ends_the_run(method, fun, y0, options, when, message):
    call = {"t_span": (0, 3), "bounds": POSITIVE, "max_steps": 100} | options
    sol = mol_rk.solve_ivp(fun, y0=y0, method=method, **call)
    assert not sol.success and re.search(f"leaves `bounds`.*{message}", sol.message)
    assert sol.t_last == pytest.approx(when, abs=0.01) and sol.y.min() >= 0


def test_steps_that_are_each_projected_do_not_hide_a_departure():
    call = {"fun": lambda t, y: [-1e-5], "y0": [0.0], "bounds": POSITIVE}
    for steps in {"max_step": 0.01}, {"dt": 0.01}:
        assert mol_rk.solve_ivp(t_span=(0, 0.05), **call, **steps).y_last == 0
        assert mol_rk.solve_ivp(t_span=(0, 1), **call, **steps).t_last == pytest.approx(0.1, 0.2)


def test_a_fixed_step_that_overshoots_is_named():
    sol = mol_rk.solve_ivp(lambda t, y: -9 * y, (0, 2), [1.0], "gauss2", dt=1, bounds=POSITIVE)
    assert not sol.success and re.search("component 0 passes.*smaller `dt`", sol.message)


def test_constraints_that_start_outside():
    sol = mol_rk.solve_ivp(lambda t, y: [0, 1 + y[1]], (0, 1), [1, 1], mass=[1, 0], bounds=POSITIVE)
    assert not sol.success and "component 1 at -1, outside `bounds`" in sol.message


def test_an_integrator_projects_or_refuses_a_new_state():
    run = mol_rk.Integrator(watched(lambda t, y: 1 - y), 0, [-1e-9], bounds=(0, None))
    run.advance(1)
    run.restart([-1e-9])
    assert run.y == 0 and run.advance(2) == pytest.approx(1 - np.exp(-1), rel=1e-3)
    with pytest.raises(ValueError, match=r"`y` must lie within `bounds`.*y\[0\]"):
        run.restart([-0.1])
