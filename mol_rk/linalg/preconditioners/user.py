"""The user's own preconditioner."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mol_rk.linalg.base import KRYLOV_CONTRACTION, UNKNOWN_SETUP, SolverCosts
from mol_rk.linalg.passes import by_parts
from mol_rk.linalg.preconditioners.base import Preconditioner
from mol_rk.problem.forms import varies
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space


class UserPreconditioner(Preconditioner):
    """`given` is an approximate inverse, or gives one of ``sigma M − J`` for a real sigma."""

    name = "krylov"

    def __init__(self, given: Any, space: Space) -> None:
        self._given, self._space = given, space
        setup = UNKNOWN_SETUP if varies(given) else 0.0
        self.cost = SolverCosts(setup, contraction=KRYLOV_CONTRACTION, exact=False)

    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        given = self._given
        self._inverses = [
            self._checked(given(abs(shift)) if varies(given) else given) for shift in shifts
        ]

    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        return by_parts(self._inverses[group], block)

    def _checked(self, inverse: Any) -> Callable[[np.ndarray], np.ndarray]:
        dtype = complex if self._space.paired else float
        size = self._space.size // (1 + self._space.paired)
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

        return apply
