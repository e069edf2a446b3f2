"""Process-wide settings that a run changes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

_lock = threading.Lock()
_runs = 0
_limiter: Any = None


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A sparse run's BLAS calls are too thin to gain from threads, whose spinning slows the rest.

    The setting is global, so overlapping runs share one, and the last to leave restores it.
    """
    global _runs, _limiter
    with _lock:
        if not _runs:
            _limiter = _libraries().limit(limits=1, user_api="blas")
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limiter.restore_original_limits()


def keep_freed_memory(unknowns: int) -> None:
    """Stop glibc from returning each large temporary to the system and faulting it in again.

    It keeps blocks up to the largest that it has seen freed, to a limit of 32 MiB: see the dynamic
    mmap threshold in mallopt(3). This block is never touched, so elsewhere it costs nothing.
    """
    np.empty(min(320 * unknowns, 30 * 2**20), np.uint8)


@contextmanager
def progress_bar(span: float) -> Iterator[Any]:
    from tqdm.auto import tqdm

    finite = span < float("inf")
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]" if finite else "{desc}"
    # Steps vary by orders of magnitude, so only the clock may decide when to redraw.
    opening = "first step; the first large run after installing also compiles"
    with tqdm(desc=opening, total=1.0 if finite else None, bar_format=layout, miniters=0) as bar:
        yield bar
