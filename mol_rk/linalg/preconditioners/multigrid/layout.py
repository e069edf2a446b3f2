"""The ordering and scaling of the unknowns that the hierarchy uses."""

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.graph import inverse_permutation
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.runtime.ranges import for_each, row_ranges
from mol_rk.structure.fields import find_species

_GROWTH = 1.25  # of the number of entries, either way, before species and order are found again
_SAMPLED_ENTRIES = 1000  # enough to estimate the mean index distance between neighbours
# Points are renumbered if that distance exceeds this share of their number, and this power of it.
# A 3-D grid in natural order, with a bandwidth of the power 2/3, stays below the second.
_FAR_SHARE, _FAR_POWER = 0.05, 0.7


class Layout:
    """Stores the unknowns point by point, with neighbours close together, and scaled near 1.

    Each species has one unit for its values and one for its equations, so that a constant stays
    a constant, and time has the unit ``1 / rate``. `volumes` multiply single equations.
    """

    def __init__(
        self,
        pencil: Pencil,
        weights: np.ndarray,
        rate: float,
        volumes: np.ndarray | None,
        domain: Domain,
    ) -> None:
        self._domain = domain
        pattern, self._first_entries = pencil.pattern, domain.sum(pencil.pattern.nnz)
        size = pattern.shape[0]
        block = pattern if size == pattern.shape[1] else pattern[:, :size]  # without other ranks
        species = find_species(block, domain.max, pattern)
        self.species, self.rate = species.count, rate
        self.place = _nearby(block, species.node_major(size), species.count)
        self._kind = kind = self.place % species.count
        self._counts = domain.sum(np.bincount(kind, minlength=species.count))
        self.units = self.units_of(weights)
        own = np.abs(pencil.matrix(pencil.jac).diagonal())
        own = np.maximum(own, rate * np.abs(pencil.given_mass.diagonal))
        if volumes is not None:
            own *= volumes
        sizes = self._means(own) * self.units
        self.column_scale = self.units[kind]
        self.row_scale = np.divide(1, sizes, out=np.ones_like(sizes), where=sizes > 0)[kind]
        if volumes is not None:
            self.row_scale *= volumes
        self._is_uniform = species.count == 1 and volumes is None
        self.follow(pencil)

    def suits(self, pattern: sp.csr_array) -> bool:
        """Whether this pattern is close to the one in which species and order were found."""
        return bool(1 / _GROWTH < self._domain.sum(pattern.nnz) / self._first_entries < _GROWTH)

    def follow(self, pencil: Pencil) -> None:
        """Take the pencil's present pattern."""
        pattern = self.pattern = pencil.pattern
        self._sources, self._arranged = None, pattern
        columns = pattern.indices
        if self._domain.any(np.any(self.place != np.arange(len(self.place)))):
            columns = self._domain.moved_columns(pattern, self.place)
            entries = np.arange(pattern.nnz), (self.place[pencil.rows()], columns)
            self._arranged = sp.csr_array(entries, shape=pattern.shape)
            self._sources = self._arranged.data
        if self._is_uniform:
            self._scale = np.broadcast_to(self.row_scale[:1] * self.column_scale[:1], pattern.nnz)
        else:
            scale = self.row_scale[pencil.rows()] * self.units[columns % self.species]
            self._scale = scale if self._sources is None else scale[self._sources]
        self._indices = self._arranged.indices.astype(np.int32, copy=False)
        self._indptr = self._arranged.indptr.astype(np.int32, copy=False)

    def units_of(self, weights: np.ndarray) -> np.ndarray:
        """For each species, its typical tolerance, relative to the smallest."""
        if self.species == 1:
            return np.ones(1)
        means = self._means(weights)
        means[~(means > 0)] = means.max() or 1.0
        return means.max() / means

    def _means(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._kind, values, self.species).astype(float)
        return self._domain.sum(sums) / self._counts

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The matrix with these values on the pencil's pattern."""
        data, scale, sources = np.empty(len(values)), self._scale, self._sources

        def fill(entries: slice) -> None:
            given = values[entries] if sources is None else values[sources[entries]]
            np.multiply(given, scale[entries], out=data[entries])

        for_each(fill, row_ranges(len(data), len(data), self._domain.threads))
        return sp.csr_array((data, self._indices, self._indptr), shape=self.pattern.shape)

    def mass(self, pencil: Pencil) -> sp.csr_array:
        """On the pencil's pattern, unless it is diagonal."""
        if not pencil.given_mass.is_diagonal:
            return self.matrix(self.rate * pencil.mass)
        diagonal, rows = np.empty(len(self.place)), np.arange(len(self.place) + 1, dtype=np.int32)
        diagonal[self.place] = (
            self.rate * self.row_scale * pencil.given_mass.diagonal * self.column_scale
        )
        return sp.csr_array((diagonal, rows[:-1], rows), shape=self.pattern.shape)


def _nearby(pattern: sp.csr_array, place: np.ndarray, species: int) -> np.ndarray:
    """Renumber the points if neighbours lie far apart, which spoils caching and coarsening."""
    nodes, node = len(place) // species, place // species
    if not pattern.nnz:
        return place
    sample = np.random.default_rng(0).integers(0, pattern.nnz, _SAMPLED_ENTRIES)
    rows = np.searchsorted(pattern.indptr, sample.astype(pattern.indptr.dtype), "right") - 1
    distance = np.abs(node[rows] - node[pattern.indices[sample]]).mean()
    if distance < max(_FAR_SHARE * nodes, nodes**_FAR_POWER):
        return place
    rows, columns = node[row_indices(pattern)], node[pattern.indices]
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(nodes, nodes))
    return inverse_permutation(reverse_cuthill_mckee(graph))[node] * species + place % species
