"""Checking a pattern: the search for rows that read a column outside it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.calls.probing import EPS
from mol_rk.structure.colouring import ColouredPattern
from mol_rk.structure.sparsity.dependence import Experiment

# The step of the linear prediction, relative to each unknown. It balances curvature and rounding.
_STEP = 2.0**-22
# A row whose prediction is off by this share is suspect. Less suspects rows that are only curved.
_SUSPECT = 1e-4
# Calls that test random sets of the suspects. More help where kinks make false suspects.
_SUSPECT_TRIALS = 3
# Random trials in a check. One finds a given weak entry with a chance of 1 in 3 d, for d to a row.
TRIALS = 4


class Gap(NamedTuple):
    """Proof that a pattern misses entries: moving `columns` changes `rows`, which store none."""

    columns: np.ndarray
    rows: np.ndarray


class Prediction(NamedTuple):
    """How well differences on a pattern predict the change of each row in a random direction."""

    errors: np.ndarray  # relative to the row's response
    weak: np.ndarray  # for each entry, whether the step is lost in rounding or the background

    @property
    def suspects(self) -> np.ndarray:
        return np.flatnonzero(self.errors > _SUSPECT)


def check(
    experiment: Experiment, pattern: ColouredPattern, rng: np.random.Generator, trials: int = TRIALS
) -> tuple[Gap | None, Prediction]:
    """Look for a gap in `pattern`, with a call for each colour and trial, and a few more."""
    prediction = predict(experiment, pattern, rng)
    gap = _gap_in_suspects(experiment, pattern.matrix, prediction, rng)
    return gap or gap_at_random(experiment, pattern.matrix, trials, rng), prediction


def predict(
    experiment: Experiment, pattern: ColouredPattern, rng: np.random.Generator
) -> Prediction:
    """Compare one random move with the coloured differences, at one call a colour."""
    share, matrix = min(1.0, _STEP / experiment.length), pattern.matrix
    weights = rng.uniform(0.1, 1, experiment.size)
    total = 8 * EPS / _SUSPECT * np.abs(experiment.f)
    if experiment.background is not None:
        total += 2 * share / _SUSPECT * experiment.background
    values, weak = np.empty(matrix.nnz), np.empty(matrix.nnz, dtype=bool)
    for columns, entries, rows in pattern.groups():
        change = experiment.change(columns, share)
        values[entries] = own = change.take(rows)
        weak[entries] = ~experiment.is_change(own / share, rows)
        total += np.abs(change)
    predicted = sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape) @ weights
    errors = np.abs(experiment.change(slice(None), share * weights) - predicted) / total
    errors[~np.isfinite(errors)] = 0.0
    return Prediction(errors, weak)


def _gap_in_suspects(
    experiment: Experiment, pattern: sp.csr_array, prediction: Prediction, rng: np.random.Generator
) -> Gap | None:
    """Hold the known columns of badly predicted rows still, and move all the others.

    This finds even a lone missing entry, unless it is far weaker than the rest of its row.
    """
    n, suspects = experiment.size, prediction.suspects
    # The column that one suspect lacks may be held for another, so most columns must stay free.
    most = max(1, int(n / (2 + 2 * pattern.nnz / n)))
    sets = [np.array([prediction.errors.argmax()])]
    if suspects.size > 1:
        sizes = [min(most, -(-suspects.size // 2**k)) for k in range(_SUSPECT_TRIALS)]
        sets = [rng.choice(suspects, size, replace=False) for size in sizes] + sets
    for rows in sets:
        moved = np.ones(n, dtype=bool)
        moved[pattern[rows].indices] = False
        if gap := _gap(experiment, pattern, moved):
            return gap
    return None


def gap_at_random(
    experiment: Experiment, pattern: sp.csr_array, trials: int, rng: np.random.Generator
) -> Gap | None:
    """Move random sets of columns. This finds weak entries and those beyond a kink, if many."""
    n = experiment.size
    share = 1 / (1 + max(1.0, pattern.nnz / n))
    for trial in range(trials):
        # Runs of neighbours leave more rows untouched, and so expose distant couplings.
        run = 1 if trial % 2 else int(max(1, n / 8) ** rng.random())
        moved = np.repeat(rng.random(-(-n // run)) < share, run)[:n]
        if gap := _gap(experiment, pattern, moved):
            return gap
    return None


def _gap(experiment: Experiment, pattern: sp.csr_array, moved: np.ndarray) -> Gap | None:
    columns = np.flatnonzero(moved)
    rows = np.flatnonzero(experiment.clearly_changed(columns) & ~(pattern @ moved))
    return Gap(columns, rows) if rows.size else None
