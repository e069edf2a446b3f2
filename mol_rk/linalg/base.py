"""The interface at which steppers and linear solvers meet."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.relaxation import Relaxation
from mol_rk.problem.mass import Mass
from mol_rk.problem.matrices import Matrix
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats

# What a solve inside a Newton iteration has to gain: the iteration does the rest.
NEWTON_RTOL = 0.05


class SingularShift(Exception):
    """``σ M − J`` cannot be factored at this shift; another step size may do."""


class SolverBreakdown(Exception):
    """An iteration does not converge well enough; another solver or a shorter step may."""


class SolverTooSlow(SolverBreakdown):
    """An iteration converges, but a direct solver would be faster."""


class UnsuitableSolver(ValueError):
    """This solver cannot take this problem at any step size."""


class ShiftedSolver(ABC):
    """Solves ``(σ M − J) x = r`` for a few shifts σ.

    `set_shifts` follows every `set_jacobian` before the next solve. A shift is a float or a
    complex number; `J` and `M` are real. A solver adds its factorisations to ``stats.nlu``
    and its iterations to ``stats.linear_iterations``.
    """

    name: str
    exact = True  # solves to rounding, whatever accuracy is asked
    in_lanes = False  # four shifts cost no more than one
    shift_cost = 1.0  # what new shifts cost, counted in solves with all of them
    relaxation: Relaxation | None = None  # in lanes, `correct` stretches `d` as this says
    least_rate = 0.0  # the share of an error that a solve within Newton is known to leave

    @property
    def nimble(self) -> bool:
        """Whether a new Jacobian or step size costs less than a solve."""
        return self.shift_cost < 1

    def __init__(self, space: Space, stats: Stats) -> None:
        self.space, self.stats = space, stats

    @abstractmethod
    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        """Take a new ``J``. The solver may keep both matrices but must not change them."""

    @abstractmethod
    def set_shifts(self, shifts: Sequence[complex]) -> None:
        """Prepare to solve with each of these shifts."""

    @abstractmethod
    def solve(self, index: int, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """Solve with shift `index`, to a relative error of about `rtol`.

        `rhs` and the result are complex if the shift is, and real otherwise. `rhs` is kept.
        """

    def solve_two(self, index: int, pair: np.ndarray) -> np.ndarray:
        """Solve roughly for two right-hand sides, given as rows."""
        first, second = pair[0], pair[1]  # one by one: with two, LAPACK wakes its threads
        return np.array(
            [self.solve(index, first, NEWTON_RTOL), self.solve(index, second, NEWTON_RTOL)]
        )

    def correct(self, coupling: Coupling, forces: np.ndarray, z: np.ndarray, mass: Mass) -> float:
        """Add to the rows `z` the `d` of ``(C ⊗ M − I ⊗ J) d = forces − (C ⊗ M) z``.

        The shifts must be the coupling's. Returns the norm of `d`. A solver overrides this
        only to carry all shifts through one pass.
        """
        parts = coupling.split @ (forces - coupling.matrix @ mass.apply(z))
        for k, shift in enumerate(coupling.shifts):
            rhs = parts[k]
            if coupling.lower is not None and k:
                rhs = rhs - mass.apply(coupling.lower[k, :k] @ parts[:k])
            rhs = rhs if shift.imag else rhs.real
            parts[k] = self.solve(coupling.slots[k], rhs, NEWTON_RTOL)
        change = (coupling.join @ parts).real
        z += change
        return self.space.norm(change)

    def observe(self, rate: float) -> bool:
        """Learn how fast Newton contracted. Returns whether later solves will be better."""
        return False

    def most_growth(self, steps_left: float) -> float:
        """After an attempt: the most that the step can grow and still be economical."""
        return math.inf
