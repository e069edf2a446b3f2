"""The user's `loss` at the output times, checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mol_rk.driver.result import Result
from mol_rk.problem.failures import RunFailure
from mol_rk.problem.matrix.matrices import numbers_in


class Loss:
    """Gradients are computed when they are needed, so that they take no memory."""

    def __init__(self, loss: Callable[..., Any], result: Result) -> None:
        self._loss, self._times, self._states = loss, result.t, result.y
        self._values: dict[int, float] = {}

    def gradient(self, k: int) -> np.ndarray:
        """At output time `k`, flat."""
        t, y = float(self._times[k]), self._states[..., k].copy()
        answer = self._loss(t, y)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError(
                f"`loss` must return a pair, a number and its gradient in y, not {answer!r:.60}."
            )
        value, gradient = map(numbers_in, answer)
        if value is None or value.size != 1 or value.dtype.kind == "c":
            raise TypeError(f"`loss` must return a real number first, not {answer[0]!r:.60}.")
        if gradient is None or gradient.dtype.kind == "c":
            raise TypeError(f"`loss` must return a real array second, not {answer[1]!r:.60}.")
        if gradient.shape not in (y.shape, (y.size,)) and not gradient.size == y.size == 1:
            raise ValueError(
                f"`loss` gave a gradient of shape {gradient.shape}, but y0 has shape {y.shape}: "
                "they must match."
            )
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise RunFailure(f"`loss` or its gradient is NaN or infinite at t = {t:.9g}")
        self._values[int(k)] = float(value.item())
        return gradient.astype(float).ravel()

    def total(self) -> float:
        """The sum over the output times, once each gradient has been asked for."""
        return float(np.sum([self._values[k] for k in range(len(self._times))]))
