"""`symmetrising_weights` for a matrix whose rows are spread over the ranks."""

import numpy as np
import scipy.sparse as sp

from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.matrix import from_mat, to_mat
from mol_rk.distributed.ranks import Ranks
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.symmetry import (
    are_useful,
    log_ratios,
    misfits,
    summed_along_trees,
)
from mol_rk.problem.matrix.matrices import row_indices

# Every rank gathers at most so many links. Only scattered unknowns come near it.
_MOST_LINKS = 10**6


def weights_across_ranks(jac: sp.csr_array, domain: Domain, ranks: Ranks) -> np.ndarray | None:
    """Each rank finds the weights of its connected pieces, up to a factor for each.

    The pieces that touch a border form a small graph, in which every rank finds all the factors.
    """
    size = jac.shape[0]
    transpose = from_mat(to_mat(jac, ranks).transpose(load_petsc().Mat()), destroy=True)
    transpose.sort_indices()
    steps, halo = domain.with_ghosts(log_ratios(jac, transpose))
    logs, labels = summed_along_trees(steps[:, :size])
    pieces = ranks.start(size) + labels.astype(np.int64)
    across = np.flatnonzero(steps.indices >= size)
    own, other = row_indices(steps)[across], steps.indices[across]
    pairs = np.column_stack([pieces[own], halo.extended(pieces)[other]])
    gaps = steps.data[across] + logs[own] - halo.extended(logs)[other]
    pairs, first = np.unique(pairs, axis=0, return_index=True)
    if domain.sum(len(first)) > _MOST_LINKS:
        return None
    pairs, gaps = (np.concatenate(ranks.comm.allgather(one)) for one in (pairs, gaps[first]))
    names, ends = np.unique(pairs.ravel(), return_inverse=True)
    if len(names):
        links = sp.csr_array((gaps, (ends[::2], ends[1::2])), shape=(len(names),) * 2)
        linked = np.isin(pieces, names)
        logs[linked] += summed_along_trees(links)[0][np.searchsorted(names, pieces[linked])]
    misfit, count = domain.sum(np.array([misfits(steps, halo.extended(logs)).sum(), steps.nnz]))
    spread = domain.max(logs.max(initial=-np.inf)) + domain.max(-logs.min(initial=np.inf))
    return np.exp(logs) if count and are_useful(misfit / count, spread) else None
