"""What the layers that use a linear solver see of its choice. The driver makes the choice."""

from abc import ABC, abstractmethod

from mol_rk.linalg.base import ShiftedSolver
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.structure.structure import Structure


class SolverChoice(ABC):
    """Every solver that it returns has been given the Jacobian. `t` dates a change of solver."""

    @abstractmethod
    def first(self, jac: Matrix, structure: Structure, t: float) -> ShiftedSolver:
        """The solver to begin with."""

    @abstractmethod
    def begin_step(self, t: float) -> None:
        """Hear how far the run has come."""

    @abstractmethod
    def for_new_jacobian(
        self, solver: ShiftedSolver, jac: Matrix, structure: Structure, t: float
    ) -> ShiftedSolver:
        """The `solver` in use, or another if that no longer suits."""

    @abstractmethod
    def after_breakdown(
        self, jac: Matrix, breakdown: Exception, step: int | None, t: float
    ) -> ShiftedSolver | None:
        """A solver to go on with, or None if a shorter step is the only hope.

        `step` numbers the step in hand. It is None where there is no step that could be shortened.
        """
