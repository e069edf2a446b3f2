"""Recovers the capacities or cell volumes that a symmetric operator has been divided by."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from mol_rk.problem.matrix.matrices import row_indices

# Weights that span less than this range gain nothing.
_LEAST_SPREAD = np.log(2.0)
# Weights that span more are lost in rounding.
_MOST_SPREAD = np.log(1e14)
# The weights may leave this mean misfit in the logarithm of the ratio of entries (i, j) and (j, i).
_MISFIT = 0.1


def symmetrising_weights(jac: sp.csr_array) -> np.ndarray | None:
    """Row weights that make `jac` symmetric, or None if there are none or it is so already.

    A Galerkin product averages equations, which is right only in their conservative form.
    """
    steps = log_ratios(jac, sp.csr_array(jac.T, copy=True))
    logs = summed_along_trees(steps)[0]
    if not steps.nnz:
        return None
    return np.exp(logs) if are_useful(misfits(steps, logs).mean(), np.ptp(logs)) else None


def log_ratios(jac: sp.csr_array, transpose: sp.csr_array) -> sp.csr_array:
    """Entry (i, j), zero or not, is the logarithm of weight j over weight i.

    `transpose` is overwritten.
    """
    transpose.eliminate_zeros()
    transpose.data = 1 / transpose.data
    ratios = sp.csr_array(jac.multiply(transpose))
    ratios.data[ratios.data < 0] = 0
    ratios.eliminate_zeros()
    ratios.data = np.log(ratios.data)
    return ratios


def summed_along_trees(steps: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Values that differ by `steps` along a spanning forest, and the label of each one's tree.

    The mean over each tree is zero.
    """
    size = steps.shape[0]
    if not size:
        return np.empty(0), np.empty(0, int)
    graph = sp.csr_array((np.ones(steps.nnz), steps.indices, steps.indptr), shape=steps.shape)
    labels = connected_components(graph, directed=False)[1]
    # One more point, joined to a point of each component, is the root of a single tree.
    roots = np.unique(labels, return_index=True)[1]
    indices = np.append(steps.indices, roots).astype(np.int32)
    indptr = np.append(steps.indptr, len(indices)).astype(np.int32)
    graph = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1))
    parent = breadth_first_order(graph, size)[1]
    parent[parent < 0] = size
    logs, children = np.zeros(size + 1), np.flatnonzero(parent < size)
    if len(children):
        logs[children] = steps[parent[children], children]
    while np.any(parent < size):  # each pass doubles the length of the path that is summed
        logs, parent = logs + logs[parent], parent[parent]
    return logs[:size] - (np.bincount(labels, logs[:size]) / np.bincount(labels))[labels], labels


def misfits(steps: sp.csr_array, logs: np.ndarray) -> np.ndarray:
    return np.abs(logs[steps.indices] - logs[row_indices(steps)] - steps.data)


def are_useful(mean_misfit: float, spread: float) -> bool:
    return bool(mean_misfit < _MISFIT and _LEAST_SPREAD < spread < _MOST_SPREAD)
