"""What a run tells of each accepted step, and how that can end the run."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mol_rk.steppers.interpolant import Step


@dataclass(slots=True)
class CutStep(Step):
    """The first part of the step `whole`, whose interpolant it reads."""

    whole: Step

    @classmethod
    def of(cls, step: Step, t: float, y: np.ndarray) -> "CutStep":
        return cls(step.t_start, t, step.y_start, y, step.basis, step.rows, step)

    def __call__(self, times: ArrayLike) -> np.ndarray:
        states = self.whole(times)
        states[np.atleast_1d(times) == self.t_end] = self.y_end
        return states

    def kept(self) -> Step:
        return self.whole.kept()


class Stop(NamedTuple):
    """Ends the run with this `message`. Later observers get `step`, which may be a `CutStep`."""

    message: str
    step: Step
    t_last: float  # from which another run can go on


class Observer(Protocol):
    def step(self, step: Step) -> Stop | None:
        """Take in an accepted step, or raise `RunFailure`. The stepper will reuse its rows."""
