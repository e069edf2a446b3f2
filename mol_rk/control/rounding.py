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

# The order of the differences.
_ORDER = 4
# The differences that are taken. More make an underestimate rarer, and cost a call each.
_SAMPLES = 6
# The relative spacing of the points. It still moves a number in single precision.
_SPACING = 1.3e-6
# A second spacing, at which a kink or a steep term shows as larger, and noise does not.
_WIDE_SPACING = 7e-5
# The spacing for judging a rest. It is so near to rounding that a kink adds almost nothing.
_FINE_SPACING = 1.1e-13
# The factor by which a motion must exceed the noise to count as real.
_MARGIN = 4.0
# The tolerances by which all the rests of a run together may leave a component behind.
_ALLOWANCE = 0.01
# So many corrections seek the steady state. Each costs a call and a solve.
_RELAXATIONS = 3
# The shares of a step at rest at which `fun` is read: about the nodes of Radau IIA.
_CHECKED_TIMES = 0.155, 0.645, 1.0

_BESIDE = np.arange(_ORDER + _SAMPLES)
_AROUND = _BESIDE - len(_BESIDE) // 2


def noise_in_a_step(stepper: Stepper, state: State, norm: Norm) -> float:
    """How far rounding in `fun` moves the state in a step like the last, in tolerances."""
    narrow, wide = (
        norm(_response(stepper, _noise_samples(stepper.system, state, spacing * _AROUND), norm))
        for spacing in (_SPACING, _WIDE_SPACING)
    )
    # A kink or a steep term also shows in the differences, but unlike noise it grows with them.
    return narrow if wide < _MARGIN * narrow else 0.0


class Rest:
    """Lets a state stand still that nothing but the rounding errors of `fun` moves.

    At a steady state with a singular Jacobian, such as diffusion between insulating walls, nothing
    damps those errors, and they would bound the step size for ever. A force above the noise, such
    as that on a species which is almost used up, is counted against an allowance for the whole run.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._system, self._allowance = stepper, stepper.system, _ALLOWANCE
        self._noise: np.ndarray | None = None  # in each row of `fun`, while the state rests
        self._speed = 0.0  # in tolerances for a unit of time, of the motion that is left out

    @property
    def has_begun(self) -> bool:
        return self._noise is not None

    def begin_if_steady(self, state: State, h: float, norm: Norm) -> None:
        """Begin if a step of size `h` at rest would be allowed."""
        stepper, system = self._stepper, self._system
        f = _relaxed_rhs(stepper, state, norm)
        # A kink lies on one side of the state at most, and noise is on both.
        sides = [_noise_samples(system, state, way * _FINE_SPACING * _BESIDE) for way in (1, -1)]
        noise = np.minimum(*(_response(stepper, samples, norm) for samples in sides))
        is_noise = _response(stepper, f[None], norm) <= _MARGIN * noise
        # With a mass that varies, a force that moves nothing now may do so later.
        masses = 0.0 if system.mass.varies else np.abs(system.mass.diagonal)
        speeds = np.where(is_noise | (f == 0), 0.0, np.abs(f) * norm.weights / masses)
        self._speed = system.space.max(np.nan_to_num(speeds, nan=math.inf).max(initial=0.0))
        if h * self._speed <= self._allowance:
            self._noise = np.abs(sides).max(axis=1).min(axis=0)

    def lasts(self, state: State, t_end: float) -> bool:
        """Whether the state may stand still until `t_end`. If not, the rest has ended."""
        system, h, noise = self._system, t_end - state.t, self._noise
        times = (state.t + share * h for share in _CHECKED_TIMES)
        changes = (np.abs(probe(system.function, t, state.y) - state.f) for t in times)
        if h * self._speed > self._allowance or any(
            system.space.any(not (change <= noise).all()) for change in changes
        ):
            self.end()
            return False
        self._allowance -= h * self._speed
        return True

    def end(self) -> None:
        self._noise = None


def _relaxed_rhs(stepper: Stepper, state: State, norm: Norm) -> np.ndarray:
    """`fun` without what inexact solves have left in stiff components, which is no motion."""
    y, f = state.y, state.f
    with suppress(StepFailure):
        for _ in range(_RELAXATIONS):
            y = y + stepper.response(f, norm).real
            if not norm(y - state.y) <= _ALLOWANCE:
                break
            f = probe(stepper.system.function, state.t, y)
    return f


def _noise_samples(system: System, state: State, offsets: np.ndarray) -> np.ndarray:
    # Along y itself, so that rows which round alike at y still do, and their errors add up.
    values = [probe(system.function.consume, state.t, state.y * (1 - part)) for part in offsets]
    return np.diff(values, _ORDER, axis=0) / math.sqrt(math.comb(2 * _ORDER, _ORDER))


def _response(stepper: Stepper, rows: np.ndarray, norm: Norm) -> np.ndarray:
    """For each component, the largest response to any of the `rows`, or NaN."""
    try:
        return np.abs([stepper.response(row, norm) for row in rows]).max(axis=0)
    except StepFailure:
        return np.full(rows.shape[1], np.nan)
