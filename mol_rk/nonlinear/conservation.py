"""Holds the totals that the discretisation conserves, which an inexact Newton solve would lose."""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

_MOST_SPECIES = 16  # in the layouts that are tried; more would slow each scan down
_MOST_MIXED = 4  # species whose sums and differences are all tried, of which there are 3^k / 2
_MOST_PARTS = (
    2000  # into which the state is cut for a scan; more admit rarer layouts, and take time
)
_MOST_TOTALS = 20  # that are held at once; each takes two vectors
_CANCELLED = 1e-4  # of the magnitudes of the rows; only a smaller sum is worth a closer look
_ROUNDINGS = 64  # of the terms of `fun`, within which a sum of its rows counts as zero
# A sum that would move the state by more than this share of the tolerance in one step is followed,
# even if it may be rounding, since a slow leak beside fast diffusion looks the same.
_NEGLIGIBLE = 1e-3
# In tolerances. A larger excess is not taken out, since the stages are then wrong in other ways
# too, or the sum was zero only at the guess.
_LARGEST_CHANGE = 0.3
# Below so many unknowns, a scan takes as long as a solve. Up to so many solves then pass between
# two scans, which delays only the notice of a total that has begun to be conserved.
_SMALL, _LONGEST_GAP = 100, 30


def conserved_totals(system: System) -> list["Conservation"]:
    """For the totals of ``M y``, and where a diagonal mass makes them differ, for those of `y`."""
    if system.mass.varies:  # no such total is conserved then, whatever `fun` adds up to
        return []
    diagonal, found = system.mass.diagonal, [Conservation(system)]
    if system.mass.is_diagonal and not system.space.distributed:
        positive = diagonal[diagonal > 0]
        if positive.size and np.ptp(positive) > 0:
            found.append(Conservation(system, 1 / np.where(diagonal > 0, diagonal, np.inf)))
    return found


