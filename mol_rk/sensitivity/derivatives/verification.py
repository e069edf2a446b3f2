"""Compares the slope that a matrix claims in one direction with differences of the function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mol_rk.problem.calls.probing import EPS

# Of the direction. The first is long, so that weak terms show beside strong ones that round. Rows
# that are too curved for it are measured again with the others.
_STEPS = 2.0**-12, 2.0**-20, 2.0**-28
_ROUNDINGS = 32  # of a row's terms, in a one-sided difference over four points
_CONFIRMING = -(2.0**-3)  # the step of the second opinion, as a multiple of the first
_CLOSER_LOOKS = 2.0**-10, 2.0**-20  # the steps of further opinions, where rounding allows them
_AGREEMENT = 0.25  # two measurements agree if they differ by less than this share of the mismatch

Change = Callable[[np.ndarray], np.ndarray]  # from a move to ``f(x + move) − f(x)``


class Claim(NamedTuple):
    """What a matrix says of the rows of a function along a line, and what may be overlooked."""

    slope: np.ndarray
    terms: np.ndarray  # the size of what each row adds up, which sets its rounding
    harmless: np.ndarray  # a mismatch that does not matter
    curved: np.ndarray  # an uncertainty from curvature that is worth a shorter step


def refuted_row(change: Change, v: np.ndarray, claim: Claim) -> int | None:
    """A row in which the claim for the direction `v` is wrong, or None.

    Each row is judged on its own. One that has a kink at `x`, or that is not finite beside it,
    refutes nothing.
    """
    open_rows = np.ones(len(claim.slope), bool)
    for step in _STEPS:
        slope, doubt = _measure(change, v, step)
        rounding = _ROUNDINGS * EPS / step * claim.terms
        mismatch = np.abs(slope - claim.slope)
        wrong = open_rows & (mismatch > claim.harmless + rounding + 2 * doubt)
        if wrong.any():
            other = _measure(change, v, _CONFIRMING * step)[0]
            # On the edge of the domain, the second opinion must come from the same side.
            if (outside := ~np.isfinite(other))[wrong].any():
                other[outside] = _measure(change, v, -_CONFIRMING * step)[0][outside]
            wrong &= np.abs(other - slope) < _AGREEMENT * mismatch
            # A kink that is very near looks like a straight line from afar.
            for share in _CLOSER_LOOKS:
                if (visible := wrong & (rounding / share < _AGREEMENT * mismatch)).any():
                    closer = _measure(change, v, share * step)[0]
                    wrong &= ~(visible & (np.abs(closer - slope) > (1 - _AGREEMENT) * mismatch))
            if wrong.any():
                return int(np.argmax(np.where(wrong, mismatch / (mismatch + claim.terms), -1)))
        open_rows &= ~(doubt <= claim.harmless + rounding + claim.curved)
        if not open_rows.any():
            break
    return None


def _measure(change: Change, v: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope to third order, and its distance from that of second order."""
    one, two, three = (change(k * step * v) for k in (1, 2, 3))
    last_term = (three / 3 - two + one) / step
    return (2 * one - two / 2) / step + last_term, np.abs(last_term)
