"""Ghost rows: copies, at the end of a vector, of rows that belong to another part."""

import numpy as np

from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import load, splat, store

_GHOSTS = "void(u4[::1], f4[:, ::1])"


class Halo:
    """Row ``size + k`` of a vector of lanes is a ghost of row ``sources[k]``."""

    def __init__(self, size: int, sources: np.ndarray) -> None:
        self.size, self.length = size, size + len(sources)
        self._sources = sources

    def fill(self, x: np.ndarray) -> None:
        """Bring the ghosts up to date."""
        if self.length > self.size:
            compiled(_fill_ghosts, _GHOSTS)(self._sources, x)

    def add_back(self, x: np.ndarray) -> None:
        """Add each ghost to its source, and clear it."""
        if self.length > self.size:
            compiled(_add_ghosts, _GHOSTS)(self._sources, x)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """A copy of a vector, followed by its ghosts."""
        return np.concatenate([values, values[self._sources]])


class Crossings:
    """The `places` in `columns` that lie outside a part's own range, and their distinct values."""

    def __init__(self, columns: np.ndarray, own: slice) -> None:
        self.columns = columns
        self.places = np.flatnonzero((columns < own.start) | (columns >= own.stop))
        self.sources, self.ghosts = np.unique(columns[self.places], return_inverse=True)


def redirect(crossings: list[Crossings], size: int) -> np.ndarray:
    """Point the crossing columns, in place, at ghosts from row `size` on. Returns their sources.

    No two parts share a ghost, so each may add to its own while the others run.
    """
    for one in crossings:
        one.columns[one.places] = size + one.ghosts
        size += len(one.sources)
    return np.concatenate([one.sources for one in crossings])


def _fill_ghosts(sources: np.ndarray, x: np.ndarray) -> None:
    first = len(x) - len(sources)
    for k in range(len(sources)):
        store(x, first + k, load(x, sources[k]))


def _add_ghosts(sources: np.ndarray, x: np.ndarray) -> None:
    first, zero = len(x) - len(sources), splat(np.float32(0))
    for k in range(len(sources)):
        store(x, sources[k], load(x, sources[k]) + load(x, first + k))
        store(x, first + k, zero)
