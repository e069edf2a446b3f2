"""The ordering and scaling of the unknowns that the hierarchy uses."""

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.graph import inverse_permutation
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.problem.norm import Norm
from mol_rk.runtime.ranges import for_each, row_ranges
from mol_rk.structure.structure import Structure

# So many entries estimate the mean distance in the index between neighbouring points.
_SAMPLED_ENTRIES = 1000
# Points are renumbered only if that distance exceeds this share of their number.
_FAR_SHARE = 0.05
# The distance must also exceed this power of their number. A 3-D grid in natural order has 2/3.
_FAR_POWER = 0.7
# So many lines of a grid are interleaved. More hide more of the wait for a neighbour's result, and
# scatter the accesses to memory.
_LINES = 4
# Each of them lags so many points behind the last, so that stencils keep the order of their points.
_LAG = 3
# Shifts and units may change by this factor before the system is scaled anew for float32.
_RANGE = 1e10


class Layout:
    """Stores the unknowns point by point, with neighbours close together, and scaled near 1.

    The fields that share points are the `species`, and each has a place at every point. Any other
    unknown takes the first place at its own point. The places that stay empty are the `padding`.

    Each species has one unit for its values and one for its equations, so that a constant stays
    a constant, and time has the unit ``1 / rate``. `volumes` multiply single equations.
    A sweep in the order of storage is quicker if the layout `interleaves` the lines of a grid.
    """

    def __init__(
        self,
        pencil: Pencil,
        structure: Structure,
        weights: np.ndarray,
        rate: float,
        volumes: np.ndarray | None,
        domain: Domain,
        interleaves: bool = False,
    ) -> None:
        self._domain, self.rate = domain, rate
        self._find_places(pencil.pattern, structure, interleaves)
        self.units = self.units_of(weights)
        own = np.abs(pencil.matrix(pencil.jac).diagonal())
        own = np.maximum(own, rate * np.abs(pencil.given_mass.diagonal))
        if volumes is not None:
            own *= volumes
        sizes = self._means(own) * self.units
        self.column_scale = self.units[self._kind]
        self.row_scale = np.divide(1, sizes, out=np.ones_like(sizes), where=sizes > 0)[self._kind]
        if volumes is not None:
            self.row_scale *= volumes
        self._is_uniform = self.species == 1 and volumes is None
        self.follow(pencil)

    def _find_places(self, pattern: sp.csr_array, structure: Structure, interleaves: bool) -> None:
        domain, fields, points = self._domain, structure.fields, structure.points
        count, occupants = int(domain.max(fields.max(initial=0))) + 1, np.bincount(points)
        is_species = domain.sum(np.bincount(fields[occupants[points] > 1], minlength=count)) > 0
        self.species = max(1, int(is_species.sum()))
        self._kind = ((np.cumsum(is_species) - 1) * is_species)[fields]
        # The other unknowns have no say in the units of the species whose place they borrow.
        self._counted = is_species[fields] | (self.species == 1)
        self._counts = domain.sum(np.bincount(self._kind[self._counted], minlength=self.species))
        size = pattern.shape[0]
        block = pattern if size == pattern.shape[1] else pattern[:, :size]  # without other ranks
        if self.species == 1:
            points = np.arange(size, dtype=np.int32)
        places = _nearby(block, points)
        if interleaves and self.species == 1 and places is points:
            places = _interleaved(block)
        self.place = (places * self.species + self._kind).astype(np.int32)
        self.size = len(occupants) * self.species
        self.padding = np.flatnonzero(np.bincount(self.place, minlength=self.size) == 0)
        self._shape = self.size, int(domain.sum(self.size))

    def follow(self, pencil: Pencil) -> None:
        """Take the pencil's present pattern."""
        pattern = self.pattern = pencil.pattern
        self._sources, self._arranged = None, pattern
        columns = pattern.indices
        if self._domain.any(not np.array_equal(self.place, np.arange(self.size))):
            columns = self._domain.moved_columns(pattern, self.place, self.size)
            entries = np.arange(pattern.nnz), (self.place[pencil.rows()], columns)
            self._arranged = sp.csr_array(entries, shape=self._shape)
            self._sources = self._arranged.data
        if self._is_uniform:
            self._scale = np.broadcast_to(self.row_scale[:1] * self.column_scale[:1], pattern.nnz)
        else:
            scale = self.row_scale[pencil.rows()] * self.units[columns % self.species]
            self._scale = scale if self._sources is None else scale[self._sources]
        self._indices = self._arranged.indices.astype(np.int32, copy=False)
        self._indptr = self._arranged.indptr.astype(np.int32, copy=False)

    def fits(self, rate: float, norm: Norm) -> bool:
        """Whether the scaling still suits shifts of this size, and these units."""
        ratios = np.append(self.units_of(norm.weights) / self.units, rate / self.rate)
        return bool(np.all((ratios > 1 / _RANGE) & (ratios < _RANGE)))

    def units_of(self, weights: np.ndarray) -> np.ndarray:
        """For each species, its typical tolerance, relative to the smallest."""
        if self.species == 1:
            return np.ones(1)
        means = self._means(weights)
        means[~(means > 0)] = means.max() or 1.0
        return means.max() / means

    def _means(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._kind, values * self._counted, self.species).astype(float)
        return self._domain.sum(sums) / self._counts

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The matrix with these values on the pencil's pattern."""
        data, scale, sources = np.empty(len(values)), self._scale, self._sources

        def fill(entries: slice) -> None:
            given, out = values[entries], data[entries]
            if sources is not None:  # NumPy's default mode would take them into a copy first
                given = values.take(sources[entries], out=out, mode="clip")
            np.multiply(given, scale[entries], out=out)

        for_each(fill, row_ranges(len(data), len(data), self._domain.threads))
        return sp.csr_array((data, self._indices, self._indptr), shape=self._shape)

    def mass(self, pencil: Pencil) -> sp.csr_array:
        """On the pencil's pattern, unless it is diagonal."""
        if not pencil.given_mass.is_diagonal:
            return self.matrix(self.rate * pencil.mass)
        diagonal, rows = np.zeros(self.size), np.arange(self.size + 1, dtype=np.int32)
        diagonal[self.place] = (
            self.rate * self.row_scale * pencil.given_mass.diagonal * self.column_scale
        )
        return sp.csr_array((diagonal, rows[:-1], rows), shape=self._shape)


