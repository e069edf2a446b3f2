"""A method that is more accurate than a given one, on the same steps or on shorter ones."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from mol_rk.steppers.firk.stepper import FirkStepper
from mol_rk.steppers.methods import Method, resolve
from mol_rk.tableaux.catalogue import EXPLICIT, tableau

# Than Radau IIA of the given order has. More cost time, and fewer gain too little in long steps.
_MORE_STAGES = 1
# The highest order, whose eight stages have the four shifts that the kernels take in one pass.
_HIGHEST = 15
# Steps of an explicit method in each step of the run, under error control. More cost calls, and
# with fewer, the estimate rests more on the order, which stiffness reduces.
_EXPLICIT_PARTS = 4 / 3


class Refinement(NamedTuple):
    method: Method
    orders: dict[int, int]  # its own, for each of the given method's
    parts: float  # of its own steps in each of the given method's

    def factor(self, order: int) -> float:
        """The given method's error over its difference from this one, as in Richardson's rule."""
        return 1.0 if self.parts == 1 else 1 / (1 - self.parts**-order)


def refinement(
    method: Method, order: int, corrected: bool, real_shifts: bool, adaptive: bool
) -> Refinement:
    """For steps of `method` that have this `order`: Radau IIA of a higher one, or shorter steps.

    Shorter steps serve an explicit method, and a linear solver that takes only `real_shifts`.
    """
    if order not in method.orders:  # "auto" has turned to an explicit method
        method = resolve(next(name for name, own in EXPLICIT.items() if own == order), "auto")
    if method.explicit or real_shifts or max(method.orders) >= _HIGHEST:
        parts = _EXPLICIT_PARTS if method.explicit and adaptive else 2
        return Refinement(method, {own: own for own in method.orders}, parts)
    orders = {own: min(2 * (own // 2 + _MORE_STAGES) + 1, _HIGHEST) for own in method.orders}
    return Refinement(_radau(tuple(orders.values()), corrected), orders, 1)


@cache
def _radau(orders: tuple[int, ...], corrected: bool) -> Method:
    family = {order: tableau(f"radau{order}") for order in orders}
    highest = resolve(family[max(family)], "auto", corrected)
    make = partial(FirkStepper, tableaux=family, predictor="auto", corrected=corrected)
    return replace(highest, make=make, orders=tuple(family))
