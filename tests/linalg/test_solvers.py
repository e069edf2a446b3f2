"""Each solver behind the shifted-solve interface, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import mol_rk
from mol_rk.linalg.base import SolverBreakdown
from mol_rk.linalg.direct.lapack import BandSolver, DenseSolver, TinySolver
from mol_rk.linalg.direct.simd_lu import SimdLuSolver
from mol_rk.linalg.direct.superlu import SuperLuSolver
from mol_rk.linalg.krylov.gmres import GmresSolver
from mol_rk.linalg.krylov.in_lanes import LaneGmresSolver
from mol_rk.linalg.multifrontal.tree import Ordering
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.ilu import IncompleteLu
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.preconditioner import Multigrid
from mol_rk.linalg.preconditioners.real_factor import RealFactor
from mol_rk.linalg.preconditioners.transform import FastTransform
from mol_rk.nonlinear.jacobian.scaling import with_factors
from mol_rk.problem.matrix.mass import as_mass
from mol_rk.problem.matrix.matrices import as_csr
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.steppers.firk.scheme import scheme_of
from mol_rk.structure.structure import Structure
from tests.linalg.norms import unit_norm


def one_field(space):
    size = space.size
    return Structure(None, np.zeros(size, int), np.arange(size), np.zeros(size, bool))


def multifrontal(space, stats):
    pencil = Pencil()
    return LaneGmresSolver(
        space, stats, RealFactor(stats, pencil, lambda: Ordering(pencil.pattern))
    )


def multigrid(space, stats):
    return LaneGmresSolver(space, stats, Multigrid(stats, Pencil(), one_field(space), Domain()))


MAKERS = {
    "dense": DenseSolver,
    "tiny": TinySolver,
    "band": BandSolver,
    "lu": SuperLuSolver,
    "band in lanes": lambda *run: SimdLuSolver(*run, "band", Pencil()),
    "lu in lanes": lambda *run: SimdLuSolver(*run, "lu", Pencil()),
    "multifrontal": multifrontal,
    "amg": multigrid,
    "ilu": lambda space, stats: LaneGmresSolver(
        space, stats, IncompleteLu(Pencil(), one_field(space))
    ),
    "krylov": lambda *run: GmresSolver(*run, FastTransform()),
}
quick = settings(max_examples=12, deadline=None, derandomize=True)


def random_problem(seed, size):
    """A dissipative J and a mass, on patterns that are not symmetric and differ."""
    rng = np.random.default_rng(seed)
    links, inertia = (
        sp.csr_array(rng.random((size, size)) * (rng.random((size, size)) < 3 / size)) for _ in "JM"
    )
    jac = as_csr(50 * (links - sp.diags_array(links.sum(axis=1))))
    return jac, sp.diags_array(1 + inertia.sum(axis=1)) + inertia / 2, rng


def ready(name, jac, mass, shifts, norm=None):
    size = jac.shape[0]
    solver, mass = MAKERS[name](Space(size, 1e-6, 1e-6), Stats()), as_mass(mass, size, False)
    solver.set_jacobian(jac, mass)
    solver.set_shifts(shifts, norm or unit_norm(size))
    return solver, mass


@pytest.mark.parametrize("name", MAKERS)
@quick
@given(seed=st.integers(0, 999), size=st.integers(1, 41))
def test_solves_with_more_shifts_than_lanes(name, seed, size):
    jac, mass, rng = random_problem(seed, size)
    shifts = [3 + 4j, 2.0, 1 + 1j, 70.0, 9.0, 5 + 20j]
    solver, _ = ready(name, jac, mass, shifts)
    for index, shift in enumerate(shifts):
        rhs = rng.normal(size=size) + (1j * rng.normal(size=size) if shift.imag else 0)
        expected = np.linalg.solve((shift * mass - jac).toarray(), rhs)
        x = solver.solve(index, rhs, 1e-12, unit_norm(size))
        assert x.dtype == rhs.dtype
        np.testing.assert_allclose(x, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("method", ["radau5", "radau13", "gauss8", "gauss12", "sirk4"])
@pytest.mark.parametrize("scaled", [False, True])
def test_corrections_converge_to_the_solution_of_the_kronecker_system(name, method, scaled):
    scaled &= name != "tiny"  # only solvers whose new shifts are free are given multiples of J
    jac, mass, rng = random_problem(5, 27)
    coupling = scheme_of(mol_rk.tableau(method)).coupling.over(0.1)
    rows = len(coupling.matrix)
    factors = np.linspace(0.5, 2, rows) if scaled and coupling.lower is None else np.ones(rows)
    whole = np.kron(coupling.matrix, mass.toarray()) - np.kron(np.diag(factors), jac.toarray())
    source = rng.normal(size=(rows, 27))
    if scaled and coupling.lower is None:
        coupling = with_factors(coupling, factors)
    solver, mass = ready(name, jac, mass, coupling.distinct_shifts)
    z = np.zeros((rows, 27))
    for _ in range(1 if solver.costs.exact else 60):
        before = z.copy()
        rhs = source + factors[:, None] * (z @ jac.T)
        size = solver.correct(coupling, rhs, z, mass, unit_norm(27))
        assert size == pytest.approx(np.sqrt(np.mean((z - before) ** 2)), abs=1e-15)
    np.testing.assert_allclose(z.ravel(), np.linalg.solve(whole, source.ravel()), atol=1e-10)


@pytest.mark.parametrize("name", MAKERS)
def test_a_pattern_that_changes_between_jacobians(name):
    _, mass, rng = random_problem(0, 30)
    solver, checked = ready(name, random_problem(0, 30)[0], mass, [4.0])
    for seed in 1, 0, 2, 2:
        jac, rhs = random_problem(seed, 30)[0], rng.normal(size=30)
        solver.set_jacobian(jac, checked)
        solver.set_shifts([4.0], unit_norm(30))
        x = solver.solve(0, rhs, 1e-12, unit_norm(30))
        np.testing.assert_allclose((4 * mass - jac) @ x, rhs, atol=1e-9)


def test_lanes_give_up_where_pivoting_matters():
    jac = as_csr(np.array([[2.0 - 1e-13, 1.0], [1.0, 1.0]]))
    with pytest.raises(SolverBreakdown, match="pivoting"):
        ready("band in lanes", jac, None, [2.0])
    solver = ready("band", jac, None, [2.0])[0]
    np.testing.assert_allclose(solver.solve(0, np.array([-1.0, 0.0]), 0, unit_norm(2)), [1, 1])


def test_a_run_goes_on_with_pivoting_where_lanes_give_up():
    # v' = −v and 0 = u − v, in an order that leaves a zero on the diagonal.
    jac = sp.kron(sp.eye_array(1500), np.array([[0.0, -1.0], [1.0, -1.0]]), format="csr")
    mass = sp.kron(sp.eye_array(1500), np.array([[0.0, 1.0], [0.0, 0.0]]), format="csr")
    sol = mol_rk.solve_ivp(mol_rk.Linear(jac), (0, 1), np.ones(3000), mass=mass, rtol=1e-6)
    assert "pivoting" in sol.stats.solver_changes[0]
    np.testing.assert_allclose(sol.y_last, np.exp(-1), rtol=1e-5)
