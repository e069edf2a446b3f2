"""An error estimate for collocation that needs neither a call of ``fun`` nor a solve."""

import math
from functools import lru_cache

import numpy as np

from mol_rk.linalg.passes import Passes
from mol_rk.steppers.firk.scheme import Scheme, node_polynomial_peak

# How far back to extrapolate, in multiples of the first node, and a share of the step that is never
# too far. Nearer magnifies Newton's errors, and further says less about the step in hand.
_NEAREST, _FURTHEST, _ALWAYS_NEAR = 1.5, 12.0, 0.5


def extrapolation_error(
    old: Scheme, old_rows: np.ndarray, new: Scheme, rows: np.ndarray, ratio: float, passes: Passes
) -> np.ndarray | None:
    """The interpolant's error, from its extrapolation back to a stage of the step before.

    With ``ω(θ) = θ Π (θ − cᵢ)``, the error of the collocation polynomial ``u`` is about ``C ω(θ)``.
    An old stage ``Y`` at ``θ < 0`` gives ``C = (Y − u(θ)) / ω(θ)``, and the estimate is
    ``C max |ω|``. That is the error of a stiff component, and two to four times that of another.
    Both schemes must end on their last stage, and the new step is `ratio` times the old. Returns
    None if no stage lies at a fit distance.
    """
    nodes = new.nodes
    for k in range(len(old.nodes) - 2, -2, -1):
        back = (1 - (old.nodes[k] if k >= 0 else 0.0)) / ratio
        if back >= _NEAREST * nodes[0]:
            break
    if not _NEAREST * nodes[0] <= back <= max(_FURTHEST * nodes[0], _ALWAYS_NEAR):
        return None
    peak, barycentric = _constants(nodes)
    scale = peak / (back * math.prod([back + c for c in nodes]))
    weights = np.array([weight / (back + c) for weight, c in zip(barycentric, nodes, strict=True)])
    last = old_rows[len(old.nodes) - 1]
    miss = last - old_rows[k] if k >= 0 else last.copy()
    miss *= scale
    miss += passes.combine(weights, rows)
    return miss


@lru_cache(maxsize=64)
def _constants(nodes: tuple[float, ...]) -> tuple[float, list[float]]:
    """The height of the nodes' polynomial, and their barycentric weights times that."""
    points = np.array([0.0, *nodes])
    peak = node_polynomial_peak(points)[1]
    products = np.prod(points[:, None] - points + np.eye(len(points)), axis=1)
    return float(peak), ((-1) ** len(nodes) * peak / products[1:]).tolist()
