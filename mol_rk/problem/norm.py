"""The weighted norm in which errors and corrections are measured."""

import math
from typing import NamedTuple

import numpy as np

from mol_rk.problem.space import Space

# A scale below this counts as zero, since its reciprocal is close to overflow.
_VANISHING = 1e-300
# A component whose `atol` gives it no size counts as at least this share of the largest one.
_LEAST_RELATIVE_SIZE = 1e-3


class Norm(NamedTuple):
    """The root mean square of ``weights * v``. It is a value: nothing changes its weights."""

    space: Space
    weights: np.ndarray
    lacks_scale: bool = False  # a component is zero and so is its `atol`, so its weight is zero

    def __call__(self, v: np.ndarray) -> float:
        """Measure a real or complex vector, or several as rows."""
        weighted = (v * self.weights).ravel()
        if weighted.dtype.kind == "c":
            weighted = weighted.view(float)
        return self.from_squares(float(weighted.dot(weighted)), len(v) if v.ndim == 2 else 1)

    def from_squares(self, squares: float, rows: int = 1) -> float:
        """Finish a norm from this process's sum of weighted squares."""
        space = self.space
        return math.sqrt(space.sum(squares) / (rows * space.unknowns))

    def sizes(self) -> np.ndarray:
        """The tolerance of each unknown. One with a zero weight gets the others' geometric mean."""
        space, weights = self.space, self.weights
        if not (self.lacks_scale or space.has_infinite_atol):
            return 1 / weights
        known = weights > 0
        total, count = space.sum(np.array([np.log(weights[known]).sum(), known.sum()]))
        return 1 / np.where(known, weights, np.exp(total / max(1.0, count)))


def error_norm(space: Space, y: np.ndarray, other: np.ndarray | None = None) -> Norm:
    """The norm with the weights ``1 / (atol + rtol |y|)``, at the larger of two states."""
    scale = space.magnitude(y)
    if other is not None:
        np.maximum(scale, space.magnitude(other), out=scale)
    scale *= space.rtol
    scale += space.atol
    return _with_scale(space, scale)


def relative_norm(space: Space, y: np.ndarray) -> Norm:
    """The norm relative to the state, whatever the tolerances are, for runs with fixed steps."""
    scale, typical = space.magnitude(y), space.typical
    largest = space.max(scale.max(initial=0.0))
    floor = np.where(typical > 0, np.minimum(typical, largest), _LEAST_RELATIVE_SIZE * largest)
    return _with_scale(space, scale + (floor if largest > 0 else 1.0))


def _with_scale(space: Space, scale: np.ndarray) -> Norm:
    lacks_scale = False
    if space.has_zero_atol:
        vanished = scale < _VANISHING
        lacks_scale = space.any(bool(vanished.any()))
        scale[vanished] = np.inf
    return Norm(space, np.reciprocal(scale, out=scale), lacks_scale)
