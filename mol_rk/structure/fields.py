"""Finds the fields in a sparsity pattern, and the points of the mesh that they share.

A pattern is this rank's rows with global columns, and every function is collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.problem.space import Space

# The most fields that share a point. Inverting a point's block costs the cube of their number.
_MOST_SPECIES = 24
# The longest chain of reactions between two species. A longer one suggests a line of the grid.
_LONGEST_CHAIN = 5
# So many points are tested first, to rule out a wrong count of species cheaply.
_SAMPLED_POINTS = 16
# The share of the couplings that must follow a guess for it to be taken. Boundaries and entries
# that happen to be zero account for the rest.
_AGREEMENT = 0.75
# So many unknowns at the two ends of the state may be set aside. More take longer to try.
_MOST_AT_THE_ENDS = 3
# An unknown with this many times the mean number of couplings is global, as a bath or a control is.
_GLOBAL_COUPLINGS = 10
# A declared field with a smaller share of the largest one's unknowns keeps to points of its own,
# since multigrid stores a place for each field at every point.
_LEAST_COVER = 0.2


def find_fields(pattern: sp.csr_array, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The field and the point of each unknown.

    It finds species of one size on one mesh, stored point by point or one after the other.
    Unknowns beside that mesh form one further field, and each has a point of its own.
    """
    couplings = _Couplings(pattern, space)
    fields, points = np.zeros(space.size, np.int32), np.arange(space.size, dtype=np.int32)
    for on_mesh in _possible_meshes(couplings, space):
        if (storage := _find_storage(couplings, on_mesh, space)) is not None:
            fields[:] = storage.species
            beside = np.ones(space.size, bool)
            beside[on_mesh] = False
            points[beside] = storage.points + np.arange(space.size - len(on_mesh))
            points[on_mesh], fields[on_mesh] = storage.locate(np.arange(len(on_mesh)))
            break
    return fields, points


def points_of_fields(fields: np.ndarray, pattern: sp.csr_array | None, space: Space) -> np.ndarray:
    """The point of each unknown, for fields of any sizes and in any order.

    The largest field gives the points. Each other joins them if its couplings say where.
    """
    count = int(space.max(float(fields.max(initial=0)))) + 1
    sizes = space.sum(np.bincount(fields, minlength=count))
    largest, *others = np.argsort(-sizes, kind="stable")[:_MOST_SPECIES]
    points, mesh_size = np.full(space.size, -1, np.int32), int(np.sum(fields == largest))
    points[fields == largest] = np.arange(mesh_size)
    if pattern is not None and others:
        rows, columns = _Couplings(pattern, space).of_rows(None)
        rows, columns = rows[columns >= 0], columns[columns >= 0]
        rows, columns = np.append(rows, columns), np.append(columns, rows)
        for field in others:
            if sizes[field] >= _LEAST_COVER * sizes[largest]:
                members = fields == field
                links = members[rows] & (points[columns] >= 0)
                ranks = (np.cumsum(members) - 1)[rows[links]]
                size = int(members.sum())
                points[members] = _matched(size, mesh_size, ranks, points[columns[links]], space)
    alone = points < 0
    points[alone] = mesh_size + np.arange(np.count_nonzero(alone))
    return points


def _matched(
    size: int, mesh_size: int, unknowns: np.ndarray, points: np.ndarray, space: Space
) -> np.ndarray:
    """The point of each unknown of a field, or -1, from the `points` that its `unknowns` touch."""
    some_point, touches_own_rank, touches_several = np.full(size, -1), *np.zeros((2, size), bool)
    some_point[unknowns] = points
    touches_own_rank[unknowns[unknowns == points]] = True
    in_order = space.sum(touches_own_rank.sum() - _AGREEMENT * np.sum(some_point >= 0)) >= 0
    if not space.any(size != mesh_size) and in_order:
        return np.arange(size)
    touches_several[unknowns[some_point[unknowns] != points]] = True
    some_point[touches_several] = -1
    matched = np.full(size, -1)
    distinct, first = np.unique(some_point, return_index=True)
    matched[first] = distinct
    return (
        matched if space.sum(np.sum(matched >= 0) - _AGREEMENT * size) >= 0 else np.full(size, -1)
    )


