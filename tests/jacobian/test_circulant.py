"""Operators that a fast transform inverts, found from `fun` alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

import mol_rk
from mol_rk.jacobian.circulant import Circulant, find_grid

# For each kind of ends: the transform, its inverse, and the wave numbers on the unit interval.
ENDS = {
    "periodic": (fft.fftn, fft.ifftn, lambda n: 2 * np.pi * fft.fftfreq(n, 1 / n)),
    "Neumann": (fft.dctn, fft.idctn, lambda n: np.pi * np.arange(n)),
    "Dirichlet": (
        lambda u: fft.dstn(u, 1),
        lambda u: fft.idstn(u, 1),
        lambda n: np.pi * np.arange(1, n + 1),
    ),
}


def of_laplacian(function, u, ends="periodic"):
    """``function(−Δ) u``."""
    forward, backward, waves = ENDS[ends]
    squares = sum(k**2 for k in np.meshgrid(*map(waves, u.shape), indexing="ij"))
    result = backward(function(squares) * forward(u))
    return result if np.iscomplexobj(u) else result.real


def tolerances_off(sol, exact, tol):
    return np.sqrt(np.mean(np.abs((sol.y_last - exact) / (1 + np.abs(exact))) ** 2)) / tol


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(9, 14), min_size=1, max_size=3),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_the_inverse_is_exact_for_coupled_species_on_any_grid(axes, species, last, unit):
    axes = [10 * axes[0], *axes[1:]] if len(axes) < 3 else axes
    axis = -1 if last else 0
    units = unit ** np.arange(species)
    sizes = np.stack([np.full(axes, size) for size in units], axis)

    def fun(t, y):
        u = np.moveaxis(y.reshape(sizes.shape) / sizes, axis, 0)
        rates = [4**k * of_laplacian(np.negative, u[k]) + 7 * u[k - 1] for k in range(species)]
        return (np.stack(rates, axis) * sizes).ravel()

    y, x = sizes.ravel() * np.random.default_rng(0).normal(size=(2, sizes.size))
    grid, misfit = find_grid(fun, 0.0, y, sizes.ravel())
    members = np.moveaxis(np.arange(sizes.size).reshape(sizes.shape), axis, 0)
    assert grid.ends == "periodic" and np.array_equal(grid.members, members)
    assert misfit < 1e-8
    circulant = Circulant(grid, fun, 0.0, y, fun(0, y), sizes.ravel())
    for shift, scale in (30.0, 1.0), (30 + 40j, 1 - 2j):
        solve = circulant.shifted_inverse(shift, np.full(len(y), 2.0))
        found = solve(scale * (2 * shift * x - fun(0, x))) / scale
        np.testing.assert_allclose(found / sizes.ravel(), x / sizes.ravel(), atol=1e-5)


def test_a_matrix_without_structure_is_dismissed_in_few_calls():
    matrix, calls = np.random.default_rng(0).normal(size=(360, 360)), []

    def fun(t, y):
        calls.append(t)
        return matrix @ y

    assert find_grid(fun, 0.0, np.ones(360), np.ones(360)) is None and len(calls) <= 10


@pytest.mark.parametrize("ends", ENDS)
def test_a_very_stiff_spectral_problem_takes_few_calls(ends):
    def symbol(squares):
        return -1e-3 * squares**2

    u0 = of_laplacian(lambda k: np.exp(-k / 200), np.random.default_rng(0).random((40, 60)), ends)
    sol = mol_rk.solve_ivp(
        lambda t, u: of_laplacian(symbol, u, ends), (0, 1), u0, rtol=1e-5, atol=1e-5
    )
    assert tolerances_off(sol, of_laplacian(lambda k: np.exp(symbol(k)), u0, ends), 1e-5) < 1
    assert sol.nfev < 600  # RKC takes over 10,000


def test_a_schroedinger_soliton_keeps_its_shape():
    x = np.linspace(-20, 20, 1024, endpoint=False)

    def fun(t, u):
        return 1j * (of_laplacian(np.negative, u) / 40**2 + 2 * np.abs(u) ** 2 * u)

    sol = mol_rk.solve_ivp(fun, (0, 5), 1 / np.cosh(x) + 0j, rtol=1e-6, atol=1e-6)
    assert tolerances_off(sol, np.exp(5j) / np.cosh(x), 1e-6) < 3
    assert sol.stats.linear_solver == "krylov" and sol.nfev < 4000


def test_a_coefficient_that_varies_costs_no_accuracy():
    x = np.arange(48) * 2 * np.pi / 48
    a, shape = 1 + 0.3 * np.sin(x)[:, None] * np.cos(x), np.exp(np.sin(x))[:, None] * np.cos(2 * x)

    def fun(t, u):
        return a * of_laplacian(np.negative, u - np.cos(t) * shape) - np.sin(t) * shape

    sol = mol_rk.solve_ivp(fun, (0, 4), shape, rtol=1e-5, atol=1e-5)
    assert tolerances_off(sol, np.cos(4) * shape, 1e-5) < 1 and sol.nfev < 1500


@pytest.mark.parametrize("options", [{"linear_solver": "dense"}, {"dt": 0.5, "method": "radau5"}])
def test_dense_factors_serve_where_they_are_asked_for_or_steps_are_fixed(options):
    u0 = np.cos(np.arange(320) * np.pi / 160)
    sol = mol_rk.solve_ivp(
        lambda t, u: of_laplacian(np.negative, u) / (2 * np.pi) ** 2, (0, 1), u0, **options
    )
    assert sol.stats.linear_solver == "dense" and tolerances_off(sol, u0 / np.e, 1e-3) < 1


def test_declared_fields_may_lie_in_any_order_beside_other_unknowns():
    wave, rates = np.cos(np.arange(64) * np.pi / 32), np.arange(1.0, 11)[:, None]
    fields = np.random.default_rng(0).permutation(np.r_[np.repeat(np.arange(10), 64), 10])
    members = np.argsort(fields, kind="stable")[:-1].reshape(10, 64)

    def fun(t, y):
        f = -y
        f[members] = rates * [of_laplacian(np.negative, u) for u in y[members]] / (2 * np.pi) ** 2
        return f

    y0, exact = np.ones((2, 641))
    y0[members], exact[members] = wave, np.e * np.exp(-rates) * wave
    sol = mol_rk.solve_ivp(fun, (0, 1), y0, "radau", fields=fields, jac_sparsity="convolution")
    assert tolerances_off(sol, exact / np.e, 1e-3) < 1 and sol.nfev < 641
    assert any("by a convolution" in choice.choice for choice in sol.stats.decisions)
