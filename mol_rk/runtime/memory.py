"""Whether a factorisation will fit in memory, and the reuse of memory that a run frees."""

from functools import cache

import numpy as np

# Factors of fewer bytes are taken to fit, since asking the system would take longer than they do.
_NEGLIGIBLE = 2e7
# The share of the memory that factors may take. The rest is for the states and other programs.
_USABLE_SHARE = 0.7
# The bytes for each unknown up to which freed blocks are kept. More keeps larger temporaries, and
# lets the process hold more memory that is free.
_KEPT_BYTES_PER_UNKNOWN = 320
# glibc does not adapt its threshold to blocks above 32 MiB.
_LARGEST_KEPT_BLOCK = 30 * 2**20


@cache
def memory_limit() -> float:
    """The machine's physical memory in bytes. A container's or a job's limit is not seen."""
    import psutil

    return psutil.virtual_memory().total


def fits(needed: float) -> bool:
    return needed < _NEGLIGIBLE or needed < _USABLE_SHARE * memory_limit()


def require_memory(needed: float, solver: str) -> None:
    if not fits(needed):
        raise MemoryError(
            f'linear_solver="{solver}" would need about {needed / 1e9:.1f} GB of memory for its '
            f"factors, and {memory_limit() / 1e9:.1f} GB can be had. "
            'Use linear_solver="auto" or "amg", which iterate instead.'
        )


def keep_freed_memory(unknowns: int) -> None:
    """Stop glibc from returning each large temporary to the system and faulting it in again.

    It keeps blocks up to the largest that it has seen freed: see the dynamic mmap threshold in
    mallopt(3). This block is never touched, so elsewhere it costs nothing.
    """
    np.empty(min(_KEPT_BYTES_PER_UNKNOWN * unknowns, _LARGEST_KEPT_BLOCK), np.uint8)
