"""Event functions, with the meaning that SciPy gives them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mol_rk.driver.output.roots import (
    SAMPLES,
    Samples,
    Scalar,
    defined_stretches,
    refined,
    root,
    sign,
)
from mol_rk.problem.matrix.matrices import numbers_in
from mol_rk.problem.notices import warn_user
from mol_rk.problem.transform import StateTransform
from mol_rk.steppers.interpolant import Step

_PERTURBATION = 0.1  # of the tolerance; what it does to an event function counts as noise


class _Event:
    """One number of an event function, and the roots that it has had."""

    def __init__(self, terminal: float, direction: float) -> None:
        self.limit, self._direction = terminal or math.inf, sign(direction)
        self.times: list[float] = []
        self.states: list[np.ndarray] = []
        self.noise = 0.0  # its change at the start under an error within the tolerance
        self._last: float | None = None  # the value at the end of the step before

    def roots(self, g: Scalar, times: list[float], values: list[float]) -> Iterator[float]:
        """Each root once: it counts when zero is reached, and not again when it is left."""
        if self._last is None and values[0] == 0:
            times, values = _leaving_zero(times, values, self.noise)
            leaves = sign(values[1]) if len(values) > 1 else 0
            if self._direction * leaves >= 0:
                yield times[0]
        elif self._last is not None and self._crosses(self._last, values[0]):
            yield times[0]  # the state jumped at a stop
        self._last = values[-1]
        for k in range(len(times) - 1):
            if self._crosses(values[k], values[k + 1]):
                yield root(g, times[k], times[k + 1], values[k], values[k + 1])

    def lose_track(self) -> None:
        self._last = math.nan

    def _crosses(self, before: float, after: float) -> bool:
        side = sign(before)
        return side != 0 and side * after <= 0 and self._direction * side <= 0


def _leaving_zero(times: list[float], values: list[float], noise: float) -> Samples:
    """Drop the samples at which a function that starts at zero is still within its noise."""
    first = next((k for k, value in enumerate(values) if abs(value) > noise), len(values) - 1)
    return times[:1] + times[first:], values[:1] + values[first:]


class _EventFunction:
    """A function of the user's, with one of `events` for each number that it returns."""

    def __init__(self, function: Any, args: tuple[Any, ...], transform: StateTransform) -> None:
        if not callable(function):
            raise TypeError("`events` must be a function of (t, y), or a list of them.")
        terminal = getattr(function, "terminal", None)
        self._terminal = _attribute(0 if terminal is None else terminal)
        self._direction = _attribute(getattr(function, "direction", 0))
        if not np.all((self._terminal >= 0) & (self._terminal == np.floor(self._terminal))):
            raise ValueError(
                "The `terminal` attribute of each event must be a boolean or positive integer."
            )
        if np.isnan(self._direction).any():
            raise ValueError("The `direction` attribute of each event must be -1, 0 or 1.")
        self._function, self._args, self._transform = function, args, transform
        self.events = [_Event(0, 0)]  # until the first call tells how many there are
        self._last: np.ndarray | None = None  # the values at the end of the step before

    def start(self, t: float, y: np.ndarray, tolerance: np.ndarray) -> None:
        values = _real_values(self._call(t, y))
        try:
            attributes = [
                np.broadcast_to(attribute, values.shape or (1,)).ravel().tolist()
                for attribute in (self._terminal, self._direction)
            ]
        except ValueError:
            raise ValueError(
                "The `terminal` and `direction` attributes of an event must be numbers, or have "
                f"the shape of what it returns, {values.shape}."
            ) from None
        self.events = [_Event(*pair) for pair in zip(*attributes, strict=True)]
        if len(zeros := np.flatnonzero(values == 0)):
            moved = y + _PERTURBATION * np.copysign(tolerance, y)
            noise = np.nan_to_num(abs(self._checked(self._call(t, moved))))
            for k in zeros:
                self.events[k].noise = float(noise[k])

    def entry(self, t: float, y: np.ndarray, k: int) -> float:
        given = self._call(t, y)
        if isinstance(given, float) and len(self.events) == 1:
            return float(given)
        return float(self._checked(given)[k])

    def sample(self, times: list[float], states: np.ndarray) -> dict[int, list[float]]:
        """The values in one step, for each entry that may have a root there.

        The search finds none where the samples are monotone and keep the last step's sign.
        """
        points = zip(times, states, strict=True)
        if len(self.events) == 1:
            return {0: [self.entry(t, y, 0) for t, y in points]}
        table = np.array([self._checked(self._call(t, y)) for t, y in points])
        last, self._last, changes = self._last, table[-1], np.diff(table, axis=0)
        rootless = (changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)
        rootless &= last is not None and (table * np.sign(last) > 0).all(axis=0)
        return {k: table[:, k].tolist() for k in np.flatnonzero(~rootless).tolist()}

    def _call(self, t: float, y: np.ndarray) -> Any:
        transform = self._transform
        time = transform.direction * t + 0.0
        return self._function(time, transform.output(y.copy()), *self._args)

    def _checked(self, given: Any) -> np.ndarray:
        values = _real_values(given)
        if values.size != len(self.events):
            raise ValueError(
                "Each of `events` must always return as many numbers, but one gave "
                f"{len(self.events)} and then {values.size}."
            )
        return values.ravel()


