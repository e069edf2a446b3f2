"""All the sign changes of a scalar function within one step."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise

import numpy as np

from mol_rk.problem.calls.probing import EPS

Scalar = Callable[[float], float]
Samples = tuple[list[float], list[float]]  # times in order, and the values there
# The shares of a step at which g is sampled. Two lie close to the ends, so that a dip next to
# either end shows as a local extremum.
SAMPLES = np.array([0.0, 1e-4, 0.11, 0.27, 0.42, 0.58, 0.74, 0.9, 1 - 1e-4, 1.0])
# From so many samples in a step, they are not doubled again. It bounds the work on a noisy g.
_MOST_SAMPLES = 400
# The samples wanted for each local extremum, and for one more. Fewer could miss a pair of roots.
_SAMPLES_PER_TURN = 4
# A change below this share of the largest value does not count towards an extremum.
_TURN_NOISE = 1e-6
# A local minimum of less than this relative depth is taken for rounding, and is not searched.
_LEAST_DIP = 1e-12
# g is read this share of the bracket before a zero, to tell a root from a stretch of zeros.
_JUST_BEFORE = 1e-9
# A minimum is located to this share of its bracket. g is flat there, so more digits gain nothing.
_MINIMUM_XTOL = 1e-9
# So many bisections reach double precision.
_BISECTIONS = 60
# So many of Brent's iterations reach double precision, also where g jumps.
_BRENT_ITERATIONS = 200


def refined(g: Scalar, times: list[float], values: list[float]) -> Samples:
    """Add samples until one lies between each pair of roots that the samples suggest."""
    points = dict(zip(times, values, strict=True))
    # More than one extremum in a step means that g varies faster than the solution does.
    while len(points) < _MOST_SAMPLES and _SAMPLES_PER_TURN * (_turns(values) + 1) > len(values):
        points |= {t: g(t) for t in (a + (b - a) / 2 for a, b in pairwise(times))}
        if len(points) == len(times):
            break
        times = sorted(points)
        values = [points[t] for t in times]
    for k in range(1, len(times) - 1):
        side = sign(values[k])
        before, here, after = (side * value for value in values[k - 1 : k + 2])
        if before > here <= after and max(before, after) > (1 + _LEAST_DIP) * here:
            t = _lowest(g, side, times[k - 1], times[k + 1])
            points[t] = g(t)
        elif (
            not side and sign(values[k - 1]) == sign(values[k + 1]) != 0
        ):  # a second root may be near
            for start in k - 1, k:
                t = _lowest(g, sign(values[k - 1]), times[start], times[start + 1])
                points[t] = g(t)
    times = sorted(points)
    return times, [points[t] for t in times]


def defined_stretches(g: Scalar, times: list[float], values: list[float]) -> Iterator[Samples]:
    """The runs of samples that are not NaN, each carried on to the edges of the domain of `g`."""
    for undefined, group in groupby(range(len(times)), lambda k: math.isnan(values[k])):
        if undefined:
            continue
        indices = list(group)
        points = {times[k]: values[k] for k in indices}
        for last, beyond in (indices[0], indices[0] - 1), (indices[-1], indices[-1] + 1):
            if 0 <= beyond < len(times):
                t = edge(lambda t: not math.isnan(g(t)), times[last], times[beyond])
                points[t] = g(t)
        yield sorted(points), [points[t] for t in sorted(points)]


def root(g: Scalar, start: float, end: float, at_start: float, at_end: float) -> float:
    """Where `g` first leaves the sign that it has at `start`."""
    from scipy.optimize import brentq

    # Sampled together, the states may differ in their last bits from those of single calls.
    known = {start: at_start, end: at_end}
    if at_end:
        scale = max(abs(at_start), abs(at_end))
        if scale < math.inf:
            t = brentq(
                lambda t: np.nan_to_num((known.get(t) or g(t)) / scale),
                start,
                end,
                xtol=EPS * min(end - start, abs(end)) + 5e-324,
                rtol=4 * EPS,
                maxiter=_BRENT_ITERATIONS,
                disp=False,
            )
            if g(t) or g(t - _JUST_BEFORE * (t - start)):
                return t
            end = t
    # g may be zero over an interval, so find where that begins.
    return edge(lambda t: not g(t) * sign(at_start) > 0, end, start)


def edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """The point nearest to `outside` at which `holds` is true, by bisection."""
    for _ in range(_BISECTIONS):
        middle = inside + (outside - inside) / 2
        if middle in (inside, outside):
            break
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def sign(value: float) -> int:
    return (value > 0) - (value < 0)


def _turns(values: list[float]) -> int:
    noise = _TURN_NOISE * max(map(abs, values))
    rises = [b > a for a, b in pairwise(values) if abs(b - a) > noise]
    return sum(a != b for a, b in pairwise(rises))


def _lowest(g: Scalar, side: int, start: float, end: float) -> float:
    from scipy.optimize import minimize_scalar

    def along(share: float) -> float:
        return side * g(min(end, start + share * (end - start)))

    best = minimize_scalar(along, bounds=(0, 1), method="bounded", options={"xatol": _MINIMUM_XTOL})
    return min(end, start + float(best.x) * (end - start))
