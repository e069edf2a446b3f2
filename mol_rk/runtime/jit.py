"""Loading Numba safely, and whether it will compile."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends.

    Numba fills global registries as it is imported and as it first compiles. Stopped halfway, it
    can neither go on nor start again in that process.
    """
    handler = signal.getsignal(signal.SIGINT)
    # Python runs handlers in the main thread only, so no other thread is ever interrupted.
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda number, frame: received.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(signal.SIGINT, received.pop())


def jit_enabled() -> bool:
    """Whether Numba compiles. This imports it, so ask only when a kernel is wanted."""
    with interrupts_deferred():
        import numba

    return not getattr(numba.config, "DISABLE_JIT", False)
