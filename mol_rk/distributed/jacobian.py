"""Where a distributed run's Jacobians come from."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.distributed.differences import DifferencesAcrossRanks
from mol_rk.distributed.matrix import DistributedMatrix
from mol_rk.distributed.rows import local_rows, widened
from mol_rk.distributed.space import DistributedSpace
from mol_rk.jacobian.check.comparison import Claim, compare
from mol_rk.jacobian.differences.quotient import change_of
from mol_rk.jacobian.discovered import Discovered, Policy
from mol_rk.jacobian.sources import JacobianSource, Plan, colours, given_plan
from mol_rk.problem.calls.rhs import Function
from mol_rk.problem.failures import DOMAIN_ERRORS, as_failure
from mol_rk.problem.forms import Semilinear, varies
from mol_rk.problem.matrix.matrices import as_csr, finite
from mol_rk.problem.norm import error_norm
from mol_rk.problem.stats import Stats
from mol_rk.problem.system import Equations, System, bind

# A row is blamed for a failed run only if it is off by this share of its terms.
_HARMLESS = 1e-4


def distributed_source(
    equations: Equations, system: System, times: Sequence[float], policy: Policy
) -> JacobianSource:
    form, args, function, space = equations.fun, equations.args, system.function, system.space
    assert isinstance(space, DistributedSpace)
    if not isinstance(form, Semilinear):
        if (jac := _checked_jacobian(equations)) is None:
            return ColouredRows(equations.jac_sparsity, function, space)
        return GivenRows(bind(jac, args) if varies(jac) else jac, function, space)
    assert isinstance(system.constant_part, DistributedMatrix)
    rows = system.constant_part.local_rows
    if form.g_jac is not None:
        return GivenRows(bind(form.g_jac, args), function, space, rows)
    # Each rank differences `g` as often as its part needs, so these calls are not counted.
    g = Function(bind(form.g, args), system.transform, Stats())
    return DifferencedRows(Discovered(g, space.typical, times, policy), g, space, rows)


def _checked_jacobian(equations: Equations) -> Any:
    """`jac`, or None if `jac_sparsity` stands in for it."""
    mend = (
        "give `jac` or `jac_sparsity` as this rank's rows with global columns, or `fun` as "
        "mol_rk.Linear or mol_rk.Semilinear."
    )
    if equations.jac is not None:
        return equations.jac
    for name in "lband", "uband":
        if getattr(equations, name) is not None:
            raise ValueError(f"`{name}` does not work with `comm`: {mend}")
    if equations.jac_sparsity is None or isinstance(equations.jac_sparsity, str):
        raise ValueError(f"With `comm`, the Jacobian's pattern is not searched for: {mend}")
    if varies(equations.jac_sparsity):
        raise TypeError("`jac_sparsity` must be a sparse or dense matrix, not a function.")
    return None


class GivenRows(JacobianSource):
    """The user's `jac`, or the constant rows `stiff` plus the user's `g_jac`."""

    def __init__(
        self,
        jac: Any,
        function: Function,
        space: DistributedSpace,
        stiff: sp.csr_array | None = None,
    ) -> None:
        self._jac, self._function, self._space, self._stiff = jac, function, space, stiff
        self._name = "jac" if stiff is None else "g_jac"
        self.constant = not varies(jac)
        self.plan = given_plan(self._name, self.constant)
        if self.constant:
            self._matrix = space.ranks.together(self._checked, jac)
            finite(self._matrix, self._name, space.paired)

    def __call__(self, t: float, y: np.ndarray) -> DistributedMatrix:
        if self.constant:
            return self._matrix
        try:
            return self._space.ranks.together(self._evaluate, t, y)
        except DOMAIN_ERRORS as error:
            raise as_failure(error) from None

    def _evaluate(self, t: float, y: np.ndarray) -> DistributedMatrix:
        transform = self._function.transform
        return self._checked(self._jac(transform.time(t), transform.state(y.copy())))

    def _checked(self, value: Any) -> DistributedMatrix:
        rows = local_rows(value, self._space, self._name, block=self._stiff is not None)
        if self._stiff is not None:
            rows = self._stiff + rows
        return DistributedMatrix(
            rows if self._function.transform.direction > 0 else -rows, self._space
        )

    def fault(self, t: float, y: np.ndarray) -> str | None:
        if (row := _wrong_row(self(t, y), self._function, self._space, t, y)) is None:
            return None
        return f"`{self._name}` disagrees with differences of the function in row {row}"


class ColouredRows(JacobianSource):
    """Differences of `fun` on the user's `jac_sparsity`."""

    def __init__(self, sparsity: Any, function: Function, space: DistributedSpace) -> None:
        self._function, self._space = function, space
        pattern = space.ranks.together(
            lambda: local_rows(sparsity, space, "jac_sparsity", as_pattern=True)
        )
        self._differences = DifferencesAcrossRanks(function, pattern, space)
        choice = f"differences on a pattern of {colours(self._differences.calls)}"
        self.plan = Plan(choice, "`jac_sparsity` is given")

    def __call__(self, t: float, y: np.ndarray) -> DistributedMatrix:
        return DistributedMatrix(self._differences(t, y), self._space)

    @property
    def calls(self) -> int:
        return self._differences.calls

    def fault(self, t: float, y: np.ndarray) -> str | None:
        if (row := _wrong_row(self(t, y), self._function, self._space, t, y)) is None:
            return None
        return f"`jac_sparsity` misses entries in row {row}"


def _wrong_row(
    jac: DistributedMatrix, function: Function, space: DistributedSpace, t: float, y: np.ndarray
) -> Any:
    """The row of `jac` that is furthest from `fun` along one direction, or None if all agree."""
    v = np.random.default_rng(space.start).uniform(-1, 1, space.size) * np.abs(y)
    f, terms, claimed = function(t, y), abs(jac) @ np.abs(y), jac @ v
    claim = Claim(claimed, np.abs(f) + terms, _HARMLESS * terms)
    with np.errstate(all="ignore"):
        wrong, measured, _, _ = compare(change_of(function, t, y, f), v, claim, space.any)
    gap = np.abs(claimed - measured)
    if not space.any(bool(wrong.any())):
        return None
    return function.transform.component(
        space.locate(np.where(wrong, gap * error_norm(space, y).weights, -1.0))
    )


class DifferencedRows(JacobianSource):
    """The constant rows `stiff`, plus differences of a `g` that reads only this rank's part."""

    def __init__(
        self, local: Discovered, g: Function, space: DistributedSpace, stiff: sp.csr_array
    ) -> None:
        self._space, self._stiff = space, stiff if g.transform.direction > 0 else -stiff
        self._local = local
        self.plan = Plan("`Q` plus each rank's differences of `g`", "`g_jac` is not given")

    def __call__(self, t: float, y: np.ndarray) -> DistributedMatrix:
        return DistributedMatrix(self._on_each_part(self._rows, t, y, self._stiff), self._space)

    def mend(self, t: float, y: np.ndarray) -> bool:
        return self._space.any(self._on_each_part(self._local.mend, t, y, False))

    def _on_each_part(self, call: Callable[..., Any], t: float, y: np.ndarray, empty: Any) -> Any:
        return self._space.ranks.together(lambda: call(t, y) if len(y) else empty)

    def _rows(self, t: float, y: np.ndarray) -> sp.csr_array:
        block, space = self._local(t, y), self._space
        if isinstance(block, LinearOperator):
            raise ValueError("No sparsity pattern was found in `g`: with `comm`, give `g_jac`.")
        return as_csr(self._stiff + widened(as_csr(block), space.start, space.global_size))
