"""Sizes at which 32-bit integers overflow."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from mol_rk.linalg import base
from mol_rk.linalg.direct import simd_lu as direct
from mol_rk.linalg.preconditioners.multigrid import galerkin
from tests.driver.setups import first_mode, in_tolerances, laplacian


def test_lanes_where_the_default_integer_has_32_bits(monkeypatch):
    def arange(stop, dtype=np.int32):
        return np.arange(stop, dtype=dtype)

    monkeypatch.setattr(direct, "np", SimpleNamespace(**vars(np) | {"arange": arange}))
    size = 46_400  # its square is above 2³¹
    mode, rate = first_mode(size)
    sol = mol_rk.solve_ivp(mol_rk.Linear(laplacian(size)), (0, 0.01), mode)
    assert sol.success and not sol.stats.solver_changes
    assert in_tolerances(sol.y_last, mode * np.exp(-0.01 * rate)) < 3


def test_the_limit_is_that_of_int32():
    base.require_int32_indices(np.iinfo(np.int32).max)
    with pytest.raises(ValueError, match="2,147,483,648 entries"):
        base.require_int32_indices(2**31)


@pytest.mark.parametrize("solver", ["auto", "band", "lu", "amg"])
def test_too_many_entries_are_refused_with_advice_that_works(monkeypatch, solver):
    monkeypatch.setattr(base, "MOST_ENTRIES", 100)
    problem = mol_rk.Linear(laplacian(50)), (0, 0.01), first_mode(50)[0]
    with pytest.raises(ValueError, match=r"32-bit.*krylov"):
        mol_rk.solve_ivp(*problem, linear_solver=solver)
    assert mol_rk.solve_ivp(*problem, linear_solver="krylov").success


def test_a_coarse_matrix_with_too_many_entries_is_refused(monkeypatch):
    for module in base, galerkin:
        monkeypatch.setattr(module, "MOST_ENTRIES", 100)
    transfer = galerkin.Transfer(sp.csr_array(np.ones((2, 20))), 1)
    with pytest.raises(ValueError, match="32-bit"):
        transfer.galerkin(sp.eye_array(2, format="csr"))
