"""`Radau.shared`: one solver for each interval, and one set-up for all."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mol_rk
from tests.driver.setups import first_mode, in_tolerances, laplacian

A, (MODE, RATE) = laplacian(15, 2), first_mode(15, 2)


@pytest.mark.parametrize("factor", [1.0, 0.5])
def test_intervals_share_the_pattern_and_count_their_own_calls(factor):
    method, y, calls = mol_rk.Radau.shared(), MODE, []

    def fun(t, y):
        calls[-1] += 1
        return A @ y

    for span in pairwise(np.linspace(0, 0.1, 6)):
        calls.append(0)
        sol = solve_ivp(fun, span, factor * y, method)
        y = sol.y[:, -1]
        assert sol.nfev == calls[-1]
    assert in_tolerances(y, factor**5 * math.exp(-0.1 * RATE) * MODE) < 1
    assert max(calls[1:]) < calls[0] / 4


def test_whatever_changes_between_intervals_is_seen():
    """Each run must agree with one that shares nothing."""
    rng, method = np.random.default_rng(0), mol_rk.Radau.shared()
    mass, source, t, y = np.ones(2), np.ones(2), 0.0, np.ones(2)
    linear = mol_rk.Linear(-np.eye(2), source)
    for _ in range(12):
        options = [{}, {"mass": mass}, {"dt": 0.05}, {"tstops": [t + 0.1]}][rng.integers(4)]
        way, is_linear = rng.choice([1, 1, -1]), rng.random() < 0.5
        for _ in range(4):
            [mass, source, y, np.ones(1)][rng.integers(4)][0] = rng.uniform(0.5, 2)
            k = rng.choice([1.0, 1.0, 3.0])
            fun = linear if is_linear else lambda t, y, k=k: source - k * y
            call = {"fun": fun, "t_span": (t, t + 0.2 * way), "y0": y, "rtol": 1e-7, **options}
            ours, alone = solve_ivp(method=method, **call), solve_ivp(method=mol_rk.Radau, **call)
            np.testing.assert_allclose(ours.y[:, -1], alone.y[:, -1], rtol=1e-5, atol=1e-5)
            t, y = ours.t[-1], ours.y[:, -1].copy()


def test_solvers_that_overlap_do_not_disturb_each_other():
    method = mol_rk.Radau.shared()
    solvers = {}
    for k in 1, 2, 3:
        solvers[k] = method(lambda t, y, k=k: -k * y, 0, [1.0], 1, rtol=1e-6)
        solvers[k].step()
    while running := [k for k, solver in solvers.items() if solver.status == "running"]:
        for k in running:
            solvers[k].step()
    for k, solver in solvers.items():
        t = (solver.t_old + 1) / 2
        assert solver.dense_output()(t) == pytest.approx(math.exp(-k * t), abs=2e-6)


def test_a_failure_is_not_handed_on():
    method = mol_rk.Radau.shared()
    assert not solve_ivp(lambda t, y: y**2, (0, 2), [1.0], method).success
    assert solve_ivp(lambda t, y: y**2, (0, 1), [-1.0], method).y[0, -1] == pytest.approx(
        -0.5, 1e-3
    )


def test_a_source_of_one_is_not_taken_for_a_function():
    method = mol_rk.Radau.shared()
    for source, right in (1.0, 1.0), (lambda t: 3.0, 3.0), (1.0, 1.0):
        sol = solve_ivp(mol_rk.Linear([[0.0]], source), (0, 1), [0.0], method)
        assert sol.y[0, -1] == pytest.approx(right)
