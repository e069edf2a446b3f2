"""The one table of rules that depend on the linear solver, with a column for each kind."""

from dataclasses import dataclass, replace
from functools import lru_cache

from mol_rk.linalg.base import SolverCosts
from mol_rk.nonlinear.tuning import StageTuning


@dataclass(frozen=True)
class Tuning:
    stages: StageTuning
    safety: float  # of the step size; lower where a short step also saves expensive iterations
    follows_trend: bool  # let high orders run ahead of a time scale that keeps growing
    # Newton's rate from which a longer step no longer pays for its iterations. It is higher where
    # Aitken's acceleration shortens them.
    target_rate: float
    saves_iterations: bool  # let Newton's rate bound each growth
    first_order: int  # of Radau IIA with variable order
    # The digits of `rtol` for each six orders above the first, from which a rise of the order pays.
    # With None, the order follows Newton's rate as in Hairer and Wanner.
    digits_for_rise: float | None
    # The growth over which the step is kept, and with it the factors. Set from the cost of those.
    hold: float = 1.0


# LAPACK and SuperLU: an iteration is cheap beside a factorisation, and soon gains many digits.
_DIRECT = Tuning(
    StageTuning(
        newton_tolerance=0.03,
        tight_newton=True,
        iteration_limit=7,
        iterations_per_stage=2.5,
        renewal_rate=(1e-3, 1e-3, 0.0),
        mid_step_jacobian=False,
        scales_jacobian=False,
        extrapolated_error=False,
        ranks_every_step=False,
        predicts_from_slope=True,
    ),
    safety=0.9,
    follows_trend=True,
    target_rate=0.1,
    saves_iterations=False,
    first_order=5,
    digits_for_rise=None,
)
# An iteration on a preconditioner that is expensive to set up, or the user's own solver.
_PRECONDITIONED = replace(
    _DIRECT,
    stages=replace(
        _DIRECT.stages, iteration_limit=20, iterations_per_stage=0.0, predicts_from_slope=False
    ),
    digits_for_rise=8.5,
)
# GMRES and PETSc: new shifts are free, and iterations are what costs.
_KRYLOV = replace(
    _PRECONDITIONED,
    stages=replace(
        _PRECONDITIONED.stages,
        newton_tolerance=0.1,
        tight_newton=False,
        renewal_rate=(0.01, 0.02, 0.5),
        mid_step_jacobian=True,
        scales_jacobian=True,
        extrapolated_error=True,
        ranks_every_step=True,
    ),
    safety=0.8,
    saves_iterations=True,
)
# Four shifts in one cycle, so that a higher order costs only its calls of `fun`. What Newton's
# iteration leaves is then most of a run's error.
_MULTIGRID = replace(
    _KRYLOV,
    stages=replace(_KRYLOV.stages, newton_tolerance=0.05),
    safety=0.75,
    follows_trend=False,
    target_rate=0.2,
    first_order=9,
    digits_for_rise=3.5,
)
# Four shifts in one factorisation: of a narrow band, and of a matrix with more fill.
_SIMD_BAND = replace(_MULTIGRID, stages=replace(_MULTIGRID.stages, predicts_from_slope=True))
_SIMD_LU = replace(
    _SIMD_BAND,
    stages=replace(_SIMD_BAND.stages, scales_jacobian=False),
)
# Four shifts in one iteration on a real factor.
_SIMD_PRECONDITIONED = replace(_SIMD_LU, stages=replace(_SIMD_LU.stages, predicts_from_slope=False))
_EXPLICIT = replace(_KRYLOV, saves_iterations=False)

# Factors that cost a solve or more are kept while the step would grow by less than the first
# number, as in RADAU5, plus their cost over the second, up to the third.
_HOLD, _SETUP_PER_HOLD, _LONGEST_HOLD = 1.2, 30.0, 2.0


def tuning_for(costs: SolverCosts | None) -> Tuning:
    """The column for a linear solver, or with None, for a method that has none."""
    return _EXPLICIT if costs is None else _column(costs.setup, costs.extra_shift, costs.exact)


def stage_tuning_for(costs: SolverCosts) -> StageTuning:
    return _column(costs.setup, costs.extra_shift, costs.exact).stages


@lru_cache(maxsize=64)
def _column(setup: float, extra_shift: float, exact: bool) -> Tuning:
    if setup < 1:
        return _KRYLOV if extra_shift else _SIMD_BAND if exact else _MULTIGRID
    if extra_shift:
        column = _DIRECT if exact else _PRECONDITIONED
    else:
        column = _SIMD_LU if exact else _SIMD_PRECONDITIONED
    return replace(column, hold=min(_LONGEST_HOLD, _HOLD + setup / _SETUP_PER_HOLD))
