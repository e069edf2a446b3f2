"""A Jacobian to about ten digits, by differences whose steps are found by trial.

A variable's value says little of the scale on which it acts: a parameter may be zero, and a
potential of 4 V may act on 25 mV. So each step climbs a ladder for as long as curvature stays
below rounding. Newton's iteration gets by with far fewer digits, and so with cheaper differences.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mol_rk.jacobian.differences.quotient import power_of_two
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import NotFinite
from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.sensitivity.derivatives.verification import Change
from mol_rk.structure.colouring import colour_columns

_RUNG = 2.0**6  # a larger ratio takes fewer calls, and stops further from the best step
_LONGEST_GAP = 60  # Jacobians between two climbs; in between, steps are only shortened
_ROUNDINGS = 16  # of a row's terms, in a difference
# The slope is of third order and its error is estimated to second, so the estimate may exceed the
# rounding: by the first factor in a climb, and by the second, or that share of the slope, later.
_CLIMBING, _SERVING, _SERVING_SHARE = 16.0, 2.0**13, 1e-8
_AGREEMENT = 2.0**-12  # of a slope: a longer step that changes it more has met another branch
_RESOLVED = 1e8  # roundings, in the change of a row
_OWN_SHARE = 2.0**-14  # up to this share of its variable, a step grows with it


class Ladder(NamedTuple):
    """For each variable: the shortest step, the longest, and the one while it has no effect."""

    first: np.ndarray
    last: np.ndarray
    idle: np.ndarray
    utmost: np.ndarray  # the longest for one whose effect is still lost in rounding


class Differences:
    """Three steps to one side of each variable, away from zero, for all of one colour at once.

    Without a `pattern`, each variable is a colour, and the matrix of this `shape` is dense.
    """

    def __init__(
        self, name: str, shape: tuple[int, int], pattern: sp.csr_array | None, first: int = 0
    ) -> None:
        self._first = first  # the index of the first variable, for messages
        self._name, self._shape, self.pattern = name, shape, pattern
        if pattern is None:
            self._colours = np.arange(shape[1])
        else:
            self._colours = colour_columns(pattern)
            self._rows, self._columns = row_indices(pattern), pattern.indices
            of_entries = self._colours[self._columns]
            order = np.argsort(of_entries, kind="stable")
            counts = np.bincount(of_entries, minlength=self._colours.max() + 1)
            self._groups = [(e, self._rows[e]) for e in np.split(order, counts.cumsum()[:-1])]
        self.steps = self._shares = np.zeros(shape[1])
        self._calls = self._next_climb = 0

    def fresh(self) -> "Differences":
        """A copy that chooses its steps anew."""
        other = copy(self)
        other._next_climb = 0
        return other

    def __call__(
        self,
        change: Change,
        x: np.ndarray,
        ladder: Ladder,
        terms: Callable[[np.ndarray | sp.csr_array], np.ndarray],
    ) -> np.ndarray | sp.csr_array:
        """`change(move)` is that of the function from `x`, or NaN outside its domain.

        `terms` gives the size of what each row adds up, from a first Jacobian.
        """
        self._calls += 1
        climbs = self._calls >= self._next_climb
        lengths = ladder.first
        if not climbs:
            kept = np.maximum(np.abs(self.steps), self._shares * np.abs(x))
            lengths = np.clip(kept, ladder.first, ladder.utmost)
        steps = np.where(x < 0, -1.0, 1.0) * power_of_two(lengths)
        slope, error = self._inside_domain(change, steps, ladder)
        if not climbs and self.pattern is None and self._wakes(slope, steps):
            self._next_climb = 0
            return self(change, x, ladder, terms)
        rounding = _ROUNDINGS * EPS * terms(self._matrix(slope))
        if self.pattern is not None:
            rounding = rounding.take(self._rows)
        if climbs:
            self._next_climb = self._calls + min(_LONGEST_GAP, 6 * self._calls)
            slope = self._climb(change, x, steps, slope, error, rounding, ladder)
        else:
            slope = self._shorten(change, steps, slope, error, rounding, ladder)
        self.steps = steps
        self._shares = np.minimum(np.abs(steps) / np.maximum(np.abs(x), ladder.first), _OWN_SHARE)
        return self._matrix(slope)

    def _inside_domain(
        self, change: Change, steps: np.ndarray, ladder: Ladder
    ) -> tuple[np.ndarray, np.ndarray]:
        """Measure, after shortening or turning the `steps` that leave the domain."""
        slope, error = self._measure(change, steps)
        shortest = np.copysign(power_of_two(ladder.first), steps)
        for other in shortest, -shortest, None:
            if not (failed := ~np.isfinite(self._sums(slope))).any():
                break
            if other is None:
                index = self._first + failed.argmax()
                raise NotFinite(f"`fun` is not finite on either side of {self._name}[{index}]")
            steps[failed] = other[failed]
            self._take(failed, (slope, error), self._measure(change, steps * failed))
        return slope, error

    def _climb(
        self,
        change: Change,
        x: np.ndarray,
        steps: np.ndarray,
        slope: np.ndarray,
        error: np.ndarray,
        rounding: np.ndarray,
        ladder: Ladder,
    ) -> np.ndarray:
        climbing = np.ones(len(steps), bool)
        while (climbing := climbing & self._has_room(steps, slope, rounding, ladder)).any():
            wide, wide_error = self._measure(change, _RUNG * steps * climbing)
            size = np.abs(slope)
            noise = rounding / self._spread(np.abs(steps)) + _ROUNDINGS * EPS * size
            # Rounding that the terms do not foretell, as in (300 + y)⁴, falls as the step grows.
            gains = self._sums(wide_error) < self._sums(error) / 2
            # A few units in the last place may also line up by chance, and show no error.
            near = _RUNG * np.abs(steps) <= _OWN_SHARE * np.abs(x)
            gains |= near & (8 * self._sums(wide_error) < self._sums(np.abs(wide - slope)))
            agrees = ~self._any(~(np.abs(wide - slope) <= noise + 4 * error + _AGREEMENT * size))
            straight = ~self._any(~(wide_error <= _CLIMBING * noise))
            hidden = (self._sums(size) == 0) & (np.abs(steps) < ladder.idle)
            climbing &= (agrees & straight) | gains | hidden
            climbing &= np.isfinite(self._sums(wide))
            self._take(climbing, (slope, error), (wide, wide_error))
            steps[climbing] *= _RUNG
        idle = self._idle = self._sums(np.abs(slope)) == 0
        if self.pattern is not None:  # among many, some wake at every time: too often for a climb
            steps[idle] = np.copysign(power_of_two(ladder.idle), steps)[idle]
        return slope

    def _has_room(
        self, steps: np.ndarray, slope: np.ndarray, rounding: np.ndarray, ladder: Ladder
    ) -> np.ndarray:
        wide = _RUNG * np.abs(steps)
        changes = np.abs(slope) * self._spread(np.abs(steps))
        is_lost = ~self._any(changes > _RESOLVED * rounding) & self._any(changes > 0)
        return (wide <= ladder.last) | (is_lost & (wide <= ladder.utmost))

    def _wakes(self, slope: np.ndarray, steps: np.ndarray) -> bool:
        """Whether a variable that had no effect, even at its longest step, may have one now."""
        return bool(
            slope[self._idle].any() or (np.abs(steps) < np.abs(self.steps))[self._idle].any()
        )

    def _shorten(
        self,
        change: Change,
        steps: np.ndarray,
        slope: np.ndarray,
        error: np.ndarray,
        rounding: np.ndarray,
        ladder: Ladder,
    ) -> np.ndarray:
        curved = np.ones(len(steps), bool)
        while True:
            noise = rounding / self._spread(np.abs(steps))
            curved &= self._any(error > _SERVING * noise + _SERVING_SHARE * np.abs(slope))
            curved &= np.abs(steps) >= _RUNG / 2 * ladder.first
            if not curved.any():
                return slope
            fine, fine_error = self._measure(change, steps / _RUNG * curved)
            # A step that is far too long has an error like its slope, which a shorter may exceed.
            lost = self._sums(error) > _AGREEMENT * self._sums(np.abs(slope))
            curved &= (self._sums(fine_error) < self._sums(error)) | lost
            curved &= self._sums(np.abs(fine)) > 0
            self._take(curved, (slope, error), (fine, fine_error))
            steps[curved] /= _RUNG

    def _measure(self, change: Change, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes, and their distance from those of second order. Zero where the step is."""
        shape = self._shape[::-1] if self.pattern is None else self._columns.shape
        slope, last_term = np.zeros(shape), np.zeros(shape)
        for colour in np.flatnonzero(np.bincount(self._colours, steps != 0)):
            move = np.where(self._colours == colour, steps, 0.0)
            entries, rows = (colour, slice(None)) if self.pattern is None else self._groups[colour]
            one, two, three = change(move), change(2 * move), change(3 * move)
            last = three / 3 - two + one
            slope[entries], last_term[entries] = (2 * one - two / 2 + last)[rows], last[rows]
        inverse = self._spread(np.divide(1.0, steps, out=np.zeros(len(steps)), where=steps != 0))
        slope *= inverse
        last_term *= inverse
        return slope, np.abs(last_term, out=last_term)

    def _take(
        self, columns: np.ndarray, own: tuple[np.ndarray, ...], new: tuple[np.ndarray, ...]
    ) -> None:
        taken = self._spread(columns)
        for target, values in zip(own, new, strict=True):
            np.copyto(target, values, where=taken)

    def _spread(self, of_columns: np.ndarray) -> np.ndarray:
        return of_columns[:, None] if self.pattern is None else of_columns.take(self._columns)

    def _sums(self, entries: np.ndarray) -> np.ndarray:
        if self.pattern is None:
            return entries.sum(axis=1)
        return np.bincount(self._columns, entries, self._shape[1])

    def _any(self, entries: np.ndarray) -> np.ndarray:
        if self.pattern is None:
            return np.asarray(entries.any(axis=1))
        return np.bincount(self._columns[entries], minlength=self._shape[1]) > 0

    def _matrix(self, entries: np.ndarray) -> np.ndarray | sp.csr_array:
        if self.pattern is None:
            return entries.T
        return sp.csr_array((entries, self._columns, self.pattern.indptr), self._shape)
