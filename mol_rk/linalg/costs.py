"""What factoring a pencil would cost, for weighing it against iterating."""

import math
from typing import TYPE_CHECKING

import scipy.sparse as sp

from mol_rk.linalg.graph import REAL_BYTES_PER_ENTRY, Fill, forecast_fill
from mol_rk.linalg.pencil import Pencil
from mol_rk.runtime.jit import interrupts_deferred
from mol_rk.runtime.memory import fits

if TYPE_CHECKING:
    from mol_rk.linalg.multifrontal.tree import Ordering

_GROWTH = 1.1  # of the pattern, before a forecast is made again
# Times, fitted on 2-D and 3-D meshes. A direct solve, with its share of the factorisations, takes
# one unit for each entry of the factor, and these for each unknown and each multiplication.
_DIRECT_PER_UNKNOWN, _DIRECT_PER_PRODUCT = 10.0, 1 / 600
# A cycle with its Krylov step takes one unit for each entry, and this for each unknown.
_CYCLE_PER_UNKNOWN = 4.5
# From this many unknowns, counting the fill may take long, so the rough forecast is asked first
# whether the factor could fit. It is assumed to overstate the fill by at most the second number.
_LARGE, _OVERESTIMATE = 100_000, 4.0


class Costs:
    """Worked out on demand: it takes a reordering, and a run on multigrid may never ask."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._entries = 0  # of the pattern that the forecast was made for
        self._ordered: sp.csr_array | None = None

    @property
    def fill(self) -> Fill:
        """A rough forecast, which needs no compiler."""
        pattern = self._pencil.pattern
        if pattern.nnz > _GROWTH * self._entries:
            self._fill, self._entries = forecast_fill(pattern), pattern.nnz
        return self._fill

    def ordering(self) -> "Ordering":
        """That of the present pattern, with its true fill. This loads Numba."""
        with interrupts_deferred():
            from mol_rk.linalg.multifrontal.tree import Ordering

        if self._ordered is not self._pencil.pattern:
            self._ordering, self._ordered = Ordering(self._pencil.pattern), self._pencil.pattern
        return self._ordering

    def direct_solve(self) -> float:
        """The cost of a solve on the multifrontal factor, in cycles with their Krylov steps."""
        pattern, size = self._pencil.pattern, self._pencil.pattern.shape[0]
        if size > _LARGE and not fits(REAL_BYTES_PER_ENTRY * self.fill.entries / _OVERESTIMATE):
            return math.inf
        fill = self.ordering().first.fill
        if not fits(REAL_BYTES_PER_ENTRY * fill.entries):
            return math.inf
        direct = fill.entries + _DIRECT_PER_UNKNOWN * size + _DIRECT_PER_PRODUCT * fill.work
        return direct / (pattern.nnz + _CYCLE_PER_UNKNOWN * size)
