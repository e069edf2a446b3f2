"""Forward differences of the entries that vary, and the turn to accurate ones."""

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from mol_rk.jacobian.differences.coloured import DifferenceJacobian

N = 20
LINE = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(N, N)) * 37.0
LAPLACIAN = sp.csr_array(sp.kronsum(LINE, LINE))
PATTERN = sp.csr_array(abs(sp.block_array([[LAPLACIAN, sp.eye_array(N * N)]] * 2)))
PATTERN = sp.csr_array(PATTERN + abs(sp.block_diag([LAPLACIAN] * 2)))


def fun(t, y):
    """Two species. The second one's diffusion turns nonlinear at t = 1."""
    u, v = y.reshape(2, -1)
    return np.r_[LAPLACIAN @ u - u * u * v, LAPLACIAN @ (v + (t >= 1) * v**3) + u * v]


def jac(t, y):
    u, v = y.reshape(2, -1)
    D = sp.diags_array
    lower = LAPLACIAN @ D(1 + (t >= 1) * 3 * v**2) + D(u)
    return sp.block_array([[LAPLACIAN - D(2 * u * v), D(-u * u)], [D(v), lower]])


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_constant_diffusion_is_not_differenced_again_until_it_varies(unit):
    def scaled(t, y):
        return unit * fun(t, y / unit)

    differences, rng, calls = DifferenceJacobian(scaled, PATTERN), np.random.default_rng(0), []
    for t in 0, 0.2, 0.4, 0.6, 1, 1.2:
        y = rng.uniform(0.5, 2, 2 * N * N)
        found = differences.forward(t, unit * y, scaled(t, unit * y), np.full(y.size, 1e-3 * unit))
        assert abs(found - jac(t, y)).max() < 1e-6 * abs(LAPLACIAN).max()
        calls.append(differences.calls)
    assert calls[2:4] == [3, 3] and min(calls[0] / 2, calls[1], calls[4]) > 5


def test_a_linear_function_gives_the_same_matrix_for_one_call():
    differences, y = (
        DifferenceJacobian(lambda t, y: LAPLACIAN @ y, LAPLACIAN),
        np.arange(N * N) + 1.0,
    )
    first, second = (differences.forward(0, v, LAPLACIAN @ v, y) for v in (y, np.cos(y)))
    assert differences.calls == 1 and np.array_equal(first.data, second.data)


def test_the_edge_of_the_domain_falls_back_on_the_accurate_differences():
    def edge(t, y):
        return 2 * y + 0 * np.sqrt(1 - y)

    differences = DifferenceJacobian(edge, None)
    for y in np.array([[0.2, 0.5], [1.0, 0.5]]):
        np.testing.assert_allclose(differences.forward(0, y, 2 * y, y), 2 * np.eye(2), atol=1e-7)


def test_a_mesh_too_fine_for_forward_differences_takes_no_more_steps():
    n = 40_000
    x = np.linspace(0, 1, n + 2)[1:-1]
    second = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr") * n**2

    def heat(t, u):
        return second @ (u + u**3)

    given, found = (
        mol_rk.solve_ivp(heat, (0, 0.3), np.sin(np.pi * x), **options)
        for options in (
            {"jac": lambda t, u: second @ sp.diags_array(1 + 3 * u * u)},
            {"jac_sparsity": second},
        )
    )
    assert found.stats.steps <= 2 * given.stats.steps
    np.testing.assert_allclose(found.y_last, given.y_last, rtol=3e-3, atol=3e-6)


def test_a_term_that_is_switched_off_beside_far_stiffer_diffusion_is_not_kept():
    def rhs(t, y):
        return 1e6 * (LAPLACIAN @ y) - 1e3 * (t < 1) * y

    differences, y = DifferenceJacobian(rhs, LAPLACIAN), np.linspace(1, 2, N * N)
    for t in 0, 0.5, 2:
        found = differences.forward(t, y, rhs(t, y), y)
    assert abs((found - 1e6 * LAPLACIAN).diagonal().mean()) < 10


def test_diffusion_that_degenerates_is_not_taken_for_a_kink():
    def porous_medium(t, u):
        return LAPLACIAN @ u**5

    differences, typical = DifferenceJacobian(porous_medium, abs(LAPLACIAN)), np.full(N * N, 1e-3)
    y = np.maximum(np.linspace(-1, 1, N * N), 0)
    differences(0.0, y, porous_medium(0, y), typical)
    accurate_calls = differences.calls
    for u in 2 * y, 3 * y, 4 * y:
        jac = differences.forward(0.0, u, porous_medium(0, u), typical)
    right = LAPLACIAN @ sp.diags_array(5 * u**4)
    assert abs(jac - right).max() < 1e-5 * abs(right).max()
    assert differences.calls < accurate_calls
