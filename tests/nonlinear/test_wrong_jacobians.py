"""A Jacobian that is wrong gives the right answer or a failure that names it."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse as sp

import mol_rk
from tests.driver.setups import NONLINEAR, Setup, first_mode, in_tolerances, laplacian, setups

END = 0.05


def one_row(factor):
    def spoil(J):
        factors = np.ones(J.shape[0])
        factors[len(factors) // 2] = factor
        return sp.diags_array(factors) @ J

    return spoil


MISTAKES = {
    "row_30": one_row(30),
    "row_1e6": one_row(1e6),
    "row_1e12": one_row(1e12),
    "column_1e6": lambda J: one_row(1e6)(J.T).T,
    "all_1e6": lambda J: 1e6 * J,
    "all_1e12": lambda J: 1e12 * J,
    "zero": lambda J: 0 * J,
    "transposed": lambda J: J.T,
    "negated": lambda J: -J,
    "diagonal_only": lambda J: sp.diags_array(J.diagonal()),
}


@cache
def problem(n, drift):
    wind = drift * n * sp.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n))
    A, (y0, _) = laplacian(n) + wind, first_mode(n)

    def fun(t, y):
        return A @ y - y**3

    def jac(t, y):
        return A - sp.diags_array(3 * y**2)

    peer = scipy.integrate.solve_ivp(fun, (0, END), y0, "Radau", jac=jac, rtol=1e-7, atol=1e-9)
    return fun, jac, y0, peer.y[:, -1]


def assert_right_or_named(setup, n, name, mistake=None, **options):
    fun, jac, y0, exact = problem(n, 0 if setup.solver == "cholmod" else 5)
    if mistake:
        options["jac"] = lambda t, y: mistake(jac(t, y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sol = setup.solve(fun, (0, END), y0, 10, **options)
    assert len(caught) <= 1
    assert all(name in str(w.message) and w.filename.endswith("setups.py") for w in caught)
    if sol.success:
        assert in_tolerances(sol.y_last, exact) < 3
    else:
        assert name in sol.message
    assert sol.nfev < 60_000
    return sol


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("n", [10, 1000])
@pytest.mark.parametrize("fixed", [False, True])
def test_each_mistake(mistake, n, fixed):
    assert_right_or_named(Setup("radau", "auto", fixed), n, "`jac`", MISTAKES[mistake])


@setups(methods=NONLINEAR)
@pytest.mark.parametrize("factor", [1e12, -1])
def test_each_method_and_solver(setup, factor):
    assert_right_or_named(setup, 10, "`jac`", lambda J: factor * J)


@pytest.mark.parametrize("n", [10, 1000])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_pattern_that_misses_entries(n, fixed):
    setup = Setup("radau", "auto", fixed)
    assert_right_or_named(setup, n, "`jac_sparsity` misses", jac_sparsity=sp.eye_array(n))
    assert_right_or_named(setup, n, "`lband`/`uband` misses", lband=1)


def test_the_message_holds_the_worst_entry():
    sol = mol_rk.solve_ivp(lambda t, y: -1e9 * y, (0, 1), [1, 1], jac=np.diag([-1e9, 1e9]))
    assert not sol.success
    assert "jac[1, 1] is 1e+09, but differences of fun give -1e+09" in sol.message


def test_a_wrong_g_jac_is_named():
    form = mol_rk.Semilinear(-np.eye(2), lambda t, y: -1e9 * (y - 1), lambda t, y: 0 * y)
    sol = mol_rk.solve_ivp(form, (0, 1), [0.5, 1])
    assert not sol.success and "`g_jac`" in sol.message


@setups()
@pytest.mark.parametrize("stiffness", [1e6, 1e13])
@pytest.mark.parametrize("announced", [True, False])
def test_stiffness_that_switches_off(setup, stiffness, announced):
    def A(t):
        return np.diag([-stiffness * (t < 0.5), -1.0])

    def b(t):
        return [stiffness if t < 0.5 else 1.0, 0]

    fun = mol_rk.Linear(A, b)
    plain = fun if setup.method == "y12nbf" else lambda t, y: fun(t, y)
    sol = setup.solve(plain, (0, 1), [1.0, 1.0], tstops=[0.5] if announced else None)
    if sol.success:  # with `dt`, a node on the jump may be read from its other side
        slack = 0.02 if setup.fixed and not announced else 5e-3
        np.testing.assert_allclose(sol.y_last, [1.5, np.exp(-1)], atol=slack)
    else:
        assert not announced and sol.t_last == pytest.approx(0.5, abs=0.06)
        assert "`tstops`" in sol.message


@pytest.mark.parametrize("method", ["radau", "sdirk4"])
def test_stiffness_that_fades(method):
    def fun(t, y):
        return -np.exp(30 - 60 * t) * (y - np.sin(3 * t)) + 3 * np.cos(3 * t)

    sol = mol_rk.solve_ivp(fun, (0, 1), np.zeros(2), method)
    assert sol.success and in_tolerances(sol.y, np.sin(3 * sol.t), atol=1e-3) < 3


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_a_penalty_that_ends_beside_stiffer_diffusion(tol, solver):
    """An American put. Its free boundary must move on, as it does in a binomial tree."""
    spot, rate, variance, levels = np.linspace(0, 300, 2101), 0.05, 0.09, 2000
    s, ds, payoff = spot[1:-1], spot[1], np.maximum(100 - spot[1:-1], 0)

    def fun(t, v):
        p = np.r_[100, v, 0]
        flow = variance / 2 * s**2 * np.diff(p, 2) / ds**2 + rate * s * (p[2:] - p[:-2]) / (2 * ds)
        return flow - rate * v + 1e4 * np.maximum(payoff - v, 0)

    up, growth = np.exp(np.sqrt(variance / levels)), np.exp(rate / levels)
    chance, tree = (growth - 1 / up) / (up - 1 / up), np.zeros(levels + 2)
    for level in range(levels, -1, -1):
        held = (chance * tree[1:] + (1 - chance) * tree[:-1]) / growth
        tree = np.maximum(held, 100 - 100 * up ** np.arange(-level, level + 1, 2))
    sol = mol_rk.solve_ivp(fun, (0, 1), payoff, rtol=tol, atol=tol, linear_solver=solver)
    assert sol.success and np.interp(100, s, sol.y_last) == pytest.approx(tree[0], rel=5 * tol)
