"""``∂f/∂p``: the user's `jac_p` while it agrees with `fun`, and otherwise differences."""

from collections.abc import Callable, Iterator, Sequence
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
from mol_rk.sensitivity.derivatives.verification import Claim, refuted_row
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
_MOST_SEARCHES = 12  # for entries that have appeared, before the pattern is given up


class ParameterJacobian:
    """`fun` and `jac_p` take the user's time, the flat state and `p`.

    The matrices refer to the solver's time. `notes` says why `jac_p` was given up.
    """

    def __init__(
        self,
        system: System,
        fun: Callable[..., Any],
        jac_p: Any,
        p: np.ndarray,
        span: tuple[float, float],
        times: Sequence[float],
    ) -> None:
        self._system, self._fun, self._p, self._times = system, fun, p, times
        self._shape, self._duration = (system.space.size, len(p)), span[1] - span[0]
        self._copier, self._exact = CsrCopier(), np.zeros(len(p))
        self._given = jac_p if jac_p is None or varies(jac_p) else self._checked(jac_p)
        self._differences: Differences | None = None
        self._rng, self._searches = np.random.default_rng(1), 0
        self.notes: list[str] = []
        unit = np.maximum(np.abs(p), 1.0)
        self._ladder = Ladder(
            np.maximum(_FIRST_SHARE * np.abs(p), np.where(p == 0, _FIRST_AT_ZERO, 0.0)),
            np.where(p == 0, _LAST_AT_ZERO, _LAST_SHARE * unit),
            _IDLE_SHARE * unit,
            np.where((p == 0) | (len(p) < SEARCH_FROM), _LAST_AT_ZERO, _LAST_SHARE) * unit,
        )

    def __call__(self, t: float, y: np.ndarray, jac: Matrix) -> Matrix:
        """`jac` is ``∂f/∂y``, which tells how `fun` rounds."""
        system, transform = self._system, self._system.transform
        if not len(self._p):
            return np.empty(self._shape)
        if self._given is not None:
            if not callable(self._given):
                return self._given
            try:
                value = self._given(transform.time(t), y.copy(), self._p.copy())
            except DOMAIN_ERRORS as error:
                raise as_failure(error) from None
            return self._checked(value)
        if self._differences is None:
            self._search(t, y)
        assert self._differences is not None
        f = system.function(t, y)
        p, terms = self._p, np.abs(f) + row_terms(jac, np.abs(y))
        return self._differences(
            lambda move: self.evaluate(t, y, p + move) - f,
            p,
            self._ladder,
            lambda first: terms + row_terms(first, np.abs(p)),
        )

    @property
    def resolution(self) -> np.ndarray:
        """For each parameter, the rounding of its column as a share of the terms of `fun`."""
        if self._given is not None or self._differences is None:
            return self._exact
        return _ROUNDINGS * EPS / np.abs(self._differences.steps)

    def check(self, jac_p: Matrix, jac: Matrix, t: float, y: np.ndarray, f: np.ndarray) -> Matrix:
        """Return `jac_p` if it agrees with `fun` here, and otherwise a matrix that does."""
        while (row := self._refuted_row(jac_p, jac, t, y, f)) is not None:
            if self._given is None:
                self._search(t, y)
            else:
                fault = disagreement(self._system, row, t)
                self.notes.append(f"`jac_p` {fault}, so the derivatives used differences.")
                self._given = None
            jac_p = self(t, y, jac)
        return jac_p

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
        elif self._differences is not None and self._differences.pattern is not None:
            steps = self._differences.steps
            yield np.copysign(np.minimum(_STEPS_PER_SIZE * np.abs(steps), np.abs(p) + 1), steps)

    def _search(self, t: float, y: np.ndarray) -> None:
        """Find the pattern, or add to it. The searches look beside `y` and at it in turn."""
        size, pattern = len(y), None
        known = None if self._differences is None else self._differences.pattern
        if len(self._p) >= SEARCH_FROM and self._searches < _MOST_SEARCHES:
            beside = displaced(self._system, y, self._rng)
            if self._searches % 2 or not np.isfinite(self.evaluate(t, beside, self._p)).all():
                beside = y
            pattern = _find_pattern(
                lambda t, p: self.evaluate(t, beside, p), size, t, self._p, self._times
            )
        if pattern is not None and known is not None:
            pattern = canonical_pattern(pattern + known)
        self._searches += 1
        if pattern is None and size * len(self._p) > _MOST_ENTRIES and len(self._p) >= SEARCH_FROM:
            raise ValueError(
                f"`fun` shows no sparse pattern in its {len(self._p):,} parameters, which are too "
                "many to difference one by one: give `jac_p`."
            )
        self._differences = Differences("p", self._shape, pattern)

    def evaluate(self, t: float, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """`fun` with other parameters, or NaN where it refuses them."""
        system, fun = self._system, self._fun
        function = Function(lambda t, y: fun(t, y, p.copy()), system.transform, system.stats)
        return probe(function, t, y)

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
    times: Sequence[float],
) -> sp.csr_array | None:
    """Where ``fun(t, p)``, of `size` rows, depends on `p`. None if rows depend on most of it."""
    count = len(p)
    side = max(size, count)

    def square(t: float, padded: np.ndarray) -> np.ndarray:
        return np.pad(fun(t, padded[:count]), (0, side - size))

    # A parameter that is nearly zero is moved on the scale of the others.
    typical = np.full(side, _SMALL * np.abs(p).max() or 1.0)
    found = detect_pattern(square, t, np.pad(p, (0, side - count), "edge"), typical, times)
    if found is None or found.dense_rows.size:
        return None
    return canonical_pattern(found.pattern.matrix[:size, :count])
