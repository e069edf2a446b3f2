"""When to stop a simplified Newton iteration."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mol_rk.nonlinear.acceleration import Anderson
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.stats import Stats

# A correction below this share of the tolerance that does not contract is rounding.
_NOISE = 0.1
# The iteration is given up from this rate, as in RADAU5.
_DIVERGING = 0.99
# From this rate an iteration is slow. It then calls for a new Jacobian, or has met the noise.
_SLOW_RATE = 0.4

# With fixed steps no step can be shortened, so patience is all there is. Corrections are measured
# relative to the stages, and one is idle unless it is below this share of the least so far.
_GAIN = 0.9
# Below this size, idle corrections may be the noise of `fun`.
_NEAR_NOISE = 1e-8
# So many of them there end the iteration.
_IDLE_NEAR_NOISE = 3
# Below this size, one idle correction is.
_AT_NOISE = 1e-13
# Corrections that have grown by more than this factor since the first are no noise.
_MOST_NOISE_GROWTH = 10.0
# After more slow iterations than this, the Jacobian is renewed.
_SLOW_ITERATIONS = 2
# The iteration fails after so many corrections.
_MOST_ITERATIONS = 200
# It also fails after so many idle ones in a row.
_MOST_IDLE = 12


class Divergence(StepFailure):
    def __str__(self) -> str:
        return "Newton's iteration diverges"


class NewtonReport(NamedTuple):
    """How the last stage equations were solved."""

    iterations: int = 0
    rate: float = 0.0  # the contractivity factor of Hairer and Wanner's section 6.2
    nonlinear_rate: float = 0.0  # the rate, less what the linear solver accounts for
    fresh: bool = True  # no newer Jacobian could have done better
    linear_iterations: int = 0  # in the whole attempt, with those for its estimate


class Newton:
    """Repeats a correction until it has converged.

    Each method takes a function `correct` that applies one correction and returns its norm.
    """

    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self.iterations, self.rate = 0, 1.0

    def once(self, correct: Callable[[], float]) -> None:
        """Solve equations that are linear, with their exact matrix."""
        self.iterations, self.rate = 0, 0.0
        self._correct(correct)

    def to_tolerance(
        self,
        correct: Callable[[], float],
        tolerance: float,
        limit: int,
        least_rate: float,
        anderson: Anderson | None = None,
        noise: float = 0.0,
    ) -> None:
        """Iterate until the error left, ``size · rate / (1 − rate)``, is below `tolerance`.

        The rate is measured in each solve, since an earlier one says nothing of a kink in this.
        An inexact solve may be lucky once, so no rate below `least_rate` is relied on.
        `correct` must use `anderson` while that is active. Corrections below `noise` that do not
        contract are put down to rounding.
        """
        self.iterations = 0
        size = self._correct(correct)
        if size == 0:
            return
        ratio, usual, sizes = 0.0, self.rate, [size]
        while True:
            sizes.append(size := self._correct(correct))
            ratio, previous_ratio = size / sizes[-2], ratio
            self.rate = math.sqrt(ratio * previous_ratio) if previous_ratio else ratio
            rate = max(ratio, self.rate, least_rate)
            if not previous_ratio:  # a first ratio is too low if the quick modes have gone first
                rate = max(rate, min(usual, math.sqrt(ratio)))
            if size * rate <= tolerance * (1 - rate):
                return
            if size <= _NOISE * tolerance or (size <= noise and ratio > _SLOW_RATE):
                self.rate = min(self.rate, previous_ratio)
                return
            left = limit - self.iterations
            if anderson is not None and anderson.may_recover(sizes) and left > 0:
                continue
            if self.rate >= _DIVERGING:
                raise Divergence
            if left <= 0 or size * self.rate ** (left + 1) > tolerance * (1 - self.rate):
                raise StepFailure("Newton's iteration converges too slowly")

    def to_rounding(
        self,
        correct: Callable[[], float],
        magnitude: Callable[[], float],
        renew_jacobian: Callable[[], None],
    ) -> None:
        """Iterate until corrections are lost in the rounding of stages of size `magnitude`."""
        self.iterations = self.rate = 0
        first = previous = smallest = self._correct(correct)
        scale = magnitude()
        idle = slow = 0
        while previous > EPS * scale:
            size = self._correct(correct)
            if size > scale / _NEAR_NOISE:
                raise Divergence
            ratio, previous = size / previous, size
            near_noise = size <= _NEAR_NOISE * scale
            if not near_noise or self.iterations == 2:
                self.rate = ratio
            rate = max(ratio, self.rate)
            if size * rate <= EPS * scale * (1 - rate):
                return
            idle = 0 if size < _GAIN * smallest else idle + 1
            smallest = min(smallest, size)
            # From a very good guess, an iteration that diverges is small for a while too.
            has_grown = size > max(_MOST_NOISE_GROWTH * first, _AT_NOISE * scale)
            if near_noise and (not has_grown or idle >= _MOST_IDLE):
                if idle >= (1 if size <= _AT_NOISE * scale else _IDLE_NEAR_NOISE):
                    return
            elif ratio > 1 or (slow := slow + (ratio > _SLOW_RATE)) > _SLOW_ITERATIONS:
                slow = 0
                renew_jacobian()
            if self.iterations >= _MOST_ITERATIONS or (idle >= _MOST_IDLE and not near_noise):
                raise StepFailure("Newton's iteration does not converge")

    def _correct(self, correct: Callable[[], float]) -> float:
        self.iterations += 1
        self._stats.newton_iterations += 1
        size = correct()
        if not size < math.inf:
            self.rate = 1.0
            raise Divergence
        return size
