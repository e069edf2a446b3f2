"""Chooses among predictors by how well each would have done on the last step."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mol_rk.linalg.passes import Passes
from mol_rk.problem.norm import Norm
from mol_rk.steppers.firk import predictors
from mol_rk.tableaux.tableau import Tableau

# Beyond so many stages, the full extrapolation is all rounding error.
_MOST_STAGES = 10
# Each candidate is held worse than the one before by this share, which is above rounding.
_TIE_BREAK = 1e-6
# No spread is below this share of the largest, since two candidates may coincide.
_LEAST_SPREAD = 1e-12


@dataclass(frozen=True)
class _Candidates:
    """The predictors that compete on one pair of tableaux."""

    names: tuple[str, ...]
    degrees: np.ndarray
    penalties: np.ndarray
    exponents: np.ndarray  # of the step ratio
    tables: np.ndarray  # one row for each candidate, new stage and stored row


@lru_cache(maxsize=64)
def _candidates(name: str, old: Tableau, new: Tableau, rows: int) -> _Candidates:
    s, defined = old.stages, predictors.defined_for(old)
    degrees = {name: 0}
    if name == "auto":
        degrees = {"y1": 0} | {f"fit{k}": k for k in range(1, min(s, _MOST_STAGES))}
        named = {"L1": s - 1, "L0": s}
        degrees |= {key: k for key, k in named.items() if key in defined and s <= _MOST_STAGES}
    tables = np.stack([predictors.table(key, old, new)[:, :, :rows] for key in degrees], axis=1)
    return _Candidates(
        tuple(degrees),
        np.array(list(degrees.values()), float),
        1 + _TIE_BREAK * np.arange(len(degrees)),
        np.arange(s + 2.0),
        tables.reshape(s + 2, -1).T.copy(),
    )


class PredictorSelection:
    """Fills in a guess of the stages, by a named predictor or by the best on the last step.

    High degrees win on smooth solutions at tight tolerances. Lower ones win when the step grows
    fast, or when the old stages carry errors that extrapolation would amplify.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._key: tuple[int, int, int] | None = None
        self.forget()

    def forget(self) -> None:
        self._ranked: _Candidates | None = None
        self._rows: np.ndarray | None = None
        self._choice = 0

    def abstain(self) -> None:
        """Note that this attempt starts without a guess."""
        self._rows = None

    def predict(
        self,
        tableaux: tuple[Tableau, Tableau],
        ratio: float,
        rows: np.ndarray,
        out: np.ndarray,
        norm: Norm,
        passes: Passes,
    ) -> None:
        """Guess from the stored `rows` of the last step, for a step `ratio` times as long.

        `tableaux` are the last step's and the new one's. The choice also shuns guesses that have
        drawn apart from their neighbours, as they do when the solution turns rough.
        """
        if (key := (id(tableaux[0]), id(tableaux[1]), len(rows))) != self._key:
            self._key, self._candidates = key, _candidates(self._name, *tableaux, len(rows))
        candidates, stages = self._candidates, len(out)
        self._weights = candidates.tables.dot(ratio**candidates.exponents).reshape(-1, len(rows))
        self._rows, self._reach = rows, _chebyshev_growth(ratio)
        self._sampled_guesses: np.ndarray | None = None
        self._spread = self._measure_spread(norm) if len(candidates.names) > 1 else None
        self._choice = self._best()
        first = stages * self._choice
        passes.combine(self._weights[first : first + stages], rows, out)

    def learn(self, z: np.ndarray, norm: Norm) -> None:
        """Rank the candidates against the stages of an accepted step."""
        if self._rows is None or len(self._candidates.names) == 1:
            return
        misses = self._guesses(norm) - z[:, norm.space.sample]
        self._misses = _squares(misses, norm) * self._candidates.penalties
        self._ranked = self._candidates
        self._ranked_reach, self._ranked_spread = self._reach, self._spread

    def _measure_spread(self, norm: Norm) -> np.ndarray:
        """How far each candidate is from the next."""
        guesses = self._guesses(norm)
        squares = _squares(guesses[1:] - guesses[:-1], norm)
        squares += _LEAST_SPREAD * squares.max() + np.finfo(float).tiny
        return np.append(squares, squares[-1])

    def _guesses(self, norm: Norm) -> np.ndarray:
        """The stages at the sample, for each candidate."""
        assert self._rows is not None
        if self._sampled_guesses is None:
            guesses = self._weights.dot(self._rows[:, norm.space.sample])
            count = len(self._candidates.names)
            # No −1 here: a rank may have no rows.
            self._sampled_guesses = guesses.reshape(count, len(guesses) // count, guesses.shape[1])
        return self._sampled_guesses

    def _best(self) -> int:
        candidates, ranked = self._candidates, self._ranked
        if ranked is None:
            return min(len(candidates.names) - 1, 1)
        change = self._reach / self._ranked_reach
        misses, same = self._misses, ranked.names == candidates.names
        if not same:
            known = dict(zip(ranked.names, misses, strict=True))
            misses = np.array([known.get(name, math.inf) for name in candidates.names])
        if same and self._spread is not None and self._ranked_spread is not None:
            misses = misses * (self._spread / self._ranked_spread)
        else:
            misses = misses * (change**2) ** candidates.degrees
        return int(misses.argmin())


def _squares(differences: np.ndarray, norm: Norm) -> np.ndarray:
    """The weighted sum for each candidate. `differences` is overwritten."""
    differences *= norm.weights[norm.space.sample]
    differences *= differences
    return norm.space.sum(np.add.reduce(differences, (1, 2)))


def _chebyshev_growth(ratio: float) -> float:
    """How much each degree magnifies an error when extrapolating `ratio` steps ahead."""
    return 1 + 2 * ratio + 2 * math.sqrt(ratio * (ratio + 1))
