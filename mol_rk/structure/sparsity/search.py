"""The entries that show at one state: guess and verify, and group testing where that fails."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mol_rk.structure.colouring import ColouredPattern
from mol_rk.structure.sparsity.binary_coding import (
    LONG_COLUMN,
    entries_in,
    first_sample,
    split_dense_columns,
)
from mol_rk.structure.sparsity.dependence import Experiment
from mol_rk.structure.sparsity.diagonals import (
    diagonal_pattern,
    lies_on_diagonals,
    likely_offsets,
    pattern_of,
    periodic_stencil,
)
from mol_rk.structure.sparsity.group_testing import search_rows
from mol_rk.structure.sparsity.verification import Gap, Prediction, check, predict

# Rounds at one state before group testing takes over. Each costs about a sixth as much as that.
_ROUNDS = 4


class Findings(NamedTuple):
    pattern: ColouredPattern
    weak: sp.csr_array  # the new entries that are nearly lost in rounding


def search(
    experiment: Experiment,
    known: sp.csr_array,
    rng: np.random.Generator,
    refutation: tuple[Gap, Prediction] | None = None,
) -> Findings | None:
    """Add to `known` the entries that show in `experiment`, or return None if they are too many.

    Each round names some missing entries, guesses more from their diagonals or transposes, and
    checks the result. The `refutation` of `known` tells where to look, if anything is known.
    """
    n = experiment.size
    gap, suspects = None, np.arange(n)
    if refutation is not None:
        gap, suspects = refutation[0], refutation[1].suspects
    on_grid = refutation is None or lies_on_diagonals(known)
    rows, named, guess, is_periodic = suspects, known, known, False
    last_call = experiment.calls + n // 2  # by then, a call for each column would be half done
    pattern: ColouredPattern | None = None
    for _ in range(_ROUNDS):
        sample = first_sample(experiment, rng) if gap is None else entries_in(experiment, gap, rng)
        dense_columns, sample = split_dense_columns(experiment, *sample)
        new = pattern_of(n, *sample)
        named = named + dense_columns + new
        # The edges of a periodic grid lie on many short diagonals, which rounds name only slowly.
        periodic = periodic_stencil(named) if refutation is None and not is_periodic else None
        if pattern is not None and suspects.size == 1:
            # A lone row, such as a probe's, suggests nothing about the others.
            pattern = pattern.changed_to(pattern.matrix + named)
        else:
            if periodic is not None:
                guess, is_periodic = known + periodic, True
            elif (offsets := likely_offsets(*sample, on_grid)) is not None:
                # A gap is often one end of a periodic line, and the other has the opposite offset.
                offsets = offsets if gap is None else np.union1d(offsets, -offsets)
                guess = guess + diagonal_pattern(n, offsets)
            elif (mirrored := mirror_image(new, known)) is not None:
                guess = guess + mirrored
            else:
                break
            # A row that still misses entries may confirm false ones, so all are confirmed anew.
            candidates = ColouredPattern(named + guess)
            pattern = candidates.changed_to(named + experiment.confirmed(candidates))
        gap, prediction = check(experiment, pattern, rng)
        if gap is None:
            return _without_false_entries(experiment, pattern, known, prediction)
        if experiment.calls > last_call:
            break
        suspects = prediction.suspects
    # Entries that are too weak to spoil the prediction may be missing from any row.
    if gap is not None and not np.isin(gap.rows, rows).all():
        rows = np.arange(n)
    rest = search_rows(experiment, rows, rng)
    if rest is None:
        return None
    pattern = ColouredPattern(named + rest)
    return _without_false_entries(experiment, pattern, known, predict(experiment, pattern, rng))


def mirror_image(new: sp.csr_array, known: sp.csr_array) -> sp.csr_array | None:
    """Return the transpose of `known` if it holds most `new` entries, as when a flow turns.

    Dense columns are left out, since as rows they would need a colour for each entry.
    """
    image = sp.csr_array(known.T)
    lengths = np.diff(image.indptr)
    image.data = np.repeat(lengths < LONG_COLUMN, lengths)
    image.eliminate_zeros()
    return image if 2 * new.multiply(image).nnz > new.nnz else None


def _without_false_entries(
    experiment: Experiment, pattern: ColouredPattern, known: sp.csr_array, prediction: Prediction
) -> Findings:
    """Tell the weak entries from the false ones, which longer moves do not show either."""
    weak = pattern.subset(prediction.weak) > known
    if not weak.nnz:
        return Findings(pattern, weak)
    real = experiment.confirmed(pattern) + known
    return Findings(pattern.changed_to(real), sp.csr_array(weak.multiply(real)))
