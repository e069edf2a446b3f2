"""Rows that read nearly every unknown, and whether they do so through a few sums."""

import numpy as np

from mol_rk.problem.calls.probing import EPS
from mol_rk.structure.sparsity.dependence import Experiment
from mol_rk.structure.sparsity.group_testing import ONE_BY_ONE

# A row is dense if it changes with most of these thin samples of the columns. More samples mistake
# fewer long rows for dense ones, and cost a call each.
_SAMPLES = 24
# A sample holds one column in this many, so a row is dense from about as many entries.
_THINNESS = 400
# Up to this many unknowns, a Jacobian with dense rows is taken as dense. That is cheap and exact,
# while the background of so short a sum would hide entries.
_SPLIT_ABOVE = 500
# The most sums, such as means or integrals, that the dense rows may share.
MOST_RANK = 4
# Up to this many dense rows may each have a sum of their own.
FEW_ROWS = 12
# The share of the dense rows that must lie in one subspace, for some third of the samples. A row
# leaves it with a sample that it reads directly, so more would refuse long stencils.
_SHARE_OF_LOW_RANK = 0.75
# The rows that are tested for it, and the subspaces that are tried. Both cost only time.
_TESTED_ROWS, _SUBSPACE_TRIALS = 128, 12
# The distance from that subspace that is put down to curvature. More admits smooth kernels.
_OFF_SUBSPACE = 1e-3
# Thin samples that show how strongly the sums enter each row, and their thinness. A thicker one
# more often holds a column that the row reads directly, and a thinner one misses a partial sum.
_PROFILE_SAMPLES, _PROFILE_THINNESS = 9, 200
# The size of the sums comes from a partition of the columns into this many parts, and from the
# share of the rows that each part changes least. More parts suit longer stencils.
_PARTS, _LEAST_CHANGED = 12, 0.05
# A part that changes one of a few rows this many times more than the others is read directly.
_DIRECT = 4.0
# The background in standard deviations. More loses weaker entries, and less finds false ones.
_DEVIATIONS = 4.0


def find_dense_rows(experiment: Experiment, rng: np.random.Generator) -> np.ndarray | None:
    """Return the dense rows, or None if the Jacobian is best taken as dense, as with an FFT."""
    n = experiment.size
    if n <= ONE_BY_ONE:  # the search column by column finds whole rows
        return np.empty(0, dtype=np.intp)
    rows, hits, changes = np.arange(n), np.zeros(n, dtype=np.int8), []
    for sample in range(1, _SAMPLES + 1):
        changes.append(experiment.change(rng.integers(n, size=max(1, n // _THINNESS))))
        hits += changes[-1] != 0
        # Two samples in three must change the row, with some allowance for chance.
        rows = rows[hits[rows] >= 2 * sample // 3 - 2]
        if not rows.size:
            break
    if rows.size and n <= _SPLIT_ABOVE:
        return None
    if rows.size <= FEW_ROWS:
        return rows
    some = rng.permutation(rows)[:_TESTED_ROWS]
    samples = np.transpose([change[some] for change in changes])
    rounding = 16 * EPS * np.abs(experiment.f[some])
    inside = [_in_one_subspace(third, rounding, rng) for third in np.split(samples, 3, axis=1)]
    return rows if np.any(inside, axis=0).mean() >= _SHARE_OF_LOW_RANK else None


def with_background(
    experiment: Experiment, rows: np.ndarray, rng: np.random.Generator
) -> Experiment:
    """Measure how much the dense `rows` change when the moved columns enter only their sums.

    The moves have random signs, so k of them change a mean of n unknowns by √k / n of one move.
    """
    if not rows.size:
        return experiment
    n = experiment.size
    # Every column takes part once, as a few large unknowns may make up most of a sum.
    parts = _sizes_of_changes(experiment, rows, np.array_split(rng.permutation(n), _PARTS))
    # A sum may be switched off in most rows here, as by a limit, and they would hide the others.
    active = np.median(parts, axis=0) > 0
    rows, parts = rows[active], parts[:, active]
    if rows.size <= FEW_ROWS:
        deviation = np.linalg.norm(np.minimum(parts, _DIRECT * np.median(parts, axis=0)), axis=0)
    else:
        samples = rng.integers(n, size=(_PROFILE_SAMPLES, max(2, n // _PROFILE_THINNESS)))
        thin = _sizes_of_changes(experiment, rows, list(samples))
        # Medians pass over the direct couplings, which are far larger and few.
        profile = np.median(_ratio(thin.T, np.median(thin, axis=1)), axis=1)
        sums = np.quantile(_ratio(parts, profile), _LEAST_CHANGED, axis=1)
        deviation = profile * np.linalg.norm(sums)
    background = np.zeros(n)
    background[rows] = _DEVIATIONS * deviation
    return experiment.with_background(background)


def _sizes_of_changes(
    experiment: Experiment, rows: np.ndarray, samples: list[np.ndarray]
) -> np.ndarray:
    return np.abs([experiment.change(columns)[rows] for columns in samples])


def _ratio(changes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Divide the columns of `changes` by `sizes`, leaving out those whose size is zero."""
    usable = sizes > 0
    return changes[:, usable] / sizes[usable] if usable.any() else np.zeros_like(changes)


def _in_one_subspace(
    changes: np.ndarray, rounding: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Mark the largest set of the rows of `changes` that lies in the span of a few random ones."""
    changes = np.nan_to_num(changes, posinf=0.0, neginf=0.0)
    allowed = _OFF_SUBSPACE * np.abs(changes).max(axis=1) + rounding
    best = np.zeros(len(changes), dtype=bool)
    for _ in range(_SUBSPACE_TRIALS):
        basis = np.linalg.qr(changes[rng.permutation(len(changes))[:MOST_RANK]].T)[0]
        inside = np.abs(changes - changes @ basis @ basis.T).max(axis=1) <= allowed
        best = max(best, inside, key=np.count_nonzero)
    return best
