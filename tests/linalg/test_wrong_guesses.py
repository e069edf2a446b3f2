"""Where a rule that skips a check guesses wrong, a solve costs more, and is no less accurate."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import mol_rk
from mol_rk.linalg.base import NEWTON_RTOL, SolverBreakdown
from mol_rk.linalg.preconditioners.multigrid.galerkin import Transfer
from mol_rk.linalg.preconditioners.multigrid.preconditioner import Multigrid
from mol_rk.problem.matrix.matrices import as_csr
from pde_examples.gallery.grid import faces, grid
from tests.driver.setups import first_mode, laplacian
from tests.linalg.norms import unit_norm
from tests.linalg.test_solvers import ready


def error_of_a_rough_solve(solver, jac, shift, x):
    norm = unit_norm(len(x))
    return norm(solver.solve(0, shift * x - jac @ x, NEWTON_RTOL, norm) - x) / norm(x)


def test_gmres_finds_slow_modes_beside_a_right_hand_side_that_stiff_ones_fill():
    jac = as_csr(sp.diags_array(-np.append(np.full(50, 1e8), np.linspace(0, 3, 50))))
    solver = ready("krylov", jac, None, [1.0])[0]
    assert error_of_a_rough_solve(solver, jac, 1.0, np.ones(100)) < NEWTON_RTOL


def test_dominant_transport_proves_nothing_where_reactions_undo_the_shift():
    jac = as_csr(grid(30, 2, "neumann")[0] / 900 + 99.9 * sp.eye_array(900))
    solver = ready("amg", jac, None, [100.0])[0]
    assert error_of_a_rough_solve(solver, jac, 100.0, np.ones(900)) < 5 * NEWTON_RTOL


def test_a_contraction_is_not_trusted_after_the_transport_has_changed():
    (plain, (x, y)), gradient = grid(30, 2, "neumann"), faces(30)[0]
    solver, mass = ready("amg", as_csr(plain), None, [10.0])
    rough = 10 ** np.random.default_rng(0).uniform(0, 3, gradient.shape[0])
    jac = as_csr(-gradient.T @ sp.diags_array(rough) @ gradient)
    solver.set_jacobian(jac, mass)
    solver.set_shifts([10.0], unit_norm(900))
    assert error_of_a_rough_solve(solver, jac, 10.0, np.cos(3 * x) * y) < 5 * NEWTON_RTOL


def test_one_poor_pivot_among_many_good_ones_is_noticed():
    poor = np.array([[2.0 - 1e-8, 1.0], [1.0, 1.0]])
    jac = as_csr(sp.block_diag([poor, -sp.eye_array(5000)]))
    with pytest.raises(SolverBreakdown, match="pivoting"):
        ready("band in lanes", jac, None, [2.0])


@pytest.mark.parametrize("ratio", [1 / 3.9, 3.9])
def test_a_factor_of_another_shift_solves_as_accurately(ratio):
    jac, (x, y) = grid(20, 2)
    solver = ready("multifrontal", as_csr(jac), None, [100.0])[0]
    solver.set_shifts([100 * ratio], unit_norm(400))
    for rhs in np.sin(3 * x) * y, np.random.default_rng(0).normal(size=400):
        exact = spsolve(sp.csc_array(100 * ratio * sp.eye_array(400) - jac), rhs)
        assert error_of_a_rough_solve(solver, jac, 100 * ratio, exact) < 2 * NEWTON_RTOL
    assert solver.stats.nlu == 1


@pytest.mark.parametrize("steps", [{}, {"dt": 0.02}])
def test_a_v_cycle_that_turns_poor_after_its_measurement(monkeypatch, steps):
    def spoil(t, y):
        if t > 0.05:
            monkeypatch.setattr(Transfer, "prolong", lambda *arguments: None)

    matrix, (mode, rate) = laplacian(32, 2), first_mode(32, 2)

    def fun(t, y):
        return matrix @ y + (rate * np.cos(9 * t) - 9 * np.sin(9 * t)) * mode

    options = {"jac": matrix, "rtol": 1e-6, "atol": 1e-6, "callback": spoil, **steps}
    sol = mol_rk.solve_ivp(fun, (0, 0.4), mode, "radau9", linear_solver="amg", **options)
    assert sol.success
    np.testing.assert_allclose(sol.y, np.outer(mode, np.cos(9 * sol.t)), atol=5e-6)


def test_a_v_cycle_that_stalls_on_some_modes_does_not_pass_them_over(monkeypatch):
    monkeypatch.setattr(Multigrid, "_can_coarsen_better", lambda *arguments: False)
    (plain, (x, y)), gradient = grid(24, 2, "neumann"), faces(24)[0]
    solver, mass = ready("amg", as_csr(plain), None, [10.0])
    clusters = 1e6 * (np.random.default_rng(0).random(gradient.shape[0]) < 0.35)
    jac = as_csr(plain - gradient.T @ sp.diags_array(clusters) @ gradient)
    solver.set_jacobian(jac, mass)
    solver.set_shifts([10.0], unit_norm(576))
    exact = spsolve(sp.csc_array(10 * sp.eye_array(576) - jac), np.cos(3 * x) * y)
    with pytest.raises(SolverBreakdown, match="does not"):
        error_of_a_rough_solve(solver, jac, 10.0, exact)
