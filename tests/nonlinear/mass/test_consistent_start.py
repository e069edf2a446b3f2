"""Poor guesses of algebraic unknowns, which must never move the differential ones."""

import numpy as np
import pytest

import mol_rk

pytestmark = pytest.mark.filterwarnings("ignore:`y0` is inconsistent")


def tank(t, y):
    return [-y[1], y[0] - y[1] * abs(y[1])]


def test_a_flow_is_guessed_as_zero():
    sol = mol_rk.solve_ivp(tank, (0, 1), [4, 0], mass=[1, 0])
    assert sol.success and sol.y_last == pytest.approx([2.25, 1.5], rel=1e-2)


@pytest.mark.parametrize("method", ["radau", "sdirk4"])
@pytest.mark.parametrize("units", [[1, 1], [-1e5, -1e-3], [1e-3, 1e6]])
def test_it_is_found_with_the_exact_jacobian_in_any_units(units, method):
    units = np.array(units)

    def jac(t, y):
        return units[:, None] * [[0, -1], [1, -2 * abs(y[1] / units[1])]] / units

    sol = mol_rk.solve_ivp(
        lambda t, y: units * tank(t, y / units),
        (0, 1),
        units * [4, 0],
        method,
        mass=[1, 0],
        jac=jac,
    )
    np.testing.assert_allclose(sol.y[:, [0, -1]].T / units, [[4, 2], [2.25, 1.5]], rtol=2e-3)


def test_a_guess_in_a_dead_zone():
    def fun(t, y):
        return [-y[1], y[0] - np.sign(y[1]) * max(abs(y[1]) - 50, 0)]

    sol = mol_rk.solve_ivp(fun, (0, 0.01), [-4, 0], mass=[1, 0])
    assert sol.y[:, 0] == pytest.approx([-4, -54])


def test_a_flat_constraint_beside_one_of_index_two():
    def fun(t, y):
        return [*tank(t, y[:2]), y[3], y[2] - np.sin(t)]

    sol = mol_rk.solve_ivp(fun, (0, 1), [4, 0, 0, 0], mass=[1, 0, 1, 0])
    assert sol.y[:, 0] == pytest.approx([4, 2, 0, 1], abs=1e-5)
    assert sol.y_last == pytest.approx([2.25, 1.5, np.sin(1), np.cos(1)], rel=1e-2)


@pytest.mark.parametrize("with_jac", [False, True])
@pytest.mark.parametrize("volts", [15, -2, -15])
def test_a_guess_far_up_or_down_an_exponential(volts, with_jac):
    def fun(t, y):
        return [-y[0], 1e-12 * np.expm1(y[1] / 0.026) - y[0]]

    def jac(t, y):
        return [[-1, 0], [-1, 1e-12 / 0.026 * np.exp(y[1] / 0.026)]]

    sol = mol_rk.solve_ivp(fun, (0, 1), [1, volts], mass=[1, 0], jac=jac if with_jac else None)
    assert sol.success and sol.y[:, 0] == pytest.approx([1, 0.026 * np.log(1e12)], rel=1e-5)


def test_one_poor_guess_among_many_is_not_lost_in_the_mean():
    """Each Newton correction is a hundredth of one tolerance."""
    y0, mass = np.full(400, 1e3), np.ones(400)
    y0[7], mass[7] = 1005, 0

    def fun(t, y):
        return np.where(mass, 0, np.expm1(100 * (y - 1e3)))

    sol = mol_rk.solve_ivp(fun, (0, 1), y0, mass=mass)
    assert sol.success and sol.y[7, 0] == pytest.approx(1e3, abs=1)


@pytest.mark.parametrize("atol", [0, 1e-30])
def test_no_atol_makes_a_flat_constraint_pass_for_index_two(atol):
    sol = mol_rk.solve_ivp(tank, (0, 1), [4, 0], mass=[1, 0], atol=atol)
    assert sol.y[0, 0] == 4 and sol.y_last == pytest.approx([2.25, 1.5], rel=1e-2)


def test_a_mass_that_vanishes_only_at_the_start_is_no_constraint():
    sol = mol_rk.solve_ivp(lambda t, y: 1 - y, (0, 0.1), [0.0], mass=lambda t, y: y)
    assert not sol.success and sol.y_last == 0 and "`mass` vanishes" in sol.message
