"""What the discretisation conserves, the run conserves."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import mol_rk
from pde_examples.classics import CLASSICS
from pde_examples.gallery.grid import bump, grid

N = 24
X = np.arange(N) / N
WAVES = np.outer(np.sin(2 * np.pi * X + 1), np.cos(4 * np.pi * X)) + 0.5 * np.cos(2 * np.pi * X + 2)
WAVES = (WAVES + np.random.default_rng(0).normal(0, 0.05, (N, N))).ravel()
RING = sp.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - N, -1, 0, 1, N - 1], shape=(N, N)) * N**2
LAPLACIAN = sp.csr_array(sp.kronsum(RING, RING))


def cahn_hilliard(t, u):
    return LAPLACIAN @ (u**3 - u - 0.002 * (LAPLACIAN @ u))


def drift(totals):
    return np.abs(totals - totals[0]).max()


@pytest.mark.parametrize(
    ("method", "solver"),
    [("radau", solver) for solver in ("amg", "lu", "band", "krylov")]
    + [("esdirk4", "amg"), ("gauss4", "amg"), ("mdirk2", "lu")],
)
def test_the_mean_of_cahn_hilliard(method, solver):
    sol = mol_rk.solve_ivp(
        cahn_hilliard, (0, 0.005), 0.2 + 0.4 * WAVES, method, atol=1e-3, linear_solver=solver
    )
    assert sol.success and np.abs(sol.y_last - sol.y[:, 0]).max() > 0.2
    assert drift(sol.y.mean(axis=0)) < 1e-12


@pytest.mark.parametrize("order", ["C", "F"], ids=["species by species", "point by point"])
def test_one_species_of_three_between_the_steps(order):
    def fun(t, y):
        u, v, w = y.reshape(3, -1, order=order)
        rates = [LAPLACIAN @ u - u * v, LAPLACIAN @ (v * (1 + u * u)), 0.1 * LAPLACIAN @ w + v * v]
        return np.ravel(rates, order)

    y0, times = np.ravel([2 + WAVES, 3 - WAVES, WAVES], order), np.linspace(0, 0.3, 17)
    sol = mol_rk.solve_ivp(fun, (0, 0.3), y0, t_eval=times, linear_solver="amg")
    u, v, w = sol.y.reshape(3, N * N, -1, order=order).mean(axis=1)
    assert drift(v) < 1e-12 and drift(u) > 0.5 and drift(w) > 0.5


def test_the_sum_of_two_species_that_turn_into_each_other():
    def fun(t, y):
        u, v = y.reshape(2, -1)
        reaction = 30 * u * u - 5 * v
        return np.r_[LAPLACIAN @ u - reaction, 0.1 * LAPLACIAN @ v + reaction]

    sol = mol_rk.solve_ivp(fun, (0, 1e4), np.r_[2 + WAVES, 0 * WAVES], linear_solver="amg")
    assert sol.success and drift(sol.y.mean(axis=0)) < 1e-12


def test_the_stoichiometry_of_a_reaction():
    def fun(t, y):
        a, b, c = y.reshape(3, -1)
        reaction = 30 * a * b - c
        return np.r_[LAPLACIAN @ a - reaction, 0.1 * LAPLACIAN @ b - reaction, reaction]

    y0 = np.r_[2 + WAVES, 3 - WAVES, 0 * WAVES]
    a, b, c = mol_rk.solve_ivp(fun, (0, 1), y0, linear_solver="amg").y.reshape(3, N * N, -1).mean(1)
    assert drift(a + c) < 1e-12 and drift(a - b) < 1e-12 and drift(c) > 1


@pytest.mark.parametrize("lumped", [True, False])
def test_the_weights_of_the_mass_matrix(lumped):
    mass = sp.diags_array(2 + WAVES) + (0 if lumped else 0.05 / N**2) * LAPLACIAN
    sol = mol_rk.solve_ivp(
        lambda t, u: LAPLACIAN @ u**3, (0, 1), 2 - WAVES, mass=mass, linear_solver="amg"
    )
    assert sol.success and drift((mass @ sol.y).mean(axis=0)) < 1e-12


def test_uniform_weights_beside_a_diagonal_mass():
    mass = 2 + WAVES
    sol = mol_rk.solve_ivp(
        lambda t, u: mass * (LAPLACIAN @ u**3), (0, 1), 2 - WAVES, mass=mass, linear_solver="amg"
    )
    assert sol.success and drift(sol.y.mean(axis=0)) < 1e-12


@pytest.mark.parametrize("leak", [1e-3, 1e-11])
def test_a_leak_is_followed_however_slow(leak):
    y0 = 2 + WAVES
    sol = mol_rk.solve_ivp(lambda t, u: LAPLACIAN @ u - leak * u, (0, 1 / leak), y0)
    np.testing.assert_allclose(sol.y_last, y0.mean() / np.e, rtol=4e-3)


def test_a_source_that_begins_unannounced():
    def fun(t, u):
        return 0.01 * LAPLACIAN @ u + max(t - 0.5, 0) ** 2

    sol = mol_rk.solve_ivp(fun, (0, 2), WAVES, rtol=1e-5, atol=1e-5, linear_solver="amg")
    peer = solve_ivp(fun, (0, 2), WAVES, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(sol.y_last, peer.y[:, -1], atol=5e-5)


@pytest.mark.parametrize("tol", [1e-2, 3e-3, 1e-3])
def test_an_iteration_that_stops_far_short_of_the_total_is_not_accepted(tol):
    def fun(t, u):
        reaction = 600 * (u - u**3)
        return LAPLACIAN @ u + reaction - reaction.mean()

    def jac(t, u):  # without the mean
        return LAPLACIAN + sp.diags_array(600 * (1 - 3 * u * u))

    options = {"jac": jac, "rtol": tol, "atol": tol, "linear_solver": "amg"}
    sol = mol_rk.solve_ivp(fun, (0, 0.2), 0.5 * WAVES - 0.2, **options)
    assert sol.success and drift(sol.y.mean(axis=0)) < 1e-12


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_the_total_is_not_held_by_seeding_what_rests(tol):
    """An epidemic in two districts, between which nobody travels. The second has no case."""
    (first, points), (second, (spared, _)) = (grid(side, 2, "neumann") for side in (24, 21))
    travel = 1e-2 * sp.block_diag([first, second], format="csr")

    def fun(t, state):
        healthy, ill = state.reshape(2, -1)
        infections = healthy * ill
        return np.r_[travel @ healthy - infections, travel @ ill + infections]

    start = np.r_[np.ones(travel.shape[0]), 0.1 * bump(points, (0.2, 0.3), 0.1), 0 * spared]
    sol = mol_rk.solve_ivp(fun, (0, 20), start, rtol=tol, atol=tol, linear_solver="amg")
    assert sol.success and drift(sol.y.mean(axis=0)) < 1e-12
    assert np.abs(sol.y_last[-len(spared) :]).max() < 1e-9


def insulated(u):
    return len(u) ** 2 * np.diff(u, 2, prepend=u[:1], append=u[-1:])


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("trace", [1e-6, 1e-12])
def test_a_trace_species_decays_beside_a_conserved_field(trace, shuffled):
    """Shuffled, the two pass for one field, whose total is conserved to its rounding."""
    order = np.random.default_rng(0).permutation(400) if shuffled else np.arange(400)
    back = np.argsort(order)

    def fun(t, y):
        field, solute = y[back].reshape(2, -1)
        return np.r_[insulated(field), insulated(solute) - 0.1 * solute][order]

    sizes = np.repeat([300.0, trace], 200)
    y0 = sizes * np.tile(1 + np.cos(np.pi * (np.arange(200) + 0.5) / 200) / 10, 2)
    sol = mol_rk.solve_ivp(fun, (0, 2), y0[order], atol=1e-6 * sizes[order])
    assert sol.success and sol.nfev <= 2000
    assert sol.y_last[back][200:].mean() / trace == pytest.approx(np.exp(-0.2), rel=3e-3)


def test_a_species_in_equilibrium_is_not_taken_for_a_total():
    p = CLASSICS["rober"]()
    for tol in 10 ** -np.arange(8, 12.1, 0.25):
        sol = mol_rk.solve_ivp(p.fun, p.t_span, p.y0, jac=p.jac, rtol=tol, atol=1e-6 * tol)
        assert sol.success and sol.stats.newton_failures < 10
