"""Where Jacobians come from: the user's matrix or function, or differences."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mol_rk.jacobian.differences.coloured import DifferenceJacobian
from mol_rk.problem.calls.rhs import Function
from mol_rk.problem.failures import DOMAIN_ERRORS, DomainError, as_failure
from mol_rk.problem.forms import LinearTerms
from mol_rk.problem.matrix.copier import CsrCopier
from mol_rk.problem.matrix.matrices import Matrix, as_csr, as_matrix, finite
from mol_rk.problem.transform import StateTransform
from mol_rk.structure.colouring import ColouredPattern
from mol_rk.structure.sparsity.detection import missing_entries


class Structure(Enum):
    """What makes Jacobians cheap to find and to solve with."""

    SPARSE = auto()  # or given by the user, in any form
    SPARSE_AND_SUMS = auto()  # a few sums over many unknowns make rows dense
    SPARSE_AND_WEAK = auto()  # beside a stencil, rows have many entries that are not stiff
    CIRCULANT = auto()  # it is nearly a convolution on a grid
    DENSE = auto()  # nothing: each column, or each product, takes a call of `fun`


class JacobianSource(ABC):
    """Gives the Jacobian of a `Function`, as a matrix that nobody changes afterwards."""

    constant = False
    approximates = False  # `approximate` may differ from a call

    @abstractmethod
    def __call__(self, t: float, y: np.ndarray) -> Matrix: ...

    def approximate(self, t: float, y: np.ndarray, f: np.ndarray | None) -> Matrix:
        """A cheaper Jacobian, which usually serves as well. `f` is ``fun(t, y)``, if known."""
        return self(t, y)

    @property
    def calls(self) -> int:
        """Of `fun`, for the last Jacobian."""
        return 0

    @property
    def complete(self) -> bool:
        """False while the matrix is known to be only the dominant sparse part."""
        return True

    def find_structure(self, t: float, y: np.ndarray) -> Structure:
        """The first call may search `fun` around this point."""
        return Structure.SPARSE

    def fault(self, t: float, y: np.ndarray) -> str | None:
        """What is wrong with the user's input, if a check against `fun` finds anything."""
        return None

    def mend(self, t: float, y: np.ndarray) -> bool:
        """Check our own guesses against `fun`. Returns whether one has been put right."""
        return False


class Given(JacobianSource):
    """The user's `jac`, or `g_jac`."""

    def __init__(self, jac: Any, function: Function, name: str = "jac") -> None:
        self._jac, self._function, self._name = jac, function, name
        self._copier = CsrCopier()
        self.constant = not callable(jac) or isinstance(jac, LinearOperator)
        if self.constant:
            self._matrix = finite(self._checked(jac), name, function.transform.paired)

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        if self.constant:
            return self._matrix
        transform = self._function.transform
        try:
            value = self._jac(transform.time(t), transform.state(y.copy()))
        except DOMAIN_ERRORS as error:
            raise as_failure(error) from None
        return self._checked(value)

    def _checked(self, value: Any) -> Matrix:
        transform = self._function.transform
        matrix = as_matrix(value, transform.size, self._name, transform.paired, self._copier)
        return _oriented(matrix, transform)

    def fault(self, t: float, y: np.ndarray) -> str | None:
        from mol_rk.jacobian.check.check_jacobian import check_jacobian

        function, transform = self._function, self._function.transform

        def as_the_user_wrote_it(_: float, state: np.ndarray) -> np.ndarray:
            return transform.state(transform.direction * function(t, state.view(float)))

        try:
            report = check_jacobian(
                as_the_user_wrote_it, self._jac, transform.time(t), transform.state(y)
            )
        except (*DOMAIN_ERRORS, DomainError):  # there is nothing around y to compare with
            return None
        if report.ok:
            return None
        return f"`{self._name}` disagrees with differences of the function: {report.worst[0]}"


class OfLinear(JacobianSource):
    def __init__(self, terms: LinearTerms, transform: StateTransform) -> None:
        self._terms, self._transform, self.constant = terms, transform, terms.constant

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        try:
            return _oriented(self._terms.at(self._transform.time(t))[0], self._transform)
        except DOMAIN_ERRORS as error:
            raise as_failure(error) from None


class Sum(JacobianSource):
    """A constant matrix plus the Jacobian of the rest."""

    def __init__(self, matrix: Matrix, rest: JacobianSource, transform: StateTransform) -> None:
        self._matrix, self._rest = _oriented(matrix, transform), rest
        self.approximates = rest.approximates

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        return self._with(self._rest(t, y))

    def approximate(self, t: float, y: np.ndarray, f: np.ndarray | None) -> Matrix:
        return self._with(self._rest.approximate(t, y, None))

    @property
    def calls(self) -> int:
        return self._rest.calls

    @property
    def complete(self) -> bool:
        return self._rest.complete

    def _with(self, rest: Matrix) -> Matrix:
        terms = self._matrix, rest
        if any(isinstance(term, LinearOperator) for term in terms):
            return aslinearoperator(terms[0]) + aslinearoperator(terms[1])
        total = terms[0] + terms[1]
        return as_csr(total) if sp.issparse(total) else np.asarray(total)

    def fault(self, t: float, y: np.ndarray) -> str | None:
        return self._rest.fault(t, y)

    def mend(self, t: float, y: np.ndarray) -> bool:
        return self._rest.mend(t, y)


class Coloured(JacobianSource):
    """Differences on the user's pattern, which the option `name` gave."""

    approximates = True

    def __init__(
        self, function: Function, typical: np.ndarray, pattern: sp.csr_array, name: str
    ) -> None:
        self._function, self._typical, self._pattern, self._name = function, typical, pattern, name
        self._differences = differences_of(function, pattern)

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        return self._differences(t, y, self._function(t, y), self._typical)

    def approximate(self, t: float, y: np.ndarray, f: np.ndarray | None) -> Matrix:
        f = self._function(t, y) if f is None else f
        return self._differences.forward(t, y, f, self._typical)

    @property
    def calls(self) -> int:
        return self._differences.calls

    def fault(self, t: float, y: np.ndarray) -> str | None:
        entry = missing_entries(self._function, self._pattern, t, y, self._typical)
        if entry is None:
            return None
        row, column = map(self._function.transform.component, entry)
        return f"{self._name} misses entries: component {row} of `fun` depends on y[{column}]"


def differences_of(
    function: Function, pattern: sp.csr_array | ColouredPattern | None
) -> DifferenceJacobian:
    if function.vectorized or function.workers == 1:
        return DifferenceJacobian(
            function, pattern, function.columns if function.vectorized else None
        )
    transform = function.transform
    size = transform.size * (1 + transform.paired)
    return DifferenceJacobian(function, pattern, function.probe_columns, function.workers * size)


def _oriented(matrix: Matrix, transform: StateTransform) -> Matrix:
    return matrix if transform.direction > 0 else -matrix
