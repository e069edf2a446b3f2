"""Run a work-precision study: adaptive runs of several methods over a range of tolerances."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mol_rk.studies.contenders import Methods, label_methods
from mol_rk.studies.problem import Problem
from mol_rk.studies.reference import NoReference, Reference, reference_for
from mol_rk.studies.runs import (
    Outcome,
    attempt,
    check_problem,
    norms,
    progress_bar,
    raise_if_none_ran,
)
from mol_rk.studies.work_precision_result import AdaptiveRun, WorkPrecisionStudy


def work_precision_study(
    problem: Problem,
    methods: Methods,
    tolerances: Iterable[float],
    *,
    atol_ratio: ArrayLike = 1.0,
    t_eval: ArrayLike | None = None,
    repeats: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> WorkPrecisionStudy:
    """Measure the error that adaptive runs reach, and the work it takes.

    Parameters
    ----------
    problem : Problem
    methods : list or dict
        Names or `Tableau` objects. A dict gives them labels, and its values may also be dicts of
        `solve_ivp` options, such as ``{"method": "radau5", "predictor": "L0"}``.
    tolerances : list of float
        The values of `rtol`.
    atol_ratio : float or array
        ``atol = atol_ratio * rtol``. An array broadcasts against ``y0``.
    t_eval : array, optional
        Take the largest error over these times in place of the error at the end.
    repeats : int
        Time each run this often and keep the fastest. Use 2 or more if the first run of a
        process has kernels to load.
    progress : bool, optional
        Show a progress bar; by default on a terminal only.
    **options
        Passed to `solve_ivp`.

    Returns
    -------
    WorkPrecisionStudy
        With ``run``, ``work_at``, ``table``, ``plot`` and ``to_csv``. A run that fails is
        recorded as failed. Only if every run raises is the first exception passed on.

    Raises
    ------
    RuntimeError
        If the problem has no `exact` and no reference solution can be computed.
    """
    check_problem(problem, "`problem`")
    contenders = label_methods(methods, options, own=["dt", "rtol", "atol"])
    given = list(tolerances) if isinstance(tolerances, Iterable) else [tolerances]
    rtols = sorted(set(_positive("tolerances", given).ravel().tolist()), reverse=True)
    ratio = _atol_ratio(atol_ratio, np.shape(problem.y0))
    if not isinstance(repeats, Integral) or repeats < 1:
        raise ValueError(f"`repeats` must be a whole number, at least 1, not {repeats!r}.")
    times = _error_times(problem, t_eval)

    runs, exceptions = [], []
    with progress_bar(len(contenders) * len(rtols), progress) as bar:
        bar.set_description("reference")
        try:
            reference = reference_for(problem, times, options, ratio)
        except NoReference as error:
            raise error.cause or RuntimeError(f"{error} Give the problem an `exact`.") from None
        for label, settings in contenders.items():
            for rtol in rtols:
                bar.set_description(f"{label}, rtol {rtol:g}")
                call = {**settings, "rtol": rtol, "atol": rtol * ratio, "t_eval": t_eval}
                outcomes = [attempt(problem, **call) for _ in range(repeats)]
                outcome = min(outcomes, key=lambda outcome: outcome.seconds)
                run = _count_work(label, rtol, outcome)
                if outcome.failure is None:
                    states = outcome.solution.y_last if t_eval is None else outcome.solution.y
                    run = _add_errors(run, states, reference, times, ratio)
                runs.append(run)
                exceptions.append(outcome.exception)
                bar.update()
    raise_if_none_ran(exceptions)
    doubt = reference.largest_doubt if problem.exact is None else None
    return WorkPrecisionStudy(runs, contenders, rtols, doubt)


def _positive(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    numeric = array.dtype.kind in "fiu" and array.size > 0
    if not numeric or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"`{name}` must hold positive numbers, not {values!r}.")
    return array.astype(float)


def _atol_ratio(value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One number, or an array in the shape of the state."""
    ratio = _positive("atol_ratio", value)
    try:
        return np.broadcast_to(ratio, shape) if ratio.ndim else ratio
    except ValueError:
        raise ValueError(
            f"`atol_ratio` must be one number, or broadcast to the shape of y0, {shape}."
        ) from None


def _error_times(problem: Problem, t_eval: ArrayLike | None) -> list[float]:
    if t_eval is None:
        return [float(problem.t_span[1])]
    times = np.asarray(t_eval, dtype=float)
    inside = (min(problem.t_span) <= times) & (times <= max(problem.t_span))
    if times.ndim != 1 or times.size == 0 or not inside.all():
        raise ValueError("`t_eval` must be a list of times within `t_span`.")
    return times.tolist()


def _count_work(label: str, rtol: float, outcome: Outcome) -> AdaptiveRun:
    work = {"seconds": outcome.seconds}
    if (solution := outcome.solution) is None:
        return AdaptiveRun(label, rtol, work, failure=outcome.failure)
    stats = solution.stats
    work |= {name: getattr(solution, name) for name in ("nfev", "njev", "nlu")}
    work |= {
        name: getattr(stats, name)
        for name in ("steps", "rejected", "newton_failures", "newton_iterations")
    }
    return AdaptiveRun(label, rtol, work, dict(stats.steps_by_order), failure=outcome.failure)


def _add_errors(
    run: AdaptiveRun, states: np.ndarray, reference: Reference, times: list[float], ratio: Any
) -> AdaptiveRun:
    true = reference.at(times)
    weights = np.reshape(ratio, (-1, 1)) + np.abs(true)

    def measure(difference: np.ndarray) -> dict[str, float]:
        return norms(difference) | {"mixed": norms(difference / weights)["max"]}

    error = measure(states.reshape(true.shape) - true)
    return replace(run, error=error, floor=measure(reference.floor(times)))
