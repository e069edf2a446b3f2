"""``∂f/∂y`` for derivatives, where a matrix that is good enough for Newton may be wrong."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.jacobian.differences.quotient import least_sizes
from mol_rk.jacobian.discovered import Discovered
from mol_rk.jacobian.sources import Form, Given, JacobianSource
from mol_rk.policy.jacobian import DENSE_AT_MOST, choose_form
from mol_rk.problem.calls.probing import EPS, probe
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.matrix.matrices import Matrix, as_csr
from mol_rk.problem.system import System
from mol_rk.sensitivity.derivatives.differences import Differences, Ladder
from mol_rk.sensitivity.derivatives.verification import Claim, refuted_row
from mol_rk.structure.colouring import canonical_pattern

_HARMLESS = 0.1  # tolerances that a missing term may add up to over the whole span
_DISPLACEMENT = 1e-3  # of each component
_SMALL = 2.0**-7  # of the largest component
_DIFFERENCED = 1e-7  # of a row's terms: the error of entries that come from differences
# Steps range from the first share of a component to the second share of the largest. The third
# serves while it has no effect. One near zero may act on the last share of its typical size.
_FIRST_SHARE, _LAST_SHARE, _IDLE_SHARE, _LEAST_SIZE = 2.0**-26, 2.0**-7, 2.0**-16, 2.0**-12
_TESTED_FROM = 500  # unknowns; a smaller Jacobian is evaluated as quickly as it is tested
_LINEAR_STEP, _ROUNDINGS = 2.0**-6, 32  # of that test: its move, and the rounding that it allows
_CENTRAL_STEP = 2.0**-17  # of each component; EPS^(1/3) balances rounding and truncation


class StateJacobian:
    """Gives the first of several Jacobians that `check` has not refuted.

    They are the run's own, differences on a pattern found from `fun`, and differences without a
    pattern. `notes` says why one was given up.
    """

    def __init__(
        self,
        system: System,
        own: JacobianSource,
        span: tuple[float, float],
        times: Sequence[float],
        transposed: bool,
    ) -> None:
        self._system, self._own, self._transposed = system, own, transposed
        self._duration, self._rng = span[1] - span[0], np.random.default_rng(0)
        self._sources = _sources(system, own, times, transposed)
        self._source: JacobianSource | None = None
        self._kind: type | None = None
        self.notes: list[str] = []

    @property
    def is_own(self) -> bool:
        """Whether the matrices are like those that the run's linear solver gets."""
        source = self._source
        return source is self._own or (isinstance(source, _Refined) and source.rough is self._own)

    @property
    def is_guessed(self) -> bool:
        """Whether the matrices may rest on a pattern, which can change with time and state."""
        source = self._source
        return source is None or (isinstance(source, _Refined) and source.rough is not None)

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        source = self._source or self._next_source("lacks terms that couple many unknowns", t, y)
        self._system.stats.njev += not source.constant
        jac = source(t, y)
        # The user's linear solver expects the kind of matrix that the problem gave.
        self._kind = self._kind or type(jac)
        if self._kind is np.ndarray and isinstance(jac, sp.csr_array):
            return jac.toarray()
        return as_csr(jac) if self._kind is sp.csr_array and isinstance(jac, np.ndarray) else jac

    def check(self, jac: Matrix, t: float, y: np.ndarray, f: np.ndarray) -> Matrix:
        """Return `jac` if it agrees with `fun` here, and otherwise a matrix that does."""
        tries = 0
        while (fault := self._fault(jac, t, y, f)) is not None:
            source, tries = self._source, tries + 1
            assert source is not None
            if isinstance(source, _Refined) and tries == 1:
                source.differences = source.differences.fresh()
            elif tries > 2 or not source.mend(t, y):
                if self._holds_beside(source, t, y):
                    break
                if self.is_own and not isinstance(self._own, Discovered):
                    name = "`jac`" if source is self._own else "The Jacobian's pattern"
                    self.notes.append(f"{name} {fault}, so the derivatives used differences.")
                self._next_source(fault, t, y)
                tries = 0
            jac = self(t, y)
        return jac

    def linearity_test(
        self, jac: Matrix, near: np.ndarray
    ) -> Callable[[float, np.ndarray], bool] | None:
        """Tells at a time and state whether `jac` predicts a change of `fun` to rounding.

        None where that would take longer than a new Jacobian.
        """
        system = self._system
        if self._source is None or self._source.constant or system.space.size < _TESTED_FROM:
            return None
        sizes = sizes_of(system, near)
        v = _LINEAR_STEP * np.where(near < 0, -sizes, sizes) * self._rng.uniform(0.25, 1, len(near))
        claimed, terms = jac @ v, row_terms(jac, sizes)

        def holds(t: float, y: np.ndarray) -> bool:
            f = system.function(t, y)
            gap = probe(system.function.consume, t, y + v) - f - claimed
            return bool((np.abs(gap) <= _ROUNDINGS * EPS * (terms + np.abs(f))).all())

        return holds

    def _next_source(self, fault: str, t: float, y: np.ndarray) -> JacobianSource:
        for source in self._sources:
            if not isinstance(source, _Refined) or source.finds_pattern(t, y):
                self._source = source
                return source
        raise RunFailure(
            f"the best Jacobian that can be had {fault}. Derivatives need all of its terms: give "
            "a complete `jac`, as a LinearOperator with `rmatvec` if it is dense, and a `fun` "
            "that is differentiable"
        )

    def _holds_beside(self, source: JacobianSource, t: float, y: np.ndarray) -> bool:
        """No matrix fits a limiter where the state is flat. A term that is missing stays so."""
        beside = displaced(self._system, y, self._rng)
        # A state that a penalty holds on a threshold leaves it to only one of the two sides.
        opposite = np.where(np.abs(beside - y) < np.abs(y), 2 * y - beside, beside)
        return all(self._holds_at(source, t, state) for state in (beside, opposite))

    def _holds_at(self, source: JacobianSource, t: float, beside: np.ndarray) -> bool:
        if isinstance(source, _Refined):  # the steps that suit `y` must stay
            source = copy(source)
            source.differences = source.differences.fresh()
        try:
            f = self._system.function(t, beside)
            return (
                bool(np.isfinite(f).all()) and self._fault(source(t, beside), t, beside, f) is None
            )
        except StepFailure:
            return False

    def _fault(self, jac: Matrix, t: float, y: np.ndarray, f: np.ndarray) -> str | None:
        system, sizes = self._system, sizes_of(self._system, y)
        terms = row_terms(jac, sizes)
        directions = [(sizes, terms)]
        # A component that is near zero may have a large derivative, so its column is checked too.
        if (small := (sizes < _SMALL * sizes.max()) & (2 * np.abs(y) < sizes)).any():
            lengths = np.where(small, sizes.max(), 0.0)
            directions.append((lengths, row_terms(jac, lengths)))
        for lengths, own in directions:
            # Away from zero, so that no sign changes and the terms of a mean add up.
            v = np.where(y < 0, -lengths, lengths) * self._rng.uniform(0.25, 1, len(y))
            slope = jac @ v
            needs_transpose = self._transposed and isinstance(jac, LinearOperator)
            if needs_transpose and not _has_transpose(jac, v, slope, self._rng):
                return "has no `rmatvec` that is its transpose"
            harmless = harmless_rates(system, sizes, own, self._duration)
            if not isinstance(self._source, Given):
                harmless += _DIFFERENCED * own
            claim = Claim(slope, terms + np.abs(f), harmless, system.space.least_rtol * own)
            if own is not terms:
                claim = claim._replace(terms=claim.terms + own)
            row = refuted_row(
                lambda move: probe(system.function.consume, t, y + move) - f, v, claim
            )
            if row is not None:
                return disagreement(system, row, t)
        return None


