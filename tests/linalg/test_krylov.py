import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import mol_rk
from mol_rk.linalg.krylov.gmres import gmres
from mol_rk.problem.space import Space
from tests.driver.setups import first_mode, in_tolerances, laplacian

N = 60
L, (MODE, RATE), EYE = laplacian(N), first_mode(N), sp.eye_array(N)
ROUGH = np.sin(np.pi * 41 * np.arange(1, N + 1) / (N + 1))  # gone long before the end


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 40),
    st.sampled_from([0, 1j]),
    st.sampled_from([1e-200, 1, 1e200]),
    st.integers(0, 99),
)
def test_gmres_against_lapack(n, imaginary, scale, seed):
    rng = np.random.default_rng(seed)
    matrix = (
        4 * np.eye(n) + (rng.normal(size=(n, n)) + imaginary * rng.normal(size=(n, n))) / n**0.5
    )
    rhs = scale * (rng.normal(size=n) + imaginary)
    x, _, converged = gmres(matrix.__matmul__, rhs, 1e-11, Space(n, 1.0, 1.0), 400, restart=7)
    assert converged
    np.testing.assert_allclose(x / scale, np.linalg.solve(matrix, rhs / scale), atol=1e-9)


@pytest.mark.parametrize("n", [2, 5, 50])
def test_gmres_claims_nothing_on_a_singular_matrix(n):
    diagonal = np.arange(float(n))
    _, count, converged = gmres(lambda v: diagonal * v, np.ones(n), 1e-6, Space(n, 1.0, 1.0), 2000)
    assert not converged and count < 200


def exact_inverse(sigma):
    return splu(sp.csc_array(sigma * EYE - L)).solve


def run(preconditioner, unit=1, **options):
    y0 = unit * (MODE + ROUGH + np.random.default_rng(0).normal(size=N))
    jac = aslinearoperator(L)
    sol = mol_rk.solve_ivp(
        lambda t, y: L @ y, (0, 0.5), y0, jac=jac, preconditioner=preconditioner, **options
    )
    assert sol.success and sol.stats.linear_solver == "krylov"
    assert in_tolerances(sol.y_last, MODE * (MODE @ y0) / (MODE @ MODE) * np.exp(-0.5 * RATE)) < 3
    return sol.stats.linear_iterations / sol.stats.linear_solves


@pytest.mark.parametrize("kind", ["function", "operator", "matrix", "complex"])
def test_a_good_preconditioner_is_used(kind):
    def preconditioner(sigma):
        if kind in ("matrix", "complex"):
            return exact_inverse(sigma)(np.eye(N))
        return (
            exact_inverse(sigma)
            if kind == "function"
            else LinearOperator((N, N), exact_inverse(sigma))
        )

    assert run(preconditioner, 1 + 1j if kind == "complex" else 1) < 5


@pytest.mark.parametrize(
    "preconditioner",
    [
        None,
        1e-30 * EYE,
        sp.diags_array(np.where(np.arange(N) < 30, 1e-7, 1)),
        LinearOperator((N, N), exact_inverse(0)),
    ],
)
def test_a_poor_preconditioner_costs_no_accuracy(preconditioner):
    assert run(preconditioner) > 5


def test_fixed_steps_are_solved_to_rounding_however_stiff():
    A, y0 = laplacian(300), np.random.default_rng(0).uniform(size=300)
    runs = [
        mol_rk.solve_ivp(mol_rk.Linear(A), (0, 0.1), y0, "radau3", dt=0.1, linear_solver=name)
        for name in ("krylov", "band")
    ]
    np.testing.assert_allclose(runs[0].y, runs[1].y, atol=1e-11)


def test_a_preconditioner_may_change_with_every_call():
    rng, diagonal = np.random.default_rng(0), np.logspace(0, 6, 200)

    def rough(v):
        return v / diagonal * rng.uniform(0.8, 1.2, 200)

    space = Space(200, 1.0, 1.0)
    x, _, converged = gmres(diagonal.__mul__, np.ones(200), 1e-10, space, 30, precondition=rough)
    assert converged
    np.testing.assert_allclose(x, 1 / diagonal, rtol=1e-8)
