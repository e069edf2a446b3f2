import numpy as np
import pytest
import scipy.sparse as sp

from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.problem.matrix.mass import as_mass
from mol_rk.problem.space import Space


def solver_of(matrix):
    size = matrix.shape[0]
    return MassSolver(as_mass(matrix, size, False), Space(size, 1.0, 1.0))


def chain(n):
    """Capacitors in a row that nothing grounds: singular, with no empty row."""
    ends = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    return ends.T @ sp.diags_array(np.random.default_rng(0).uniform(0.1, 1, n - 1)) @ ends


@pytest.mark.parametrize("n", [5, 6000])
@pytest.mark.parametrize("ground", [1, 1e-6])
@pytest.mark.parametrize("spread", [0, 20])
def test_a_regular_mass_is_solved(n, ground, spread):
    rng = np.random.default_rng(1)
    rows = sp.diags_array(10 ** rng.uniform(-spread, spread, n))
    matrix, x = rows @ (chain(n) + ground * sp.eye_array(n)), rng.normal(size=n)
    solver = solver_of(matrix)
    assert not solver.singular
    np.testing.assert_allclose(solver.solve(matrix @ x), x, atol=1e-11 / ground)


@pytest.mark.parametrize("n", [2, 5, 6000])
def test_a_lost_rank_is_seen(n):
    empty_column = sp.lil_array(chain(n) + sp.eye_array(n))
    empty_column[:, 0] = 0
    for matrix in chain(n), empty_column, empty_column.T, sp.diags_array(np.arange(float(n))):
        assert solver_of(matrix).singular


def test_a_permutation_is_regular():
    solver = solver_of(sp.csr_array(np.eye(3)[[1, 2, 0]]))
    assert not solver.singular
    np.testing.assert_array_equal(solver.solve(np.arange(3.0)), [2, 0, 1])
