"""Holds BLAS to one thread during a sparse run.

Such a run's BLAS calls are too thin to gain from threads, whose spinning slows the rest.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

# Unknowns from which BLAS may wake its threads. A smaller run would only pay for setting the limit.
_LIMIT_FROM = 300


class _Limits:
    """The runs that share some limits, and the thread counts to restore after the last of them."""

    def __init__(self) -> None:
        self.runs = 0
        self._original: dict[str, tuple[Any, int]] = {}

    def lower(self, library: Any) -> None:
        if (threads := library.num_threads) in (1, None):
            return
        library.set_num_threads(1)
        # The call has no effect while another thread holds a limit of its own.
        if library.num_threads == 1:
            self._original.setdefault(library.filepath, (library, threads))

    def leave(self) -> None:
        self.runs -= 1
        self.restore_if_idle()

    def restore_if_idle(self) -> None:
        while not self.runs and self._original:
            library, threads = self._original.popitem()[1]
            library.set_num_threads(threads)


class _ThreadLimits(_Limits, threading.local):
    controller: Any = None  # the libraries that this thread last lowered


_lock = threading.RLock()
_process, _thread = _Limits(), _ThreadLimits()


@contextmanager
def one_blas_thread(unknowns: int) -> Iterator[None]:
    """Limit BLAS if the run is large enough. Runs may overlap in any order, on any threads."""
    if unknowns < _LIMIT_FROM:
        yield
        return
    with _lock:
        _process.runs += 1
        _thread.runs += 1
    try:
        _thread.controller = None
        limit_new_libraries()
        yield
    finally:
        with _lock:
            _process.leave()
            _thread.leave()
            _release_control()


def limit_new_libraries() -> None:
    """Extend this thread's limit, if it has one, to a BLAS loaded since, such as CHOLMOD's."""
    if not _thread.runs:
        return
    with _lock:
        if (controller := _controller(len(sys.modules))) is _thread.controller:
            return
        _thread.controller = controller
        for library in controller.lib_controllers:
            if library.internal_api != "openblas":
                _thread.lower(library)  # its limit may be one that only this thread can restore
            elif library.threading_layer != "openmp":
                # The OpenMP build's limit is OpenMP's own, and would bind the user's `fun` too.
                _process.lower(library)
        _release_control()


@lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """The loaded BLAS libraries. The search is slow, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _release_control() -> None:
    """Let other threads set OpenBLAS's limit.

    From version 3.8, threadpoolctl ignores them until the thread that set it has left its
    outermost ``with`` block. This block selects no library, so it does nothing else.
    """
    if _thread.controller is not None:
        with _thread.controller.select(user_api=[]).limit():
            pass


def _keep_own_runs() -> None:
    """Only the thread that forked lives on in the child, so the runs of the others have ended."""
    try:
        _process.runs = _thread.runs
        _process.restore_if_idle()
        _release_control()
    finally:
        _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_keep_own_runs
    )
