"""Finds the steps for an adjoint, by following two sensitivities in random directions.

The adjoint of a step gives the same gradient as forward sensitivities on that step would. So it
is accurate on steps that resolve those, and a random combination of them stands for all. The
adjoint's own error would be no guide: it jumps at each output time, and most of the transient that
follows has no bearing on the gradient.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.linalg.base import NEWTON_RTOL
from mol_rk.nonlinear.mass.consistent_start import fastest_rate
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm, error_norm
from mol_rk.problem.space import Space
from mol_rk.sensitivity.arguments import Arguments
from mol_rk.sensitivity.column import Column, radau
from mol_rk.sensitivity.derivatives.by_state import sizes_of
from mol_rk.sensitivity.derivatives.linearisation import Point
from mol_rk.sensitivity.run import Setup
from mol_rk.sensitivity.tangent import Substep, Tangent
from mol_rk.steppers.interpolant import Step

_ALLOWANCE = 6.0  # a gradient takes a mean of the error that the estimate bounds in each component
_ITERATION_SHARE = 0.5  # of that allowance; more would pass for the error of the step
_FLOOR = 1e-3  # of its first size, below which a perturbation that decays is followed less closely
_SMOOTHED_FROM = 500  # unknowns; a smaller system can afford to follow every transient
# A step divides a mode that is too fast for it by about this much, or more.
_DAMPING = 30.0
_GRADING = 3.0  # the ratio of the times at which the first steps end, at the most
_EULER_STEPS = 8  # each costs a solve, and more of them leave less of the fast modes
_VISIBLE = 0.3  # of one unknown's perturbation: what smoothing may lose without noticing


class Probes:
    """One perturbs all parameters, and the other the initial state."""

    def __init__(self, arguments: Arguments, setup: Setup) -> None:
        options, p, times = arguments.options, arguments.p, arguments.times
        self._setup, self._start, self._last = setup, options.start, times[-1]
        self._first = times[
            min(len(times) - 1, int(np.searchsorted(times, options.start, "right")))
        ]
        self._rng, space = np.random.default_rng(2), setup.stages.system.space
        columns: list[Column] = []
        if len(p):
            sizes = np.where(p == 0, min(1.0, np.abs(p).max()) or 1.0, p)
            direction = sizes * self._rng.uniform(0.5, 1.5, len(p))
            columns.append(_Forced(space, direction, (options.start, self._first)))
        self._all, self._times = list(columns), times
        duration = options.end - options.start
        self._tangent = Tangent(setup.linearisation, setup.stages, columns, duration)
        self._breaks: list[float] = []  # times that the first steps end on, the earliest last

    @property
    def amplification(self) -> float:
        return max((column.amplification for column in self._all), default=1.0)

    def restart(self, step: Step) -> None:
        """Begin at the start of the run, or after a stop."""
        tangent, system, t = self._tangent, self._setup.stages.system, step.t_start
        if t > self._start:
            tangent.restart(t, step.y_start, self._setup.singular)
            return
        # An unknown that starts at zero has shown no size of its own.
        sizes, y = sizes_of(system, step.y_start), step.y_start
        sizes = np.where(y == 0, sizes.max(), sizes)
        noise = self._rng.uniform(0.5, 1.5, len(y)) * self._rng.choice([-1.0, 1.0], len(y))
        self._free = _Free(system.space, sizes, noise)
        tangent.columns.insert(0, self._free)
        self._all.append(self._free)
        point = tangent.restart(t, y, self._setup.singular)
        if len(y) >= _SMOOTHED_FROM and self._first > t:
            steps = math.ceil(-math.log(system.space.least_rtol, _DAMPING))
            gap = self._first - t
            reached = self._smooth(point, min(step.t_end - t, gap / _GRADING ** (steps - 1)))
            while 0 < reached < gap:
                self._breaks.insert(0, t + reached)
                reached *= _GRADING

    def advance(self, step: Step) -> Iterator[Substep]:
        """The steps within the state's, up to the last output time."""
        t, columns = step.t_start, self._tangent.columns
        while t < min(step.t_end, self._last):
            end = step.t_end
            # One end of a step between each two breaks is enough.
            while self._breaks and t - self._start > (self._breaks[-1] - self._start) / _GRADING:
                self._breaks.pop()
            if self._breaks and self._breaks[-1] < end:
                end = min(self._breaks[-1], (t + end) / 2)
            for substep in self._tangent.advance(step, t, end):
                yield substep
                if self._holds_output(substep.t_start, substep.t_end):
                    for column in columns:
                        column.note_output()
                if self._free in columns and self._free.has_died_out:
                    columns.remove(self._free)
                if substep.t_end >= self._last:
                    return
            t = end

    def _holds_output(self, t_start: float, t_end: float) -> bool:
        return bool(np.ptp(np.searchsorted(self._times, [t_start, t_end], "right")))

    def _smooth(self, point: Point, duration: float) -> float:
        """Let the perturbation decay under the first Jacobian, and return for how long it has.

        Noise on a fine mesh takes many short steps to decay, which the adjoint need not repeat. A
        long step damps fast modes as they should be, but oscillations too. So these steps must
        resolve the noise roughly, and they end as soon as something keeps them from growing.
        """
        stages, free = self._setup.stages, self._free
        system, space = stages.system, stages.system.space
        norm, scheme = error_norm(space, point.y), radau(7 if _has_lanes(self._setup) else 5)
        fastest = fastest_rate(system, stages.matrix, norm)
        if fastest * duration <= _GRADING:
            return 0.0
        self._tangent.renew(point, duration)
        count, rejections = len(scheme.nodes), 0
        elapsed = 1 / max(_undamped_rate(point.jac, system.mass), 1 / duration)
        if fastest * elapsed > _GRADING:
            self._decay(elapsed, norm)
            h = elapsed
        else:
            elapsed, h = 0.0, _GRADING / fastest
        free.allowance = max(_ALLOWANCE, _VISIBLE / math.sqrt(space.size) / space.least_rtol)
        while elapsed < 0.99 * duration and h >= elapsed / 2 and rejections < 10:
            try:
                stages.set_shifts(scheme.coupling.over(h), norm)
                free.solve(stages, (elapsed, elapsed + h), scheme, [point] * count, norm, 0)
                error = free.error_from_defects(stages, point, point, 0)
            except StepFailure:
                break
            rejections += not error <= 1
            if error <= 1:
                free.accept()
                elapsed += h
            h *= min(10.0, max(0.1, 0.9 * max(error, 1e-12) ** (-1 / (count + 1))))
            h = min(h, max(duration - elapsed, elapsed))
        free.begin()
        return min(elapsed, duration)

    def _decay(self, duration: float, norm: Norm) -> None:
        """Rough implicit Euler steps, over a time in which nothing can oscillate or grow.

        Each is solved for its change. An inexact solve for the value would leave new noise.
        """
        matrix, free = self._setup.stages.matrix, self._free
        matrix.set_shifts([_EULER_STEPS / duration], norm, 0)
        for _ in range(_EULER_STEPS):
            free.value = free.value + matrix.solve(0, matrix.jac @ free.value, NEWTON_RTOL, norm)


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


def _has_lanes(setup: Setup) -> bool:
    return not setup.stages.matrix.solver.costs.extra_shift


class _Probe(Column):
    """Only the estimate of its error is used, so what the iteration leaves does not add up."""

    allowance = _ALLOWANCE

    def _iteration_share(self, steps: int) -> float:
        return _ITERATION_SHARE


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
        self.allowance = _ALLOWANCE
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
