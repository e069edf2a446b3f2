"""How many cores may be used, and a pool of threads that runs tasks side by side.

Numba's parallel layers and OpenMP are not used: some abort after a fork, some when two threads
enter them at once, and their choice is the user's to make for the whole process.
"""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# Set by the launchers of Open MPI, of MPICH and its relatives, and by any that speaks PMIx.
_MPI_VARIABLES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"
# The seconds that a fork waits for a thread of the pool, which may be busy for another run.
_FORK_PATIENCE = 0.1


def usable_cores() -> int:
    """The cores that joblib counts for this process, and at most ``OMP_NUM_THREADS``.

    A process that MPI has launched takes one, unless ``OMP_NUM_THREADS`` grants it more.
    """
    from joblib import cpu_count

    cores = cpu_count()
    # OpenMP allows a list, with one number for each level of nesting.
    with suppress(ValueError):
        if (wanted := int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0])) > 0:
            return min(cores, wanted)
    return 1 if any(name in os.environ for name in _MPI_VARIABLES) else cores


def side_by_side(tasks: Sequence[Callable[[], T]], threads: int | None = None) -> list[T]:
    """Run the tasks on at most `threads` threads. The caller's is one, and takes the first task.

    By default each task may have a thread. The results are in the order of the tasks, which must
    not wait for each other. They see the caller's context variables and `numpy.errstate`.

    After an exception or Ctrl-C no more tasks are begun, and those begun are waited for. Of
    several exceptions, the earliest task's is raised. Calls may be nested, or come from several
    threads at once.
    """
    helpers = min(len(tasks), len(tasks) if threads is None else threads) - 1
    if helpers <= 0:
        return [task() for task in tasks]
    batch = _Batch(tasks)
    locks = [threading.Lock() for _ in range(helpers)]
    errors = np.geterr()
    try:
        _pool.submit(
            [partial(contextvars.copy_context().run, batch.help, lock, errors) for lock in locks]
        )
        batch.run(0, tasks[0])
        batch.work()
        _wait(locks)
    except BaseException:
        batch.pending.clear()
        _wait(locks)
        raise
    return batch.outcome()


class _Batch:
    """Each thread takes the next task, so the caller never waits for one that is slow to wake."""

    def __init__(self, tasks: Sequence[Callable[[], Any]]) -> None:
        self.pending = deque(enumerate(tasks[1:], 1))
        self._results: list[Any] = [None] * len(tasks)
        self._failures: dict[int, BaseException] = {}

    def help(self, busy: threading.Lock, errors: Any) -> None:
        with busy, np.errstate(**errors):
            self.work()

    def work(self) -> None:
        while True:
            try:
                index, task = self.pending.popleft()
            except IndexError:
                return
            self.run(index, task)

    def run(self, index: int, task: Callable[[], Any]) -> None:
        try:
            self._results[index] = task()
        except BaseException as error:
            self.pending.clear()
            self._failures[index if isinstance(error, Exception) else -1] = error

    def outcome(self) -> list[Any]:
        try:
            if self._failures:
                raise self._failures[min(self._failures)]
            return self._results
        finally:
            self._failures.clear()  # a traceback refers to this object


def _wait(locks: list[threading.Lock]) -> None:
    for lock in locks:
        with lock:
            pass


class _Pool:
    """Threads that are started on demand, and then sleep until there is work."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def submit(self, jobs: Sequence[Callable[[], None]]) -> None:
        with suppress(RuntimeError):  # if the system refuses a thread, the caller does the work
            while len(self._threads) < len(jobs):
                thread = threading.Thread(target=self._serve, name="mol_rk", daemon=True)
                thread.start()
                self._threads.append(thread)
        for job in jobs[: len(self._threads)]:
            self._jobs.put(job)

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            job()
            del job  # it would keep its results alive

    def close(self) -> None:
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(_FORK_PATIENCE)


_pool = _Pool()


def _forget_pool() -> None:
    global _pool
    _pool = _Pool()


def _close_pool() -> None:
    """A child inherits no thread, and Python warns of a fork while there are any."""
    pool = _pool
    _forget_pool()
    pool.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_close_pool, after_in_child=_forget_pool)
