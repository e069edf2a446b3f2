"""The inverse of a convolution by fast transforms, where a matrix-free Jacobian has found one."""

from collections.abc import Sequence

import numpy as np

from mol_rk.jacobian.discovered import MatrixFree
from mol_rk.linalg.base import KRYLOV_CONTRACTION, SolverCosts
from mol_rk.linalg.preconditioners.base import Preconditioner
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm


class FastTransform(Preconditioner):
    """Where there is no convolution, it does nothing."""

    name = "krylov"
    cost = SolverCosts(0.0, contraction=KRYLOV_CONTRACTION, exact=False)

    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        circulant = jac.circulant if isinstance(jac, MatrixFree) else None
        self._inverses = [
            None if circulant is None else circulant.shifted_inverse(shift, mass.diagonal)
            for shift in shifts
        ]

    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        inverse = self._inverses[group]
        return block if inverse is None else inverse(block)

    def is_identity(self, group: int) -> bool:
        return self._inverses[group] is None
