"""Both kinds of derivative against central differences of tight solves, and against each other."""

from functools import cache

import numpy as np
import pytest

from tests.driver.setups import EXHAUSTIVE
from tests.sensitivity import problems

NAMES = "rober", "reaction_diffusion", "advection", "finite_elements", "battery"
RUNS = [(name, tol, given) for name in NAMES for tol in (1e-4, 1e-8) for given in (True, False)]
QUICK = [
    ("rober", 1e-8, False),
    ("reaction_diffusion", 1e-4, False),
    ("reaction_diffusion", 1e-8, True),
    ("advection", 1e-8, True),
    ("finite_elements", 1e-4, True),
    ("battery", 1e-4, False),
]


@cache
def case_of(name):
    return getattr(problems, name)()


@pytest.mark.filterwarnings("ignore:`y0` is inconsistent")
@pytest.mark.parametrize(("name", "tol", "given"), RUNS if EXHAUSTIVE else QUICK)
def test_error_is_within_twenty_tolerances(name, tol, given):
    case = case_of(name)
    forward, adjoint = case.forward(tol, given), case.adjoint(tol, given)
    assert forward.success and adjoint.success and "differences" not in forward.message
    direction = case.p * np.linspace(1, -0.6, len(case.p))
    exact = case.central(direction, tol)
    state = np.abs(forward.y) + np.reshape(case.atol_per_rtol, (-1, 1))
    error = np.einsum("ijt,j->it", forward.dy_dp, direction) - exact
    assert np.abs(error / state).max() <= 20 * tol * np.abs(exact / state).max()
    allowed = 20 * tol * case.grad_of(np.abs(exact))
    assert abs(adjoint.grad_p @ direction - case.grad_of(exact)) <= allowed
    assert np.abs((adjoint.grad_p - case.grad_of(forward.dy_dp)) * case.p).max() <= allowed
    assert adjoint.value == pytest.approx(case.grad_of(adjoint.y), rel=1e-12)


@pytest.mark.parametrize("name", NAMES[:4] if EXHAUSTIVE else ["advection"])
def test_gradient_by_the_initial_state(name):
    case = case_of(name)
    direction = np.random.default_rng(0).random(len(case.y0)) * (case.y0 + case.atol_per_rtol)
    exact = case.grad_of(case.central(0.0, 1e-6, direction))
    assert case.adjoint(1e-6).grad_y0 @ direction == pytest.approx(exact, rel=20e-6)
