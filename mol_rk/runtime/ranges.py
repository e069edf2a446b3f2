"""Ranges of rows, one for each thread. They depend on sizes alone, so a run repeats exactly."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeVar

from mol_rk.runtime.threads import side_by_side, usable_cores

S = TypeVar("S")
T = TypeVar("T")

# Work is counted in matrix entries times a vector of lanes, about a nanosecond each. With less
# than this for each thread, waking it costs about what it saves.
LEAST_WORK = 400_000
# The work for one unknown in a pass over the stages, in that unit.
PASS_WORK = 8


def threads_for(unknowns: int, distributed: bool) -> int:
    """Under MPI the other ranks have the other cores. A small problem does not even ask."""
    small = PASS_WORK * unknowns < LEAST_WORK
    return 1 if small or distributed else usable_cores()


def row_ranges(rows: int, work: int, threads: int) -> list[slice]:
    """Equal ranges, as many as the `work` on all rows together is worth."""
    count = max(1, min(threads, work // LEAST_WORK, rows))
    return [slice(*ends) for ends in pairwise(rows * k // count for k in range(count + 1))]


def with_end(rows: slice) -> slice:
    """The range of a CSR matrix's row pointers that these rows need."""
    return slice(rows.start, rows.stop + 1)


def for_each(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Call the function on all items side by side."""
    if len(items) == 1:
        return [function(items[0])]
    return side_by_side([partial(function, item) for item in items])
