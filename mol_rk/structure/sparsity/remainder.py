"""The many small entries of long rows, and whether Newton's iteration can do without them.

An inner Poisson solve, a cumulative sum or radiation between walls fills rows of the Jacobian, at
any rank. The stiffness mostly lies in a stencil beside that remainder.
"""

import numpy as np

from mol_rk.structure.sparsity.dependence import Experiment

# The columns move in so many parts. Most of these must miss a row's stencil, so more admit longer
# stencils, and cost a call each.
_PARTS = 32
# A long row changes with all but one of so many parts. More mistake fewer stencils for one.
_TELLING_PARTS = 16
_MEDIAN_PER_DEVIATION = 0.67  # of the magnitude of a normal variable
# The background, in standard deviations. More loses weaker entries, and less finds false ones.
_DEVIATIONS = 8.0
# An entry that changes its row by less than this share is not searched for, though a guess may find
# it. A lower share pursues the rows that are only partly filled, at hundreds of calls.
_NEGLIGIBLE = 1e-2
# The remainder's rate times the span, up to which it is left out, and from which it is taken in
# again. Newton's iteration needs a few steps for each unit, so more costs steps.
WEAK, STRONG = 100.0, 1000.0


class Remainder:
    """Measures how much each row changes when all unknowns but those of its stencil move.

    `rows` are those that have a remainder. If there is none, that takes about ten calls.
    """

    def __init__(self, experiment: Experiment, rng: np.random.Generator) -> None:
        n, self._experiment = experiment.size, experiment
        self.rows, self._deviation = np.empty(0, np.intp), np.zeros(n)
        misses, changes = np.zeros(n, np.int8), []
        for part in np.array_split(rng.permutation(n), _PARTS):
            changes.append(np.abs(experiment.change(part)))
            misses += changes[-1] == 0
            if len(changes) <= _TELLING_PARTS and misses.min() > 1:
                self._whole = np.abs(experiment.response)
                return
        # The median passes over the stencil's entries, which are far larger and few.
        self._deviation = np.median(changes, axis=0) * np.sqrt(_PARTS) / _MEDIAN_PER_DEVIATION
        self.rows, self._whole = np.flatnonzero(self._deviation), np.max(changes, axis=0)

    def strength(self, horizon: np.ndarray | float) -> float:
        """The largest rate of the remainder, times the `horizon`: the span over each row's mass."""
        rates = self._deviation / np.abs(self._experiment.move)
        return float(np.max((rates * horizon)[self.rows], initial=0.0))

    def hidden(self) -> Experiment:
        """The experiment in which only the stencil shows."""
        background = _DEVIATIONS * self._deviation
        return self._experiment.with_background(background, _NEGLIGIBLE * self._whole)
