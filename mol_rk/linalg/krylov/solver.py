"""GMRES that needs only products with ``J``, with the user's preconditioner if there is one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mol_rk.jacobian.discovered import MatrixFree
from mol_rk.linalg.base import NEWTON_RTOL, ShiftedSolver, SolverBreakdown, SolverCosts
from mol_rk.linalg.krylov.gmres import gmres
from mol_rk.problem.forms import varies
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats

Apply = Callable[[np.ndarray], np.ndarray]
_ITERATION_LIMIT = 2000
_FIRST_RESTART, _LAST_RESTART = 30, 480
_BASIS_ENTRIES = 2e6  # beyond which a longer basis costs more than it saves


class KrylovSolver(ShiftedSolver):
    """`preconditioner(sigma)` gives an approximate inverse of ``sigma M − J`` for a real sigma.

    Without one, a matrix-free Jacobian may bring its own. It acts from the right, so a poor one
    costs iterations but cannot hide a residual.
    """

    name = "krylov"

    def __init__(self, space: Space, stats: Stats, preconditioner: Any = None) -> None:
        super().__init__(space, stats)
        self._preconditioner = preconditioner
        self._caution, self._restart = 1.0, _FIRST_RESTART
        setup = 10.0 if varies(preconditioner) else 0.0
        self.costs = SolverCosts(setup, contraction=0.1 * NEWTON_RTOL, exact=False)

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self._jac, self._mass = jac, mass
        # What stands for σ M in a row without mass. It is found with the next shifts.
        self._algebraic: np.ndarray | float | None = 1.0 if mass.diagonal.all() else None

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        if self._algebraic is None:
            sizes = norm.sizes()
            probes = sizes * np.random.default_rng(0).normal(size=(3, len(sizes)))
            response = np.max([np.abs(_by_parts(self._jac.__matmul__, v)) for v in probes], axis=0)
            self._algebraic = np.where(response > 0, response / sizes, 1.0)
        self._shifts = shifts
        self._inverses = [self._approximate_inverse(shift) for shift in shifts]

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        shift, inverse = self._shifts[index], self._inverses[index]
        jac, mass, sizes = self._jac, self._mass, norm.sizes()
        sizes /= math.sqrt(self.space.max(sizes.max(initial=1.0)))  # or `units` may overflow
        assert self._algebraic is not None
        # In these units the residual of a dissipative problem bounds the error.
        shifted_mass = abs(shift) * np.abs(mass.diagonal)
        units = sizes * np.where(shifted_mass > 0, shifted_mass, self._algebraic)

        def state(v: np.ndarray) -> np.ndarray:
            return sizes * v if inverse is None else inverse(units * v)

        def operator(v: np.ndarray) -> np.ndarray:
            x = state(v)
            return (shift * mass.apply(x) - _by_parts(jac.__matmul__, x)) / units

        # A residual says little about the error, so ask for more than the caller does.
        target = max(0.1 * self._caution * rtol, 1e-13)
        while True:
            v, count, converged = gmres(
                operator, rhs / units, target, self.space, _ITERATION_LIMIT, self._restart
            )
            self.stats.linear_iterations += count
            if converged:
                return state(v)
            if count < self._restart or not self._lengthen_basis():
                raise SolverBreakdown(
                    f"GMRES did not converge in {count} iterations, and may need a better "
                    "`preconditioner`"
                )

    def observe(self, rate: float, norm: Norm) -> bool:
        if rate < 0.3 or self._caution < 1e-3:
            return False
        self._caution /= 5
        return True

    def _lengthen_basis(self) -> bool:
        longer = 4 * self._restart
        if longer > _LAST_RESTART or longer * self.space.global_size > _BASIS_ENTRIES:
            return False
        self._restart = longer
        return True

    def _approximate_inverse(self, shift: complex) -> Apply | None:
        given = self._preconditioner
        if given is None:
            circulant = self._jac.circulant if isinstance(self._jac, MatrixFree) else None
            return (
                None if circulant is None else circulant.shifted_inverse(shift, self._mass.diagonal)
            )
        inverse = given(abs(shift)) if varies(given) else given
        dtype = complex if self.space.paired else float
        size = self.space.size // (1 + self.space.paired)
        shape = getattr(inverse, "shape", None)
        if shape != (size, size) and (shape is not None or not callable(inverse)):
            raise TypeError(
                f"`preconditioner` must be, or return, a matrix or LinearOperator of shape "
                f"({size}, {size}), or return a function of a vector; not {inverse!r:.60}."
            )

        def apply(r: np.ndarray) -> np.ndarray:
            x = np.ravel(inverse(r.view(dtype)) if callable(inverse) else inverse @ r.view(dtype))
            if x.size != size:
                raise TypeError(f"`preconditioner` gave {x.size} values for a vector of {size}.")
            return x.astype(dtype).view(float)

        return partial(_by_parts, apply)


def _by_parts(apply: Apply, v: np.ndarray) -> np.ndarray:
    """Apply the user's real operator to a vector that may be complex."""
    if v.dtype.kind != "c":
        return np.array(apply(v.copy()), dtype=float).ravel()
    return _by_parts(apply, v.real) + 1j * _by_parts(apply, v.imag)
