"""Builds the linear solver that the policy chooses, and records each choice."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mol_rk.distributed.petsc.suitability import drawback, obstacle
from mol_rk.distributed.space import DistributedSpace
from mol_rk.linalg.base import ShiftedSolver, SolverTooSlow, UnsuitableSolver, Work
from mol_rk.linalg.choice import SolverChoice
from mol_rk.linalg.direct.lapack import BandSolver, dense_solver
from mol_rk.linalg.direct.superlu import SuperLuSolver
from mol_rk.linalg.krylov.gmres import GmresSolver
from mol_rk.linalg.preconditioners.cholesky import Cholesky
from mol_rk.linalg.preconditioners.transform import FastTransform
from mol_rk.linalg.preconditioners.user import UserPreconditioner
from mol_rk.linalg.profile import Profile
from mol_rk.linalg.user import UserSolver
from mol_rk.policy import linear_solver as policy
from mol_rk.policy.fields import choose_blocks
from mol_rk.policy.linear_solver import Plan, Workload
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.problem.system import System
from mol_rk.runtime.jit import interrupts_deferred, jit_enabled
from mol_rk.runtime.ranges import threads_for
from mol_rk.structure.structure import Structure

_OWN = "own"  # the name in a plan for the user's own solver


def solver_choices(preconditioner: Any, work: Workload) -> Callable[[System, Any], SolverChoice]:
    """Makes the choice for a system and a checked ``linear_solver``.

    A mass that varies needs one choice after another. They share a record, to repeat nothing in it.
    """
    return partial(_Choice, preconditioner=preconditioner, work=work, recorded=[])


class _Choice(SolverChoice):
    def __init__(
        self, system: System, wanted: Any, preconditioner: Any, work: Workload, recorded: list[str]
    ) -> None:
        self._system, self._work, self._recorded = system, work, recorded
        self._wanted = wanted if isinstance(wanted, str) else _OWN
        self._supplied = preconditioner if isinstance(wanted, str) else wanted
        self._profile, self._entries = Profile(system.mass), 0
        self._excluded = {"ilu"} if wanted == "amg" else set()  # it yields only to a factor
        self._prices: dict[str, float] = {}
        self._failed_steps: list[int] = []
        self._time = self._steps_left = math.inf

    def first(self, jac: Matrix, structure: Structure, t: float) -> ShiftedSolver:
        self._structure = structure
        self._profile.update(jac, structure.points)
        plan = self._choose(self._wanted, jac)
        try:
            return self._adopt(plan, jac, t)
        except UnsuitableSolver:
            if self._wanted != "auto":
                raise
            self._excluded.add(plan.solver)
            return self._adopt(self._choose("auto", jac), jac, t)

    def begin_step(self, t: float) -> None:
        if t > self._time:
            self._steps_left = (self._work.end - t) / (t - self._time)
        self._time = t

    def for_new_jacobian(
        self, solver: ShiftedSolver, jac: Matrix, structure: Structure, t: float
    ) -> ShiftedSolver:
        has_grown, self._structure = structure is not self._structure, structure
        profile = self._profile
        profile.update(jac, structure.points)
        is_free = self._wanted == "auto"
        if is_free and profile.entries > self._entries and policy.outgrown(self._solver, profile):
            plan = self._choose("auto", jac)
            if policy.family_of(plan.solver) != policy.family_of(self._solver):
                return self._change(plan, "the Jacobian has gained entries", jac, t)
        if has_grown and self._solver in ("amg", "ilu"):  # they lay the fields out
            return self._build(self._solver, jac)
        try:
            solver.set_jacobian(jac, self._system.mass)
        except UnsuitableSolver as reason:
            if self._wanted in (self._solver, policy.family_of(self._solver)):
                raise
            self._excluded.add(self._solver)
            return self._change(self._choose("auto", jac), str(reason), jac, t)
        return solver

    def after_breakdown(
        self, jac: Matrix, breakdown: Exception, step: int | None, t: float
    ) -> ShiftedSolver | None:
        if step is not None:
            self._failed_steps.append(step)
        failed = None if step is None else self._failed_steps
        if not policy.gives_way(self._solver, self._wanted, breakdown, failed):
            return None
        self._excluded.add(self._solver)
        self._failed_steps = []
        family = policy.family_of(self._solver)
        plan = self._choose(family if family in policy.FAMILIES else "auto", jac)
        is_priced = isinstance(breakdown, SolverTooSlow) and self._solver in self._prices
        if is_priced and plan.solver not in self._prices:
            self._excluded.remove(self._solver)  # it may return, if the next proves dearer still
        return self._change(plan, str(breakdown) or "sigma M - J is not positive definite", jac, t)

    def _choose(self, wanted: str, jac: Matrix) -> Plan:
        space, self._entries = self._system.space, self._profile.entries
        if wanted == _OWN:
            return Plan(_OWN, "it was given as `linear_solver`")
        if wanted == "krylov" and self._supplied is not None:
            return Plan("krylov", "a `preconditioner` was given")
        if not space.distributed:
            if plan := self._choose_blocks(wanted):
                return plan
            return policy.choose(wanted, self._profile, self._work, self._excluded, self._prices)
        mass = self._system.mass
        if wanted == "amg" and (reason := obstacle(jac, mass, space)):
            raise UnsuitableSolver(
                f'linear_solver="amg" cannot run with `comm`, since {reason}: use "petsc".'
            )
        found = drawback(jac, mass, space) if wanted == "auto" else None
        if self._system.modes is not None:
            found = "`near_nullspace` is given"
        return policy.choose_across_ranks(wanted, found, self._excluded)

    def _choose_blocks(self, wanted: str) -> Plan | None:
        if wanted != "auto":
            return None
        has_modes = self._system.modes is not None
        return choose_blocks(self._profile, self._structure, has_modes, self._work, self._excluded)

    def _review(self, solver: str, work: Work) -> str | None:
        if self._wanted == solver != "amg":
            return None
        self._prices[solver] = policy.price_of(work)
        known = self._profile, self._work, self._excluded, self._prices
        return policy.review(solver, *known, self._steps_left)

    def _change(self, plan: Plan, reason: str, jac: Matrix, t: float) -> ShiftedSolver:
        stats, (old, new) = self._system.stats, map(policy.family_of, (self._solver, plan.solver))
        stats.solver_changes.append(f"{old} to {new} after {stats.steps} steps: {reason}")
        return self._adopt(Plan(plan.solver, reason), jac, t)

    def _adopt(self, plan: Plan, jac: Matrix, t: float) -> ShiftedSolver:
        solver, self._solver = self._build(plan.solver, jac), plan.solver
        if self._recorded[-1:] != [plan.solver]:
            self._recorded.append(plan.solver)
            words = policy.SOLVERS.get(plan.solver)
            choice = f"{plan.solver} ({words})" if words else solver.name
            self._system.explain(t, "linear_solver", choice, plan.reason)
        return solver

    def _build(self, name: str, jac: Matrix) -> ShiftedSolver:
        system = self._system
        parts = _Parts(
            system,
            self._profile,
            self._structure,
            self._work,
            self._supplied,
            partial(self._review, name),
            self._wanted,
        )
        if name in _COMPILED and not jit_enabled():
            raise UnsuitableSolver(
                f'linear_solver="{name}" needs compiled kernels, and NUMBA_DISABLE_JIT has '
                'switched the compiler off. Unset it, or use linear_solver="auto", which then '
                "does without them."
            )
        if name in _COMPILED:
            with interrupts_deferred():
                solver = _COMPILED[name](parts)
        else:
            solver = _PLAIN[name](parts)
        solver.set_jacobian(jac, system.mass)
        return solver


@dataclass(frozen=True)
class _Parts:
    """What a solver may be built from. `supplied` is the user's solver or preconditioner."""

    system: System
    profile: Profile
    structure: Structure
    work: Workload
    supplied: Any
    review: Callable[[Work], str | None]
    wanted: str

    @property
    def space(self) -> Space:
        return self.system.space

    @property
    def stats(self) -> Stats:
        return self.system.stats


