"""A Jacobian from differences, with one call for all the columns of a colour."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.jacobian.check.comparison import disagrees
from mol_rk.jacobian.differences.quotient import (
    FIRST_ORDER_STEP,
    KINK_SHARE,
    ROUNDINGS,
    Scales,
    Slopes,
    least_sizes,
    power_of_two,
    refines,
    state_scales,
)
from mol_rk.problem.bounds import Bounds
from mol_rk.problem.calls.probing import EPS, Function, probe
from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.structure.colouring import ColouredPattern, canonical_pattern, colour_columns

# Numbers in the states that are built together. More save Python's overhead, and leave the cache.
_BLOCK = 2**15
# The same for a vectorized `fun`, whose overhead is shared too.
_BATCH_BLOCK = 2**20
# A small component beside large terms gets a longer forward step, which leaves its diagonal entry
# this share of rounding error. A smaller share lengthens more steps.
_FORWARD_ROUNDING = 1e-6
# The longest such step, as a share of the component's size. A longer one meets more curvature.
_LONGEST_STEP = 2.0**-10
# An entry counts as constant while it changes by less than this multiple of its rounding. A larger
# one saves calls, and keeps terms in the matrix that have been switched off.
_CONSTANT = 8.0

# From moves as rows to the changes of `fun`, as rows.
Response = Callable[[np.ndarray], np.ndarray]


class ColouredEntries:
    """Holds `rows` and `columns` in the order of their colours, so that a call fills one run.

    Entry k is entry ``place[k]`` of the pattern. `block` is how many numbers the states that are
    built together may hold.
    """

    def __init__(
        self, pattern: sp.csr_array, block: int, colours: np.ndarray | None = None
    ) -> None:
        self.colours = colour_columns(pattern) if colours is None else colours
        # A narrow type lets NumPy sort by radix.
        narrow = self.colours.astype(np.min_scalar_type(self.colours.max(initial=0)))
        self.place = np.argsort(narrow[pattern.indices], kind="stable").astype(np.int32)
        self.rows, self.columns = row_indices(pattern)[self.place], pattern.indices[self.place]
        self._entry_colours = self.colours.take(self.columns)
        self._height, self._width = pattern.shape[0], max(1, block // max(1, *pattern.shape))
        self._blocks = self._in_blocks(self.rows, self._entry_colours)
        self.count = sum(len(block) for block, _, _ in self._blocks)

    def changes(
        self,
        response: Response,
        steps: Sequence[np.ndarray],
        entries: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """How the row of each entry changes when its column makes each of the `steps`."""
        blocks, count = self._blocks, self.rows.size
        if not isinstance(entries, slice):
            rows, moved = self.rows[entries], np.zeros(self.colours.size)
            moved[self.columns[entries]] = 1
            blocks, count = self._in_blocks(rows, self._entry_colours[entries]), rows.size
            steps = [step * moved for step in steps]
        changes = np.empty((len(steps), count))
        for block, run, where in blocks:
            members = self.colours == block[:, None]
            values = response(np.concatenate([members * step for step in steps]))
            changes[:, run] = values.reshape(len(steps), -1).take(where, axis=1)
        return changes

    def secants(
        self, response: Response, step: np.ndarray, entries: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The quotients of first order."""
        return self.changes(response, [step], entries)[0] / step.take(self.columns[entries])

    def _in_blocks(
        self, rows: np.ndarray, colours: np.ndarray
    ) -> list[tuple[np.ndarray, slice, np.ndarray]]:
        """Colours that move together, their run of entries, and where the responses hold those."""
        used, blocks, start = np.bincount(colours).nonzero()[0].astype(colours.dtype), [], 0
        for first in range(0, used.size, self._width):
            block = used[first : first + self._width]
            run = slice(start, colours.searchsorted(block[-1], "right"))
            where = rows[run]
            if block.size > 1:
                where = where + self._height * block.searchsorted(colours[run])
            blocks.append((block, run, where))
            start = run.stop
        return blocks


