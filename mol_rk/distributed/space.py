"""Reductions over a state that is spread in rank order."""

import math
from typing import Any

import numpy as np

from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.ranks import Ranks
from mol_rk.problem.space import Space


class DistributedSpace(Space):
    """This rank holds `size` components, from `start` on."""

    distributed = True

    def __init__(
        self,
        ranks: Ranks,
        size: int,
        rtol: float | np.ndarray,
        atol: float | np.ndarray,
        paired: bool,
    ) -> None:
        self.ranks = ranks
        self.start = ranks.start(size)
        super().__init__(size, rtol, atol, paired)
        # A complex shift doubles the system.
        if 2 * self.global_size > np.iinfo(load_petsc().IntType).max:
            raise ValueError(
                f"`y0` has {self.global_size} unknowns in all, too many for this PETSc's indices: "
                "use one configured --with-64-bit-indices."
            )

    def sum(self, local: Any) -> Any:
        total = self.ranks.sum(local)
        return total if total.ndim else total.item()

    def max(self, local: float) -> float:
        lost = math.isnan(local)
        largest, any_lost = self.ranks.max([-math.inf if lost else local, float(lost)]).tolist()
        return math.nan if any_lost else largest

    def locate(self, values: np.ndarray) -> int:
        local = float(values.max()) if len(values) else -math.inf
        largest = self.max(local)
        holds = len(values) > 0 and (local == largest or math.isnan(local))
        return self.ranks.first_value(self.start + int(np.argmax(values)) if holds else None) or 0
