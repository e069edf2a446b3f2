"""Finds the rows in which the Jacobian in use overstates the stiffness.

It may be wrong, or a stiff term may have been switched off. Newton's corrections and the error
estimate are both divided by ``σ M − J``, so both are then tiny although the residual is not. A
component stops moving, and nothing else shows it.
"""

from typing import Any, NamedTuple

import numpy as np

from mol_rk.linalg.passes import Passes
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.diagnostics import largest_component
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

# Each component moves by `rtol` of itself, but at most by this. More steps over a kink nearby.
_LONGEST_MOVE = 1e-6
# It moves at least by this, since less is lost in the rounding of `fun`.
_SHORTEST_MOVE = 1e-9
# An `atol` that is so much above the least is no size to move a component by.
_ATOL_RANGE = 1e6
# A row is checked along a move of one sign if its rate along that is at least this share of its
# diagonal. Less may be the error of its differences.
_LEAST_ROW_SUM = 1e-4
# Hidden errors add up, so after so many steps each may hide half as much.
_EARLY_STEPS = 10
# Each failed check makes the checks so many times as frequent.
_MORE_OFTEN = 4


class _Bounds(NamedTuple):
    """Lower bounds fail more steps and call `fun` more often, and let less error hide."""

    overstatement: float  # the factor from which Newton's iteration may not notice
    per_step: float  # the norm of what an early step may hide
    between_checks: float  # the norm of what steps may hide between two checks


_ADAPTIVE = _Bounds(overstatement=10.0, per_step=0.03, between_checks=1.0)
_FIXED = _Bounds(overstatement=100.0, per_step=1e-12, between_checks=1e-12)


class OverstatedStiffness(StepFailure):
    names_component = True


class Secant:
    """What Newton's last two iterates show of the Jacobian, without a further call of ``fun``.

    It takes the mean over the stages, since a stiff term may be off in only some of them.
    """

    def __init__(self, passes: Passes) -> None:
        self._passes = passes
        self._iterates: list[tuple[np.ndarray, np.ndarray]] = []

    def note(self, z: np.ndarray, f: np.ndarray) -> None:
        """Take in the stages `z`, at which `fun` is `f`."""
        mean, combine = np.full(len(z), 1 / len(z)), self._passes.combine
        self._iterates = [*self._iterates[-1:], (combine(mean, z), combine(mean, f))]

    def gap(self, jac: Matrix) -> np.ndarray | None:
        """``Δf − J Δz``, or None if there was only one iterate.

        It is the residual that ``J`` has failed to remove. What an inexact solve leaves is no part
        of it.
        """
        if len(self._iterates) < 2:
            return None
        (back, f_before), (z, change) = self._iterates
        back -= z
        change -= f_before
        return self._passes.product(jac, back, change, z)


class Point(NamedTuple):
    """A state in a step, `fun` there, and the residual ``f − M y'``."""

    t: float
    y: np.ndarray
    f: np.ndarray
    residual: np.ndarray
    change: np.ndarray | float = 0.0  # since the start of the step


