"""The kernels of a Krylov method that runs in each slot on its own."""

import numpy as np

from mol_rk.linalg.simd.vectors import conjugate, load, splat, store, times, widen

APPLY = (
    "void(i4[::1], i4[::1], f8[::1], i4[::1], i4[::1], f8[::1], f8[:, ::1], f4[:, ::1], f4[:, ::1])"
)
DOT = "void(f4[:, ::1], f4[:, ::1], f8[::1], f8[:, ::1])"
ADD = "void(f4[:, ::1], f4[:, ::1], f4[:, ::1])"


def apply(
    indptr: np.ndarray,
    indices: np.ndarray,
    jac: np.ndarray,
    mass_indptr: np.ndarray,
    mass_indices: np.ndarray,
    mass: np.ndarray,
    shifts: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out = (σ M − J) x``, summed in float64: on a fine mesh the terms nearly cancel."""
    for i in range(len(out)):
        jac_sum = mass_sum = splat(0.0)
        for q in range(indptr[i], indptr[i + 1]):
            p = np.uint64(q)
            jac_sum = jac_sum + splat(jac[p]) * widen(load(x, indices[p]))
        for q in range(mass_indptr[i], mass_indptr[i + 1]):
            p = np.uint64(q)
            mass_sum = mass_sum + splat(mass[p]) * widen(load(x, mass_indices[p]))
        store(out, i, times(load(shifts, 0), mass_sum) - jac_sum)


def dot(a: np.ndarray, b: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """``out = Σ weights · conj(a) b``."""
    total = splat(0.0)
    for i in range(len(a)):
        total = total + splat(weights[i]) * times(conjugate(widen(load(a, i))), widen(load(b, i)))
    store(out, 0, total)


def add(factors: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """``out += factors · x``."""
    factor = load(factors, 0)
    for i in range(len(x)):
        store(out, i, load(out, i) + times(factor, load(x, i)))
