"""The rules of an implicit step that depend on what the linear solver costs."""

from collections.abc import Callable
from dataclasses import dataclass

from mol_rk.linalg.base import SolverCosts


@dataclass(frozen=True)
class StageTuning:
    """One column of the table in `mol_rk.control.tuning`, as far as the stages need it."""

    newton_tolerance: float  # the most that an iteration may leave, in tolerances
    tight_newton: bool  # iterate to √rtol of the tolerance, since iterations are cheap
    iteration_limit: int  # for up to three stages
    iterations_per_stage: float  # that each further stage adds to the limit
    # Newton's rate above which a new Jacobian helps: a base, plus so much for each iteration that
    # a Jacobian costs, plus a share of the linear solver's own contraction.
    renewal_rate: tuple[float, float, float]
    mid_step_jacobian: bool  # take it at the predicted middle of the step, whatever the predictor
    scales_jacobian: bool  # give each stage its own multiple of J, which changes the shifts
    extrapolated_error: bool  # try the error estimate that needs no solve first
    ranks_every_step: bool  # compare the predictors after each step, and by their spread too
    predicts_from_slope: bool  # let the predictors compete that magnify inexact solves


TuningTable = Callable[[SolverCosts], StageTuning]
