"""The stage equations ``M(t, Y) Y' = f(t, Y)`` with the true mass; a check of the frozen one."""

from collections.abc import Callable, Sequence

import numpy as np

from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.nonlinear.jacobian.check import OverstatedStiffness
from mol_rk.problem.diagnostics import largest_component
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

# A frozen mass that is so many times the true one shrinks Newton's corrections and the filtered
# error as much. A lower factor fails more steps in which the mass falls steeply.
_OVERSTATED = 2.5
# The norm of what such a mass may hide in a step, under error control.
_HARMLESS = 0.03
# The same with fixed steps, where the norm is relative to the state.
_HARMLESS_IF_FIXED = 1e-9


def subtract_mass_terms(
    mass: Mass,
    coupling: Coupling,
    stages: tuple[Sequence[float], np.ndarray, np.ndarray],
    known: np.ndarray | None,
    rhs: np.ndarray,
) -> None:
    """Turn `fun` at ``times, y, z`` into the residual, for the slopes ``C z − known``."""
    times, y, z = stages
    slopes = coupling.matrix @ z
    if known is not None:
        slopes -= known
    for k, t in enumerate(times):
        rhs[k] -= mass.product(t, y + z[k], slopes[k])


def has_moving_constraints(system: System) -> bool:
    """Whether the mass varies and is singular, with no row of zeros to say where."""
    mass = system.mass
    if not mass.varies or not np.diff(mass.as_csr().indptr).all():
        return False
    return MassSolver(mass, system.space).singular


def twice(correct: Callable[[], float]) -> Callable[[], float]:
    """Two corrections as one iteration, for constraints that move.

    The frozen mass then passes an error on from the differential to the algebraic variables
    undiminished, however short the step. Only the next correction removes it.
    """
    return lambda: correct() + correct()


def checked_residual(
    system: System,
    end: tuple[float, np.ndarray, np.ndarray],
    slope: np.ndarray,
    h: float,
    norm: Norm,
    adaptive: bool,
) -> np.ndarray:
    """``f − M y'`` at the `end` of a step, ``t, y, f(t, y)``, where ``h y' = slope``.

    Where the frozen mass is far above the true one, corrections and the filtered error are tiny
    although the residual is not. Then the step fails.
    """
    (t, y, f), frozen = end, np.abs(system.mass.diagonal)
    mass = system.mass.at(t, y)
    residual, true = f - mass.apply(slope) / h, np.abs(mass.diagonal)
    suspect = (frozen > _OVERSTATED * true) & (true > 0)
    if suspect.any():
        hidden = np.divide(h * residual, true, out=np.zeros_like(true), where=suspect)
        if norm(hidden) > (_HARMLESS if adaptive else _HARMLESS_IF_FIXED):
            index = largest_component(system, hidden, norm)
            raise OverstatedStiffness(f"`mass` falls too steeply for component {index}")
    return residual
