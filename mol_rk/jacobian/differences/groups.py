"""The entries of a Jacobian, grouped by the call of ``fun`` that measures them."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.structure.colouring import colour_columns

# From states as rows to the changes of `fun` there, as rows.
Response = Callable[[np.ndarray], np.ndarray]


class ColouredEntries:
    """Holds `rows` and `columns` in the order of their colours, so that a call fills one run.

    Entry k is entry ``place[k]`` of the pattern. `block` is how many numbers the states that are
    built together may hold.
    """

    def __init__(
        self, pattern: sp.csr_array, block: int, colours: np.ndarray | None = None
    ) -> None:
        self.colours = colour_columns(pattern) if colours is None else colours
        # A narrow type lets NumPy sort by radix.
        narrow = self.colours.astype(np.min_scalar_type(self.colours.max(initial=0)))
        self.place = np.argsort(narrow[pattern.indices], kind="stable").astype(np.int32)
        self.rows, self.columns = row_indices(pattern)[self.place], pattern.indices[self.place]
        self._entry_colours = self.colours.take(self.columns)
        self._width = max(1, block // max(1, pattern.shape[0]))
        self._blocks = self._in_blocks(self.rows, self._entry_colours)
        self.count = sum(len(block) for block, _, _ in self._blocks)

    def changes(
        self,
        response: Response,
        step: np.ndarray,
        multiples: Sequence[int] = (1,),
        entries: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """How the row of each entry changes when its column moves by each multiple of `step`."""
        blocks, count = self._blocks, self.rows.size
        if not isinstance(entries, slice):
            rows, moved = self.rows[entries], np.zeros(step.size)
            moved[self.columns[entries]] = 1
            blocks, count = self._in_blocks(rows, self._entry_colours[entries]), rows.size
            step = step * moved
        changes = np.empty((len(multiples), count))
        for block, run, where in blocks:
            moves = (self.colours == block[:, None]) * step
            values = response(np.concatenate([k * moves for k in multiples]))
            changes[:, run] = values.reshape(len(multiples), -1).take(where, axis=1)
        return changes

    def _in_blocks(
        self, rows: np.ndarray, colours: np.ndarray
    ) -> list[tuple[np.ndarray, slice, np.ndarray]]:
        """Colours that move together, their run of entries, and where the responses hold those."""
        used, blocks, start = np.bincount(colours).nonzero()[0].astype(colours.dtype), [], 0
        for first in range(0, used.size, self._width):
            block = used[first : first + self._width]
            run = slice(start, colours.searchsorted(block[-1], "right"))
            where = rows[run]
            if block.size > 1:
                where = where + self.colours.size * block.searchsorted(colours[run])
            blocks.append((block, run, where))
            start = run.stop
        return blocks
