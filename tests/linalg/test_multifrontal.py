"""The real multifrontal LU, and the iteration that makes one factor serve every shift."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import splu, spsolve

import mol_rk
from mol_rk.linalg.base import NEWTON_RTOL, SingularShift, SolverBreakdown
from mol_rk.linalg.graph import SYMMETRIC_ORDERING, inverse_permutation
from mol_rk.linalg.krylov import in_lanes
from mol_rk.linalg.multifrontal import factor
from mol_rk.linalg.multifrontal.factor import MatrixFactor
from mol_rk.linalg.multifrontal.tree import Ordering, assembly_tree
from mol_rk.problem.matrix.matrices import as_csr
from pde_examples.gallery.grid import faces, grid
from tests.linalg.awkward import AWKWARD
from tests.linalg.norms import unit_norm
from tests.linalg.test_solvers import ready

RADAU9 = np.array([3.656 + 6.544j, 5.701 + 3.210j, 6.287])


def shifts_at(h):
    return [shift if shift.imag else shift.real for shift in (RADAU9 / h).tolist()]


def saddle_point(n):
    """Darcy flow on a staggered grid, with one pressure fixed: a third of the diagonal is zero."""
    gradient = sp.csr_array(faces(n)[0])[:, 1:]
    return as_csr(
        sp.block_array([[-sp.eye_array(gradient.shape[0]), -gradient], [gradient.T, None]])
    )


def scrambled(size, per_row, seed):
    """Random entries, and a strong one in each row that is almost never on the diagonal."""
    rng = np.random.default_rng(seed)
    weak = rng.normal(size=(size, size)) * (rng.random((size, size)) < per_row / size)
    return as_csr(weak + 2 * (per_row + 1) * np.eye(size)[rng.permutation(size)])


MATRICES = {
    "one unknown": lambda: as_csr(np.array([[-2.0]])),
    "diagonal": lambda: as_csr(sp.diags_array(np.arange(1.0, 30))),
    "a cube with advection": lambda: as_csr(grid(9, 3)[0] + 40 * sp.eye_array(729, k=1)),
    "two meshes apart": lambda: as_csr(sp.block_diag([grid(9, 2)[0], grid(50, 1)[0]])),
    "a saddle point": lambda: saddle_point(14),
    "a full row and column": lambda: as_csr(AWKWARD["one_full_row"](20).jac),
    "pivots off the diagonal, sparse": lambda: scrambled(150, 1, 0),
    "pivots off the diagonal, full": lambda: scrambled(70, 70, 1),
}


@pytest.mark.parametrize("name", MATRICES)
def test_solves_and_transposed_solves_match_a_dense_solve(name):
    matrix = MATRICES[name]()
    rhs, lu = np.random.default_rng(0).normal(size=matrix.shape[0]), MatrixFactor(matrix)
    for trans, dense in ("N", matrix.toarray()), ("T", matrix.toarray().T):
        expected = np.linalg.solve(dense, rhs)
        np.testing.assert_allclose(lu.solve(rhs, trans), expected, atol=1e-9 * abs(expected).max())


def test_a_factor_is_reused_for_values_that_delay_other_pivots():
    rng, pattern = np.random.default_rng(0), as_csr(grid(12, 2)[0])
    tree = assembly_tree(Ordering(abs(pattern)).best)
    lu, b, x = factor.Factor(pattern, tree), np.zeros((145, 8)), np.zeros((145, 8))
    for _ in range(300):
        matrix = pattern.copy()
        matrix.data = rng.normal(size=matrix.nnz) * 10 ** rng.uniform(-8, 0, matrix.nnz)
        lu.factor(matrix.data, np.ones(144))
        b[tree.place] = rhs = matrix @ rng.normal(size=(144, 8))
        lu.solve(b, x)
        assert abs(matrix @ x[tree.place] - rhs).max() < 1e-7 * abs(x).max()


def test_equations_and_unknowns_in_any_units():
    matrix, rng = saddle_point(10), np.random.default_rng(0)
    rows, columns = 10 ** rng.uniform(-30, 30, (2, matrix.shape[0]))
    scaled = as_csr(sp.diags_array(rows) @ matrix @ sp.diags_array(1 / columns))
    norm, x = unit_norm(len(rows))._replace(weights=1 / columns), rng.normal(size=len(rows))
    shifted = ready("multifrontal", -scaled, np.zeros(len(rows)), [1.0], norm)[0]
    np.testing.assert_allclose(
        shifted.solve(0, rows * (matrix @ x), 0, norm) / columns, x, atol=1e-9
    )


def test_a_singular_matrix_is_reported():
    with pytest.raises(SingularShift):
        MatrixFactor(as_csr(sp.block_diag([grid(5, 2)[0], np.ones((2, 2))])))


def test_room_for_delayed_pivots_grows_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(factor, "_FIRST_ROOM", 0.1)
    matrix = saddle_point(8)
    x = np.linspace(1, 2, matrix.shape[0])
    np.testing.assert_allclose(MatrixFactor(matrix).solve(matrix @ x), x)
    monkeypatch.setattr(factor, "_MOST_ROOM", 0.5)
    with pytest.raises(SolverBreakdown, match="pivoting"):
        MatrixFactor(matrix)


@pytest.mark.parametrize(("n", "dim", "share"), [(500, 1, 1.01), (50, 2, 1.15), (14, 3, 0.9)])
def test_the_fill_is_counted_exactly_and_rivals_superlus(n, dim, share):
    shuffle = np.random.default_rng(0).permutation(n**dim)
    matrix = as_csr(grid(n, dim)[0][shuffle][:, shuffle])
    tree = Ordering(abs(matrix)).best
    order, as_given = inverse_permutation(tree.place), {"permc_spec": "NATURAL"}
    ours = splu(sp.csc_array(matrix[order][:, order]), **SYMMETRIC_ORDERING | as_given)
    assert tree.fill.entries == ours.L.nnz
    assert tree.fill.entries < share * splu(sp.csc_array(matrix), **SYMMETRIC_ORDERING).L.nnz


@pytest.mark.parametrize("name", ["biharmonic", "wave", "central_advection", "mixed_fourth_order"])
def test_one_factor_serves_a_range_of_steps_in_a_few_substitutions(name):
    problem = AWKWARD[name](16)
    jac, size = as_csr(problem.jac), len(problem.y0)
    shifted, mass = ready("multifrontal", jac, problem.mass, shifts_at(0.05))
    norm, x = unit_norm(size), np.random.default_rng(0).normal(size=size) + 0j
    if name == "wave":  # a velocity is a displacement over the time of a step
        units = np.repeat([1.0, abs(RADAU9[0]) / 0.05], size // 2)
        norm, x = norm._replace(weights=1 / units), x * units
    for h in 0.05, 0.02, 0.15:
        shifted.set_shifts(shifts := shifts_at(h), norm)
        before, rhs = shifted.stats.linear_iterations, shifts[0] * mass.apply(x) - jac @ x
        assert norm(shifted.solve(0, rhs, NEWTON_RTOL, norm) - x) < 4 * NEWTON_RTOL * norm(x)
        assert shifted.stats.linear_iterations - before <= 14
    assert shifted.stats.nlu <= 2


def test_a_rough_solve_keeps_constraints_and_totals_to_rounding():
    problem = AWKWARD["mixed_fourth_order"](16)
    jac, shifts = as_csr(problem.jac), shifts_at(0.01)
    shifted, mass = ready("multifrontal", jac, problem.mass, shifts)
    rhs = np.random.default_rng(0).normal(size=512) + 0j
    x = shifted.solve(0, rhs, NEWTON_RTOL, unit_norm(512))
    dynamics, constraints = np.split(rhs - shifts[0] * mass.apply(x) + jac @ x, 2)
    assert abs(dynamics).max() > 1e-5
    assert abs(dynamics.sum()) < 1e-9
    assert abs(constraints).max() < 1e-9


@pytest.mark.parametrize(("method", "wanted"), [("radau", "auto"), ("esdirk4", "lu")])
def test_a_mass_as_stiff_as_the_jacobian_takes_few_factors(method, wanted):
    # Creep of a Kelvin-Voigt solid, whose modes are the products of those of two lines.
    line, inertia = -grid(46, 1)[0], sp.diags_array(np.linspace(0.1, 1, 46))
    viscous = sp.csr_array(inertia @ line @ inertia)
    rates, modes = eigh(line.toarray(), viscous.toarray())
    start = np.sin(np.linspace(0, 3, 46))
    end = modes @ (np.exp(-0.3 * rates) * (modes.T @ (viscous @ start)))
    fun, mass = mol_rk.Linear(-sp.kron(line, line)), sp.kron(viscous, line)
    options = {"mass": mass, "rtol": 1e-5, "atol": 1e-5, "linear_solver": wanted}
    sol = mol_rk.solve_ivp(fun, (0, 0.3), np.kron(start, start), method, **options)
    np.testing.assert_allclose(sol.y_last, np.kron(end, start), atol=5e-5)
    assert (sol.stats.linear_solver, sol.stats.solver_changes) == ("lu", [])
    assert sol.stats.nlu < 0.7 * sol.stats.steps


def test_a_run_goes_on_with_superlu_if_the_iteration_stalls(monkeypatch):
    monkeypatch.setattr(in_lanes, "_MOST_APPLICATIONS", 0)
    matrix, y0 = grid(46, 2)[0], np.ones(46 * 46)
    options = {"dt": 0.01, "jac": lambda t, y: matrix, "linear_solver": "lu"}
    sol = mol_rk.solve_ivp(lambda t, y: matrix @ y, (0, 0.01), y0, "radau3", **options)
    assert "does not converge" in sol.stats.solver_changes[0]
    z, one = 0.01 * matrix, sp.eye_array(len(y0))
    expected = spsolve(sp.csc_array(one - 2 / 3 * z + z @ z / 6), y0 + z @ y0 / 3)
    np.testing.assert_allclose(sol.y_last, expected, atol=1e-10)
