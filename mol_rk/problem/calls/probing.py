"""Calls of ``fun`` at states that are not on the solution."""

from collections.abc import Callable

import numpy as np

from mol_rk.problem.failures import DOMAIN_ERRORS, DomainError, WrongShape

Function = Callable[[float, np.ndarray], np.ndarray]

EPS = float(np.finfo(float).eps)
# Where nothing gives the size of the state, a search starts below any units and grows.
NO_SCALE = 1e-80
_PROBE_NOTE = (
    "mol_rk called the function at a trial state that is not on the solution. To refuse such a "
    "state, raise a ValueError or return NaN."
)


def probe(fun: Function, t: float, state: np.ndarray) -> np.ndarray:
    """Return ``fun(t, state)``, or NaN where it refuses the state as outside its domain.

    Any other exception comes through, as it does from a call on the solution.
    """
    try:
        return fun(t, state)
    except WrongShape:
        raise
    except (*DOMAIN_ERRORS, DomainError):
        return np.full(state.shape, np.nan)
    except Exception as error:
        if _PROBE_NOTE not in getattr(error, "__notes__", ()):
            error.add_note(_PROBE_NOTE)
        raise


def state_scale(magnitude: np.ndarray, typical: np.ndarray) -> float:
    """Return the size of the state as a whole: its own, or the tolerances' if it is zero."""
    return float(magnitude.max()) or float(np.max(typical)) or NO_SCALE
