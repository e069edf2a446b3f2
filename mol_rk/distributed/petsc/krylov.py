"""PETSc's Krylov method on one shifted system, measured in the tolerances' norm."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.petsc.options import PREFIX
from mol_rk.linalg.base import UnsuitableSolver

Apply = Callable[[np.ndarray], np.ndarray]
# This is the smallest relative residual that rounding lets an iteration reach.
FINEST = 1e-13
# A solve is given up after so many iterations, since a shorter step is then cheaper.
_ITERATION_LIMIT = 200
# Every solve must reduce its residual to this share at least.
_LOOSEST = 0.5
# Up to this condition number, the residual is a fair measure of the error.
_HARMLESS = 4.0
_NEED_SYMMETRY = ("cg", "cr", "minres", "symmlq", "groppcg", "pipecg", "pipecr", "fcg", "pipefcg")


class _Shell:
    """The context of a Python Mat or PC.

    It holds its function only during a solve: a reference cycle through PETSc is never freed.
    """

    function: Apply | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        assert self.function is not None
        y.setArray(self.function(x.getArray(readonly=True)))

    apply = mult


class _Goal:
    """The convergence test. Slow convergence means that the residual understates the error."""

    def __init__(self, reasons: Any) -> None:
        self._reasons, self._first = reasons, 1.0
        self.rtol, self.patience = 1.0, math.inf

    def __call__(self, _: Any, iteration: int, norm: float) -> int:
        if not iteration:
            self._first = norm
        if not norm < math.inf or iteration > self.patience:
            return self._reasons.DIVERGED_BREAKDOWN
        if norm <= FINEST * self._first:
            return self._reasons.CONVERGED_RTOL
        fall = norm / self._first
        if fall > self.rtol:
            return 0
        rate = fall ** (1 / iteration)
        condition = ((1 + rate) / (1 - rate)) ** 2  # by Chebyshev's bound
        return self._reasons.CONVERGED_RTOL if fall * condition <= _HARMLESS * self.rtol else 0


def _destroy(*objects: Any) -> None:
    for one in objects:
        one.destroy()


class Krylov:
    """A KSP for real vectors, or for complex ones as real and imaginary parts side by side."""

    def __init__(self, size: int, global_size: int, paired: bool, comm: Any) -> None:
        petsc = load_petsc()
        self._dtype = complex if paired else float
        self._operator, self._inverse = _Shell(), _Shell()
        sizes = (1 + paired) * size, (1 + paired) * global_size
        matrix = petsc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        matrix.setUp()
        self._x, self._b = matrix.createVecs()
        self._ksp = ksp = petsc.KSP().create(comm)
        # PETSc's own clean-up runs after Python has shut down, too late for these two.
        weakref.finalize(self, _destroy, ksp, matrix)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.setType("fgmres")  # it takes one cycle less than GMRES, and few are needed
        ksp.setTolerances(rtol=_LOOSEST, max_it=_ITERATION_LIMIT)
        pc = ksp.getPC()
        pc.setOptionsPrefix(f"{PREFIX}shell_")  # the user's options are for the one inside it
        pc.setType("python")
        pc.setPythonContext(self._inverse)
        pc.destroy()  # only this handle
        ksp.setFromOptions()
        if paired and ksp.getType() in _NEED_SYMMETRY:
            ksp.setType("fgmres")
        self._goal = _Goal(petsc.KSP.ConvergedReason)
        ksp.setConvergenceTest(self._goal)
        self.name, self.loosest = ksp.getType(), min(_LOOSEST, ksp.getTolerances()[0])
        self.sees_true_residual = self.name == "fgmres"
        if ksp.getNormType() == petsc.KSP.NormType.NONE:
            raise UnsuitableSolver(
                f"PETSc's KSP {self.name!r} is set not to test convergence. One preconditioner "
                f"serves many shifts, so it is never exact: leave out -{PREFIX}ksp_type."
            )

    def solve(
        self,
        operator: Apply,
        inverse: Apply,
        rhs: np.ndarray,
        weights: np.ndarray,
        diagonal: np.ndarray,
        rtol: float,
        patience: float,
    ) -> tuple[np.ndarray, int, bool]:
        """Return the solution, the iterations taken, and whether they converged.

        Unknowns are scaled by `weights`, and equations so that their residual is measured alike.
        """
        rows = 1 / weights if self.name in _NEED_SYMMETRY else weights / diagonal
        dtype, ksp = self._dtype, self._ksp
        self._operator.function = lambda v: (rows * operator(v.view(dtype) / weights)).view(float)
        self._inverse.function = lambda v: (weights * inverse(v.view(dtype) / rows)).view(float)
        try:
            self._b.setArray((rows * rhs).view(float))
            self._goal.rtol, self._goal.patience = rtol, patience
            ksp.solve(self._b, self._x)
        finally:
            self._operator.function = self._inverse.function = None
        x = self._x.getArray(readonly=True).view(dtype) / weights
        return x, ksp.getIterationNumber(), ksp.getConvergedReason() > 0
