"""Whether a tableau misses a property only because its coefficients were typed to few digits.

The verdicts are never changed on that suspicion: 0.249999 may be meant to lie just short of 1/4.
"""

from decimal import Decimal

import numpy as np

from . import order
from .stability import linear
from .tableau import Tableau

# A coefficient with fewer digits than this is taken to be exact, as 0.25 is.
_FEWEST_DIGITS = 3
# With more digits than this, rounding is within `order.TOLERANCE`.
_MOST_DIGITS = 10
# A float64 that was computed from typed numbers, as 1 − γ is, still agrees with them so far.
_RELIABLE_DIGITS = 13
# The residual that rounding may leave in an order condition, in units of the last digit.
_ORDER_UNITS = 10
# What rounding may add to |R(z)|, in units of the last digit. R magnifies it by A⁻¹.
_STABILITY_UNITS = 100
# Whatever the digits, a larger residual is more likely to belong to the method.
_LARGEST_RESIDUAL = 2e-3
# The samples of |R(iy)| show no excess that is smaller than this.
_RESOLVED = 1e-14
# The values of y at which |R(iy)| is sampled.
_FREQUENCIES = np.logspace(-2, 6, 801)


def suspected_rounding(tab: Tableau) -> str | None:
    """Name the conditions that fail by no more than rounding would explain; None if none does."""
    digits = _typed_digits(tab)
    if digits is None:
        return None
    unit = 10.0**-digits
    misses = _order_misses(tab, min(_ORDER_UNITS * unit, _LARGEST_RESIDUAL))
    misses += _stability_misses(tab, min(_STABILITY_UNITS * unit, _LARGEST_RESIDUAL))
    if not misses:
        return None
    return (
        f"Rounding of the coefficients to {digits} digits may be the cause: {'; '.join(misses)}. "
        'Give them to 16 digits, or as text such as "(4 - sqrt(6)) / 10".'
    )


def _typed_digits(tab: Tableau) -> int | None:
    """Return the digits of the entries that look typed, if there are any.

    Tables are cut to a number of decimals or of significant digits, and the smaller is the cut.
    """
    entries = np.concatenate([tab.A.ravel(), tab.b]).tolist()
    numbers = (Decimal(f"{x:.{_RELIABLE_DIGITS}g}").normalize().as_tuple() for x in entries)
    typed = [number for number in numbers if len(number.digits) <= _MOST_DIGITS]
    significant = max((len(number.digits) for number in typed), default=0)
    digits = min(significant, max((-int(number.exponent) for number in typed), default=0))
    return digits if digits >= _FEWEST_DIGITS else None


def _order_misses(tab: Tableau, tolerance: float) -> list[str]:
    if tolerance <= order.TOLERANCE:
        return []
    misses = []
    strict, loose = order.classical_order(tab), order.order_within(tab, tolerance)
    if loose > strict:
        misses.append(
            f"a condition of order {strict + 1} fails by only "
            f"{order.order_residual(tab, strict + 1):.1e}, and within rounding the order is {loose}"
        )
    strict, loose = order.stage_order(tab), order.stage_order(tab, tolerance)
    if loose > strict:
        misses.append(f"within rounding the stage order is {loose}")
    return misses


def _stability_misses(tab: Tableau, tolerance: float) -> list[str]:
    R, misses = linear.stability_function(tab), []
    excess = max(np.abs(R(1j * _FREQUENCIES)).max(), abs(R.at_infinity)) - 1
    if not (excess <= tolerance and np.all(R.poles.real > 0)):
        return []
    if linear.why_not_a_stable(tab):
        amount = f"only {excess:.1e}" if excess > _RESOLVED else f"less than {_RESOLVED:g}"
        misses.append(f"|R(iy)| exceeds 1 by {amount}")
    if 0 < abs(R.at_infinity) <= tolerance:
        misses.append(f"R(inf) misses 0 by only {abs(R.at_infinity):.1e}")
    return misses
