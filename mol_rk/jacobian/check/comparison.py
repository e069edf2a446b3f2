"""The check of a Jacobian against its function, along one direction and row by row.

`disagrees` judges one difference that the caller has taken, and serves where a false alarm costs
only a new Jacobian. `compare` is for a verdict that must hold. Any one step may be too long for a
row's curvature or too short for its rounding, so it finds a row wrong only if two steps agree on
another value, and no step supports the claim.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mol_rk.jacobian.differences.quotient import ROUNDINGS, Change, slope_along
from mol_rk.problem.calls.probing import EPS

# The steps that judge a row, as shares of the direction. The first is long, so that weak terms
# show beside strong ones that round.
_STEPS = 2.0**-10, 2.0**-17, 2.0**-24
# Steps that may still acquit a row whose term is nonlinear on a far smaller scale.
_SHORTER = tuple(2.0**-k for k in (32, 38, 44, 50, 64, 80, 100, 125, 150, 175))
# Steps that may still acquit a row whose change is lost in the rounding of a constant.
_LONGER = tuple(2.0**k for k in (10, 30, 50, 70))
# A mismatch counts from this multiple of its uncertainty. A lower one raises false alarms.
_MARGIN = 4.0


class Claim(NamedTuple):
    """What a Jacobian says of the rows of its function, along a direction `v`.

    Attributes
    ----------
    slope : ndarray
        ``J v``.
    terms : ndarray
        The size of what each row adds up, such as ``|f| + |J| |y|``, which sets its rounding.
    harmless : ndarray
        The mismatch that does not matter in each row.
    """

    slope: np.ndarray
    terms: np.ndarray
    harmless: np.ndarray


class Verdict(NamedTuple):
    """For each row: whether it is wrong, the best slope measured, its uncertainty and its step."""

    wrong: np.ndarray
    measured: np.ndarray
    doubt: np.ndarray
    steps: np.ndarray


def disagrees(claimed: np.ndarray, measured: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The rows in which a measured change is not finite, or is further off than `allowed`."""
    return ~(np.abs(claimed - measured) <= allowed)


def compare(
    change: Change,
    v: np.ndarray,
    claim: Claim,
    anywhere: Callable[[bool], bool] = bool,
    far: bool = False,
) -> Verdict:
    """Judge a `claim` for the direction `v`, which is of the size of the variables.

    A right claim takes two to six calls. A row that has a kink at the point, or that is not finite
    beside it, is not wrong. With MPI, `anywhere` is `Space.any`, and all ranks make the same calls.
    With `far`, the variables may also move by many times `v`.
    """
    claimed, rounding = claim.slope, 2 * ROUNDINGS * EPS * claim.terms

    def measure(step: float) -> tuple[np.ndarray, np.ndarray]:
        slope, bend = slope_along(change, v, step)
        return slope, bend + rounding / abs(step)

    ladder = []
    for step in _STEPS:
        ladder.append(measure(step))
        slope, spread = ladder[-1]
        # A row is settled if it agrees to within what is harmless, or what this step rounds.
        unsettled = disagrees(claimed, slope, claim.harmless + rounding / _STEPS[0])
        if not anywhere(bool(unsettled.any())):
            return Verdict(unsettled, slope, spread, np.full(len(slope), step))

    # Each row is judged by the step with the least uncertainty, which is never one that gave NaN.
    best, doubt, steps = np.zeros_like(slope), np.full(len(slope), np.inf), np.zeros(len(slope))
    for k, (slope, spread) in enumerate(ladder):
        others = [ladder[m][0] for m in (k - 1, k + 1) if 0 <= m < len(ladder)]
        spread = spread + np.fmin.reduce([np.abs(slope - other) for other in others])
        surer = spread < doubt
        best, doubt = np.where(surer, slope, best), np.where(surer, spread, doubt)
        steps[surer] = _STEPS[k]
    error = np.abs(best - claimed)
    wrong = error > _MARGIN * doubt + claim.harmless

    def supports(slope: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (np.abs(slope - claimed) + spread < error / _MARGIN) & (slope != 0)

    for rung in ladder:
        wrong &= ~supports(*rung)
    del ladder
    for step in _STEPS:
        # At a kink, such as |y| at 0, no one value is the right one.
        if anywhere(bool((wrong & (steps == step)).any())):
            backward, spread = measure(-step)
            wrong &= ~(np.abs(backward - best) > error / _MARGIN + _MARGIN * spread)
    for step in _SHORTER:
        if not anywhere(bool((wrong & (rounding / step < error)).any())):
            break
        wrong &= ~supports(*measure(step))

    # Longer steps also hide a bounded term that J omits, and then every longer one supports J too.
    # So support counts only if a longer step withdraws it, or if short steps saw no change at all.
    supported = np.zeros_like(wrong)
    for step in _LONGER if far else ():
        if not anywhere(bool(wrong.any())):
            break
        now = supports(*measure(step))
        wrong &= ~((supported & ~now) | (now & (best == 0)))
        supported |= now
    return Verdict(wrong, best, doubt, steps)
