"""Builds a block triangular solver, with the inverse that the policy chooses for each block.

Importing this loads Numba.
"""

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import ShiftedSolver, UnsuitableSolver, Work
from mol_rk.linalg.graph import REAL_BYTES_PER_ENTRY
from mol_rk.linalg.krylov.in_lanes import LaneGmresSolver
from mol_rk.linalg.preconditioners.fields.aggregation import Aggregation
from mol_rk.linalg.preconditioners.fields.index_one import IndexOne
from mol_rk.linalg.preconditioners.fields.inverses import (
    Applied,
    BlockInverse,
    ConstantFactor,
    IteratedFactor,
)
from mol_rk.linalg.preconditioners.fields.saddle_point import SaddlePoint
from mol_rk.linalg.preconditioners.fields.triangular import BlockTriangular
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.preconditioner import Multigrid
from mol_rk.linalg.profile import Profile
from mol_rk.linalg.split import Kind, Split, find_split
from mol_rk.policy import fields as policy
from mol_rk.policy.linear_solver import Workload
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.space import Space
from mol_rk.problem.system import System
from mol_rk.runtime.memory import require_memory
from mol_rk.runtime.ranges import threads_for
from mol_rk.structure.structure import Structure, find_structure

_PRECONDITIONERS = {
    Kind.FIELDS: BlockTriangular,
    Kind.INDEX_ONE: IndexOne,
    Kind.SADDLE_POINT: SaddlePoint,
}


def block_solver(
    name: str,
    system: System,
    profile: Profile,
    structure: Structure,
    work: Workload,
    may_give_way: bool,
) -> ShiftedSolver:
    """`name` is "fields", or "aggregation" for one block that holds all unknowns."""
    split = find_split(profile.pencil, structure)
    if name == "aggregation":
        if split.kind is Kind.SADDLE_POINT:
            raise UnsuitableSolver(
                'linear_solver="aggregation" divides by the diagonal, and a constraint has a zero '
                'there. Use linear_solver="fields" or "auto".'
            )
        split = Split(Kind.FIELDS, (np.arange(profile.size),))
    blocks = _Blocks(system, work, name == "aggregation")
    preconditioner = _PRECONDITIONERS[split.kind](name, split.blocks, structure.fields, blocks.make)
    with_potential = may_give_way and policy.has_potential(profile, split, system.modes is not None)

    def review(done: Work) -> str | None:
        return policy.review_blocks(profile, blocks.cost, with_potential, done)

    return LaneGmresSolver(
        system.space, system.stats, preconditioner, review if may_give_way else None
    )


class _Blocks:
    """Makes the inverses, and adds up what they cost."""

    def __init__(self, system: System, work: Workload, aggregates: bool) -> None:
        self._system, self._aggregates, self.cost = system, aggregates, 0.0
        self._one_real_shift = work.shifts == work.real_shifts == 1

    def make(self, jac: sp.csr_array, mass: Mass, unknowns: np.ndarray) -> BlockInverse:
        system, profile, has_mass = self._system, Profile(mass), mass.as_csr().nnz > 0
        declared = None if system.fields is None else system.fields[unknowns]
        structure = find_structure(jac, mass, Space(mass.size, 1.0, 1.0), declared)
        profile.update(jac, structure.points)
        modes = np.empty((mass.size, 0)) if system.modes is None else system.modes[unknowns]
        modes = modes[:, modes.any(axis=0)]
        if self._aggregates:
            plan = policy.aggregated(profile)
        else:
            plan = policy.choose_block(profile, has_mass, modes.size > 0, self.cost)
        self.cost += plan.cost
        if plan.inverse == "factor":
            require_memory(REAL_BYTES_PER_ENTRY * profile.fill().entries, "fields")
            if has_mass:
                return IteratedFactor(system.stats, profile, mass, self._one_real_shift)
            return ConstantFactor(system.stats, profile)
        if plan.inverse == "aggregation":
            return Aggregation(mass, structure, modes)
        domain = Domain(threads_for(mass.size, distributed=False))
        return Applied(Multigrid(system.stats, profile.pencil, structure, domain), mass)
