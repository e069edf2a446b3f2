"""Finds a mode that grows while it is still too small for error control to see."""

import numpy as np
from scipy.linalg import eigvals

from mol_rk.problem.calls.probing import probe
from mol_rk.problem.norm import error_norm
from mol_rk.steppers.base import Attempt
from mol_rk.steppers.implicit import ImplicitStepper

# A component is unresolved if a step changes it by less than this share of its tolerance. A larger
# share takes in more of those that error control follows anyway, and they would hide a seed.
_UNRESOLVED = 0.1
# Up to so many unknowns, each is moved alone. That is exact, and takes a call for each.
_FEW_UNKNOWNS = 12


def hidden_growth_rate(stepper: ImplicitStepper, attempt: Attempt) -> float:
    """The rate at which the unresolved part of a step's change amplifies itself, or 0.

    An implicit step that is much longer than its inverse damps the mode, and no estimate shows
    that. The rate is the rightmost Ritz value of ``J`` against ``M``, on each field's part of the
    change and of a smoothed change. So a chain reaction among several fields shows, and the tail of
    a front does not.
    """
    system, state, fields = stepper.system, attempt.end, stepper.matrix.structure.fields
    t, y, mass, norm = state.t, state.y, system.mass, error_norm(system.space, state.y)
    change, weights = y - attempt.step.y_start, norm.weights
    unresolved = (np.abs(change) * weights < _UNRESOLVED) & (mass.diagonal != 0) & (change != 0)
    if not unresolved.any():
        return 0.0
    change *= unresolved
    vectors = np.array([change, stepper.response(mass.apply(change), norm).real]) * weights
    if len(y) <= _FEW_UNKNOWNS:
        fields = np.arange(len(y))
    parts = []
    for field in np.unique(fields[unresolved]):
        members = unresolved & (fields == field)
        part = np.zeros((min(2, int(members.sum())), len(y)))
        part[:, members] = np.linalg.qr(np.nan_to_num(vectors[:, members]).T)[0].T
        parts.append(part / np.abs(part).max(axis=1, keepdims=True))
    basis = np.vstack(parts)
    moves = np.divide(basis, weights, out=np.zeros_like(basis), where=weights > 0)
    moves *= np.where(moves @ np.sign(y) < 0, -1.0, 1.0)[:, None]  # `fun` may end at zero
    responses = np.nan_to_num([probe(system.function.consume, t, y + v) - state.f for v in moves])
    tests = (moves * weights**2).T
    rates = eigvals(responses @ tests, mass.apply(moves) @ tests)
    return float(rates.real.max(initial=0.0, where=np.isfinite(rates)))
