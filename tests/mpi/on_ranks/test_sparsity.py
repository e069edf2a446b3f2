"""`jac_sparsity` with `comm`."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

from mol_rk.distributed.differences import DifferencesAcrossRanks
from mol_rk.distributed.ranks import Ranks
from mol_rk.distributed.space import DistributedSpace
from tests.mpi.on_ranks import plate
from tests.mpi.on_ranks.plate import COMM, OWN, Y0, A, N, distance, solve, whole


def differences(fun, pattern, y):
    space = DistributedSpace(Ranks(COMM), len(y[OWN]), 1e-3, 1e-6, False)
    jacobian = DifferencesAcrossRanks(
        lambda t, part: fun(whole(part))[OWN], 1.0 * (pattern != 0)[OWN], space
    )
    rows = jacobian(0.0, y[OWN])
    assert plate.same_everywhere(jacobian.calls)
    return whole(rows.toarray()), jacobian.calls


@pytest.mark.parametrize("seed", range(3))
def test_a_pattern_with_no_symmetry_and_no_diagonal(seed):
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.03))
    y = rng.normal(size=N)
    found, _ = differences(lambda y: matrix @ np.sin(y), matrix, y)
    np.testing.assert_allclose(found, matrix.toarray() * np.cos(y), atol=1e-7)


def test_a_mesh_takes_few_calls():
    found, calls = differences(lambda y: A @ y, A, 1 + Y0)
    np.testing.assert_allclose(found, A.toarray(), rtol=1e-8)
    assert calls <= 2 * 11  # a five-point stencil needs five colours at best


def test_the_edge_of_the_domain_on_one_rank():
    def fun(y):
        return A @ y + np.where(y > 1, np.nan, y * y)

    y = np.where(np.arange(N) == 77, 1.0, Y0 / 2)
    np.testing.assert_allclose(differences(fun, A, y)[0], A.toarray() + np.diag(2 * y), rtol=1e-5)


@pytest.mark.parametrize("form", [lambda rows: rows, lambda rows: rows.toarray() != 0])
def test_a_run_takes_the_steps_of_one_with_jac(form):
    options = {"method": "radau5", "rtol": 1e-6, "atol": 1e-6}
    sol = solve(plate.fun, jac_sparsity=form(A[OWN]), **options)
    given = solve(plate.fun, jac=plate.jac, **options)
    assert sol.success and sol.njev > 0
    assert abs(sol.stats.steps - given.stats.steps) <= 1
    assert distance(sol.y_last, whole(given.y_last)) < 1e-6


def test_a_complex_state_backwards():
    matrix = (0.1j - 0.1) * A
    options = {"jac_sparsity": matrix[OWN], "rtol": 1e-6, "atol": 1e-6}
    sol = solve(lambda t, y: matrix[OWN] @ whole(y), (0.1, 0), Y0 + 0j, **options)
    assert distance(sol.y_last, expm(-0.1 * matrix.toarray()) @ Y0) < 2e-6
    assert sol.stats.newton_failures == 0
