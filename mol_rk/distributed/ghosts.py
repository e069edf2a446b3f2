"""Copies of other ranks' rows, at the end of this rank's part of an array."""

from typing import Any

import numpy as np

from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.ranks import Ranks


class Ghosts:
    """Row ``size + k`` of an array is a ghost of the rotated row ``sources[k]``.

    Rows have `width` numbers. They travel through a ghosted Vec that holds only the rows that
    some rank asks for, in float64, which keeps a float32 exactly. Every method is collective.
    """

    def __init__(self, ranks: Ranks, size: int, sources: np.ndarray, width: int = 1) -> None:
        self._petsc, self._comm, self._size = load_petsc(), ranks.for_petsc, size
        sources = (sources.astype(np.int64) + ranks.start(size)) % ranks.sum(size)
        whole, values = self._ghosted(size, sources, 1)
        values[size:] = 1
        whole.ghostUpdate(self._petsc.InsertMode.ADD, self._petsc.ScatterMode.REVERSE)
        self._shared = shared = np.flatnonzero(values[:size])
        values[shared, 0] = ranks.start(len(shared)) + np.arange(len(shared))
        whole.ghostUpdate()
        whole.destroy()
        self._vec, buffer = self._ghosted(len(shared), values[size:, 0], width)
        self._sent, self._received = buffer[: len(shared)], buffer[len(shared) :]

    def _ghosted(self, size: int, ghosts: np.ndarray, width: int) -> tuple[Any, np.ndarray]:
        values = np.zeros((size + len(ghosts), width))
        vec = self._petsc.Vec().createGhostWithArray(
            ghosts.astype(self._petsc.IntType), values, (size * width, None), width, self._comm
        )
        return vec, values

    def fill(self, x: np.ndarray) -> None:
        """Bring the ghosts of a two-dimensional array up to date."""
        self._sent[:] = x.take(self._shared, axis=0)
        self._vec.ghostUpdate()
        x[self._size :] = self._received[:, : x.shape[1]]

    def add_back(self, x: np.ndarray) -> None:
        """Add each ghost to its source, and clear it."""
        self._sent[:], self._received[:] = x.take(self._shared, axis=0), x[self._size :]
        self._vec.ghostUpdate(self._petsc.InsertMode.ADD, self._petsc.ScatterMode.REVERSE)
        with np.errstate(over="ignore"):  # of float32, in a cycle that diverges
            x[self._shared], x[self._size :] = self._sent, 0

    def extended(self, values: np.ndarray) -> np.ndarray:
        """A copy of a vector, followed by its ghosts."""
        result = np.concatenate([values, np.empty(len(self._received), values.dtype)])
        self.fill(result[:, None])
        return result
