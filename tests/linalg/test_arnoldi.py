"""GMRES in lanes against dense solves."""

from types import SimpleNamespace

import numpy as np
import pytest

from mol_rk.linalg.krylov.algebra import LaneAlgebra
from mol_rk.linalg.krylov.arnoldi import BLOCKS, Arnoldi
from tests.linalg.norms import unit_norm

SIZE = 150


def start(matrices, first, precision, from_first=False):
    def lanes(columns):
        return np.ascontiguousarray(columns).view(float).astype(precision)

    def operator(block):
        return lanes(np.einsum("sij,js->is", matrices, numbers(block)))

    layout = SimpleNamespace(
        block=lanes(first), precision=precision, place=np.arange(SIZE), column_scale=np.ones(SIZE)
    )
    algebra, blocks = LaneAlgebra(layout, unit_norm(SIZE)), np.zeros((BLOCKS, SIZE, 8), precision)
    return Arnoldi(algebra, blocks, operator, lanes(first), from_first)


def numbers(block):
    return block.astype(float).view(complex)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("from_first", [False, True])
@pytest.mark.parametrize(("precision", "goal"), [("f4", 1e-4), ("f8", 1e-12)])
def test_each_slot_is_solved_and_the_residual_is_the_true_one(precision, goal, from_first, seed):
    """One slot is solved at once, one is empty, and one needs restarts."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(4, SIZE, 2 * SIZE)).view(complex) / np.sqrt(2 * SIZE)
    matrices = np.eye(SIZE) + np.array([0, 0.3, 0.1, 0.8])[:, None, None] * noise
    first = rng.normal(size=(SIZE, 8)).view(complex) * [1, 0, 1e3, 1e3]
    gmres = start(matrices, first, precision, from_first)
    while gmres.left > goal**2 * gmres.whole:
        assert gmres.advance()
        x = numbers(gmres.solution(np.zeros(4))[0])
        residual = first - np.einsum("sij,js->is", matrices, x)
        np.testing.assert_allclose(numbers(gmres.residual()), residual, atol=100 * goal)
        assert np.linalg.norm(residual) < 1.1 * np.sqrt(gmres.left) + 100 * goal
    right = np.linalg.solve(matrices, first.T[..., None])[..., 0].T
    assert np.linalg.norm(x - right) < 10 * goal * np.linalg.norm(right)


@pytest.mark.parametrize("entry", [1.0, np.nan])
def test_it_ends_if_the_residual_stagnates_or_is_not_finite(entry):
    rotation = entry * np.roll(np.eye(SIZE), 1, axis=0)
    gmres = start(np.array([rotation] * 4), np.eye(SIZE, 1) * np.ones(4, complex), "f8")
    with np.errstate(all="ignore"):
        assert not all(gmres.advance() for _ in range(SIZE // 2))
