"""Repeats a run whose derivatives have been far larger on the way than at the output times.

In the sharp front of a relaxation oscillation, a sensitivity grows by the ratio of the time scales.
It then falls back, but the error that was made in proportion to it stays.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mol_rk.driver.result import Result
from mol_rk.sensitivity.arguments import Arguments

_HARMLESS = 30.0  # an amplification that the margins of the error estimates cover
TIGHTEST_RTOL = 1e-11  # below this, differences and the iteration meet their rounding
_USELESS = 0.01  # a relative error from which a derivative is not returned as a success


def until_accurate(
    arguments: Arguments, run: Callable[[Arguments], tuple[Result, float]]
) -> Result:
    """`run` returns its result, and the factor by which the error may exceed the tolerance."""
    result, amplification = run(arguments)
    options = arguments.options
    if not result.success or amplification <= _HARMLESS:
        return result
    rtol = float(np.min(options.rtol))
    factor = min(1.0, max(1 / amplification, TIGHTEST_RTOL / rtol))
    note = f"On the way the derivatives grew by a factor of {amplification:.0e} and fell back"
    if factor < 1:
        del result
        tighter = replace(options, rtol=factor * options.rtol, atol=factor * options.atol)
        result, _ = run(replace(arguments, options=tighter))
        note += f", so the run was repeated with {factor:.0e} times the tolerances"
    error = factor * rtol * amplification
    if error > _HARMLESS * rtol:
        note += f". Their relative error may reach {error:.0e}"
        if error > _USELESS:
            result.update(success=False, status=-1)
    result.message += f" {note}."
    return result
