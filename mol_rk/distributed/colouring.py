"""A colouring of a distributed pattern's columns, by PETSc."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.distributed.libraries import load_petsc, temporary_options
from mol_rk.distributed.matrix import assemble
from mol_rk.distributed.ranks import Ranks
from mol_rk.distributed.rows import diagonal_rows

# PETSc's default gathers the whole pattern on every rank. The natural order needs fewer colours on
# a mesh than the default, a random one.
_OPTIONS = {"mat_coloring_type": "greedy", "mat_coloring_weight_type": "lexical"}


def colour_columns(pattern: sp.csr_array, ranks: Ranks) -> tuple[np.ndarray, int]:
    """The colours of this rank's columns, of which no row has two alike, and how many all have.

    `pattern` is this rank's rows, with entries of 1. petsc4py offers PETSc's colouring only
    within a SNES that differences a function, so this one notes which unknowns move together.
    """
    petsc, (size, total) = load_petsc(), pattern.shape
    # The greedy colouring takes a pattern to be symmetric and to hold the diagonal.
    diagonal = diagonal_rows(np.ones(size), ranks.start(size), total)
    given = assemble(sp.csr_array(pattern + diagonal), ranks.for_petsc)
    mat = given.transpose(petsc.Mat())
    mat.axpy(1.0, given, petsc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    colours, calls = np.zeros(size, np.int32), 0

    def note(_: Any, x: Any, f: Any) -> None:
        nonlocal calls
        moved = x.getArray(readonly=True) != 0
        colours[moved] = calls
        calls += ranks.first(bool(moved.any())) is not None
        f.set(0.0)

    (x, f), snes = mat.createVecs(), petsc.SNES().create(ranks.for_petsc)
    x.set(0.0)
    snes.setSolution(x)
    snes.setFunction(note, f)
    snes.setJacobian(None, mat)
    snes.setUseFD(True)
    with temporary_options(_OPTIONS, ""):
        snes.setUp()
        snes.computeJacobian(x, mat)
    for one in snes, x, f, mat, given:
        one.destroy()
    return colours, calls
