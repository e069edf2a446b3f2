"""Solves with a Jacobian that is a sparse stencil plus a dense remainder.

A mean, an inner Poisson solve or radiation between walls fills rows of ``J``. Leaving such terms
out is not safe: in ``k (mean(y) − y)`` the stencil is stiff where the whole is not, and Newton's
iteration would freeze the mean unnoticed. So any solver for the stencil serves as a preconditioner,
and products with the whole Jacobian decide.
"""

from collections.abc import Sequence

import numpy as np

from mol_rk.jacobian.sources import WithStencil
from mol_rk.linalg.base import NEWTON_RTOL, Accelerator, ShiftedSolver, SolverBreakdown, SolverCosts
from mol_rk.linalg.coupling import Coupling
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm

# Iterations of one solve, each of which keeps two vectors. More admit a remainder of higher rank,
# and put off the turn to a shorter step or to dense differences.
_MOST_ITERATIONS = 30
# No solve is asked for more than this relative accuracy, which is that of a product by differences.
_LEAST_RTOL = 1e-7


def stored_part(jac: Matrix) -> Matrix:
    """What a linear solver is set up with: the stencil, if `jac` brings one."""
    return jac.stencil if isinstance(jac, WithStencil) else jac


def with_remainder(inner: ShiftedSolver, jac: Matrix, mass: Mass) -> ShiftedSolver:
    """A solver for `jac`, from one that has been given its `stored_part`."""
    return RemainderSolver(inner, jac, mass) if isinstance(jac, WithStencil) else inner


class RemainderSolver(ShiftedSolver):
    """Takes the answer of `inner` where the remainder hardly changes it, and iterates otherwise.

    A residual is measured over ``σ M``, where it bounds the error of a dissipative problem.
    """

    def __init__(self, inner: ShiftedSolver, jac: WithStencil, mass: Mass) -> None:
        super().__init__(inner.space, inner.stats)
        self._inner, self.name, self.passes = inner, inner.name, inner.passes
        self._jac, self._mass, self._stencil = jac, mass, jac.stencil

    @property
    def costs(self) -> SolverCosts:  # type: ignore[override]
        return self._inner.costs._replace(exact=False)

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        raise TypeError("Each Jacobian gets a solver of its own from `with_remainder`.")

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self._inner.set_shifts(shifts, norm)
        self._shifts, self._masses, sizes = shifts, np.abs(self._mass.diagonal), norm.sizes()
        # The residual of a constraint bounds no error, so there the remainder never counts as weak.
        self._is_weak = bool(self._masses.all())
        # What stands for σ M in a row without mass.
        self._algebraic = np.where(self._masses > 0, 0.0, abs(self._stencil) @ sizes / sizes)

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        """GCR, since the preconditioner may be an iteration too (Eisenstat, Elman and Schultz)."""
        shift, rtol = self._shifts[index], max(rtol, _LEAST_RTOL)
        sizes, units = norm.sizes(), self._units(shift)
        x, residual = np.zeros_like(rhs), rhs / (units * sizes)
        whole = np.linalg.norm(residual)
        basis: list[tuple[np.ndarray, np.ndarray]] = []
        while residual.any():
            if len(basis) == _MOST_ITERATIONS:
                raise RemainderStalls("the iteration on the Jacobian's stencil does not converge")
            z = self._inner.solve(
                index, residual * units * sizes, NEWTON_RTOL if basis else rtol, norm
            )
            product = self._jac @ z
            if self._is_weak and not basis and self._is_negligible(z, product, units, rtol, norm):
                return z
            self.stats.linear_iterations += 1
            image = (shift * self._mass.apply(z) - product) / (units * sizes)
            for old, old_image in basis:
                overlap = np.vdot(old_image, image)
                z, image = z - overlap * old, image - overlap * old_image
            length = np.linalg.norm(image)
            if not 0 < length < np.inf:
                raise RemainderStalls("the iteration on the Jacobian's stencil has broken down")
            basis.append((z / length, image / length))
            share = np.vdot(image, residual) / length**2
            x, residual = x + share * z, residual - share * image
            if np.linalg.norm(residual) <= rtol * min(whole, np.linalg.norm(x / sizes)):
                break
        return x

    def correct(
        self,
        coupling: Coupling,
        rhs: np.ndarray,
        z: np.ndarray,
        mass: Mass,
        norm: Norm,
        accelerator: Accelerator | None = None,
    ) -> float:
        """First by the inner solver, which may carry all shifts through one pass."""
        if self._is_weak:
            before = z.copy()
            size = self._inner.correct(coupling, rhs, z, mass, norm, accelerator)
            change, units = z[-1] - before[-1], self._units(min(map(abs, coupling.shifts)))
            self._is_weak = self._is_negligible(
                change, self._jac @ change, units, NEWTON_RTOL, norm
            )
            if self._is_weak:
                return size
            z[:] = before
        if not mass.varies:
            return super().correct(coupling, rhs, z, mass, norm)
        change = np.zeros(z.shape)  # here `rhs` is the whole residual
        size = super().correct(coupling, rhs, change, mass, norm)
        z += change
        return size

    def observe(self, rate: float, norm: Norm) -> bool:
        return self._inner.observe(rate, norm)

    def max_growth(self, steps_left: float) -> float:
        return self._inner.max_growth(steps_left)

    def _units(self, shift: complex) -> np.ndarray:
        return abs(shift) * self._masses + self._algebraic

    def _is_negligible(
        self, x: np.ndarray, product: np.ndarray, units: np.ndarray, rtol: float, norm: Norm
    ) -> bool:
        """Whether the remainder would change a solution `x` by less than the share `rtol`."""
        return norm((product - self._stencil @ x) / units) <= rtol * norm(x)


class RemainderStalls(SolverBreakdown):
    """No other solver for the stencil would do better, but a shorter step may."""
