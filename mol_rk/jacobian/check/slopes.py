"""Judging claimed slopes of ``fun`` along one direction, by differences with several steps.

Any one step may be too long for a row's curvature or too short for its rounding. So a row is
found wrong only if two steps agree on another value, and no step supports the claim.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mol_rk.problem.calls.probing import EPS, Function, probe, slope_along

# Relative steps: those that are always tried, and those tried only on rows that still seem wrong.
_STEPS = (2.0**-10, 2.0**-17, 2.0**-24)
_SHORTER = tuple(2.0**-k for k in (32, 38, 44, 50, 64, 80, 100, 125, 150, 175))
_LONGER = tuple(2.0**k for k in (10, 30, 50, 70))
_TOLERANCE = 2e-7  # of a row's terms: a Jacobian rounded to float32 passes
_MARGIN = 4  # by which a difference must exceed its uncertainty to count
_ROUNDINGS = 8  # rounding errors assumed in one row of `fun`, relative to its terms
_CONFIRMED = 1e-3  # of a row's terms; a row whose error and uncertainty are smaller clearly agrees
_MEASURABLE = 2.0**-26  # of `fun`; a change of this size keeps half of its digits
_CURVED = 1e-6  # the relative change of a secant from which `fun` counts as nonlinear
# In binary exponents: the spacing of the lengths searched, how far the search for curvature goes
# beyond the first measurable length, and how far the result lies above the first curved one.
_STRIDE, _SEARCH_WIDTH, _HEADROOM = 4, 24, 8
_RANGE = 240  # binary exponents of the units that a zero state may be in


@dataclass(frozen=True)
class Verdict:
    """The rows that are wrong, each with its measured slope and the step that gave it."""

    rows: np.ndarray
    measured: np.ndarray
    steps: np.ndarray
    confirmed: np.ndarray  # a mask of the rows that clearly agree
    measurable: bool


def judge(
    fun: Function,
    t: float,
    y: np.ndarray,
    f: np.ndarray,
    v: np.ndarray,
    claimed: np.ndarray,
    terms: np.ndarray,
    summands: np.ndarray,
) -> Verdict:
    """Compare ``claimed = J v`` with `fun`; `terms` is ``|J| |v|``, and `summands` ``|J| |y|``."""
    rounding = _ROUNDINGS * _precision(probe(fun, t, y + _STEPS[0] * v), f) * (np.abs(f) + summands)

    def measure(step: float) -> tuple[np.ndarray, np.ndarray]:
        slope, curvature = slope_along(fun, t, y, f, v, step)
        return slope, curvature + rounding / abs(step)

    # Each row is judged by the step with the least uncertainty, which is never one that gave NaN.
    best, doubt, steps = np.zeros_like(claimed), np.full(f.size, np.inf), np.zeros(f.size)
    ladder = [measure(step) for step in _STEPS]
    for k, (slope, spread) in enumerate(ladder):
        others = [ladder[m][0] for m in (k - 1, k + 1) if 0 <= m < len(ladder)]
        spread = spread + np.fmin.reduce([np.abs(slope - other) for other in others])
        surer = spread < doubt
        best, doubt = np.where(surer, slope, best), np.where(surer, spread, doubt)
        steps[surer] = _STEPS[k]
    error = np.abs(best - claimed)
    measurable = bool(np.isfinite(doubt).any())
    wrong = error > _MARGIN * doubt + _TOLERANCE * terms

    def supports(slope: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (np.abs(slope - claimed) + spread < error / _MARGIN) & (slope != 0)

    for rung in ladder:
        wrong &= ~supports(*rung)
    del ladder
    for step in np.unique(steps[wrong]):
        # At a kink, such as |y| at 0, no one value is the right one.
        backward, spread = measure(-step)
        wrong &= ~(np.abs(backward - best) > error / _MARGIN + _MARGIN * spread)

    # A term may be nonlinear on a scale far below the steps tried so far.
    for step in _SHORTER:
        if not (wrong & (rounding / step < error)).any():
            break
        wrong &= ~supports(*measure(step))

    # Or the change is lost in the rounding of a constant, as in exp(y) − 1, and needs longer steps.
    # But those also hide a bounded term that J omits, and then every longer step supports J too.
    # So support counts only if a longer step withdraws it, or if short steps saw no change at all.
    supported = np.zeros_like(wrong)
    for step in _LONGER:
        if not wrong.any():
            break
        slope, spread = measure(step)
        now = supports(slope, spread)
        wrong &= ~((supported & ~now) | (now & (best == 0)))
        supported |= now
    rows = np.flatnonzero(wrong)
    return Verdict(rows, best[rows], steps[rows], error + doubt < _CONFIRMED * terms, measurable)


def _precision(moved: np.ndarray, f: np.ndarray) -> float:
    """Return the relative rounding of ``fun``, which may work in float32 whatever it returns."""
    changed = moved[moved != f]
    single = (
        changed.size and changed.any() and np.array_equal(changed, changed.astype(np.complex64))
    )
    return float(np.finfo(np.float32).eps) if single else EPS


def scale_at_zero(fun: Function, t: float, f: np.ndarray, v: np.ndarray) -> float:
    """Return a length along `v`, from a zero state, whose steps avoid rounding and curvature."""
    rate = np.abs(f).max()

    def change(exponent: int) -> np.ndarray:
        return probe(fun, t, 2.0**exponent * v) - f

    def first(holds: Callable[[int], bool], low: int, high: int) -> int:
        exponents = range(low, high + _STRIDE, _STRIDE)
        return exponents[bisect_left(exponents, True, hi=len(exponents) - 1, key=holds)]

    def is_measurable(exponent: int) -> bool:
        return not np.abs(change(exponent)).max() <= _MEASURABLE * rate

    start = first(is_measurable, -_RANGE, _RANGE) if rate else -_RANGE
    secant = change(start) / 2.0**start

    def is_curved(exponent: int) -> bool:
        gap = np.abs(change(exponent) / 2.0**exponent - secant).max()
        return not gap <= _CURVED * np.abs(secant).max()

    end = first(is_curved, start, start + _SEARCH_WIDTH if rate else _RANGE)
    return 1.0 if end >= _RANGE else 2.0 ** (end + _HEADROOM)
