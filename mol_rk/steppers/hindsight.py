"""Chooses among predictors by how well each would have done on the last step."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mol_rk.problem.space import Space
from mol_rk.steppers import predictors
from mol_rk.steppers.polynomial import combine
from mol_rk.tableaux.tableau import Tableau

_RANK_EVERY = 6  # steps, while the guess is good enough and iterations are cheap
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
        self._pair: tuple[Tableau, Tableau] | None = None
        self.forget()

    def forget(self) -> None:
        self._ranked: _Field | None = None
        self._rows: np.ndarray | None = None
        self._choice = 0
        self._unranked = 0  # steps since the last ranking
        self.cautious = False  # the last guess led nowhere

    def abstain(self) -> None:
        """Note that this attempt starts without a guess."""
        self._rows = None

    def predict(
        self, old: Tableau, new: Tableau, ratio: float, rows: np.ndarray, out: np.ndarray
    ) -> None:
        """Guess from the `rows` of the last step, which has the slope only if `with_slope`."""
        if self._pair is None or self._pair[0] is not old or self._pair[1] is not new:
            self._pair, self._field = (old, new), _field(self._name, old, new, len(rows))
        field, stages = self._field, len(out)
        self._weights = field.tables.dot(ratio**field.exponents).reshape(-1, len(rows))
        self._rows, self._growth = rows, _chebyshev_growth(ratio)
        self._sampled_guesses: np.ndarray | None = None
        self._gaps = self._measure_gaps() if self._wary and len(field.names) > 1 else None
        self._choice = self._best()
        first = stages * self._choice
        combine(self._weights[first : first + stages], rows, out)

    def learn(self, z: np.ndarray, iterations: int) -> None:
        """Rank the candidates against the stages of an accepted step, which took `iterations`."""
        self.cautious = False
        if self._rows is None or len(self._field.names) == 1:
            return
        self._unranked += 1
        content = iterations <= 2 and self._ranked is self._field and not self._wary
        if content and self._unranked < _RANK_EVERY:
            return
        misses = self._guesses() - z[:, self._space.sample]
        self._misses = self._squares(misses) * self._field.handicaps
        self._ranked, self._unranked = self._field, 0
        self._ranked_growth, self._ranked_gaps = self._growth, self._gaps

    def _measure_gaps(self) -> np.ndarray:
        """How far each candidate is from the next: it grows when the solution turns rough."""
        guesses = self._guesses()
        squares = self._squares(guesses[1:] - guesses[:-1])
        squares += 1e-12 * squares.max() + 1e-300  # candidates may coincide
        return np.append(squares, squares[-1])

    def _guesses(self) -> np.ndarray:
        """The stages at the sample, for each candidate."""
        assert self._rows is not None
        if self._sampled_guesses is None:
            guesses, count = (
                self._weights.dot(self._rows[:, self._space.sample]),
                len(self._field.names),
            )
            # No −1 here: a rank may have no rows.
            self._sampled_guesses = guesses.reshape(count, len(guesses) // count, guesses.shape[1])
        return self._sampled_guesses

    def _squares(self, differences: np.ndarray) -> np.ndarray:
        """The weighted sum for each candidate. `differences` is overwritten."""
        differences *= self._space.weights[self._space.sample]
        differences *= differences
        return self._space.sum(np.add.reduce(differences, (1, 2)))

    def _best(self) -> int:
        field, ranked = self._field, self._ranked
        if ranked is None:
            return min(len(field.names) - 1, 1)
        content = self._unranked and ranked is field and not self.cautious
        if content and 0.7 < self._growth / self._ranked_growth < 1.4:
            return self._choice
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
