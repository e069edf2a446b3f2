"""The polynomials in ``(I − zA)⁻¹ = adj(I − zA) / det(I − zA)``, and which coefficients are zero.

Degrees and signs decide stability, so a coefficient that is zero in theory must come out as zero
from rounded data, and one that is merely tiny (det A is 1e-7 for radau13) must not. No threshold
does both. Instead everything is computed for the tableau and for a few copies shaken in their
tenth digit; a coefficient is zero if the shaking moves it by more than its size.

Arrays here have the copies along axis 0, the true tableau first, and powers of z along axis 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial

from ..order import last_decimal
from ..tableau import Tableau

# The relative size of the shaking: a few times the rounding of 11 printed digits.
UNCERTAINTY = 2e-10
# So many shaken copies of a tableau show what rounding can do. More cost time in proportion.
_SHAKEN_COPIES = 5


@dataclass(frozen=True, eq=False)
class Resolvent:
    """The shaken copies of a tableau, with their determinants and adjugates."""

    A: np.ndarray
    c: np.ndarray
    e: np.ndarray
    determinant: np.ndarray
    adjugate: np.ndarray
    weighted: np.ndarray  # bᵀ adj(I − zA)

    def numerator(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``bᵀ adj(I − zA) v``, given each copy's vector v."""
        return np.einsum("nkj,nj->nk", self.weighted, vectors)


@lru_cache(maxsize=32)
def resolvent(tab: Tableau) -> Resolvent:
    """Expand ``(I − zA)⁻¹`` for the tableau and its shaken copies."""
    random, unit = np.random.default_rng(0), last_decimal(tab)

    def copies(values: np.ndarray) -> np.ndarray:
        shaking = random.standard_normal((_SHAKEN_COPIES, *values.shape))
        amplitude = np.maximum(UNCERTAINTY * abs(values), 4 * unit * (values != 0))
        return np.concatenate([values[None], values + amplitude * shaking])

    A, b, c, e = (copies(values) for values in (tab.A, tab.b, tab.c, np.ones(tab.stages)))
    determinant, adjugate = map(np.array, zip(*map(_faddeev_leverrier, A), strict=True))
    return Resolvent(A, c, e, determinant, adjugate, np.einsum("ni,nkij->nkj", b, adjugate))


def noise(copies: np.ndarray) -> np.ndarray:
    """Return how far the shaking moves each quantity."""
    return abs(copies[1:] - copies[0]).max(axis=0)


def significant(copies: np.ndarray) -> np.ndarray:
    """Return whether each quantity differs from zero by more than its noise."""
    return abs(copies[0]) > noise(copies)


def polynomial(copies: np.ndarray) -> Polynomial:
    """Return the true tableau's polynomial, with exact zeros and so its true degree."""
    return Polynomial(np.where(significant(copies), copies[0], 0.0)).trim()


def degree(copies: np.ndarray) -> int:
    """Return the highest degree in an array of polynomials; −1 if all of them are zero."""
    return int(np.nonzero(significant(copies))[0].max(initial=-1))


def _faddeev_leverrier(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of det(I − zA) and adj(I − zA), correctly rounded.

    The recurrence is unstable in floating point, and exact in integers.
    """
    ratios = [x.as_integer_ratio() for x in A.ravel().tolist()]
    scale = max(denominator for _, denominator in ratios)
    whole = np.array([n * (scale // d) for n, d in ratios], dtype=object).reshape(A.shape)
    identity = np.eye(len(A), dtype=int).astype(object)
    term, determinant, adjugate = identity, [1.0], []
    for k in range(1, len(A) + 1):
        adjugate.append(term / scale ** (k - 1))
        term = whole @ term
        coefficient = -term.trace() // k
        determinant.append(coefficient / scale**k)
        term = term + identity * coefficient
    return np.array(determinant), np.array(adjugate, dtype=float)
