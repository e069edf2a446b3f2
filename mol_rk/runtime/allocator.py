"""Keeps the C allocator from returning a run's temporaries to the system."""

import numpy as np

# A larger block keeps larger temporaries, and lets the process hold more memory that is free.
_BYTES_PER_UNKNOWN = 320
_LARGEST_BLOCK = 30 * 2**20  # glibc ignores blocks above 32 MiB
_FROM_UNKNOWNS = 300  # below this, glibc's initial threshold of 128 KiB is already higher


def keep_freed_memory(unknowns: int) -> None:
    """Stop glibc from returning each large temporary to the system and faulting it in again.

    It keeps blocks up to the largest that it has seen freed: see the dynamic mmap threshold in
    mallopt(3). This block is never touched, so elsewhere it costs nothing.
    """
    if unknowns >= _FROM_UNKNOWNS:
        np.empty(min(_BYTES_PER_UNKNOWN * unknowns, _LARGEST_BLOCK), np.uint8)
