"""What is known of the problem's unknowns: declared by the user, or found from a Jacobian."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix, as_csr
from mol_rk.problem.space import Space
from mol_rk.structure.fields import find_fields, points_of_fields

# The structure is found again once the Jacobian has this many times the entries that it was found
# from. A lower value follows a pattern that grows more closely, and sets multigrid up more often.
_GROWTH = 1.25


class OnGrid:
    """A Jacobian without a pattern, with the `members` of its grid if `find_members` found one."""

    members: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Structure:
    """A guess at how the unknowns belong together. A wrong one may cost time, but not accuracy.

    Under MPI the arrays are of this rank's unknowns, and a label means the same on every rank.
    """

    pattern: sp.csr_array | None  # of ``J`` and ``M``, with global columns; None if matrix-free
    fields: np.ndarray  # the field of each unknown, numbered from 0 without gaps
    points: np.ndarray  # its point of the mesh, likewise; a field has one unknown there at most
    algebraic: np.ndarray  # marks the rows of ``M`` that are zero

    def __post_init__(self) -> None:
        for array in self.fields, self.points, self.algebraic:
            array.flags.writeable = False

    def field_sizes(self, space: Space) -> np.ndarray:
        """The number of unknowns in each field, over all ranks."""
        count = int(space.max(float(self.fields.max(initial=0)))) + 1
        return space.sum(np.bincount(self.fields, minlength=count))

    def is_outgrown_by(self, jac: Matrix, space: Space) -> bool:
        """Whether `jac` has so many more entries that the structure should be found again."""
        if (rows := _entries_of(jac)) is None:
            return False
        entries = np.count_nonzero(rows) if isinstance(rows, np.ndarray) else rows.nnz
        known = 0 if self.pattern is None else self.pattern.nnz
        return bool(space.sum(entries - _GROWTH * known) > 0)


def find_structure(
    jac: Matrix, mass: Mass, space: Space, declared: np.ndarray | None = None
) -> Structure:
    """Read the structure from a Jacobian. `declared` are the user's labels of the fields."""
    pattern = _pattern_of(jac, mass)
    if declared is not None:
        fields = _numbered(declared, space)
        points = points_of_fields(fields, pattern, space)
    elif pattern is not None:
        fields, points = find_fields(pattern, space)
    else:
        fields, points = np.zeros(space.size, np.int32), np.arange(space.size, dtype=np.int32)
    if isinstance(jac, OnGrid) and jac.members is not None:
        members, beside = jac.members.reshape(len(jac.members), -1), np.ones(space.size, bool)
        beside[members] = False
        points[members] = np.arange(members.shape[1])
        points[beside] = members.shape[1] + np.arange(np.count_nonzero(beside))
        if declared is None:
            fields[members] = np.arange(len(members))[:, None]
    row_sizes = mass.diagonal if mass.is_diagonal else abs(mass.as_csr()).sum(axis=1)
    return Structure(pattern, fields, points, row_sizes == 0)


def _entries_of(jac: Matrix) -> sp.csr_array | np.ndarray | None:
    rows = getattr(jac, "local_rows", jac)
    return rows if sp.issparse(rows) or isinstance(rows, np.ndarray) else None


def _pattern_of(jac: Matrix, mass: Mass) -> sp.csr_array | None:
    def marks(matrix: sp.csr_array) -> sp.csr_array:
        arrays = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
        return sp.csr_array(arrays, shape=matrix.shape)

    if (rows := _entries_of(jac)) is None:
        return None
    pattern = marks(as_csr(rows) if isinstance(rows, np.ndarray) else rows)
    return pattern if mass.is_diagonal else pattern + marks(mass.as_csr())


def _numbered(labels: np.ndarray, space: Space) -> np.ndarray:
    """The place of each label among the distinct labels of all ranks."""
    distinct = np.unique(labels)
    if space.distributed:
        known = [-np.inf]
        while (least := -space.max(-min(distinct[distinct > known[-1]], default=np.inf))) < np.inf:
            known.append(least)
        distinct = np.array(known[1:])
    return np.searchsorted(distinct, labels).astype(np.int32)
