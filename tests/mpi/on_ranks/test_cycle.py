"""Our own cycle on every rank: what it takes on, and when PETSc's solver steps in."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import mol_rk
from mol_rk.distributed.matrix import assemble, from_mat
from mol_rk.distributed.petsc.domain import RankDomain
from mol_rk.distributed.petsc.symmetry import weights_across_ranks
from mol_rk.distributed.ranks import Ranks
from mol_rk.distributed.space import DistributedSpace
from mol_rk.linalg.preconditioners.multigrid.layout import Layout
from pde_examples.gallery import PROBLEMS
from pde_examples.gallery.grid import grid
from pde_examples.mpi.cube import Cube
from tests.linalg.awkward import AWKWARD
from tests.mpi.on_ranks import plate
from tests.mpi.on_ranks.plate import COMM, OWN, A, whole


def share(count, rank=COMM.rank):
    return np.arange(count * rank // COMM.size, count * (rank + 1) // COMM.size)


def both_runs(problem, parts=None, tolerance=1e-4):
    """The statistics with and without `comm`, where rank k holds the unknowns ``parts[k]``."""
    parts = parts or [share(len(problem.y0), rank) for rank in range(COMM.size)]
    order, own = np.concatenate(parts), parts[COMM.rank]

    def state(y):
        return whole(y)[np.argsort(order)]

    def rows(matrix):
        return None if matrix is None else sp.csr_array(matrix)[own][:, order]

    def jac(t, y):
        return rows(problem.jac(t, state(y)) if callable(problem.jac) else problem.jac)

    def alone(tolerance, solver):
        options = {"jac": problem.jac, "mass": problem.mass, "rtol": tolerance, "atol": tolerance}
        return mol_rk.solve_ivp(
            lambda t, y: problem.fun(t, y), span, problem.y0, linear_solver=solver, **options
        )

    span = problem.t_span
    sol = mol_rk.solve_ivp(
        lambda t, y: problem.fun(t, state(y))[own],
        span,
        problem.y0[own],
        jac=jac,
        mass=rows(problem.mass),
        rtol=tolerance,
        atol=tolerance,
        comm=COMM,
    )
    exact = alone(tolerance / 100, "lu").y_last
    assert sol.success
    assert np.sqrt(np.mean(((state(sol.y_last) - exact) / (1 + abs(exact))) ** 2)) < 10 * tolerance
    return sol.stats, alone(tolerance, "amg").stats


def test_the_cycles_are_those_of_a_serial_run():
    """On four ranks each has four layers, which must not pass for species."""
    stats = Cube(16, COMM.rank, COMM.size).solve(1e-6, comm=COMM, method="radau5").stats
    alone = Cube(16).solve(1e-6, method="radau5").stats
    assert (stats.linear_solver, stats.nlu) == ("amg", 0)
    assert stats.linear_iterations < 1.25 * alone.linear_iterations


@pytest.mark.parametrize("name", ["finite_elements_2d", "advection_diffusion_2d"])
def test_a_consistent_mass_and_flow_stay_on_the_cycle(name):
    stats, alone = both_runs(PROBLEMS[name](24))
    assert (stats.linear_solver, stats.solver_changes) == ("amg", [])
    assert stats.linear_iterations < 1.5 * alone.linear_iterations


@pytest.mark.parametrize("storage", ["by point", "by species", "shuffled"])
def test_species_are_found_in_each_rank_s_part(storage, monkeypatch):
    laplacian, (x, y) = grid(20, 2)
    exchange = 1e4 * np.array([[-1.0, 2, 0], [1, -3, 1], [0, 1, -1]])
    matrix = sp.kron(laplacian, np.diag([1, 0.1, 0.5])) + sp.kron(sp.eye_array(400), exchange)
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    problem = mol_rk.Problem(lambda t, u: matrix @ u + 1, (0, 1), np.repeat(x * y, 3), matrix)
    parts = [3 * share(400, rank)[:, None] + np.arange(3) for rank in range(COMM.size)]
    if storage == "shuffled":
        parts = [np.random.default_rng(0).permutation(part) for part in parts]
    found, follow = [], Layout.follow
    monkeypatch.setattr(Layout, "follow", lambda *a: (found.append(a[0].species), follow(*a)))
    stats, alone = both_runs(
        problem, [part.ravel("F" if storage == "by species" else "C") for part in parts]
    )
    assert (stats.linear_solver, set(found)) == ("amg", {3})
    assert stats.linear_iterations < 1.25 * alone.linear_iterations


def test_capacities_are_recovered_across_ranks():
    capacity = 10 ** np.random.default_rng(0).uniform(-3, 3, plate.N)
    shuffle = np.random.default_rng(1).permutation(plate.N)  # so that a rank has many pieces
    space = DistributedSpace(Ranks(COMM), len(capacity[OWN]), 1.0, 1.0, False)

    def weights(matrix):
        rows = from_mat(assemble(sp.csr_array(matrix)[OWN], COMM))
        rows.sort_indices()
        return weights_across_ranks(rows, RankDomain(space), space.ranks)

    found = whole(weights(sp.diags_array(1 / capacity) @ grid(9, 2)[0][shuffle][:, shuffle]))
    np.testing.assert_allclose(found / found[0], capacity / capacity[0])
    assert weights(grid(9, 2)[0]) is None


def test_jumping_capacities_stay_on_the_cycle():
    stats, _ = both_runs(AWKWARD["jumping_capacity"](24))
    assert stats.linear_solver == "amg"
    assert stats.linear_iterations < 10 * stats.steps < 300


def test_a_pattern_that_grows_on_one_rank_first():
    laplacian, (x, _) = grid(16, 2, "neumann")
    problem = mol_rk.Problem(
        lambda t, u: laplacian @ (u * u) + 5.0 * (x < 0.2),
        (0, 0.05),
        0.5 * (x < 0.7),
        lambda t, u: laplacian @ sp.diags_array(2 * u),  # a sparse product drops its zeros
    )
    assert both_runs(problem, tolerance=1e-3)[0].linear_solver == "amg"


def test_a_cycle_that_contracts_badly_gives_way_to_petsc():
    laplacian, (x,) = grid(400, 1)
    matrix, mode = sp.csr_array(-laplacian @ laplacian), np.sin(np.pi * x)
    rate, own = -(matrix @ mode)[200] / mode[200], share(400)
    with plate.petsc_options(pc_type="lu", pc_factor_mat_solver_type="mumps"):
        sol = mol_rk.solve_ivp(mol_rk.Linear(matrix[own]), (0, 0.01), mode[own], dt=1e-3, comm=COMM)
    assert sol.stats.solver_changes[0].startswith("amg to petsc")
    np.testing.assert_allclose(whole(sol.y_last), np.exp(-0.01 * rate) * mode, atol=1e-6)


@pytest.mark.parametrize(("together", "solver"), [(True, "amg"), (False, "petsc")])
def test_a_wave_needs_both_unknowns_of_a_point_on_one_rank(together, solver):
    parts = [np.append(share(144, k), 144 + share(144, k)) for k in range(COMM.size)]
    stats, _ = both_runs(AWKWARD["wave"](12), parts if together else None, 1e-3)
    assert (stats.linear_solver, stats.solver_changes) == (solver, [])


def test_a_run_repeats_bit_for_bit():
    cube = Cube(10, COMM.rank, COMM.size)
    assert np.array_equal(*(cube.solve(1e-4, comm=COMM).y_last for _ in range(2)))


@pytest.mark.parametrize("lack", ["hypre", "NUMBA_DISABLE_JIT"])
def test_petsc_s_solver_is_the_default_where_the_cycle_cannot_run(lack, monkeypatch):
    class Bare(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda name: False)

    if lack == "hypre":
        monkeypatch.setattr(PETSc, "Sys", Bare)
    else:
        monkeypatch.setattr("numba.config.DISABLE_JIT", plate.LAST)
    sol = plate.solve(mol_rk.Linear(A[OWN]))
    assert (sol.success, sol.stats.linear_solver) == (True, "petsc")
    with pytest.raises(ValueError, match=lack):
        plate.solve(mol_rk.Linear(A[OWN]), linear_solver="amg")


@pytest.mark.parametrize("declared", [False, True])
def test_fields_and_a_passive_unknown_on_the_last_rank(declared):
    laplacian, (x, y) = grid(20, 2)
    exchange = 1e4 * np.array([[-1.0, 2], [1, -2]])
    mesh = sp.kron(laplacian, np.diag([1, 0.1]), "csr") + sp.kron(
        sp.eye_array(400), exchange, "csr"
    )
    mesh.eliminate_zeros()
    matrix = sp.csr_array(sp.block_diag([mesh, [[-1.0]]]))
    own = (2 * share(400)[:, None] + np.arange(2)).ravel()
    own = np.append(own, 800) if COMM.rank == COMM.size - 1 else own
    y0, labels = np.append(np.repeat(x * y, 2), 1.0), np.append(np.tile([7, -3], 400), 50)
    options = {"comm": COMM, "fields": labels[own] if declared else None, "rtol": 1e-5}
    sol = mol_rk.solve_ivp(mol_rk.Linear(matrix[own]), (0, 0.1), y0[own], **options)
    alone = mol_rk.solve_ivp(mol_rk.Linear(matrix), (0, 0.1), y0, rtol=1e-8, linear_solver="lu")
    np.testing.assert_allclose(sol.y_last, alone.y_last[own], atol=1e-5)
    assert "3 fields of 1 to 400 unknowns" in [record.choice for record in sol.stats.decisions]
    solves = sol.stats.newton_iterations + sol.stats.steps  # each step's estimate takes one
    assert sol.stats.linear_iterations < 1.5 * solves
