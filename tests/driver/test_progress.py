"""A progress bar needs no terminal, and leaves the process as it was."""

import sys

import numpy as np
import pytest

import mol_rk
from tests.new_process import python


def test_progress_without_a_standard_error_stream(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    problem = mol_rk.Problem(lambda t, y: -y, (0, 1), [1.0], exact=lambda t: np.exp([-t]))
    sol = mol_rk.solve_ivp(problem.fun, (0, 1), [1.0], progress=True)
    assert sol.y_last[0] == pytest.approx(np.exp(-1), rel=1e-3)
    assert "radau" in mol_rk.work_precision_study(problem, ["radau"], [1e-3], progress=True).table()


def test_progress_leaves_the_start_method_open():
    script = """
import multiprocessing, mol_rk
mol_rk.solve_ivp(lambda t, y: -y, (0, 1), [1.0], progress=True)
problem = mol_rk.Problem(lambda t, y: 0 * y, (0, 1), [1.0], exact=lambda t: [1.0])
mol_rk.work_precision_study(problem, ["radau"], [1e-3])
print(multiprocessing.get_start_method(allow_none=True))
"""
    assert python("-c", script).split() == ["None"]


def test_each_step_is_logged_at_debug_level(caplog):
    with caplog.at_level("DEBUG", "mol_rk"):
        sol = mol_rk.solve_ivp(lambda t, y: -y, (1, 0), [1.0])
    lines = [record.message for record in caplog.records if record.levelname == "DEBUG"]
    assert [float(line.split()[4].rstrip(",")) for line in lines] == pytest.approx(sol.t[1:])