class _Couplings:
    """The entries of a pattern, in which a column of another rank is -1."""

    def __init__(self, pattern: sp.csr_array, space: Space) -> None:
        self.pattern, self.columns = pattern, pattern.indices
        self.has_diagonal = pattern.diagonal(space.start) if space.size else np.zeros(0, bool)
        if space.distributed:
            own = self.columns - space.start
            self.columns = np.where((own >= 0) & (own < space.size), own, -1)

    def of_rows(self, rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry in these rows, or in all."""
        if rows is None:
            return row_indices(self.pattern), self.columns
        starts = self.pattern.indptr[rows]
        lengths = self.pattern.indptr[rows + 1] - starts
        entries = np.arange(lengths.sum()) + np.repeat(
            starts - np.cumsum(lengths) + lengths, lengths
        )
        return np.repeat(rows, lengths), self.columns[entries]


@dataclass(frozen=True)
class _Storage:
    """So many `species` at so many `points`, stored point by point if they are `interleaved`."""

    species: int
    points: int
    interleaved: bool

    def locate(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point and the species at each place."""
        if self.interleaved:
            return np.divmod(index, self.species)
        return np.divmod(index, max(1, self.points))[::-1]

    def places(self, points: np.ndarray) -> np.ndarray:
        """Those of all species at these points."""
        kinds, points = np.arange(self.species), points[:, None]
        return (
            points * self.species + kinds if self.interleaved else kinds * self.points + points
        ).ravel()


def _possible_meshes(couplings: _Couplings, space: Space) -> Iterator[np.ndarray]:
    """All unknowns, and then all but some that no other reads or that are coupled to very many."""
    size, columns = space.size, couplings.columns
    everything = np.arange(size, dtype=np.int32)
    if not space.any(len(columns) > int(couplings.has_diagonal.sum())):
        return
    yield everything
    readers = np.bincount(columns + 1, minlength=size + 1)[1:] - couplings.has_diagonal
    degree = readers + np.diff(couplings.pattern.indptr)
    is_apart = (readers == 0) | (degree * size > _GLOBAL_COUPLINGS * degree.sum())
    if not space.any(bool(is_apart.any())):
        return
    for count in range(1, _MOST_AT_THE_ENDS + 1):
        for first in range(count + 1):
            end = size - count + first
            applies = size > count and bool(is_apart[:first].all() and is_apart[end:].all())
            if space.any(applies):
                yield everything[first:end] if applies else everything
    yield everything[~is_apart]


def _find_storage(couplings: _Couplings, on_mesh: np.ndarray, space: Space) -> _Storage | None:
    """The most species for which every coupling between points follows one mesh.

    Where nothing couples the points, several of them would pass for one, so the fewest are taken.
    """
    size, found = len(on_mesh), None
    place = np.full(space.size + 1, -1, np.int32)  # the last is for the columns of other ranks
    place[on_mesh] = np.arange(size)
    for species in range(min(_MOST_SPECIES, int(space.max(float(size))) // 2), 1, -1):
        if space.any(size % species > 0):
            continue
        for interleaved in True, False:
            storage = _Storage(species, size // species, interleaved)
            last = storage.points - 1
            sample = np.unique(np.arange(_SAMPLED_POINTS) * last // (_SAMPLED_POINTS - 1))
            rows = on_mesh[storage.places(sample)] if size else on_mesh
            if space.any(not _fits_sample(storage, place, *couplings.of_rows(rows))):
                continue
            rows, columns = couplings.of_rows(None)
            pairs = _pairs(storage, place[rows], place[columns])
            foreign = place[rows[columns < 0]]
            if space.any(not (_are_alike(pairs) and _cross_borders_alike(storage, pairs, foreign))):
                continue
            if not space.any(bool(pairs.any())):
                found = storage
            elif found is None:
                return storage
    return found


def _pairs(storage: _Storage, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each pair of species, the entries that couple two points. Negative places are ignored."""
    (point, kind), (other, other_kind) = storage.locate(rows), storage.locate(columns)
    between = (point != other) & (rows >= 0) & (columns >= 0)
    count = storage.species
    return np.bincount((kind * count + other_kind)[between], minlength=count**2).reshape(count, -1)


def _are_alike(counts: np.ndarray) -> bool:
    return not counts.any() or bool(counts[counts > 0].min() >= _AGREEMENT * counts.max())


def _fits_sample(
    storage: _Storage, place: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> bool:
    rows, columns = place[rows], place[columns]
    pairs = _pairs(storage, rows, columns)
    if not pairs.any():
        return True
    if not _are_alike(pairs):
        return False
    rows, columns = rows[columns >= 0], columns[columns >= 0]
    (point, kind), (other, other_kind) = storage.locate(rows), storage.locate(columns)
    apart = point != other
    if _is_a_line_of_the_grid(storage.species, kind[~apart], other_kind[~apart]):
        return False
    edges = len(np.unique(point[apart].astype(np.int64) * storage.points + other[apart]))
    return bool(pairs[pairs > 0].min() >= _AGREEMENT * edges)


def _cross_borders_alike(storage: _Storage, pairs: np.ndarray, foreign: np.ndarray) -> bool:
    """The layers of a thin slab pass for species, but only the outer ones reach other ranks.

    `foreign` has the row of each entry whose column belongs to another rank.
    """
    across = np.bincount(storage.locate(foreign[foreign >= 0])[1], minlength=storage.species)
    within = pairs.sum(axis=1)
    if not across.any() or across[within == 0].any():
        return not across.any()
    shares = across[within > 0] / within[within > 0]
    return bool(shares.min() >= _AGREEMENT * shares.max())


def _is_a_line_of_the_grid(count: int, kind: np.ndarray, other_kind: np.ndarray) -> bool:
    """Whether the couplings within a point form a long chain, as a thin grid's layers do."""
    linked = np.eye(count)
    linked[kind, other_kind] = linked[other_kind, kind] = 1
    near, all_reached = (np.linalg.matrix_power(linked, k) > 0 for k in (_LONGEST_CHAIN, count))
    return not np.array_equal(near, near | all_reached)
