"""What the rounding errors of ``fun`` do to a step.

They are measured as in Moré and Wild, *Estimating computational noise* (2011): differences of high
order, over points so close that the smooth part of ``fun`` leaves no trace in them.
"""

import math
from contextlib import suppress

import numpy as np

from mol_rk.problem.calls.probing import probe
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import State, Stepper

_ORDER, _SAMPLES = 4, 6  # of the differences; more samples make an underestimate rarer
# Relative spacings of the points. The narrow one still moves a number in single precision.
_NARROW, _WIDE = 1.3e-6, 7e-5
_MARGIN = 4.0  # by which a motion must exceed the noise to count as real
_NEGLIGIBLE = 0.01  # tolerances that a component may be left behind by while it counts as at rest
_RELAXATIONS = 3  # each costs a call and a solve, and gains what one cycle does
_CHECKED_TIMES = 0.155, 0.645, 1.0  # shares of a step at rest, about the nodes of Radau IIA


def noise_in_a_step(stepper: Stepper, state: State, norm: Norm) -> float:
    """How far rounding in `fun` moves the state in a step like the last, in tolerances."""
    narrow, wide = (
        norm(_response(stepper, _noise_samples(stepper.system, state, spacing), norm))
        for spacing in (_NARROW, _WIDE)
    )
    # A kink or a steep term also shows in the differences, but unlike noise it grows with them.
    return narrow if wide < _MARGIN * narrow else 0.0


def noise_at_rest(
    stepper: Stepper, state: State, time_left: float, norm: Norm
) -> np.ndarray | None:
    """The size of the noise in each row of `fun`, if nothing else still moves the state.

    At a steady state with a singular Jacobian, such as diffusion between insulating walls, nothing
    damps this noise, and it bounds the step size for ever.
    """
    system, f = stepper.system, _relaxed_rhs(stepper, state, norm)
    samples = _noise_samples(system, state, _NARROW)
    explained = _response(stepper, f[None], norm) <= _MARGIN * _response(stepper, samples, norm)
    if not system.mass.varies:  # or a force that moves nothing now may do so later
        masses = np.abs(system.mass.diagonal)
        explained |= np.abs(f) * norm.weights <= _NEGLIGIBLE / time_left * masses
    return None if system.space.any(not explained.all()) else np.abs(samples).max(axis=0)


def stays_at_rest(system: System, state: State, t_end: float, noise: np.ndarray) -> bool:
    """Whether `fun` keeps its value at this state until `t_end`, but for `noise`."""
    times = (state.t + share * (t_end - state.t) for share in _CHECKED_TIMES)
    changes = (np.abs(probe(system.function, t, state.y) - state.f) for t in times)
    return not any(system.space.any(not (change <= noise).all()) for change in changes)


def _relaxed_rhs(stepper: Stepper, state: State, norm: Norm) -> np.ndarray:
    """`fun` without what inexact solves have left in stiff components, which is no motion."""
    y, f = state.y, state.f
    with suppress(StepFailure):
        for _ in range(_RELAXATIONS):
            y = y + stepper.response(f, norm).real
            if not norm(y - state.y) <= _NEGLIGIBLE:
                break
            f = probe(stepper.system.function, state.t, y)
    return f


def _noise_samples(system: System, state: State, spacing: float) -> np.ndarray:
    # Along y itself, so that rows which round alike at y still do, and their errors add up.
    points = np.arange(_ORDER + _SAMPLES) - (_ORDER + _SAMPLES) // 2
    values = [probe(system.function.consume, state.t, state.y * (1 - k * spacing)) for k in points]
    return np.diff(values, _ORDER, axis=0) / math.sqrt(math.comb(2 * _ORDER, _ORDER))


def _response(stepper: Stepper, rows: np.ndarray, norm: Norm) -> np.ndarray:
    """For each component, the largest response to any of the `rows`, or NaN."""
    try:
        return np.abs([stepper.response(row, norm) for row in rows]).max(axis=0)
    except StepFailure:
        return np.full(rows.shape[1], np.nan)
