"""The steps of the state in bounded memory, to be read from the last to the first."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mol_rk.driver.options.options import Options
from mol_rk.driver.time_loop import TimeLoop
from mol_rk.problem.stats import Stats
from mol_rk.steppers.interpolant import Step

# The share of the budget for checkpoints. More of them shorten the stretches that are computed
# again, and leave less room for steps.
_CHECKPOINT_SHARE = 0.25
# So many checkpoints are kept whatever the budget, so that the work stays near N log N for N steps.
_FEWEST_CHECKPOINTS = 4
_COUNTERS = "newton_iterations", "linear_solves", "linear_iterations", "nfev", "njev", "nlu"

Stretch = Sequence[Step]  # one step of the first run, or the few that recompute it


class Trajectory:
    """Keeps the latest steps that fit into `budget` bytes, and evenly spaced checkpoints.

    The steps are numbered from `first`. Those that were dropped are computed again from a
    checkpoint, into another `Trajectory` with what is left of the budget.
    """

    def __init__(self, options: Options, budget: float, first: int = 0) -> None:
        self._options, self._budget, self._first = options, budget, first
        self._ends: list[float] = []
        self._kept: deque[Stretch] = deque()
        self._checkpoints: list[tuple[int, float, np.ndarray]] = []
        self._stride, self._kept_bytes, self._largest = 1, 0, 1

    @property
    def nbytes(self) -> int:
        return self._kept_bytes + len(self._checkpoints) * self._options.y0.nbytes

    def add(self, stretch: Stretch) -> None:
        count, start = len(self._ends), stretch[0]
        self._ends.append(stretch[-1].t_end)
        if count % self._stride == 0:
            self._checkpoints.append((count, start.t_start, start.y_start))
            room = _CHECKPOINT_SHARE * self._budget / start.y_start.nbytes
            if len(self._checkpoints) > max(_FEWEST_CHECKPOINTS, room):
                self._checkpoints, self._stride = self._checkpoints[::2], 2 * self._stride
        self._kept.append(stretch)
        self._kept_bytes += _bytes_of(stretch)
        self._largest = max(self._largest, _bytes_of(stretch))
        while self.nbytes > self._budget and len(self._kept) > 1:
            self._kept_bytes -= _bytes_of(self._kept.popleft())

    def backwards(self, stats: Stats) -> Iterator[tuple[int, Stretch] | None]:
        """Each step with its number, once. None announces that another run is about to start."""
        left = len(self._ends)
        while self._kept:
            left -= 1
            self._kept_bytes -= _bytes_of(self._kept[-1])
            yield self._first + left, self._kept.pop()
        while left:
            checkpoints = self._checkpoints = [c for c in self._checkpoints if c[0] < left]
            # Each run has a set-up of its own, so go back as far as the budget allows.
            while len(checkpoints) > 1 and self._fits(left - checkpoints[-2][0]):
                checkpoints.pop()
            yield None
            index, t, y = checkpoints.pop()
            again = Trajectory(self._options, self._budget - self.nbytes, self._first + index)
            _recompute(self._options, t, y, self._ends[index:left], again, stats)
            yield from again.backwards(stats)
            left = index

    def _fits(self, count: int) -> bool:
        return count * (self._largest + self._options.y0.nbytes) <= self._budget - self.nbytes


def state_at(stretch: Stretch, t: float) -> np.ndarray:
    return next((step for step in stretch if t <= step.t_end), stretch[-1])(t)[0]


def _bytes_of(stretch: Stretch) -> int:
    return sum(step.rows.nbytes + step.y_end.nbytes for step in stretch)


def _recompute(
    options: Options, t: float, y: np.ndarray, ends: Sequence[float], into: Trajectory, stats: Stats
) -> None:
    """Step onto the same times under error control, so the states agree within the tolerance."""
    loop = TimeLoop(
        replace(options, start=t, end=ends[-1], y0=y, first_step=ends[0] - t, max_steps=None)
    )
    loop.start()
    for end in ends:
        loop.move_end(end)
        stretch = []
        while not loop.finished:
            stretch.append(loop.step().kept())
        into.add(stretch)
    for name in _COUNTERS:
        setattr(stats, name, stats[name] + loop.system.stats[name])
    for name, spent in loop.system.stats.seconds.items():
        stats.seconds[name] += spent
