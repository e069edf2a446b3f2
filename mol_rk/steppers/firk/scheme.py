"""What the fully implicit stepper needs of a tableau, worked out once."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mol_rk.linalg.coupling import Coupling, from_real_form
from mol_rk.steppers.interpolant import Basis, Sample
from mol_rk.tableaux.nodes import DISTINCT, final_stage, snapped_nodes
from mol_rk.tableaux.order import classical_order, stage_order
from mol_rk.tableaux.tableau import Tableau
from mol_rk.tableaux.transform import stage_transform

# A weight below this is the rounding of a zero.
_ROUNDED_ZERO = 1e-13
# The peak of a polynomial is sought on these points, to two digits.
_GRID = np.linspace(1, 0, 201)


@dataclass(frozen=True)
class Scheme:
    """Weights act on a step's stored rows: the implicit stages less ``y₀``, then ``h y₀'``.

    The last row is there only if `uses_slope`.
    """

    tableau: Tableau
    order: int
    nodes: tuple[float, ...]  # of the implicit stages
    coupling: Coupling
    explicit_column: np.ndarray | None  # how f(t, y₀) enters each stage equation
    advance: np.ndarray  # gives y₁ − y₀
    ends_on_stage: int | None  # the stage that is y₁
    uses_slope: bool
    basis: Basis
    error_order: int
    inside: float  # the share of the step at which the defect is taken, besides the start
    probes: np.ndarray  # give the interpolant there, its slope there, and its slope at the start
    end: Sample | None  # None where the defect there is zero
    embedded: np.ndarray | None  # gives the difference from the embedded solution


@lru_cache(maxsize=64)
def scheme_of(tab: Tableau) -> Scheme:
    transform = stage_transform(tab)
    skip = int(transform.explicit_first)
    inverse, nodes, last = transform.inverse, snapped_nodes(tab)[skip:], final_stage(tab)
    column = inverse @ tab.A[1:, 0] if skip else None

    def combination(b: np.ndarray) -> np.ndarray:
        return np.append(b[skip:] @ inverse, 0.0 if column is None else b[0] - b[1:] @ column)

    advance = combination(tab.b) if last is None else np.eye(len(nodes) + 1)[last - skip]
    embedded = None if tab.b_embedded is None else combination(tab.b - tab.b_embedded)
    uses_slope = any(w is not None and abs(w[-1]) > _ROUNDED_ZERO for w in (advance, embedded))
    rows = len(nodes) + uses_slope
    points = {0.0: np.zeros(rows), 1.0: advance[:rows]}
    for node, row in zip(nodes, np.eye(rows), strict=False):
        if min(abs(node - taken) for taken in points) > DISTINCT:
            points[node] = row
    if stage_order(tab) >= len(nodes) and len(points) > len(nodes) + 1:
        del points[1.0]  # it lies on the collocation polynomial as it is
    basis = Basis(list(points), list(points.values()))
    radau_like = last is not None and not skip and stage_order(tab) == basis.degree == len(nodes)
    inside = basis.sample(_peak(np.array(list(points))))
    return Scheme(
        tableau=tab,
        order=classical_order(tab),
        nodes=tuple(nodes),
        coupling=from_real_form(inverse, transform.T, transform.T_inv, transform.L),
        explicit_column=None if column is None else column[:, None],
        advance=advance[:rows],
        ends_on_stage=None if last is None else last - skip,
        uses_slope=uses_slope,
        basis=basis,
        error_order=max(1, min(basis.degree, stage_order(tab))),
        inside=inside.theta,
        probes=np.array([inside.value, inside.slope, basis.start_slope]),
        end=None if radau_like else basis.sample(1.0),
        embedded=None if embedded is None else embedded[:rows],
    )


def _peak(points: np.ndarray) -> float:
    """Where ``|Π (θ − points)|``, and so the error of interpolation, is largest."""
    return float(_GRID[np.abs(np.prod(_GRID[:, None] - points, axis=1)).argmax()])
