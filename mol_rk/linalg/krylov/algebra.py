"""Sums and inner products of blocks of lanes, each with several blocks in one pass."""

from collections.abc import Callable

import numpy as np

from mol_rk.linalg.preconditioners.base import LanePreconditioner
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import LANES, load, splat, store, swap, times, widen
from mol_rk.problem.norm import Norm
from mol_rk.runtime.ranges import PASS_WORK, for_each, row_ranges, threads_for

# A block meets several others in runs of so many rows, which stay in the cache meanwhile.
_RUN = 64


def random_block(preconditioner: LanePreconditioner) -> np.ndarray:
    """The same values in each lane. They are positive, so that smooth modes have a large share."""
    values = np.random.default_rng(0).random((len(preconditioner.block), 1), np.float32)
    return np.repeat(values, LANES, axis=1).astype(preconditioner.precision, copy=False)


def _kernels(precision: str) -> tuple[Callable[..., None], ...]:
    block, lanes = f"{precision}[:, ::1]", "f8[:, ::1]"
    shared = f"{lanes}, f8[::1], {block}, i8, {block}"
    return (
        compiled(_products, f"void({shared})"),
        compiled(_combine, f"void({shared}, {lanes}, {block})"),
    )


def compile_variants(most_species: int) -> None:
    for precision in "f4", "f8":
        _kernels(precision)


class LaneAlgebra:
    """Sums and inner products of a preconditioner's blocks, in the units of a norm.

    Each result has a column for each slot. Several `blocks` must be contiguous together.
    """

    def __init__(self, preconditioner: LanePreconditioner, norm: Norm) -> None:
        space, rows, precision = norm.space, len(preconditioner.block), preconditioner.precision
        weights = preconditioner.column_scale / norm.sizes()
        if precision == "f4":  # such blocks are scaled to a size near 1
            weights /= space.max(weights.max(initial=0.0))
        self._sum, self._weights = space.sum, np.zeros(rows)
        self._weights[preconditioner.place] = weights
        self._ranges = row_ranges(
            rows, PASS_WORK * rows, threads_for(space.size, space.distributed)
        )
        self._products, self._combine = _kernels(precision)

    def squares(self, block: np.ndarray) -> np.ndarray:
        return self.products(block[None][:0], block)[0].real

    def products(self, blocks: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The inner products of the `blocks` with `last`, and then that of `last` with itself."""
        stack = blocks.reshape(-1, LANES)

        def share(rows: slice) -> np.ndarray:
            sums = np.zeros((2 * len(blocks) + 2, LANES))
            self._products(sums, self._weights[rows], stack[rows.start :], len(last), last[rows])
            return sums

        sums = self._sum(sum(for_each(share, self._ranges)))
        return sums[::2, ::2] + sums[::2, 1::2] + 1j * (sums[1::2, ::2] - sums[1::2, 1::2])

    def combine(
        self, multiples: np.ndarray, blocks: np.ndarray, last: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Add up `multiples` of the `blocks` and of `last`. Returns the squares of the sum.

        `out` may be one of the terms.
        """
        stack, lanes = (
            blocks.reshape(-1, LANES),
            np.array(multiples, complex, order="C").view(float),
        )

        def share(rows: slice) -> np.ndarray:
            sums, terms = np.empty((1, LANES)), (stack[rows.start :], len(last), last[rows])
            self._combine(sums, self._weights[rows], *terms, lanes, out[rows])
            return sums[0]

        sums = self._sum(sum(for_each(share, self._ranges)))
        return sums[::2] + sums[1::2]


def _products(
    sums: np.ndarray, weights: np.ndarray, stack: np.ndarray, size: int, last: np.ndarray
) -> None:
    """Block k begins in row ``k · size`` of `stack`, and adds to rows 2k and 2k + 1 of `sums`.

    The first gets its products with `last` lane by lane, and the second those with the other part.
    """
    count, run, squares = len(sums) // 2 - 1, np.empty((_RUN, LANES)), splat(0.0)
    for start in range(0, len(weights), _RUN):
        length = min(_RUN, len(weights) - start)
        for i in range(length):
            weight = splat(weights[np.uint64(start + i)])
            v = weight * widen(load(last, start + i))
            squares = squares + v * v
            store(run, i, weight * v)
        for k in range(count):
            along, across = load(sums, 2 * k), load(sums, 2 * k + 1)
            for i in range(length):
                u, v = widen(load(stack, k * size + start + i)), load(run, i)
                along, across = along + u * v, across + u * swap(v)
            store(sums, 2 * k, along)
            store(sums, 2 * k + 1, across)
    store(sums, 2 * count, squares)


def _combine(
    sums: np.ndarray,
    weights: np.ndarray,
    stack: np.ndarray,
    size: int,
    last: np.ndarray,
    multiples: np.ndarray,
    out: np.ndarray,
) -> None:
    count, squares = len(multiples) - 1, splat(0.0)
    final = load(multiples, count)
    for i in range(len(weights)):
        total = times(final, widen(load(last, i)))
        for k in range(count):
            total = total + times(load(multiples, k), widen(load(stack, k * size + i)))
        store(out, i, total)
        total = splat(weights[i]) * total
        squares = squares + total * total
    store(sums, 0, squares)
