"""The Jacobian's pattern from ``fun`` alone: finding it, extending it, and checking one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.calls.probing import Function
from mol_rk.structure.colouring import ColouredPattern, canonical_pattern
from mol_rk.structure.sparsity.binary_coding import bisect
from mol_rk.structure.sparsity.dense_rows import find_dense_rows, with_background
from mol_rk.structure.sparsity.dependence import Experiment, Neighbourhood
from mol_rk.structure.sparsity.diagonals import completed, pattern_of
from mol_rk.structure.sparsity.group_testing import ONE_BY_ONE
from mol_rk.structure.sparsity.remainder import STRONG, WEAK, Remainder
from mol_rk.structure.sparsity.search import mirror_image, search
from mol_rk.structure.sparsity.verification import TRIALS, check, gap_at_random

# The calls that the check of a user's pattern may take.
_CHECK_CALLS = 30
# The share of rows that must gain and lose entries before other branches are sampled.
_BRANCH_SHARE = 0.01
# On an irregular mesh, other branches are sampled until this many states in a row show nothing
# new. A branch may show at only one state of five.
_FRUITLESS_STATES = 12
_MOST_STATES = 80
# The most candidates of a row, with repeats, for which that sampling is affordable.
_MOST_NEIGHBOURS = 400


class Sparsity(NamedTuple):
    """A pattern. In `dense_rows` it holds only the dominant entries, and the Jacobian has more.

    Those are a few sums, or with `has_remainder`, weak entries of any rank.
    """

    pattern: ColouredPattern
    dense_rows: np.ndarray
    has_remainder: bool = False


def detect_pattern(
    fun: Function,
    t: float,
    y: np.ndarray,
    typical: np.ndarray,
    times: Sequence[float] = (),
    horizon: np.ndarray | float = math.inf,
) -> Sparsity | None:
    """Find where the Jacobian of `fun` has entries, at `y` and at states like it.

    The search runs at random states that keep the signs of `y`. So it finds entries that vanish at
    `y`, but not those that only a change of sign, or a distant threshold, switches on.

    Parameters
    ----------
    fun : callable
        ``fun(t, y)``, returning a fresh float64 array.
    t, y : float, ndarray
        The point at which the pattern must be complete.
    typical : ndarray
        The size below which each component counts as zero.
    times : sequence of float
        Other times at which `fun` may be called, for entries that vanish at `t`.
    horizon : ndarray or float
        The span over each row's mass. Long rows may lose the entries that are weak on that scale.

    Returns
    -------
    Sparsity or None
        None if the Jacobian is dense, or if `fun` refuses the states around `y`.
    """
    with np.errstate(all="ignore"):
        around = Neighbourhood(fun, t, y, typical)
        rng, later = around.rng, [*times, t]
        # Terms tend to vanish at the start, so the search begins elsewhere if it may.
        while (first := around.random(later.pop(0))) is None:
            if not later:
                return None
        known = _first_pattern(first.strict(), rng, horizon)
        # At another time a lone entry may appear. At another state, branches show in many rows.
        unlike = [time for time in later if known and not first.responds_alike_at(time)]
        for time in unlike or [t]:
            if known is not None:
                known = _at_random_state(known, around, time, thorough=bool(unlike))
        return None if known is None else _at_state(known, around, t)


def reads_sums(fun: Function, t: float, y: np.ndarray, typical: np.ndarray) -> bool:
    """Tell whether rows are dense through a few sums, in about a fifth of the calls of a search."""
    with np.errstate(all="ignore"):
        around = Neighbourhood(fun, t, y, typical)
        experiment = around.random(t)
        rows = None if experiment is None else find_dense_rows(experiment, around.rng)
        return rows is not None and rows.size > 0


def extend_pattern(
    fun: Function,
    known: Sparsity,
    t: float,
    y: np.ndarray,
    typical: np.ndarray,
    horizon: np.ndarray | float = 0.0,
) -> Sparsity | None:
    """Add the entries that `known` misses close to `y`. Returns `known` itself if there are none.

    That answer takes about ten calls more than the pattern has colours. None means that the
    Jacobian has become dense, or that its remainder is no longer weak over the `horizon`.
    """
    with np.errstate(all="ignore"):
        return _at_state(known, Neighbourhood(fun, t, y, typical), t, horizon)


def missing_entries(
    fun: Function, pattern: sp.csr_array, t: float, y: np.ndarray, typical: np.ndarray
) -> tuple[int, int] | None:
    """Name a (row, column) outside `pattern` on which `fun` depends close to `y`, or return None.

    It takes about 35 calls of `fun`, and log₂ n more to name the column. An entry that it names is
    real. A lone missing entry may escape it if the pattern needs more than 24 colours.
    """
    coloured = ColouredPattern(canonical_pattern(pattern))
    with np.errstate(all="ignore"):
        around = Neighbourhood(fun, t, y, typical)
        experiment, rng = around.at(t), around.rng
        if experiment is None:
            return None
        trials = _CHECK_CALLS - coloured.count - 2
        if trials >= TRIALS:
            gap = check(experiment, coloured, rng, trials)[0]
        else:
            gap = gap_at_random(experiment, coloured.matrix, _CHECK_CALLS, rng)
        return None if gap is None else (int(gap.rows[0]), bisect(experiment, gap))


def _first_pattern(
    experiment: Experiment, rng: np.random.Generator, horizon: np.ndarray | float
) -> Sparsity | None:
    """Return what shows in `experiment`, with the diagonals filled whose entries fade out."""
    if (split := _dominant_part(experiment, rng, horizon)) is None:
        return None
    experiment, dense_rows, has_remainder = split
    # A dense row keeps its diagonal entry, which may be stiff though the sum hides it.
    found = search(experiment, pattern_of(experiment.size, dense_rows, dense_rows), rng)
    if found is None:
        return None
    filled = completed(found.pattern.matrix, found.weak) if found.weak.nnz else None
    return Sparsity(found.pattern.changed_to(filled), dense_rows, has_remainder)


def _dominant_part(
    experiment: Experiment, rng: np.random.Generator, horizon: np.ndarray | float
) -> tuple[Experiment, np.ndarray, bool] | None:
    """Return an experiment in which no row is dense, the rows that are, and `has_remainder`."""
    may_be_weak = experiment.size > ONE_BY_ONE and np.max(horizon) < math.inf
    remainder = Remainder(experiment, rng) if may_be_weak else None
    if remainder is not None and not remainder.rows.size:
        return experiment, remainder.rows, False
    rows = find_dense_rows(experiment, rng)
    if remainder is not None and remainder.strength(horizon) < WEAK:
        # Sums are better known as such, since they can be taken out of the differences exactly.
        only_sums = rows is not None and np.isin(remainder.rows, rows).all()
        if not only_sums:
            return remainder.hidden(), remainder.rows, True
    return None if rows is None else (with_background(experiment, rows, rng), rows, False)


def _at_random_state(
    known: Sparsity, around: Neighbourhood, t: float, thorough: bool
) -> Sparsity | None:
    """Add what shows at another random state, and the other branches that this suggests."""
    experiment, old, rng = around.random(t), known.pattern.matrix, around.rng
    if experiment is None:
        return known
    if known.has_remainder:
        experiment = Remainder(experiment, rng).hidden()
    else:
        experiment = with_background(experiment, known.dense_rows, rng)
    if not thorough and not gap_at_random(experiment, old, TRIALS, rng):
        return known
    found = _extended(known, experiment, around)
    if found is None or found is known:
        return found
    pattern = found.pattern.matrix
    filled = completed(pattern, pattern > old)
    if filled is None and not found.dense_rows.size:
        # A branch adds entries to many rows and takes others away. A new term takes none.
        lost = old > experiment.confirmed(found.pattern)
        if min(lost.nnz, pattern.nnz - old.nnz) > _BRANCH_SHARE * experiment.size:
            filled = _with_other_branches(pattern, around, t)
    return found._replace(pattern=found.pattern.changed_to(filled))


def _at_state(
    known: Sparsity, around: Neighbourhood, t: float, horizon: np.ndarray | float = 0.0
) -> Sparsity | None:
    """Add what shows at `y` itself, and what is likely to follow as the solution moves on."""
    experiment = around.beside(t) if known.dense_rows.size else around.at(t)
    if experiment is None:
        return known
    if known.has_remainder:
        remainder = Remainder(experiment, around.rng)
        if remainder.strength(horizon) > STRONG:
            return None
        experiment = remainder.hidden()
    else:
        experiment = with_background(experiment, known.dense_rows, around.rng)
    found = _extended(known, experiment, around)
    if found is None or found is known:
        return found
    old, pattern = known.pattern.matrix, found.pattern.matrix
    new = pattern > old
    filled = completed(pattern, new)
    if filled is None and (mirrored := mirror_image(new, old)) is not None:
        filled = pattern + mirrored
    return found._replace(pattern=found.pattern.changed_to(filled))


def _extended(known: Sparsity, experiment: Experiment, around: Neighbourhood) -> Sparsity | None:
    """Return `known` with what shows in `experiment`: itself if nothing does, None if too much."""
    rng, old = around.rng, known.pattern.matrix
    gap, prediction = check(experiment, known.pattern, rng)
    if gap is None:
        return known
    dense_rows = known.dense_rows if known.has_remainder else find_dense_rows(experiment, rng)
    if dense_rows is None:
        return None
    if np.setdiff1d(dense_rows, known.dense_rows).size:  # a sum has been switched on
        dense_rows = np.union1d(dense_rows, known.dense_rows)
        diagonal = pattern_of(experiment.size, dense_rows, dense_rows)
        known = Sparsity(known.pattern.changed_to(old + diagonal), dense_rows)
        return _at_state(known, around, experiment.t)
    found = search(experiment, old, rng, (gap, prediction))
    if found is None:
        return None
    grown = found.pattern.matrix.nnz > old.nnz
    return known._replace(pattern=found.pattern) if grown else known


def _with_other_branches(pattern: sp.csr_array, around: Neighbourhood, t: float) -> sp.csr_array:
    """Add what limiters and upwinding read only at some states: it lies among the neighbours."""
    neighbours = sp.csr_array(pattern + pattern.T + sp.eye_array(pattern.shape[0], dtype=bool))
    if (neighbours @ np.diff(neighbours.indptr).astype(float)).max() > _MOST_NEIGHBOURS:
        return pattern
    candidates = ColouredPattern(canonical_pattern(neighbours @ neighbours), quickly=True)
    fruitless = 0
    for _ in range(_MOST_STATES):
        experiment = around.random(t)
        if experiment is None or fruitless == _FRUITLESS_STATES:
            break
        before = pattern.nnz
        pattern = pattern + experiment.confirmed(candidates)
        fruitless = fruitless + 1 if pattern.nnz == before else 0
    return pattern
