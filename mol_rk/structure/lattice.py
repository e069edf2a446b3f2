"""Colourings that repeat along a grid, which often need fewer colours than a greedy one.

A column at the grid point (x, y, …) gets the colour (x + a y + …) mod m. The species count as one
more axis. The grid is read from the pattern, and the result is valid whether or not it is real.
"""

import numpy as np
import scipy.sparse as sp

# The axes are read from this many rows. More show rarer offsets, and take time.
_SAMPLED_ROWS = 256
# An offset belongs to the stencil if it occurs in this share of those rows.
_COMMON_SHARE = 0.05
# With more axes than this, the search takes longer than the greedy colouring.
_MOST_AXES = 4
# So it does with more pairs of entries than this in the distinct kinds of rows.
_MOST_PAIRS = 200_000
# The coefficients that are tried for each modulus. More find a colouring more often, and take time.
_MOST_COEFFICIENTS = 1024
# An odd number with mixed bits, for hashing.
_MIX = np.uint64(0x9E3779B97F4A7C15)


def lattice_colouring(pattern: sp.csr_array, longest_row: int) -> np.ndarray | None:
    """Return such a colouring of a sorted `pattern`, or None if it takes twice `longest_row`."""
    n, rng = pattern.shape[1], np.random.default_rng(0)
    offsets = _common_offsets(pattern, rng)
    strides = grid_strides(offsets, n)
    if len(strides) == 1 and offsets.any():  # a few unknowns may stand beside the grid
        strides = grid_strides(offsets, n - n % offsets.max())
    if not 1 < len(strides) <= _MOST_AXES:
        return None
    lengths = -(-np.append(strides[1:], n) // strides)
    points = np.indices(lengths[::-1]).reshape(len(strides), -1)[::-1]
    # They come first if the first row lacks the grid's longest step.
    are_first = strides[-1] not in pattern.indices[: pattern.indptr[1]]
    points = points[:, -n:] if are_first else points[:, :n]
    # With twice the length for each axis, a difference of two codes tells that of the points.
    radices = np.cumprod([1, *(2 * lengths[:-1])])
    differences = _differences(pattern, radices @ points, longest_row)
    if differences is None:
        return None
    centred = differences + radices @ lengths
    steps = centred // radices[:, None] % (2 * lengths[:, None]) - lengths[:, None]
    for modulus in range(longest_row, 2 * longest_row):
        shape = (modulus,) * (len(strides) - 1)
        total = modulus ** len(shape)
        tried = (
            np.arange(total)
            if total <= _MOST_COEFFICIENTS
            else rng.integers(total, size=_MOST_COEFFICIENTS)
        )
        coefficients = np.column_stack([np.ones_like(tried), *np.unravel_index(tried, shape)])
        for first in range(0, steps.shape[1], 32):
            coefficients = coefficients[
                (coefficients @ steps[:, first : first + 32] % modulus).all(axis=1)
            ]
        if len(coefficients):
            colours = coefficients[0] @ points % modulus
            return (np.cumsum(np.bincount(colours) > 0, dtype=np.int32) - 1)[colours]
    return None


def _common_offsets(pattern: sp.csr_array, rng: np.random.Generator) -> np.ndarray:
    rows = rng.integers(pattern.shape[0], size=_SAMPLED_ROWS)
    sample = pattern[rows]
    offsets = np.abs(sample.indices - np.repeat(rows, np.diff(sample.indptr)))
    values, counts = np.unique(offsets, return_counts=True)
    return values[counts >= _COMMON_SHARE * _SAMPLED_ROWS]


def grid_strides(offsets: np.ndarray, n: int) -> list[int]:
    """Return the steps in the index along each axis: the offsets that lie far beyond the last."""
    strides, common = [1], np.unique(np.abs(offsets))
    for offset in common[common > 2]:
        nested = n % offset == 0 and offset % strides[-1] == 0
        if nested and offset > 2 * common[4 * common < 3 * offset].max(initial=0):
            strides.append(int(offset))
    return strides


def _differences(pattern: sp.csr_array, codes: np.ndarray, longest_row: int) -> np.ndarray | None:
    """Return the positive differences of the `codes` of columns that share a row, if few."""
    counts = np.diff(pattern.indptr)
    starts, counts = pattern.indptr[:-1][counts > 0], counts[counts > 0]
    entries = codes.take(pattern.indices)
    # Rows that are shifts of each other have the same hash, and one of them stands for all.
    hashes = (
        (entries - np.repeat(entries[starts], counts)).astype(np.int64, copy=False).view(np.uint64)
    )
    for _ in range(2):
        hashes *= _MIX
        hashes ^= hashes >> np.uint64(29)
    sums = np.add.reduceat(hashes, starts)
    changes = np.flatnonzero(np.append(True, sums[1:] != sums[:-1]))
    kinds = changes[np.unique(sums[changes], return_index=True)[1]]
    if kinds.size * longest_row**2 > _MOST_PAIRS:
        return None
    places = starts[kinds, None] + np.minimum(np.arange(longest_row), counts[kinds, None] - 1)
    differences = entries[places][:, :, None] - entries[places][:, None, :]
    return np.unique(differences[differences > 0])