def _krylov(parts: _Parts) -> ShiftedSolver:
    space, given = parts.space, parts.supplied
    preconditioner = FastTransform() if given is None else UserPreconditioner(given, space)
    return GmresSolver(space, parts.stats, preconditioner)


def _petsc(parts: _Parts) -> ShiftedSolver:
    from mol_rk.distributed.petsc.fields import find_blocks
    from mol_rk.distributed.petsc.solver import PetscSolver

    blocks = find_blocks(parts.system, parts.structure, parts.wanted)
    return PetscSolver(parts.space, parts.stats, blocks)


def _simd_lu(family: str, parts: _Parts) -> ShiftedSolver:
    from mol_rk.linalg.direct.simd_lu import SimdLuSolver

    return SimdLuSolver(parts.space, parts.stats, family, parts.profile.pencil)


def _multifrontal(parts: _Parts) -> ShiftedSolver:
    from mol_rk.linalg.krylov.in_lanes import LaneGmresSolver
    from mol_rk.linalg.preconditioners.real_factor import RealFactor

    profile, one_real_shift = parts.profile, parts.work.shifts == parts.work.real_shifts == 1
    factor = RealFactor(parts.stats, profile.pencil, profile.ordering, one_real_shift)
    return LaneGmresSolver(parts.space, parts.stats, factor)


