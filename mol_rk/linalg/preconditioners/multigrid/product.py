"""Products of lanes with ``σ M − J``, in the layout of the hierarchy."""

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import lane_array, load, splat, store, times, widen
from mol_rk.runtime.ranges import for_each, row_ranges, with_end

_CSR = "i4[::1], i4[::1], f8[::1]"
_MULTIPLY = f"void({_CSR}, {_CSR}, f8[:, ::1], f4[:, ::1], f4[:, ::1])"


class Product:
    """Multiplies lanes by ``σ M − J``. A mass that is not diagonal has the pattern of ``J``."""

    def __init__(self, jac: sp.csr_array, mass: sp.csr_array, domain: Domain) -> None:
        self._jac, self._halo = domain.with_ghosts(jac)
        self._mass = mass
        self._mass_columns = (
            self._jac.indices if np.array_equal(mass.indptr, jac.indptr) else mass.indices
        )
        self._ranges = row_ranges(jac.shape[0], 2 * jac.nnz, domain.threads)
        size, length = self._halo.size, self._halo.length
        self._extended = lane_array(length, "f4") if length > size else None

    def __call__(self, shifts: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        kernel, jac, mass = compiled(_multiply, _MULTIPLY), self._jac, self._mass
        if self._extended is not None:
            self._extended[: len(x)], x = x, self._extended
        self._halo.fill(x)

        def multiply(rows: slice) -> None:
            matrix = jac.indptr[with_end(rows)], jac.indices, jac.data
            masses = mass.indptr[with_end(rows)], self._mass_columns, mass.data
            kernel(*matrix, *masses, shifts, x, out[rows])

        for_each(multiply, self._ranges)


def _multiply(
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
