"""`estimate_error` does not vouch for a run that has lost a seed below `atol`."""

import numpy as np
import pytest

import mol_rk

pytestmark = pytest.mark.filterwarnings("ignore:The (estimated error|second solution)")
X = (np.arange(200) + 0.5) / 200


def insulated(u):
    return len(u) ** 2 * np.diff(u, 2, prepend=u[:1], append=u[-1:])


def fisher(t, u):
    return insulated(u) + 100 * u * (1 - u)


def epidemic(t, y):
    healthy, exposed, ill = y[:3]
    infections = 400 * healthy * ill
    return [-infections, infections - 50 * exposed, 50 * exposed, np.cos(t)]


def beside_a_moving_field(t, y):
    return np.array([insulated(y[0]) + np.sin(t + X), fisher(t, y[1])])


def ignition(t, y):
    """The radical turns from decay to growth once the mixture is hot."""
    return [1.0, 3000 * max(y[0] - 0.5, -0.01) * y[1] * (1 - y[1])]


CASES = {
    "uniform": (fisher, np.full(200, 1e-10), np.s_[:]),
    "local": (fisher, 1e-14 * np.exp(-100 * X**2), np.s_[:]),
    "around a steady state": (lambda t, u: fisher(t, u - 0.5) / 2, np.full(200, 0.5 + 1e-11), 0),
    "chain": (epidemic, [1, 0, 1e-15, 0], 2),
    "one field of two": (beside_a_moving_field, [np.cos(np.pi * X), np.full(200, 1e-12)], 1),
    "late": (ignition, [0, 1e-9], 1),
}


@pytest.mark.parametrize("method", ["auto", "esdirk4"])
@pytest.mark.parametrize(("fun", "y0", "grown"), CASES.values(), ids=CASES)
def test_the_estimate_does_not_vouch_for_a_lost_seed(fun, y0, grown, method):
    sol = mol_rk.solve_ivp(fun, (0, 1), y0, method, estimate_error=True)
    gain = (sol.y_last - np.asarray(y0))[grown]
    assert gain == pytest.approx(1, rel=1e-2) or not (sol.success and sol.error_size < 10)


def test_a_state_without_a_seed_stays_where_it_is():
    sol = mol_rk.solve_ivp(fisher, (0, 1), np.zeros(200), estimate_error=True)
    assert not sol.y_last.any() and sol.error_size == 0


def test_an_atol_below_the_seed_follows_it():
    sol = mol_rk.solve_ivp(fisher, (0, 0.25), np.full(200, 1e-10), atol=1e-14, estimate_error=True)
    assert sol.y_last == pytest.approx(1 / (1 + 1e10 * np.exp(-25)), rel=3e-3)
    assert sol.error_size < 3
