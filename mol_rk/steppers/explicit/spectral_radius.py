"""The stiffness of a problem, from `fun` alone."""

import math

import numpy as np

from mol_rk.jacobian.differences.quotient import FIRST_ORDER_STEP, change_along, change_of
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import State

# The power method stops when its estimate changes by less than this share.
_SETTLED = 0.01
# It also stops after this many iterations.
_MOST_ITERATIONS = 50
# This factor covers what the estimate then lacks. A larger one costs stages as its square root.
_MARGIN = 1.2
# The least move, as a share of an Euler step. A smaller one lets rounding into the estimate, and a
# larger one meets more of the curvature of `fun`.
_LEAST_INCREMENT = 1e4 * EPS


class SpectralRadius:
    """Estimates that of ``M⁻¹ J`` by the power method, from differences of `fun`."""

    def __init__(self, system: System) -> None:
        self._system = system
        rng = np.random.default_rng(system.space.start)
        uniform = rng.uniform(-1, 1, system.space.size)
        self._random = uniform + np.copysign(1.0, uniform)  # so that no component is near zero
        self._vector = np.zeros(system.space.size)  # in tolerances

    def estimate(
        self,
        state: State,
        norm: Norm,
        h: float = 0.0,
        thorough: bool = False,
        enough: float = math.inf,
    ) -> float:
        """An upper bound, in practice. It starts from the vector that the last estimate found.

        `h` is the step to come. A `thorough` estimate does not stop before a mode that lives on
        one unknown, and lies beyond the margin, has had time to outgrow all the others. The
        iteration ends as soon as it finds a radius of `enough`.
        """
        system, sizes = self._system, norm.sizes()
        # A component that error control ignores must be stable too.
        norm = Norm(system.space, 1 / sizes)
        # A state near zero gives no scale, and its increment would be lost in the rounding of f.
        length = FIRST_ORDER_STEP * max(1.0, norm(state.y))
        length = max(length, _LEAST_INCREMENT * h * norm(state.f / system.mass.diagonal))
        least = math.log(system.space.global_size, _MARGIN) / 2 if thorough else 0.0
        # The random part finds a mode that has turned stiff since, and that the old vector lacks.
        v = sizes * (self._vector + self._random)
        radius, change = 0.0, change_of(system.function.consume, state.t, state.y, state.f)
        for done in range(_MOST_ITERATIONS):
            if not (size := norm(v)) > 0:
                break
            v = change_along(change, state.y, v * (length / size), system.space.any)
            v /= system.mass.diagonal
            previous, radius = radius, norm(v) / length
            if not radius < math.inf:
                raise StepFailure("`fun` is not finite on either side of the solution")
            settled = done >= least and abs(radius - previous) <= _SETTLED * radius
            if settled or _MARGIN * radius >= enough:
                break
        if radius > 0:
            self._vector = v / sizes / (_SETTLED * radius * length)
        return _MARGIN * radius
