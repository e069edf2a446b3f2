import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from mol_rk.jacobian.check.check_jacobian import check_jacobian

UNITS = [1.0, 1e-40, 1e40]
REACTIONS = {
    "cubic": (lambda u: 1 - u**3, lambda u: -3 * u**2),
    "sine": (np.sin, np.cos),
    "hidden constant": (lambda u: np.exp(u) - 1, np.exp),
    "radiation": (lambda u: 1e-6 * (300.0**4 - (300 + u) ** 4), lambda u: -4e-6 * (300 + u) ** 3),
    "saturating": (lambda u: -1e-4 * u / (1e-10 + u), lambda u: -1e-14 / (1e-10 + u) ** 2),
    "kink": (lambda u: -abs(u), lambda u: -np.sign(u)),
}
STATES = {
    "zero": lambda x: 0 * x,
    "step": lambda x: 1.0 * (x > 0.5),
    "bump": lambda x: np.exp(-200 * x**2),
    "smooth": lambda x: 1 + np.sin(5 * x) / 2,
}


def transport(n, speed=0.0):
    values = [0.73 * n**2 + speed * n, -1.46 * n**2 - speed * n, 0.73 * n**2]
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def check_reaction(reaction, state, unit, n, factor=1.0):
    (g, slope), matrix = REACTIONS[reaction], transport(n)
    u = STATES[state](np.linspace(0, 1, n))
    jac = unit * (matrix + sp.diags_array(factor * slope(u)))
    return check_jacobian(lambda t, y: unit * (matrix @ y + unit * g(y / unit)), jac, 0.0, unit * u)


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("reaction", REACTIONS)
def test_no_false_alarm(reaction, state):
    for unit in UNITS:
        for n in (3, 40, 3000):
            report = check_reaction(reaction, state, unit, n)
            assert report.ok, (unit, n, str(report))


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("factor", [0.0, -1.0, 1.1])
def test_a_wrong_reaction_beside_diffusion(factor, state, unit):
    entry = check_reaction("sine", state, unit, 40, factor).worst[0]
    slope = np.cos(STATES[state](entry.row / 39))
    assert entry.row == entry.column
    assert (entry.given - entry.measured) / unit == pytest.approx((factor - 1) * slope, rel=0.01)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(1, 300), st.integers(0, 999), st.booleans())
def test_any_one_wrong_entry_is_named(n, seed, as_operator):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < 4 / n)
    y, (row, column) = rng.normal(size=n) * 10 ** rng.uniform(-8, 0, n), rng.integers(n, size=2)
    jac = matrix * np.cos(y)
    form = aslinearoperator if as_operator else sp.coo_matrix
    assert check_jacobian(lambda t, u: matrix @ np.sin(u), form(jac), 0.0, y).ok
    true = jac[row, column]
    jac[row, column] += 0.01
    (entry,) = check_jacobian(lambda t, u: matrix @ np.sin(u), form(jac), 0.0, y).worst
    assert entry == pytest.approx((row, column, true + 0.01, true), abs=1e-4)


def test_few_calls_on_a_large_system_with_a_missing_corner():
    n, calls = 50_000, []
    matrix = transport(n)
    periodic = matrix + sp.coo_array(([0.73 * n**2], ([0], [n - 1])), shape=(n, n))

    def fun(t, y):
        calls.append(t)
        return periodic @ y

    y = np.linspace(1, 2, n)
    assert check_jacobian(fun, periodic, 0.0, y).nfev == len(calls) <= 15
    report = check_jacobian(fun, matrix, 0.0, y)
    assert report.nfev < 60
    assert f"jac[0, {n - 1}] is 0, but differences of fun give 1.825e+09" in str(report)


def test_transposition_is_pointed_out():
    matrix, y = transport(200, speed=5.0), np.ones(200)
    report = check_jacobian(lambda t, u: matrix @ u, matrix.T, 0.0, y)
    assert report.transposed
    assert "transpose" in str(report)
    assert not check_jacobian(lambda t, u: matrix @ u, 2 * matrix, 0.0, y).transposed


@pytest.mark.parametrize("y", [[1, 0, 0], [0.9, 3e-5, 0.1], [2e-8, 8e-14, 1]])
def test_kinetics_with_lists_a_reused_buffer_and_args(y):
    buffer = [0, 0, 0]

    def fun(t, y, k):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], k * y[1] ** 2
        buffer[:] = back - slow, slow - back - fast, fast
        return buffer

    def jac(t, y, k, two=2):
        a, b, c = 1e4 * y[2], 1e4 * y[1], k * y[1]
        return [[-0.04, a, b], [0.04, -a - 2 * c, -b], [0, two * c, 0]]

    assert check_jacobian(fun, jac, 0.0, y, args=(3e7,)).ok
    report = check_jacobian(fun, jac(0, y, 3e7, two=1), 0.0, y, args=(3e7,))
    assert [entry[:2] for entry in report.worst] == ([(2, 1)] if y[1] else [])


def test_a_fun_that_works_in_single_precision():
    matrix, y = transport(20_000).astype(np.float32), np.linspace(1, 2, 20_000)

    def fun(t, u):
        return (matrix @ u.astype(np.float32)).astype(float)

    assert check_jacobian(fun, matrix, 0.0, y).ok
    assert not check_jacobian(fun, 2 * matrix, 0.0, y).ok


def test_complex_states():
    matrix, y = 1j * transport(30), np.exp(1j * np.arange(30))
    jac = matrix + sp.diags_array(2 * y)
    assert check_jacobian(lambda t, u: matrix @ u + u * u, jac, 0.0, y).ok
    entry = check_jacobian(lambda t, u: matrix @ u + u * u, jac.conj(), 0.0, y).worst[0]
    assert entry.measured == pytest.approx(np.conj(entry.given))


def test_an_entry_that_is_not_finite():
    report = check_jacobian(lambda t, y: -y, [[-1, 0], [np.nan, -1]], 0.0, [1.0, 2.0])
    assert str(report.worst[0]) == "jac[1, 0] is nan, but differences of fun give 0"


def test_the_users_matrix_is_left_alone():
    jac = sp.csr_array(([2.0, 0.5, 0.5], [1, 0, 0], [0, 3, 3]), shape=(2, 2))
    assert check_jacobian(lambda t, y: [y[0] + 2 * y[1], 1], jac, 0.0, [1, 1]).ok
    assert jac.indices.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("fun", "jac", "y", "message"),
    [
        (lambda t, y: y, np.eye(3), [1, 2], "`jac` must have shape"),
        (lambda t, y: y[:1], np.eye(2), [1, 2], "`fun` must return shape"),
        (lambda t, y: y, np.eye(2), 1.0, "`y` must be a non-empty array"),
        (lambda t, y: y, np.eye(2), [1, np.nan], r"y\[1\]"),
        (lambda t, y: 1 / y, np.eye(2), [1, 0], "row 1"),
        (lambda t, y: np.sqrt(-((y - 1) ** 2)), np.eye(1), [1], "inside its domain"),
    ],
)
def test_bad_input(fun, jac, y, message):
    with pytest.raises(ValueError, match=message):
        check_jacobian(fun, jac, 0.0, y)
