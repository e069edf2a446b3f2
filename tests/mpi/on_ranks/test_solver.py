"""linear_solver="petsc" on one process."""

import cmath

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import expm
from scipy.sparse.linalg import aslinearoperator, spsolve

import mol_rk
from mol_rk.distributed.petsc.preconditioner import Preconditioner
from mol_rk.distributed.petsc.solver import PetscSolver
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from pde_examples.mpi.cube import Cube
from tests.linalg.norms import unit_norm
from tests.mpi.on_ranks.plate import SPAN, Y0, A, N, petsc_options, second_difference

RADAU5 = 3.637834, 2.681083 + 3.050430j  # the eigenvalues of A⁻¹


def solver_for(jac):
    solver = PetscSolver(Space(jac.shape[0], 1e-3, 1e-3), Stats())
    solver.set_jacobian(jac, Mass(jac.shape[0]))
    return solver


def iterations(solver, h):
    solver.set_shifts([shift / h for shift in RADAU5], unit_norm(solver.space.size))
    before = solver.stats.linear_iterations
    solver.solve(
        1,
        np.random.default_rng(0).random(solver.space.size) * (1 + 2j),
        1e-6,
        unit_norm(solver.space.size),
    )
    return solver.stats.linear_iterations - before


@pytest.mark.parametrize("shift", [30.0, 20 + 25j, 20 - 25j, 1e-3 + 40j])
def test_against_a_direct_solve(shift):
    solver, rhs = solver_for(A), Y0 * (1 - 1j * Y0 if shift.imag else 1)
    solver.set_shifts([shift], unit_norm(solver.space.size))
    exact = spsolve(sp.csc_array(shift * sp.eye_array(N) - A), rhs)
    assert np.linalg.norm(solver.solve(0, rhs, 1e-8, unit_norm(N)) - exact) < 1e-7 * np.linalg.norm(
        exact
    )


@pytest.mark.parametrize("angle", [0.3, -0.85, 1.5])
def test_the_block_preconditioner_has_the_stated_spectrum(angle):
    jac, shift = sp.csr_array(sp.diags_array(-np.logspace(-3, 3, 31))), cmath.rect(1, angle)
    with petsc_options(pc_type="jacobi"):  # exact, for a diagonal matrix
        inverse = Preconditioner(jac, Mass(31), 1.0, Space(31, 1.0, 1.0), PETSc.COMM_SELF)
    units = np.eye(62).view(complex)
    product = [inverse.apply(shift, shift * v - jac @ v).view(float) for v in units]
    values = np.linalg.eigvals(product)
    assert np.abs(values.imag).max() < 1e-6
    assert [values.real.min(), values.real.max()] == pytest.approx([np.cos(angle / 2) ** 2, 1])


def test_iterations_stay_flat_as_the_mesh_and_the_step_change():
    plates = [sp.csr_array(sp.kronsum(*[second_difference(n)] * 2)) for n in (16, 128)]
    for jac in *plates, Cube(6).laplacian, Cube(24).laplacian:
        assert max(iterations(solver_for(jac), h) for h in (1e-6, 1e-3, 0.1, 100)) <= 8


def test_a_set_up_serves_all_shifts_until_they_move_far():
    solver = solver_for(Cube(12).laplacian)
    counts = [iterations(solver, h) for h in (0.01, 0.012, 0.008, 0.02)]
    assert solver.stats.nlu == 1
    assert max(counts) <= 2 * counts[0]
    iterations(solver, 1e-4)
    assert solver.stats.nlu == 2


def test_shifts_far_below_the_spectrum_need_no_new_set_up():
    solver = solver_for(Cube(12).laplacian)
    assert max(iterations(solver, h) for h in (1, 1e2, 1e4, 1e6)) <= 8
    assert solver.stats.nlu == 1


def test_a_set_up_is_renewed_once_an_old_jacobian_has_cost_as_much():
    jac = Cube(12).laplacian
    solver = solver_for(jac)
    fresh = iterations(solver, 0.1)
    solver.set_jacobian(sp.csr_array(jac - sp.diags_array(np.linspace(0, 3e3, 12**3))), Mass(12**3))
    counts = [iterations(solver, 0.1) for _ in range(5)]
    assert counts[0] > 1.5 * fresh >= counts[-1]
    assert solver.stats.nlu == 2


def run(**options):
    fun = mol_rk.Linear(A)
    return mol_rk.solve_ivp(fun, SPAN, Y0, linear_solver="petsc", rtol=1e-6, atol=1e-6, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"pc_type": "none"},
        {"pc_type": "jacobi", "ksp_type": "bcgs"},
        {"pc_type": "lu", "ksp_type": "gmres"},
        {"ksp_rtol": 1e-8},
    ],
    ids=str,
)
def test_the_options_database_changes_the_method_but_not_the_answer(options):
    usual = run()
    with petsc_options(**options):
        sol = run()
    assert sol.stats.linear_iterations != usual.stats.linear_iterations
    assert np.abs(sol.y_last - expm(SPAN[1] * A.toarray()) @ Y0).max() < 2e-6
    assert not [name for name in PETSc.Options().getAll() if name.startswith("mol_rk_")]


def test_a_tighter_ksp_rtol_does_not_pass_for_slow_multigrid():
    solver = solver_for(Cube(12).laplacian)
    with petsc_options(ksp_rtol=1e-12):
        solver.set_shifts([1.0], unit_norm(solver.space.size))
        for _ in range(2):
            solver.solve(0, np.ones(12**3), 0.05, unit_norm(12**3))
    assert solver.stats.nlu == 1


def test_gamg_is_the_default_without_hypre(monkeypatch):
    class Bare(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda name: False)

    monkeypatch.setattr(PETSc, "Sys", Bare)
    inverse = Preconditioner(A, Mass(N), 1.0, Space(N, 1.0, 1.0), PETSc.COMM_SELF)
    assert inverse.pc.getType() == "gamg"


def test_a_solve_that_cannot_converge_fails_the_run():
    with petsc_options(pc_type="jacobi", ksp_max_it=1):
        sol = run(dt=0.05)
    assert not sol.success
    assert "fgmres with the preconditioner jacobi does not converge" in sol.message


def test_a_method_that_tests_nothing_is_refused():
    with petsc_options(ksp_type="preonly"), pytest.raises(ValueError, match="never exact"):
        run()


def test_an_operator_is_refused():
    with pytest.raises(ValueError, match="entries"):
        mol_rk.solve_ivp(mol_rk.Linear(aslinearoperator(A)), SPAN, Y0, linear_solver="petsc")
