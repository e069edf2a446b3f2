"""When the Jacobian is renewed, on made-up rates of Newton's iteration."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mol_rk.linalg.base import SolverCosts
from mol_rk.nonlinear.jacobian.reuse import ReusePolicy

CHEAP, EXPENSIVE = SolverCosts(1.0), SolverCosts(30.0)
MULTIGRID = SolverCosts(0.1, 0.0, 0.05, False)
KINDS = CHEAP, EXPENSIVE, MULTIGRID


def step(policy, rate, costs=CHEAP, price=1.0):
    policy.after_success(rate, price, costs)
    return policy


def renewals(rate_at, costs=CHEAP, price=1.0, new_shifts=False):
    """How often in 200 steps a Jacobian is renewed, if its age sets the rate."""
    policy, age, count = ReusePolicy(constant=False), 0, 0
    for _ in range(200):
        age += 1
        if step(policy, rate_at(age), costs, price).is_due(new_shifts):
            policy.renewed()
            assert policy.is_current and not policy.is_due(True)
            age, count = 0, count + 1
    return count


@pytest.mark.parametrize("costs", KINDS)
def test_a_quick_iteration_keeps_its_jacobian_and_a_slow_one_never_does(costs):
    assert renewals(lambda age: 1e-8, costs, new_shifts=True) == 0
    assert renewals(lambda age: 0.8, costs, price=1e6) == 200


def test_the_more_a_renewal_costs_the_longer_a_jacobian_is_kept():
    def ageing(age):
        return 0.002 * age

    assert 0 < renewals(ageing, price=50.0) < renewals(ageing)
    assert 0 < renewals(ageing, EXPENSIVE) < renewals(ageing)
    # Factors that are made anyway add nothing to the cost.
    assert renewals(ageing, EXPENSIVE, new_shifts=True) > renewals(ageing, EXPENSIVE)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(KINDS), st.floats(0, 0.3), st.floats(0, 0.3), st.floats(0, 100))
def test_a_slower_rate_or_new_shifts_never_put_a_renewal_off(costs, rate, more, price):
    quick, slow = (step(ReusePolicy(False), r, costs, price) for r in (rate, rate + more))
    assert quick.is_due(False) <= slow.is_due(False) <= slow.is_due(True)


def test_a_failure_renews_only_a_jacobian_that_could_be_better():
    policy = step(ReusePolicy(constant=False), 0.0)
    assert not policy.is_current
    policy.after_failure(mid_step=False)
    assert policy.is_due(False)
    policy.renewed()
    policy.after_failure(mid_step=False)
    assert not policy.is_due(True)
    policy.after_failure(mid_step=True)
    assert policy.is_due(False)


def test_a_jump_in_the_problem_calls_for_a_new_jacobian():
    policy = ReusePolicy(constant=False)
    policy.expire()
    assert policy.is_due(False) and not policy.is_current


def test_a_constant_jacobian_is_never_renewed():
    policy = ReusePolicy(constant=True)
    for event in lambda: step(policy, 0.9), lambda: policy.after_failure(True), policy.expire:
        event()
        assert policy.is_current and not policy.is_due(True)
