"""The map between the solver's time and state and the user's."""

import math
from typing import Any

import numpy as np

from mol_rk.problem.bounds import Bounds
from mol_rk.problem.failures import WrongShape
from mol_rk.problem.matrix.matrices import numbers_in


class StateTransform:
    """How the solver's time and state map to the user's.

    The solver always runs forward, on a vector of real numbers: a backward run negates time and
    `fun`, a state of several axes is flattened in C order, and a complex state is viewed as its
    interleaved real and imaginary parts.
    """

    # Older pickles lack these two.
    _axes: tuple[int, ...] | None = None  # the shape, unless it has one axis
    bounds: Bounds | None = None

    def __init__(
        self,
        size: int,
        paired: bool,
        direction: float,
        shape: tuple[int, ...] = (),
        bounds: Bounds | None = None,
    ) -> None:
        self.size, self.paired, self.direction = size, paired, direction
        self._axes, self.bounds = shape if len(shape) > 1 else None, bounds
        self.dtype = np.dtype(complex if paired else float)
        self.earliest, self.latest = -math.inf, math.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return self._axes or (self.size,)

    def confine(self, earliest: float, latest: float) -> None:
        """From now on, call the user's functions only at times in this interval."""
        self.earliest, self.latest = earliest, latest

    def time(self, t: float) -> float:
        """The user's time at which to call a function."""
        if not self.earliest <= t <= self.latest:
            t = min(max(t, self.earliest), self.latest)
        return self.direction * t

    def state(self, y: np.ndarray) -> np.ndarray:
        """A view of the solver's state, or of states as rows, in the user's dtype."""
        return y.view(self.dtype) if self.paired else y

    def output(self, y: np.ndarray) -> np.ndarray:
        """As `state`, and within the bounds and in the user's shape."""
        state = self.state(y) if self.bounds is None else self.bounds.project(y)
        return state if self._axes is None else state.reshape(y.shape[:-1] + self._axes)

    def component(self, index: int) -> int | tuple[int, ...]:
        """The user's index of one of the solver's components."""
        flat = index // 2 if self.paired else index
        return flat if self._axes is None else tuple(map(int, np.unravel_index(flat, self._axes)))

    def vector(self, value: Any, name: str) -> np.ndarray:
        """Check what a user's function returned, and view it as real. It may not be a copy."""
        array = numbers_in(value)
        if array is None:
            raise TypeError(f"`{name}` must return an array of numbers, not {value!r:.60}.")
        if array.dtype.kind == "c" and not self.paired:
            raise ValueError(
                f"`{name}` gave complex values but `y0` is real: give y0 a complex dtype."
            )
        if array.shape not in ((self.size,), self._axes) and not (self.size == 1 == array.size):
            flat = array.size == self.size and self._axes is None
            mend = "flatten it with np.ravel" if flat else "they must match"
            raise WrongShape(
                f"`{name}` gave shape {array.shape}, but y0 has shape {self.shape}: {mend}."
            )
        return np.ascontiguousarray(array, self.dtype).reshape(-1).view(float)


def subscript(index: int, shape: tuple[int, ...]) -> str:
    """What stands between the brackets for this entry of the flattened array."""
    return ", ".join(map(str, np.unravel_index(index, shape))) if len(shape) > 1 else str(index)
