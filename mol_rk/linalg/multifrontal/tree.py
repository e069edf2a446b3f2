"""The symbolic phase: an ordering, and the assembly tree of the fronts that it leads to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.graph import Fill, has_chains, inverse_permutation
from mol_rk.linalg.multifrontal.dissection import dissection_places, has_metis, metis_places
from mol_rk.linalg.ordering import minimum_degree_places, with_dense_rows_last
from mol_rk.linalg.simd.compilation import compiled

# A front joins its parent if that stores no more zeros than this, plus an allowance for its border.
# Zeros slow the solves, and small fronts slow everything.
_FREE_ZEROS = 8
# That allowance is the size of the border, plus its square over this number.
_SQUARE_PER_ZERO = 64
# Products for each entry of the matrix, from which a second ordering is cheap beside a factor.
_WORK_FOR_SECOND_ORDERING = 1500


@dataclass(frozen=True)
class EliminationTree:
    """The tree of one ordering of a symmetric pattern. All but `place` are in that order."""

    place: np.ndarray
    parent: np.ndarray  # -1 at a root
    below: np.ndarray  # the entries under the diagonal in each column of the factor

    @cached_property
    def fill(self) -> Fill:
        counts = self.below + 1.0
        return Fill(float(counts.sum()), float(counts @ counts))


class Ordering:
    """Our dissection suits grids, and is the quickest to find. METIS suits unstructured meshes.

    Minimum degree suits chains, and stands in for METIS where that is not installed.
    """

    def __init__(self, pattern: sp.csr_array) -> None:
        self._graph = graph = sp.csr_array(pattern + pattern.T)
        self.first = elimination_tree(graph, with_dense_rows_last(dissection_places, graph))
        self._compared = has_chains(pattern)
        if self._compared:
            self.first = self._first_or(minimum_degree_places(graph))

    @cached_property
    def best(self) -> EliminationTree:
        """For a factorisation, where `first` is enough for a forecast."""
        graph = self._graph
        if self.first.fill.work < _WORK_FOR_SECOND_ORDERING * graph.nnz:
            return self.first
        if has_metis():
            return self._first_or(with_dense_rows_last(metis_places, graph))
        return self.first if self._compared else self._first_or(minimum_degree_places(graph))

    def _first_or(self, place: np.ndarray) -> EliminationTree:
        other = elimination_tree(self._graph, place)
        return min(self.first, other, key=lambda tree: tree.fill.work)


def elimination_tree(graph: sp.csr_array, place: np.ndarray) -> EliminationTree:
    """For a symmetric pattern whose unknown i is eliminated at `place[i]`."""
    place = place.astype(np.int64)
    parent, below, visited = (np.full(len(place), first, np.int64) for first in (-1, 0, -1))
    kernel = compiled(_walk_rows, "void(" + ", ".join(["i8[::1]"] * 6) + ")")
    neighbours = graph.indptr.astype(np.int64), place[graph.indices]
    kernel(*neighbours, inverse_permutation(place), parent, below, visited)
    return EliminationTree(place, parent, below)


def _walk_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    parent: np.ndarray,
    below: np.ndarray,
    visited: np.ndarray,
) -> None:
    """Row k of the factor holds the tree's paths from the entries of the matrix up to k."""
    for k in range(len(order)):
        for p in range(starts[order[k]], starts[order[k] + 1]):
            j = neighbours[p]
            while j < k and visited[j] != k:
                visited[j] = k
                below[j] += 1
                if parent[j] < 0:
                    parent[j] = k
                j = parent[j]


@dataclass(frozen=True)
class AssemblyTree:
    """Fronts in postorder. Front f is to eliminate the places ``starts[f]:starts[f + 1]``."""

    place: np.ndarray
    starts: np.ndarray
    parent: np.ndarray  # -1 at a root
    border: np.ndarray  # the number of later unknowns in each front


def assembly_tree(tree: EliminationTree) -> AssemblyTree:
    """Merge columns into fronts, as in Ashcraft and Grimes's relaxed supernodes."""
    size = len(tree.place)
    pivots, subtree = np.ones(size, np.int64), np.ones(size, np.int64)
    top, place = np.arange(size, dtype=np.int64), np.empty(size, np.int64)
    kernel = compiled(_amalgamate, "void(" + ", ".join(["i8[::1]"] * 6) + ")")
    kernel(tree.parent, tree.below, pivots, subtree, top, place)
    tops = np.flatnonzero(top == np.arange(size))
    tops = tops[np.argsort(place[tops])]
    number = np.empty(size, np.int64)
    number[tops] = np.arange(len(tops))
    parent = np.where(tree.parent[tops] < 0, -1, number[top[tree.parent[tops]]])
    return AssemblyTree(place[tree.place], np.append(0, place[tops] + 1), parent, tree.below[tops])


def _amalgamate(
    parent: np.ndarray,
    below: np.ndarray,
    pivots: np.ndarray,
    subtree: np.ndarray,
    top: np.ndarray,
    place: np.ndarray,
) -> None:
    """Find the last column `top` of each column's front, and a postorder `place` of the fronts."""
    size = len(parent)
    for j in range(size):
        up, border = parent[j], below[j]
        if up >= 0:
            subtree[up] += subtree[j]
            zeros = pivots[j] * (pivots[up] + below[up] - border)
            if zeros <= _FREE_ZEROS + border + border * border // _SQUARE_PER_ZERO:
                pivots[up] += pivots[j]
                top[j] = up
    # Places are given out downwards. Once a front has its range, `pivots` holds the end of what is
    # left for its own columns, and `subtree` the end of what is left for its children.
    roots_end = size
    for j in range(size - 1, -1, -1):
        if top[j] != j:
            top[j] = top[top[j]]
        else:
            if parent[j] < 0:
                end = roots_end
                roots_end -= subtree[j]
            else:
                end = subtree[top[parent[j]]]
                subtree[top[parent[j]]] -= subtree[j]
            pivots[j], subtree[j] = end, end - pivots[j]
        pivots[top[j]] -= 1
        place[j] = pivots[top[j]]
