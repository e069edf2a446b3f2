"""The two ways in which stepping fails."""

import numpy as np

from mol_rk.problem.system import System


class StepFailure(Exception):
    """This attempt failed, for the reason given; a shorter step may succeed."""


class RunFailure(Exception):
    """The run cannot go on, for the reason given."""


class NotFinite(StepFailure):
    """`fun` gave NaN or an infinity."""


def require_finite(system: System, t: float, f: np.ndarray) -> None:
    finite = np.isfinite(f)
    if system.space.any(np.count_nonzero(finite) < len(finite)):
        frame = system.frame
        index = system.space.locate(~finite)
        raise NotFinite(
            f"`fun` is NaN or infinite in component {frame.component(index)} "
            f"at t = {frame.time(t):.9g}"
        )


def most_restless(system: System, change: np.ndarray) -> str:
    """A clause that names where `change` is largest for the tolerance."""
    index = system.space.locate(np.abs(np.nan_to_num(change)) * system.space.weights)
    return f"component {system.frame.component(index)} is the most restless"
