"""Algebraic and diagonal stability: the hypotheses for one-sided Lipschitz problems.

Each ``why_not_...`` returns None if the property holds.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..tableau import Tableau
from .resolvent import UNCERTAINTY

# The least eigenvalue that counts as positive, with A and D scaled to diagonals of about 1.
_MARGIN = 1e-8
# Below this Newton decrement a point is near enough to the central path for the barrier to tighten.
_CENTRED = 0.1


def why_not_algebraically_stable(tab: Tableau) -> str | None:
    """Check that ``B = diag(b)`` and ``BA + AᵀB − bbᵀ`` are positive semidefinite."""
    if tab.b.min() < 0:
        return f"weight {np.argmin(tab.b) + 1} is negative"
    BA, bb = tab.b[:, None] * tab.A, np.outer(tab.b, tab.b)
    matrix, size = BA + BA.T - bb, abs(BA) + abs(BA.T) + bb
    # Scaling keeps the signs of the eigenvalues, and a stage of tiny weight from being overlooked.
    rows = np.sqrt(np.where(size.diagonal() > 0, size.diagonal(), 1))
    scale = np.outer(rows, rows)
    if np.linalg.eigvalsh(matrix / scale)[0] >= -UNCERTAINTY * np.linalg.norm(size / scale, 2):
        return None
    return f"BA + A^T B - b b^T has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}"


def why_not_diagonally_stable(tab: Tableau) -> str | None:
    """Check that some positive diagonal D makes ``DA + AᵀD`` positive definite."""
    diagonal = tab.A.diagonal()
    if diagonal.min() <= 0:
        return f"diagonal entry {np.argmin(diagonal) + 1} of A is not positive"
    # A block triangular matrix has the property if its diagonal blocks do, however badly scaled
    # its own D has to be.
    count, labels = connected_components(tab.A != 0, connection="strong")
    scaled = tab.A / np.sqrt(np.outer(diagonal, diagonal))
    if all(_has_diagonal_certificate(scaled[labels == k][:, labels == k]) for k in range(count)):
        return None
    return "no positive diagonal D makes DA + A^T D positive definite"


def _has_diagonal_certificate(A: np.ndarray) -> bool:
    """Maximise t subject to ``DA + AᵀD ≻ t I`` and trace D = n, by a barrier method."""
    n = len(A)
    halves = np.eye(n)[:, :, None] * A
    terms = halves + halves.transpose(0, 2, 1)
    start = terms.sum(axis=0)
    # The unknowns x are n − 1 changes of D that keep its trace, then t.
    directions = np.concatenate([terms[1:] - terms[0], -np.eye(n)[None]])
    x = np.append(np.zeros(n - 1), np.linalg.eigvalsh(start)[0] - 1)
    for weight in 10.0 ** np.arange(11):
        for _ in range(200):
            factor = np.linalg.inv(np.linalg.cholesky(start + np.tensordot(x, directions, 1)))
            whitened = factor @ directions @ factor.T
            ascent = np.trace(whitened, axis1=1, axis2=2)
            ascent[-1] += weight
            # The Hessian is the Gram matrix of `whitened`; forming it would square the condition.
            root = np.linalg.pinv(whitened.reshape(n, -1))
            decrement = np.linalg.norm(root @ ascent)
            x += root.T @ (root @ ascent) / (1 + decrement)
            if x[-1] > _MARGIN:
                return True
            if decrement < _CENTRED:
                break
        if x[-1] + 2 * n / weight < _MARGIN:  # the duality gap bounds the maximum
            break
    return False
