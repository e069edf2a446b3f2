"""The default method's error, against exact solutions and published values."""

import tracemalloc

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp

import mol_rk
from pde_examples.classics import CLASSICS
from pde_examples.gallery import PROBLEMS
from tests.steppers.problems import SOLVERS, in_tolerances, solve

EXACT = {
    "heat_1d": 150,
    "semilinear_1d": 150,
    "heat_exact_2d": 12,
    "semilinear_2d": 12,
    "heat_3d": 5,
    "semilinear_exact_3d": 5,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", EXACT)
def test_error_honours_the_tolerance_with_every_solver(name, solver):
    size = min(EXACT[name], 30) if solver == "krylov" else EXACT[name]
    problem = PROBLEMS[name](size)
    times = np.linspace(*problem.t_span, 38)
    for tol in 1e-3, 1e-6, 1e-10:
        sol = solve(problem, tol, t_eval=times, linear_solver=solver)
        assert sol.stats.linear_solver == solver
        assert in_tolerances(sol, problem.exact, tol) <= 10


@pytest.mark.parametrize("solver", ["auto", "lu", "band"])
@pytest.mark.parametrize(
    ("name", "size"), [("semilinear_1d", 5000), ("semilinear_2d", 46), ("heat_3d", 13)]
)
def test_error_honours_the_tolerance_in_the_compiled_kernels(name, size, solver):
    if solver == "band" and name == "heat_3d":
        size = 8  # the band of a cube is wide
    problem = PROBLEMS[name](size)
    for tol in 1e-3, 1e-9:
        sol = solve(problem, tol, t_eval=np.linspace(*problem.t_span, 38), linear_solver=solver)
        assert in_tolerances(sol, problem.exact, tol) <= 10
        assert not sol.stats.solver_changes


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_rough_initial_data_against_the_sine_series(tol):
    n = 63
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    laplacian = sp.kronsum(line, line, format="csr")
    rates = -4 * (n + 1) ** 2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    u0 = np.random.default_rng(1).random((n, n))

    def exact(t):
        decay = np.exp(t * (rates[:, None] + rates))
        return scipy.fft.idstn(decay * scipy.fft.dstn(u0, 1), 1).ravel()

    problem = mol_rk.Problem(lambda t, u: laplacian @ u, (0, 0.3), u0.ravel(), laplacian)
    sol = solve(problem, tol, t_eval=np.geomspace(1e-6, 0.3, 40))
    assert sol.stats.linear_solver == "amg"
    assert in_tolerances(sol, exact, tol) <= 10


@pytest.mark.parametrize("method", ["radau", "radau5", "sdirk4", "gauss6"])
@pytest.mark.parametrize("rate", [1.0, 1e4, 1e9])
def test_output_between_steps_is_held_however_stiff(rate, method):
    # The paper's own estimate vanishes as 1 / rate, and lets the steps outgrow the interpolant.
    problem = mol_rk.Problem(
        lambda t, y: -rate * (y - np.sin(t)) + np.cos(t), (0, 10), [0.0], [[-rate]]
    )
    sol = solve(problem, 1e-7, method=method, t_eval=np.linspace(0, 10, 300))
    assert in_tolerances(sol, lambda t: np.sin([t]), 1e-7) <= 3


def test_output_times_do_not_change_the_steps():
    problem = PROBLEMS["semilinear_1d"](40)
    plain, sampled = (solve(problem, 1e-6, t_eval=times) for times in (None, [0.3, 0.7]))
    np.testing.assert_array_equal(plain.stats.step_sizes, sampled.stats.step_sizes)


def test_memory_does_not_grow_with_the_steps():
    problem = PROBLEMS["heat_1d"](1500)

    def peak(steps):
        tracemalloc.start()
        solve(problem, 1e-6, t_eval=[problem.t_span[1]], max_step=problem.t_span[1] / steps)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(5)
    assert peak(200) < peak(20) + 5 * problem.y0.nbytes


@pytest.mark.parametrize("name", ["rober", "vdpol", "orego"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_test_set_values(name, rtol):
    problem = CLASSICS[name]()
    atol = rtol * (1e-14 if name == "rober" else 1)
    sol = solve(problem, rtol, atol=atol)
    np.testing.assert_allclose(sol.y[:, -1], problem.reference, rtol=10 * rtol, atol=10 * atol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-7, 1e-10])
def test_e5_to_the_two_digits_that_its_reference_has(rtol):
    problem = CLASSICS["e5"]()
    sol = solve(problem, rtol, atol=1.7e-24)
    np.testing.assert_allclose(sol.y[:, -1], problem.reference, rtol=0.02, atol=1e-24)


@pytest.mark.parametrize("rtol", 10.0 ** -np.arange(2, 11))
def test_newton_errors_below_atol_do_not_leak_into_other_components(rtol):
    from scipy.integrate import solve_ivp

    e5 = CLASSICS["e5"]()
    peer = solve_ivp(e5.fun, (0, 1000), e5.y0, "LSODA", jac=e5.jac, rtol=1e-13, atol=1e-26)
    problem = mol_rk.Problem(e5.fun, (0, 1000), e5.y0, e5.jac)
    for method in "radau", "radau5":
        sol = solve(problem, rtol, atol=1e-3 * rtol, method=method)
        np.testing.assert_allclose(sol.y[:, -1], peer.y[:, -1], rtol=5 * rtol, atol=5e-3 * rtol)


@pytest.mark.parametrize(
    ("rtol", "order", "published"),
    [
        (1e-2, 5, 87),
        (1e-4, 5, 144),
        (1e-6, 9, 108),
        pytest.param(
            1e-7,
            9,
            126,
            marks=pytest.mark.xfail(
                reason="a known miss: order 13 takes the last third of the steps. Staying at "
                "order 9 would cost 1.2 times the calls of order 13, against the paper's Figure 8."
            ),
        ),
        (1e-9, 13, 112),
        (1e-12, 13, 156),
    ],
)
def test_orders_on_rober_follow_table_1_of_hairer_and_wanner(rtol, order, published):
    stats = solve(CLASSICS["rober"](), rtol, atol=1e-6 * rtol).stats
    assert stats.steps_by_order[order] >= (1.0 if order == 5 else 0.75) * stats.steps
    assert published / 2.5 < stats.steps < 2.5 * published


@pytest.mark.parametrize("method", ["radau", "radau13", "gauss6", "esdirk4"])
@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_a_jump_that_nobody_announced(method, tol):
    for jump in np.linspace(0.2, 0.8, 20):
        problem = mol_rk.Problem(lambda t, y, at=jump: [t > at, -y[1]], (0, 1), [1.0, 1.0])
        sol = solve(problem, tol, method=method, t_eval=[1.0])
        assert in_tolerances(sol, lambda t, at=jump: np.array([2 - at, np.exp(-1)]), tol) <= 10
