"""Holds the totals that the discretisation conserves, which an inexact Newton solve would lose.

With weights ``w``, the stage equations give the change of the total ``wᵀ M y`` from the sums
``wᵀ f``. Newton's iteration meets that only to its tolerance, and what it leaves is the residual of
the summed equations. For a conserved total the sums are rounding errors, and are taken as zero.
That is a guess, so all that it drops in a whole run is counted against a small allowance.
"""

from functools import cache
from itertools import product

import numpy as np

from mol_rk.linalg.coupling import Coupling
from mol_rk.problem.calls.probing import EPS, probe
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

# The tolerances by which the sums that are taken as zero may move the state, in a whole run. More
# holds totals through longer runs at tighter tolerances, and delays a very slow leak for longer.
_ALLOWANCE = 0.01
# One solve may use this share of what is left, so that a leak never takes all from a true total.
_SHARE_OF_ALLOWANCE = 0.1
# Up to so many fields, all their sums and differences are tried, of which there are 3^k / 2.
_MOST_COMBINED = 4
# So many totals are held at once. Each takes two vectors, and a pass over the stages.
_MOST_TOTALS = 20
# A sum below this share of the magnitudes of its rows is worth a call of `fun` off the solution.
_CANCELS = 1e-4
# There, the unknowns move by up to this share of their sizes, so that no row is near rest.
_DISTANCE = 1e-3
# There, a sum below this share of the magnitudes of its rows marks a conserved total.
_VANISHES = 1e-9
# At most so many solves pass between two looks for a total. More notice a new one later.
_LONGEST_GAP = 8
# A correction of more tolerances shows that the stages are wrong in other ways too.
_LARGEST_CORRECTION = 0.3


