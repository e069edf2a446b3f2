"""Keeps a predictor from overshooting at a front, where a polynomial swings wildly."""

import numpy as np

from mol_rk.problem.norm import Norm

# A guess may leave the straight line by this share of the line's change, and so many tolerances.
# Less spoils good guesses of smooth components, and more lets Newton start further off at a front.
_SHARE, _TOLERANCES = 0.5, 3.0
# Limiting goes on until it has missed by this factor more than the plain guess. The plain guess
# fails seldom but expensively, so 1 would end it too soon. A higher one harms smooth solutions.
_WORSE = 2.0


class Limiter:
    """Draws each component of a guess towards a straight line, while that proves to help."""

    def __init__(self) -> None:
        self._helps = False
        self._ends: tuple[np.ndarray, np.ndarray] | None = None  # of a plain and a limited guess

    def apply(
        self, guess: np.ndarray, nodes: tuple[float, ...], change: np.ndarray, norm: Norm
    ) -> None:
        """Limit the stages `guess` at `nodes`, given the line's `change` over the step."""
        allowed = _SHARE * np.abs(change) + _TOLERANCES * norm.sizes()
        departure = guess[-1] - change
        kept = allowed / np.maximum(allowed, np.abs(departure))
        self._ends = guess[-1].copy(), change + kept * departure
        if self._helps:
            guess *= kept
            guess += np.multiply.outer(nodes, (1 - kept) * change)

    def learn(self, last_stage: np.ndarray, norm: Norm) -> None:
        """Compare the last plain and limited guesses with the accepted solution."""
        if self._ends is not None:
            plain, limited = (norm(end - last_stage) for end in self._ends)
            self._helps, self._ends = limited < _WORSE * plain, None

    def abstain(self) -> None:
        """Note that the next guess is not limited."""
        self._ends = None
