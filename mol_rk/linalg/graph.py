"""What a sparsity pattern says about the cost of factoring it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices

# On a symmetric pattern this halves the fill of SciPy's default, as long as pivots stay diagonal.
SYMMETRIC_ORDERING: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.001,
    "options": {"SymmetricMode": True},
}
# The memory for each entry of a triangular factor. In lanes: two vectors, and indices.
LANE_BYTES_PER_ENTRY = 140.0
# In SuperLU's complex factors: a number in each triangle, its indices, and slack.
COMPLEX_BYTES_PER_ENTRY = 50.0
# In real factors: a number in each triangle, stored zeros, and indices or fronts.
REAL_BYTES_PER_ENTRY = 30.0
# A dense row has this many times the mean number of entries. A lower value shortens the ordering,
# and risks more fill from rows that it would have placed better.
_DENSE_RATIO = 20
# A row with fewer entries is never dense.
_DENSE_FROM = 100
# A band with fewer places than this for each entry is not worth reordering.
_FULL_BAND = 2
# Reordering must narrow a band by this factor, to pay for permuting every vector.
_REORDERING_GAIN = 1.5
# So many layers are searched around an unknown, for each diagonal of a band. A 2-D mesh shows
# itself well before that.
_LAYERS_PER_WIDTH = 6
# A row with at most so many entries is a link of a chain. The inner rows of a 2-D mesh have five.
_CHAIN_ENTRIES = 4
# A pattern is partly made of chains beyond this share of such rows.
_CHAIN_SHARE = 0.25
# The forecast is fitted to SuperLU. On a 2-D mesh, a row of the factor has this multiple of the
# matrix's entries for each halving of the bandwidth.
_PLANAR_FILL = 0.75
# On a 3-D mesh, the factor has this multiple of a power of the bandwidth.
_SOLID_FILL = 0.55
# This is that power.
_SOLID_POWER = 2.36
# On a 3-D mesh, each entry takes this multiple of the bandwidth in multiplications.
_SOLID_WORK = 0.6


@dataclass(frozen=True)
class Band:
    """The bandwidths of a pattern after `order`, which is None for the order given."""

    order: np.ndarray | None
    lower: int
    upper: int

    @property
    def width(self) -> int:
        return max(self.lower, self.upper)


def given_band(pattern: sp.csr_array) -> Band:
    """The band of a pattern with sorted rows that all hold their diagonal."""
    rows = np.arange(pattern.shape[0])
    lower = (rows - pattern.indices[pattern.indptr[:-1]]).max()
    upper = (pattern.indices[pattern.indptr[1:] - 1] - rows).max()
    return Band(None, int(lower), int(upper))


def narrowest_band(pattern: sp.csr_array) -> Band:
    """The given band, or the reverse Cuthill-McKee one where that is much narrower."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    given = given_band(pattern)
    if given.lower + given.upper < _FULL_BAND * pattern.nnz / pattern.shape[0]:
        return given
    order = reverse_cuthill_mckee(pattern)
    place = inverse_permutation(order)
    offsets = place[pattern.indices] - place[row_indices(pattern)]
    reordered = Band(order, int(-offsets.min()), int(offsets.max()))
    return reordered if _REORDERING_GAIN * reordered.width < given.width else given


def is_narrow(pattern: sp.csr_array, width: int) -> bool:
    """Whether some order that we can find has a band no wider than this."""
    if given_band(pattern).width <= width:
        return True
    # In a band, a neighbourhood grows by at most twice the width with each layer. Seeing that it
    # grows faster is far cheaper than reordering.
    reached = layer = {pattern.shape[0] // 2}
    for depth in range(1, _LAYERS_PER_WIDTH * width):
        rows = (pattern.indices[pattern.indptr[i] : pattern.indptr[i + 1]].tolist() for i in layer)
        layer = set().union(*rows) - reached
        reached = reached | layer
        if len(reached) > 2 * width * depth + 1:
            return False
    return narrowest_band(pattern).width <= width


def has_chains(pattern: sp.csr_array) -> bool:
    """Whether many unknowns have so few neighbours that eliminating them makes little fill."""
    return bool(np.mean(np.diff(pattern.indptr) <= _CHAIN_ENTRIES) > _CHAIN_SHARE)


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return place


def dense_rows(pattern: sp.csr_array) -> np.ndarray:
    """Marks the unknowns whose row and column hold far more entries than the others'."""
    degree = np.diff(pattern.indptr) + np.bincount(pattern.indices, minlength=pattern.shape[0])
    return degree > max(_DENSE_RATIO * degree.mean(), _DENSE_FROM)


@dataclass(frozen=True)
class Fill:
    """A forecast of one triangular factor: its entries, and the multiplications to make it."""

    entries: float
    work: float


def forecast_fill(pattern: sp.csr_array) -> Fill:
    """Estimate the factor of a minimum-degree ordering, to a factor of about two.

    The bandwidth is the size of a separator, whose dense block dominates on 3-D meshes.
    """
    size = pattern.shape[0]
    sparse = np.flatnonzero(~dense_rows(pattern))
    crowded = size - len(sparse)  # such rows are eliminated last and make no other fill
    width = narrowest_band(
        pattern[sparse][:, sparse].sorted_indices() if crowded else pattern
    ).width
    per_row = min(width, pattern.nnz / size * _PLANAR_FILL * math.log2(width + 2)) + crowded + 1
    entries = min(
        max(size * per_row, _SOLID_FILL * width**_SOLID_POWER),
        size * (width + crowded + 1),
        size**2 / 2,
    )
    return Fill(entries, entries * max(per_row, _SOLID_WORK * width))
