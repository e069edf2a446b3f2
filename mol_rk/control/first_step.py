"""The size of the first step, after Hairer, Nørsett and Wanner, section II.4."""

import math

import numpy as np

from mol_rk.problem.calls.probing import probe
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import State

# The explicit trial step changes the state by this share, and the first step is at most its
# inverse times the trial. A larger share reaches further, and may leave the domain of `fun`.
_TRIAL_CHANGE = 0.01
# The trial step of a state at rest, as a share of the span.
_TRIAL_AT_REST = 1e-4
# The same in units of time, where the span is endless.
_TRIAL_WITHOUT_SCALE = 1e-6


def first_step(system: System, state: State, room: float, error_order: int, norm: Norm) -> float:
    """Guess from the solution's first two derivatives, in a way that no unit enters."""
    diagonal = system.mass.diagonal
    inverse = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    slope = inverse * state.f
    size, speed = max(1.0, norm(state.y)), norm(slope)
    if 0 < speed < math.inf:
        trial = min(_TRIAL_CHANGE * size / speed, room / 2)
    else:
        trial = _TRIAL_AT_REST * room if room < math.inf else _TRIAL_WITHOUT_SCALE
    ahead = probe(system.function.consume, state.t + trial, state.y + trial * slope)
    curvature = norm(inverse * ahead - slope) / trial
    if not curvature < math.inf:
        return min(trial, room)
    time_scale = math.sqrt(size / curvature) if curvature else math.inf
    return min(trial / _TRIAL_CHANGE, time_scale * size ** (-1 / (error_order + 1)), room)