class Conservation:
    """Finds the species whose rows of ``fun`` add up to zero, and keeps their totals of ``M y``.

    Summed over such a species, the stage equations say that ``M z`` has the total zero. Newton's
    iteration meets that only to its tolerance, so what is left is taken out, from each unknown in
    proportion to its own tolerance, or to its change in the step if that is less. Each solve is
    judged afresh, since a flux may begin or end.
    With `weights`, each row is multiplied by its own before it is added.
    """

    def __init__(self, system: System, weights: np.ndarray | None = None) -> None:
        space, size = system.space, system.space.size
        self._space, self._mass, self._weights = space, system.mass, weights
        # Nothing tells how the ranks have laid their species out.
        self._parts, self._members, self._is_mixed = _candidates(1 if space.distributed else size)
        self._memberships, self._ones = np.abs(self._members), np.ones(size // self._parts)
        self._is_possible = np.ones(len(self._members), bool)
        self._signs = np.copysign(1.0, np.random.default_rng(0).random(size) - 0.5)
        self._held = ~self._is_possible
        self._indicators = np.empty((0, size))
        self._wait = self._gap = 0
        self._longest_gap = _LONGEST_GAP if space.global_size < _SMALL else 0

    def enforce(
        self, y: np.ndarray, z: np.ndarray, rhs: np.ndarray, h: float, jac: Matrix, norm: Norm
    ) -> bool:
        """Correct the stages `z` of a step of about `h`, at or near which `fun` was `rhs`.

        Returns False if they miss a total by too much for that.
        """
        if self._wait and not self._has_excess(y, z):
            self._wait -= 1
            return True
        self._wait = self._gap = min(2 * self._gap + 1, self._longest_gap)
        # Most problems conserve nothing, and one stage shows that.
        if not (self._held.any() or self._cancelled(*self._sums(rhs[-1])).any()):
            return True
        # Unequal weights, so that the sums of two stages do not cancel.
        sums, magnitudes = self._sums(np.arange(1, len(rhs) + 1) ** -0.5 @ rhs)
        # At rest nothing cancels visibly, since `fun` is all rounding.
        held = self._cancelled(sums, magnitudes) | self._held
        if not held.any():
            return True
        sizes, (response, terms) = norm.sizes(), self._sums(jac @ (self._signs * y))
        # Two halves of a symmetric solution cancel too, but not those of a random one.
        self._is_possible &= ~(held & self._is_mixed & (response > _CANCELLED * terms))
        tolerances = self._sums(self._mass.diagonal * sizes)[1]
        rounding = _ROUNDINGS * EPS * (terms + magnitudes)
        held &= (sums <= rounding) & (h * sums < _NEGLIGIBLE * tolerances) & self._is_possible
        held &= (magnitudes > rounding) | self._held
        if not np.array_equal(held, self._held):
            self._held, parts = held, self._parts
            chosen = _independent(self._members[held])
            self._indicators = np.repeat(chosen[:, :parts], len(y) // parts, axis=1)
            self._indicators += np.tile(chosen[:, parts:], len(y) // parts)
            if self._weights is not None:
                self._indicators *= self._weights
        return not held.any() or self._project(z, sizes, norm)

    def _cancelled(self, sums: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
        return (sums < _CANCELLED * magnitudes) & self._is_possible

    def _has_excess(self, y: np.ndarray, z: np.ndarray) -> bool:
        """Whether the last stage changes a total that is held by more than its rounding."""
        indicators, mass, space = self._indicators, self._mass, self._space
        if not len(indicators):
            return False
        excess = np.abs(space.sum(indicators.dot(mass.apply(z[-1]))))
        return bool((excess > EPS * space.sum(np.abs(indicators).dot(np.abs(mass.apply(y))))).any())

    def _sums(self, v: np.ndarray) -> np.ndarray:
        """For each candidate, the magnitude of the sum of `v`, and the sum of its magnitudes."""
        if self._weights is not None:
            v = v * self._weights
        parts, ones = self._parts, self._ones
        # NumPy is slow at adding up short rows, and BLAS is not.
        signed, unsigned = (
            np.concatenate([u.reshape(parts, -1).dot(ones), ones.dot(u.reshape(-1, parts))])
            for u in (v, np.abs(v))
        )
        sums = np.array([self._members.dot(signed), self._memberships.dot(unsigned)])
        return np.abs(self._space.sum(sums))

    def _project(self, z: np.ndarray, sizes: np.ndarray, norm: Norm) -> bool:
        space, mass, indicators = self._space, self._mass, self._indicators
        # An unknown that rests must stay so: ahead of a front, the least seed may grow.
        shares = np.clip(np.abs(z[-1]), EPS * sizes, sizes)
        directions = np.sign(indicators) * np.where(mass.diagonal != 0, shares, 0.0)
        effects = space.sum(indicators @ mass.apply(directions).T)
        excess = space.sum(indicators @ mass.apply(z).T)
        # The totals may depend on each other, and their units may differ widely.
        scale = np.sqrt(np.abs(np.diag(effects)))[:, None]
        if scale.all() and np.isfinite(scale).all():
            amounts = np.linalg.lstsq(effects / scale / scale.T, excess / scale, rcond=1e-12)[0]
            change = (amounts / scale).T @ directions
            if not norm(change) <= _LARGEST_CHANGE:
                return False
            z -= change
        return True


@lru_cache(maxsize=8)
def _candidates(size: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The totals that may be conserved: of all, of one species, or of several with signs.

    The state is cut into equal runs, and also into as many strides. Returns their number, each
    candidate's coefficients on the runs and then on the strides, and whether it has both signs.
    """
    counts, parts = [], 1
    for count in range(2, _MOST_SPECIES + 1):
        if size % count == 0 and math.lcm(parts, count) <= _MOST_PARTS:
            counts.append(count)
            parts = math.lcm(parts, count)
    members, index = [np.repeat([[1.0, 0.0]], parts, axis=1)], np.arange(parts)
    for count in counts:
        signs = np.eye(count)
        if count <= _MOST_MIXED:
            combined = [row for row in product((0, 1, -1), repeat=count) if row > (0,) * count]
            signs = np.array(sorted(combined, key=np.count_nonzero), float)
        by_run, by_stride = signs[:, index * count // parts], signs[:, index % count]
        members.append(np.hstack([by_run, 0 * by_run]))
        if count < size:
            members.append(np.hstack([0 * by_stride, by_stride]))
    table = np.vstack(members)
    return parts, table, table.min(axis=1) < 0


def _independent(rows: np.ndarray) -> np.ndarray:
    """The first rows that are no combination of those before them."""
    chosen: list[int] = []
    rest = rows  # less their parts along the chosen ones; the entries begin as whole numbers
    while len(chosen) < _MOST_TOTALS and (left := np.abs(rest).max(axis=1) > 1e-9).any():
        chosen.append(int(left.argmax()))
        pivot = rest[chosen[-1]]
        rest = rest - np.outer(rest @ pivot / (pivot @ pivot), pivot)
    return rows[chosen]
