"""Aitken's extrapolation of a Newton iteration, from a sample of its corrections."""

import math

import numpy as np

from mol_rk.problem.space import Space

_MOST_TREND = 0.6  # either way; an iteration that is slower is better given up
_LEAST_SHARE, _CAUTION = 0.15, 1.3


class Relaxation:
    """Successive corrections are nearly parallel, so the rest of their series can be added now.

    The iteration multiplies an error by a matrix ``E``. With ``λ`` its Rayleigh quotient on the
    last correction, the next is stretched by ``1 / (1 − λ)``, and what that leaves is ``E`` times
    the part that was not parallel.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._last: np.ndarray | None = None
        self._trend = self._squares = 0.0
        self.share = 1.0  # of the error that a plain correction would have left
        self.slowdown = 1.0  # the plain iteration's contraction over the observed one

    def factor(self, sampled: np.ndarray) -> float:
        """By how much to stretch a correction, given its rows at ``space.sample``."""
        space, last, last_trend = self._space, self._last, self._trend
        self._last = new = sampled * space.weights[space.sample]
        self._trend, self.share, self.slowdown = 0.0, 1.0, 1.0
        self._squares = square = float(np.vdot(new, new))
        if last is None or not 0 < square < math.inf:
            return 1.0
        cross, last_square = float(np.vdot(new, last)), float(np.vdot(last, last))
        if not last_square > 0:
            return 1.0
        along, across = cross / last_square, max(0.0, square - cross * cross / last_square)
        trend = last_trend + (1 - last_trend) * along
        plain = math.hypot(trend, (1 - last_trend) * math.sqrt(across / last_square))
        self.slowdown = plain / math.sqrt(square / last_square)
        if plain < _MOST_TREND:
            self._trend = trend
            share = _CAUTION * math.sqrt(across / square) * (1 + abs(last_trend) / plain)
            self.share = min(1.0, max(_LEAST_SHARE, share / (1 - trend)))
        return 1 / (1 - self._trend)

    def confirm(self, size: float) -> None:
        """Claim no gain if the sample has missed part of a correction whose norm is `size`."""
        assert self._last is not None
        seen = self._squares / self._last.size
        if seen < size * size:
            self.share = min(1.0, max(self.share, 1 - seen / (size * size)))
