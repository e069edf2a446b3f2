"""Arguments that must be real numbers."""

from typing import Any

import numpy as np

from mol_rk.runtime.threads import usable_cores


def real_array(name: str, value: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be made of real numbers, not {value!r:.60}.") from None


def positive_size(name: str, value: Any) -> float:
    number = real_array(name, value)
    if number.size != 1 or not number > 0:
        raise ValueError(f"`{name}` must be positive. It is a size, also in a backward run.")
    return number.item()


def check_workers(workers: Any, distributed: bool) -> int:
    """The threads that may call `fun` at once."""
    whole = isinstance(workers, int | np.integer) and not isinstance(workers, bool)
    if not whole or (workers < 1 and workers != -1):
        raise ValueError(
            f"`workers` must be a number of threads, or -1 for all cores, not {workers!r:.60}."
        )
    if distributed and workers != 1:
        raise ValueError(
            "`workers` does not work with `comm`, since the ranks must call `fun` in the same "
            "order: leave it out, and start more ranks."
        )
    return usable_cores() if workers == -1 else int(workers)
