"""Hands one time loop, with all that it has set up, from one `Radau` to the next."""

import hashlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.driver.options.options import Options
from mol_rk.driver.time_loop import TimeLoop
from mol_rk.problem.calls.terms import terms_of
from mol_rk.problem.forms import varies
from mol_rk.problem.matrix.matrices import as_sparse_array, numbers_in

_FUNCTION = object()  # stands for any function, and equals no constant


class SharedSetup:
    """Holds loops between steps. One that is in use is not here, so no two solvers can meet in it.

    A solver is known by a token of its own. It finds its loop gone if a newer solver has taken it.
    """

    def __init__(self) -> None:
        self._idle: dict[object, tuple[TimeLoop, list[Any]]] = {}

    def take_any(self, settings: list[Any]) -> TimeLoop | None:
        """The loop that was last used, unless it was built for other `settings`."""
        try:
            loop, known = self._idle.popitem()[1]
        except KeyError:
            return None
        return loop if known == settings else None

    def take_back(self, token: object) -> TimeLoop | None:
        entry = self._idle.pop(token, None)
        return None if entry is None else entry[0]

    def leave(self, token: object, loop: TimeLoop, settings: list[Any]) -> None:
        self._idle[token] = loop, settings


def settings_of(options: Options, predictor: Any) -> list[Any]:
    """All that a loop is built from and cannot exchange. Arrays count by their entries."""
    equations = options.equations
    terms = [
        (name, _FUNCTION if varies(term) else _key(term))
        for name, term in terms_of(equations).items()
    ]
    structure = equations.vectorized, equations.jac_sparsity, equations.lband, equations.uband
    state = options.shape, options.paired, options.direction, options.rtol, options.atol
    steps = options.max_step, options.max_steps, options.dt, options.tstops
    method = predictor, options.boundary_correction
    solver = options.linear_solver, options.preconditioner, options.fields, equations.workers
    bounds = options.bounds or ()
    return [*terms, *map(_key, (*structure, *state, *steps, *method, *solver, *bounds))]


def _key(value: Any) -> Any:
    if sp.issparse(value):
        rows = (
            as_sparse_array(value).tocsr()
            if value.ndim == 2
            else sp.csr_array(value.toarray()[None])
        )
        return value.shape, *map(_key, (rows.data, rows.indices, rows.indptr))
    if value is None or np.isscalar(value):
        return value
    if callable(value) or (array := numbers_in(value)) is None:
        return id(value), [value]  # holding it keeps its number from being used again
    return array.shape, array.dtype.str, hashlib.sha256(np.ascontiguousarray(array).data).digest()
