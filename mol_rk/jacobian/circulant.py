"""Approximates a dense Jacobian by a convolution on a uniform grid, which the FFT inverts.

Spectral derivatives, fractional Laplacians and integral kernels act alike at every point of such
a grid, so their matrix is circulant, or nearly so. Between reflecting ends, a cosine or sine
transform takes the place of the FFT. The approximation serves only to precondition GMRES.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from mol_rk.problem.calls.probing import Function, probe
from mol_rk.structure.grid import MOST_MISFIT, find_members, misfit

Apply = Callable[[np.ndarray], np.ndarray]

# The step, as a share of each component. The symbol of a long wave is a sum of large entries that
# cancel, so rounding matters more than curvature does, and the step is much longer than usual.
_STEP = 2.0**-10
# The share of each axis at which the stencil is read, away from any boundary and its middle.
_INSIDE = 0.382
# The transform, and its inverse, for each kind of ends.
_TRANSFORMS: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "periodic": (fft.fftn, fft.ifftn),
    "Neumann": (fft.dctn, fft.idctn),
    "Dirichlet": (partial(fft.dstn, type=1), partial(fft.idstn, type=1)),
}


class Grid(NamedTuple):
    """`members` has the shape ``(species, *axes)``, and holds the index of each unknown.

    Unknowns that are not among them, such as a controller's, lie on no grid.
    """

    members: np.ndarray
    ends: str

    @property
    def axes(self) -> tuple[int, ...]:
        return self.members.shape[1:]


class Circulant:
    """The convolution with the stencil that `fun` has at one point of the `grid`.

    `sizes` are those of the components, and `f` is ``fun(t, y)``.
    """

    def __init__(
        self, grid: Grid, fun: Function, t: float, y: np.ndarray, f: np.ndarray, sizes: np.ndarray
    ) -> None:
        self._grid, self._axes = grid, tuple(range(-len(grid.axes), 0))
        # Only at a corner does an impulse hold every cosine or sine.
        point = tuple(int(_INSIDE * length) * (grid.ends == "periodic") for length in grid.axes)
        columns = []
        for index in np.moveaxis(grid.members, 0, -1)[point]:
            moved = y.copy()
            moved[index] += math.copysign(_STEP * max(abs(y[index]), sizes[index]), y[index])
            columns.append((probe(fun, t, moved) - f)[grid.members] / (moved - y)[index])
        stencil, impulse = np.stack(columns, axis=1), np.zeros(grid.axes)
        stencil[~np.isfinite(stencil)], impulse[point] = 0, 1
        transform = _TRANSFORMS[grid.ends][0]
        # For each wave, a block that couples the species.
        self._symbol = transform(stencil, axes=self._axes) / transform(impulse)

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        return self._multiply(self._symbol, v, np.zeros_like(v))

    def shifted_inverse(self, shift: complex, mass: np.ndarray) -> Apply | None:
        """Solves with ``shift M − C``, if it can. `M` is each species' mean of `mass`."""
        means = mass[self._grid.members].mean(axis=self._axes)
        blocks = shift * np.diag(means) - np.moveaxis(self._symbol, (0, 1), (-2, -1))
        try:
            with np.errstate(all="ignore"):
                inverse = 1 / blocks if len(means) == 1 else np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return None
        symbol = np.ascontiguousarray(np.moveaxis(inverse, (-2, -1), (0, 1)))
        if not np.isfinite(symbol).all():
            return None
        return lambda v: self._multiply(symbol, v, v / (shift * mass))

    def _multiply(self, symbol: np.ndarray, v: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write to the members of `out`. For a real `v`, the `symbol` must be a real matrix's."""
        grid, axes = self._grid, self._axes
        forward, backward = _TRANSFORMS[grid.ends]
        if grid.ends == "periodic" and v.dtype.kind != "c":
            forward, backward = fft.rfftn, fft.irfftn
        waves = forward(v[grid.members], axes=axes)
        waves = np.einsum("ij...,j...->i...", symbol[..., : waves.shape[-1]], waves)
        out[grid.members] = backward(waves, s=grid.axes, axes=axes)
        return out


def find_grid(
    fun: Function, t: float, y: np.ndarray, sizes: np.ndarray, fields: np.ndarray | None = None
) -> tuple[Grid, float] | None:
    """The grid on which the Jacobian is nearly a convolution, and the share of it that is not."""
    f, signs = fun(t, y), np.random.default_rng(0).choice([-1.0, 1.0], len(y))

    def product(v: np.ndarray) -> np.ndarray:
        return (probe(fun, t, y + _STEP * sizes * v) - f) / (_STEP * sizes)

    with np.errstate(all="ignore"):
        response = product(signs)
        if (members := find_members(product, signs, response, fields)) is None:
            return None
        grids, order = [Grid(members, ends) for ends in _TRANSFORMS], members.ravel()
        claims = (Circulant(grid, fun, t, y, f, sizes) @ (sizes * signs) for grid in grids)
        shares = [misfit((claim / sizes)[order], response[order]) for claim in claims]
    best = int(np.argmin(shares))
    return (grids[best], shares[best]) if shares[best] <= MOST_MISFIT else None
