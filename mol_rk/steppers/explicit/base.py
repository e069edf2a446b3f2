"""What the stabilised explicit methods share: as many stages as stability asks for."""

import math
from abc import abstractmethod

import numpy as np

from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import Attempt, Failure, Request, State, Stepper, StepperContext
from mol_rk.steppers.explicit.spectral_radius import SpectralRadius
from mol_rk.steppers.interpolant import HERMITE, Step

# The spectral radius is estimated after so many steps, as in the code RKC, or after a rejection.
_ESTIMATE_EVERY = 25


class StabilisedStepper(Stepper):
    """The mass matrix must be diagonal. The interpolant is Hermite's cubic."""

    name: str
    most_stages: int

    def __init__(self, context: StepperContext) -> None:
        super().__init__(context)
        system = self.system
        if not system.mass.is_diagonal:
            raise ValueError(
                f"`method` {self.name!r} is explicit, and takes only a diagonal `mass`: lump the "
                "mass matrix, or use 'radau'."
            )
        self._inverse_mass = None if system.mass.is_identity else 1 / system.mass.diagonal
        self.spectrum = SpectralRadius(system)
        self._radius, self._age = 0.0, _ESTIMATE_EVERY
        self._rows = np.empty((HERMITE.degree, system.space.size))

    @staticmethod
    @abstractmethod
    def stages_for(reach: float) -> float:
        """The fewest stages whose interval of stability reaches to ``−reach``."""

    @staticmethod
    @abstractmethod
    def reach_of(stages: int) -> float:
        """The length of the interval of stability."""

    @abstractmethod
    def _change(self, state: State, h: float, stages: int, first: np.ndarray) -> np.ndarray:
        """``y₁ − y₀``, in work space. `first` is ``h y₀'``."""

    def start(self, t: float, y: np.ndarray, t_stop: float) -> State:
        self._radius, self._age = 0.0, _ESTIMATE_EVERY
        return super().start(t, y, t_stop)

    def accept(self, attempt: Attempt) -> State:
        # With fixed steps no rejection tells of a radius that has grown.
        self._age += 1 if self.adaptive else _ESTIMATE_EVERY
        return super().accept(attempt)

    def reject(self, attempt: Attempt | Failure, t_end: float) -> None:
        if self._age:
            self._age = _ESTIMATE_EVERY

    def response(self, defect: np.ndarray, norm: Norm) -> np.ndarray:
        return self._h * self._slope(defect)

    def _advance(self, state: State, request: Request) -> tuple[Step, State]:
        h, self._h, self._t_stop = request.h, request.h, request.t_stop
        require_finite(self.system, state.t, state.f)
        if self._age >= _ESTIMATE_EVERY:
            # With fixed steps no rejection tells of a mode that the first estimate has missed.
            thorough = not (self.adaptive or self._radius)
            self._radius, self._age = self.spectrum.estimate(state, request.norm, h, thorough), 0
        stages = self.stages_for(h * self._radius)
        if stages > self.most_stages:
            kind = StepFailure if self.adaptive else RunFailure
            raise kind(
                f"{self.name!r} would need {stages:.3g} stages for this step, as the problem is "
                "very stiff. Use 'radau'"
            )
        rows = self._rows
        rows[1] = h * self._slope(state.f)
        rows[0] = self._change(state, h, int(stages), rows[1])
        end = State(self.system, request.t_end, state.y + rows[0])
        rows[2] = h * self._slope(end.f)
        return Step(state.t, end.t, state.y, end.y, HERMITE, rows), end

    def _report(self, attempt: Attempt, request: Request) -> Attempt:
        longest, reach = self.reach_of(self.most_stages - 1), request.h * self._radius
        return attempt._replace(max_growth=longest / reach if reach else math.inf)

    def _evaluate(self, t: float, y: np.ndarray, change: np.ndarray, out: np.ndarray) -> None:
        """The slope at ``y + change``."""
        self.system.function.stages([t], y, change[None], out[None])
        if self._inverse_mass is not None:
            out *= self._inverse_mass

    def _slope(self, f: np.ndarray) -> np.ndarray:
        return f if self._inverse_mass is None else self._inverse_mass * f
