"""Every way to give a Jacobian or a mass matrix, or to give none, through `solve_ivp`."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import mol_rk
from tests.driver.setups import NONLINEAR, UNSYMMETRIC, first_mode, in_tolerances, laplacian, setups

N = 8
A = np.round(laplacian(N).toarray() + 20 * np.eye(N, k=-1))
A[3, 3], A[3, 2], A[3, 4] = 0, -2, 3  # a row without its diagonal
Y0 = first_mode(N)[0]
EXACT = scipy.linalg.expm(0.1 * A) @ Y0


def untidy(dense, index=np.int32):
    """CSR with unsorted, duplicate and explicit zero entries."""
    entries = [
        [(j, row[j] / 2) for j in np.flatnonzero(row)[::-1]] * 2 + [(0, 0.0)] for row in dense
    ]
    columns, values = zip(*(entry for row in entries for entry in row), strict=True)
    matrix = sp.csr_array(dense.shape)
    matrix.data, matrix.indices = np.array(values), np.array(columns, index)
    matrix.indptr = np.cumsum([0, *map(len, entries)], dtype=index)
    for array in matrix.data, matrix.indices, matrix.indptr:
        array.flags.writeable = False
    return matrix


FORMATS = {
    **{
        f"{layout}_{kind}": getattr(sp, f"{layout}_{kind}")
        for layout in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
        for kind in ("array", "matrix")
    },
    "untidy": untidy,
    "untidy_int64": lambda dense: untidy(dense, np.int64),
    "untidy_csc": lambda dense: untidy(dense.T).T,
    "untidy_coo": lambda dense: untidy(dense).tocoo(),
    "integers": lambda dense: sp.csr_array(dense.astype(int)),
    "float32": lambda dense: sp.csc_array(dense.astype(np.float32)),
    "lists": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "np_matrix": lambda dense: sp.csr_matrix(dense).todense(),
}


def linear(t, y):
    return A @ y


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("solver", ["dense", "band", "lu", "amg", "krylov"])
def test_each_format_of_jac_and_mass(name, solver):
    mass = 4 * np.eye(N) + np.eye(N, k=1)

    def run(make):
        jac, options = make(mass @ A), {"mass": make(mass), "linear_solver": solver}
        return mol_rk.solve_ivp(
            lambda t, y: mass @ A @ y, (0, 0.1), Y0, jac=lambda t, y: jac, **options
        )

    sol = run(FORMATS[name])
    assert sol.success and in_tolerances(sol.y_last, EXACT) < 1
    assert sol.stats.steps < 12 and sol.stats.newton_failures == 0


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_of_a_constant_jac_and_of_a_pattern(name):
    for options in {"jac": FORMATS[name](A)}, {"jac_sparsity": FORMATS[name](A)}:
        sol = mol_rk.solve_ivp(linear, (0, 0.1), Y0, **options)
        assert in_tolerances(sol.y_last, EXACT) < 1
        assert sol.stats.newton_iterations <= 2 * (sol.stats.steps + sol.stats.rejected)
        assert (sol.njev == 0) == ("jac" in options)


def test_a_pattern_whose_entries_would_cancel_or_are_flags():
    cancelling = sp.coo_array(([1, -1], ([0, 0], [0, 0])), shape=(1, 1))
    for pattern in cancelling, [[True]]:
        sol = mol_rk.solve_ivp(lambda t, y: -1e9 * y, (0, 1), [1], jac_sparsity=pattern)
        assert sol.success and sol.stats.steps < 60


@pytest.mark.parametrize("constant", [True, False])
def test_lsodas_packed_band(constant):
    packed = np.array(
        [np.append(np.nan, A.diagonal(1)), A.diagonal(), np.append(A.diagonal(-1), np.nan)]
    )
    runs = [
        mol_rk.solve_ivp(
            linear, (0, 0.1), Y0, jac=jac if constant else lambda t, y, J=jac: J, lband=1, uband=1
        )
        for jac in (packed, A)
    ]
    np.testing.assert_array_equal(runs[0].y, runs[1].y)


@setups(methods=NONLINEAR)
def test_a_pattern_and_a_format_that_change(setup):
    L, (mode, _) = laplacian(N), first_mode(N)
    link = sp.csr_array(([-500.0, 500, 500, -500], ([0, 0, 7, 7], [0, 7, 0, 7])), shape=(N, N))

    def jac(t, y):
        return (L + link).toarray() if t > 0.1 else L + link if t > 0.05 else L

    y0 = mode * np.arange(N)
    sol = setup.solve(lambda t, y: jac(t, y) @ y, (0, 0.15), y0, 30, jac=jac, tstops=[0.05, 0.1])
    exact = (
        scipy.linalg.expm(0.1 * (L + link).toarray()) @ scipy.linalg.expm(0.05 * L.toarray()) @ y0
    )
    assert sol.success and in_tolerances(sol.y_last, exact) < 3


@setups()
@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_mass_is_never_ignored(setup, kind):
    L, (mode, rate) = laplacian(N), first_mode(N)
    mass, factor = (
        (np.full(N, 3.0), 3) if kind == "diagonal" else (sp.eye_array(N) - L / 10, 1 + rate / 10)
    )
    sol = setup.solve(mol_rk.Linear(L), (0, 0.2), mode, mass=mass, t_eval=[0.07, 0.2])
    assert in_tolerances(sol.y, np.outer(mode, np.exp(-rate / factor * sol.t))) < 3


@setups(methods=NONLINEAR, solvers=UNSYMMETRIC)
@pytest.mark.parametrize("given", ["jac", "jac_sparsity", None])
def test_complex_and_backward(setup, given):
    L, (mode, rate) = laplacian(N), first_mode(N)
    B = -(1 + 2j) * L

    def fun(t, y, gain):
        return B @ y + gain * y

    options = {
        "jac": {"jac": lambda t, y, gain: B + gain * sp.eye_array(N)},
        "jac_sparsity": {"jac_sparsity": L},
    }
    sol = setup.solve(
        fun,
        (0, -0.05),
        mode * (1 - 1j),
        args=(3j,),
        mass=np.full(N, 1 + 0.5j),
        dense_output=True,
        **options.get(given, {}),
    )
    exact = (1 - 1j) * np.outer(
        mode, np.exp(((1 + 2j) * rate + 3j) / (1 + 0.5j) * np.array([-0.02, -0.05]))
    )
    assert sol.success and in_tolerances(sol.sol([-0.02, -0.05]), exact) < 3


def test_a_complex_function_that_is_not_analytic():
    sol = mol_rk.solve_ivp(lambda t, y: -1e6 * (y + y.conj()) + 1j, (0, 1), [1 + 1j], rtol=1e-6)
    assert sol.y_last == pytest.approx(2j, abs=1e-6) and sol.stats.steps < 100


@pytest.mark.parametrize("n", [8, 300])
@pytest.mark.parametrize("dtype", [float, complex])
def test_vectorized(n, dtype):
    L, (mode, rate) = laplacian(n), first_mode(n)

    def fun(t, y):
        assert y.ndim == 2 and len(y) == n
        return -L @ y

    sol = mol_rk.solve_ivp(fun, (0, -0.1), mode.astype(dtype), vectorized=True)
    assert in_tolerances(sol.y_last, mode * np.exp(-0.1 * rate)) < 1


@setups(methods=NONLINEAR, solvers=["krylov", "dense"])
def test_an_operator(setup):
    sol = setup.solve(linear, (0, 0.1), Y0, jac=lambda t, y: aslinearoperator(A))
    assert in_tolerances(sol.y_last, EXACT) < 3


def test_a_running_integral_is_differenced_for_thousands_of_steps():
    def fun(t, y):
        assert abs(y[1]) < 1e4
        return [-(y[0] ** 3) + np.cos(t) + np.sin(t) ** 3, y[0] ** 2]

    sol = mol_rk.solve_ivp(fun, (0, 20), [0, 0], "mdirk2", dt=0.01)
    assert sol.njev >= 2000
    np.testing.assert_allclose(sol.y_last, [np.sin(20), 10 - np.sin(40) / 4], atol=1e-3)


@pytest.mark.parametrize("given", ["jac", "jac_sparsity", "band", None])
def test_a_large_problem_takes_few_calls_and_little_memory(given):
    L, (mode, rate) = laplacian(96, 2), first_mode(96, 2)
    options = {"jac": {"jac": L}, "jac_sparsity": {"jac_sparsity": L}, None: {}}.get(given)
    if given == "band":
        L, (mode, rate), options = laplacian(9216), first_mode(9216), {"lband": 1, "uband": 1}

    def run():
        return mol_rk.solve_ivp(lambda t, y: L @ y, (0, 0.05), mode, "radau", [0.05], **options)

    run()
    tracemalloc.start()
    sol = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert in_tolerances(sol.y_last, mode * np.exp(-0.05 * rate)) < 1
    assert sol.nfev < 400 and peak < 3000 * len(mode)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_coupling_that_appears_later_is_found(dt):
    n = 200

    def fun(t, y):
        return np.where(t > 0.9, 1e8 * (y[::-1] - y), 0) + 1

    y0 = np.linspace(1, 2, n)
    sol = mol_rk.solve_ivp(fun, (0, 1), y0, tstops=[0.9], dt=dt)
    assert sol.success and sol.stats.steps < 100
    np.testing.assert_allclose(sol.y_last, 2.5, rtol=1e-3)


@pytest.mark.parametrize(("method", "dt"), [("radau", None), ("sdirk4", None), ("radau", 0.1)])
def test_without_a_pattern_the_run_is_matrix_free(method, dt):
    y0 = np.linspace(0, 2, 2500)
    rates = np.append(0, np.random.default_rng(0).choice([1e4, 2e4], 1250))
    order = np.random.default_rng(0).permutation(2500)  # so that no grid shows either
    back = np.argsort(order)

    def fun(t, y):
        return -np.fft.irfft(rates * np.fft.rfft(y[order]))[back] - y**2

    with pytest.warns(UserWarning, match="matrix-free") as caught:
        sol = mol_rk.solve_ivp(fun, (0, 1), y0, method, dt=dt)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert sol.success and sol.stats.linear_solver == "krylov" and sol.nfev < 2500
    np.testing.assert_allclose(sol.y_last, 0.5, rtol=2e-2 if dt else 1e-3)


@setups(fixed=[False], methods=NONLINEAR)
@pytest.mark.parametrize("huge", [1e30, np.inf])
def test_a_component_that_is_left_out_of_the_error(setup, huge):
    L, (mode, rate) = laplacian(N), first_mode(N)
    atol = np.where(np.arange(N) == 3, huge, 1e-6)
    sol = setup.solve(lambda t, y: L @ y, (0, 0.1), mode, atol=atol, rtol=np.full(N, 1e-3))
    assert sol.success and in_tolerances(sol.y_last, mode * np.exp(-0.1 * rate)) < 3


@pytest.mark.parametrize("kind", [RuntimeError, AssertionError])
@pytest.mark.parametrize("options", [{}, {"method": "radau"}, {"method": "radau", "lband": 1}])
@pytest.mark.parametrize("call", [2, 4, 9, 30, 55])
def test_no_call_swallows_an_exception(kind, options, call):
    calls = itertools.count()

    def fun(t, y):
        if next(calls) == call:
            raise kind("my solver failed")
        return -(y**2)

    with pytest.raises(kind, match="my solver failed"):
        mol_rk.solve_ivp(fun, (0, 100), np.ones(300), **options)


def test_unknowns_that_rest_at_zero_are_probed_near_it():
    def fun(t, y):
        assert np.abs(y).max() < 2
        return np.r_[-y[:20], np.zeros(10), np.full(10, 0.1)]

    assert mol_rk.solve_ivp(fun, (0, 1), np.repeat([1.0, 0.0], 20)).success
