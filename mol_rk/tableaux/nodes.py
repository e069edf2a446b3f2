"""Where a tableau's stages lie in the step, allowing for coefficients typed to few digits."""

import numpy as np

from .tableau import Tableau

# Coefficients that differ by less than this are equal but for their printed digits.
TYPED = 1e-9
# Between nodes that are closer than this, interpolation would lose too many digits.
DISTINCT = 1e-6


def final_stage(tab: Tableau) -> int | None:
    """The stage that is the step's result, if the method is stiffly accurate."""
    for i in reversed(range(tab.stages)):
        if abs(tab.c[i] - 1) < TYPED and np.abs(tab.A[i] - tab.b).max() < TYPED:
            return i
    return None


def snapped_nodes(tab: Tableau) -> list[float]:
    """The nodes, with those that are 0 or 1 but for their printed digits made exactly so."""
    return [float(round(c)) if min(abs(c), abs(c - 1)) < TYPED else c for c in tab.c.tolist()]


def stays_in_step(tab: Tableau) -> bool:
    """Whether no node lies outside [0, 1]."""
    return bool(tab.c.min() > -TYPED and tab.c.max() < 1 + TYPED)
