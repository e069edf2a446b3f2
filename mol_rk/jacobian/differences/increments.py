"""The choice of steps for differencing a Jacobian accurately.

Each column gets two steps to one side, away from zero. That keeps signs, is exact for
mass-action kinetics, and rounds 500 times less than a forward difference, which the row sums of a
fine mesh need. No single step suits every row of a column, so where rounding or curvature spoils
an entry it is measured again with another step, and each entry keeps its better value.
"""

from collections.abc import Callable

import numpy as np

from mol_rk.problem.calls.probing import EPS, GROWTH, growth_rounds, state_scale

_OWN_STEP = 2.0**-17  # of the component; EPS^(1/3) balances rounding and truncation
_LEAST_STEP = 2.0**-36  # of the typical size: below atol for any rtol above 1e-11
_WIDE_STEP = 2.0**-26  # of the whole state, for small components in rows with large terms
_SHRINK = 2.0**-10
_BENT = 1e-3  # the slope's relative error is about the square of this
_NOISY = 1e-9
_EXPONENT_BITS = np.uint64(0x7FF << 52)  # of a float64

# From each column's step and a choice of entries to their slopes and bends.
Measure = Callable[[np.ndarray, np.ndarray | slice], tuple[np.ndarray, np.ndarray]]


class Slopes:
    """The entries at `rows` and `columns` of one Jacobian, and what is known of their errors."""

    def __init__(
        self,
        measure: Measure,
        rows: np.ndarray,
        columns: np.ndarray,
        y: np.ndarray,
        f: np.ndarray,
        typical: np.ndarray,
    ) -> None:
        self._measure, self._rows, self._columns = measure, rows, columns
        self._magnitude, self._rate, self._typical = np.abs(y), np.abs(f), typical
        magnitude = self._magnitude
        self._scale, floor = state_scale(magnitude, typical), least_sizes(magnitude, typical)
        self._step = power_of_two(np.maximum(_OWN_STEP * magnitude, _LEAST_STEP * floor))
        self._step[y < 0] *= -1
        self._slope, self._bend = measure(self._step, slice(None))
        if not np.isfinite(self._slope).all():
            self._stay_inside_domain()
        self._length = np.abs(self._step)
        # The terms of a row may cancel, and then f alone does not tell how it rounds.
        self._rounding = 4 * EPS * (self._rate + self._row_sums(self._slope, magnitude))
        self._noise = self._rounding.take(rows) / self._length.take(columns)

    def refined(self) -> np.ndarray:
        """Return the entries, after measuring the doubtful ones again."""
        size = np.abs(self._slope)
        bent = (self._bend > _BENT * size + self._noise).nonzero()[0]
        noisy = (self._noise >= _NOISY * size).nonzero()[0]
        del size
        if bent.size:
            self._shorten(bent)
        if noisy.size:
            self._lengthen(noisy)
        return self._slope

    def _row_sums(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        terms = np.abs(entries) * weights.take(self._columns)
        return np.bincount(self._rows, terms, weights.size)

    def _stay_inside_domain(self) -> None:
        """Turn and shorten the steps of the columns for which `fun` is not finite."""
        slope, bend, step = self._slope, self._bend, self._step
        # Zero is the likeliest edge, and one bad column may spoil its whole colour.
        turn = np.where(2 * np.abs(step) < self._magnitude, -1.0, 1.0)
        first = step.copy()
        for factor in (turn, -1.0, _SHRINK * turn, _SHRINK, -_SHRINK):
            failed = np.zeros(step.size, dtype=bool)
            failed[self._columns[~np.isfinite(slope)]] = True
            if not failed.any():
                break
            step[failed] = (factor * first)[failed]
            entries = failed[self._columns].nonzero()[0]
            again, again_bend = self._measure(step, entries)
            good = np.isfinite(again)
            slope[entries[good]], bend[entries[good]] = again[good], again_bend[good]
        lost = ~np.isfinite(slope)
        slope[lost] = bend[lost] = 0.0

    def _shorten(self, bent: np.ndarray) -> None:
        rows, columns, slope, bend = self._rows, self._columns, self._slope, self._bend
        # A slope that merely passes through zero is not worth more calls.
        response = self._row_sums(slope, self._length)
        bent = bent[bend[bent] * self._length[columns[bent]] > _BENT * response[rows[bent]]]
        if not bent.size:
            return
        # Take whole rows: an inflection hides one entry's bend, and their errors should cancel.
        chosen = np.zeros(response.size, dtype=bool)
        chosen[rows[bent]] = True
        entries = chosen[rows].nonzero()[0]
        fine, fine_bend = self._measure(_SHRINK * self._step, entries)
        row_bend = self._row_sums(bend, self._length)[rows[entries]]
        row_bend /= self._length[columns[entries]]
        noise, gain = self._noise[entries] / _SHRINK, np.abs(fine - slope[entries])
        # Curvature shrinks with the step. A bend that does not is rounding that we cannot foresee.
        better = fine_bend < noise + np.maximum(gain, row_bend) / 16
        better &= (gain > noise) & (fine != 0)
        better &= (gain < 16 * row_bend) | (bend[entries] > np.abs(slope[entries]) / 16)
        slope[entries[better]] = fine[better]

    def _lengthen(self, noisy: np.ndarray) -> None:
        slope, bend, noise, rate = self._slope, self._bend, self._noise, self._rate.max()
        wide = float(self._length.min())
        for _ in range(1 + growth_rounds(self._magnitude, self._typical)):
            size = np.abs(slope)
            steepest = size.max(where=size > 4 * noise, initial=0.0)
            del size
            if steepest:  # the state may still be far below the size that f drives it to
                wide = _WIDE_STEP * max(self._scale, rate / steepest)
            else:
                wide = max(_WIDE_STEP * self._scale, GROWTH * wide)
            wide = float(power_of_two(wide))
            noisy = noisy[(16 * self._length <= wide)[self._columns[noisy]]]
            if not noisy.size:
                break
            coarse, coarse_bend = self._measure(np.copysign(wide, self._step), noisy)
            better = np.abs(coarse - slope[noisy]) <= noise[noisy] + 2 * bend[noisy]
            # No answer at all may be rounding that we cannot foresee, as in (300 + y)⁴.
            better |= (slope[noisy] == 0) & (coarse_bend < _BENT * np.abs(coarse))
            taken = noisy[better]
            slope[taken] = coarse[better]
            if steepest or not rate:
                break
            bend[taken] = coarse_bend[better]
            noise[taken] = self._rounding[self._rows[taken]] / wide


def least_sizes(magnitude: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The size to assume for a component that is near zero."""
    scale = state_scale(magnitude, typical)
    return np.where(magnitude + typical > 0, np.minimum(typical, scale), scale)


def power_of_two(step: np.ndarray | float) -> np.ndarray:
    """Round down, so that y + step is exact and many linear terms difference exactly."""
    bounded = np.asarray(np.minimum(np.maximum(step, 1e-290), 1e290))
    return (bounded.view(np.uint64) & _EXPONENT_BITS).view(float)