class ConservedTotals:
    """Finds the fields, or their sums and differences, whose rows of `fun` add up to zero.

    The totals are those of ``M y``, and where a diagonal mass makes them differ, those of `y`.
    """

    def __init__(self, system: System) -> None:
        self._system, self._allowance = system, _ALLOWANCE
        self._row_weights: list[np.ndarray | float] = [1.0]
        diagonal = system.mass.diagonal
        if system.mass.is_diagonal and not system.space.distributed:
            positive = diagonal[diagonal > 0]
            if positive.size and np.ptp(positive) > 0:
                self._row_weights.append(positive.min() / np.where(diagonal > 0, diagonal, np.inf))
        self._fields = np.empty(0, int)
        # So few unknowns are too few for a mesh, and each is a species of its own.
        is_tiny = system.space.global_size <= _MOST_COMBINED and not system.space.distributed
        self._species = np.arange(system.space.size) if is_tiny else None
        self._wait = self._gap = 0

    def find(self, fields: np.ndarray, t: float, y: np.ndarray, f: np.ndarray) -> None:
        """Look for the totals, given `fun` at a state near `y`. Most calls do nothing."""
        system, space = self._system, self._system.space
        fields = fields if self._species is None else self._species
        if fields is not self._fields:
            self._fields, self._wait = fields, 0
            self._candidates = _candidates(int(space.max(float(fields.max(initial=0)))) + 1)
            shape = len(self._row_weights), len(self._candidates)
            self._refuted = np.zeros(shape, bool)
            self._totals = np.empty((0, len(y)))
        self._wait -= 1
        if self._wait >= 0:
            return
        self._wait = self._gap = min(2 * self._gap + 1, _LONGEST_GAP)
        # Known totals are tested again, since one whose flux was still tiny may hide a true one.
        new = self._cancelling(f, _CANCELS) & ~self._refuted
        if not (new.any() or len(self._totals)):
            return
        # On the solution, a sum also vanishes by symmetry, or for a species in equilibrium.
        sizes = np.abs(y) + np.minimum(space.typical, space.max(np.abs(y).max(initial=0.0)))
        moves = _DISTANCE * np.random.default_rng(space.start).random(len(y)) * sizes
        moves *= np.where((y < 0) ^ (moves < np.abs(y)), -1.0, 1.0)  # never across zero
        conserved = self._cancelling(probe(system.function.consume, t, y + moves), _VANISHES)
        self._refuted |= new & ~conserved
        totals = [
            weights * signs[fields]
            for weights, marks in zip(self._row_weights, conserved, strict=True)
            for signs in _simplest(self._candidates[marks])
        ]
        self._totals = np.reshape(totals, (len(totals), len(y)))

    def enforce(self, coupling: Coupling, z: np.ndarray, rhs: np.ndarray, norm: Norm) -> bool:
        """Correct the stages `z` of ``(C ⊗ M) z = rhs``, or return False if they are too far off.

        Each unknown takes its part in proportion to its tolerance, or to its change in the step if
        that is less. So nothing is put into one that rests, where the least seed might grow.
        """
        space, mass, totals = self._system.space, self._system.mass, self._totals
        if not len(totals):
            return True
        sizes = norm.sizes()
        directions = totals * np.clip(np.abs(z[-1]), EPS * sizes, sizes)
        if not mass.is_identity:
            directions *= mass.diagonal != 0
        weighted = directions * norm.weights
        products = [rows @ totals.T for rows in (mass.apply(directions), mass.apply(z), rhs)]
        sums = space.sum(np.vstack([weighted @ weighted.T / space.unknowns, *products]))
        gram, effects, changes, sums = np.split(sums, np.cumsum([len(totals)] * 2 + [len(z)]))
        asked = np.linalg.solve(coupling.matrix, sums)  # the changes that the equations ask for
        most = _SHARE_OF_ALLOWANCE * self._allowance
        # A flux may have begun, so each total is judged afresh.
        held = np.abs(asked).max(axis=0) * np.sqrt(gram.diagonal()) < most * abs(effects.diagonal())
        if not held.any():
            return True
        gram, effects = gram[held][:, held], effects[held][:, held]
        scale = np.abs(effects.diagonal()) ** -0.5  # their units may differ widely
        inverse = scale[:, None] * np.linalg.pinv(scale[:, None] * effects * scale) * scale
        amounts, dropped = changes[:, held] @ inverse, asked[:, held] @ inverse
        correction, loss = (np.sqrt(np.sum(a @ gram * a, axis=1).max()) for a in (amounts, dropped))
        if not loss < most:
            return True
        if not correction <= _LARGEST_CORRECTION:
            return False
        self._allowance -= loss
        z -= amounts @ directions[held]
        return True

    def _cancelling(self, f: np.ndarray, share: float) -> np.ndarray:
        """For each weighting and candidate, whether its rows cancel to that `share`."""
        count, marks = self._candidates.shape[1], []
        for weights in self._row_weights:
            rows = weights * f
            parts = [np.bincount(self._fields, v, count) for v in (rows, np.abs(rows))]
            sums, magnitudes = self._system.space.sum(np.array(parts))
            marks.append(abs(self._candidates @ sums) < share * abs(self._candidates) @ magnitudes)
        return np.array(marks)


@cache
def _candidates(fields: int) -> np.ndarray:
    """The signs of the fields in each total that may be conserved, with the simplest first."""
    if fields > _MOST_COMBINED:
        return np.vstack([np.eye(fields), np.ones(fields)])
    signs = [row for row in product((0, 1, -1), repeat=fields) if row > (0,) * fields]
    return np.array(sorted(signs, key=np.count_nonzero), float)


def _simplest(rows: np.ndarray) -> list[np.ndarray]:
    """Independent rows, none of which has all the fields of an earlier one.

    Beside a conserved field, a far smaller one would pass for a part of its total.
    """
    chosen: list[np.ndarray] = []
    for row in rows:
        contains = any(row[other != 0].all() for other in chosen)
        if not contains and np.linalg.matrix_rank([*chosen, row]) > len(chosen):
            chosen.append(row)
    return chosen[:_MOST_TOTALS]
