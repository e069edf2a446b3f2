"""Diagonal incomplete LU on the points' blocks, in float32.

With ``σ M − J = L + D + U``, where ``D`` holds the blocks within points, it is
``P = (E + L) E⁻¹ (E + U)`` (Pommerell's D-ILU). Only the diagonal of ``E`` differs from ``D``, so
all shifts share the entries between points, and Eisenstat's trick saves most of the product with
``σ M − J``. The kernels take their arguments as those of `block_smoothing` do.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import NEWTON_RTOL, SWEEP_WEIGHT, SolverCosts
from mol_rk.linalg.lanes import shift_lanes
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.base import LanePreconditioner
from mol_rk.linalg.preconditioners.multigrid import assembly
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.hierarchy import strength
from mol_rk.linalg.preconditioners.multigrid.layout import Layout
from mol_rk.linalg.preconditioners.multigrid.level import has_drifted, take_apart
from mol_rk.linalg.simd.blocks import complex_one, fetch_ahead, invert_block
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.rows import add_row
from mol_rk.linalg.simd.vectors import (
    FLUSH_SUBNORMALS,
    LANES,
    lane_array,
    load,
    set_float_mode,
    splat,
    store,
    times,
    widen,
)
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.structure.structure import Structure

# This share of the fill that a row drops is moved to its diagonal, as in Axelsson and Lindskog's
# relaxed ILU. More treats smooth modes better, and leaves smaller pivots.
_RELAXATION = 0.9
# In a row whose diagonal is below the sum of the rest, that share falls with this power of their
# ratio. A lower power suits mixed derivatives, and a higher one quadratic elements.
_FADING = 3
# A pivot keeps this share of the sizes in its row of U, as in van der Vorst's stabilised ILU. More
# keeps the backward sweep from growing where rows lack dominance, and departs further from J.
_LEAST_OF_UPPER = 0.8
# It also keeps this share of its diagonal. More spoils the solve along a stiff line, at its end.
_LEAST_OF_DIAGONAL = 0.02
_MATRIX = "u4[::1], u4[::1], f4[::1], f4[::1]"
_LANES = "f4[:, ::1]"
_BLOCKS = "f8[:, :, ::1]"
_FACTOR = f"{_MATRIX}, f8[:, ::1], {_LANES}, {_LANES}, {_LANES}, {_BLOCKS}, {_BLOCKS}, f8[::1]"
_SUBSTITUTE = f"{_MATRIX}, f8[:, ::1], {_LANES}, {_LANES}, {_LANES}, {_LANES}, b1"


class IncompleteLu(LanePreconditioner):
    name = "ilu"
    precision = "f4"
    cost = SolverCosts(setup=0.0, extra_shift=0.0, contraction=2 * NEWTON_RTOL, exact=False)
    weight = SWEEP_WEIGHT
    epoch: int = 0

    def __init__(self, pencil: Pencil, structure: Structure) -> None:
        self._pencil, self._structure = pencil, structure
        self._layout: Layout | None = None
        self._stale = True
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []

    def analyse(self, jac: Matrix, mass: Mass) -> None:
        self._pencil.update(jac, mass)
        self._stale = True

    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        layout, pencil, rate = self._layout, self._pencil, min(map(abs, shifts))
        if layout is None or layout.pattern is not pencil.pattern or not layout.fits(rate, norm):
            layout = self._lay_out(rate, norm)
        elif self._stale:
            self._take_values(layout.matrix(pencil.jac), layout)
        self._stale, self._shifts = False, shift_lanes(shifts)[:, None] / layout.rate
        while len(self._factors) < len(self._shifts):
            inverses = lane_array(layout.size * layout.species, "f4")
            self._factors.append((inverses, lane_array(layout.size, "f4")))
        relaxations = self._relaxations(min(map(strength, shifts)) / layout.rate)
        blocks = self._twin_values, self._mass_blocks, self._jac_blocks, relaxations
        for lanes, factors in zip(self._shifts, self._factors, strict=False):
            self._factor(*self._matrix, lanes, *factors, *blocks)

    def _relaxations(self, shift: float) -> np.ndarray:
        """For each row, the share of its dropped fill that moves to its diagonal."""
        masses, jacs = (np.einsum("kaa->ka", a) for a in (self._mass_blocks, self._jac_blocks))
        diagonal = np.abs(shift * masses - jacs).ravel()
        reach = self._reach + shift * self._mass_reach
        dominance = np.divide(diagonal, reach, out=np.ones_like(reach), where=diagonal < reach)
        return _RELAXATION * dominance**_FADING

    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        return self._solve(block, group, False)

    def apply_to_product(self, block: np.ndarray, group: int) -> np.ndarray:
        return self._solve(block, group, True)

    def _solve(self, block: np.ndarray, group: int, of_product: bool) -> np.ndarray:
        given = self._shifts[group], *self._factors[group], block, self._x, of_product
        self._substitute(*self._matrix, *given)
        return self._x

    def _lay_out(self, rate: float, norm: Norm) -> Layout:
        pencil, self._factors = self._pencil, []
        self._known_reach: np.ndarray | None = None
        given = pencil, self._structure, norm.weights, rate
        self._layout = layout = Layout(*given, None, Domain(), interleaves=True)
        size, species = layout.size, layout.species
        self.place = layout.place.astype(np.uint32)
        self.row_scale, self.column_scale = layout.row_scale, layout.column_scale
        self.block, self._x = lane_array(size, "f4"), lane_array(size, "f4")
        self._factor = _for_species(_factor, _FACTOR, species)
        self._substitute = _for_species(_substitute, _SUBSTITUTE, species)

        jac, mass = layout.matrix(pencil.jac), layout.mass(pencil)
        self._starts = starts = np.empty(2 * size + 1, np.uint32)
        columns, sources = np.empty((2, jac.nnz + 1), np.uint32)
        nodes = np.arange(size // species, dtype=np.uint32)
        arrange = compiled(assembly.arrange, assembly.ARRANGE)
        count = arrange(jac.indptr, jac.indices, nodes, 0, species, starts, columns, sources)
        self._columns, self._sources = columns[:count], sources[:count]
        self._twins = np.empty(starts[size], np.uint32)
        find_twins = compiled(_find_twins, "void(u4[::1], u4[::1], u4[::1])")
        find_twins(starts, self._columns, self._twins)
        blocks = take_apart(mass, species, 1)
        self._mass_blocks, self._mass_reach = blocks.within, blocks.reach
        self._masses = np.empty(0, "f4") if pencil.given_mass.is_diagonal else self._between(mass)
        self._take_values(jac, layout)
        return layout

    def _take_values(self, jac: sp.csr_array, layout: Layout) -> None:
        species, padding = layout.species, layout.padding
        blocks = take_apart(jac, species, 1)
        self._jac_blocks, self._reach = blocks.within, blocks.reach
        self._jac_blocks.reshape(-1, species)[padding, padding % species] = -1  # a regular block
        now, then = blocks.reach, self._known_reach
        if then is None or has_drifted(now, then):
            self._known_reach, self.epoch = now, self.epoch + 1
        self._matrix = self._starts, self._columns, self._between(jac), self._masses
        self._twin_values = np.array([v.take(self._twins) for v in self._matrix[2:] if len(v)])

    def _between(self, matrix: sp.csr_array) -> np.ndarray:
        """The entries between points, and then a zero for those that have no twin."""
        values = np.zeros(len(self._sources) + 1, np.float32)
        compiled(assembly.pick, assembly.PICK)(matrix.data, self._sources, values[:-1])
        return values


def compile_variants(most_species: int) -> None:
    for species in range(1, most_species + 1):
        _for_species(_factor, _FACTOR, species)
        _for_species(_substitute, _SUBSTITUTE, species)


def _for_species(kernel: Callable[..., None], types: str, species: int) -> Callable[..., None]:
    return partial(compiled(kernel, f"void(UniTuple(i8, {species}), {types})"), (0,) * species)


def _find_twins(starts: np.ndarray, columns: np.ndarray, twins: np.ndarray) -> None:
    """For each entry (i, j) of ``L``, where ``U`` has (j, i). The rows must be sorted."""
    size = len(starts) // 2
    cursors = starts[size:-1].copy()
    for i in range(size):
        for p in range(starts[i], starts[i + 1]):
            j, twins[p] = columns[p], len(columns)
            q, end = cursors[j], starts[size + j + 1]
            while q < end and columns[q] < i:
                q += 1
            cursors[j] = q
            if q < end and columns[q] == i:
                twins[p] = q


def _factor(
    species: tuple[int, ...],
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    inverse: np.ndarray,
    losses: np.ndarray,
    twins: np.ndarray,
    mass_blocks: np.ndarray,
    jac_blocks: np.ndarray,
    relaxations: np.ndarray,
) -> None:
    """Find `losses`, the diagonal of ``D − E``, and the `inverse` of each block of ``E``.

    For each entry of ``L``, `twins` has the transposed entry of ``J``, and that of ``M`` if needed.
    """
    m, one, shift, size = len(species), complex_one(), load(shifts, 0), len(losses)
    block, upper_sums = np.empty((m * m, LANES)), np.empty((size, 2), np.float32)
    lane = 2 * shifts[0, ::2].argmin()  # the least real part, at which pivots are smallest
    for k in range(len(jac_blocks)):
        for a in range(m):
            i, loss = k * m + a, splat(0.0)
            own, fill = 1 - relaxations[i], relaxations[i]
            for p in range(starts[i], starts[i + 1]):
                j = columns[p]
                if j % m != a:
                    continue
                pivot = widen(load(inverse, j * m + a))
                upper = own * twins[0, p] + fill * upper_sums[j, 0]
                if len(masses):
                    upper_mass = own * twins[1, p] + fill * upper_sums[j, 1]
                    lower = one * splat(1.0 * values[p]) - shift * splat(1.0 * masses[p])
                    pivot = times(one * splat(upper) - shift * splat(upper_mass), pivot)
                    loss = loss + times(lower, pivot)
                else:
                    loss = loss + splat(values[p] * upper) * pivot
            jac_sum = mass_sum = reach = 0.0
            for p in range(starts[size + i], starts[size + i + 1]):
                if columns[p] % m == a:
                    mass = masses[p] if len(masses) else 0.0
                    jac_sum, mass_sum = jac_sum + values[p], mass_sum + mass
                    reach += abs(shifts[0, lane] * mass - values[p])
            upper_sums[i, 0], upper_sums[i, 1] = jac_sum, mass_sum
            store(losses, i, loss)
            diagonal = shifts[0, lane] * mass_blocks[k, a, a] - jac_blocks[k, a, a]
            least = max(_LEAST_OF_UPPER * reach, _LEAST_OF_DIAGONAL * abs(diagonal))
            room = max(0.0, abs(diagonal) - least)
            taken = losses[i, lane] if diagonal >= 0 else -losses[i, lane]
            if taken > room:
                loss = loss * splat(room / taken)
                store(losses, i, loss)
            for c in range(m):
                entry = shift * splat(mass_blocks[k, a, c]) - one * splat(jac_blocks[k, a, c])
                store(block, a * m + c, entry - loss if a == c else entry)
        invert_block(block, m)
        for c in range(m * m):
            store(inverse, k * m * m + c, load(block, c))


def _substitute(
    species: tuple[int, ...],
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    inverse: np.ndarray,
    losses: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    of_product: bool,
) -> None:
    """``x = P⁻¹ b``, or ``P⁻¹ (σ M − J) b``.

    For the latter, ``(E + L)⁻¹ (σ M − J) b = b + (E + L)⁻¹ (D − E + U) b``.
    """
    mode, m, size = set_float_mode(FLUSH_SUBNORMALS), len(species), len(x)
    totals, zero = np.empty((m, LANES), np.float32), splat(np.float32(0))
    store(totals, 0, load(shifts, 0))
    shift = load(totals, 0)
    for first in range(0, size, m):
        for a in range(m):
            i = first + a
            fetch_ahead(inverse, i, m, 1)
            total = load(b, i)
            if of_product:
                total = times(load(losses, i), total)
                total = total - add_row(zero, starts, size + i, columns, values, b)
            if len(masses):
                mass_sum = add_row(zero, starts, i, columns, masses, x)
                if of_product:
                    mass_sum = mass_sum - add_row(zero, starts, size + i, columns, masses, b)
                total = total - times(shift, mass_sum)
            store(totals, a, add_row(total, starts, i, columns, values, x))
        for a in range(m):
            total = zero
            for c in range(m):
                total = total + times(load(inverse, (first + a) * m + c), load(totals, c))
            store(x, first + a, total)
    for first in range(size - m, -1, -m):
        for a in range(m):
            row = size + first + a
            fetch_ahead(inverse, first + a, m, -1)
            total = add_row(zero, starts, row, columns, values, x)
            if len(masses):
                total = total - times(shift, add_row(zero, starts, row, columns, masses, x))
            store(totals, a, total)
        for a in range(m):
            total = load(x, first + a) + load(b, first + a) if of_product else load(x, first + a)
            for c in range(m):
                total = total + times(load(inverse, (first + a) * m + c), load(totals, c))
            store(x, first + a, total)
    set_float_mode(mode)
