"""Runs in which Numba is switched off, or is interrupted as it loads."""

import numpy as np
import pytest

import mol_rk
from mol_rk.linalg.lanes import LaneSolver
from tests.driver.setups import first_mode, in_tolerances, laplacian
from tests.new_process import python


@pytest.fixture
def no_jit(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    monkeypatch.setattr(LaneSolver, "__init__", lambda *args: pytest.fail("a kernel was wanted"))


@pytest.mark.parametrize(
    ("n", "dim", "solver"), [(32, 2, "auto"), (46, 2, "auto"), (2000, 1, "auto"), (46, 2, "lu")]
)
def test_without_the_compiler_no_kernel_is_used(no_jit, n, dim, solver):
    mode, rate = first_mode(n, dim)
    sol = mol_rk.solve_ivp(mol_rk.Linear(laplacian(n, dim)), (0, 0.01), mode, linear_solver=solver)
    assert sol.success and in_tolerances(sol.y_last, mode * np.exp(-0.01 * rate)) < 3


def test_without_the_compiler_amg_says_why_it_cannot_run(no_jit):
    with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
        mol_rk.solve_ivp(mol_rk.Linear(laplacian(9)), (0, 1), np.ones(9), linear_solver="amg")


def test_a_solve_works_after_ctrl_c_while_numba_loads():
    script = """
import signal, sys, numpy as np, scipy.sparse as sp, mol_rk

# The first is loaded on import, and the second with the first kernel.
moments = ["numba.core.dispatcher", "numba.np.linalg"]

class Interrupter:
    def find_spec(self, name, *rest):
        if name in moments:
            moments.remove(name)
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
decay = mol_rk.Linear(-sp.eye_array(2000))
for _ in range(3):
    try:
        sol = mol_rk.solve_ivp(decay, (0, 1), np.ones(2000))
    except KeyboardInterrupt:
        print("interrupted")
print(round(sol.y_last[0], 3))
"""
    assert python("-c", script).split() == ["interrupted", "interrupted", "0.368"]
