"""Incomplete LU: its factors against their definition, and runs against a direct solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import mol_rk
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.ilu import IncompleteLu
from mol_rk.problem.matrix.mass import as_mass
from mol_rk.problem.matrix.matrices import as_csr
from mol_rk.structure.structure import Structure
from pde_examples.gallery.grid import grid
from tests.linalg.awkward import AWKWARD, faces, graph_with_hubs
from tests.linalg.norms import unit_norm
from tests.linalg.test_amg import against_a_direct_solver
from tests.steppers.problems import solve

SHIFTS = 3.0, 2 + 5j, 40 - 1j, 700.0


def prepared(jac, mass, species):
    size = jac.shape[0]
    points, fields = np.divmod(np.arange(size), species)
    ilu = IncompleteLu(Pencil(), Structure(None, fields, points, np.zeros(size, bool)))
    matrices = as_csr(jac), as_mass(mass, size, False)
    ilu.analyse(*matrices)
    ilu.update(*matrices, SHIFTS, unit_norm(size))
    return ilu


def as_lanes(ilu, columns):
    block = np.zeros_like(ilu.block)
    block[ilu.place] = np.ascontiguousarray(columns).view(float)
    return block


@pytest.mark.parametrize("species", [1, 2])
@pytest.mark.parametrize("consistent", [False, True])
def test_the_product_is_that_of_the_matrix_and_a_line_is_solved_exactly(species, consistent):
    line = grid(12, 1)[0] + sp.diags_array([30.0, -30.0], offsets=[-1, 0], shape=(12, 12))
    for mesh in sp.kronsum(line, line.T), line:
        points, one = mesh.shape[0], sp.eye_array(species)
        jac = sp.kron(mesh, one) - sp.kron(sp.eye_array(points), np.tri(species))
        mass = sp.kron(sp.eye_array(points) + consistent * mesh / 1e4, one, format="csr")
        ilu = prepared(jac, mass, species)
        x = np.random.default_rng(0).normal(size=(jac.shape[0], 8)).view(complex)
        image = ilu.row_scale[:, None] * (mass @ x * SHIFTS - jac @ x)
        unknowns = as_lanes(ilu, x / ilu.column_scale[:, None])
        plain = ilu.apply(as_lanes(ilu, image), 0).copy()
        np.testing.assert_allclose(ilu.apply_to_product(unknowns, 0), plain, atol=1e-4)
    if species == 1:
        np.testing.assert_allclose(plain, unknowns, atol=1e-4)


def test_interleaved_lines_keep_the_order_of_a_flow():
    """Upwind transport along the numbering is triangular, and so is solved exactly."""
    upwind = [sp.diags_array([9.0, -9.0], offsets=[-1, 0], shape=(n, n)) for n in (11, 7, 5)]
    jac = sp.kronsum(sp.kronsum(upwind[0], upwind[1]), upwind[2])
    ilu = prepared(jac, None, 1)
    assert (np.diff(ilu.place.astype(int)) > 1).mean() > 0.5
    x = np.random.default_rng(0).normal(size=(jac.shape[0], 8)).view(complex)
    unknowns = as_lanes(ilu, x)
    np.testing.assert_allclose(ilu.apply_to_product(unknowns, 0), unknowns, atol=1e-4)


def test_a_master_equation_is_right_although_only_its_columns_are_dominant():
    n = 40
    births, deaths = np.full(n - 1, 20.0), np.arange(1.0, n)
    line = sp.diags_array([births, deaths], offsets=[-1, 1])
    line = line - sp.diags_array(line.sum(axis=0))
    matrix, y0 = sp.kronsum(line, 30 * line, format="csr"), np.eye(1, n * n)[0]
    sol = solve(mol_rk.Problem(mol_rk.Linear(matrix), (0, 3), y0), 1e-7, linear_solver="ilu")
    assert sol.stats.newton_failures == 0
    np.testing.assert_allclose(sol.y_last, expm_multiply(3 * matrix, y0), atol=1e-6)


@pytest.mark.parametrize(
    "name", ["graded_mesh", "still_species", "chemotaxis", "shuffled_species", "wave"]
)
def test_awkward_problems_are_right(name):
    assert against_a_direct_solver(AWKWARD[name](24), 1e-4, linear_solver="ilu").nlu == 0


def test_a_graph_with_hubs_needs_no_coarse_level_and_no_factor():
    matrix, y0 = graph_with_hubs(5000), np.random.default_rng(1).random(5000)
    sol = solve(mol_rk.Problem(mol_rk.Linear(matrix), (0, 0.3), y0), 1e-5)
    assert (sol.stats.linear_solver, sol.stats.solver_changes) == ("ilu", [])
    assert sol.stats.linear_iterations < 8 * sol.stats.newton_iterations
    np.testing.assert_allclose(sol.y_last, expm_multiply(0.3 * matrix, y0), atol=3e-5)


def test_sweeps_give_way_to_multigrid_where_the_stiffness_grows():
    laplacian, (x, y) = grid(64, 2)
    mode = np.sin(np.pi * x) * np.sin(np.pi * y)

    def jac(t, u):
        return (1e-4 + 10 * t) * laplacian

    def fun(t, u):
        return jac(t, u) @ (u - np.cos(5 * t) * mode) - 5 * np.sin(5 * t) * mode

    sol = solve(mol_rk.Problem(fun, (0, 2), mode, jac), 1e-5)
    assert [change[:10] for change in sol.stats.solver_changes] == ["ilu to amg"]
    np.testing.assert_allclose(sol.y_last, np.cos(10) * mode, atol=1e-4)


@pytest.mark.parametrize("contrast", [1e4, 1e9])
def test_a_tiny_stiff_inclusion_is_not_frozen(contrast):
    """Sweeps hardly move its mean, and its few points hardly count in a norm."""
    n = 90
    _, (x, y) = grid(n, 2, "neumann")
    gradient, mean = faces(n)
    inside = np.hypot(mean @ x - 0.5, mean @ y - 0.5) < 1.6 / n
    matrix = -gradient.T @ sp.diags_array(np.where(inside, 1e-3 * contrast, 1e-3)) @ gradient
    problem = mol_rk.Problem(lambda t, u: matrix @ u + 1 + x * t, (0, 1), 1 + 0 * x, as_csr(matrix))
    sol, right = solve(problem, 1e-4), solve(problem, 1e-6, linear_solver="lu")
    np.testing.assert_allclose(sol.y_last, right.y_last, atol=2e-3)
