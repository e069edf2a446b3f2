import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st

import mol_rk
from tests.driver.setups import setups

CLOCK = mol_rk.Linear([[0.0]], 1.0)


def event(function, terminal=False, direction=0):
    function.terminal, function.direction = terminal, direction
    return function


def in_one_step(events, **options):
    return mol_rk.solve_ivp(CLOCK, (0, 1), [0], events=events, first_step=1, **options)


@setups()
def test_two_roots_in_a_step_and_one_on_its_end(setup):
    events = [lambda t, y: (y[0] - 0.3) * (y[0] - 0.301), lambda t, y: t - 1, lambda t, y: 2 - t]
    options = {} if setup.fixed else {"first_step": 1}
    sol = setup.solve(CLOCK, (0, 2), [0], 2, events=events, tstops=[1], **options)
    assert sol.t[1] == 1
    np.testing.assert_allclose(sol.t_events[0], [0.3, 0.301], atol=1e-5)
    np.testing.assert_allclose(sol.y_events[0], [[0.3], [0.301]], atol=1e-12)
    np.testing.assert_array_equal(sol.t_events[1:], [[1], [2]])


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.floats(1e-3, 0.9), st.floats(-6, -1.1), st.sampled_from([1e-200, 1, -1e200]))
def test_any_pair_of_roots(first, log_gap, scale):
    second = first + 10**log_gap
    sol = in_one_step(lambda t, y: scale * (t - first) * (t - second))
    np.testing.assert_allclose(sol.t_events[0], [first, second], rtol=1e-13)


@pytest.mark.parametrize("count", [3, 10, 41])
def test_a_function_that_is_faster_than_the_solution(count):
    sol = in_one_step(lambda t, y: np.cos(count * np.pi * t))
    np.testing.assert_allclose(sol.t_events[0], (np.arange(count) + 0.5) / count)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("direction", [-1, 0, 1])
@pytest.mark.parametrize("terminal", [False, True, 3])
@pytest.mark.parametrize("component", [0, 1])
def test_agreement_with_scipy(way, direction, terminal, component):
    if terminal == 3 and scipy.__version__.startswith("1.12."):
        pytest.skip("this SciPy takes no count")
    arguments = lambda t, y, w: [w * y[1], -w * y[0]], (0, 10 * way), [0, 1]
    options = {"args": (2.0,), "rtol": 1e-8, "atol": 1e-8, "dense_output": True}
    options["events"] = event(lambda t, y, w: y[component], terminal, direction)
    ours = mol_rk.solve_ivp(*arguments, **options)
    theirs = scipy.integrate.solve_ivp(*arguments, "DOP853", **options)
    assert (ours.status, ours.message) == (theirs.status, theirs.message)
    np.testing.assert_allclose(ours.t_events, theirs.t_events, atol=1e-6)
    np.testing.assert_allclose(ours.y_events, theirs.y_events, atol=1e-6)
    np.testing.assert_allclose(ours.sol(ours.t[-1]), theirs.y[:, -1], atol=1e-6)


@setups()
def test_an_endless_span_with_a_terminal_event(setup):
    options = {"events": event(lambda t, y: y[0] - 0.5, True), "t_eval": [0.5, 1]}
    options |= {"dt": 0.05} if setup.fixed else {}
    sol = setup.solve(mol_rk.Linear([[-1.0]]), (0, np.inf), [1], **options)
    assert sol.status == 1 and sol.t.tolist() == [0.5]
    assert sol.t_last == sol.t_events[0][0] == pytest.approx(np.log(2), abs=3e-3)
    assert sol.y_last == pytest.approx(0.5, abs=1e-12)


def test_only_events_before_a_terminal_one_are_kept():
    sol = in_one_step(
        [lambda t, y: t - 0.7, event(lambda t, y: t - 0.5, True), lambda t, y: t - 0.2]
    )
    assert [list(times) for times in sol.t_events] == [[], [0.5], [pytest.approx(0.2)]]


@pytest.mark.parametrize(
    "function",
    [
        lambda t, y: t < 0.4,
        lambda t, y: max(0.0, 0.4 - t),
        lambda t, y: 1 if t < 0.4 else -1,
        lambda t, y: np.inf if t < 0.1 else 0.4 - t,
        lambda t, y: 0.4 - y,
    ],
)
def test_functions_that_are_not_smooth(function):
    np.testing.assert_allclose(in_one_step(function).t_events[0], [0.4], rtol=1e-12)


def test_a_start_that_is_tangent_to_zero_is_no_fall():
    falls = event(lambda t, y: y[0], True, -1)
    sol = mol_rk.solve_ivp(lambda t, y: [t**4], (0, 1), [0], events=falls, first_step=0.01)
    assert sol.status == 0


def test_a_root_next_to_the_edge_of_the_functions_domain():
    assert in_one_step(event(lambda t, y: np.sqrt(0.5 - t) - 0.01, True)).t_last == pytest.approx(
        0.4999
    )
    with pytest.warns(UserWarning, match="`events` is NaN") as caught:
        sol = mol_rk.solve_ivp(
            CLOCK, (0, 1), [0], dt=0.25, events=lambda t, y: np.sqrt(abs(t - 0.5) - 0.2) - 0.1
        )
    assert len(caught) == 1 and caught[0].filename == __file__
    np.testing.assert_allclose(sol.t_events[0], [0.29, 0.71])


