"""The user's own linear solver."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mol_rk.linalg.base import (
    KRYLOV_CONTRACTION,
    UNKNOWN_SETUP,
    ShiftedSolver,
    SingularShift,
    SolverCosts,
    UnsuitableSolver,
)
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats


@runtime_checkable
class LinearSolver(Protocol):
    """What an object given as ``linear_solver=`` must do: solve ``(σ M − J) x = r``.

    It need not inherit from this class. ``J`` and ``M`` are real: a complex problem arrives
    with each unknown's real and imaginary parts side by side, and a backward run with ``J``
    negated. An attribute ``name`` shows in ``stats``. Raise `numpy.linalg.LinAlgError` from
    `set_shifts` or `solve` to have the step tried again, shorter.
    """

    def set_jacobian(self, jac: Any, mass: Any) -> None:
        """Take a new Jacobian. `set_shifts` follows before the next solve.

        Parameters
        ----------
        jac : csr_array, ndarray or LinearOperator
            Of the kind that the problem gave. Keep it if you like, but do not change it.
        mass : csr_array
            The mass matrix; the identity if the problem has none.
        """

    def set_shifts(self, shifts: Sequence[complex]) -> None:
        """Prepare to solve with each shift.

        Parameters
        ----------
        shifts : sequence of float or complex
        """

    def solve(
        self, index: int, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        """Solve ``(shifts[index] M − J) x = rhs``.

        Parameters
        ----------
        index : int
        rhs : ndarray
            Complex if the shift is, and real otherwise.
        rtol : float
            The relative error in ``x`` that will do.
        transpose : bool
            Whether to solve with the transposed matrix, without conjugation. Only
            `adjoint_gradient` passes it, by keyword, so other uses need not have this argument.

        Returns
        -------
        ndarray
        """


class UserSolver(ShiftedSolver):
    costs = SolverCosts(UNKNOWN_SETUP, contraction=KRYLOV_CONTRACTION, exact=False)

    def __init__(self, space: Space, stats: Stats, solver: LinearSolver) -> None:
        super().__init__(space, stats)
        self._solver, self._has_worked = solver, False
        self.name = str(getattr(solver, "name", type(solver).__name__))

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self._jac, self._mass = jac, mass
        self._solver.set_jacobian(jac, mass.as_csr())

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.stats.nlu += len(shifts)
        self._untried = dict(enumerate(shifts))
        try:
            self._solver.set_shifts(tuple(shifts))
        except np.linalg.LinAlgError:
            raise SingularShift from None

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        try:
            x = np.array(self._solver.solve(index, rhs.copy(), rtol))
        except np.linalg.LinAlgError:
            raise SingularShift from None
        if x.shape != rhs.shape or (rhs.dtype.kind == "c" and x.dtype.kind != "c"):
            raise ValueError(
                f"`linear_solver.solve` returned {x.dtype} of shape {x.shape} for a right-hand "
                f"side of {rhs.dtype} and shape {rhs.shape}: they must match."
            )
        x = x.astype(complex) if rhs.dtype.kind == "c" else x.real.astype(float)
        if index in self._untried:
            self._try_out(index, rhs, x, norm)
        return x

    def _try_out(self, index: int, rhs: np.ndarray, x: np.ndarray, norm: Norm) -> None:
        """Refuse results of the wrong sign or far too small, which would pass for convergence."""
        shift, mass = self._untried[index], self._mass
        shifted_mass = abs(shift) * np.abs(mass.diagonal) * norm.sizes()
        scale = np.divide(
            1.0, shifted_mass, out=np.zeros_like(shifted_mass), where=shifted_mass > 0
        )

        def size(v: np.ndarray) -> float:
            return norm.from_squares(float(np.sum(np.abs(scale * v) ** 2)))

        wanted = size(rhs)
        if not 1e-3 < wanted < np.inf:  # an iteration may rightly ignore so little
            return
        product = self._jac @ x.real + (1j * (self._jac @ x.imag) if shift.imag else 0)
        image = shift * mass.apply(x) - product
        del self._untried[index]
        if size(image) > 0.01 * wanted and size(image + rhs) > 0.1 * wanted:
            self._has_worked = True
        elif size(image) < np.inf or not self._has_worked:  # later, a NaN may be a singular shift
            raise UnsuitableSolver(
                "`linear_solver.solve` does not solve (shifts[index] * mass - jac) x = rhs: check "
                "its signs and scaling."
            )
