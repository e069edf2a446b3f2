"""Finding a sparse pattern by group testing, in about 11 d log₁₀ n calls for d entries a row.

The columns are cut into blocks, and each row keeps a list of the blocks that it may read. A level
cuts the blocks finer and moves random sets of them: a row that does not change reads none of the
set. The order of the unknowns does not matter, though a local order makes the early levels cheaper.
"""

import math

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.structure.colouring import ColouredPattern
from mol_rk.structure.sparsity.dependence import Experiment
from mol_rk.structure.sparsity.diagonals import pattern_of

# Up to this many unknowns, a call for each column costs no more.
ONE_BY_ONE = 256
# The density is judged from this many columns on, so that a few dense ones do not decide it.
_FIRST_COLUMNS = 12
# The first level takes a call for each of these blocks.
_FIRST_BLOCKS = 32
# Each level cuts a block into at most this many. More saves calls, and takes time and memory.
_BRANCHING = 16
# Beyond this many entries in a row, the Jacobian counts as dense.
_LONGEST_ROW = 200
# So it does once the search has taken this many calls.
_MOST_CALLS = 6000
# Candidates that are tested at once. They should stay in the cache.
_CHUNK = 2**17


def search_rows(
    experiment: Experiment, rows: np.ndarray, rng: np.random.Generator
) -> sp.csr_array | None:
    """Return the entries of `rows` that show in `experiment`, or None if they are too many."""
    n = experiment.size
    if n <= ONE_BY_ONE:
        return _each_column(experiment)
    levels = math.ceil(math.log(n / _FIRST_BLOCKS, _BRANCHING))
    parts = math.ceil((n / _FIRST_BLOCKS) ** (1 / levels))
    width = parts**levels
    blocks = [experiment.changed(slice(j, j + width))[rows] for j in range(0, n, width)]
    candidates = sp.csr_array(np.transpose(blocks))
    for level in reversed(range(levels)):
        tests = _run_tests(experiment, rows, candidates, parts, parts**level, rng)
        if tests is None:
            return None
        candidates = _survivors(candidates, parts, -(-n // parts**level), *tests)
    # A few false candidates remain, and they would ruin a factorisation's fill.
    entries = pattern_of(n, rows[row_indices(candidates)], candidates.indices)
    coloured = ColouredPattern(entries)
    return None if 2 * coloured.count > n else experiment.confirmed(coloured)


def _each_column(experiment: Experiment) -> sp.csr_array | None:
    """Move one column at a time, and give up as soon as most of the entries prove to be there."""
    n = experiment.size
    pattern, entries = np.zeros((n, n), dtype=bool), 0
    for j in range(n):
        pattern[:, j] = experiment.changed(slice(j, j + 1))
        entries += int(pattern[:, j].sum())
        if 2 * entries > n * max(j + 1, _FIRST_COLUMNS):
            return None
    return sp.csr_array(pattern)


def _run_tests(
    experiment: Experiment,
    rows: np.ndarray,
    parents: sp.csr_array,
    parts: int,
    width: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Move random sets of blocks until few false candidates can be left in any row.

    Returns bit sets over the tests: those that moved each block, and those that each row ignored.
    """
    n = experiment.size
    blocks = -(-n // width)
    counts = np.diff(parents.indptr)
    # The expected number of a row's false candidates: each test that it ignores clears a share.
    doubt = (parts * counts).astype(np.float32)
    share = 1 / (1 + max(1.0, float(counts.mean())))
    moved: list[np.ndarray] = []
    ignored: list[np.ndarray] = []
    while True:
        open_rows = doubt > max(4.0, 2 * float(counts.mean()))
        if doubt.mean() > max(1.0, counts.mean() / 2):
            open_rows = doubt >= doubt.mean()
        if moved and not open_rows.any():
            return _words(moved), _words(ignored)
        if share < 0.25 / _LONGEST_ROW or experiment.calls > _MOST_CALLS:
            return None
        in_test, unchanged = (
            np.zeros(parents.shape[1] * parts, np.uint8),
            np.zeros(rows.size, np.uint8),
        )
        times_ignored = np.zeros(rows.size, np.uint8)
        size = max(1, round(share * blocks))
        for bit in range(8):
            chosen = rng.choice(blocks, size, replace=False, shuffle=False)
            columns = (width * chosen[:, None] + np.arange(width)).ravel()
            still = (~experiment.changed(columns[columns < n])[rows]).view(np.uint8)
            in_test[chosen] |= np.uint8(1 << bit)
            unchanged |= still * np.uint8(1 << bit)
            times_ignored += still
        moved.append(in_test)
        ignored.append(unchanged)
        doubt *= ((1 - size / blocks) ** np.arange(9, dtype=np.float32)).take(times_ignored)
        if open_rows.any():
            # A test tells most about the rows that ignore it with probability 1/e.
            rate = (times_ignored[open_rows].sum() + 0.5) / (8 * open_rows.sum() + 1)
            share = min(0.5, share * np.clip(-1 / math.log(rate), 0.4, 2.0))


def _words(octets: list[np.ndarray]) -> np.ndarray:
    """Pack arrays of 8 tests into arrays of 64."""
    packed = np.zeros((-(-len(octets) // 8), octets[0].size, 8), dtype=np.uint8)
    for k, octet in enumerate(octets):
        packed[k // 8, :, k % 8] = octet
    return packed.view(np.uint64)[..., 0]


def _survivors(
    parents: sp.csr_array, parts: int, blocks: int, moved: np.ndarray, ignored: np.ndarray
) -> sp.csr_array:
    """Cut each candidate into `parts`, and keep those that no test has cleared."""
    n = parents.shape[0]
    stride = max(1, _CHUNK * n // max(1, parts * parents.nnz))
    lengths, indices = [np.zeros(1, dtype=np.intp)], []
    for first in range(0, n, stride):
        starts = parents.indptr[first : first + stride + 1]
        rows = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        parent = parents.indices[starts[0] : starts[-1]]
        clash = moved[0].reshape(-1, parts).take(parent, axis=0)
        clash &= ignored[0, first:].take(rows)[:, None]
        entry, part = np.divmod(np.flatnonzero(clash == 0), parts)
        rows, block = rows[entry], parent[entry] * parts + part
        alive = block < blocks
        for word in range(1, len(moved)):
            alive &= moved[word].take(block) & ignored[word, first:].take(rows) == 0
        lengths.append(np.bincount(rows[alive], minlength=starts.size - 1))
        indices.append(block[alive].astype(np.int32))
    indptr = np.cumsum(np.concatenate(lengths))
    if indptr[-1] <= np.iinfo(np.int32).max:
        indptr = indptr.astype(np.int32)
    ones = np.ones(indptr[-1], dtype=bool)
    return sp.csr_array((ones, np.concatenate(indices), indptr), shape=(n, blocks))
