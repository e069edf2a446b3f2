"""The Runge-Kutta-Chebyshev method of order 2, which is explicit and needs only ``fun``.

It follows Sommeijer, Shampine and Verwer, *RKC: an explicit solver for parabolic PDEs* (1997).
With s stages it is stable on about ``[−0.653 s², 0]``, in a narrow strip around the real axis.
"""

import math
from functools import lru_cache

import numpy as np

from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import State, StepperContext
from mol_rk.steppers.explicit.base import StabilisedStepper
from mol_rk.steppers.interpolant import Step

# The paper's ε. More of it widens the strip, and shortens it.
_DAMPING = 2 / 13
# The length of the strip is at least this times s² − 1.
_STABLE = 0.653
# Rounding errors grow as s² within a step, and must stay below this share of `rtol`.
_ROUNDING_SHARE = 0.1
# The most stages, which bounds the work of one step whatever the tolerance.
_MOST_STAGES = 10_000


class RkcStepper(StabilisedStepper):
    name = "rkc2"
    order = error_order = 2

    def __init__(self, context: StepperContext) -> None:
        super().__init__(context)
        space = self.system.space
        by_rounding = math.sqrt(_ROUNDING_SHARE * space.least_rtol / EPS)
        self.most_stages = min(_MOST_STAGES, max(2, int(by_rounding)))
        if not self.adaptive:
            self.most_stages = _MOST_STAGES
        self._terms = np.empty((4, space.size))

    @staticmethod
    def stages_for(reach: float) -> float:
        return max(2.0, float(np.ceil(math.sqrt(1 + reach / _STABLE))))

    @staticmethod
    def reach_of(stages: int) -> float:
        return _STABLE * (stages**2 - 1)

    def _change(self, state: State, h: float, stages: int, first: np.ndarray) -> np.ndarray:
        """The paper's three-term recurrence, in the changes ``Yⱼ − y₀``."""
        start, nodes, weights = _coefficients(stages)
        terms, weights = self._terms, weights * [1, 1, 1, h]
        # The first two rows take turns to hold the newest change, so that a stage is one product.
        terms[0], terms[1], terms[2] = 0, start * first, first
        for j, node in enumerate(nodes):
            self._evaluate(state.t + node * h, state.y, terms[1 - j % 2], terms[3])
            terms[j % 2] = weights[j].dot(terms)
        return terms[1 - len(nodes) % 2]

    def _estimate(self, state: State, step: Step, end: State, norm: Norm) -> np.ndarray:
        """The paper's estimate: 4/5 of the defect of the trapezoidal rule."""
        return np.array([-0.8, 0.4, 0.4]) @ self._rows


@lru_cache(maxsize=128)
def _coefficients(s: int) -> tuple[float, list[float], np.ndarray]:
    """The weight ``μ̃₁``, and for j = 2, ..., s the node ``cⱼ₋₁`` and a row of weights.

    The row is ``νⱼ, μⱼ, γ̃ⱼ, μ̃ⱼ``, with the first two exchanged for odd j.
    """
    w0 = 1 + _DAMPING / s**2
    # The Chebyshev polynomials at w0, and their first and second derivatives.
    T, dT, ddT = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for j in range(2, s + 1):
        T.append(2 * w0 * T[j - 1] - T[j - 2])
        dT.append(2 * w0 * dT[j - 1] - dT[j - 2] + 2 * T[j - 1])
        ddT.append(2 * w0 * ddT[j - 1] - ddT[j - 2] + 4 * dT[j - 1])
    w1 = dT[s] / ddT[s]
    b = [ddT[max(j, 2)] / dT[max(j, 2)] ** 2 for j in range(s + 1)]
    nodes, rows = [], []
    for j in range(2, s + 1):
        mu_tilde = 2 * w1 * b[j] / b[j - 1]
        nodes.append(w1 * b[j - 1] * dT[j - 1])
        pair, a = [-b[j] / b[j - 2], mu_tilde * w0 / w1], 1 - b[j - 1] * T[j - 1]
        rows.append([*(pair[::-1] if j % 2 else pair), -a * mu_tilde, mu_tilde])
    return b[1] * w1, nodes, np.array(rows)