class DifferenceJacobian:
    """The Jacobian of `fun`: accurately from two or more calls a colour, or roughly from one.

    Parameters
    ----------
    fun : callable
        ``fun(t, x)``, returning a fresh float64 array, whose length may differ from that of `x`.
    pattern : csr_array, ColouredPattern or None
        Where the Jacobian may have entries. None means everywhere.
    batch : callable, optional
        `fun` for the columns of an (n, k) array, used in its place.
    least_block : int
        The numbers that the states which are built together may hold, if more than usual.
    bounds : Bounds, optional
        Those beyond which `fun` is continued. Its curvature jumps there.

    Attributes
    ----------
    calls : int
        The calls of `fun` for the last Jacobian; before the first, the colours.
    lengths, lost : ndarray
        From the last accurate Jacobian: the longest step that served for each variable, and the
        variables on neither side of which `fun` is finite. Their entries come back as 0.
    on_kink : bool
        Whether the last accurate Jacobian was taken within rounding of a term that switches.
    """

    def __init__(
        self,
        fun: Function,
        pattern: sp.csr_array | ColouredPattern | None,
        batch: Callable[[float, np.ndarray], np.ndarray] | None = None,
        least_block: int = 0,
        bounds: Bounds | None = None,
    ) -> None:
        self._fun, self._batch, self._dense = fun, batch, pattern is None
        self._block = max(least_block, _BLOCK if batch is None else _BATCH_BLOCK)
        self._bounds = bounds
        self._forward: _ForwardDifferences | None = None
        self._values: np.ndarray | None = None
        self.calls, self._has_overreached, self.on_kink = 0, False, False
        self.lengths, self.lost = np.empty(0), np.empty(0, np.intp)
        if pattern is not None:
            self._use(pattern)

    def __call__(
        self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray
    ) -> sp.csr_array | np.ndarray:
        """The Jacobian at the state `y`, given ``f = fun(t, y)`` and the size that counts as 0."""
        scales = state_scales(y, typical)
        if self._bounds is not None:
            scales = scales._replace(
                one_sided=(y <= self._bounds.lower) | (y >= self._bounds.upper)
            )
        return self.accurate(t, y, f, scales, np.abs(f))

    def accurate(
        self,
        t: float,
        x: np.ndarray,
        f: np.ndarray,
        scales: Scales,
        terms: np.ndarray,
        *,
        resume: bool = False,
        **refinement: Any,
    ) -> sp.csr_array | np.ndarray:
        """The Jacobian by any variables, such as parameters. See `Slopes` and its `refined`.

        With `resume`, it starts from the last Jacobian's long steps, until that has failed once.
        """
        if self._dense and self._values is None:
            self._use(sp.csr_array(np.ones((f.size, x.size), bool)))
        entries, self.calls = self._entries, 0
        measure = partial(entries.changes, partial(self._response, t, x, f))
        values = np.empty(entries.rows.size)
        with np.errstate(all="ignore"):
            given = measure, entries.rows, entries.columns, x, terms, scales
            resumes = resume and self.lengths.size and not self._has_overreached
            slopes = Slopes(*given, self.lengths if resumes else 0.0)
            if slopes.overreaches:
                self._has_overreached, slopes = True, Slopes(*given)
            values[entries.place] = slopes.refined(**refinement)
        self.lengths, self.lost = slopes.lengths, entries.columns[slopes.lost]
        self.on_kink = slopes.on_kink
        return self._matrix(values)

    def forward(
        self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray
    ) -> sp.csr_array | np.ndarray:
        """As a call, but by forward differences once there is an earlier Jacobian to go by."""
        if self._values is None:
            return self(t, y, f, typical)
        if self._forward is None:
            self._forward = _ForwardDifferences(self._pattern, self._entries, self._block)
        self.calls, response = 0, partial(self._response, t, y, f)
        with np.errstate(all="ignore"):
            values = self._forward(response, self._values, y, f, typical)
        return self(t, y, f, typical) if values is None else self._matrix(values)

    def stencil(self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray) -> sp.csr_array:
        """Forward differences in rows that have many small entries outside the pattern.

        An entry also gets those of its colour, so the steps have random signs, with which they
        mostly cancel. The result only preconditions, and an entry that is not finite is 0.
        """
        entries, magnitude, self.calls = self._entries, np.abs(y), 0
        # An entry carries the response to the steps of others too, so no step may be far shorter.
        floor = least_sizes(magnitude, typical) / _LONGEST_STEP
        length = power_of_two(FIRST_ORDER_STEP * np.maximum(magnitude, floor))
        outward = np.where(y < 0, -length, length)
        if (small := length >= magnitude).any():  # from beside zero, they too can move both ways
            y = y + 2 * outward * small
            f = probe(self._fun, t, y)
        response = partial(self._response, t, y, f)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(y))
        values = np.empty(entries.rows.size)
        with np.errstate(all="ignore"):
            # At an upper edge of the domain, only a step towards zero is safe.
            for step in signs * length, -outward:
                values[entries.place] = entries.secants(response, step)
                if np.isfinite(values).all():
                    break
        return self._matrix(np.nan_to_num(values, posinf=0.0, neginf=0.0))

    def _use(self, pattern: sp.csr_array | ColouredPattern) -> None:
        colours = None
        if isinstance(pattern, ColouredPattern):
            pattern, colours = pattern.matrix, pattern.colours
        self._pattern = canonical_pattern(pattern)
        self._entries = ColouredEntries(self._pattern, self._block, colours)
        self.calls = self._entries.count

    def _matrix(self, values: np.ndarray) -> sp.csr_array | np.ndarray:
        pattern, self._values = self._pattern, values
        if self._dense:
            return values.reshape(pattern.shape)
        matrix = copy(pattern)  # the constructor's checks take as long as a small `fun`
        matrix.data = values
        matrix.indices, matrix.indptr = pattern.indices.copy(), pattern.indptr.copy()
        return matrix

    def _response(self, t: float, y: np.ndarray, f: np.ndarray, moves: np.ndarray) -> np.ndarray:
        self.calls += len(moves)
        if self._batch is not None:
            return probe(self._batch, t, (y + moves).T).T - f
        changes = np.empty((len(moves), f.size))
        for move, change in zip(moves, changes, strict=True):
            value = probe(self._fun, t, y + move)  # a refusal has the length of `y`
            np.subtract(value if len(value) == len(f) else np.nan, f, out=change)
        return changes


