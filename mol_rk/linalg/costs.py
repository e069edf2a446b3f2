"""What factoring a pencil would cost, for weighing it against iterating."""

import math

from mol_rk.linalg.memory import fits
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.structure import LANE_BYTES_PER_ENTRY, Fill, forecast_fill


class Costs:
    """Worked out on demand: it takes a reordering, and a run on multigrid may never ask."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._entries = 0  # of the pattern that the forecast was made for

    @property
    def fill(self) -> Fill:
        pattern = self._pencil.pattern
        if pattern.nnz > 1.1 * self._entries:
            self._fill, self._entries = forecast_fill(pattern), pattern.nnz
        return self._fill

    def fits_in_lanes(self) -> bool:
        return fits(2 * LANE_BYTES_PER_ENTRY * self.fill.entries)

    def direct_solve(self) -> float:
        """In cycles with their Krylov steps, at one factorisation for every five solves."""
        if not self.fits_in_lanes():
            return math.inf
        return max(3.0, (self.fill.work / 55 + 0.65 * self.fill.entries) / self._entries)