def _multigrid(parts: _Parts) -> ShiftedSolver:
    from mol_rk.linalg.krylov.in_lanes import LaneGmresSolver
    from mol_rk.linalg.preconditioners.multigrid.domain import Domain
    from mol_rk.linalg.preconditioners.multigrid.preconditioner import Multigrid

    space, stats, profile = parts.space, parts.stats, parts.profile
    if isinstance(space, DistributedSpace):
        from mol_rk.distributed.petsc.multigrid import RankMultigrid

        multigrid = RankMultigrid(space, stats, parts.structure)
        return LaneGmresSolver(space, stats, multigrid, policy.review_across_ranks)
    domain = Domain(threads_for(space.size, distributed=False))
    preconditioner = Multigrid(stats, profile.pencil, parts.structure, domain)
    return LaneGmresSolver(space, stats, preconditioner, parts.review)


def _incomplete_lu(parts: _Parts) -> ShiftedSolver:
    from mol_rk.linalg.krylov.in_lanes import LaneGmresSolver
    from mol_rk.linalg.preconditioners.ilu import IncompleteLu

    preconditioner = IncompleteLu(parts.profile.pencil, parts.structure)
    return LaneGmresSolver(parts.space, parts.stats, preconditioner, parts.review)


def _by_blocks(name: str, parts: _Parts) -> ShiftedSolver:
    from mol_rk.driver.fields import block_solver

    given = parts.system, parts.profile, parts.structure, parts.work
    return block_solver(name, *given, may_give_way=parts.wanted != name)


_PLAIN: dict[str, Callable[[_Parts], ShiftedSolver]] = {
    "dense": lambda parts: dense_solver(parts.space, parts.stats),
    "lapack_band": lambda parts: BandSolver(parts.space, parts.stats),
    "superlu": lambda parts: SuperLuSolver(parts.space, parts.stats),
    "cholmod": lambda parts: GmresSolver(parts.space, parts.stats, Cholesky(parts.stats)),
    "krylov": _krylov,
    "petsc": _petsc,
    _OWN: lambda parts: UserSolver(parts.space, parts.stats, parts.supplied),
}
# Importing these loads Numba, so it is put off until one is wanted.
_COMPILED: dict[str, Callable[[_Parts], ShiftedSolver]] = {
    "simd_band": partial(_simd_lu, "band"),
    "simd_lu": partial(_simd_lu, "lu"),
    "multifrontal": _multifrontal,
    "ilu": _incomplete_lu,
    "amg": _multigrid,
    "aggregation": partial(_by_blocks, "aggregation"),
    "fields": partial(_by_blocks, "fields"),
}
