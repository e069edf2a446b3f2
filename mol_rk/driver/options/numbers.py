"""Arguments that must be real numbers."""

from typing import Any

import numpy as np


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
