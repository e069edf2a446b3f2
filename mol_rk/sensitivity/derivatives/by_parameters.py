"""``∂f/∂p``: the user's `jac_p` while it agrees with `fun`, and otherwise differences."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.calls.probing import EPS, probe
from mol_rk.problem.calls.rhs import Function
from mol_rk.problem.failures import DOMAIN_ERRORS, WrongShape, as_failure
from mol_rk.problem.forms import varies
from mol_rk.problem.matrix.copier import CsrCopier
from mol_rk.problem.matrix.matrices import Matrix, numeric_array
from mol_rk.problem.system import System
from mol_rk.sensitivity.derivatives.by_state import (
    disagreement,
    displaced,
    harmless_rates,
    row_terms,
    sizes_of,
)
from mol_rk.sensitivity.derivatives.differences import Differences, Ladder
from mol_rk.sensitivity.derivatives.verification import Change, Claim, refuted_row
from mol_rk.structure.colouring import canonical_pattern
from mol_rk.structure.sparsity.detection import detect_pattern

SEARCH_FROM = 20  # parameters; for fewer, finding a pattern costs more than it saves
_MOST_ENTRIES = 5e7  # of a dense matrix by differences, beyond which the user must give `jac_p`
# Steps range from the first share of a parameter to the second share of it or of 1, whichever is
# larger. The third serves while it has no effect. For a parameter that is zero, any scale may do.
_FIRST_SHARE, _LAST_SHARE, _IDLE_SHARE = 2.0**-26, 2.0**-7, 2.0**-16
_FIRST_AT_ZERO, _LAST_AT_ZERO = 2.0**-100, 2.0**30
_ROUNDINGS = 16  # of the terms of `fun`, in a difference
_HARMLESS = 0.1  # tolerances
_SMALL = 2.0**-7  # a parameter below this is also checked as if it were of size 1
_STEPS_PER_SIZE = 2.0**12  # from a parameter's step to the size on which its pattern is checked
_DIFFERENCED = 1e-6  # of a row's slopes: the error of entries that come from differences


class OfParameters:
    """`fun` at the solver's time, a state and parameters, or NaN where it refuses them."""

    def __init__(self, system: System, fun: Callable[..., Any]) -> None:
        self._p = held = [np.empty(0)]
        self._function = Function(lambda t, y: fun(t, y, held[0]), system.transform, system.stats)

    def __call__(self, t: float, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        self._p[0] = p.copy()
        return probe(self._function, t, y)


class ParameterJacobian:
    """`jac_p` takes the user's time, the flat state and `p`.

    Without it, the parameters that act at a point are found there, and differenced one by one.
    Once many act together, they are differenced by the colours of a pattern, which is checked at
    every point. The matrices refer to the solver's time. `notes` says why `jac_p` was given up.
    """

    def __init__(
        self,
        system: System,
        fun: OfParameters,
        jac_p: Any,
        p: np.ndarray,
        span: tuple[float, float],
    ) -> None:
        self._system, self.evaluate, self._p = system, fun, p
        self._shape, self._duration = (system.space.size, len(p)), span[1] - span[0]
        self._copier, self.resolution = CsrCopier(), np.zeros(len(p))
        self._given = jac_p if jac_p is None or varies(jac_p) else self._checked(jac_p)
        self._coloured: Differences | None = None
        self._single: dict[int, Differences] = {}
        self._acting = np.zeros(len(p), bool)  # at the last point
        self._rng, self._seeks_pattern = np.random.default_rng(1), True
        self.notes: list[str] = []
        unit = np.maximum(np.abs(p), 1.0)
        self._ladder = Ladder(
            np.maximum(_FIRST_SHARE * np.abs(p), np.where(p == 0, _FIRST_AT_ZERO, 0.0)),
            np.where(p == 0, _LAST_AT_ZERO, _LAST_SHARE * unit),
            _IDLE_SHARE * unit,
            np.where((p == 0) | (len(p) < SEARCH_FROM), _LAST_AT_ZERO, _LAST_SHARE) * unit,
        )

    def __call__(
        self, t: float, y: np.ndarray, f: np.ndarray | None, jac: Matrix, check: bool
    ) -> Matrix:
        """`jac` is ``∂f/∂y``, which tells how `fun` rounds. `check` compares `jac_p` with `f`."""
        if not len(self._p):
            return np.empty(self._shape)
        if self._given is not None:
            jac_p = self._from_user(t, y)
            if not check or f is None or (row := self._refuted_row(jac_p, jac, t, y, f)) is None:
                return jac_p
            fault = disagreement(self._system, row, t)
            self.notes.append(f"`jac_p` {fault}, so the derivatives used differences.")
            self._given = None
        return self._by_differences(t, y, self._system.function(t, y) if f is None else f, jac)

    def _from_user(self, t: float, y: np.ndarray) -> Matrix:
        if not callable(self._given):
            return self._given
        try:
            value = self._given(self._system.transform.time(t), y.copy(), self._p.copy())
        except DOMAIN_ERRORS as error:
            raise as_failure(error) from None
        return self._checked(value)

    def _by_differences(self, t: float, y: np.ndarray, f: np.ndarray, jac: Matrix) -> Matrix:
        p, terms = self._p, np.abs(f) + row_terms(jac, np.abs(y))

        def change(move: np.ndarray) -> np.ndarray:
            return self.evaluate(t, y, p + move) - f

        if self._coloured is None and self._find_acting(change):
            return self._one_by_one(change, terms)
        for state in None, displaced(self._system, y, self._rng), y:
            if state is not None and not self._extend_pattern(t, state):
                continue
            if self._coloured is not None:
                jac_p = self._coloured(
                    change, p, self._ladder, lambda first: terms + row_terms(first, np.abs(p))
                )
                if self._refuted_row(jac_p, jac, t, y, f) is None:
                    self.resolution = _ROUNDINGS * EPS / np.abs(self._coloured.steps)
                    return jac_p
        if len(y) * len(p) > _MOST_ENTRIES:
            raise ValueError(
                f"`fun` shows no sparse pattern in its {len(p):,} parameters, which are too "
                "many to difference one by one: give `jac_p`."
            )
        self._coloured, self._seeks_pattern = None, False
        self._find_acting(change)
        return self._one_by_one(change, terms)

    def _find_acting(self, change: Change) -> bool:
        """Bisect the idle parameters for those that act here. False if a pattern would pay.

        A group is idle if a short and a long move of all its members leave `fun` as it is.
        """
        p, ladder, acting = self._p, self._ladder, self._acting
        signs = np.where(p < 0, -1.0, 1.0) * self._rng.uniform(0.5, 1, len(p))
        moves = [
            signs * ladder.last,
            signs * np.where(p == 0, ladder.idle, _IDLE_SHARE * np.abs(p)),
        ]
        groups, count = [np.flatnonzero(~acting)], acting.sum()
        while groups:
            if self._seeks_pattern and count >= SEARCH_FROM:
                return False
            members, group = np.zeros(len(p)), groups.pop()
            members[group] = 1.0
            if group.size and any(change(members * move).any() for move in moves):
                if group.size == 1:
                    acting[group], count = True, count + 1
                else:
                    groups += np.array_split(group, 2)
        return True

    def _one_by_one(self, change: Change, terms: np.ndarray) -> Matrix:
        p, (size, count) = self._p, self._shape
        indices = np.flatnonzero(self._acting)
        columns, self.resolution = np.empty((len(indices), size)), self.resolution.copy()
        for k, j in enumerate(indices):
            if j not in self._single:
                self._single[j] = Differences("p", (size, 1), None, j)
            differences, own, unit = self._single[j], slice(j, j + 1), np.eye(1, count, j)[0]
            columns[k] = differences(
                lambda move, unit=unit: change(move * unit),
                p[own],
                Ladder(*(rungs[own] for rungs in self._ladder)),
                lambda first, own=own: terms + row_terms(first, np.abs(p[own])),
            )[:, 0]
            self.resolution[own] = _ROUNDINGS * EPS / np.abs(differences.steps)
        self._acting[indices] = columns.any(axis=1)
        if count < SEARCH_FROM:
            jac_p = np.zeros(self._shape, order="F")
            jac_p[:, indices] = columns.T
            return jac_p
        packed = sp.csr_array(columns.T)
        return sp.csr_array((packed.data, indices[packed.indices], packed.indptr), self._shape)

    def _refuted_row(
        self, jac_p: Matrix, jac: Matrix, t: float, y: np.ndarray, f: np.ndarray
    ) -> int | None:
        system, p, terms = self._system, self._p, None
        for sizes in self._sizes_to_check():
            if terms is None:
                terms = np.abs(f) + row_terms(jac, np.abs(y))
            v = sizes * self._rng.uniform(0.25, 1, len(p))
            own = row_terms(jac_p, np.abs(sizes))
            harmless = harmless_rates(system, sizes_of(system, y), own, self._duration)
            # The scale of a parameter is not known, so a weak one is held to its own terms.
            harmless = np.minimum(harmless, _HARMLESS * system.space.least_rtol * own)
            if self._given is None:
                harmless += _DIFFERENCED * own
            claim = Claim(jac_p @ v, terms + own, harmless, system.space.least_rtol * own)
            row = refuted_row(lambda move: self.evaluate(t, y, p + move) - f, v, claim)
            if row is not None:
                return row
        return None

    def _sizes_to_check(self) -> Iterator[np.ndarray]:
        """With signs that lead away from zero. Differences without a pattern need no check."""
        p = self._p
        if self._given is not None and len(p):
            if p.any():
                yield p
            if np.abs(p).min() < _SMALL:
                yield np.where(np.abs(p) < _SMALL, np.where(p < 0, -1.0, 1.0), 0.0)
        elif self._coloured is not None:
            steps = self._coloured.steps
            yield np.copysign(np.minimum(_STEPS_PER_SIZE * np.abs(steps), np.abs(p) + 1), steps)

    def _extend_pattern(self, t: float, y: np.ndarray) -> bool:
        """Add the entries that `fun` has here. Returns whether there were new ones."""
        pattern = _find_pattern(lambda t, p: self.evaluate(t, y, p), len(y), t, self._p)
        if pattern is None:
            return False
        if self._coloured is not None:
            known = self._coloured.pattern
            assert known is not None
            if (pattern := canonical_pattern(pattern + known)).nnz == known.nnz:
                return False
        self._coloured = Differences("p", self._shape, pattern)
        return True

    def _checked(self, value: Any) -> Matrix:
        size, count = self._shape
        if not sp.issparse(value):
            value = numeric_array(value, "jac_p")
            shape = self._system.transform.shape
            if value.shape == (*shape, count) or (value.size == size * count and 1 in self._shape):
                value = value.reshape(size, count)
        if value.shape != self._shape:
            raise WrongShape(
                f"`jac_p` has shape {value.shape}, but y0 has {size} entries and p has {count}: "
                f"it must be ({size}, {count})."
            )
        if value.dtype.kind == "c":
            raise TypeError("`jac_p` must be real.")
        matrix = self._copier(value) if sp.issparse(value) else np.array(value, float, order="F")
        return matrix if self._system.transform.direction > 0 else -matrix


def _find_pattern(
    fun: Callable[[float, np.ndarray], np.ndarray],
    size: int,
    t: float,
    p: np.ndarray,
) -> sp.csr_array | None:
    """Where ``fun(t, p)``, of `size` rows, depends on `p`. None if rows depend on most of it."""
    count = len(p)
    side = max(size, count)

    def square(t: float, padded: np.ndarray) -> np.ndarray:
        return np.pad(fun(t, padded[:count]), (0, side - size))

    # A parameter that is nearly zero is moved on the scale of the others.
    typical = np.full(side, _SMALL * np.abs(p).max() or 1.0)
    found = detect_pattern(square, t, np.pad(p, (0, side - count), "edge"), typical)
    if found is None or found.long_rows.size:
        return None
    return canonical_pattern(found.pattern.matrix[:size, :count])
