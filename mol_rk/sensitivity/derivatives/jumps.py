"""Notices a jump in ``fun`` whose time moves with the state or with the parameters.

Such a jump adds a term to the derivatives that no Jacobian holds. One at a fixed time does not.
"""

from collections.abc import Callable

import numpy as np

from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import RunFailure
from mol_rk.problem.system import System
from mol_rk.sensitivity.derivatives.by_state import sizes_of
from mol_rk.steppers.interpolant import Step

# `fun` at the solver's time, a state and parameters, or NaN outside its domain.
Evaluate = Callable[[float, np.ndarray, np.ndarray], np.ndarray]

_HALVINGS = 30  # of a step; a change that survives them is a jump
_SURVIVING = 0.8  # of a change, in one half: a smooth one is soon shared evenly
_NUDGE = 2.0**-20  # of the parameters: enough to move a jump past a time that is beside it
_HARMLESS = 100.0  # a jump of fewer tolerances, relative to its row of `fun`, is let pass


class JumpMonitor:
    """A step across a jump is short, so one that is the longest so far is not searched."""

    def __init__(self, system: System, evaluate: Evaluate, p: np.ndarray, duration: float) -> None:
        self._system, self._evaluate, self._p, self._duration = system, evaluate, p, duration
        self._longest = 0.0

    def observe(self, step: Step, after_stop: bool) -> None:
        """Raise `RunFailure` if there is such a jump at the start of this step, or within it."""
        h = step.t_end - step.t_start
        if after_stop:
            self._require_fixed(step.t_start, step.y_start)
        if h < self._longest:
            self._search(step)
        self._longest = max(self._longest, h)

    def _search(self, step: Step) -> None:
        def at(share: float) -> tuple[float, np.ndarray]:
            t = step.t_start + share * (step.t_end - step.t_start)
            return t, step.y_start + share * (step.y_end - step.y_start)

        shares = [0.0, 0.5, 1.0]
        left, middle, right = (self._evaluate(*at(share), self._p) for share in shares)
        scale = self._noticeable(step.y_start, left, right)
        row = int(np.argmax(np.nan_to_num(np.abs(left - 2 * middle + right) / scale)))
        values = [left[row], middle[row], right[row]]
        for _ in range(_HALVINGS):
            changes = np.abs(np.diff(values))
            k = int(changes[1] > changes[0])
            if not changes[k] > max(scale[row], _SURVIVING * changes.sum()):
                return
            shares = [shares[k], (shares[k] + shares[k + 1]) / 2, shares[k + 1]]
            values = [values[k], self._evaluate(*at(shares[1]), self._p)[row], values[k + 1]]
        (t, before), (_, after) = at(shares[0]), at(shares[2])
        if abs(self._evaluate(t, after, self._p)[row] - values[0]) > abs(values[2] - values[0]) / 2:
            raise self._failure("`y`", row, t)
        self._require_fixed(t, before)

    def _require_fixed(self, t: float, y: np.ndarray) -> None:
        """Beside a jump in time: a nudge of `p` must not bring the other side here."""
        p = self._p
        move = (
            _NUDGE * np.where(p == 0, _NUDGE, p) * np.random.default_rng(0).uniform(0.5, 1, len(p))
        )
        f = self._evaluate(t, y, p)
        for sign in 1, -1:
            near, far = (self._evaluate(t, y, p + k * sign * move) for k in (1, 4))
            jumps = np.abs(near - f) > np.maximum(
                self._noticeable(y, f, near), 10 * np.abs(far - near)
            )
            if jumps.any():
                raise self._failure("`p`", int(jumps.argmax()), t)

    def _noticeable(self, y: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The least jump that matters in each row. Constraints are left out."""
        system = self._system
        masses = np.abs(system.mass.diagonal)
        rates = np.abs(one) + np.abs(other) + masses * sizes_of(system, y) / self._duration
        share = np.clip(_HARMLESS * system.space.least_rtol, EPS**0.25, 1e-2)
        return np.where(masses > 0, share * rates, np.inf)

    def _failure(self, name: str, row: int, t: float) -> RunFailure:
        transform = self._system.transform
        return RunFailure(
            f"component {transform.component(row)} of `fun` jumps at t = {transform.time(t):.9g}, "
            f"and that time depends on {name}, so the derivatives would lack a term. "
            "Smooth the jump"
        )
