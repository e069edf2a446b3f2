"""What a run stores of the solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mol_rk.problem.transform import StateTransform
from mol_rk.steppers.interpolant import Step

# So many values are interpolated at once. More take memory that `save` is meant to spare.
_BLOCK = 2**21


class Output:
    """Stores the state, or what `save` makes of it, at `t_eval` or else after every step.

    `last` is the time and the whole state up to which it has stored.
    """

    def __init__(
        self,
        transform: StateTransform,
        t_eval: np.ndarray | None,
        save: Callable[..., Any] | None,
        initial: tuple[float, np.ndarray],
    ) -> None:
        self._transform, self._t_eval, self._save = transform, t_eval, save
        self.last = initial
        self._times: list[float] = []
        self._values: list[np.ndarray] = []
        self._table: np.ndarray | None = None  # takes the values where their number is known

    def start(self, t: float, y: np.ndarray) -> None:
        self.last = t, y
        due = 1 if self._t_eval is None else int(np.searchsorted(self._t_eval, t, "right"))
        for _ in range(due):
            self._store(t, y)

    def step(self, step: Step) -> None:
        t, y, done = step.t_end, step.y_end, len(self._times)
        if self._t_eval is None:
            self._store(t, y)
        elif done < len(self._t_eval) and self._t_eval[done] <= t:
            times = self._t_eval[done : np.searchsorted(self._t_eval, t, "right")]
            for block in np.array_split(times, min(len(times), 1 + len(times) * len(y) // _BLOCK)):
                for time, state in zip(block.tolist(), step(block), strict=True):
                    self._store(time, state)
        self.last = t, y

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's ``t`` and ``y``, with time along the last axis."""
        times, transform = np.array(self._times), self._transform
        if self._table is not None:
            values = self._table[: len(times)]
        elif self._values:
            values = np.array(self._values[: len(times)])
        else:
            values = np.empty((0, *transform.shape), transform.dtype)
        return times, np.moveaxis(values, 0, -1)

    def since(self, first: int) -> list[tuple[float, np.ndarray]]:
        """The solver's times, and the values, from this position on."""
        values, direction = (
            self._values if self._table is None else self._table,
            self._transform.direction,
        )
        return [(direction * self._times[k], values[k]) for k in range(first, len(self._times))]

    def value(self, t: float, y: np.ndarray) -> np.ndarray:
        """What is stored for this state."""
        value = self._transform.output(y)
        if self._save is not None:
            value = np.array(self._save(self._transform.direction * t + 0.0, value.copy()), ndmin=1)
            if self._values and value.shape != self._values[0].shape:
                raise ValueError(
                    f"`save` must always return one shape, but gave {self._values[0].shape} "
                    f"and then {value.shape}."
                )
        return value

    def _store(self, t: float, y: np.ndarray) -> None:
        value = self.value(t, y)
        if self._save is None and self._t_eval is not None:
            if self._table is None:
                self._table = np.empty((len(self._t_eval), *value.shape), value.dtype)
            self._table[len(self._times)] = value
        else:
            self._values.append(value)
        self._times.append(self._transform.direction * t + 0.0)


class Interpolants:
    """Keeps every step, for ``dense_output=True``."""

    def __init__(self, transform: StateTransform) -> None:
        self._transform = transform
        self._steps: list[Step] = []

    def step(self, step: Step) -> None:
        self._steps.append(step.kept())

    def joined(self, t_last: float, y_last: np.ndarray) -> Any:
        """SciPy's `OdeSolution`, up to the end of the run."""
        from mol_rk.driver.output.dense import solution

        steps = self._steps or [Step.at_rest(t_last, t_last, y_last)]
        return solution(steps, t_last, self._transform)
