"""The matrices ``σ M − J`` of Newton's iteration, and the solver that holds them."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from mol_rk.jacobian.sources import Form, JacobianSource, Plan, WithStencil
from mol_rk.linalg.base import (
    NEWTON_RTOL,
    ShiftedSolver,
    SingularShift,
    SolverBreakdown,
)
from mol_rk.linalg.choice import SolverChoice
from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.remainder import RemainderStalls, stored_part, with_remainder
from mol_rk.nonlinear.jacobian.reuse import ReusePolicy
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.matrix.matrices import Matrix, equal_matrices, first_nonfinite
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.structure.structure import Structure, find_structure

# Shifts within this share are the same, since steps of one size differ by the rounding of t.
_SAME_SHIFT = 1e-10
# The part of Newton's rate that an approximate Jacobian may cause. A lower one buys a quicker
# iteration with two to four times the calls for each Jacobian.
_HARMLESS_RATE = 0.03


class IterationMatrix:
    """Counts and times the linear algebra, and goes on with another solver if one gives up.

    It holds the run's `structure`, which is found again only if the Jacobian's pattern grows.
    Unless they must be `accurate`, Jacobians are approximated until that proves to matter.
    """

    def __init__(
        self,
        system: System,
        source: JacobianSource,
        choice: SolverChoice,
        t: float,
        y: np.ndarray,
        accurate: bool,
    ) -> None:
        self._system, self._choice, self._stats = system, choice, system.stats
        self.source, self.reuse = source, ReusePolicy(source.constant)
        self.shifts: Sequence[complex] = ()
        self._step: int | None = None
        self._time = t  # for the record of choices
        self.linear_iterations = 0  # in the attempt in hand
        self._accurate = accurate or not source.approximates
        self._plan: Plan | None = None
        self.jac = self._evaluate(t, y, None)
        system.mass.freeze(t, y)
        begun = perf_counter()
        stored = stored_part(self.jac)
        self.structure = self._find_structure(stored, None)
        self._install(choice.first(stored, self.structure, t))
        self._stats.seconds["setup"] += perf_counter() - begun

    def begin_step(self, t: float) -> None:
        """Note the time from which the next attempt starts, to date the choices made in it."""
        self._time, self.linear_iterations = t, 0
        self._choice.begin_step(t)

    def renew(self, t: float, y: np.ndarray, f: np.ndarray | None = None) -> None:
        """Evaluate the Jacobian here, unless it is constant. `f` is ``fun(t, y)``, if known."""
        if not self.source.constant:
            self._take(self._evaluate(t, y, f))

    def refine(self, v: np.ndarray, norm: Norm) -> bool:
        """Turn to accurate Jacobians if the approximation slows Newton down on an error like `v`.

        Returns whether it does, and so whether the Jacobian has changed.
        """
        if self._accurate or not self.shifts:
            return False
        self._accurate = True
        jac = self._evaluate(*self._point, None)
        index = len(self.shifts) - 1
        gap = (jac @ v - self.jac @ v).astype(type(self.shifts[index]))
        self._accurate = norm(self.solve(index, gap, NEWTON_RTOL, norm)) > _HARMLESS_RATE * norm(v)
        if self._accurate:
            self._take(jac)
        return self._accurate

    def _take(self, jac: Matrix) -> None:
        changed = self._system.space.any(not equal_matrices(jac, self.jac))
        changed |= self._system.mass.freeze(*self._point)
        self.reuse.renewed()
        if changed:
            self.jac, self.shifts = jac, ()
            begun, stored = perf_counter(), stored_part(jac)
            if self.structure.is_outgrown_by(stored, self._system.space):
                self.structure = self._find_structure(stored, self.structure)
            self._install(
                self._choice.for_new_jacobian(self._chosen, stored, self.structure, self._time)
            )
            self._stats.seconds["setup"] += perf_counter() - begun

    def _find_structure(self, jac: Matrix, earlier: Structure | None) -> Structure:
        system, space = self._system, self._system.space
        structure = find_structure(jac, system.mass, space, system.fields)
        sizes = structure.field_sizes(space).tolist()
        known = [space.global_size] if earlier is None else earlier.field_sizes(space).tolist()
        if len(sizes) > 1 and sizes != known:
            reason = "the Jacobian repeats one mesh for several species"
            if system.fields is not None:
                reason = "`fields` declares them"
            if space.paired:
                reason += ", with real and imaginary parts counted apart"
            system.explain(self._time, "fields", _in_words(sizes), reason)
        return structure

    def holds(self, shifts: Sequence[complex]) -> bool:
        if len(self.shifts) != len(shifts):
            return False
        for old, new in zip(self.shifts, shifts, strict=True):
            if abs(old - new) > _SAME_SHIFT * abs(new):
                return False
        return True

    def set_shifts(self, shifts: Sequence[complex], norm: Norm, step: int | None) -> None:
        """Prepare to solve. `step` numbers the step, or is None if none could be shortened."""
        self._step = step
        while not self.holds(shifts):
            begun = perf_counter()
            self.shifts = ()
            try:
                self.solver.set_shifts(shifts, norm)
                self.shifts = shifts
            except (SolverBreakdown, SingularShift) as breakdown:
                self._replace(breakdown)
            finally:
                self._stats.seconds["setup"] += perf_counter() - begun

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        return self._call("solve", 1, norm, index, rhs, rtol, norm)

    def solve_two(self, index: int, pair: np.ndarray, norm: Norm) -> np.ndarray:
        return self._call("solve_two", 2, norm, index, pair, norm)

    def correct(self, coupling: Coupling, rhs: np.ndarray, z: np.ndarray, norm: Norm) -> float:
        """One Newton correction: see `ShiftedSolver.correct`."""
        mass, solves = self._system.mass, len(coupling.shifts)
        return self._call("correct", solves, norm, coupling, rhs, z, mass, norm)

    def _call(self, method: str, solves: int, norm: Norm, *arguments: Any) -> Any:
        self._stats.linear_solves += solves
        while True:
            begun, before = perf_counter(), self.solver.iterations
            try:
                result = getattr(self.solver, method)(*arguments)
            except (SolverBreakdown, SingularShift) as breakdown:
                self._replace(breakdown)
            else:
                self._stats.seconds["solve"] += perf_counter() - begun
                self.linear_iterations += self.solver.iterations - before
                return result
            shifts, self.shifts = self.shifts, ()
            self.set_shifts(shifts, norm, self._step)

    def _evaluate(self, t: float, y: np.ndarray, f: np.ndarray | None) -> Matrix:
        transform, seconds = self._system.transform, self._stats.seconds
        begun, in_fun = perf_counter(), seconds["fun"]
        jac = self.source(t, y) if self._accurate else self.source.approximate(t, y, f)
        self._point = t, y
        if (plan := self.source.plan) is not None and plan != self._plan:
            self._plan = plan
            self._system.explain(self._time, "jacobian", *plan)
        self._stats.njev += not self.source.constant
        seconds["jac"] += perf_counter() - begun - (seconds["fun"] - in_fun)
        if (entry := first_nonfinite(jac)) is not None:
            raise StepFailure(
                f"entry {tuple(map(transform.component, entry))} of the Jacobian `jac` is NaN or "
                f"infinite at t = {transform.time(t):.9g}"
            )
        return jac

    def _install(self, solver: ShiftedSolver) -> None:
        self._chosen, self.passes, self._stats.linear_solver = solver, solver.passes, solver.name
        self.solver = with_remainder(solver, self.jac, self._system.mass)

    def _replace(self, breakdown: Exception) -> None:
        successor, stored = None, stored_part(self.jac)
        if not isinstance(breakdown, RemainderStalls):
            successor = self._choice.after_breakdown(stored, breakdown, self._step, self._time)
        if successor is not None:
            self._install(successor)
        elif not self._leaves_stencil():
            raise StepFailure(str(breakdown) or "the matrix sigma M - J is singular") from None

    def _leaves_stencil(self) -> bool:
        """Whether the source has a stored Jacobian in place of a stencil that has failed."""
        if not isinstance(self.jac, WithStencil):
            return False
        self.jac.report_stall()
        if self.source.find_form(*self._point) is not Form.DENSE:
            return False
        shifts = self.shifts
        self._take(self._evaluate(*self._point, None))
        self.shifts = shifts  # which the caller sets again
        return True


def _in_words(sizes: list[int]) -> str:
    least, most = min(sizes), max(sizes)
    each = f"{most} unknowns each" if least == most else f"{least} to {most} unknowns"
    return f"{len(sizes)} fields of {'one unknown each' if most == 1 else each}"
