"""A stiff stencil beside weak terms that fill the rows, against SciPy with the whole Jacobian."""

from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mol_rk
from mol_rk.jacobian.discovered import Discovered
from mol_rk.jacobian.sources import Form
from mol_rk.policy.jacobian import choose_form
from pde_examples.gallery.grid import grid
from tests.driver.setups import in_tolerances
from tests.jacobian.test_discovered import Counted

LAPLACIAN, (X, Y) = grid(24, 2)
N = len(X)
START = 1 + np.sin(3 * X) * Y
WALL = np.flatnonzero((X < 0.1) | (X > 0.9))
VIEWS = np.zeros((N, N))
VIEWS[np.ix_(WALL, WALL)] = 0.05 / (1 + 30 * np.subtract.outer(Y[WALL], Y[WALL]) ** 2)
KERNELS = {
    "cumulative sum": -5 * np.tri(N) / N,
    "inner solve": -100 * np.linalg.inv(LAPLACIAN.toarray()),
    "radiation": VIEWS,
}


def model(kernel, gain=lambda t: 1.0):
    def fun(t, u):
        return LAPLACIAN @ u + gain(t) * (kernel @ np.sin(u)) + 20 * np.cos(3 * t)

    return fun, lambda t, u: LAPLACIAN + gain(t) * kernel * np.cos(u)


def error_and_calls(fun, jac):
    sol = mol_rk.solve_ivp(fun, (0, 1), START, "radau", rtol=1e-4, atol=1e-4)
    peer = solve_ivp(fun, (0, 1), START, "LSODA", jac=jac, rtol=1e-7, atol=1e-7)
    assert sol.success
    return in_tolerances(sol.y_last, peer.y[:, -1], rtol=1e-4, atol=1e-4), sol.nfev


@pytest.mark.parametrize("name", KERNELS)
def test_the_stencil_is_found_and_differenced(name):
    fun = Counted(model(KERNELS[name])[0])
    jacobian = Discovered(fun, np.full(N, 1e-3), [0.4], partial(choose_form, weak=100.0))
    assert jacobian.find_form(0.0, START) is Form.STENCIL and fun.calls < 250
    # Zeros get shorter steps than their neighbours, which magnifies the remainder.
    for y in START, np.where(np.arange(N) % 5, START, 0):
        assert abs(jacobian(0.0, y).stencil - LAPLACIAN).max() < 2
    assert jacobian.calls < 20


@pytest.mark.parametrize("name", KERNELS)
def test_the_remainder_costs_no_accuracy(name):
    error, calls = error_and_calls(*model(KERNELS[name]))
    assert error < 1 and calls < 2 * N


@pytest.mark.parametrize("gain", [lambda t: 1e5, lambda t: 1e5 * t**8], ids=["at once", "later"])
def test_a_stiff_remainder_is_not_left_out(gain):
    draws = np.random.default_rng(0).normal(size=(N, N))
    error, calls = error_and_calls(*model(-draws @ draws.T / N, gain))
    assert error < 1 and calls < 30 * N


def test_a_state_on_the_upper_edge_of_the_domain():
    def fun(t, u):
        return model(KERNELS["inner solve"])[0](t, u) + 0 * np.sqrt(2 - u).sum()

    jacobian = Discovered(Counted(fun), np.full(N, 1e-3), [0.4], partial(choose_form, weak=100.0))
    jacobian(0.0, START)
    assert abs(jacobian(0.0, np.full(N, 2.0)).stencil - LAPLACIAN).max() < 2


def test_a_gradient_has_the_remainder():
    kernel = KERNELS["radiation"]

    def fun(t, u, p):
        return 0.01 * (LAPLACIAN @ u) + p[0] * (kernel @ u)

    def total(p):
        return solve_ivp(fun, (0, 1), START, args=([p],), rtol=1e-10, atol=1e-10).y[:, -1].sum()

    sol = mol_rk.adjoint_gradient(fun, (0, 1), START, [1.0], [1], lambda t, u: (u.sum(), 1 + 0 * u))
    assert sol.success
    assert sol.grad_p[0] == pytest.approx((total(1.001) - total(0.999)) / 0.002, rel=2e-3)
