"""Stability on y' = λy, decided from poles, degrees and the E-polynomial.

Each ``why_not_...`` returns None if the property holds. AS- and ASI-stability are Definitions 3.2
and 3.1 of Burrage, Hundsdorfer and Verwer, *A study of B-convergence of Runge-Kutta methods*.
"""

from math import comb, factorial

import numpy as np
from numpy.polynomial import Polynomial

from ..order import TOLERANCE
from ..rational import RationalFunction
from ..roots import distinct_zeros
from ..tableau import Tableau
from .resolvent import degree, noise, polynomial, resolvent, significant

# A computed root this close to the imaginary axis, relative to its modulus, may lie on it.
AXIS_TOLERANCE = 1e-8
# The boundary |R| = 1 is sampled at so many phases of R. Fewer could miss a narrow lobe.
_PHASES = 181
# So many rounds of samples are taken, each around the best of the last. Each gains two digits.
_REFINEMENTS = 3


def stability_function(tab: Tableau) -> RationalFunction:
    """Return ``R(z) = 1 + z bᵀ (I − zA)⁻¹ e``."""
    return RationalFunction.in_lowest_terms(*map(polynomial, _numerator_and_denominator(tab)))


def why_not_a_stable(tab: Tableau) -> str | None:
    """Check that |R(z)| ≤ 1 wherever Re z ≤ 0."""
    R = stability_function(tab)
    for pole in R.poles:
        if _in_left_half_plane(pole):
            return f"R has a pole at z = {format_point(pole)}"
    copies = _e_polynomial(tab)
    E = polynomial(copies)
    terms = E.coef[E.coef != 0]
    if not terms.size:
        return None
    if terms[-1] < 0:
        return "|R(iy)| > 1 for large y"
    if terms[0] < 0:
        return "|R(iy)| > 1 for small y"
    # E is positive at both ends, so it can only be negative at a minimum in between.
    for x in E.deriv().roots().real:
        values = copies @ x ** np.arange(copies.shape[1])
        if x > 0 and values[0] < -noise(values):
            return f"|R(iy)| > 1 near y = {np.sqrt(x):.4g}"
    return None


def why_not_l_stable(tab: Tableau) -> str | None:
    """Check for A-stability with R(∞) = 0."""
    if why_not_a_stable(tab):
        return "not A-stable"
    limit = stability_function(tab).at_infinity
    return f"R(inf) = {limit:.4g}" if limit else None


def stability_angle(tab: Tableau) -> float:
    """Return the largest α, in degrees, with |R(z)| ≤ 1 for |arg(−z)| ≤ α; 0 if there is none."""
    if not why_not_a_stable(tab):
        return 90.0
    R = stability_function(tab)
    if abs(R.at_infinity) > 1 + TOLERANCE or not abs(R(-1.0)) <= 1:
        return 0.0

    def angle_of_boundary(phase: float) -> float:
        z = (R.numerator - np.exp(1j * phase) * R.denominator).roots()
        # The boundary passes through the origin, which has no angle.
        return float(np.degrees(abs(np.angle(-z[abs(z) > AXIS_TOLERANCE]))).min(initial=90))

    phases = np.linspace(0, np.pi, _PHASES)
    for _ in range(_REFINEMENTS):
        angles = [angle_of_boundary(phase) for phase in phases]
        best = int(np.argmin(angles))
        phases = np.linspace(phases[max(best - 1, 0)], phases[min(best + 1, _PHASES - 1)], _PHASES)
    return angles[best] if angles[best] > AXIS_TOLERANCE else 0.0


def leading_error(R: RationalFunction, order: int) -> tuple[float, int]:
    """Return C and k in ``exp(z) − R(z) = C z^k + ...``, for a method of this classical order."""
    P, Q = R.numerator.coef, R.denominator.coef
    m, n = len(P) - 1, len(Q) - 1
    for k in range(order + 1, m + n + 1):
        terms = [q / factorial(k - j) for j, q in enumerate(Q[: k + 1])] + list(-P[k : k + 1])
        if abs(sum(terms)) > TOLERANCE * sum(map(abs, terms)):
            return float(sum(terms)), k
    # Only the Padé approximant gets this far. Its terms cancel to below rounding at high degree.
    return (-1) ** n / (comb(m + n, n) * factorial(m + n + 1)), m + n + 1


def why_not_as_stable(tab: Tableau) -> str | None:
    """Check that ``z bᵀ (I − zA)⁻¹`` exists and is bounded wherever Re z ≤ 0."""
    return _why_unbounded(tab, degree(resolvent(tab).weighted) + 1, "z b^T (I - zA)^-1")


def why_not_asi_stable(tab: Tableau) -> str | None:
    """Check that ``(I − zA)⁻¹`` exists and is bounded wherever Re z ≤ 0."""
    return _why_unbounded(tab, degree(resolvent(tab).adjugate), "(I - zA)^-1")


def damps_frequency(tab: Tableau, y: float) -> bool:
    """Return whether |R(iy)| < 1, even where the difference is far below rounding."""
    E = polynomial(_e_polynomial(tab))
    return bool(E(y**2) > AXIS_TOLERANCE * Polynomial(np.abs(E.coef))(y**2))


def format_point(z: complex) -> str:
    """Write a root of a real polynomial, with its conjugate."""
    real = f"{z.real:.4g}" if abs(z.real) > AXIS_TOLERANCE * abs(z) else ""
    return f"{real}+-{abs(z.imag):.4g}i" if z.imag else real or "0"


def _why_unbounded(tab: Tableau, numerator_degree: int, label: str) -> str | None:
    determinant = polynomial(resolvent(tab).determinant)
    for zero, _ in distinct_zeros(determinant):
        if _in_left_half_plane(zero):
            return f"I - zA is singular at z = {format_point(zero)}"
    return f"{label} is unbounded as z -> inf" if numerator_degree > determinant.degree() else None


def _in_left_half_plane(z: complex) -> bool:
    return z.real <= AXIS_TOLERANCE * abs(z)


def _numerator_and_denominator(tab: Tableau) -> tuple[np.ndarray, np.ndarray]:
    parts = resolvent(tab)
    numerator = parts.determinant.copy()
    numerator[:, 1:] += parts.numerator(parts.e)
    return numerator, parts.determinant


def _e_polynomial(tab: Tableau) -> np.ndarray:
    """Return ``E = |Q(iy)|² − |P(iy)|²``, for R = P/Q, in powers of y²."""
    signs = (-1.0) ** np.arange(tab.stages + 1)

    def squared_modulus(copies: np.ndarray) -> np.ndarray:
        kept = copies * significant(copies)
        return np.array([np.convolve(p, p * signs)[::2] * signs for p in kept])

    P, Q = _numerator_and_denominator(tab)
    E = squared_modulus(Q) - squared_modulus(P)
    return E * significant(E)
