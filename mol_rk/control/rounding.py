"""What the rounding errors of ``fun`` do to a step.

They are measured as in Moré and Wild, *Estimating computational noise* (2011): differences of high
order, over points so close that the smooth part of ``fun`` leaves no trace in them.
"""

import math
from contextlib import suppress

import numpy as np

from mol_rk.problem.calls.probing import EPS, probe
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import Attempt, State, Stepper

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
# The steady state must lie within so many tolerances. More lets a rest begin sooner.
_NEAR = 0.01
# A rest is looked for once rounding in a row could move the state by so many tolerances in a step.
# A higher bound lets the state drift further before, and a lower one wastes calls on looking.
_NOTICEABLE = 1e-3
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
    damps those errors, and they would bound the step size for ever. The proof of a rest is a state
    very near by at which `fun` is all noise. How small a real force is does not count.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._system = stepper, stepper.system
        self._noise: np.ndarray | None = None  # in each row of `fun`, while the state rests
        self._chances = 0  # steps since the last rest after which another might have begun

    @property
    def has_begun(self) -> bool:
        return self._noise is not None

    def begin_if_steady(self, attempt: Attempt) -> None:
        """Begin at the end of this accepted step, if it was so long that rounding matters."""
        stepper, system, state, norm = self._stepper, self._system, attempt.end, attempt.norm
        h = state.t - attempt.step.t_start
        if attempt.costs is None or norm(state.y - attempt.step.y_start) > 1:
            return
        if h * stepper.stiffness(norm) * EPS < _NOTICEABLE * system.space.least_rtol:
            return
        self._chances += 1
        if self._chances.bit_count() > 1:  # so that a slow drift costs few calls
            return
        # A kink lies on one side of the state at most, and noise is on both.
        sides = [_noise_samples(system, state, way * _FINE_SPACING * _BESIDE) for way in (1, -1)]
        noise = np.minimum(*(_response(stepper, samples, norm) for samples in sides))

        def moves(f: np.ndarray) -> np.ndarray:
            return ~(_response(stepper, f[None], norm) <= _MARGIN * noise) & (f != 0)

        y, f = _relaxed(stepper, state, norm)
        moving = moves(f)
        # A species that is used up has no noise, and only at zero itself no force.
        used_up = moving & (np.abs(y) * norm.weights <= _NEAR)
        if system.space.any(used_up.any()):
            moving = moves(probe(system.function.consume, state.t, y * ~used_up))
        if not system.space.any(bool(moving.any())):
            self._noise, self._chances = np.abs(sides).max(axis=1).min(axis=0), 0

    def lasts(self, state: State, t_end: float) -> bool:
        """Whether `fun` keeps its value until `t_end`. If not, the rest has ended."""
        system, noise = self._system, self._noise
        times = (state.t + share * (t_end - state.t) for share in _CHECKED_TIMES)
        changes = (np.abs(probe(system.function, t, state.y) - state.f) for t in times)
        if any(system.space.any(not (change <= noise).all()) for change in changes):
            self.end()
        return self.has_begun

    def end(self) -> None:
        self._noise = None


def _relaxed(stepper: Stepper, state: State, norm: Norm) -> tuple[np.ndarray, np.ndarray]:
    """The state without what inexact solves have left in stiff components, and `fun` there."""
    y, f = state.y, state.f
    with suppress(StepFailure):
        for _ in range(_RELAXATIONS):
            better = y + stepper.response(f, norm).real
            if not norm(better - state.y) <= _NEAR:
                break
            y, f = better, probe(stepper.system.function, state.t, better)
    return y, f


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
