"""Finds the steps for an adjoint, by following two sensitivities in random directions.

The adjoint of a step gives the same gradient as forward sensitivities on that step would. So it
is accurate on steps that resolve those, and a random combination of them stands for all. The
adjoint's own error would be no guide: it jumps at each output time, and most of the transient that
follows has no bearing on the gradient.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.linalg.base import NEWTON_RTOL
from mol_rk.nonlinear.mass.consistent_start import fastest_rate
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm, error_norm
from mol_rk.problem.space import Space
from mol_rk.sensitivity.arguments import Arguments
from mol_rk.sensitivity.by_state import initial_sizes
from mol_rk.sensitivity.column import Column
from mol_rk.sensitivity.linearisation import GRADIENT_ALLOWANCE, Point
from mol_rk.sensitivity.tangent import Tangent
from mol_rk.steppers.interpolant import Step

# Below this share of its first size, a perturbation that decays is followed less closely. A smaller
# share keeps the digits of a gradient by `y0` that has almost died out, for more steps.
_FLOOR = 1e-3
# From so many unknowns, the perturbation is smoothed. A smaller system can afford to follow every
# transient.
_SMOOTHED_FROM = 500
# A step divides a mode that is too fast for it by about this much, or more.
_DAMPING = 30.0
# The largest ratio of the times at which the first steps end. A larger one saves steps, and damps
# the modes between them less well.
_GRADING = 3.0
# The implicit Euler steps of the smoothing. Each costs a solve, and leaves less of the fast modes.
_EULER_STEPS = 8


class Probes:
    """One perturbs the initial state, and the other all parameters."""

    def __init__(self, arguments: Arguments, tangent: Tangent, step: Step) -> None:
        """Begin at the start of the first `step`."""
        p, times, system = arguments.p, arguments.times, tangent.stages.system
        t, y, rng = step.t_start, step.y_start, np.random.default_rng(2)
        self._times, self._start = times, t
        first = times[min(len(times) - 1, int(np.searchsorted(times, t, "right")))]
        sizes = np.where(p == 0, min(1.0, np.abs(p).max(initial=0.0)) or 1.0, p)
        direction = sizes * rng.uniform(0.5, 1.5, len(p))
        noise = rng.uniform(0.5, 1.5, len(y)) * rng.choice([-1.0, 1.0], len(y))
        self._free = _Free(system.space, initial_sizes(system, y), noise)
        tangent.columns.append(self._free)
        if len(p):
            tangent.columns.append(_Forced(system.space, direction, (t, first)))
        point = tangent.restart(t, y)
        self._breaks: list[float] = []  # times that the first steps end on, the earliest last
        if len(y) >= _SMOOTHED_FROM and first > t:
            steps = math.ceil(-math.log(system.space.least_rtol, _DAMPING))
            longest = min(step.t_end - t, (first - t) / _GRADING ** (steps - 1))
            reached = self._smooth(tangent, point, longest)
            while 0 < reached < first - t:
                self._breaks.insert(0, t + reached)
                reached *= _GRADING

    def advance(self, tangent: Tangent, step: Step) -> Iterator[tuple[Step, Sequence[Point]]]:
        """The steps within the state's, up to the last output time."""
        t, columns, last = step.t_start, tangent.columns, self._times[-1]
        while t < min(step.t_end, last):
            end = step.t_end
            # One end of a step between each two breaks is enough.
            while self._breaks and t - self._start > (self._breaks[-1] - self._start) / _GRADING:
                self._breaks.pop()
            if self._breaks and self._breaks[-1] < end:
                end = min(self._breaks[-1], (t + end) / 2)
            for own, points in tangent.advance(step, t, end):
                yield own, points
                if np.ptp(np.searchsorted(self._times, [own.t_start, own.t_end], "right")):
                    for column in columns:
                        column.note_output()
                if self._free in columns and self._free.has_died_out:
                    columns.remove(self._free)
                if own.t_end >= last:
                    return
            t = end

    def _smooth(self, tangent: Tangent, point: Point, longest: float) -> float:
        """Let the perturbation decay under the first Jacobian, and return for how long it has.

        Noise on a fine mesh takes many short steps to decay, which the adjoint need not repeat. A
        long step damps fast modes as they should be, but oscillations too. So the decay lasts only
        as long as nothing can oscillate or grow.
        """
        stages, free = tangent.stages, self._free
        system, matrix = stages.system, stages.matrix
        norm = error_norm(system.space, point.y)
        duration = 1 / max(_undamped_rate(point.jac, system.mass), 1 / longest)
        if fastest_rate(system, matrix, norm) * duration <= _GRADING:
            return 0.0
        stages.renew(point, duration)
        matrix.set_shifts([_EULER_STEPS / duration], norm, 0)
        for _ in range(_EULER_STEPS):
            # An inexact solve for the value, in place of its change, would leave new noise.
            free.value = free.value + matrix.solve(0, matrix.jac @ free.value, NEWTON_RTOL, norm)
        free.begin()
        return duration


def _undamped_rate(jac: Matrix, mass: Mass) -> float:
    """A bound on the frequencies and the rates of growth, after Bendixson and Gershgorin."""
    if isinstance(jac, LinearOperator) or not (mass.diagonal > 0).all():
        return math.inf
    if (
        not mass.is_diagonal
        and abs(mass.as_csr() - mass.as_csr().T).max() > 1e-12 * mass.diagonal.min()
    ):
        return math.inf
    jac = sp.csr_array(jac)
    mirrored = sp.csr_array(jac.T)
    growth = abs(jac + mirrored).sum(axis=1) + 4 * np.minimum(jac.diagonal(), 0)
    rates = (np.maximum(growth, 0) + abs(jac - mirrored).sum(axis=1)) / mass.diagonal
    # A consistent mass of finite elements is at least half of its diagonal.
    return float(rates.max()) / (2 if mass.is_diagonal else 1)


class _Probe(Column):
    """Only the estimate of its error is used, so what the iteration leaves does not add up."""

    allowance = GRADIENT_ALLOWANCE
    adds_up = False


class _Forced(_Probe):
    """Its first transient is left to the other probe: until the first output time, it is judged by
    the size that it would reach if it kept growing."""

    def __init__(self, space: Space, direction: np.ndarray, opening: tuple[float, float]) -> None:
        super().__init__(space, np.zeros(space.size), direction, math.inf)
        self._opening = opening

    def _level_for(self, size: float, span: tuple[float, float]) -> float:
        start, first = self._opening
        return super()._level_for(size, span) * max(1.0, (first - start) / (span[1] - start))


class _Free(_Probe):
    """It is judged by its present size, in the units of the start or of a state that has grown."""

    def __init__(self, space: Space, sizes: np.ndarray, noise: np.ndarray) -> None:
        super().__init__(space, sizes * noise, None, math.inf)
        self._initial = Norm(space, 1 / (space.rtol * sizes))
        self.begin()

    def begin(self) -> None:
        """Take the present value as the initial one."""
        self._floor = _FLOOR * self._initial(self._space.rtol * self.value)
        self.forget()

    @property
    def has_died_out(self) -> bool:
        return self.level < self._space.least_rtol * self._floor

    def _units(self, state: Norm) -> Norm:
        return Norm(self._space, 1 / np.maximum(self._initial.sizes(), state.sizes()))

    def _level_for(self, size: float, span: tuple[float, float]) -> float:
        self._new_level = size
        return max(size, self._floor)
