"""An order of the points that follows the flow, in which one sweep solves pure advection."""

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.simd.compilation import compiled

# Sweeps follow the flow if this share of the couplings' weight is one-way.
_DIRECTED = 0.6


def is_directed(graph: sp.csr_array) -> bool:
    """Whether advection dominates. `graph` has negative couplings."""
    diagonal = graph.diagonal()
    probe = np.sign(np.random.default_rng(0).random(len(diagonal)) - 0.5)
    forward, backward = graph @ probe, graph.T @ probe
    one_way, whole = np.abs(forward - backward).sum(), np.abs(forward - diagonal * probe).sum()
    return bool(one_way > _DIRECTED * whole)


def downwind_order(graph: sp.csr_array) -> np.ndarray:
    # Row j lists the points that j flows into.
    flow = sp.csr_array(graph - graph.T)
    flow.data[flow.data < 0] = 0
    flow.eliminate_zeros()
    order = np.empty(graph.shape[0], np.int64)
    arrays = flow.indptr.astype(np.int32), flow.indices.astype(np.int32)
    compiled(_follow, "void(i4[::1], i4[::1], i8[::1], i8[::1])")(
        *arrays, np.bincount(flow.indices, minlength=len(order)), order
    )
    return order


def _follow(
    indptr: np.ndarray, indices: np.ndarray, waiting: np.ndarray, order: np.ndarray
) -> None:
    """Kahn's topological sort. A closed loop is cut next to the earliest cut, to keep cuts few."""
    size = len(order)
    touched = np.empty(len(indices), np.int64)
    done = placed = oldest = newest = unseen = 0
    for i in range(size):
        if waiting[i] == 0:
            order[placed] = i
            placed += 1
    while done < size:
        if done == placed:
            while oldest < newest and waiting[touched[oldest]] <= 0:
                oldest += 1
            while waiting[unseen] <= 0:
                unseen += 1
            cut = touched[oldest] if oldest < newest else unseen
            waiting[cut], order[placed] = 0, cut
            placed += 1
        j = order[done]
        done += 1
        for p in range(indptr[j], indptr[j + 1]):
            i = indices[p]
            waiting[i] -= 1
            if waiting[i] == 0:
                order[placed] = i
                placed += 1
            elif waiting[i] > 0:
                touched[newest] = i
                newest += 1
