"""The interface at which Krylov loops and preconditioners meet."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mol_rk.linalg.base import SolverCosts
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm


class Quality(NamedTuple):
    """What is known of ``B = P⁻¹ (σ M − J)``, for the preconditioner ``P``."""

    # The share of an error that one application leaves, if that is enough for Newton's iteration.
    # It is 0 if ``P`` is exact, and None if a Krylov loop is needed.
    contraction: float | None = None
    # The least share of an error that ``B`` shows, or None if the loop must find out for itself.
    visibility: float | None = None


class Preconditioner(ABC):
    """An approximate inverse of ``σ M − J``, for each of a few shifts σ.

    It acts on a block, which holds a vector for each shift of one group. Here each shift is a
    group of its own, and a block is a plain vector that is complex if the shift is.
    """

    name: str  # of the solver that it makes, for reports only
    cost: SolverCosts  # of a solve with it; valid from `analyse` on

    def analyse(self, jac: Matrix, mass: Mass) -> None:  # noqa: B027
        """See each new ``J`` before its shifts are known. This may raise `UnsuitableSolver`."""

    @abstractmethod
    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        """Prepare for these shifts. The matrices are those that `analyse` saw last."""

    @abstractmethod
    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        """``P⁻¹ block``. It may overwrite the block, and its next call may overwrite the result."""

    def quality(self, group: int) -> Quality:
        return Quality()

    def is_identity(self, group: int) -> bool:
        """Whether it has nothing to offer for this group, so that the loop should only scale."""
        return False

    def apply_to_product(self, block: np.ndarray, group: int) -> np.ndarray:
        """``B block``, which keeps the block. Lanes need it, and so does a `visibility`."""
        raise NotImplementedError


class LanePreconditioner(Preconditioner):
    """A compiled one. Shift k has slot ``k % 4`` in the lanes of group ``k // 4``.

    A block has a vector of lanes in each row. It belongs to the system whose rows and columns are
    multiplied by `row_scale` and `column_scale`, and in which unknown i has moved to ``place[i]``.
    `block` is where the right-hand side is to be written. All four are valid from `update` on.
    """

    precision: str  # of the lanes: "f4" or "f8"
    place: np.ndarray
    row_scale: np.ndarray
    column_scale: np.ndarray
    block: np.ndarray
    # Whether it solves the algebraic equations exactly. The loop then starts from its first
    # application unscaled, so that they hold to rounding even in a rough solve.
    solves_constraints = False
    # Whether `column_scale` gives units in which ``B`` is nearly normal. The loop then works in
    # those, since a pressure that its tolerance weighs heavily would make it stagnate.
    is_balanced = False
    is_rounded = False  # a part of it works in float32, although its lanes do not
    setup_work = 0.0  # of its renewals so far, in applications, where `cost` does not count them
    # What a trial solve has shown holds while this number stays. With None, only for its Jacobian.
    epoch: int | None = None
    weight = 1.0  # of an application, in V-cycles on a plain mesh

    def last_step(self, group: int) -> np.ndarray | None:
        """For each slot, the multiple of the residual that ends a solve. None stands for 1."""
        return None

    def learn(self, applications: int, converged: bool) -> bool:
        """Hear what a solve took. Returns whether to repeat a failed one on the same `block`."""
        return False

    def observe(self, rate: float, norm: Norm) -> bool:
        """As `ShiftedSolver.observe`."""
        return False
