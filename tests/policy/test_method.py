"""Which method ``"auto"`` takes, and that its answers hold."""

import logging
import pickle

import numpy as np
import pytest

import mol_rk
from pde_examples.models import MODELS

N = 512
X = 2 * np.pi * np.arange(N) / N
K = np.fft.rfftfreq(N, 1 / N)
BUMP = np.exp(np.sin(X) + np.cos(3 * X))


def spectral(symbol):
    def fun(t, u):
        return np.fft.irfft(symbol * np.fft.rfft(u))

    return fun, lambda t: np.fft.irfft(np.exp(t * symbol) * np.fft.rfft(BUMP))


def run(fun, exact, end, tol=1e-3, **options):
    sol = mol_rk.solve_ivp(fun, (0, end), exact(0), rtol=tol, atol=tol, **options)
    wanted = np.transpose([exact(t) for t in sol.t])
    assert sol.success
    assert np.sqrt(np.mean(((sol.y - wanted) / (1 + abs(wanted))) ** 2, axis=0)).max() < 3 * tol
    return sol.stats


def test_mild_stiffness_by_fft_needs_no_jacobian():
    stats = run(*spectral(-0.01 * K**2), 3)
    assert set(stats.steps_by_order) == {4} and stats.njev == stats.nlu == 0
    assert stats.nfev < 2 * N


@pytest.mark.parametrize(
    "options", [{"method": "radau"}, {"linear_solver": "krylov"}, {"predictor": "L1"}]
)
def test_radau_stays_radau_and_an_implicit_option_selects_it(options):
    stats = run(*spectral(-0.01 * K**2), 0.1, **options)
    assert min(stats.steps_by_order) >= 5


def shuffled(fun, exact):
    """So that the grid does not show."""
    order = np.random.default_rng(0).permutation(N)
    back = np.argsort(order)
    return lambda t, u: fun(t, u[back])[order], lambda t: exact(t)[order]


def test_radau_takes_over_where_rock4_would_crawl():
    fun, exact = spectral(-0.5 * K**2)  # with the factor below, RKC alone takes 700,000 calls
    stats = run(
        *shuffled(lambda t, u: (1 + 4e5 * t**3) * fun(t, u), lambda t: exact(t + 1e5 * t**4)), 3
    )
    assert stats.step_orders[-1] >= 5 and stats.nfev < 30_000


def test_dense_factors_begin_where_they_are_cheaper():
    stats = run(*shuffled(*spectral(-(K**4))), 3)  # RKC alone takes a million calls
    assert min(stats.steps_by_order) >= 5 and stats.nfev < 10 * N


def test_a_dense_jacobian_is_not_bought_before_rock4_has_cost_as_much():
    problem = shuffled(*spectral(-0.5 * K**2))
    auto, rock = (run(*problem, 3, tol=1e-6, method=method) for method in ("auto", "rock4"))
    assert auto.nfev < 1.3 * rock.nfev


def test_a_tight_tolerance_takes_few_calls():
    stats = run(*spectral(-0.01 * K**2), 3, tol=1e-9)  # RKC alone takes 100,000 calls
    assert stats.step_orders[0] == 4 and stats.nfev < 6000


def test_a_stiff_sparse_jacobian_gives_the_steps_of_radau():
    def fun(t, u):
        return 5e4 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) - u**3

    auto, radau = (mol_rk.solve_ivp(fun, (0, 1), BUMP, name) for name in ("auto", "radau"))
    assert np.array_equal(auto.y, radau.y) and auto.nfev <= radau.nfev + 5


@pytest.mark.parametrize(("rate", "order"), [(10.0, 4), (1e6, 5)])
def test_a_mean_beside_a_stencil_goes_by_the_stiffness(rate, order):
    def fun(t, u):
        return rate * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) - u.mean()

    symbol = rate * (2 * np.cos(2 * np.pi * K / N) - 2) - (K == 0)
    stats = run(fun, spectral(symbol)[1], 1)
    assert min(stats.steps_by_order) == order and stats.nfev < 1500


