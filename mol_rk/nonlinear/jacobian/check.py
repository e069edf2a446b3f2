"""Checks the Jacobian in use against ``fun``, along two directions."""

from typing import NamedTuple

import numpy as np

from mol_rk.jacobian.sources import JacobianSource
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.diagnostics import largest_component
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

_INCREMENT = 1e-6  # of each component; it trades the rounding of `fun` against its curvature
_SIGN_PATTERNS, _SIGN_STRIDE = 64, 5  # the signs move on, since any one pattern misses some rows
_ATOL_RANGE = 1e6  # an `atol` that is so much above the least is no size to move a component by
# Three bounds, under error control and with fixed steps. First, the factor of overstatement from
# which Newton's iteration may not notice. Second, the norm of what an early step may hide. Third,
# the norm of what steps may hide between two checks, which trades calls of `fun` for promptness.
_ADAPTIVE, _FIXED = (10.0, 0.03, 1.0), (100.0, 1e-12, 1e-12)
_EARLY_STEPS = 10  # hidden errors add up, so after so many steps each may hide half as much
# A new Jacobian that is within this factor of the measured change shows that the old one was
# right and has moved, unless it has moved by more than the second factor.
_AGREES, _MOST_MOVEMENT = 2.0, 1e3
# After more failed checks in a row than this, so many steps are held to a bound so much stricter.
# Otherwise the step would settle at the size at which Newton's iteration is slowest.
_FAILURES_IN_A_ROW, _STRICT_STEPS, _STRICTER = 2, 10, 4
# A row is checked with a move of one sign if its rate along that is between these shares of its
# rate along random signs. Less may be the error of its differences, and more shows there too.
_LEAST_ROW_SUM, _MOST_ROW_SUM = 1e-4, 0.95


class _Step(NamedTuple):
    """The end of a step of size `h`, and the norm of the error that the step may hide."""

    jac: Matrix
    t: float
    y: np.ndarray
    f: np.ndarray
    residual: np.ndarray
    h: float
    norm: Norm
    harmless: float


class OverstatedStiffness(StepFailure):
    names_component = True


class JacobianCheck:
    """Finds the mismatch that Newton's own contraction does not show.

    Where ``J`` overstates the stiffness, because it is wrong or because a stiff term has been
    switched off, corrections and the filtered error are tiny although the residual is not, and
    a component stops moving.
    """

    def __init__(self, system: System, source: JacobianSource, adaptive: bool) -> None:
        self._system, self._source, self._adaptive = system, source, adaptive
        self._overstated, self._harmless, self._allowance = _ADAPTIVE if adaptive else _FIXED
        space = system.space
        # Random signs, but never three alike in a row, which a Laplacian would not feel.
        uniform = np.random.default_rng(0).random((space.size + _SIGN_PATTERNS) // 2 + 1)
        self._increments = np.outer(np.copysign(_INCREMENT, uniform - 0.5), [1, -1]).ravel()
        self._offset = 0
        atol = np.nan_to_num(space.atol, posinf=0.0)
        least = -space.max(-np.min(atol, where=atol > 0, initial=np.inf))
        self._floor = np.minimum(atol, _ATOL_RANGE * least)
        self._unchecked = 0.0
        self._failures = self._strict_steps = 0

    def is_due(self, unfiltered: float) -> bool:
        """Whether to check, given the most that this step can hide."""
        self._unchecked += unfiltered
        return not self._unchecked <= self._allowance

    def direction(self, y: np.ndarray) -> np.ndarray:
        """A small move of random signs that takes no component across zero."""
        increments = self._increments[self._offset : self._offset + len(y)]
        return increments * y + np.copysign(self._floor * (increments + 1.1 * _INCREMENT), y)

    def check(
        self,
        jac: Matrix,
        point: tuple[float, np.ndarray, np.ndarray],
        residual: np.ndarray,
        h: float,
        steps: int,
        norm: Norm,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fail a step whose `residual` ``J`` has hidden. `point` is its end: ``t, y, f(t, y)``.

        Returns the changes in `fun` that the Jacobian claims and that were measured.
        """
        step = _Step(jac, *point, residual, h, norm, self._harmless / (1 + steps / _EARLY_STEPS))
        v = self.direction(step.y)
        claimed = jac @ v
        measured = self._compare(step, v, claimed, np.abs(self._system.mass.diagonal * v) / h)
        if self._adaptive:
            self._compare_in_one_sign(step, v, claimed)
        self._strict_steps, self._failures, self._unchecked = max(0, self._strict_steps - 1), 0, 0.0
        if not self._strict_steps:
            self._offset = (self._offset + _SIGN_STRIDE) % _SIGN_PATTERNS
        return claimed, measured

    def _compare_in_one_sign(self, step: _Step, rough: np.ndarray, product: np.ndarray) -> None:
        """Move all unknowns alike, which diffusion does not feel, so that it hides no reaction.

        `product` is ``J`` times the move `rough` of random signs. Most steps need no call of `fun`.
        """
        v = _INCREMENT * (step.y + np.copysign(self._floor, step.y))
        rates, masses = np.abs(step.jac @ v / v), np.abs(self._system.mass.diagonal) / step.h
        rows = np.flatnonzero(rates > self._overstated * masses)
        share = rates[rows] / np.abs(product[rows] / rough[rows])
        rows = rows[(share > _LEAST_ROW_SUM) & (share < _MOST_ROW_SUM) & (masses[rows] > 0)]
        hidden = step.residual[rows] / masses[rows] * step.norm.weights[rows]
        if step.norm.from_squares(float(hidden @ hidden)) > step.harmless:
            claimed = np.zeros_like(v)
            claimed[rows] = rates[rows] * v[rows]
            self._compare(step, v, claimed, masses * np.abs(v))

    def _compare(
        self, step: _Step, v: np.ndarray, claimed: np.ndarray, mass_term: np.ndarray
    ) -> np.ndarray:
        """Return the change in `fun` along `v`, or raise if the `claimed` one is far larger."""
        system, (jac, t, y, f, residual, _, norm, harmless) = self._system, step
        measured = probe(system.function.consume, t, y + v) - f
        bound = self._overstated / (_STRICTER if self._strict_steps else 1)
        suspect = np.abs(claimed) > bound * (np.abs(measured) + mass_term)
        if not system.space.any(bool(np.count_nonzero(suspect))):
            return measured
        # The terms of a row may have cancelled by chance. They do not when the others rest.
        own = np.where(suspect, v, 0.0)
        response = np.abs(probe(system.function.consume, t, y + own) - f) + mass_term
        asserted = np.abs(jac @ own)
        suspect &= asserted > bound * response
        # A component that has stopped holds its neighbours, so its damping is no bound.
        resistance = np.where(mass_term > 0, mass_term, response)
        hidden = np.where(suspect & (resistance > 0), residual * v / resistance, 0.0)
        if norm(hidden) > harmless and not self._source.constant:
            system.stats.njev += 1
            moved = np.abs(self._source.approximate(t, y, f) @ own) < _AGREES * response
            moved &= asserted < _MOST_MOVEMENT * response
            hidden = np.where(moved & suspect, harmless * residual * v / response, hidden)
        if norm(hidden) > harmless:
            self._failures, self._allowance = self._failures + 1, self._allowance / _STRICTER
            if self._failures > _FAILURES_IN_A_ROW:
                self._strict_steps = _STRICT_STEPS
            index = largest_component(system, hidden, norm)
            raise OverstatedStiffness(f"the Jacobian overstates the stiffness of component {index}")
        return measured