def disagreement(system: System, row: int, t: float) -> str:
    transform = system.transform
    return (
        f"disagrees with `fun` in component {transform.component(row)} "
        f"at t = {transform.time(t):.9g}"
    )


def sizes_of(system: System, y: np.ndarray) -> np.ndarray:
    """The magnitude of each component, or the size below which it counts as zero."""
    magnitude, typical = np.abs(y), _typical(system)
    if not magnitude.any() and not typical.any():
        return np.ones(len(y))
    return magnitude + least_sizes(magnitude, typical)


def _typical(system: System) -> np.ndarray:
    space = system.space
    return np.nan_to_num(space.typical, posinf=0.0) if space.has_infinite_atol else space.typical


def displaced(system: System, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random state near `y` and further from zero, where nothing vanishes by accident."""
    sizes = np.maximum(sizes_of(system, y), _typical(system))
    moves = _DISPLACEMENT * sizes * rng.uniform(0.25, 1, len(y))
    return y + np.where(y < 0, -moves, moves)


def row_terms(jac: Matrix, sizes: np.ndarray) -> np.ndarray:
    """``|jac| @ sizes``, which for an operator is estimated."""
    if isinstance(jac, LinearOperator):
        probes = np.random.default_rng(0).normal(size=(3, len(sizes)))
        return 2 * np.max([np.abs(jac @ (sizes * v)) for v in probes], axis=0)
    if isinstance(jac, np.ndarray):
        return np.abs(jac) @ sizes
    return sp.csr_array((np.abs(jac.data), jac.indices, jac.indptr), jac.shape) @ sizes


def harmless_rates(
    system: System, sizes: np.ndarray, terms: np.ndarray, duration: float
) -> np.ndarray:
    """What may be missing from each row of `fun` without moving the state noticeably."""
    masses = np.abs(system.mass.diagonal)
    rates = np.where(masses > 0, masses * sizes / duration, terms)
    return _HARMLESS * system.space.least_rtol * rates


def _has_transpose(
    jac: LinearOperator, v: np.ndarray, image: np.ndarray, rng: np.random.Generator
) -> bool:
    w = rng.uniform(0.25, 1, len(v)) / (np.abs(image) + (np.abs(image).mean() or 1.0))
    try:
        back = jac.T @ w
    except (NotImplementedError, TypeError):
        return False
    return bool(abs(back @ v - w @ image) <= 1e-9 * (np.abs(back) @ np.abs(v) + w @ np.abs(image)))


def _sources(
    system: System, own: JacobianSource, times: Sequence[float], transposed: bool
) -> Iterator[JacobianSource]:
    yield own if isinstance(own, Given) else _Refined(system, own)
    if not isinstance(own, Discovered) or own.form is Form.STENCIL:  # the whole may be sparse too
        typical = system.space.typical
        yield _Refined(system, Discovered(system.function, typical, times, choose_form))
    if system.space.size <= DENSE_AT_MOST:
        yield _Refined(system, None)
    elif not transposed:
        yield _Directional(system)


class _Refined(JacobianSource):
    """Accurate differences on the pattern of a `rough` source, or with None, for every entry."""

    def __init__(self, system: System, rough: JacobianSource | None) -> None:
        self._system, self.rough = system, rough

    def finds_pattern(self, t: float, y: np.ndarray) -> bool:
        """Whether the rough source has a pattern that it takes to be complete."""
        rough, pattern = self.rough, None
        if rough is not None:
            if rough.find_form(t, y) not in (Form.SPARSE, Form.DENSE):
                return False
            if sp.issparse(matrix := rough(t, y)):
                pattern = canonical_pattern(matrix)
            if isinstance(matrix, LinearOperator):
                return False
        self.differences = Differences("y", (len(y), len(y)), pattern)
        return True

    def mend(self, t: float, y: np.ndarray) -> bool:
        return self.rough is not None and self.rough.mend(t, y) and self.finds_pattern(t, y)

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        function, sizes, magnitude = self._system.function, sizes_of(self._system, y), np.abs(y)
        first = _FIRST_SHARE * np.maximum(magnitude, _LEAST_SIZE * sizes)
        last = np.full(len(y), _LAST_SHARE * sizes.max())
        ladder = Ladder(first, last, _IDLE_SHARE * sizes, last)
        f = function(t, y)
        return self.differences(
            lambda move: probe(function.consume, t, y + move) - f,
            y,
            ladder,
            lambda first: np.abs(f) + row_terms(first, magnitude),
        )


class _Directional(JacobianSource):
    """Products by central differences, which keep more digits than Newton's iteration needs."""

    def __init__(self, system: System) -> None:
        self._system = system

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        product = partial(self._product, t, y, sizes_of(self._system, y))
        return LinearOperator((len(y),) * 2, matvec=product, dtype=float)

    def _product(self, t: float, y: np.ndarray, sizes: np.ndarray, v: np.ndarray) -> np.ndarray:
        v, function = v.ravel(), self._system.function.consume
        if not (length := np.abs(v / sizes).max()):
            return np.zeros(len(y))
        step = _CENTRAL_STEP / length
        return (function(t, y + step * v) - function(t, y - step * v)) / (2 * step)
