"""The distributed problem, in the one form that the steppers take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mol_rk.distributed.mass import DistributedMass
from mol_rk.distributed.matrix import DistributedMatrix
from mol_rk.distributed.rows import local_rows
from mol_rk.distributed.space import DistributedSpace
from mol_rk.problem.calls.rhs import Function
from mol_rk.problem.forms import Linear, LinearTerms, Semilinear, varies
from mol_rk.problem.matrix.matrices import finite
from mol_rk.problem.stats import Stats
from mol_rk.problem.system import Equations, System, bind
from mol_rk.problem.transform import StateTransform


def build_distributed_system(
    equations: Equations, transform: StateTransform, space: DistributedSpace, stages: int
) -> System:
    """As `build_system`. The ranks must have been found to give the same kinds of equations."""
    form, args, stats = equations.fun, equations.args, Stats()
    mass = DistributedMass(equations.mass, space)
    if isinstance(form, Linear):
        terms = _DistributedTerms(form, transform, args, stages + 2, space)
        return System(Function(terms, transform, stats), mass, space, transform, stats, terms)
    if not isinstance(form, Semilinear):
        plain = _one_column(bind(form, args)) if equations.vectorized else bind(form, args)
        function = Function(_guarded(plain, "fun", transform, space), transform, stats)
        return System(function, mass, space, transform, stats)
    Q = DistributedMatrix(space.ranks.together(local_rows, form.Q, space, "Q"), space)
    finite(Q, "Q", transform.paired)
    g = _guarded(bind(form.g, args), "g", transform, space)
    function = Function(lambda t, y: transform.state(Q @ y.view(float)) + g(t, y), transform, stats)
    return System(function, mass, space, transform, stats, None, Q)


class _DistributedTerms(LinearTerms):
    def __init__(
        self,
        form: Linear,
        transform: StateTransform,
        args: tuple[Any, ...],
        kept: int,
        space: DistributedSpace,
    ) -> None:
        self._space, together = space, space.ranks.together
        A, b = (
            (lambda *given, term=term: together(term, *given)) if varies(term) else term
            for term in (form.A, form.b)
        )
        super().__init__(Linear(A, b), transform, args, kept)

    def _checked_matrix(self, value: Any) -> DistributedMatrix:
        space = self._space
        return DistributedMatrix(space.ranks.together(local_rows, value, space, "A"), space)

    def _checked_source(self, value: Any) -> np.ndarray:
        return self._space.ranks.together(super()._checked_source, value)


def _one_column(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda t, y: np.ravel(fun(t, y[:, None]))


def _guarded(
    fun: Callable[..., Any], name: str, transform: StateTransform, space: DistributedSpace
) -> Callable[[float, np.ndarray], np.ndarray]:
    def checked(t: float, y: np.ndarray) -> np.ndarray:
        return transform.state(transform.vector(fun(t, y), name))

    return lambda t, y: space.ranks.together(checked, t, y)
