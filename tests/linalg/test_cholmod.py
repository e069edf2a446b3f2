"""These run against whichever of scikit-sparse 0.4 and 0.5 is installed."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve

from mol_rk.linalg.base import SingularShift, UnsuitableSolver
from mol_rk.linalg.direct.cholmod import available
from mol_rk.linalg.krylov.gmres import GmresSolver
from mol_rk.linalg.preconditioners import cholesky
from mol_rk.problem.matrix.mass import as_mass
from mol_rk.problem.matrix.matrices import as_csr
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from tests.linalg.norms import unit_norm


@pytest.fixture(params=[np.inf, 0.0], ids=["simplicial", "supernodal"])
def make(request, monkeypatch):
    pytest.importorskip("sksparse.cholmod")
    monkeypatch.setattr(cholesky, "SUPERNODAL_WORK", request.param)

    def make(jac, mass=None):
        n = jac.shape[0]
        stats = Stats()
        solver = GmresSolver(Space(n, 1e-6, 1e-9), stats, cholesky.Cholesky(stats))
        solver.set_jacobian(as_csr(jac) if sp.issparse(jac) else jac, as_mass(mass, n, False))
        return solver

    return make


def laplacian(m):
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m)) * m**2
    return sp.csr_array(sp.kronsum(line, line))


def mass_matrix(kind, m):
    line = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(m, m))
    singular = sp.diags_array(1.0 * (np.arange(m * m) % 3 > 0))
    return {"identity": sp.eye_array(m * m), "consistent": sp.kron(line, line)}.get(kind, singular)


def error(solver, index, matrix, rtol):
    rng = np.random.default_rng(0)
    rhs = rng.normal(size=matrix.shape[0]).astype(matrix.dtype)
    rhs.flags.writeable = False
    exact, x = (
        spsolve(sp.csc_array(matrix), rhs),
        solver.solve(index, rhs, rtol, unit_norm(len(rhs))),
    )
    assert x.dtype == exact.dtype
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
@pytest.mark.parametrize("kind", ["identity", "consistent", "singular"])
def test_real_and_complex_shifts(make, kind, unit):
    jac, mass = unit * laplacian(12), mass_matrix(kind, 12)
    solver, shifts = make(jac, mass), [unit * s for s in (36.0, 27 + 31j, 5 - 90j)]
    solver.set_shifts(shifts, unit_norm(solver.space.size))
    assert error(solver, 0, shifts[0] * mass - jac, 0.5) < 1e-13
    for rtol in 0.05, 1e-6, 1e-13:
        for k in 1, 2:
            assert error(solver, k, shifts[k] * mass - jac, rtol) < 2 * rtol


@pytest.mark.parametrize("m", [10, 50])
def test_iterations_meet_the_bound_on_any_mesh(make, m):
    solver, shift = make(laplacian(m)), 270 + 310j
    solver.set_shifts([shift], unit_norm(solver.space.size))
    assert error(solver, 0, shift * sp.eye_array(m * m) - laplacian(m), 1e-8) < 2e-8
    bound = np.log(1e-8 / 2) / np.log(np.tan(np.angle(shift) / 4))
    assert 0 < solver.stats.linear_iterations <= np.ceil(bound)


def test_the_analysis_lasts_while_the_pattern_does(make, monkeypatch):
    made, analyse = [], cholesky.Analysis
    monkeypatch.setattr(cholesky, "Analysis", lambda *args: made.append(1) or analyse(*args))
    jac, eye = laplacian(8), sp.eye_array(64)
    wider = jac + sp.diags_array([1.0, 1.0], offsets=[-30, 30], shape=jac.shape)
    solver = make(jac)
    for matrix, analyses in (jac, 1), (3 * jac, 1), (wider, 2), (jac, 2):
        solver.set_jacobian(as_csr(matrix), as_mass(None, 64, False))
        for shift in 2.0, 7.0, 7.0:
            solver.set_shifts([shift], unit_norm(solver.space.size))
            assert error(solver, 0, shift * eye - matrix, 0.0) < 1e-13
        assert len(made) == analyses
    assert solver.stats.nlu == 8


def test_an_indefinite_matrix_asks_for_another_step(make):
    jac = laplacian(12) + 100 * sp.eye_array(144)  # its largest eigenvalue is 83
    solver = make(jac)
    for shift in 60.0, 30 + 40j, -1e4:
        with pytest.raises(SingularShift):
            solver.set_shifts([shift], unit_norm(solver.space.size))
    solver.set_shifts([90.0, 70 + 60j], unit_norm(solver.space.size))
    assert error(solver, 0, 90 * sp.eye_array(144) - jac, 0.0) < 1e-12
    assert error(solver, 1, (70 + 60j) * sp.eye_array(144) - jac, 1e-10) < 1e-8


def test_an_exactly_singular_matrix(make):
    with pytest.raises(SingularShift):
        make(np.array([[0.0, 3.0], [3.0, 0.0]])).set_shifts([3.0], unit_norm(2))


def test_penalty_rows_rounding_and_a_one_sided_zero_pass(make):
    jac = laplacian(6).tolil()
    jac[0, 0], jac[3, 30], jac[7, 8] = -1e30, 1e-300, 36 * (1 + 1e-10)
    solver = make(jac)
    solver.set_shifts([5.0], unit_norm(solver.space.size))
    assert error(solver, 0, 5 * sp.eye_array(36) - jac, 0.0) < 1e-9


@pytest.mark.parametrize(
    ("jac", "mass", "reason"),
    [
        (np.array([[-2, 1.0], [1.001, -2]]), None, r"Jacobian to be symmetric.*\(0, 1\) is 1 and"),
        (1e-40 * np.array([[-2, 0], [1.0, -2]]), None, "Jacobian to be symmetric"),
        (-np.eye(2), [[1, 0.5], [0, 1]], "`mass` to be symmetric"),
        (np.diag([-1.0, 1.0]), [1, 0], "row 1"),
        (aslinearoperator(np.eye(2)), None, "LinearOperator"),
    ],
)
def test_unsuitable_problems(make, jac, mass, reason):
    with pytest.raises(UnsuitableSolver, match=reason):
        make(jac, mass)


def test_without_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert not available()
    with pytest.raises(ImportError, match="pip install"):
        cholesky.Cholesky(Stats())
