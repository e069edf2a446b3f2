"""The check of the Jacobian in use, alone and in runs whose stiff terms switch off."""

import numpy as np
import pytest

import mol_rk
from mol_rk.nonlinear.jacobian.check import JacobianCheck, OverstatedStiffness, Point
from mol_rk.problem.norm import error_norm
from mol_rk.problem.space import Space
from mol_rk.problem.system import Equations, build_system
from mol_rk.problem.transform import StateTransform
from tests.generated.judge import judge

RATES, Y = np.array([1.0, 10.0, 1e6]), np.array([1.0, -2.0, 3.0])


def checker(fun=lambda t, y: -RATES * y, adaptive=True):
    transform = StateTransform(3, False, 1.0)
    system = build_system(Equations(fun), transform, Space(3, 1e-6, 1e-6), 3)
    return JacobianCheck(system, adaptive), system


def check(factors, residual=1.0, adaptive=True):
    """The calls that check a Jacobian whose entries are `factors` times the true ones."""
    checking, system = checker(adaptive=adaptive)
    point = Point(0.0, Y, -RATES * Y, np.full(3, residual))
    checking.check(np.diag(-RATES * factors), point, 0.1, 0, error_norm(system.space, Y))
    return system.stats.nfev


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("factor", [1.0, 1.5, 1e-3])
def test_what_newton_would_notice_itself_passes_for_a_call_or_two(factor, adaptive):
    assert check(factor, adaptive=adaptive) <= 1 + adaptive


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("component", range(3))
def test_an_overstated_stiffness_is_named(component, adaptive):
    with pytest.raises(OverstatedStiffness, match=f"component {component}"):
        check(np.where(np.arange(3) == component, 1e6, 1.0), adaptive=adaptive)


def test_an_overstatement_that_hides_no_residual_passes():
    assert check(1e6, residual=1e-14) == 2


def test_a_check_falls_due_as_hidden_errors_add_up():
    checking, _ = checker()
    due = [checking.is_due(0.01) for _ in range(1000)]
    assert not due[0] and due[-1] and due == sorted(due)
    assert checker()[0].is_due(np.nan)


def test_the_probe_moves_each_component_a_little_and_none_across_zero():
    y = np.array([0.0, -1e-30, 5.0])
    v = checker()[0].direction(y)
    assert v.all() and abs(v).max() < 1e-3
    np.testing.assert_array_equal(np.sign(y + v), [1, -1, 1])


def test_terms_that_cancel_by_chance_are_no_overstatement():
    """Row 0 is blind to the first probe. The Jacobian's diagonal is right, and its coupling old."""
    v, true = np.abs(checker()[0].direction(Y)), np.diag(-RATES)
    true[0] = -1e6, 1e6 * v[0] / v[1], 0
    checking, system = checker(lambda t, y: true @ y, adaptive=False)
    point = Point(0.0, Y, true @ Y, np.ones(3))
    checking.check(np.diag(true.diagonal()), point, 0.1, 0, error_norm(system.space, Y))
    assert system.stats.nfev == 2


@pytest.mark.parametrize("with_jac", [False, True])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
@pytest.mark.parametrize("penalty", [1e4, 1e5, 1e6, 1e7])
def test_a_tank_overflows_and_then_empties(penalty, rtol, with_jac):
    def fun(t, y):
        return np.cos(t) - penalty * np.maximum(y - 1, 0)

    jac = (lambda t, y: [[-penalty * (y[0] > 1)]]) if with_jac else None
    sol = mol_rk.solve_ivp(fun, (0, 4.5), [0.5], jac=jac, rtol=rtol, atol=rtol / 1e3)
    assert sol.success and sol.y_last[0] == pytest.approx(np.sin(4.5), abs=10 * rtol)
    assert sol.nfev <= 10_000


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
@pytest.mark.parametrize("seed", range(6))
def test_vapour_condenses_again_and_again(method, seed):
    """The vapour follows Skorokhod's reflection of its supply, and the liquid takes the rest."""
    rng = np.random.default_rng(seed)
    penalty, drift, level = 10 ** rng.uniform(6, 9), rng.uniform(0, 0.5), seed % 2

    def fun(t, y):
        condensing = penalty * max(y[0] - level, 0)
        return [np.cos(t) + drift - condensing, condensing]

    t = np.linspace(0, 14, 14_001)
    supply = level - 0.5 + np.sin(t) + drift * t
    liquid = np.maximum.accumulate(np.maximum(supply - level, 0))
    options = {"t_eval": t[::50], "rtol": 1e-4, "atol": 1e-4}
    sol = mol_rk.solve_ivp(fun, (0, 14), [level - 0.5, 0], method, **options)
    assert sol.success
    np.testing.assert_allclose(sol.y, np.array([supply - liquid, liquid])[:, ::50], 1e-3, 1e-3)


def test_a_cell_that_has_stalled_near_zero_is_not_hidden_by_its_neighbours():
    """This generated problem has a penalty in a single cell of a fine mesh."""
    assert judge(1108).error < 10
