"""Naming the columns that rows read, from one call for each binary digit of their number."""

import numpy as np
import scipy.sparse as sp

from mol_rk.structure.sparsity.dependence import Experiment
from mol_rk.structure.sparsity.diagonals import pattern_of
from mol_rk.structure.sparsity.verification import Gap

# The first sample moves one column in this many. Fewer show rarer diagonals, but more rows then
# read two of them and tell nothing.
_FIRST_SAMPLE = 10
# A column that this many rows read is dense: its entries suggest no diagonals.
LONG_COLUMN = 64
# A sample of so few columns comes from few rows, and cannot show that one is dense. Each is probed.
_FEW_COLUMNS = 4


def first_sample(experiment: Experiment, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of some entries from all over the Jacobian."""
    n = experiment.size
    columns = rng.permutation(n)[: max(n // _FIRST_SAMPLE, min(n // 4, 32))]
    change = experiment.change(columns)
    while columns.size > 1 and experiment.is_change(change).mean() > 0.8:
        columns = columns[: columns.size // 2]
        change = experiment.change(columns)
    return _decode(experiment, Gap(columns, np.flatnonzero(experiment.is_change(change))), change)


def entries_in(
    experiment: Experiment, gap: Gap, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of at least one of the entries that `gap` proves."""
    shuffled = Gap(rng.permutation(gap.columns), gap.rows)
    rows, columns = _decode(experiment, shuffled, experiment.change(gap.columns))
    if rows.size:
        return rows, columns
    return gap.rows[:1], np.array([bisect(experiment, gap)])


def split_dense_columns(
    experiment: Experiment, rows: np.ndarray, columns: np.ndarray
) -> tuple[sp.csr_array, tuple[np.ndarray, np.ndarray]]:
    """Return the whole of each dense column in a sample, and the rest of the sample."""
    n, counts = experiment.size, np.bincount(columns)
    pattern = sp.csr_array((n, n), dtype=bool)
    few = np.count_nonzero(counts) <= _FEW_COLUMNS
    for column in np.flatnonzero(counts >= (1 if few else LONG_COLUMN)):
        readers = np.flatnonzero(experiment.changed(slice(column, column + 1)))
        if readers.size >= LONG_COLUMN:
            pattern = pattern + pattern_of(n, readers, np.full(readers.size, column))
            rows, columns = rows[columns != column], columns[columns != column]
    return pattern, (rows, columns)


def bisect(experiment: Experiment, gap: Gap) -> int:
    """Return a column that the first row of `gap` reads."""
    # Bisecting on prefixes, not halves, also works where it takes two to change the row.
    too_few, enough = 0, gap.columns.size
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if experiment.clearly_changed(gap.columns[:middle])[gap.rows[0]]:
            enough = middle
        else:
            too_few = middle
    return int(gap.columns[too_few])


def _decode(experiment: Experiment, gap: Gap, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of those rows of `gap` that read just one of its columns.

    Call k moves the columns whose place has bit k set. Such a row then repeats either its whole
    `change` or none of it, which spells the place. Any other value shows a second column.
    """
    columns, rows = gap
    whole, places = change[rows], np.arange(columns.size)
    place, single = np.zeros(rows.size, dtype=np.intp), np.ones(rows.size, dtype=bool)
    for bit in range((columns.size - 1).bit_length()):
        part = experiment.change(columns[places & (1 << bit) != 0])[rows]
        moved = experiment.is_change(part, rows)
        single &= ~(moved & experiment.is_change(part - whole, rows))
        place |= moved.astype(np.intp) << bit
        if not single.any():
            break
    single &= place < columns.size
    return rows[single], columns[place[single]]
