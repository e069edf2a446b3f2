"""The form that the Jacobian takes when the user gives neither a matrix nor a pattern."""

import numpy as np

from mol_rk.jacobian.discovered import Findings
from mol_rk.jacobian.sources import Form
from mol_rk.problem.matrix.mass import Mass

# The words with which `jac_sparsity` pins the choice.
FORMS = "search", "stencil", "convolution", "dense", "matrix-free"

# Below this many unknowns, finding a pattern costs more than it saves in a run of usual length.
_SEARCH_FROM = 20
# Without a pattern, dense differences and factors beat a matrix-free run up to this size.
DENSE_AT_MOST = 2000
# They beat one that a convolution preconditions only up to this size.
_DENSE_BESIDE_CONVOLUTION = 300
# Between those sizes, the convolution may leave this share of the Jacobian. A larger one takes
# more iterations of GMRES than dense factors would cost.
_CLOSE_FIT = 0.05
# Dense terms are weak while their rate times the span is below this, and a stencil beside them is
# then taken at once. A higher bound prefers it more often to a convolution or a whole pattern.
_WEAK = 100.0


def weak_rates(mass: Mass, span: float) -> np.ndarray | float:
    """For each row, the rate below which its dense terms are weak over the `span`."""
    return _WEAK * np.abs(mass.diagonal) / span if span else 0.0


def choose_form(
    found: Findings,
    pinned: str | None = None,
    weak: np.ndarray | float | None = None,
    may_transform: bool = False,
    algebraic: np.ndarray | None = None,
) -> tuple[Form, str]:
    """The first form that fits, and the reason. Each question to `found` may cost a search.

    Parameters
    ----------
    found : Findings
    pinned : str, optional
        The word that the user gave as `jac_sparsity`.
    weak : ndarray or float, optional
        From `weak_rates`. Without it, no stencil is sought.
    may_transform : bool
        Whether the linear solver is free to be GMRES with a fast transform.
    algebraic : ndarray, optional
        The rows without mass.
    """
    size, asked = found.size, f'`jac_sparsity` is "{pinned}"'
    fallback = Form.DENSE if size <= DENSE_AT_MOST else Form.MATRIX_FREE
    if pinned in ("dense", "matrix-free"):
        return Form.DENSE if pinned == "dense" else Form.MATRIX_FREE, asked
    if pinned == "convolution" and found.misfit() < 1:
        return Form.CONVOLUTION, asked
    if pinned in ("search", "stencil"):
        sparsity = found.sparsity(None if pinned == "search" else np.inf)
        if sparsity is not None:
            return Form.STENCIL if sparsity.long_rows.size else Form.SPARSE, asked
    if pinned is not None:
        return fallback, f"{asked}, and {found.cost} found none"
    if size < _SEARCH_FROM:
        return Form.DENSE, f"a search for a pattern does not pay below {_SEARCH_FROM} unknowns"
    if found.stencil_has_stalled and fallback is Form.DENSE:
        return Form.DENSE, "the stencil has failed as a preconditioner"

    sparsity = found.sparsity(weak)
    if sparsity is None and may_transform and size > _DENSE_BESIDE_CONVOLUTION:
        misfit = found.misfit()
        if misfit <= _CLOSE_FIT or (misfit < 1 and fallback is not Form.DENSE):
            return Form.CONVOLUTION, f"{found.cost} found one that explains {1 - misfit:.0%} of it"
    if sparsity is None:
        return fallback, f"{found.cost} found no pattern"
    entries = f"{found.cost} found {sparsity.pattern.matrix.nnz:,} entries"
    if fallback is Form.DENSE and 2 * sparsity.pattern.count > size:
        return Form.DENSE, f"{entries}, whose colours would save less than half of the calls"
    # A system of index 2 hinges on entries that may be too small for the stencil.
    has_choice = sparsity.long_rows.size and fallback is Form.DENSE
    if has_choice and algebraic is not None and not found.read_themselves(algebraic):
        return Form.DENSE, "rows are dense, and a constraint reads no algebraic unknown"
    if sparsity.long_rows.size:
        return Form.STENCIL, f"{entries} beside many small ones in {sparsity.long_rows.size:,} rows"
    return Form.SPARSE, entries
