"""Chooses among predictors by how well each would have done on the last step."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mol_rk.problem.space import Space
from mol_rk.steppers import predictors
from mol_rk.tableaux.tableau import Tableau

_MOST_STAGES = 10  # beyond this, the full extrapolation is all rounding error


@dataclass(frozen=True)
class _Field:
    """The predictors that compete on one pair of tableaux."""

    names: tuple[str, ...]
    degrees: np.ndarray
    uses_slope: np.ndarray
    handicaps: np.ndarray  # break exact ties, which rounding would otherwise decide
    exponents: np.ndarray  # of the step ratio
    tables: np.ndarray  # one row for each candidate, new stage and stored row


@lru_cache(maxsize=64)
def _field(name: str, old: Tableau, new: Tableau, rows: int) -> _Field:
    s, defined = old.stages, predictors.defined_for(old)
    degrees = {name: 0}
    if name == "auto":
        degrees = {"y1": 0} | {f"fit{k}": k for k in range(1, min(s, _MOST_STAGES))}
        named = {"L1": s - 1, "L0": s} | ({"MII1": s + 1, "MII2": s + 1} if rows > s else {})
        degrees |= {key: k for key, k in named.items() if key in defined and s <= _MOST_STAGES}
    tables = np.stack([predictors.table(key, old, new)[:, :, :rows] for key in degrees], axis=1)
    return _Field(
        tuple(degrees),
        np.array(list(degrees.values()), float),
        np.isin(list(degrees), predictors.USES_SLOPE),
        1 + 1e-6 * np.arange(len(degrees)),
        np.arange(s + 2.0),
        tables.reshape(s + 2, -1).T.copy(),
    )


class Predictor:
    """Fills in a guess of the stages, by a named predictor or by the best in hindsight.

    High degrees win on smooth solutions at tight tolerances. Lower ones win when the step grows
    fast, or when the old stages carry errors that extrapolation would amplify. A `wary`
    predictor also looks at how far the new guesses differ, which pays where iterations are dear.
    """

    def __init__(self, name: str, space: Space, with_slope: bool, wary: bool) -> None:
        self._name, self._space, self.with_slope, self._wary = name, space, with_slope, wary
        self._sample = None if isinstance(space.sample, slice) else space.sample
        self._pair: tuple[Tableau, Tableau] | None = None
        self.forget()

    def forget(self) -> None:
        self._ranked: _Field | None = None
        self._guesses: np.ndarray | None = None
        self.cautious = False  # the last guess led nowhere

    def abstain(self) -> None:
        """Note that this attempt starts without a guess."""
        self._guesses = None

    def predict(
        self, old: Tableau, new: Tableau, ratio: float, rows: np.ndarray, out: np.ndarray
    ) -> None:
        """Guess from the `rows` of the last step, which has the slope only if `with_slope`."""
        if self._pair is None or self._pair[0] is not old or self._pair[1] is not new:
            self._pair, self._field = (old, new), _field(self._name, old, new, len(rows))
        field, stages = self._field, len(out)
        weights = field.tables.dot(ratio**field.exponents).reshape(-1, len(rows))
        self._growth = _chebyshev_growth(ratio)
        if self._sample is None:
            self._guesses = weights.dot(rows)
        else:
            self._guesses = weights.dot(rows[:, self._sample])
        self._gaps = self._measure_gaps() if self._wary and len(field.names) > 1 else None
        first = stages * self._best()
        if self._sample is None:
            out[:] = self._guesses[first : first + stages]
        else:
            np.matmul(weights[first : first + stages], rows, out=out)

    def _measure_gaps(self) -> np.ndarray:
        """How far each candidate is from the next: it grows when the solution turns rough."""
        assert self._guesses is not None
        guesses = self._guesses * self._space.weights[self._space.sample]
        gaps = np.diff(guesses.reshape(len(self._field.names), -1), axis=0)
        squares = self._space.sum(np.einsum("ki,ki->k", gaps, gaps))
        squares += 1e-12 * squares.max() + 1e-300  # candidates may coincide
        return np.append(squares, squares[-1])

    def learn(self, z: np.ndarray) -> None:
        """Rank the candidates against the stages of an accepted step."""
        self.cautious = False
        count = 0 if self._guesses is None else len(self._field.names)
        if self._guesses is None or count == 1:
            return
        weights = self._space.weights
        if self._sample is not None:
            z, weights = z[:, self._sample], weights[self._sample]
        misses = ((self._guesses.reshape(count, *z.shape) - z) * weights).reshape(count, z.size)
        self._misses = (
            self._space.sum(np.add.reduce(misses * misses, axis=1)) * self._field.handicaps
        )
        self._ranked, self._ranked_growth = self._field, self._growth
        self._ranked_gaps = self._gaps

    def _best(self) -> int:
        field, ranked = self._field, self._ranked
        if ranked is None:
            return min(len(field.names) - 1, 1)
        misses = self._misses
        if ranked.names != field.names:
            known = dict(zip(ranked.names, misses, strict=True))
            misses = np.array([known.get(name, math.inf) for name in field.names])
        if ranked.names == field.names and self._gaps is not None and self._ranked_gaps is not None:
            misses = misses * (self._gaps / self._ranked_gaps)
        else:
            misses = misses * ((self._growth / self._ranked_growth) ** 2) ** field.degrees
        if self.cautious:
            misses[field.uses_slope] = math.inf
        return int(misses.argmin())


def _chebyshev_growth(ratio: float) -> float:
    """How much each degree magnifies an error when extrapolating `ratio` steps ahead."""
    return 1 + 2 * ratio + 2 * math.sqrt(ratio * (ratio + 1))
