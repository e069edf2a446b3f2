"""Compares three remedies for a poor cycle: iterate, take shorter steps, or factor."""

import math
from collections.abc import Callable
from functools import cache

from mol_rk.linalg.base import SolverTooSlow

_MOST_CYCLES = 60  # in one solve
_OVERHEAD = 2.0  # of a Newton iteration besides its solve, in cycles
_DIRECT_STEPS = 25  # steps that a direct solver is assumed to need for the rest of the run
_CHEAP = 15  # cycles; a direct solve that costs less may be chosen after a single setback
_FEW = 5  # cycles in a solve, up to which the step size is not limited
_MARGIN = 1.25  # by which a price must be higher to count as higher
# A solve is given up at so many times the cost of a direct one, or at so many times the best price.
_LIMIT_OVER_DIRECT, _LIMIT_OVER_BEST = 3, 2
_LEAST_LIMIT = 8  # cycles that any solve may take, since giving up loses the whole step
_AVERAGED_SOLVES = 5  # in the running mean of the cycles, so that one hard solve decides nothing
_LEAST_EFFORT = 2.5  # cycles in a solve, up to which the cost of factoring is not even forecast
# What it costs, in cycles, to renew the coarse matrices, and the coarse points too. It is spread
# over all solves so far and this many more, so that the first set-ups decide nothing.
NEW_MATRICES, NEW_POINTS, _SOLVES_AHEAD = 8.0, 30.0, 100
_CAUTIOUS_GROWTH = 1.5  # of the step after a setback, to approach the best size from below
_SHRINKAGE = 0.5  # of the step, while no solve has converged


class CostModel:
    """The price of a shift is the work for each unit of time: a solve's cycles times the shift.

    A larger shift makes any cycle contract, so where the price rises as the shift falls, the steps
    are best kept short. A setback is a longer step whose price turned out higher than the best.
    `direct_cost` gives the cost of a direct solve, in cycles.
    """

    def __init__(self, direct_cost: Callable[[], float]) -> None:
        self._direct_cost = cache(direct_cost)  # it reads the system's memory limits
        self._best_price = self._best_shift = math.inf
        self._cycles, self._solves = 0.0, 0  # with the present shift
        self._effort = 0.0  # a running mean of the cycles in a solve
        self._setup_cycles, self._all_solves = 0.0, _SOLVES_AHEAD
        self._held = 0  # steps before smaller shifts are tried again
        self._setbacks, self._setback_shift = 0, 0.0
        self._hopeless = False
        self.shift = math.nan

    def begin(self, shift: float) -> None:
        if self._hopeless:
            raise SolverTooSlow("the cycle needs steps so short that another solver is cheaper")
        self.shift, self._cycles, self._solves = shift, 0.0, 0

    def allows_more(self, cycles: int) -> bool:
        """Whether a solve that has taken so many cycles should go on."""
        if cycles < _LEAST_LIMIT:  # so most runs never order the unknowns to forecast a factor
            return True
        worthwhile = _LIMIT_OVER_DIRECT * self._direct_cost()
        if self._best_shift > self.shift:
            worthwhile = min(worthwhile, _LIMIT_OVER_BEST * self._best_price / self.shift)
        return cycles < round(min(worthwhile, _MOST_CYCLES))

    def spend_on_setup(self, cycles: float) -> None:
        self._setup_cycles += cycles

    def spend(self, cycles: float) -> None:
        """Count one solve, which took infinitely many cycles if it failed."""
        self._cycles, self._solves = self._cycles + cycles, self._solves + 1
        if cycles < math.inf:
            self._effort += (cycles - self._effort) / _AVERAGED_SOLVES
            self._all_solves += 1
            effort = self._effort + self._setup_cycles / self._all_solves
            if effort > _LEAST_EFFORT and effort > self._direct_cost():
                raise SolverTooSlow(
                    f"a solve takes {effort:.0f} cycles, so another solver is cheaper"
                )

    def max_growth(self, steps_left: float) -> float:
        """After an attempt: by how much the step should grow at most."""
        cycles = self._cycles / max(1, self._solves)
        price = (max(cycles, _FEW) + _OVERHEAD) * self.shift
        self._held -= 1
        if price < _MARGIN * self._best_price or self.shift >= self._best_shift:
            if price < math.inf and (price < self._best_price or self.shift >= self._best_shift):
                self._best_price, self._best_shift = price, self.shift
            if self._held <= 0:
                if self.shift < self._setback_shift:
                    self._setbacks = 0
                return _CAUTIOUS_GROWTH if self._setbacks else math.inf
        else:
            self._setbacks += 1
            self._held, self._setback_shift = 2 ** (self._setbacks + 1), self.shift
        to_come = steps_left * self._best_price / self.shift
        # A single setback may come from a poor Jacobian in a transient, where steps are short.
        direct = self._direct_cost() + _OVERHEAD
        sure = self._setbacks > 1 or direct < _CHEAP
        self._hopeless = sure and to_come > _DIRECT_STEPS * direct
        return self.shift / self._best_shift if self._best_shift < math.inf else _SHRINKAGE
