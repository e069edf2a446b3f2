"""The controller and the order selection, on made-up attempts."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mol_rk.control.controller import Controller
from mol_rk.control.order import OrderSelection
from mol_rk.linalg.base import SolverCosts
from mol_rk.nonlinear.newton import NewtonReport
from mol_rk.problem.failures import StepFailure
from mol_rk.steppers.base import Attempt, Failure

DIRECT, MULTIGRID = SolverCosts(20.0), SolverCosts(0.1, 0.0, 0.05, False)
KINDS = {
    "explicit": None,
    "direct": DIRECT,
    "krylov": SolverCosts(0.0, 1.0, 0.05, False),
    "multigrid": MULTIGRID,
}
ORDERS = 5, 9, 13
EASY, SLOW = NewtonReport(2, 1e-4, 1e-4), NewtonReport(8, 0.9, 0.9)
each_kind = pytest.mark.parametrize("costs", KINDS.values(), ids=KINDS)
quick = settings(derandomize=True, deadline=None, max_examples=40)


def attempt(error, costs=None, p=3, newton=EASY, **limits):
    return Attempt(None, None, None, None, error, p, newton, costs, **limits)


def failure(costs=None, **fields):
    return Failure(StepFailure("made up"), costs=costs, **fields)


def controller(costs=None, order=5, max_step=math.inf):
    return Controller([order], 1e-6, max_step, costs)


def walk(control, h, outcome, attempts):
    """The size of each attempt and whether it was accepted, where ``outcome(k, h)`` is the kth."""
    sizes, accepted = [], []
    for k in range(attempts):
        decision = control.decide(h, outcome(k, h))
        sizes.append(h)
        accepted.append(decision.accept)
        h = decision.h
    return np.array(sizes), np.array(accepted)


@each_kind
@pytest.mark.parametrize("p", [1, 2, 3, 7])
@pytest.mark.parametrize("start", [1e-6, 1e3])
def test_the_step_settles_just_below_the_longest_that_the_error_allows(costs, p, start):
    control = controller(costs, p + 1)
    sizes, accepted = walk(control, start, lambda k, h: attempt(h ** (p + 1), costs, p), 40)
    assert accepted[20:].all() and np.count_nonzero(~accepted) <= 6
    assert 0.5 < sizes[-1] <= 1
    np.testing.assert_allclose(sizes[25:], sizes[-1], rtol=1e-2)


@each_kind
@pytest.mark.parametrize("trend", [0.9, 1.1])
def test_a_changing_time_scale_is_followed_with_few_rejections(costs, trend):
    scales = trend ** np.arange(60)
    sizes, accepted = walk(
        controller(costs), 0.5, lambda k, h: attempt((h / scales[k]) ** 4, costs), 60
    )
    assert accepted.mean() > 0.9
    assert (sizes / scales).min() > 0.3


@quick
@given(
    st.sampled_from(list(KINDS.values())),
    st.lists(st.floats(0, 2) | st.floats(0, math.inf), min_size=1, max_size=12),
)
def test_any_errors_give_sane_decisions_in_any_unit_of_time(costs, errors):
    control, scaled, h, rejected = controller(costs), controller(costs), 1.0, False
    for error in errors:
        decision = control.decide(h, attempt(error, costs))
        assert decision.accept == (error <= 1)
        assert h / 100 <= decision.h <= 100 * h
        assert decision.accept or decision.h < h
        assert not rejected or decision.h <= h
        other = scaled.decide(1024 * h, attempt(error, costs))
        assert other.h == pytest.approx(1024 * decision.h)
        h, rejected = decision.h, not decision.accept


@quick
@given(st.floats(1.001, 100), st.integers(1, 9))
def test_one_rejection_is_enough_where_the_error_follows_its_order(error, p):
    h = controller().decide(1.0, attempt(error, p=p)).h
    assert 0.1 < error * h ** (p + 1) <= 1.001


@each_kind
def test_a_failure_is_retried_at_most_once_at_the_same_size(costs):
    sizes, accepted = walk(controller(costs), 1.0, lambda k, h: failure(costs, may_retry=True), 5)
    assert not accepted.any()
    assert sizes[1] <= 1 and (np.diff(sizes[1:]) < 0).all()
    assert controller(costs).decide(1.0, failure(costs)).h < 1


@each_kind
def test_the_stepper_s_bound_on_growth_holds(costs):
    assert controller(costs).decide(1.0, attempt(1e-9, costs, max_growth=2.5)).h <= 2.5


@pytest.mark.parametrize("costs", [DIRECT, MULTIGRID])
def test_steps_stay_mostly_where_newton_converges_and_recover_afterwards(costs):
    def outcome(k, h):
        rate = h * h if k < 60 else 1e-4
        if rate >= 1:
            return failure(costs)
        iterations = max(1, math.ceil(math.log(1e-3) / math.log(rate)))
        return attempt((h / 1e3) ** 4, costs, newton=NewtonReport(iterations, rate, rate))

    sizes, accepted = walk(controller(costs), 0.01, outcome, 100)
    assert accepted[:60].mean() > 0.75 and np.median(sizes[:60]) > 0.2
    assert sizes[-1] > 400


def test_expensive_factors_are_kept_through_small_changes_of_the_error():
    def changes(costs):
        def outcome(k, h):
            return attempt(h**4 * (1 + 0.05 * math.sin(k)), costs)

        return np.count_nonzero(np.diff(walk(controller(costs), 0.5, outcome, 40)[0][10:]))

    assert changes(DIRECT) <= 2 and changes(MULTIGRID) > 15


def test_after_a_jump_it_decides_as_a_new_one_does():
    used, smooth = controller(), lambda k, h: attempt(h**4)
    walk(used, 1.0, lambda k, h: [attempt(0.9), failure(), attempt(5.0)][k], 3)
    used.forget()
    np.testing.assert_equal(walk(used, 1e-3, smooth, 10), walk(controller(), 1e-3, smooth, 10))


@quick
@given(
    st.sampled_from(list(KINDS.values())),
    st.floats(-100, 100),
    st.floats(0.01, 3),
    st.floats(0.01, 3) | st.just(math.inf),
)
def test_steps_land_on_the_stop_without_a_sliver_or_passing_max_step(costs, t, h, max_step):
    control, stop, times = controller(costs, max_step=max_step), t + 1, [t]
    while times[-1] < stop and len(times) < 200:
        times.append(control.step_end(times[-1], h, stop))
    steps, wanted = np.diff(times), min(h, max_step, 1)
    assert times[-1] == stop
    assert 0.05 * wanted < steps.min() and steps.max() <= min(max_step, 1.5 * h)


def orders_for(costs, report, rtol=1e-12, selection=None, fails=False):
    """The selection after 60 steps that all give `report`, and its orders on the way."""
    selection = selection or OrderSelection(ORDERS, rtol, costs)
    orders = [selection.order]
    for _ in range(60):
        if fails:
            selection.after_failure(costs)
        selection.after_acceptance(report, 1.0, False)
        orders.append(selection.order)
    assert set(np.diff(orders)) <= {-4, 0, 4}
    return selection, orders


@pytest.mark.parametrize("costs", [DIRECT, MULTIGRID])
def test_the_order_rises_while_the_error_limits_and_falls_while_newton_does(costs):
    selection, orders = orders_for(costs, attempt(0.5, costs))
    assert orders == sorted(orders) and orders[-1] == 13
    _, orders = orders_for(costs, attempt(1e-3, costs, newton=SLOW), selection=selection)
    assert orders == sorted(orders, reverse=True) and orders[-1] == 5


@pytest.mark.parametrize("costs", [DIRECT, KINDS["krylov"], MULTIGRID])
def test_a_failure_in_every_step_lowers_the_order(costs):
    selection, orders = orders_for(costs, attempt(0.5, costs), rtol=1e-14)
    assert orders[-1] > 5
    assert orders_for(costs, attempt(1e-3, costs), selection=selection, fails=True)[1][-1] == 5


def test_the_order_falls_where_stops_keep_the_steps_short():
    def order_after(sizes):
        control = Controller(ORDERS, 1e-6, math.inf, MULTIGRID)
        return [control.decide(h, attempt(1e-6, MULTIGRID)).order for h in sizes][-1]

    assert order_after([1, 1, 1]) == 5
    assert order_after([1, 4, 4, 16, 64]) == 9


def test_a_loose_tolerance_does_not_raise_the_order_where_stages_are_expensive():
    costs = KINDS["krylov"]
    assert set(orders_for(costs, attempt(0.5, costs), rtol=1e-2)[1]) == {5}


def test_the_stepper_s_bound_on_the_order_holds():
    assert orders_for(MULTIGRID, attempt(0.5, MULTIGRID, max_order=5))[1][-1] == 5
    assert max(orders_for(MULTIGRID, attempt(0.5, MULTIGRID, max_order=9))[1]) == 9


@each_kind
def test_a_method_of_one_order_keeps_it(costs):
    control = controller(costs, order=4)
    outcomes = [attempt(0.5, costs)] * 30 + [failure(costs), attempt(0.0, costs, newton=SLOW)] * 9
    assert {control.decide(1.0, outcome).order for outcome in outcomes} == {4}
