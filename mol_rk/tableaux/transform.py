"""The change of variables that splits the coupled stage equations into shifted systems."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .coefficients import precision
from .coefficients.precision import extended
from .roots import Root, distinct_eigenvalues
from .tableau import Tableau

# Singular values below this fraction of the largest are rounded zeros.
_RANK_TOLERANCE = 1e-9
# Beyond this condition of T, Newton's corrections would have too few correct digits.
_MAX_CONDITION = 1e12
# Eigenvectors are refined until a correction is below this. The next would be its square.
_LAST_CORRECTION = 1e-11
# A bound on those refinements, each of which doubles the correct digits.
_MOST_REFINEMENTS = 8


@dataclass(frozen=True, eq=False)
class StageTransform:
    """The factorisation ``inverse = T @ L @ T_inv``, in read-only float64 arrays.

    Attributes
    ----------
    inverse
        The inverse of `A`, or of ``A[1:, 1:]`` if `explicit_first` (the first row is zero).
    T, T_inv
        The columns of `T` have unit norm; those of a complex pair have it together.
    L
        Block diagonal, with ``[[a, -b], [b, a]]``, ``b > 0``, for each complex pair and then the
        real eigenvalues. If `triangular`, lower triangular with exactly repeated diagonal entries.
    shifts
        ``a + bi`` for each pair, then a float for each real eigenvalue. If `triangular`, the
        distinct diagonal entries of `L`.
    """

    inverse: np.ndarray
    T: np.ndarray
    T_inv: np.ndarray
    L: np.ndarray
    shifts: tuple[complex, ...]
    triangular: bool
    explicit_first: bool


@lru_cache(maxsize=256)
def stage_transform(tab: Tableau) -> StageTransform:
    """Diagonalise the inverse of the implicit block of `A`, or else make it triangular.

    Raises
    ------
    ValueError
        If that block is singular, or has complex eigenvalues and cannot be diagonalised.
    """
    explicit_first = not tab.A[0].any()
    block = tab.A[1:, 1:] if explicit_first else tab.A
    refusal = f"The stages of {tab.name or 'this tableau'} cannot be decoupled: "
    if not block.size or np.linalg.cond(block) > 1 / _RANK_TOLERANCE:
        raise ValueError(refusal + _why_singular(tab))
    inverse = precision.inverse(extended(block)).astype(float)
    spectrum = distinct_eigenvalues(block)
    spaces = [_eigenvectors(block, eigenvalue) for eigenvalue in spectrum]
    triangular = any(len(v) < e.multiplicity for v, e in zip(spaces, spectrum, strict=True))
    if not triangular:
        T, L, shifts = _diagonalise(block, spectrum, spaces)
    elif any(eigenvalue.value.imag for eigenvalue in spectrum):
        raise ValueError(refusal + "A has complex eigenvalues and cannot be diagonalised.")
    else:
        T, L, shifts = _triangularise(block, inverse, spectrum)
    if not np.linalg.cond(T) < _MAX_CONDITION:
        raise ValueError(
            refusal + "the eigenvectors of A are too close to parallel for double precision. "
            "Use fewer stages."
        )
    T_inv = precision.inverse(extended(T)).astype(float)
    for array in (inverse, T, T_inv, L):
        array.flags.writeable = False
    return StageTransform(inverse, T, T_inv, L, shifts, triangular, explicit_first)


def _why_singular(tab: Tableau) -> str:
    explicit = [i + 1 for i in range(1, tab.stages) if not tab.A[i].any()]
    if explicit:
        return (
            f"A is singular, as row {explicit[0]} is zero. Only the first stage may be explicit; "
            "reorder the stages so that it comes first."
        )
    return "A is singular, or too nearly so, and not only through an explicit first stage."


def _eigenvectors(matrix: np.ndarray, eigenvalue: Root) -> np.ndarray:
    """Return, as rows, as many independent eigenvectors as there are."""
    _, sigma, vh = np.linalg.svd(matrix - eigenvalue.value * np.eye(len(matrix)))
    nullity = np.count_nonzero(sigma <= _RANK_TOLERANCE * np.linalg.norm(matrix, 2))
    return vh[-int(np.clip(nullity, 1, eigenvalue.multiplicity)) :].conj()


def _diagonalise(
    block: np.ndarray, spectrum: list[Root], spaces: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, tuple[complex, ...]]:
    guesses = np.array([e.value for e in spectrum for _ in range(e.multiplicity)], dtype=complex)
    values, vectors = _refine(block, guesses, np.vstack(spaces).T.astype(complex))
    inverted = (1 / values).astype(complex)
    # Inversion turns the lower half plane into the upper one.
    kept = sorted(np.flatnonzero(guesses.imag <= 0), key=lambda k: -(1 / guesses[k]).imag)
    L = np.zeros_like(block)
    columns: list[np.ndarray] = []
    shifts: list[complex] = []
    for k in kept:
        i, shift = len(columns), complex(inverted[k])
        vector = (vectors[:, k] / precision.context().norm(list(vectors[:, k]))).astype(complex)
        if guesses[k].imag:
            L[i : i + 2, i : i + 2] = [[shift.real, -shift.imag], [shift.imag, shift.real]]
            columns += [vector.real, -vector.imag]
            shifts.append(shift)
        else:
            L[i, i] = shift.real
            columns.append(vector.real)
            shifts.append(shift.real)
    return np.column_stack(columns), L, tuple(shifts)


def _refine(
    matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Apply Newton's method to ``matrix V = V Λ``; only the residual needs extended precision."""
    gaps = values - values[:, None]
    gaps[gaps == 0] = np.inf
    exact, fine_values, fine_vectors = extended(matrix), extended(values), extended(vectors)
    for _ in range(_MOST_REFINEMENTS):
        residual = exact @ fine_vectors - fine_vectors * fine_values
        coupling = np.linalg.solve(vectors, residual.astype(complex))
        fine_values = fine_values + extended(np.diag(coupling))
        fine_vectors = fine_vectors + extended(vectors @ (coupling / gaps))
        vectors = fine_vectors.astype(complex)
        if abs(coupling / gaps).max() < _LAST_CORRECTION:
            break
    return fine_values, fine_vectors


def _triangularise(
    block: np.ndarray, inverse: np.ndarray, spectrum: list[Root]
) -> tuple[np.ndarray, np.ndarray, tuple[complex, ...]]:
    """Build a Schur form by deflating known eigenvalues; the QR algorithm would split them."""
    diagonal = [e.value.real for e in spectrum for _ in range(e.multiplicity)]
    T = np.eye(len(block))
    for size in range(len(block), 1, -1):
        basis = T[:, :size]
        shifted = basis.T @ block @ basis - diagonal[size - 1] * np.eye(size)
        T[:, :size] = basis @ np.linalg.svd(shifted)[2].T  # the null vector comes last
    L = np.tril(T.T @ inverse @ T, -1) + np.diag([1 / value for value in diagonal])
    return T, L, tuple(1 / e.value.real for e in spectrum)
