"""How much of the tolerance one step may use, when its errors will add up."""

import math
from collections.abc import Callable

import numpy as np

from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.norm import Norm
from mol_rk.problem.notices import warn_user

# The sum of the errors aims at so many tolerances. A lower aim costs steps.
_GLOBAL_ERROR = 1.5
# Below this share of the tolerance, a first-order method would run for hours.
_LEAST_SHARE = 1e-3
# No step is asked for an error below so many roundings of the state.
_ROUNDINGS = 100
# The damping is measured once in so many steps, since that costs a solve.
_MEASURE_EVERY = 8
# The warning waits until the share is short by this factor.
_SHORTFALL = 2.0
# It also waits until the steps so far could have added up to so many tolerances.
_NOTICEABLE = 3.0


class ToleranceScaling:
    """The `share` of the tolerance for a stepper whose estimate is the error of the method itself.

    Other estimates are of lower order than their method, which leaves room for the sum. Here the
    steps to cross one time scale go as ``tolerance^(−1/p)``, so the share goes as the inverse.
    Errors in components that damp them within a few steps do not add up, and may be larger.

    """

    def __init__(self) -> None:
        self.share = 1.0
        self._decay, self._undamped = 0.0, 1.0
        self._steps = self._next_measurement = 0
        self._warned = False

    def count_step(self) -> None:
        self._steps += 1

    def update(
        self,
        order: int,
        estimate: np.ndarray,
        y: np.ndarray,
        norm: Norm,
        decay: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """Set the share at the state `y`. `decay` gives what one step takes from an error."""
        relative = 1 / max(1.0, norm(y))
        share = _GLOBAL_ERROR ** (1 + 1 / order) * relative ** (1 / order)
        if share < 1 and self._steps >= self._next_measurement:
            self._next_measurement = self._steps + _MEASURE_EVERY
            self._decay, self._undamped = _damping(estimate.real, decay(estimate.real), norm)
        damped = min(share / self._undamped, _GLOBAL_ERROR * self._decay)
        share = min(1.0, max(share, damped, _ROUNDINGS * EPS / relative))
        self.share = max(share, _LEAST_SHARE)
        falls_short = share < _LEAST_SHARE / _SHORTFALL
        if falls_short and self._steps > _NOTICEABLE / _LEAST_SHARE and not self._warned:
            self._warned = True
            warn_user(
                f"A method of order {order} cannot hold this tolerance in a sensible number of "
                "steps, so the error may exceed it. Choose a higher order."
            )


def _damping(error: np.ndarray, loss: np.ndarray, norm: Norm) -> tuple[float, float]:
    """What a step takes from the damped part of an error, and the share of the rest.

    This is the Gauss-Radau rule with a node at zero: of all spectra with the moments measured,
    the one whose errors add up most. A mean rate would let fast modes hide the slow ones.
    """
    error, loss = error * norm.weights, loss * norm.weights
    sums = np.array([error @ error, loss @ error, loss @ loss])
    total, first, second = norm.space.sum(sums).tolist()
    if not first > 0 < second * total:
        return 0.0, 1.0
    return second / first, math.sqrt(max(EPS, 1 - first**2 / (second * total)))
