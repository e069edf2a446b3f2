"""The rules for speed of the linear solvers and the Jacobian, in the form of `ablation.RULES`."""

import math

import numpy as np
import scipy.sparse as sp

MULTIGRID = "linalg.preconditioners.multigrid"
SPARSITY = "structure.sparsity"


def never(*arguments):
    return False


def nothing(*arguments):
    return None


def no_dense_columns(experiment, rows, columns):
    return sp.csr_array((experiment.size,) * 2, dtype=bool), (rows, columns)


RULES = {
    "elimination of the finest level": {f"{MULTIGRID}.reduction.Reduction.holds": never},
    "levels on demand": {f"{MULTIGRID}.level.Level.sweeps_to_solve": nothing},
    "downwind sweeps": {f"{MULTIGRID}.coarsening.is_directed": never},
    "renumbering": {f"{MULTIGRID}.layout._nearby": lambda pattern, points: points},
    "cell volumes": {f"{MULTIGRID}.preconditioner.symmetrising_weights": nothing},
    "coarsening again": {f"{MULTIGRID}.preconditioner.Multigrid._can_coarsen_better": never},
    "losses through walls": {
        f"{MULTIGRID}.hierarchy.transport_balance": lambda *arguments: np.ones((1, 1, 1))
    },
    "keeping a measured contraction": {f"{MULTIGRID}.preconditioner._DRIFT": 1.0},
    "coupled stages of tiny systems": {"linalg.direct.lapack._TINY_UP_TO": 0},
    "chains before minimum degree": {"linalg.ordering._SMALL_CORE": math.inf},
    "exact factors for a fixed step": {"policy.linear_solver._SIMD_LU_WORK_FOR_ONE_SETUP": 0},
    "lattice colouring": {"structure.colouring.lattice_colouring": nothing},
    "guessing diagonals": {f"{SPARSITY}.search._ROUNDS": 0},
    "periodic stencils": {f"{SPARSITY}.search.periodic_stencil": nothing},
    "dense columns": {f"{SPARSITY}.search.split_dense_columns": no_dense_columns},
    "rare offsets": {f"{SPARSITY}.diagonals._RARE_OFFSETS": -math.inf},
    "completing diagonals": {f"{SPARSITY}.detection.completed": nothing},
    "transposes": {
        f"{SPARSITY}.search.mirror_image": nothing,
        f"{SPARSITY}.detection.mirror_image": nothing,
    },
    "passing over partly filled rows": {f"{SPARSITY}.remainder._NEGLIGIBLE": 0.0},
}
