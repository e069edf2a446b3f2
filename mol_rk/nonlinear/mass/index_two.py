"""Finds the unknowns of index 2, such as the pressure of an incompressible flow.

The entries of ``J`` propose them, and `fun` has the last word. An entry also vanishes where a
constraint is merely flat, as ``q |q|`` is at zero, and such an unknown is of index 1.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.linalg.remainder import stored_part
from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.problem.calls.probing import EPS, probe
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import error_norm
from mol_rk.problem.system import System

# The proposed unknowns are moved by one tolerance, and then ever further by this factor, to see
# whether a constraint reads them. A smaller one gives a nearer guess, for more calls of `fun`.
_GROWTH = 30.0
# The moves end at this multiple of the largest component, or of 1 if that is more. A higher one
# finds the end of a wider dead zone, and asks `fun` about wilder states.
_FURTHEST = 1e10
# A move that leaves the domain of `fun` is bisected so often. More finds a steeper exponential.
_BISECTIONS = 8
# A change in a constraint below this share of its terms is rounding.
_ROUNDING = 100 * EPS
# A constraint is flat if it changes so many times more over one tolerance than J says. A lower
# factor spends more Jacobians after failed steps.
_FLAT = 4.0


class IndexTwo(NamedTuple):
    """Masks of the state and of the equations."""

    unknowns: np.ndarray  # the algebraic ones that no constraint determines
    constraints: np.ndarray  # those that read none of them
    spare: np.ndarray  # those that determine no algebraic unknown, and so hold differential ones

    def holds(self, system: System, t: float, y: np.ndarray, f: np.ndarray) -> bool:
        """Whether the constraints are still blind to these unknowns. `f` is ``fun(t, y)``."""
        move = self.unknowns * _uneven(error_norm(system.space, y).sizes())
        change = probe(system.function, t, y + move) - f
        return not np.any(np.abs(change[self.constraints]) > 0)

    def holds_in(self, jac: Matrix) -> bool:
        """Whether they are blind in this Jacobian."""
        return not (jac @ _uneven(self.unknowns))[self.constraints].any()


def shows_index(system: System, matrix: IterationMatrix) -> bool:
    """Whether all entries of the Jacobian are at hand."""
    return not (system.space.distributed or isinstance(stored_part(matrix.jac), LinearOperator))


def find_index_two(
    system: System, matrix: IterationMatrix, t: float, y: np.ndarray
) -> tuple[IndexTwo | None, np.ndarray]:
    """Return what is of index 2, if anything is and the index is no higher, and a guess.

    The guess is `y` itself, unless algebraic unknowns had to move off a flat part of their
    constraints. `matrix` holds the Jacobian at `y`.
    """
    if not shows_index(system, matrix):
        return None, y
    mass, jac = abs(system.mass.as_csr()), abs(sp.csr_array(stored_part(matrix.jac)))
    found, guess = _by_matching(mass, jac), y
    while found is not None:
        is_read = False
        for state in _states_that_are_felt(system, found, t, guess, jac):
            is_read = True
            with suppress(StepFailure):
                matrix.source.mend(t, state)
                jac = jac + abs(sp.csr_array(stored_part(matrix.source(t, state))))
            revised = _by_matching(mass, jac)
            if revised is None or not np.array_equal(revised[:2], found[:2]):
                freed = found.unknowns if revised is None else found.unknowns & ~revised.unknowns
                found, guess = revised, np.where(freed, state, guess) if freed.any() else guess
                break
        else:
            return (None if is_read or _exceeds_index_two(mass, jac) else found), guess
    return None, guess


def off_flat_part(
    system: System, matrix: IterationMatrix, t: float, y: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """A state near `y` at which no constraint is flat, or `y` itself. `f` is ``fun(t, y)``."""
    massless, sizes = system.mass.diagonal == 0, error_norm(system.space, y).sizes()
    move = np.copysign(_uneven(sizes), y) * (massless & (np.abs(y) < sizes))
    if system.space.any(move.any()):
        change = probe(system.function, t, y + move) - f
        is_flat = massless & (abs(change) > _FLAT * abs(matrix.jac @ move))
        if system.space.any(is_flat.any()):
            return y + move
    return find_index_two(system, matrix, t, y)[1]


def _states_that_are_felt(
    system: System, found: IndexTwo, t: float, y: np.ndarray, jac: sp.csr_array
) -> Iterator[np.ndarray]:
    """Move the unknowns ever further both ways, and yield where their constraints respond."""
    rows, sizes = found.constraints, _uneven(error_norm(system.space, y).sizes())
    base = y + ~found.unknowns * np.copysign(sizes, y)  # so that no factor vanishes by accident
    if not np.isfinite(f := probe(system.function, t, base)[rows]).all():
        base, f = y, system.function(t, y)[rows]
    noise = _ROUNDING * ((jac @ np.abs(base))[rows] + np.abs(f))
    ways = dict.fromkeys((1, -1), 0.0)  # each with the distance that it has reached
    furthest = _FURTHEST * max(1.0, np.abs(y).max())
    rungs = (np.log(furthest) - np.log(sizes[found.unknowns].min())) / np.log(_GROWTH)
    for distance in _GROWTH ** np.arange(max(1.0, rungs)):
        felt = []
        for way, near in list(ways.items()):
            ways[way] = far = trial = distance
            for _ in range(_BISECTIONS):
                state = base + way * trial * found.unknowns * sizes
                change = probe(system.function, t, state)[rows] - f
                if not np.isfinite(change).all():
                    far = trial
                    ways.pop(way, None)
                elif np.any(np.abs(change) > noise):
                    felt.append((float(np.sign(change) @ np.sign(f)), state))
                    break
                elif trial == far:
                    break
                else:
                    near = trial
                trial = (near + far) / 2
        # The way that lessens the residual comes first.
        yield from (state for _, state in sorted(felt, key=lambda pair: pair[0]))


def _uneven(sizes: np.ndarray) -> np.ndarray:
    """A move in which no difference of two unknowns cancels."""
    return sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(sizes))


def _by_matching(mass: sp.csr_array, jac: sp.csr_array) -> IndexTwo | None:
    """The underdetermined part of the algebraic block, in the sense of Dulmage and Mendelsohn."""
    from scipy.sparse.csgraph import maximum_bipartite_matching

    constraints, algebraic = mass.sum(axis=1) == 0, mass.sum(axis=0) == 0
    block = _pattern(jac[constraints][:, algebraic])
    if 0 in block.shape:
        return None
    partner = maximum_bipartite_matching(block, perm_type="column")
    matched = partner >= 0
    free = np.ones(block.shape[1], bool)
    free[partner[matched]] = False
    # An unknown is undetermined too if its own constraint reads one that is.
    while not free[reached := partner[matched & (block @ free)]].all():
        free[reached] = True
    if not free.any():
        return None
    found = IndexTwo(algebraic.copy(), constraints.copy(), constraints.copy())
    found.unknowns[algebraic] = free
    found.constraints[constraints] = ~(block @ free)
    found.spare[constraints] = ~matched
    return found


def _exceeds_index_two(mass: sp.csr_array, jac: sp.csr_array) -> bool:
    """Whether the constraints, differentiated once, still leave an unknown undetermined."""
    from scipy.sparse.csgraph import structural_rank

    rows, columns = (sp.diags_array(1.0 * (mass.sum(axis=axis) == 0)) for axis in (1, 0))
    return structural_rank(_pattern(mass + rows @ jac + jac @ columns)) < mass.shape[0]


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    """The nonzero entries, with the 32-bit indices that SciPy's graph routines need."""
    marks = sp.csr_array(matrix != 0)
    structure = marks.indices.astype(np.int32), marks.indptr.astype(np.int32)
    return sp.csr_array((marks.data, *structure), marks.shape)