class JacobianCheck:
    """Moves each component the way that its residual pushes it, and asks `fun` whether it resists.

    On a kink, only the slope on that side can hold the component.
    """

    def __init__(self, system: System, adaptive: bool) -> None:
        self._system, self._adaptive, space = system, adaptive, system.space
        self._bounds = _ADAPTIVE if adaptive else _FIXED
        self._between_checks, self._unchecked = self._bounds.between_checks, 0.0
        self.accepted: Any = None  # the Jacobian of the last step
        self._move = min(_LONGEST_MOVE, max(_SHORTEST_MOVE, space.least_rtol))
        # Neighbours move by different amounts, so that diffusion feels the move.
        self._shares = np.random.default_rng(0).uniform(0.1, 0.4, space.size)
        self._shares[::2] += 0.6
        atol = np.nan_to_num(space.atol, posinf=0.0)
        least = -space.max(-np.min(atol, where=atol > 0, initial=np.inf))
        self._floor = np.minimum(atol, _ATOL_RANGE * least) / space.rtol

    def stiffened(self, jac: Matrix, shift: float) -> np.ndarray | None:
        """``1 / |σ M − J|`` on the diagonal of the last step's ``J``, or None if `jac` is as soft.

        It is zero but in the rows in which a stiff term has switched on since. There, `jac`
        overstates the stiffness at the start of the step.
        """
        if jac is self.accepted or not all(
            hasattr(one, "diagonal") for one in (jac, self.accepted)
        ):
            return None
        before = shift * np.abs(self._system.mass.diagonal) + np.abs(self.accepted.diagonal())
        rows = (np.abs(jac.diagonal()) > self._bounds.overstatement * before) & (before > 0)
        return np.where(rows, 1 / before, 0.0) if self._system.space.any(rows.any()) else None

    def is_due(self, unfiltered: float) -> bool:
        """Whether to check, given the most that this step can hide."""
        self._unchecked += unfiltered
        return not self._unchecked <= self._between_checks

    def direction(self, y: np.ndarray) -> np.ndarray:
        """A small move that diffusion feels, and that takes each component away from zero."""
        return np.copysign(self._shares * self._lengths(y), y)

    def check(self, jac: Matrix, point: Point, h: float, steps: int, norm: Norm) -> None:
        """Fail a step of size `h`, after so many `steps`, if ``J`` has hidden its residual."""
        masses = np.abs(self._system.mass.diagonal) / h
        harmless = self._bounds.per_step / (1 + steps / _EARLY_STEPS)
        # A component that has stalled near zero must not move far less than its neighbours.
        lengths = self._lengths(point.y) + self._move * np.abs(point.change)
        pushes = np.sign(point.residual)

        def compare(rows: np.ndarray, v: np.ndarray) -> None:
            hidden = self._hidden(jac, point, rows, v, masses)
            if hidden is not None and norm(hidden) > harmless:
                self._between_checks /= _MORE_OFTEN
                index = largest_component(self._system, hidden, norm)
                raise OverstatedStiffness(
                    f"the Jacobian overstates the stiffness of component {index}"
                )

        compare(pushes != 0, np.copysign(self._shares * lengths, point.residual))
        if self._adaptive and hasattr(jac, "diagonal"):
            # Diffusion on a fine mesh outweighs a reaction or a penalty, but does not feel a move
            # of all unknowns alike.
            rates = np.abs(jac @ lengths) / lengths
            local = (rates > self._bounds.overstatement * masses) & (masses > 0)
            local &= rates > _LEAST_ROW_SUM * np.abs(jac.diagonal())
            for sign in 1, -1:
                rows = local & (pushes == sign)
                if norm(np.where(rows, point.residual / masses, 0.0)) > harmless:
                    compare(rows, sign * lengths)
        self._unchecked = 0.0

    def _lengths(self, y: np.ndarray) -> np.ndarray:
        return self._move * (np.abs(y) + self._floor)

    def _hidden(
        self, jac: Matrix, point: Point, rows: np.ndarray, v: np.ndarray, masses: np.ndarray
    ) -> np.ndarray | None:
        """The errors that those of the `rows` may hide which resist `v` far less than claimed."""
        system, (t, y, f, residual, _) = self._system, point
        v = np.where((y >= 0) & (y + v < 0), -v, v)  # `fun` may end at zero
        mass_term = masses * np.abs(v)
        # The terms of a row may cancel by chance, but not again when the other rows rest.
        for _ in range(2):
            response = np.abs(probe(system.function.consume, t, y + v) - f) + mass_term
            rows = rows & (np.abs(jac @ v) > self._bounds.overstatement * response)
            if not system.space.any(rows.any()):
                return None
            v = v * rows
        # A component that has stopped holds its neighbours, so its damping is no bound.
        resistance = np.where(mass_term > 0, mass_term, response)
        return np.where(rows & (resistance > 0), residual * v / resistance, 0.0)
