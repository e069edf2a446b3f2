"""`workers`: calls of `fun` side by side."""

import math
import threading
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from tests.driver.setups import laplacian
from tests.new_process import python

L = sp.csr_array(laplacian(12, 2))
U0 = np.linspace(0, 1, L.shape[0])


def fun(t, u):
    return L @ u - u**3 + np.cos(5 * t)


@pytest.mark.parametrize(
    ("form", "y0", "options"),
    [
        (fun, U0, {}),
        (fun, U0 + 0.5j, {"jac_sparsity": L}),
        (fun, U0, {"method": "gauss4", "dt": 0.1}),
        (fun, U0, {"method": "esdirk4", "bounds": (-1, 1)}),
        (mol_rk.Semilinear(L, lambda t, u: -(u**3)), U0, {}),
        (mol_rk.Linear(lambda t: (1 + t) * L), U0, {}),
    ],
)
def test_the_run_is_the_same_bit_for_bit(form, y0, options):
    one, *others = (mol_rk.solve_ivp(form, (0, 1), y0, workers=k, **options) for k in (1, 3, -1))
    for other in others:
        assert other.success and np.array_equal(one.y, other.y) and one.nfev == other.nfev
        assert other.stats.seconds["fun"] < other.stats.seconds["total"]


def test_without_workers_only_the_callers_thread_calls_fun():
    seen = set()
    mol_rk.solve_ivp(lambda t, u: seen.add(threading.get_ident()) or fun(t, u), (0, 1), U0)
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize("same_time", [False, True], ids=["stages", "colours"])
def test_two_calls_are_under_way_at_once(same_time):
    inside, met, changed = [], [], threading.Condition()

    def waiting(t, u):
        with changed:
            met.extend(other for other in inside if (other == t) == same_time)
            inside.append(t)
            changed.notify_all()
            changed.wait_for(lambda: met, 0.02)
            inside.remove(t)
        return fun(t, u)

    assert mol_rk.solve_ivp(waiting, (0, 1), U0, jac_sparsity=L, workers=2).success and met


def test_a_state_that_fun_refuses_in_any_thread_ends_the_run_as_usual():
    def refusing(t, u):
        if t > 0.5:
            raise ValueError("outside the table")
        return fun(t, u)

    with pytest.raises(ValueError, match="outside the table") as caught:
        mol_rk.solve_ivp(refusing, (0, 1), U0, workers=3)
    assert caught.value.result.t[-1] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("workers", [0, -2, 1.5, True, "all"])
def test_a_bad_number_is_refused(workers):
    with pytest.raises(ValueError, match="`workers` must be a number of threads, or -1"):
        mol_rk.solve_ivp(fun, (0, 1), U0, workers=workers)


def insulated(u):
    return len(u) ** 2 * np.diff(u, 2, prepend=u[:1], append=u[-1:])


def test_workers_meet_a_function_that_keeps_its_state():
    kept, turn = np.empty(3000), threading.Lock()

    def fun(t, u):  # as FiPy and Cantera work: set the state, then read the rate
        with turn:
            kept[:] = u
        time.sleep(1e-4)
        with turn:
            return 1e-2 * insulated(kept) - kept**3

    given = fun, (0, 1), 1 + np.cos(np.pi * (np.arange(3000) + 0.5) / 3000), "radau"
    right = mol_rk.solve_ivp(*given).y_last
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sol = mol_rk.solve_ivp(*given, workers=2)
    assert "workers" in sol.message + "".join(str(one.message) for one in said)
    assert not sol.success or sol.y_last == pytest.approx(right, abs=1e-2)


def racing(start, spoil):
    """From the time `start`, a call on another thread than the caller's is spoilt."""
    caller = threading.get_ident()

    def racy(t, u):
        time.sleep(1e-4)  # so that the other thread takes its share
        return spoil(t, u) if t >= start and threading.get_ident() != caller else fun(t, u)

    return racy


@pytest.mark.parametrize("spoil", [lambda t, u: fun(t, 1.001 * u), lambda t, u: math.sqrt(-1)])
def test_an_early_race_costs_only_the_threads(spoil):
    with pytest.warns(UserWarning, match="cannot be used with `workers`"):
        sol = mol_rk.solve_ivp(racing(0, spoil), (0, 1), U0, "radau", workers=2)
    assert np.array_equal(sol.y, mol_rk.solve_ivp(fun, (0, 1), U0, "radau").y)


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"dt": 0.05}])
def test_a_late_race_fails_the_run(options):
    late = racing(1, lambda t, u: fun(t, 1.001 * u))
    sol = mol_rk.solve_ivp(late, (0, 3), U0, "radau5", jac_sparsity=L, workers=2, **options)
    assert not sol.success and "`workers`" in sol.message and 0.5 < sol.t_last < 3


def test_parallel_code_under_numba_s_workqueue_is_refused():
    script = """
import numba, numpy as np, mol_rk

rate = numba.njit(parallel=True)(lambda y: -1.0 * y)
given = (0, 1), np.ones(9), "radau"
late = mol_rk.solve_ivp(lambda t, y: rate(y) if t > 0.5 else -y, *given, workers=2)
print(late.success, late.message)
try:
    mol_rk.solve_ivp(lambda t, y: rate(y), *given, workers=2)
except ValueError as refusal:
    print(refusal)
"""
    output = python("-c", script, NUMBA_THREADING_LAYER="workqueue")
    assert output.startswith("False") and output.count("NUMBA_THREADING_LAYER") == 2