def _real_values(given: Any) -> np.ndarray:
    if (values := numbers_in(given)) is None:
        raise ValueError(
            f"Each of `events` must return a number or an array of them, not {given!r:.60}."
        )
    return values.real.astype(float)


def _attribute(value: Any) -> np.ndarray:
    """An attribute as real numbers, or NaN if it is something else."""
    array = numbers_in(value)
    return np.array(np.nan) if array is None or array.dtype.kind == "c" else array.astype(float)


class Events:
    def __init__(self, events: Any, args: tuple[Any, ...], transform: StateTransform) -> None:
        functions = [events] if callable(events) or not np.iterable(events) else list(events)
        self._functions = [_EventFunction(f, args, transform) for f in functions]
        self._transform, self._warned = transform, False

    def start(self, t: float, y: np.ndarray, tolerance: np.ndarray) -> None:
        """Call each function, so that a bad one is refused before the first step."""
        for function in self._functions:
            function.start(t, y, tolerance)

    def scan(self, step: Step) -> float | None:
        """Record the step's events in order. Returns the time of one that ends the run."""
        if not self._functions or step.t_end == math.inf:
            return None
        inner = step.t_start + SAMPLES[:-1] * (step.t_end - step.t_start)
        times = sorted({*inner.tolist(), step.t_end})
        states = step(times)
        found, undefined = [], math.inf
        for function in self._functions:
            for entry, values in function.sample(times, states).items():

                def g(t: float, function: _EventFunction = function, entry: int = entry) -> float:
                    return function.entry(t, step(t)[0], entry)

                event = function.events[entry]
                gaps = [t for t, value in zip(times, values, strict=True) if math.isnan(value)]
                undefined = min([undefined, *gaps])
                for samples in defined_stretches(g, times, values) if gaps else [(times, values)]:
                    if samples[0][0] > step.t_start:
                        event.lose_track()
                    found += [(t, event) for t in event.roots(g, *refined(g, *samples))]
        stop = self._record(step, found)
        if undefined < (math.inf if stop is None else stop) and not self._warned:
            self._warned = True
            warn_user(
                f"One of `events` is NaN at t = {self._transform.direction * undefined:.9g}. Its "
                "roots are sought only where it is a number."
            )
        return stop

    def _record(self, step: Step, found: list[tuple[float, _Event]]) -> float | None:
        stop = None
        for t, event in sorted(found, key=lambda pair: pair[0]):
            if stop is not None and t > stop:
                break
            event.states.append(self._transform.output(step(t)[0]))
            event.times.append(self._transform.direction * t + 0.0)
            if len(event.times) >= event.limit:
                stop = t
        return stop

    def arrays(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        events = [event for function in self._functions for event in function.events]
        return (
            [np.array(event.times) for event in events],
            [np.array(event.states[: len(event.times)]) for event in events],
        )
