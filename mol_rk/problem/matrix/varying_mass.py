"""A mass matrix that depends on time or on the state."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.failures import DOMAIN_ERRORS, DomainError, NotFinite, as_failure
from mol_rk.problem.forms import spread
from mol_rk.problem.matrix.mass import Mass, mass_matrix
from mol_rk.problem.matrix.matrices import equal_matrices, first_nonfinite
from mol_rk.problem.stats import Stats
from mol_rk.problem.transform import StateTransform


class VaryingMass(Mass):
    """``M(t, y)``. As a `Mass` it stands for the value `frozen`, which the iteration matrix has."""

    varies = True

    def __init__(
        self, function: Callable[..., Any], transform: StateTransform, stats: Stats
    ) -> None:
        self._function, self._transform, self._stats = function, transform, stats
        self.frozen = Mass(transform.size * (1 + transform.paired))
        super().__init__(self.frozen.size)

    def at(self, t: float, y: np.ndarray) -> Mass:
        return self._checked(self._value(t, y), t)

    def freeze(self, t: float, y: np.ndarray) -> bool:
        old, new = self.frozen, self.at(t, y)
        self.frozen, self.matrix, self.diagonal = new, new.matrix, new.diagonal
        self.is_identity, self.is_diagonal = False, new.is_diagonal
        return old.is_identity or not equal_matrices(old.as_csr(), new.as_csr())

    def product(self, t: float, y: np.ndarray, v: np.ndarray) -> np.ndarray:
        value = self._value(t, y)
        # The usual forms need no copy. Whatever is wrong with one is named by the general way.
        if (type(value) is np.ndarray or sp.issparse(value)) and value.dtype == float:
            is_diagonal = type(value) is np.ndarray and value.shape == v.shape
            if not self._transform.paired and (is_diagonal or value.shape == 2 * v.shape):
                result = value * v if is_diagonal else value @ v
                if np.isfinite(result).all():
                    return result
        return self._checked(value, t).apply(v)

    def _value(self, t: float, y: np.ndarray) -> Any:
        transform, begun = self._transform, perf_counter()
        try:
            return self._function(transform.time(t), transform.state(y.copy()))
        except DOMAIN_ERRORS as error:
            raise as_failure(error) from None
        finally:
            self._stats.seconds["fun"] += perf_counter() - begun

    def _checked(self, value: Any, t: float) -> Mass:
        transform = self._transform
        matrix = mass_matrix(spread(value, transform.size), transform.size, transform.paired)
        if (entry := first_nonfinite(matrix)) is not None:
            raise NotFinite(
                f"`mass` is NaN or infinite in the row of component "
                f"{transform.component(entry[0])} at t = {transform.time(t):.9g}"
            )
        return Mass(self.size, matrix)


def first_value(mass: Mass, t: float, y: np.ndarray) -> Mass:
    """The mass at the initial state, where a fault is bad input."""
    if not isinstance(mass, VaryingMass):
        return mass
    try:
        with np.errstate(all="ignore"):
            mass.freeze(t, y)
    except DomainError as failure:
        raise failure.error from failure.error.__cause__
    except NotFinite as failure:
        raise ValueError(f"{failure}: it must be finite at `y0`.") from None
    except TypeError as error:
        raise TypeError(
            f"`mass` must be a matrix, a diagonal, or a function of (t, y, *args) that returns "
            f"one: {error}"
        ) from error
    return mass.frozen
