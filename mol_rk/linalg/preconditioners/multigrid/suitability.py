"""Signs, in the entries of a pencil, that a multigrid cycle would contract poorly."""

import numpy as np

from mol_rk.linalg.pencil import Pencil
from mol_rk.problem.matrix.matrices import row_indices

_SAMPLED_ROWS = 200  # enough to estimate a share, at a cost that does not grow with the mesh
# A row's couplings, over its diagonal. Diffusion has 1, its fourth-order stencil 1.13, and the
# biharmonic operator 2.2. A lower bound sends more problems to a direct solver.
_MOST_COUPLING = 1.5
_MOST_POOR_ROWS = 0.2  # as a share; boundary conditions and thin fronts stay below it
# A mass acts as a derivative if this share of its rows sum to under this share of their diagonal.
# With quadratic elements a quarter do, and multigrid copes with those.
_MOST_CANCELLING_ROWS, _CANCELLED = 0.5, 0.1


def has_stiff_mass(pencil: Pencil) -> bool:
    """Whether ``M`` is a differential operator, which lumping on coarse levels would lose."""
    mass = pencil.given_mass
    if mass.is_diagonal:
        return False
    cancelling = np.abs(mass.apply(np.ones(mass.size))) < _CANCELLED * np.abs(mass.diagonal)
    return bool(cancelling.mean() > _MOST_CANCELLING_ROWS)


def lacks_dominance(pencil: Pencil) -> bool:
    """Whether many rows are algebraic, or coupled more strongly than diffusion would couple them.

    That is so for waves, saddle points, elasticity, fourth derivatives and central advection. The
    coupling of i and j is ``√|Jᵢⱼ Jⱼᵢ / (Jᵢᵢ Jⱼⱼ)|``, in which no unit enters.
    """
    jac, size = pencil.matrix(pencil.jac), pencil.pattern.shape[0]
    sample = np.random.default_rng(0).integers(0, size, _SAMPLED_ROWS).astype(jac.indptr.dtype)
    part = jac[sample]
    owners = row_indices(part)
    i, j = sample[owners], part.indices

    def root(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.asarray(jac[rows, columns]).ravel()))

    across, along = root(i, j) * root(j, i), root(i, i) * root(j, j)
    # Each is capped where it alone decides, which also covers a zero diagonal.
    along = np.maximum(along, across / (2 * _MOST_COUPLING))
    couplings = np.divide(across, along, out=np.zeros_like(across), where=(along > 0) & (i != j))
    poor = np.bincount(owners, couplings) > _MOST_COUPLING
    return bool(np.mean(poor | (pencil.given_mass.diagonal[sample] == 0)) > _MOST_POOR_ROWS)