class _ForwardDifferences:
    """Takes one call for each colour of the entries that have been seen to vary.

    Diffusion tends to stay constant, and the reactions of a point then need only one colour for
    each species. One more call moves all unknowns the other way. It shows whether the other
    entries have stayed as they were, and whether a step has crossed a kink. Values are given and
    returned in the order of `pattern`.
    """

    def __init__(self, pattern: sp.csr_array, entries: ColouredEntries, block: int) -> None:
        self._all, self._block = entries, block
        self._matrix = pattern.astype(float)  # work space for products
        self._rows, self._columns = row_indices(pattern), pattern.indices
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        n = pattern.shape[0]
        self._direction = np.random.default_rng(0).uniform(1, 2, n)
        # A reaction that is dormant at one point may wake there, so an entry is taken to vary if
        # any on its diagonal does. None stands for too many to be worth telling apart.
        self._varying_offsets: np.ndarray | None = np.zeros(2 * n, bool)
        self._varying: ColouredEntries | None = None
        self._varying_places = np.empty(0, np.intp)

    def __call__(
        self, response: Response, old: np.ndarray, y: np.ndarray, f: np.ndarray, typical: np.ndarray
    ) -> np.ndarray | None:
        """The entries at `y`, or None if it lies on a kink or on the edge of the domain."""
        magnitude = np.abs(y)
        rounding = ROUNDINGS * EPS * (np.abs(f) + self._product(np.abs(old), magnitude))
        short, step = self._steps(old, y, typical, rounding)
        back = np.where(2 * np.abs(step) < magnitude, -step, step)
        move = (y + self._direction * back) - y
        measured, values = response(move[None])[0], None
        if self._varying_offsets is not None:
            values = self._of_varying(response, old, step)
            if disagrees(self._product(values, move), measured, _CONSTANT * rounding).any():
                values = None
        if values is None:
            values = np.empty_like(old)
            values[self._all.place] = self._all.secants(response, step)
            if not np.isfinite(values).all():
                return None
            if self._varying_offsets is not None:
                self._note_changes(values - old, np.abs(step), rounding)
            allowed = KINK_SHARE * self._product(np.abs(values), np.abs(move))
            # Where diffusion degenerates, as u⁵ does at 0, entries are far off but negligible.
            allowed += _CONSTANT * rounding + EPS * np.max(allowed / np.abs(move)) * np.abs(move)
            if disagrees(self._product(values, move), measured, allowed).any():
                return None
        if (step != short).any():
            self._confirm_long_steps(response, values, old, (short, step), rounding)
        return values

    def _steps(
        self, old: np.ndarray, y: np.ndarray, typical: np.ndarray, rounding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The usual steps, away from zero, and those that rounding makes longer."""
        magnitude, sign = np.abs(y), np.where(y < 0, -1.0, 1.0)
        size = np.maximum(magnitude, least_sizes(magnitude, typical))
        diagonal = np.zeros_like(size)
        diagonal[self._rows[self._diagonal]] = np.abs(old[self._diagonal])
        needed = np.where(diagonal > 0, rounding / (ROUNDINGS * _FORWARD_ROUNDING * diagonal), 0.0)
        usual = FIRST_ORDER_STEP * size
        longer = np.clip(needed, usual, _LONGEST_STEP * size)
        return sign * power_of_two(usual), sign * power_of_two(longer)

    def _confirm_long_steps(
        self,
        response: Response,
        values: np.ndarray,
        old: np.ndarray,
        steps: tuple[np.ndarray, np.ndarray],
        rounding: np.ndarray,
    ) -> None:
        """Measure again, with the usual step, the entries that a long one has found steeper."""
        entries, (short, step) = self._all, steps
        some = np.flatnonzero((step != short).take(entries.columns))
        places = entries.place[some]
        noise = rounding[entries.rows[some]] / np.abs(short[entries.columns[some]])
        grown = np.abs(values[places]) > 2 * np.abs(old[places]) + _CONSTANT * noise
        if grown.any():
            fine, places = entries.secants(response, short, some[grown]), places[grown]
            kept = refines(values[places], fine, noise[grown]) | ~np.isfinite(fine)
            values[places[~kept]] = fine[~kept]

    def _of_varying(self, response: Response, old: np.ndarray, step: np.ndarray) -> np.ndarray:
        def unexplained(moves: np.ndarray) -> np.ndarray:
            return response(moves) - [self._product(old, move) for move in moves]

        values = old.copy()
        if self._varying is not None:
            values[self._varying_places] += self._varying.secants(unexplained, step)
        return values

    def _note_changes(self, changes: np.ndarray, length: np.ndarray, rounding: np.ndarray) -> None:
        """Add the entries that have changed to the varying ones."""
        assert self._varying_offsets is not None
        rows, columns, shape = self._rows, self._columns, self._matrix.shape
        changed = np.abs(changes) > _CONSTANT * rounding.take(rows) / length.take(columns)
        offsets = columns - rows
        known = self._varying_offsets
        if known[offsets[changed]].all() and self._varying is not None:
            self._varying_offsets = None  # the check fails for some other reason
            return
        known[offsets[changed]] = known[0] = True
        places = np.flatnonzero(known[offsets])
        lengths, most = np.bincount(rows[places], minlength=shape[0]), self._all.count
        if lengths.max() < most:
            structure = columns[places], np.r_[0, np.cumsum(lengths)]
            pattern = sp.csr_array((np.ones(places.size, bool), *structure), shape)
            self._varying = ColouredEntries(pattern, self._block)
            self._varying_places = places[self._varying.place]
            if self._varying.count < most:
                return
        self._varying_offsets = self._varying = None

    def _product(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        self._matrix.data = values
        return self._matrix @ v
