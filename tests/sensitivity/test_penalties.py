"""Very stiff penalties, which hold the state within a few digits of their kink.

In each problem the force cos(t) + p[0] pushes the state against a threshold p[1], and turns at
t = π/2. Until then the state forgets p[0] and follows p[1]. The right values are those of an
infinite rate, and differ from the true ones by about the square of its inverse.
"""

import numpy as np
import pytest

import mol_rk

RIGHT = np.array([2 - np.pi / 2, 1])


def derivatives(entry, fun, y0, p, **options):
    """Those of the first component at t = 2."""
    arguments, first = (fun, (0, 2), y0, p, [2]), np.eye(len(y0))[0]
    if entry == "forward":
        sol = mol_rk.forward_sensitivity(*arguments, **options)
    else:
        sol = mol_rk.adjoint_gradient(*arguments, lambda t, y: (y[0], first), **options)
    assert sol.success and sol.nfev < 20_000
    return sol.dy_dp[0].ravel() if entry == "forward" else sol.grad_p


def wall(rate, side):
    def fun(t, y, p):
        return side * (np.cos(t) + p[0] - rate * np.maximum(side * (y - p[1]), 0))

    return fun


@pytest.mark.parametrize(
    ("entry", "rate", "side", "threshold", "has_jac"),
    [
        ("forward", 1e6, 1, 2.0, False),
        ("adjoint", 1e8, -1, 2.0, False),
        ("forward", 1e8, 1, 2.0, True),
        ("forward", 1e7, -1, 0.0, False),
    ],
)
def test_the_derivatives_by_the_force_and_by_the_threshold(entry, rate, side, threshold, has_jac):
    def jac(t, y, p):
        return np.diag(-rate * (side * (y - p[1]) > 0))

    y0, options = [threshold - side / 2], {"jac": jac} if has_jac else {}
    found = derivatives(entry, wall(rate, side), y0, [0, threshold], rtol=1e-5, **options)
    assert found == pytest.approx(RIGHT * [side, 1], abs=3e-5)


def test_a_contact_between_two_unknowns_with_no_gap():
    def fun(t, y, p):
        push = 4e7 * max(y[0] - y[1] - p[1], 0)
        return [np.cos(t) + p[0] - push, push]

    found = derivatives("forward", fun, [0.5, 1], [0, 0], rtol=1e-5)
    assert found == pytest.approx([2 - np.pi / 4, 0.5], abs=3e-5)


def test_a_threshold_in_other_units_whose_kink_rounds():
    def fun(t, y, p):
        return 1e-6 * wall(4e4, -1)(t, y / 1e-6, p)

    found = derivatives("adjoint", fun, [2.5e-6], [0, 2], rtol=1e-7, atol=1e-14)
    assert 1e6 * found == pytest.approx(RIGHT * [-1, 1], abs=1e-6)


def test_a_field_of_floors_at_zero():
    def fun(t, y, p):
        return 1e6 * np.maximum(p - y, 0) - np.cos(t)

    found = derivatives("adjoint", fun, np.full(24, 0.5), np.zeros(24), rtol=1e-4)
    assert found == pytest.approx(np.eye(24)[0], abs=3e-4)


def test_a_control_on_its_bound_keeps_the_derivative_from_above():
    found = derivatives("forward", lambda t, y, p: np.maximum(p, 0) - y, [1.0], [0], rtol=1e-5)
    assert found == pytest.approx(1 - np.exp(-2), abs=3e-5)


@pytest.mark.parametrize(("rate", "threshold"), [(1e10, 300), (1e9, 3000)])
def test_a_release_that_is_lost_in_rounding_is_announced(rate, threshold):
    y0, p = [threshold - 0.5], [0, threshold]
    with pytest.warns(UserWarning, match=r"At t = 1\.5\d*, component 0 .* Soften .* Give `jac`"):
        found = derivatives("forward", wall(rate, 1), y0, p, rtol=1e-5)
    assert found == pytest.approx(RIGHT, abs=2e-2)
