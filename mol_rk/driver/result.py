"""What a run returns."""

import math
from typing import Any

import numpy as np

from mol_rk.driver.storage import from_plain, to_plain
from mol_rk.problem.stats import Stats


class Result(dict[str, Any]):
    """The result of `solve_ivp`. Read a field as ``sol.t`` or as ``sol["t"]``.

    Attributes
    ----------
    t : ndarray, shape (n_points,)
    y : ndarray, shape y0.shape + (n_points,)
        The solution at `t`, or what ``save`` made of it. With ``out``, that array.
    sol : scipy.integrate.OdeSolution or None
        The interpolant, with ``dense_output=True``.
    t_events, y_events : list of ndarray, or None
        For each event function, or each entry of one that returns an array, the times and states
        of its events. The states have the shape ``(n_events,) + y0.shape``.
    nfev, njev, nlu : int
        Calls of ``fun``, Jacobians and matrix factorisations.
    status : int
        0 at the end of ``t_span``, 1 if an event or the callback ended the run, −1 on failure.
    message : str
        Why the run ended; after a failure, also when.
    success : bool
        Whether ``status >= 0``.
    t_last, y_last
        The last accepted time and whole state, also after a failure.
    stats : Stats
        The work done.
    error : ndarray or None
        With ``estimate_error=True``, an estimate of `y` minus the true solution, shaped as `y`.
    error_size : float or None
        Its largest size at the times `t`, in tolerances: the root mean square over the whole state
        of ``error / (atol + rtol * abs(y))``. It is NaN if some of `error` is.
    """

    t: np.ndarray
    y: np.ndarray
    sol: Any
    t_events: list[np.ndarray] | None
    y_events: list[np.ndarray] | None
    nfev: int
    njev: int
    nlu: int
    status: int
    message: str
    success: bool
    t_last: float
    y_last: np.ndarray
    stats: Stats
    error: np.ndarray | None
    error_size: float | None

    __module__ = "mol_rk"  # the name that pickles record

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), to_plain(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(from_plain(state))

    def __copy__(self) -> "Result":
        return type(self)(self)

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            if name in ("error", "error_size"):  # older pickles lack them
                return None
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        lines = [
            f"{'success' if self.success else 'FAILURE'}  {self.message}",
            f"output   y of shape {self.y.shape}, last accepted t = {self.t_last:.9g}",
        ]
        if (size := self.error_size) is not None:
            known = f"about {size:.3g} times the tolerance, at its largest"
            lines.append(f"error    {'not known at all times' if math.isnan(size) else known}")
        if self.t_events is not None:
            lines.append(f"events   {', '.join(str(len(times)) for times in self.t_events)} found")
        return "\n".join([*lines, repr(self.stats)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))  # or IPython would show the dict


def result_of(stats: Stats, status: int, message: str, **fields: Any) -> Result:
    """A result with these `fields`, and with all that follows from the other arguments."""
    counts = {name: getattr(stats, name) for name in ("nfev", "njev", "nlu")}
    outcome = {"status": status, "message": message, "success": status >= 0, "stats": stats}
    return Result(dict.fromkeys(Result.__annotations__) | counts | outcome | fields)
