"""E5 of the Test Set for IVP Solvers."""

from dataclasses import replace

import numpy as np

from .classic import Classic

A, B, C, M = 7.89e-10, 1.1e7, 1.13e3, 1e6


def e5() -> Classic:
    """Chemical pyrolysis, badly scaled; its reference holds two digits."""

    def fun(t: float, y: np.ndarray) -> np.ndarray:
        start, capture = A * y[0], B * y[0] * y[2]
        second, fourth = start - M * C * y[1] * y[2], capture - C * y[3]
        # Written as a difference, so that rounding keeps y2 − y3 − y4 at zero.
        return np.array([-start - capture, second, second - fourth, fourth])

    def jac(t: float, y: np.ndarray) -> np.ndarray:
        second = np.array([A, -M * C * y[2], -M * C * y[1], 0])
        fourth = np.array([B * y[2], 0, B * y[0], -C])
        return np.array([[-A - B * y[2], 0, -B * y[0], 0], second, second - fourth, fourth])

    end = np.array([0.1152903278711829e-290, 0.8867655517642120e-22, 0.8854814626268838e-22, 0])
    y0 = np.array([1.76e-3, 0, 0, 0])
    return Classic(fun, (0.0, 1e13), y0, jac=jac, reference=end, atol_per_rtol=1e-20)


def e5_reduced() -> tuple[Classic, np.ndarray]:
    """E5 without y2, and the matrix that restores it as y3 + y4.

    In E5 itself, rounding moves y2 − y3 − y4 by about 1e-26, and the end state is near 1e-22. This
    form has no such limit, so it serves as a reference.
    """
    whole, kept = e5(), [0, 2, 3]
    restore = np.array([[1.0, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]])
    reduced = replace(
        whole,
        fun=lambda t, y: whole.fun(t, restore @ y)[kept],
        jac=lambda t, y: whole.jac(t, restore @ y)[kept] @ restore,
        y0=whole.y0[kept],
        reference=whole.reference[kept],
    )
    return reduced, restore
