"""The product of the Jacobian with a vector, from ``fun`` alone."""

import numpy as np

from mol_rk.problem.calls.probing import (
    GROWTH,
    Function,
    growth_rounds,
    probe,
    slope_along,
    slope_and_bend,
    state_scale,
)

_STEP = 2.0**-25  # of the whole state
_SAFE = 2.0**-14  # of a component: up to here it can be trusted to act linearly
_RESOLVED = 2.0**-36  # of f: a smaller change has fewer than five digits


def directional_derivative(
    fun: Function, t: float, y: np.ndarray, f: np.ndarray, v: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    """Return ``J v`` at `y`, given ``f = fun(t, y)`` and the size that counts as zero.

    It takes one call of `fun`, and more where `v` moves components that are far below the rest.
    A complex `v` is taken part by part. Rows for which `fun` is finite on neither side are NaN.
    """
    if np.iscomplexobj(v):
        real, imag = (directional_derivative(fun, t, y, f, p, typical) for p in (v.real, v.imag))
        return real + 1j * imag
    length = float(np.abs(v).max())
    if length == 0:
        return np.zeros_like(f)
    with np.errstate(all="ignore"):
        v = np.asarray(v, dtype=float) / length
        slope = _one_side(fun, t, y, f, v, typical)
        if not np.isfinite(slope).all():
            # On the edge of the domain: move each component towards its inside, in two parts.
            outward = np.where(y > 0, v > 0, v < 0)
            parts = [_either_side(fun, t, y, f, v * part, typical) for part in (outward, ~outward)]
            slope = parts[0] + parts[1]
        return length * slope


def _either_side(
    fun: Function, t: float, y: np.ndarray, f: np.ndarray, v: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    if not v.any():
        return np.zeros_like(f)
    forward = _one_side(fun, t, y, f, v, typical)
    if np.isfinite(forward).all():
        return forward
    return np.where(np.isfinite(forward), forward, -_one_side(fun, t, y, f, -v, typical))


def _one_side(
    fun: Function, t: float, y: np.ndarray, f: np.ndarray, v: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    magnitude = np.abs(y)
    scale = state_scale(magnitude, typical)
    step = _STEP * scale
    near = probe(fun, t, y + step * v) - f
    resolved = _RESOLVED * np.abs(f).max()
    if np.abs(near).max() < resolved:
        for _ in range(growth_rounds(magnitude, typical)):
            largest = np.abs(near).max()
            step *= min(GROWTH, 2**10 * resolved / largest) if largest else GROWTH
            near = probe(fun, t, y + step * v) - f
            if not np.abs(near).max() < resolved:
                break
        return near / step

    own = np.maximum(magnitude, typical)
    safe = _SAFE * np.min(own / np.abs(v), where=(own > 0) & (v != 0), initial=np.inf)
    if step <= safe:
        return near / step
    # The step is large for some component, but a smaller one may drown in the rounding of the
    # others. So keep it for the rows that turn out straight.
    slope, bend = slope_and_bend(near, probe(fun, t, y + 2 * step * v) - f, step)
    bent = ~(bend <= 1e-3 * np.abs(slope))
    if bent.any():
        fine, fine_bend = slope_along(fun, t, y, f, v, safe)
        bent &= (fine != 0) & (fine_bend < 1e-3 * np.abs(fine))
        slope[bent] = fine[bent]
    return slope