def test_complex_states_reach_the_function():
    sol = mol_rk.solve_ivp(lambda t, y: 1j * y, (0, 2), [1 + 0j], events=lambda t, y: y[0].real)
    np.testing.assert_allclose(sol.y_events[0], [[1j]], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_vector_is_one_event_for_each_entry(seed):
    rng = np.random.default_rng(seed)
    levels = np.array([0.0, 0.9999, 2.0, *rng.uniform(-1, 1, 3)])
    directions, terminal = rng.integers(-1, 2, 6), [0, 0, 1, 0, 0, 3]

    def together(t, y):
        return (y[0] - levels).reshape(2, 3)

    together.direction, together.terminal = directions.reshape(2, 3), np.reshape(terminal, (2, 3))
    apart = [lambda t, y, level=level: y[0] - level for level in levels]
    for event, direction, count in zip(apart, directions, terminal, strict=True):
        event.direction, event.terminal = direction, count
    problem, last = (lambda t, y: [y[1], -y[0]], (0, 30), [0.0, 1.0]), lambda t, y: t - 1
    ours = mol_rk.solve_ivp(*problem, events=[together, last], rtol=1e-7)
    theirs = mol_rk.solve_ivp(*problem, events=[*apart, last], rtol=1e-7)
    assert ours.status == 1 and len(ours.t_events) == 7 and len(ours.t_events[1])
    for k, level in enumerate(levels):
        np.testing.assert_array_equal(ours.t_events[k], theirs.t_events[k])
        np.testing.assert_array_equal(ours.y_events[k], theirs.y_events[k])
        np.testing.assert_allclose(np.sin(ours.t_events[k]), level, atol=1e-5)


def swing(t, y):
    return [y[1], -y[0]]


@pytest.mark.parametrize("level", np.linspace(-0.7, 0.7, 8))
def test_a_run_goes_on_from_its_event(level):
    def falls(t, y):
        return y[0] - level

    falls.terminal, falls.direction = True, -1
    first = mol_rk.solve_ivp(swing, (0, 20), [1, 0], events=falls)
    second = mol_rk.solve_ivp(swing, (first.t_last, 20), first.y_last, events=falls)
    assert second.t_last - first.t_last == pytest.approx(2 * np.pi, rel=1e-2)


def legs(fun, span, y, events, **options):
    """The times of each event, from runs that each go on from the last one's end."""
    t, times = span[0], []
    for _ in range(30):
        sol = mol_rk.solve_ivp(fun, (t, span[1]), y, events=events, **options)
        times.append(sol.t_events)
        t, y = sol.t_last, sol.y_last
        if sol.status != 1:
            break
    assert sol.status == 0
    return [np.concatenate(parts) for parts in zip(*times, strict=True)]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("direction", [-1, 0, 1])
def test_runs_that_go_on_find_each_root_once(way, direction):
    def levels(t, y):  # the second is the first but for rounding
        return [y[0] - 0.3, 3 * y[0] - 0.9, y[1], np.sin(2 * t + 1), abs(t) - 2]

    problem, tight = (swing, (0, 7 * way), [1, 0]), {"rtol": 1e-6, "atol": 1e-6}
    whole = mol_rk.solve_ivp(*problem, events=event(levels, False, direction), **tight)
    found = legs(*problem, event(levels, True, direction), **tight)
    for ours, right in zip(found, whole.t_events, strict=True):
        np.testing.assert_allclose(ours, right, atol=1e-4)


def test_a_run_goes_on_from_a_time_on_its_grid():
    events = event(lambda t, y: t - np.array([0.5, 0.7]), True)
    found = legs(swing, (0, 1), [1, 0], events, dt=0.1, estimate_error=True, rtol=1e-2, atol=1e-2)
    np.testing.assert_allclose(found, [[0.5], [0.7]], rtol=1e-15)


@pytest.mark.parametrize("level", [0.2, 0.3, 0.5, 0.6])
def test_a_run_goes_on_from_an_algebraic_unknown_s_event(level):
    def fun(t, y):
        return [-y[0], y[0] - y[1] ** 3]

    found = legs(fun, (0, 6), [1, 1], event(lambda t, y: y[1] - level, True), mass=[1, 0])
    assert found[0] == pytest.approx([-3 * np.log(level)], abs=1e-2)


def test_a_root_a_rounding_error_after_a_fresh_start_is_found():
    reached = event(lambda t, y: y[0] - 1, True)
    sol = mol_rk.solve_ivp(CLOCK, (1, 2), [np.nextafter(1, 0)], events=reached)
    assert sol.status == 1 and sol.t_last == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("direction", [-1, 0])
@pytest.mark.parametrize("level", [0.45, 0.55, 0.8])
def test_a_run_goes_on_from_a_stiff_unknown_s_event(level, direction):
    def fun(t, y):
        return [-y[0], 1e5 * (y[0] ** 2 - y[1])]

    found = legs(fun, (0, 3), [1, 1], event(lambda t, y: y[1] - level, True, direction))
    assert found[0] == pytest.approx([-np.log(level) / 2], abs=2e-3)


def test_a_crossing_that_looks_like_an_initial_layer_is_still_reported():
    def fun(t, y):
        return -1e5 * (y - 1.001 - t) + 1

    sol = mol_rk.solve_ivp(fun, (0, 1), [1 - 1e-15], events=event(lambda t, y: y[0] - 1, True))
    assert sol.status == 1 and sol.y_last == pytest.approx(1, abs=1e-2)


def test_a_ball_bounces_lower_and_lower():
    t, y, lands = 0, [0.5, 0], event(lambda t, y: y[0], True, -1)
    for k in range(12):
        sol = mol_rk.solve_ivp(lambda t, y: [y[1], -1], (t, 3), y, events=lands)
        t, y = sol.t_last, sol.y_last * [1, -0.5]
        assert t == pytest.approx(3 - 2 * 0.5**k, abs=1e-6)
