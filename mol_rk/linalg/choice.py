"""The choice of linear solver, at the start and when one gives up."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.linalg.base import ShiftedSolver, SolverBreakdown, SolverTooSlow, UnsuitableSolver
from mol_rk.linalg.costs import Costs
from mol_rk.linalg.direct import cholmod
from mol_rk.linalg.direct.band import BandSolver
from mol_rk.linalg.direct.dense import DenseSolver
from mol_rk.linalg.direct.superlu import BYTES_PER_ENTRY, REAL_SHARE, LuSolver
from mol_rk.linalg.direct.tiny import TINY_UP_TO, TinySolver
from mol_rk.linalg.graph import LANE_BYTES_PER_ENTRY, has_chains, is_elongated, is_narrow
from mol_rk.linalg.krylov.solver import KrylovSolver
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.petsc.suitability import obstacle, suits_the_cycle
from mol_rk.linalg.preconditioners.multigrid.suitability import has_stiff_mass, lacks_dominance
from mol_rk.linalg.user import LinearSolver, UserSolver
from mol_rk.problem.distributed.matrix import DistributedMatrix
from mol_rk.problem.distributed.space import DistributedSpace
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.system import System
from mol_rk.runtime.jit import interrupts_deferred, jit_enabled
from mol_rk.runtime.memory import fits
from mol_rk.structure.structure import Structure

NAMES = ("auto", "dense", "band", "lu", "cholmod", "amg", "krylov", "petsc")
COMPILED_FROM = 2000  # unknowns; a smaller problem is done before a compiler has loaded
_MESH_COMPILED_FROM = 950  # the same on a 2-D or 3-D mesh, where factors are expensive
# LAPACK's dense LU beats the overheads of a sparse one up to this size, or from this share filled.
_DENSE_UP_TO, _DENSE_SHARE = 40, 0.15
# A band beats every other solver up to the first width, and SuperLU up to the second.
_NARROW_BAND, _WIDE_BAND = 16, 75
# Lanes beat LAPACK's blocked kernels up to these widths: with several shifts, and with one.
_LANE_BAND, _LANE_BAND_FOR_ONE_SHIFT = 48, 8
# Products for each entry of the factor, up to which exact factors of all shifts beat an iteration
# on one real factor: in general, and where the same factors serve the whole run.
_LANE_WORK, _LANE_WORK_FOR_ONE_SETUP = 20, 300
# The cost of a direct solve in cycles, up to which it is chosen at the start: beside a cycle that
# should be good, beside a poor one, which needs about five to a solve, and beside a poor one where
# a constant Jacobian saves most of the factorisations.
_BEATS_GOOD_CYCLE, _BEATS_POOR_CYCLE, _BEATS_POOR_CYCLE_IF_CONSTANT = 1.8, 5.5, 8.0
# For each entry of the matrix: a 2-D mesh's factor, and the work of one at about 200² points.
_PLANAR_FILL, _WORK_FOR_EVERY_STEP = 12, 750
_ASYMMETRY = 1e-14  # of the largest entry: the rounding errors of assembly
_BREAKDOWNS_IN_A_STEP = 4  # of the cycle; each halves the step, which may save a factorisation
_BREAKDOWNS_IN_A_RUN = 4  # of the iteration on a real factor, before SuperLU takes over


@dataclass(frozen=True)
class Workload:
    """The shifts that a method holds at one time, and whether its steps can be shortened."""

    real_shifts: int
    complex_shifts: int
    adaptive: bool
    constant_jacobian: bool
    without_newton: bool  # so that each solve must be accurate in itself

    @property
    def shifts(self) -> int:
        return self.real_shifts + self.complex_shifts


class SolverChoice:
    """Every solver that it returns has been given the Jacobian."""

    def __init__(self, system: System, wanted: Any, preconditioner: Any, work: Workload) -> None:
        if isinstance(wanted, str) and wanted.lower() in NAMES:
            wanted = wanted.lower()
        elif isinstance(wanted, type) or not isinstance(wanted, LinearSolver):
            raise ValueError(
                f"`linear_solver` must be one of {', '.join(map(repr, NAMES))}, or an object with "
                f"the methods set_jacobian, set_shifts and solve, not {wanted!r}."
            )
        if preconditioner is not None and wanted not in ("auto", "krylov"):
            raise ValueError('`preconditioner` goes with linear_solver="krylov" only.')
        self._system, self._preconditioner, self._work = system, preconditioner, work
        self._wanted = wanted if preconditioner is None else "krylov"
        if system.space.distributed and self._wanted not in ("auto", "amg", "petsc"):
            raise ValueError(
                f"`linear_solver` {self._wanted!r} cannot work across ranks: with `comm`, "
                'use "amg" or "petsc", and leave out `preconditioner`.'
            )
        self._pencil = Pencil()
        self._costs = Costs(self._pencil)
        self._entries_seen = 0  # of the Jacobian that was last looked at
        self._chosen: Any = None  # the name of the solver in use, or the user's own
        self._kernels: str | None = None  # "lanes" or "fronts", for a compiled direct solver
        self._compiled_from = COMPILED_FROM  # less, once Numba has been loaded for a mesh
        self._given_up: set[Any] = set()
        self._breakdowns: list[int] = []  # of the cycle, by the steps taken before each
        self._stalls = 0  # of the iteration on a real factor

    def first(self, jac: Matrix, structure: Structure, t: float) -> ShiftedSolver:
        self._structure = structure
        if self._wanted != "auto":
            return self._make(self._wanted, jac)
        try:
            return self._make(self._best(jac), jac)
        except UnsuitableSolver:
            self._given_up.add(self._chosen)
            return self._make(self._best(jac), jac)

    def for_new_jacobian(
        self, solver: ShiftedSolver, jac: Matrix, structure: Structure, t: float
    ) -> ShiftedSolver:
        is_new, self._structure = structure is not self._structure, structure
        if is_new and self._chosen == "amg":
            return self._make("amg", jac)
        # Entries that were zero at first may belong to a mesh.
        grown = self._chosen == "band" and _entries(jac) > self._entries_seen
        if grown and self._wanted == "auto" and (name := self._best(jac)) != "band":
            return self._switch(name, jac, "the Jacobian is no longer banded")
        if (self._chosen, self._wanted) == ("lu", "auto") and self._is_full(_entries(jac)):
            return self._switch("dense", jac, "the Jacobian is no longer sparse")
        try:
            solver.set_jacobian(jac, self._system.mass)
        except UnsuitableSolver as reason:
            if self._wanted == self._chosen:
                raise
            self._given_up.add(self._chosen)
            return self._switch(self._best(jac), jac, str(reason))
        return solver

    def after_breakdown(
        self, jac: Matrix, breakdown: Exception, step: int | None, t: float
    ) -> ShiftedSolver | None:
        """A solver to go on with, or None if a shorter step is the only hope.

        `step` numbers the step in hand. It is None where there is no step that could be shortened.
        """
        chosen, why = self._chosen, str(breakdown)
        if not isinstance(breakdown, SolverBreakdown):
            if chosen != "cholmod" or self._wanted == "cholmod":
                return None
            why = "sigma M - J is not positive definite"
        may_shorten = step is not None and not isinstance(breakdown, SolverTooSlow)
        if self._kernels is not None:
            self._stalls += self._kernels == "fronts"
            if self._kernels == "fronts" and may_shorten and self._stalls < _BREAKDOWNS_IN_A_RUN:
                return None
            self._given_up.add(self._kernels)
            return self._switch(chosen, jac, why)
        if self._wanted not in ("auto", "amg") or chosen in ("krylov", "petsc"):
            return None
        if chosen == "amg" and step is not None and may_shorten:
            self._breakdowns.append(step)
            if self._breakdowns.count(step) < _BREAKDOWNS_IN_A_STEP:
                return None
        self._given_up.add(chosen)
        return self._switch(self._best(jac), jac, why)

    def _switch(self, name: str, jac: Matrix, why: str) -> ShiftedSolver:
        stats = self._system.stats
        stats.solver_changes.append(f"{self._chosen} to {name} after {stats.steps} steps: {why}")
        return self._make(name, jac)

    def _best(self, jac: Matrix) -> str:
        size = self._system.space.size
        if isinstance(jac, DistributedMatrix):
            given = jac, self._system.mass, self._system.space
            return "amg" if "amg" not in self._given_up and suits_the_cycle(*given) else "petsc"
        if isinstance(jac, LinearOperator):
            return "krylov"
        self._entries_seen = _entries(jac)
        if size <= _DENSE_UP_TO or self._is_full(self._entries_seen):
            return "dense"
        self._pencil.update(jac, self._system.mass)
        pattern = self._pencil.pattern
        if is_narrow(pattern, _NARROW_BAND):
            return "band"
        if self._is_best_case_for_cholmod():
            return "cholmod"
        # With real shifts alone, or at a fixed step, a band's factors stay cheap for longer.
        cheap = not (self._work.adaptive and self._work.complex_shifts)
        cycles = size >= _MESH_COMPILED_FROM and "amg" not in self._given_up
        if size < self._compiled_from and (cheap or not cycles) and is_narrow(pattern, _WIDE_BAND):
            return "band"
        if cycles and not jit_enabled():
            self._given_up.add("amg")
            return self._best(jac)
        if cycles:
            self._compiled_from = _MESH_COMPILED_FROM
            if not self._beats_the_cycle():
                return "amg"
        if not self._direct_fits():
            return "krylov"
        return "cholmod" if self._suits_cholmod() else "lu"

    def _is_full(self, entries: int) -> bool:
        return entries > _DENSE_SHARE * self._system.space.size**2

    def _beats_the_cycle(self) -> bool:
        """Cheap tests come first, so that a mesh with plain diffusion is never even ordered."""
        pencil = self._pencil
        if has_stiff_mass(pencil):
            return self._costs.direct_solve() < math.inf
        if lacks_dominance(pencil):
            constant = self._work.constant_jacobian
            most = _BEATS_POOR_CYCLE_IF_CONSTANT if constant else _BEATS_POOR_CYCLE
            return self._costs.direct_solve() <= most
        little_fill = has_chains(pencil.pattern) or is_elongated(pencil.pattern)
        return little_fill and self._costs.direct_solve() <= _BEATS_GOOD_CYCLE

    def _direct_fits(self) -> bool:
        if self._compiles("fronts"):
            return self._costs.direct_solve() < math.inf
        copies = self._work.complex_shifts + REAL_SHARE * self._work.real_shifts
        return fits(BYTES_PER_ENTRY * copies * self._costs.fill.entries)

    def _is_best_case_for_cholmod(self) -> bool:
        """One real factor of a linear problem solves a stage exactly, where cycles take several."""
        system, work = self._system, self._work
        constant = work.constant_jacobian
        if not system.linear or work.real_shifts != 1 or not (constant or work.without_newton):
            return False
        if not self._suits_cholmod():
            return False
        fill, entries = self._costs.fill, self._pencil.pattern.nnz
        if constant:
            return fill.entries <= _PLANAR_FILL * entries and self._direct_fits()
        return fill.work <= _WORK_FOR_EVERY_STEP * entries

    def _suits_cholmod(self) -> bool:
        if self._work.complex_shifts or "cholmod" in self._given_up or not cholmod.available():
            return False
        pencil = self._pencil
        return all(_is_symmetric(pencil.matrix(values)) for values in (pencil.jac, pencil.mass))

    def _compiles(self, kernels: str) -> bool:
        large = self._system.space.size >= self._compiled_from
        return large and kernels not in self._given_up and jit_enabled()

    def _kernels_for(self, name: str, jac: Matrix) -> str | None:
        """Those that suit "band" or "lu", or None to leave it to LAPACK or SuperLU."""
        if self._system.space.size < self._compiled_from:
            return None
        work = self._work
        self._pencil.update(jac, self._system.mass)
        if name == "band":
            width = _LANE_BAND if work.shifts > 1 else _LANE_BAND_FOR_ONE_SHIFT
            suits = is_narrow(self._pencil.pattern, width) and self._compiles("lanes")
            return "lanes" if suits else None
        if not self._compiles("fronts"):
            return None
        fill = self._costs.ordering().first.fill
        once = work.constant_jacobian and not work.adaptive
        most_work = _LANE_WORK_FOR_ONE_SETUP if once else _LANE_WORK
        exact = work.shifts > 1 and fill.work <= most_work * fill.entries
        if exact and self._compiles("lanes") and fits(2 * LANE_BYTES_PER_ENTRY * fill.entries):
            return "lanes"
        return "fronts"

    def _make(self, wanted: Any, jac: Matrix) -> ShiftedSolver:
        space, stats = self._system.space, self._system.stats
        self._chosen = wanted
        self._kernels = self._kernels_for(wanted, jac) if wanted in ("band", "lu") else None
        solver: ShiftedSolver
        if not isinstance(wanted, str):
            solver = UserSolver(space, stats, wanted)
        elif wanted == "krylov":
            solver = KrylovSolver(space, stats, self._preconditioner)
        elif wanted == "petsc":
            from mol_rk.linalg.petsc.solver import PetscSolver

            solver = PetscSolver(space, stats)
        elif wanted == "amg" and isinstance(space, DistributedSpace):
            assert isinstance(jac, DistributedMatrix)
            if reason := obstacle(jac, self._system.mass, space):
                raise UnsuitableSolver(
                    f'linear_solver="amg" cannot run with `comm`, since {reason}: use "petsc".'
                )
            with interrupts_deferred():
                from mol_rk.linalg.petsc.multigrid import RankAmgSolver

            solver = RankAmgSolver(space, stats, self._structure)
        elif wanted == "amg":
            if not jit_enabled():
                raise UnsuitableSolver(
                    'linear_solver="amg" needs compiled kernels, and NUMBA_DISABLE_JIT has '
                    'switched the compiler off. Unset it, or use linear_solver="auto", which then '
                    "does without them."
                )
            with interrupts_deferred():
                from mol_rk.linalg.preconditioners.multigrid.solver import AmgSolver

            solver = AmgSolver(
                space, stats, self._pencil, self._structure, self._costs.direct_solve
            )
        elif self._kernels == "fronts":
            with interrupts_deferred():
                from mol_rk.linalg.multifrontal.solver import MultifrontalSolver

            exact = self._work.shifts == self._work.real_shifts == 1
            solver = MultifrontalSolver(space, stats, self._pencil, self._costs.ordering, exact)
        elif self._kernels == "lanes":
            with interrupts_deferred():
                from mol_rk.linalg.direct.simd_lu import LaneLuSolver

            solver = LaneLuSolver(space, stats, wanted, self._pencil)
        else:
            direct: dict[str, Any] = {
                "dense": TinySolver if space.size <= TINY_UP_TO else DenseSolver,
                "band": BandSolver,
                "lu": LuSolver,
                "cholmod": cholmod.CholmodSolver,
            }
            solver = direct[wanted](space, stats)
        solver.set_jacobian(jac, self._system.mass)
        return solver


def _entries(jac: Matrix) -> int:
    return int(np.count_nonzero(jac)) if isinstance(jac, np.ndarray) else getattr(jac, "nnz", 0)


def _is_symmetric(matrix: sp.csr_array) -> bool:
    return bool(abs(matrix - matrix.T).max() <= _ASYMMETRY * abs(matrix).max())
