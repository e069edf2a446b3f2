"""Gives each stage its own multiple of ``J``, where the Jacobian has the form ``α(t) J``.

A diffusivity that varies in time has that form. With ``D = diag(α)``, Newton's matrix is
``C ⊗ M − D ⊗ J``, which decouples as the usual one does, with the eigenvalues of ``D⁻¹ C`` as its
shifts. The multiples cost one more call of ``fun`` for each stage.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mol_rk.linalg.coupling import Coupling
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

# Scaling is considered where Newton's rate is above this.
_SLOW_RATE = 0.05
# It begins where the best multiple of J is this far from 1.
_LEAST_DRIFT = 0.05
# That multiple may leave this share of the mismatch. More scales Jacobians that change in shape.
_MOST_MISFIT = 0.3
# So many steps are scaled after a drift was last seen. More of them waste calls of `fun`.
_STEPS = 4
# After each two checks that find no multiple, one more slow step goes unchecked, up to this many.
# More save calls of `fun` at fronts, and notice a varying diffusivity later.
_LONGEST_WAIT = 4
# A multiple beyond this, either way, is taken for a failed fit.
_WIDEST = 1e3
# While J is scaled, a new one saves so many Newton iterations less.
PRICE = 5.0
# Scaling may split a complex pair of shifts, and more stages than this then need a fifth.
MOST_STAGES = 5


class JacobianScaling:
    def __init__(self, system: System) -> None:
        self._system, self._steps_left = system, 0
        self._wait = self._misses = 0

    @property
    def active(self) -> bool:
        return self._steps_left > 0

    def wants_check(self, nonlinear_rate: float) -> bool:
        """Whether the step just taken should be followed by `observe`."""
        if self.active or nonlinear_rate <= _SLOW_RATE:
            return self.active
        self._wait -= 1
        return self._wait < 0

    def observe(self, claimed: np.ndarray, measured: np.ndarray, norm: Norm) -> None:
        """Compare a change in `fun` at the end of a step with the one that ``J`` claims."""
        factor, misfit = _fit(claimed, measured, norm)
        if abs(factor - 1) > _LEAST_DRIFT and misfit < _MOST_MISFIT * abs(factor - 1):
            self._steps_left, self._misses = _STEPS, 0
        else:
            self._misses += 1
        self._wait = min(self._misses // 2, _LONGEST_WAIT)

    def scale(
        self,
        coupling: Coupling,
        jac: Matrix,
        stages: tuple[Sequence[float], np.ndarray, np.ndarray, np.ndarray],
        v: np.ndarray,
        norm: Norm,
    ) -> Coupling:
        """Measure the multiples along `v`. `stages` is ``times, y, z, f(times, y + z)``."""
        self._steps_left -= 1
        times, y, z, rhs = stages
        claimed, moved, function = jac @ v, y + v, self._system.function.consume
        changes = (probe(function, t, moved + z[k]) - rhs[k] for k, t in enumerate(times))
        factors = np.array([_fit(claimed, change, norm)[0] for change in changes])
        if np.all((factors > 1 / _WIDEST) & (factors < _WIDEST)):
            return with_factors(coupling, factors)
        return coupling


def with_factors(coupling: Coupling, factors: np.ndarray) -> Coupling:
    """The coupling that solves with ``C ⊗ M − diag(factors) ⊗ J``."""
    values, vectors = np.linalg.eig(coupling.matrix / factors[:, None])
    kept = np.flatnonzero(values.imag >= 0)
    kept = kept[np.argsort(-values.imag[kept], kind="stable")]
    shifts = tuple(complex(v) if v.imag else float(v.real) for v in values[kept])
    return replace(
        coupling,
        T_inv=np.linalg.inv(vectors)[kept] / factors,
        T=vectors[:, kept] * np.where(values.imag[kept] > 0, 2, 1),
        shifts=shifts,
        slots=tuple(range(len(shifts))),
    )


def _fit(claimed: np.ndarray, measured: np.ndarray, norm: Norm) -> tuple[float, float]:
    """The best multiple of `claimed`, and what it leaves of `measured`, relative to it."""
    some = norm.space.sample
    claimed, measured = (v[some] * norm.weights[some] for v in (claimed, measured))
    sums = np.array([claimed @ claimed, claimed @ measured, measured @ measured])
    own, cross, other = norm.space.sum(sums).tolist()
    if not 0 < own < math.inf:
        return 1.0, 0.0
    return cross / own, math.sqrt(max(0.0, other / own - (cross / own) * (cross / own)))
