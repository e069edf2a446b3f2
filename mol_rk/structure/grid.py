"""Finds the species and the axes of a uniform grid from products with a dense Jacobian.

There is no pattern to read them from. An axis shows in that shifting a vector along it shifts its
product with the Jacobian.
"""

import math
from collections.abc import Callable

import numpy as np

# The most species that are tried where none are declared. Each takes a call of `fun`.
_MOST_SPECIES = 8
# The share of a product that may differ from a shifted one, or from a convolution. A larger one
# admits coefficients that vary more, and leaves more iterations to GMRES.
MOST_MISFIT = 0.3


def find_members(
    product: Callable[[np.ndarray], np.ndarray],
    probe: np.ndarray,
    response: np.ndarray,
    declared: np.ndarray | None,
) -> np.ndarray | None:
    """The index of each unknown in an array of shape ``(species, *axes)``, if a grid shows.

    `response` is the `product` with the random vector `probe`. The species are the largest of the
    `declared` fields, if there are any. It takes a product for each divisor of the state's length,
    and a few if there is no grid.
    """

    def after_shift(stride: int, length: int) -> float:
        source = np.arange(len(probe))
        source[order] = np.roll(order.reshape(-1, length, stride), 1, 1).ravel()
        return misfit(response[source][order], product(probe[source])[order])

    def has_axis(stride: int) -> bool:
        return size % stride == 0 and after_shift(stride, size // stride) <= MOST_MISFIT

    # The unknowns of the grid form an array of shape (blocks, *axes, interleaved).
    order, blocks, most_interleaved = np.arange(len(probe)), 1, _MOST_SPECIES
    if declared is not None:
        labels, counts = np.unique(declared, return_counts=True)
        species = [np.flatnonzero(declared == label) for label in labels[counts == counts.max()]]
        order, blocks, most_interleaved = np.concatenate(species), len(species), 1
    size = len(order)
    interleaved = next(filter(has_axis, range(1, most_interleaved + 1)), None)
    if interleaved is None:
        return None
    axes: list[int] = []
    stride = interleaved
    while stride < size // blocks:
        least, length = min(
            (after_shift(stride, k), k) for k in _divisors(size // blocks // stride)
        )
        if least > MOST_MISFIT:
            break
        axes, stride = [length, *axes], stride * length
    if not axes or size // stride * interleaved > max(blocks, _MOST_SPECIES):
        return None
    return np.moveaxis(order.reshape(-1, *axes, interleaved), -1, 1).reshape(-1, *axes)


def misfit(claimed: np.ndarray, measured: np.ndarray) -> float:
    """The relative gap. A row whose move has left the domain of `fun` says nothing."""
    known = np.isfinite(claimed) & np.isfinite(measured)
    share = np.linalg.norm((claimed - measured)[known]) / np.linalg.norm(measured[known])
    return float(share) if 2 * np.count_nonzero(known) > len(known) and share >= 0 else math.inf


def _divisors(n: int) -> list[int]:
    """Those above 1."""
    small = [k for k in range(1, math.isqrt(n) + 1) if n % k == 0]
    return sorted({*small, *(n // k for k in small)} - {1})
