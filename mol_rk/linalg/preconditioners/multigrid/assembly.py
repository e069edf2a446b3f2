"""Kernels that lay a level's matrix out for `smoothing`."""

import numpy as np

ARRANGE = "i8(i4[::1], i4[::1], u4[::1], i8, i8, u4[::1], u4[::1], u4[::1])"
PICK = "void(f8[::1], u4[::1], f4[::1])"
TAKE_APART = "void(i4[::1], i4[::1], f8[::1], f8[:, :, ::1], f8[:, :, ::1], f8[::1], i8, i8)"


def arrange(
    indptr: np.ndarray,
    indices: np.ndarray,
    nodes: np.ndarray,
    first: int,
    m: int,
    starts: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
) -> int:
    """Sort the entries between points for a sweep, noting where each came from. Counts them.

    The rows of `nodes` are a range from `first` on. Columns outside it come last in the sweep.
    """
    size = np.uint64(len(nodes) * m)
    turn = np.empty(len(nodes) * m + 1, np.int32)
    turn[size] = len(nodes)
    for k in range(len(nodes)):
        for a in range(m):
            turn[nodes[k] * m + a - first] = k
    count = r = 0
    for side in (-1, 1):
        for k in range(len(nodes)):
            for a in range(m):
                i = np.uint64(nodes[k] * m + a)
                starts[np.uint64(r)] = count
                r += 1
                for p in range(np.uint32(indptr[i]), np.uint32(indptr[i + np.uint64(1)])):
                    j = np.uint32(indices[p])
                    # Always written, and kept by advancing the count: no branch to mispredict.
                    columns[np.uint64(count)], sources[np.uint64(count)] = j, p
                    count += side * (turn[min(np.uint64(j - first), size)] - k) > 0
    starts[r] = count
    return count


def pick(data: np.ndarray, sources: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = data[sources[k]]


def take_apart(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    within: np.ndarray,
    between: np.ndarray,
    reach: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Fill zeroed arrays: each point's own block, the sum of the others, and each row's 1-norm."""
    m = np.uint32(within.shape[1])
    for node in range(np.uint32(first), np.uint32(end)):
        if m == 1:
            own = others = length = 0.0
            for q in range(indptr[node], indptr[node + 1]):
                p = np.uint64(q)
                apart = 0.0 if indices[p] == node else data[p]
                own, others, length = own + (data[p] - apart), others + apart, length + abs(apart)
            within[node, 0, 0], between[node, 0, 0], reach[node] = own, others, length
            continue
        for a in range(m):
            i = node * m + a
            for q in range(indptr[i], indptr[i + 1]):
                p = np.uint64(q)
                j = np.uint32(indices[p])
                other = j if m == 1 else np.uint32(j // m)
                kind = np.uint32(j - other * m)
                if other == node:
                    within[node, a, kind] += data[p]
                else:
                    between[node, a, kind] += data[p]
                    reach[i] += abs(data[p])
