"""Checks of the arguments that say when: the span, the steps, the stops and the output times."""

import math
from typing import Any

import numpy as np

from mol_rk.driver.options.numbers import positive_size, real_array

# An output time counts as an end of the span if it misses that by so many spacings of the times.
_END_SPACINGS = 4
# It may miss by this share of the span too, which a sum of 10⁴ steps can lose. More would hide
# real mistakes.
_END_SHARE = 1e-12
# The steps in `dt` must sum to the span within this share of it. The last step takes up the rest.
_DT_SUM_SHARE = 1e-9


def check_span(t_span: Any) -> tuple[float, float]:
    times = real_array("t_span", t_span).ravel()
    if len(times) != 2 or not np.isfinite(times[0]) or np.isnan(times[1]):
        raise ValueError(
            f"`t_span` must be two numbers (t0, tf), not {t_span!r:.60}. "
            "Give output times as `t_eval`."
        )
    return float(times[0]), float(times[1])


def check_time(name: str, value: Any) -> float:
    time = real_array(name, value)
    if time.size != 1 or not np.isfinite(time).all():
        raise ValueError(f"`{name}` must be one finite time, not {value!r:.60}.")
    return time.item()


def check_t_eval(t_eval: Any, direction: float, start: float, end: float) -> np.ndarray | None:
    """The output times. They, `start` and `end` are the solver's, which run forward."""
    if t_eval is None:
        return None
    times = direction * real_array("t_eval", t_eval)
    if times.ndim != 1:
        raise ValueError("`t_eval` must be 1-dimensional.")
    ends = [abs(time) for time in (start, end) if abs(time) < math.inf]
    slack = _END_SPACINGS * math.ulp(max(ends)) + (_END_SHARE * (end - start) if ends[1:] else 0.0)
    inside = (start - slack <= times) & (times <= end + slack) & np.isfinite(times)
    if not inside.all():
        stray = float(direction * times[np.argmin(inside)])
        raise ValueError(f"Values in `t_eval` are not within `t_span`: {stray!r} is outside.")
    if np.any(np.diff(times) < 0) and start < end:
        raise ValueError(
            "Values in `t_eval` are not properly sorted: they must run the way `t_span` does."
        )
    return times.clip(start, end)


def check_first_step(value: Any, span: float) -> float | None:
    if value is None:
        return None
    size = positive_size("first_step", value)
    if size > span or size == math.inf:
        raise ValueError("`first_step` exceeds bounds. It must not be longer than `t_span`.")
    return size


def check_dt(dt: Any, span: float, other_sizes_given: bool) -> float | np.ndarray | None:
    if dt is None:
        return None
    if other_sizes_given:
        raise ValueError("`dt` fixes every step: leave out `first_step` and `max_step`.")
    steps = real_array("dt", dt)
    if steps.ndim > 1 or not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(
            "`dt` must be a positive number, or a 1-dimensional array of them, also in a "
            "backward run."
        )
    if steps.ndim and not abs(steps.sum() - span) <= _DT_SUM_SHARE * span < math.inf:
        raise ValueError(
            f"The steps in `dt` sum to {steps.sum():.12g}, but `t_span` is {span:.12g} long."
        )
    return steps if steps.ndim else float(steps)


def check_tstops(value: Any, direction: float) -> list[float]:
    if value is None:
        return []
    stops = direction * real_array("tstops", list(value) if isinstance(value, set) else value)
    if stops.ndim > 1 or not np.isfinite(stops).all():
        raise ValueError("`tstops` must be a 1-dimensional array of finite times.")
    return np.unique(stops).tolist()


def check_max_steps(value: Any) -> int | None:
    if value is None:
        return None
    if not isinstance(value, int | float | np.integer | np.floating) or not (
        value == math.inf or (value >= 1 and value % 1 == 0)
    ):
        raise ValueError(f"`max_steps` must be a whole number, 1 or more, not {value!r:.60}.")
    return None if value == math.inf else int(value)
