"""The interface at which steppers and linear solvers meet."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.passes import Passes
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats

# What a solve inside a Newton iteration has to gain: the iteration does the rest.
NEWTON_RTOL = 0.05
# What GMRES asks of its residual instead, since a residual says little about the error.
KRYLOV_CONTRACTION = 0.1 * NEWTON_RTOL
# What a set-up whose work cannot be counted is taken to cost, in solves.
UNKNOWN_SETUP = 10.0
# An application of incomplete LU with its Krylov step costs this share of a V-cycle.
SWEEP_WEIGHT = 0.45
# SuperLU, PyAMG and the kernels all count entries in 32 bits.
MOST_ENTRIES = 2**31 - 1


class SingularShift(Exception):
    """``σ M − J`` cannot be factored at this shift; another step size may do."""


class SolverBreakdown(Exception):
    """An iteration does not converge well enough; another solver or a shorter step may."""


class SolverTooSlow(SolverBreakdown):
    """An iteration converges, but a direct solver would be faster."""


class UnsuitableSolver(ValueError):
    """This solver cannot take this problem at any step size."""


class SolverCosts(NamedTuple):
    """What the layers above may know of a solver, to suit their rules to it."""

    setup: float  # of new shifts, counted in solves with all of them
    extra_shift: float = 1.0  # what a second shift adds to a solve; 0 where SIMD lanes carry it
    contraction: float = 0.0  # the share of an error that a solve within Newton is known to leave
    exact: bool = True  # it solves to rounding, whatever accuracy is asked

    @property
    def factors_each_shift(self) -> bool:
        """Whether it works as RADAU5's does, so that the rules of that code suit it."""
        return self.exact and bool(self.extra_shift)


class Work(NamedTuple):
    """What an iterative solver has done so far, in applications of its preconditioner."""

    applications: Sequence[int]  # in each solve, the last of which may be under way
    setup: float
    weight: float = 1.0  # of an application, in V-cycles on a plain mesh


class ShiftedSolver(ABC):
    """Solves ``(σ M − J) x = r`` for a few shifts σ.

    `set_shifts` follows every `set_jacobian` before the next solve. A shift is a float or a
    complex number; `J` and `M` are real. Each `norm` gives the units in which the unknowns are
    compared. A solver adds its factorisations to ``stats.nlu``, and calls `count` for its
    iterations.
    """

    name: str  # for reports only
    costs: SolverCosts  # valid from `set_jacobian` on; new shifts may change it
    passes = Passes()  # for the layers above

    def __init__(self, space: Space, stats: Stats) -> None:
        self.space, self.stats = space, stats
        self._iterations = 0

    @property
    def iterations(self) -> int:
        """Those of all its solves so far. A direct solver has none."""
        return self._iterations

    def count(self, iterations: int) -> None:
        self._iterations += iterations
        self.stats.linear_iterations += iterations

    @abstractmethod
    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        """Take a new ``J``. The solver may keep both matrices but must not change them."""

    @abstractmethod
    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        """Prepare to solve with each of these shifts."""

    @abstractmethod
    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        """Solve with shift `index`, to a relative error of about `rtol`.

        `rhs` and the result are complex if the shift is, and real otherwise. `rhs` is kept.
        """

    def solve_two(self, index: int, pair: np.ndarray, norm: Norm) -> np.ndarray:
        """Solve roughly for two right-hand sides, given as rows."""
        # One by one, since with two at once LAPACK wakes its threads.
        first = self.solve(index, pair[0], NEWTON_RTOL, norm)
        return np.array([first, self.solve(index, pair[1], NEWTON_RTOL, norm)])

    def correct(
        self, coupling: Coupling, rhs: np.ndarray, z: np.ndarray, mass: Mass, norm: Norm
    ) -> float:
        """Add to the rows `z` the `d` of ``(C ⊗ M − I ⊗ J) d = rhs − (C ⊗ M) z``.

        The shifts must be the coupling's. Returns the norm of `d`. A solver overrides this
        only to carry all shifts through one pass.
        """
        parts = coupling.T_inv @ (rhs - coupling.matrix @ mass.apply(z))
        for k, shift in enumerate(coupling.shifts):
            part = parts[k]
            if coupling.lower is not None and k:
                part = part - mass.apply(coupling.lower[k, :k] @ parts[:k])
            part = part if shift.imag else part.real
            parts[k] = self.solve(coupling.slots[k], part, NEWTON_RTOL, norm)
        change = (coupling.T @ parts).real
        z += change
        return norm(change)

    def observe(self, rate: float, norm: Norm) -> bool:
        """Learn how fast Newton contracted. Returns whether later solves will be better."""
        return False


def require_int32_indices(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise UnsuitableSolver(
            f"The linear solver needs a matrix of {entries:,} entries or more, and its 32-bit "
            f'indices reach only {MOST_ENTRIES:,}. Use linear_solver="krylov", or divide the '
            "problem among MPI ranks with `comm`."
        )