def _nearby(pattern: sp.csr_array, points: np.ndarray) -> np.ndarray:
    """Renumber the points if neighbours lie far apart, which spoils caching and coarsening."""
    if not pattern.nnz:
        return points
    count = int(points.max()) + 1
    sample = np.random.default_rng(0).integers(0, pattern.nnz, _SAMPLED_ENTRIES)
    rows = np.searchsorted(pattern.indptr, sample.astype(pattern.indptr.dtype), "right") - 1
    distance = np.abs(points[rows] - points[pattern.indices[sample]]).mean()
    if distance < max(_FAR_SHARE * count, count**_FAR_POWER):
        return points
    rows, columns = points[row_indices(pattern)], points[pattern.indices]
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, count))
    return inverse_permutation(reverse_cuthill_mckee(graph))[points]


def _interleaved(pattern: sp.csr_array) -> np.ndarray:
    """Places at which no point directly follows a neighbour, whose result it would wait for."""
    begins = np.append(True, (pattern.diagonal(-1) == 0) & (pattern.diagonal(1) == 0))
    lines, firsts = np.cumsum(begins) - 1, np.flatnonzero(begins)
    along, (group, member) = np.arange(len(lines)) - firsts[lines], np.divmod(lines, _LINES)
    return inverse_permutation(np.lexsort((along + _LAG * member, group)))
