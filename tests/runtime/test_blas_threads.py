"""BLAS has one thread during a sparse run, and its own number again afterwards."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import pytest
import scipy.integrate
import threadpoolctl

import mol_rk
from mol_rk.runtime import blas_threads
from tests.driver.setups import first_mode, laplacian
from tests.new_process import python

PATIENCE = 60  # seconds; only a failing test waits this long


def threads():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}


def run(callback):
    mode, _ = first_mode(300)
    fun = mol_rk.Linear(laplacian(300))
    return mol_rk.solve_ivp(fun, (0, 0.01), mode, max_step=0.003, callback=callback)


@pytest.fixture
def two_threads():
    """Set from a thread that then ends, since threadpoolctl gives a living one sole control."""

    def elsewhere(function, *args):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *args).result()

    limiter = elsewhere(threadpoolctl.threadpool_limits, 2, "blas")
    if threads() != {2}:
        pytest.skip("this BLAS has no thread pool that the whole process shares")
    yield
    elsewhere(limiter.restore_original_limits)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_runs_on_two_threads_may_end_in_either_order(two_threads, order):
    def start(pool):
        inside, release = threading.Event(), threading.Event()
        future = pool.submit(run, lambda t, y: inside.set() or release.wait(PATIENCE))
        assert inside.wait(PATIENCE)
        return future, release

    seen = []
    with ThreadPoolExecutor(2) as pool:
        runs = start(pool), start(pool)
        for future, release in (runs[k] for k in order):
            seen.append(threads())
            release.set()
            assert future.result().success
        assert [*seen, threads()] == [{1}, {1}, {2}]
        # The workers still live, and must not have kept the control of the limit.
        run(lambda t, y: seen.append(threads()) or True)
        assert (seen[-1], threads()) == ({1}, {2})


@pytest.mark.parametrize(("size", "expected"), [(299, {2}), (300, {1})])
def test_radau_and_solve_ivp_limit_the_same_runs(two_threads, size, expected):
    A, (mode, _) = laplacian(size), first_mode(size)
    controller = threadpoolctl.ThreadpoolController().select(user_api="blas")
    seen = set()

    def fun(t, y):
        if t > 0:
            seen.update(library.num_threads for library in controller.lib_controllers)
        return A @ y

    for solve, method in (mol_rk.solve_ivp, "radau"), (scipy.integrate.solve_ivp, mol_rk.Radau):
        seen.clear()
        assert solve(fun, (0, 0.01), mode, method, jac=A).success
        assert (seen, threads()) == (expected, {2})


class PerThreadBlas(threading.local):
    user_api, internal_api, filepath, num_threads = "blas", "mkl", "late", 4

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def load_blas(monkeypatch):
    """Imports a stand-in for a module that brings a BLAS, which the search then finds."""

    def load():
        library, search = PerThreadBlas(), threadpoolctl.ThreadpoolController.__init__

        def search_finding_it(self):
            search(self)
            self.lib_controllers.append(library)

        monkeypatch.setattr(threadpoolctl.ThreadpoolController, "__init__", search_finding_it)
        monkeypatch.setitem(sys.modules, "brings_a_blas", ModuleType("brings_a_blas"))
        return library

    yield load
    blas_threads._controller.cache_clear()


def test_a_blas_that_loads_during_the_run_is_limited(load_blas):
    late, seen = [], []
    run(lambda t, y: seen.append(late[0].num_threads) if late else late.append(load_blas()))
    assert set(seen) == {1} and late[0].num_threads == 4


def test_a_limit_for_each_thread_is_restored_in_each(load_blas):
    library, both = load_blas(), threading.Barrier(2, timeout=PATIENCE)

    def during_and_after(_):
        with blas_threads.one_blas_thread(300):
            both.wait()
            during = library.num_threads
        return during, library.num_threads

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(during_and_after, range(2))) == [(1, 4), (1, 4)]


def test_the_openmp_build_of_openblas_is_left_alone(load_blas):
    library, seen = load_blas(), []
    library.internal_api, library.threading_layer = "openblas", "openmp"
    run(lambda t, y: seen.append(library.num_threads))
    assert set(seen) == {4}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
def test_a_child_that_is_forked_while_another_thread_steps_has_its_threads():
    script = """
import os, signal, threading, warnings, threadpoolctl, mol_rk
from mol_rk.runtime.blas_threads import one_blas_thread

warnings.simplefilter("ignore", DeprecationWarning)  # of a fork beside a thread
blas = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
counts = lambda: [library.num_threads for library in blas]
before, done, statuses = counts(), threading.Event(), set()

def stepping():
    while not done.is_set():
        with one_blas_thread(300):
            pass

thread = threading.Thread(target=stepping)
thread.start()
for _ in range(20):
    if not (child := os.fork()):
        signal.alarm(20)
        at_first = counts()
        with one_blas_thread(300):
            pass
        os._exit(not at_first == counts() == before)
    statuses.add(os.waitpid(child, 0)[1])
done.set()
print(statuses)
"""
    assert python("-c", script, OPENBLAS_NUM_THREADS="2").strip() == "{0}"
