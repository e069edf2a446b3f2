"""Decides whether a step of the state shows when a stiff term, such as a penalty, lets go.

A penalty of rate k that bears the force g holds the state only g / k beyond its kink, and the state
leaves the kink at a tangent. So an error far below the tolerance moves the time of the release by
much of a step, and the derivatives are off by that time. The step must therefore be short there,
and must end on the right side of the kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mol_rk.control.controller import shortest_step
from mol_rk.jacobian.differences.quotient import FIRST_ORDER_STEP, ROUNDINGS
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.notices import warn_user
from mol_rk.problem.system import System
from mol_rk.sensitivity.by_state import HARMLESS, row_terms, sizes_of
from mol_rk.steppers.interpolant import Step

# A row whose stiffness falls by this factor within a step has been released. A smaller factor finds
# a weaker penalty, and shortens the steps where the stiffness fades smoothly.
_RELEASE = 4.0
# A step over a release passes at so many times the shortest step, which leaves room to divide it.
_SHORTEST_RELEASE = 1e4
# A change below this share of `fun` is taken for its rounding.
_ROUNDING = 2.0**-38
# Within this share of the state from a kink, rounding blurs on which side it lies. A smaller share
# places the release more exactly, and lets Newton's iteration fail there more often.
_BLUR = 16 * EPS
# The user is warned once the force within that blur is so many times a harmless one, which is about
# ten tolerances in the derivatives.
_TOO_BLURRED = 25.0


class _Response(NamedTuple):
    """How much each row of `fun` changes when the state makes a small move."""

    own: np.ndarray  # on the side of a kink on which the state lies
    gentle: np.ndarray  # on the gentler side
    jump: np.ndarray  # from one side to the other, or zero without a kink within the move
    force: np.ndarray  # the jump in slope times the distance to the kink


class Penalties:
    """Judges the steps of one run. `fun` takes the solver's time and a state, and may be NaN."""

    def __init__(
        self,
        system: System,
        fun: Callable[[float, np.ndarray], np.ndarray],
        span: tuple[float, float],
    ) -> None:
        self._system, self._fun = system, fun
        self._duration, self._last_output = span[1] - span[0], span[1]
        rng, size = np.random.default_rng(0), system.space.size
        self._direction = rng.uniform(0.5, 1, size) * rng.choice([-1.0, 1.0], size)
        self._peak = np.zeros(size)  # the largest force so far in each row
        self._pull = np.copysign(0.0, self._direction)
        self._has_warned = False

    def are_resolved(self, step: Step, ends: tuple[np.ndarray, np.ndarray], jac: Matrix) -> bool:
        """`ends` are the values of `fun`, and `jac` is the Jacobian of Newton's iteration."""
        system, h = self._system, step.t_end - step.t_start
        if step.t_start >= self._last_output or h < _SHORTEST_RELEASE * shortest_step(step.t_end):
            return True
        sizes, masses = sizes_of(system, step.y_start), np.abs(system.mass.diagonal)
        move = self._move(jac, sizes)
        lengths = np.abs(move)
        inertia, terms = masses * lengths / h, row_terms(jac, lengths)
        rounding = _ROUNDING * np.abs(ends[0]) + ROUNDINGS * EPS / FIRST_ORDER_STEP * terms
        least = np.where(masses > 0, inertia + rounding, np.inf)
        start = self._response(step.t_start, step.y_start, ends[0], move, least)
        end = self._response(step.t_end, step.y_end, ends[1], move, least)

        # A penalty bears nothing before the contact, and after it magnifies any error in `fun`.
        borne = np.maximum(start.force - np.abs(ends[0]), 0.0) * (start.own > start.gentle)
        self._peak = np.maximum(self._peak, borne + masses * np.abs(step.y_end - step.y_start) / h)
        harmless = self._harmless_forces(sizes)
        hidden = _BLUR * np.abs(step.y_end) / lengths * np.maximum(start.jump, end.jump)
        is_idle = (start.jump > 0) & (start.force <= harmless + hidden)
        if (is_lost := is_idle & (hidden > _TOO_BLURRED * harmless)).any():
            self._warn(step.t_start, int(is_lost.argmax()))
        if (~is_idle & (start.own > _RELEASE * end.own + least + terms / _RELEASE)).any():
            return False

        # What Newton's iteration has left must be less than the distance to a kink, in moves. A
        # term that the iteration's Jacobian lacks may have its kink just beyond the move.
        distance = np.where(end.own > _RELEASE * (least + terms), 1.0, np.inf)
        np.divide(end.force, end.jump, out=distance, where=end.jump > _RELEASE * end.gentle)
        residual = np.abs(ends[1] - system.mass.apply(step.basis.end_slope @ step.rows) / h)
        return not (residual > distance / 2 * (inertia + end.own) + harmless + hidden).any()

    def _move(self, jac: Matrix, sizes: np.ndarray) -> np.ndarray:
        """A small move with the signs of the stiffest rows so far, so that their terms add up.

        Two unknowns in contact would otherwise move together, and hide the penalty.
        """
        if not isinstance(jac, LinearOperator):
            pull = sizes * (jac.T @ (self._direction / sizes))
            self._pull = np.where(np.abs(pull) > np.abs(self._pull), pull, self._pull)
        return np.copysign(FIRST_ORDER_STEP * sizes * self._direction, self._pull)

    def _response(
        self, t: float, y: np.ndarray, f: np.ndarray, move: np.ndarray, least: np.ndarray
    ) -> _Response:
        """A kink counts from a jump of `least`. It bends the side on which the state is not."""
        move = (y + move) - y  # so that multiples of it are added exactly
        ahead, behind = (self._fun(t, y + k * move) - f for k in (1, -1))
        slopes, jump = np.abs([ahead, behind]), np.abs(ahead + behind)
        own, gentle, force = np.fmax(*slopes), np.fmin(*slopes), np.zeros(len(y))
        if (is_kinked := jump > least).any():
            far = np.array([self._fun(t, y + k * move) - f for k in (2, -2)])
            bends = np.abs(far - [2 * ahead, 2 * behind])
            is_kinked &= np.isfinite(bends).all(axis=0)
            own = np.where(is_kinked, np.where(bends[0] < bends[1], *slopes), own)
            force = np.where(is_kinked, bends.max(axis=0), 0.0)
        return _Response(own, gentle, np.where(is_kinked, jump + force, 0.0), force)

    def _harmless_forces(self, sizes: np.ndarray) -> np.ndarray:
        """A release may be misplaced by the time in which the force passes through these.

        They are small beside the row's own forces too, since the state may have a large offset.
        """
        space, rates = self._system.space, np.abs(self._system.mass.diagonal) / self._duration
        relative = space.least_rtol * np.minimum(self._peak, rates * sizes)
        return HARMLESS * np.maximum(relative, rates * np.minimum(space.atol, space.rtol * sizes))

    def _warn(self, t: float, row: int) -> None:
        if not self._has_warned:
            self._has_warned, transform = True, self._system.transform
            warn_user(
                f"At t = {transform.time(t):.9g}, component {transform.component(row)} of `fun` "
                "has a kink so stiff that the rounding of y hides whether the term acts, and the "
                "derivatives may miss the tolerance. Soften the term, or loosen `rtol`. Give `jac` "
                "and `jac_p` too, if you have not: differences blur the kink further."
            )
