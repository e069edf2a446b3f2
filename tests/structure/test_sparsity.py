import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import exprel

from mol_rk.structure.colouring import band_pattern
from mol_rk.structure.sparsity.detection import detect_pattern, extend_pattern, missing_entries


class Counted:
    def __init__(self, fun):
        self.fun, self.calls, self.times, self.least = fun, 0, set(), np.inf

    def __call__(self, t, y):
        self.calls += 1
        self.times.add(t)
        self.least = min(self.least, y.min())
        return self.fun(t, y)


def laplacian(m, dim=1):
    """Periodic, so that some entries lie far from the diagonal."""
    grid = line = sp.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - m, -1, 0, 1, m - 1], shape=(m, m))
    for _ in range(dim - 1):
        grid = sp.kronsum(grid, line)
    return sp.csr_array(grid * m**2)


def detect(fun, y, typical=1e-3, times=()):
    y.flags.writeable = False
    found = detect_pattern(fun, 0.0, y, np.full(y.size, typical), times)
    assert not found.long_rows.size
    return found.pattern.matrix


def assert_same(pattern, matrix):
    assert (pattern != (matrix != 0)).nnz == 0


@pytest.mark.parametrize(("m", "dim"), [(9000, 1), (90, 2), (20, 3), (10, 2)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_grids_in_any_order(m, dim, shuffled):
    matrix, n = laplacian(m, dim), m**dim
    if shuffled:
        order = np.random.default_rng(1).permutation(n)
        matrix = matrix[order][:, order]
    fun = Counted(lambda t, y: matrix @ y + 1)
    assert_same(detect(fun, np.zeros(n)), matrix)
    assert fun.calls < 130 + 90 * dim
    assert fun.least >= 0


@pytest.mark.parametrize(("m", "dim", "most"), [(4000, 1, 100), (64, 2, 120), (16, 3, 300)])
def test_the_edges_of_a_wide_periodic_stencil_are_guessed(m, dim, most):
    """Finding them one diagonal after another takes 125, 330 and 1,373 calls."""
    matrix = laplacian(m, dim) @ laplacian(m, dim)
    fun = Counted(lambda t, y: matrix @ y**2)
    assert_same(detect(fun, np.ones(m**dim)), matrix)
    assert fun.calls < most


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.integers(20, 1500), st.integers(0, 6), st.integers(0, 99))
def test_random_patterns(n, per_row, seed):
    rng = np.random.default_rng(seed)
    places = tuple(rng.integers(n, size=(2, n * per_row)))
    matrix = sp.csr_array((10 ** rng.uniform(-6, 0, n * per_row), places), shape=(n, n))
    assert_same(detect(lambda t, y: np.sin(matrix @ y), rng.normal(size=n)), matrix)


def test_quadratic_elements_on_an_unstructured_mesh():
    skfem = pytest.importorskip("skfem")
    from skfem.models import mass

    matrix = sp.csr_array(
        mass.assemble(skfem.Basis(skfem.MeshTet.init_ball(3), skfem.ElementTetP2()))
    )
    fun = Counted(lambda t, y: matrix @ y)
    assert_same(detect(fun, np.ones(matrix.shape[0])), matrix)
    assert fun.calls < matrix.shape[0] / 3


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
@pytest.mark.parametrize("typical", [0.0, 1e-25, 1e-3, 1e4, 1e6, 1e10])
def test_a_zero_state_in_any_units(unit, typical):
    matrix = laplacian(300)
    found = detect(lambda t, y: matrix @ y + unit * np.exp(y / unit), np.zeros(300), typical * unit)
    assert_same(found, matrix)


def test_entries_that_vanish_at_the_start():
    lap = laplacian(500)

    def rhs(t, y):
        u, v = y[:500], y[500:]
        f = np.concatenate([lap @ u - u * v, t * (lap @ v) + u * u * v])
        f[3] += (t < 0.1) * y[700] + (t > 0.7) * y[800]
        return f

    expected = sp.block_array([[lap, sp.eye_array(500)], [sp.eye_array(500), lap]], format="lil")
    expected[3, 700] = expected[3, 800] = 1
    fun = Counted(rhs)
    assert_same(detect(fun, np.repeat([0.0, 1.0], 500), times=(0.5, 1.0)), expected)
    assert fun.times == {0.0, 0.5, 1.0}


def test_a_narrow_domain_and_a_time_at_which_fun_fails():
    lap = laplacian(400)

    def fun(t, y):
        if y.min() < 290 or y.max() > 310:
            raise ValueError("outside the table")
        return lap @ y + np.sqrt(0.5 - t)

    assert_same(detect(fun, np.linspace(290, 300, 400), times=(1.0,)), lap)


def test_every_branch_of_a_limiter():
    def fun(t, u):
        left = u - np.roll(u, 1)
        right = np.roll(left, -1)
        face = u + np.where(left * right > 0, np.where(abs(left) < abs(right), left, right), 0) / 2
        return np.roll(face, 1) - face

    n = 600
    stencil = sum(sp.csr_array(np.roll(np.eye(n), k, axis=1)) for k in (-2, -1, 0, 1))
    assert_same(detect(fun, 2 + np.sin(4 * np.pi * np.arange(n) / n)), stencil)


def test_a_dense_column_is_found():
    lap = laplacian(2000)
    expected = lap.tolil()
    expected[:, 5] = 1
    assert_same(detect(lambda t, y: lap @ y + y[5], np.ones(2000)), expected)


def test_a_dense_operator_is_given_up_early():
    fun = Counted(lambda t, y: np.fft.irfft(np.fft.rfft(y) * np.arange(y.size // 2 + 1)))
    assert detect_pattern(fun, 0.0, np.linspace(1, 2, 4000), np.full(4000, 1e-3)) is None
    assert fun.calls < 30


def test_memory_and_repeatability():
    lap, y = laplacian(128, 2), np.ones(128**2)
    first = detect(lambda t, u: lap @ u, y)
    tracemalloc.start()
    second = detect(lambda t, u: lap @ u, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(first.indices, second.indices)
    assert peak < 60 * y.nbytes


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
@pytest.mark.parametrize("entry", [0, 1234, 9999, 12_499])
@pytest.mark.parametrize("state", [0.0, 1.0])
def test_one_missing_entry_is_named(entry, state, unit):
    lap = laplacian(50, 2)
    fun = Counted(lambda t, y: lap @ y + unit * (1 - (y / unit) ** 3))
    y, typical = np.full(2500, state * unit), np.full(2500, 1e-3 * unit)
    assert missing_entries(fun, lap, 0.0, y, typical) is None
    assert fun.calls <= 36
    pattern = lap.copy()
    pattern.data[entry] = 0
    pattern.eliminate_zeros()
    fun.calls, entries = 0, lap.tocoo()
    assert missing_entries(fun, pattern, 0.0, y, typical) == (
        entries.row[entry],
        entries.col[entry],
    )
    assert fun.calls <= 48


def test_a_wide_band_that_is_one_too_narrow():
    full, y = band_pattern(2000, 20, 21).astype(float), np.ones(2000)
    row, column = missing_entries(lambda t, u: full @ u, band_pattern(2000, 20, 20), 0.0, y, y)
    assert column == row + 21


def reacting(lap, rate):
    """Two species that diffuse, and react at each point."""

    def fun(t, y):
        u, v = y.reshape(2, -1)
        return np.concatenate([lap @ u + rate(u, v), lap @ v - rate(u, v)])

    eye = sp.eye_array(lap.shape[0])
    return fun, sp.block_array([[lap, eye], [eye, lap]], format="csr")


def reordered(fun, matrix, order):
    back = np.argsort(order)
    return (lambda t, y: fun(t, y[back])[order]), matrix[order][:, order]


@pytest.mark.parametrize("by_point", [False, True])
@pytest.mark.parametrize(("m", "dim"), [(2000, 1), (64, 2), (16, 3)])
def test_species_on_a_grid_take_few_calls_in_either_layout(m, dim, by_point):
    lap = sp.csr_array(band_pattern(m, 1, 1), dtype=float) if dim == 1 else laplacian(m, dim)
    rhs, expected = reacting(lap, lambda u, v: u * v)
    n = expected.shape[0]
    if by_point:
        rhs, expected = reordered(rhs, expected, np.arange(n).reshape(2, -1).T.ravel())
    fun = Counted(rhs)
    assert_same(detect(fun, np.ones(n), times=(0.4, 0.8)), expected)
    assert fun.calls < 110


@pytest.mark.parametrize("typical", [1e-3, 1e10])
def test_a_potential_beside_a_density_is_probed_at_its_own_size(typical):
    """Drift by Scharfetter and Gummel is one-sided if the potential moves by many volts."""
    n, largest = 400, []

    def fun(t, y):
        density, potential = y.reshape(2, n)
        largest.append(np.abs(potential).max())
        drop = (np.roll(potential, -1) - potential) / 0.026
        flux = density / exprel(drop) - np.roll(density, -1) / exprel(-drop)
        return np.concatenate([np.roll(flux, 1) - flux, 1e15 * (lap @ potential) / n**2 - density])

    lap, y = laplacian(n), np.repeat([1e16, 0.36], n)
    found = detect_pattern(fun, 0.0, y, np.repeat([typical, 0.026], n))
    assert_same(found.pattern.matrix, sp.block_array([[lap, lap], [sp.eye_array(n), lap]]))
    assert max(largest) < 0.4


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_reaction_that_is_lost_in_rounding_ahead_of_a_front(shuffled):
    rhs, expected = reacting(laplacian(40, 2), lambda u, v: 1e10 * v * np.exp(-2e4 / u))
    order = np.random.default_rng(0).permutation(1600) if shuffled else np.arange(1600)
    order = np.append(order, order + 1600)
    y = np.append(300 + 1500 * np.exp(-np.arange(1600) / 200), np.ones(1600))
    rhs, expected = reordered(rhs, expected, order)
    assert_same(detect(rhs, y[order]), expected)


def upwind(shape, axis):
    """Burgers' equation along one axis, coupled along the other, and its whole pattern."""

    def fun(t, y):
        u = np.moveaxis(y.reshape(shape), axis, 0)
        flux = np.maximum(u[:-1], 0) ** 2 + np.minimum(u[1:], 0) ** 2
        padded = np.pad(flux, [(1, 1), (0, 0)])
        return across @ y - np.moveaxis(np.diff(padded, axis=0), 0, axis).ravel()

    along, across = (
        sp.kron(*(band_pattern(m, k == a, k == a) for k, m in enumerate(shape)), format="csr")
        for a in (axis, 1 - axis)
    )
    return fun, sp.csr_array(along + across)


@pytest.mark.parametrize(
    ("shape", "axis", "shuffled"),
    [((30, 1), 0, False), ((60, 50), 0, False), ((60, 50), 1, False), ((60, 50), 1, True)],
)
def test_a_flow_that_turns_in_one_place_extends_the_pattern_everywhere(shape, axis, shuffled):
    rhs, expected = upwind(shape, axis)
    n = expected.shape[0]
    order = np.random.default_rng(0).permutation(n) if shuffled else np.arange(n)
    rhs, expected = reordered(rhs, expected, order)
    fun, y, typical = Counted(rhs), np.ones(n), np.full(n, 1e-3)
    known = detect_pattern(fun, 0.0, y, typical)
    assert known.pattern.matrix.nnz < 0.85 * expected.nnz

    fun.calls = 0
    assert extend_pattern(fun, known, 0.0, 2 * y, typical) is known
    assert fun.calls <= known.pattern.count + 10

    fun.calls, turned = 0, np.where(order < min(n // 4, 150), -1.0, 1.0)
    assert_same(extend_pattern(fun, known, 0.0, turned, typical).pattern.matrix, expected)
    assert fun.calls < (130 if shuffled else 70)


def test_a_weak_dense_column():
    lap = laplacian(50, 2)
    expected = sp.block_array([[lap, np.ones((2500, 1))], [None, [[1]]]])
    y = np.append(np.full(2500, 300.0), 0)
    assert_same(detect(lambda t, y: np.append(lap @ y[:-1] + y[-1], -y[-1]), y), expected)


def test_a_small_dense_system_is_given_up_early():
    matrix = np.random.default_rng(0).normal(size=(40, 40))
    fun = Counted(lambda t, y: matrix @ y)
    assert detect_pattern(fun, 0.0, np.ones(40), np.full(40, 1e-3)) is None
    assert fun.calls < 20