def test_radau_takes_over_where_the_stiffness_grows():
    def fun(t, u):
        return (1 + 1e7 * t**3) * (np.roll(u, 1) - 2 * u + np.roll(u, -1))

    decay = spectral(2 * np.cos(2 * np.pi * K / N) - 2)[1]
    stats = run(fun, lambda t: decay(t + 1e7 * t**4 / 4), 1)
    assert stats.step_orders[0] == 4 and stats.step_orders[-1] >= 5
    assert stats.nfev < 3000  # ROCK4 alone takes over 400,000


def test_radau_takes_over_where_waves_cut_the_explicit_steps():
    stats = run(*spectral(-1j * K * (K < N / 2) - 0.5), 30)
    assert stats.step_orders[0] == 4 and stats.nfev < 2000  # ROCK4 alone takes about 20,000


def test_explicit_steps_are_controlled_as_those_of_rock4_itself():
    auto, rock = (run(*spectral(-0.01 * K**2), 1, method=method) for method in ("auto", "rock4"))
    assert auto.step_sizes == pytest.approx(rock.step_sizes, rel=0.05)


def test_a_mean_puts_radau_off():
    model = MODELS["nonlocal_ac"](128)
    given = model.fun, model.t_span, model.y0
    auto, rock = (mol_rk.solve_ivp(*given, method, atol=1e-3) for method in ("auto", "rock4"))
    assert set(auto.stats.steps_by_order) == {4} and auto.nfev < 1.1 * rock.nfev


def test_radau_takes_over_at_the_order_that_suits_its_solver():
    def fun(t, u):
        return (1 + 1e7 * t**3) * (np.roll(u, 1) - 2 * u + np.roll(u, -1))

    start = np.tile(BUMP, 4)
    auto, radau = (mol_rk.solve_ivp(fun, (0, 1), start, m, rtol=1e-2) for m in ("auto", "radau"))
    orders = auto.stats.step_orders
    assert orders[0] == 4 and orders[orders > 4][1] == radau.stats.step_orders[0] == 9


def methods_of(stats):
    return [(one.choice, one.reason) for one in stats.decisions if one.topic == "method"]


@pytest.mark.parametrize(
    ("options", "choice", "reason"),
    [
        ({"method": "esdirk4"}, "esdirk4", "`method`"),
        ({"jac": -np.eye(N)}, "radau", "`jac`"),
        ({"linear_solver": "lu"}, "radau", "`linear_solver`"),
        ({"dt": 0.5}, "radau", "`dt`"),
        ({"mass": lambda t, u: np.ones(N)}, "radau", "`mass`"),
        ({}, "rock4", "mildly stiff"),
    ],
)
def test_the_choice_is_recorded_with_its_reason(options, choice, reason):
    ((chosen, why),) = methods_of(mol_rk.solve_ivp(lambda t, u: -u, (0, 1), BUMP, **options).stats)
    assert chosen == choice and reason in why


def test_a_run_explains_itself_in_print_and_in_the_log(caplog):
    def fun(t, u):
        return -(1 + 1e7 * abs(t) ** 3) * (np.roll(u, 1) - 2 * u + np.roll(u, -1))

    with caplog.at_level(logging.DEBUG, "mol_rk"):
        sol = mol_rk.solve_ivp(fun, (0, -1), BUMP)
    records = sol.stats.decisions
    assert {"method", "jacobian", "linear_solver"} <= {record.topic for record in records}
    times = [record.t for record in records]
    assert times == sorted(times, reverse=True) and times[0] == 0 > times[-1] > -1
    assert all(record.choice in repr(sol) and record.reason in repr(sol) for record in records)
    said = {level: [] for level in (logging.INFO, logging.DEBUG)}
    for entry in caplog.records:
        said[entry.levelno].append(entry.getMessage())
    assert said[logging.INFO] == list(map(str, records))
    assert len(said[logging.DEBUG]) == sol.stats.steps
    assert pickle.loads(pickle.dumps(sol)).stats.decisions == records


@pytest.mark.parametrize("rate", [1e9, 1e13])
def test_radau_goes_on_where_a_stiff_term_stops_rock4(rate):
    sol = mol_rk.solve_ivp(lambda t, u: -u - rate * (t > 1) * (u - 2), (0, 2), BUMP, tstops=[1])
    assert sol.success and sol.y_last == pytest.approx(2, rel=1e-3) and sol.nfev < 3000
    assert [choice for choice, _ in methods_of(sol.stats)][:2] == ["rock4", "radau"]
