"""When the finest level can be eliminated instead of smoothed, at a third of the cost."""

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.preconditioners.multigrid.domain import Domain, Points
from mol_rk.linalg.preconditioners.multigrid.galerkin import Transfer
from mol_rk.linalg.preconditioners.multigrid.level import LEAST_MASS, Level

# An interpolated value may differ by this share from the solution of its equation.
_MISFIT = 0.05
# Shifts and reactions beyond this share of the transport's diagonal need smoothing.
_MOST_LOCAL = 0.12
# A sum over a row below this share of its diagonal is put down to rounding.
_ROUNDING = 1e-13


class Reduction:
    """On a five- or seven-point stencil, fine points have only coarse neighbours.

    Interpolation then solves their equations, and the coarse matrix is the Schur complement but
    for the lumping of mass and reactions. While those are small, smoothing adds nothing.
    """

    def __init__(
        self, points: Points, level: Level, mass: np.ndarray, lumped: bool, domain: Domain
    ) -> None:
        coarse, self._domain = points.coarse, domain
        order = np.concatenate([part.nodes for part in level.parts])
        self.parents = (np.cumsum(coarse, dtype=np.int32) * coarse - 1)[order]
        # A passive point is solved for exactly, after all the others.
        is_active = np.ones(len(coarse), bool)
        is_active[points.passive] = False
        self._active = np.repeat(is_active, mass.shape[1])
        self._fine = np.repeat(coarse == 0, mass.shape[1]) & self._active
        self._mass = np.maximum(_row_norms(mass), LEAST_MASS)
        self._fits = lumped and points.injects and not points.directed
        self._fits = self._fits and not domain.any(_couples_fine_points(points, is_active, domain))
        self._below = 0.0

    def set_transport(self, transport: sp.csr_array, transfer: Transfer) -> None:
        """Interpolation stays as it is, so once it has ceased to fit, it is not tried again."""
        if self._fits:
            self._room = _MOST_LOCAL * np.abs(transport.diagonal())
            probe = np.random.default_rng(0).random(transfer.halo.size)
            misfit = np.abs(transfer.residual(transport, probe)) * self._fine
            fits = np.all(misfit <= _MISFIT / _MOST_LOCAL * self._room)
            self._fits = not self._domain.any(not fits)

    def set_reactions(self, reactions: np.ndarray) -> None:
        if self._fits:
            excess = (_row_norms(reactions) - self._room) / self._mass
            self._below = -self._domain.max(float(excess.max(initial=-np.inf, where=self._active)))

    def holds(self, shift: float) -> bool:
        return self._fits and shift < self._below


def _couples_fine_points(points: Points, is_active: np.ndarray, domain: Domain) -> bool:
    """Elimination would drop such couplings. However weak they are, smooth modes rest on them."""
    (graph, halo), fine = domain.with_ghosts(points.graph), 1.0 * (points.coarse == 0)
    diagonal = graph.diagonal()
    others = np.abs(graph @ halo.extended(fine) - diagonal) * fine * is_active
    return bool(np.any(others > _ROUNDING * np.abs(diagonal)))


def _row_norms(blocks: np.ndarray) -> np.ndarray:
    species = blocks.shape[1]
    sizes = np.abs(blocks).reshape(-1, species)
    return sizes[:, 0] if species == 1 else sizes @ np.ones(species)
