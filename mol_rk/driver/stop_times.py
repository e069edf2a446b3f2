"""The stretches of time between stops."""

import math
from bisect import bisect_left, bisect_right

from mol_rk.driver.options.options import Options
from mol_rk.problem.transform import StateTransform

# A function is read so many spacings of the times off a stop, to be sure of the side of its jump.
_ASIDE = 4


class StopTimes:
    """Knows the `end` of the segment in hand, and keeps the times of all calls inside it."""

    def __init__(self, options: Options, transform: StateTransform) -> None:
        self._stops, self._transform = options.tstops, transform
        self._confined = options.method.stays_in_step
        ends = [options.end]
        for stop in reversed(options.tstops):  # stops a rounding apart count as one
            if options.start + _gap(stop) < stop < ends[-1] - _gap(stop):
                ends.append(stop)
        self._ends = ends[::-1]
        self.end = self._ends[0]

    def enter(self, start: float) -> None:
        """Begin the segment from `start`. At a stop, functions are read from this side of it."""
        self.end = end = self._ends[bisect_right(self._ends, start)]
        earliest, latest = (start, end) if self._confined else (-math.inf, math.inf)
        after_start = start + min(_ASIDE * math.ulp(start), (end - start) / 2)
        if self.is_stop(start):
            earliest = after_start
        if self.is_stop(end):
            latest = max(end - _ASIDE * math.ulp(end), after_start)
        self._transform.confine(earliest, latest)

    def is_stop(self, t: float) -> bool:
        k = bisect_left(self._stops, t - _gap(t))
        return t < math.inf and k < len(self._stops) and self._stops[k] <= t + _gap(t)


def _gap(t: float) -> float:
    return 2 * _ASIDE * math.ulp(t)
