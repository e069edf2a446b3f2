"""The memory that factors may take."""

import os

import pytest

from mol_rk.runtime.memory import fits, require_memory


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="it needs sysconf")
def test_factors_must_leave_room_in_the_machine_s_memory():
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert fits(physical / 100) and not fits(physical)
    with pytest.raises(MemoryError, match='linear_solver="lu" would need about'):
        require_memory(physical, "lu")
