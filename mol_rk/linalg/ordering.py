"""SuperLU's minimum-degree ordering, with dense rows kept out of it and put last.

Its time is quadratic in the length of a row, so one global constraint would dominate a run.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from mol_rk.linalg.graph import SYMMETRIC_ORDERING, dense_rows, has_chains, inverse_permutation

# An unknown with at most so many neighbours is part of a chain. A 2-D mesh's points have more.
_FEW_NEIGHBOURS = 3
# The rounds of eliminations end when one removes less than this share of the unknowns.
_LEAST_PROGRESS = 0.02
# Up to so many unknowns, SuperLU orders quickly in any case, and leaves less fill.
_SMALL_CORE = 1500


def minimum_degree_places(pattern: sp.csr_array) -> np.ndarray:
    """Where the ordering of the symmetrised pattern puts each unknown."""
    return with_dense_rows_last(_minimum_degree, pattern)


def with_dense_rows_last(
    places_of: Callable[[sp.csr_array], np.ndarray], pattern: sp.csr_array
) -> np.ndarray:
    """Apply an ordering to the other rows alone."""
    dense = dense_rows(pattern)
    sparse = np.flatnonzero(~dense)
    place = np.empty(len(dense), np.int32)
    place[sparse] = places_of(pattern[sparse][:, sparse] if dense.any() else pattern)
    place[dense] = np.arange(len(sparse), len(dense))
    return place


def _minimum_degree(pattern: sp.csr_array) -> np.ndarray:
    """SuperLU takes a hundred times as long on a mesh whose points carry further unknowns."""
    if has_chains(pattern):
        first, core, graph = _eliminate_chains(pattern)
        if len(core) > _SMALL_CORE:
            return inverse_permutation(np.append(first, core[np.argsort(_of_superlu(graph))]))
    return _of_superlu(pattern)


def _eliminate_chains(pattern: sp.csr_array) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    """The unknowns of few neighbours in an order to eliminate them, the rest, and its graph."""
    size, rng = pattern.shape[0], np.random.default_rng(0)
    graph = sp.csr_array((pattern + pattern.T).astype(bool) + sp.eye_array(size, dtype=bool))
    first, core = [], np.arange(size)
    while len(core) > _SMALL_CORE:
        # A round takes each that ranks below all its neighbours, so no two of them are coupled.
        rank = np.diff(graph.indptr) - 1 + rng.random(len(core))
        least = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        taken = (rank == least) & (rank < _FEW_NEIGHBOURS + 1)
        if taken.mean() < _LEAST_PROGRESS:
            break
        first.append(core[taken])
        core, kept = core[~taken], graph[~taken]
        graph = sp.csr_array(kept[:, ~taken] + kept[:, taken] @ kept[:, taken].T)
    return np.concatenate([core[:0], *first]), core, graph


def _of_superlu(pattern: sp.csr_array) -> np.ndarray:
    # SciPy gives the ordering only with a factorisation, so ask for one that drops everything.
    size = pattern.shape[0]
    dominant = sp.csc_array(pattern.astype(float) + 1e6 * size * sp.eye_array(size))
    return spilu(dominant, drop_tol=0.5, fill_factor=1, **SYMMETRIC_ORDERING).perm_c


@dataclass(frozen=True)
class _PermutedFactor:
    factor: Any
    order: np.ndarray

    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
        permuted = self.factor.solve(rhs[self.order], trans)
        x = np.empty_like(permuted)
        x[self.order] = permuted
        return x


class SymmetricOrdering:
    """Factors matrices on one nearly symmetric pattern, whose pivots can stay on the diagonal."""

    def __init__(self, pattern: sp.csr_array) -> None:
        self._pattern = pattern

    @cached_property
    def _order(self) -> np.ndarray | None:
        """None where SuperLU can be left to order the matrix itself."""
        if not (dense_rows(self._pattern).any() or has_chains(self._pattern)):
            return None
        return inverse_permutation(minimum_degree_places(self._pattern))

    def factor(self, matrix: sp.csr_array) -> Any:
        """An object with the ``solve`` of SciPy's ``SuperLU``."""
        if (order := self._order) is None:
            return splu(sp.csc_array(matrix), **SYMMETRIC_ORDERING)
        as_given = SYMMETRIC_ORDERING | {"permc_spec": "NATURAL"}
        return _PermutedFactor(splu(sp.csc_array(matrix[order][:, order]), **as_given), order)
