"""Finds several species on one mesh in a sparsity pattern."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices

_MOST_SPECIES = 24  # inverting a point's block costs the cube of their number
_LONGEST_CHAIN = 5  # of reactions between two species; a longer one suggests a line of the grid
_SAMPLE = 16  # nodes tested first, to rule out a wrong count cheaply
_AGREEMENT = 0.75  # of the mesh's edges, that a pair of species must have if it has any


@dataclass(frozen=True)
class Species:
    count: int
    interleaved: bool = True  # point by point, rather than one species after the other

    def node_major(self, size: int) -> np.ndarray:
        """The index of each unknown when they are stored point by point."""
        index = np.arange(size, dtype=np.int32)
        if self.interleaved:
            return index
        nodes = size // self.count
        return index % nodes * self.count + index // nodes


def find_species(
    block: sp.csr_array, largest: Callable[[float], float] = float, rows: sp.csr_array | None = None
) -> Species:
    """The largest count for which every coupling between points follows one mesh.

    If ranks share the mesh, `block` is the square part of this one's `rows`, and `largest` takes
    the maximum of a number over all of them.
    """
    size, pattern = block.shape[0], block if rows is None else rows

    def fits(species: Species) -> bool:
        if not _fits_everywhere(species, block):
            return False
        return block.nnz == pattern.nnz or _cross_borders_alike(species, block, pattern)

    for count in range(min(_MOST_SPECIES, int(largest(size)) // 2), 1, -1):
        for interleaved in () if largest(size % count) else (True, False):
            species = Species(count, interleaved)
            if not largest(size > 0 and not fits(species)):
                return species
    return Species(1)


def _cross_borders_alike(species: Species, block: sp.csr_array, pattern: sp.csr_array) -> bool:
    """The layers of a thin slab pass for species, but only the outer ones reach other ranks."""
    node, kind = np.divmod(species.node_major(block.shape[0]), species.count)
    rows = row_indices(block)
    within = np.bincount(kind[rows[node[rows] != node[block.indices]]], minlength=species.count)
    across = np.bincount(kind, np.diff(pattern.indptr) - np.diff(block.indptr))
    if across[within == 0].any():
        return False
    shares = across[within > 0] / within[within > 0]
    return bool(shares.min() >= _AGREEMENT * shares.max())


def _fits_everywhere(species: Species, pattern: sp.csr_array) -> bool:
    count, size = species.count, pattern.shape[0]
    nodes = size // count
    sample = np.unique(np.linspace(0, nodes - 1, _SAMPLE).astype(int))[:, None]
    if species.interleaved:
        rows = sample * count + np.arange(count)
    else:
        rows = sample + np.arange(0, size, nodes)
    # With a wider type of index, SciPy would convert the whole pattern.
    rows = rows.ravel().astype(pattern.indptr.dtype)
    return _fits(species, pattern, rows) and _fits(species, pattern, None)


def _fits(species: Species, pattern: sp.csr_array, sample: np.ndarray | None) -> bool:
    count, nodes = species.count, pattern.shape[0] // species.count
    part = pattern if sample is None else pattern[sample]
    rows = row_indices(part) if sample is None else sample[row_indices(part)]
    if species.interleaved:
        (node, kind), (other, other_kind) = np.divmod(rows, count), np.divmod(part.indices, count)
    else:
        (kind, node), (other_kind, other) = np.divmod(rows, nodes), np.divmod(part.indices, nodes)
    apart = node != other
    pairs = np.bincount((kind * count + other_kind)[apart], minlength=count * count)
    if not pairs.any():  # nothing couples the points, so each block is solved exactly
        return True
    if pairs[pairs > 0].min() < _AGREEMENT * pairs.max():
        return False
    if sample is None:
        return True
    if _is_a_line_of_the_grid(count, kind[~apart], other_kind[~apart]):
        return False
    edges = len(np.unique(node[apart].astype(np.int64) * nodes + other[apart]))
    return bool(pairs[pairs > 0].min() >= _AGREEMENT * edges)


def _is_a_line_of_the_grid(count: int, kind: np.ndarray, other_kind: np.ndarray) -> bool:
    """Whether the couplings within a point form a long chain, as a thin grid's layers do."""
    linked = np.eye(count)
    linked[kind, other_kind] = linked[other_kind, kind] = 1
    near, all_reached = (np.linalg.matrix_power(linked, k) > 0 for k in (_LONGEST_CHAIN, count))
    return not np.array_equal(near, near | all_reached)
