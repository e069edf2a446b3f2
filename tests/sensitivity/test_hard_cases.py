"""Problems on which the state's steps, or its Jacobian, would give a wrong derivative."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mol_rk
from pde_examples.gallery.grid import bump, faces, grid

TOL = 1e-6
TIGHT = {"rtol": TOL, "atol": TOL}


def both(fun, span, y0, p, times, weights=None, **options):
    """The forward and the adjoint run, for the loss ``weights @ y``."""
    weights = np.ones(len(y0)) if weights is None else weights
    options = TIGHT | options
    forward = mol_rk.forward_sensitivity(fun, span, y0, p, times, **options)
    adjoint = mol_rk.adjoint_gradient(
        fun, span, y0, p, times, lambda t, y: (weights @ y, weights), **options
    )
    assert forward.success and adjoint.success, (forward.message, adjoint.message)
    return forward, adjoint


def assert_close(found, exact, tolerances=20, scale=None):
    scale = np.abs(exact).max() if scale is None else scale
    assert np.abs(found - exact).max() <= tolerances * TOL * scale


def assert_derivatives(runs, exact):
    """`exact` has the shape of `dy_dp`, and each parameter is held to its own size."""
    forward, adjoint = runs
    for j in range(exact.shape[1]):
        assert_close(forward.dy_dp[:, j], exact[:, j])
        assert_close(adjoint.grad_p[j], exact[:, j].sum(), scale=np.abs(exact[:, j]).sum())


def test_an_oscillator_at_rest():
    A, times = np.array([[0.0, 30.0], [-30.0, 0.0]]), np.array([1.3, 4.0])
    runs = both(lambda t, y, p: A @ y + [0, p[0]], (0, 4), [0.0, 0.0], [0.0], times)
    assert runs[0].stats.steps < 10  # for 19 periods
    assert_derivatives(runs, np.array([[1 - np.cos(30 * times)], [np.sin(30 * times)]]) / 30)
    assert_close(runs[1].grad_y0, sum(expm(A * t).sum(axis=0) for t in times))


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("amplitude", [0.0, 1e-13])
def test_a_fast_source_of_no_amplitude_beside_a_strong_parameter(amplitude, given):
    def fun(t, y, p):
        return np.array([-p[0] * y[0], 1e-5 * p[1] * np.cos(40 * t)])

    def jac_p(t, y, p):
        return np.diag([-y[0], 1e-5 * np.cos(40 * t)])

    t = np.array([0.7, 2.0])
    runs = both(fun, (0, 2), [1.0, 0.0], [0.5, amplitude], t, jac_p=jac_p if given else None)
    exact = [[-t * np.exp(-t / 2), 0 * t], [0 * t, 1e-5 * np.sin(40 * t) / 40]]
    assert_derivatives(runs, np.array(exact))


def test_an_oscillator_hidden_in_a_diffusing_field_at_rest():
    laplacian = grid(24, 2)[0] / 20
    A = sp.block_diag([laplacian, np.array([[0.0, 150.0], [-150.0, 0.0]])], format="csr")
    weights = np.append(np.random.default_rng(0).random(576), [1, 1])
    sol = mol_rk.adjoint_gradient(
        lambda t, y, p: A @ y, (0, 0.3), np.zeros(578), [], [0.3], lambda t, y: (0, weights),
        jac=A, rtol=1e-4, atol=1e-4,
    )  # fmt: skip
    assert_close(sol.grad_y0, expm(0.3 * A.toarray()).T @ weights, 2000)


def test_a_point_observation_soon_after_a_smooth_start():
    laplacian, (x,) = grid(600, 1)
    values, vectors = np.linalg.eigh(laplacian.toarray())
    weights, u0, times = np.eye(600)[200], np.sin(np.pi * x), [0.002, 0.1]
    _, sol = both(lambda t, u, p: laplacian @ u + p, (0, 0.1), u0, [0.0], times, weights)
    growth = np.exp(np.outer(values, times))
    assert_close(sol.grad_y0, vectors @ (growth.sum(axis=1) * vectors[200]))
    assert_close(sol.grad_p, ((growth - 1).sum(axis=1) / values * vectors[200]) @ vectors.sum(0))


def test_a_stiff_term_that_fades_while_the_state_rests():
    def fun(t, y, p):
        return -1e6 * (t < 1) * y + p[0] * np.array([1.0, 1.0]) - [1, 0] * y

    runs = both(fun, (0, 2), [0.0, 0.0], [0.0], [2.0], tstops=[1])
    assert_derivatives(runs, np.array([1 - np.exp(-1) * (1 - 1e-6), 1 + 1e-6])[:, None, None])


@pytest.mark.parametrize("tstops", [[1.0], None])
def test_a_parameter_that_acts_only_later(tstops):
    t = np.array([0.5, 1.0, 1.01, 3.0])
    runs = both(lambda t, y, p: -50 * y + p * (t > 1), (0, 3), [0.0], [0.0], t, tstops=tstops)
    assert_derivatives(runs, (1 - np.exp(-50 * np.maximum(t - 1, 0)))[None, None] / 50)


def test_a_steady_state_whose_derivative_is_all_rounding():
    laplacian = grid(30, 1, "neumann")[0] / 7
    jacobians = {"jac_p": lambda t, y, p: laplacian @ y}
    for options in {}, jacobians:
        runs = both(
            lambda t, y, p: p * (laplacian @ y), (0, 1), np.full(30, 0.3), [0.9], [1], **options
        )
        assert np.abs(runs[0].dy_dp).max() < 1e-9 and abs(runs[1].grad_p) < 1e-9
        assert runs[0].stats.njev < 1000 and runs[1].stats.njev < 1000


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("value", [0.0, 1e-9, 0.7])
def test_the_units_of_a_parameter_do_not_matter(unit, value):
    t, rate = np.array([0.5, 2.0]), np.exp(value)
    runs = both(
        lambda t, y, p: -np.exp(p[0] / unit) * p[1] * y, (0, 2), [1.0], [value * unit, 1], t
    )
    by_rate = -t * rate * np.exp(-rate * t)
    assert_derivatives(runs, np.array([[by_rate / unit, by_rate]]))


def test_a_parameter_on_the_edge_of_its_domain():
    def fun(t, y, p):
        if not 0 <= p[0] <= 1:
            raise ValueError("a fraction")
        return -p * y

    assert_derivatives(both(fun, (0, 1), [1.0], [1.0], [1]), np.full((1, 1, 1), -np.exp(-1)))


LAPLACIAN, (X,) = grid(30, 1)


def linear_reference(A, B, u0, t):
    """For ``u' = (A + p B) u`` at p = 0: the derivative by p, and the propagator."""
    A, B, n = sp.csr_array(A).toarray(), sp.csr_array(B).toarray(), len(u0)
    whole = expm(t * np.block([[A, B], [0 * A, A]]))
    return (whole[:n, n:] @ u0)[:, None, None], whole[:n, :n]


MISSING = {
    "diagonal": sp.diags_array(2 * X),
    "weak": sp.diags_array(2e-3 * X),
    "one entry": sp.csr_array(([3.0], ([4], [20])), shape=(30, 30)),
    "mean": np.full((30, 30), 0.1),
}


@pytest.mark.parametrize("term", MISSING)
@pytest.mark.parametrize("option", ["jac", "jac_sparsity"])
def test_a_jacobian_that_leaves_out_a_term(term, option):
    A, u0 = LAPLACIAN / 50 + MISSING[term], np.sin(3 * X)
    runs = both(
        lambda t, u, p: A @ u + p * X * u, (0, 1), u0, [0.0], [1], **{option: LAPLACIAN / 50}
    )
    exact, propagator = linear_reference(A, np.diag(X), u0, 1.0)
    assert_derivatives(runs, exact)
    assert_close(runs[1].grad_y0, propagator.sum(axis=0))
    lacks = option == "jac" or term in ("one entry", "mean")
    assert [("used differences" in sol.message) for sol in runs] == [lacks, lacks]


def test_a_term_that_is_missing_only_for_a_while():
    def fun(t, y, p):
        return -y - 3 * y * max(0.0, 0.25 - (t - 1) ** 2) + p

    runs = both(fun, (0, 2), [0.0], [0.0], [2], jac=[[-1.0]])
    assert_close(runs[1].grad_y0, np.exp(-2.5))


def test_a_jacobian_that_is_far_too_stiff_for_a_state_at_rest():
    runs = both(lambda t, y, p: p - y, (0, 1), [0.0, 0.0], [0.0], [1], jac=np.diag([-1, -1e9]))
    assert_derivatives(runs, np.full((2, 1, 1), 1 - np.exp(-1)))


@pytest.mark.parametrize("wrong", [[1, 0], [1.001, 1], [1, -1]])
def test_a_wrong_jac_p_is_replaced(wrong):
    runs = both(
        lambda t, y, p: p[1] - p[0] * y, (0, 1), [1.0], [1.0, 0.0], [1],
        jac_p=lambda t, y, p: np.array([[-y[0], 1]]) * wrong,
    )  # fmt: skip
    assert_derivatives(runs, np.array([-np.exp(-1), 1 - np.exp(-1)])[None, :, None])
    assert all("`jac_p` disagrees" in sol.message for sol in runs)


def test_a_large_dense_coupling_is_followed_forward_and_refused_backward():
    n = 2100
    rates, u0 = np.linspace(1, 2, n), np.ones(n)
    arguments = lambda t, u, p: -rates * (u - u.mean()) - p * u, (0, 1), u0, [0.5], [1]
    sparse_part = sp.diags_array(-rates - 0.5)
    sol = mol_rk.forward_sensitivity(*arguments, jac=sparse_part, **TIGHT)
    assert_close(sol.dy_dp, -np.exp(-0.5))
    sol = mol_rk.adjoint_gradient(*arguments, lambda t, u: (u.sum(), u0), jac=sparse_part)
    assert not sol.success and "complete `jac`" in sol.message and np.isnan(sol.grad_p).all()
    column, row = map(aslinearoperator, (rates[:, None], u0[None] / n))
    whole = aslinearoperator(sparse_part) + column @ row
    sol = mol_rk.adjoint_gradient(*arguments, lambda t, u: (u.sum(), u0), jac=whole, **TIGHT)
    assert_close(sol.grad_p, -n * np.exp(-0.5))


@pytest.mark.parametrize("transpose", [None, "wrong"])
def test_an_operator_without_its_transpose(transpose):
    A, u0 = LAPLACIAN / 500 + MISSING["one entry"], np.sin(3 * X)
    jac = LinearOperator(A.shape, A.dot, transpose and A.dot, dtype=float)
    _, sol = both(lambda t, u, p: A @ u + p * u, (0, 1), u0, [0.0], [1], jac=jac)
    assert_close(sol.grad_y0, expm(A.toarray()).sum(axis=0))
    assert "rmatvec" in sol.message


@pytest.mark.filterwarnings("ignore:`y0` is inconsistent")
@pytest.mark.parametrize(("mixed", "tstops"), [(False, [1.0]), (True, [1.0]), (False, None)])
def test_constraints_that_depend_on_p_and_jump(mixed, tstops):
    """u' = −v and v = a u + b, where b is switched off at t = 1."""
    rows = np.array([[1.0, 2.0], [3.0, -1.0]]) if mixed else np.eye(2)

    def fun(t, y, p):
        return rows @ [-y[1], p[0] * y[0] + p[1] * (t < 1) - y[1]]

    def exact(a, b, u0):
        u = ((u0 + b / a) * np.exp(-a * np.minimum(t, 1)) - b / a) * np.exp(-a * (t - 1).clip(0))
        return np.array([u, a * u + b * (t <= 1)])

    t = np.array([0.0, 0.4, 1.0 if tstops else 0.999, 1.001, 2.0])
    point = np.array([2.0, 0.5, 1.0])
    slopes = np.stack([exact(*(point + 1e-30j * e)).imag * 1e30 for e in np.eye(3)], axis=1)
    options = {"mass": rows @ np.diag([1.0, 0.0]), "tstops": tstops}
    runs = both(fun, (0, 2), [1.0, 0.0], point[:2], t, **options)
    assert_derivatives(runs, slopes[:, :2])
    assert_close(runs[1].grad_y0, np.array([slopes[:, 2].sum(), 0.0]))
    start = [[1.0, 0.0], [7.0, 7.0]]  # the second row is overruled by the constraint
    sol = mol_rk.forward_sensitivity(
        fun, (0, 2), [1, 0], point[:2], t, None, start, **options, **TIGHT
    )
    assert_close(sol.dy_dp[:, 0], slopes[:, 0] + slopes[:, 2])


@pytest.mark.parametrize("on_faces", [False, True])
def test_a_field_of_parameters_is_differenced_by_colours(on_faces):
    """The state starts at zero, where no entry of the pattern shows."""
    n = 16
    (gradient, mean), source = faces(n), bump(grid(n, 2)[1], (0.3, 0.4), 0.1)
    spread = sp.eye_array(mean.shape[0]) if on_faces else mean

    def fun(t, u, p):
        return source - gradient.T @ ((spread @ p) * (gradient @ u))

    def jac_p(t, u, p):
        return -gradient.T @ sp.diags_array(gradient @ u) @ spread

    p = np.random.default_rng(0).uniform(0.01, 0.02, spread.shape[1])
    arguments = fun, (0, 1), np.zeros(n * n), p, [1], lambda t, u: (u @ u, 2 * u)
    jac = -gradient.T @ sp.diags_array(spread @ p) @ gradient
    found, exact = (
        mol_rk.adjoint_gradient(*arguments, given, jac=jac, **TIGHT) for given in (None, jac_p)
    )
    assert_close(found.grad_p, exact.grad_p, 2)
    assert found.nfev < 100 * found.stats.njev + 20 * len(p)
    assert "differences" not in exact.message


def test_a_kink_is_no_reason_to_distrust_the_jacobian():
    def fun(t, y, p):
        return np.array([-p[0] * max(y[0], 0.0) - 1, -abs(y[1])])

    def jac(t, y, p):
        return np.diag([-p[0] * (y[0] > 0), 0.0])

    runs = both(fun, (0, 1), [1.0, 0.0], [1.0], [1], np.array([1.0, 0.0]), jac=jac)
    assert "differences" not in runs[0].message + runs[1].message
    # y = log(1 + p) / p − t once it is negative.
    assert_close(runs[0].dy_dp[0], 0.5 - np.log(2), 100)
    assert_close(runs[1].grad_p, 0.5 - np.log(2), 100)


def test_a_missing_term_in_a_component_that_stays_zero():
    def fun(t, y, p):
        return np.array([y[1] - y[0], p[0] - y[1]])

    runs = both(fun, (0, 1), [1.0, 0.0], [0.0], [1], jac=-np.eye(2), atol=1e-16)
    assert_derivatives(runs, np.array([1 - 2 / np.e, 1 - 1 / np.e])[:, None, None])


def test_a_jump_at_a_fixed_time_needs_no_stop():
    runs = both(lambda t, y, p: p * (t < 1) - y, (0, 2), [2.0], [1.1], [2], rtol=1e-5)
    assert_close(runs[0].dy_dp, np.exp(-1) - np.exp(-2), 200)
    assert_close(runs[1].grad_p, np.exp(-1) - np.exp(-2), 200)


def test_a_front_that_amplifies_the_error_on_the_way():
    """Van der Pol's oscillator with its time scaled by p, so that ``dy/dp = t y'``."""

    def fun(t, y, p):
        return p[0] * np.array([y[1], 1e4 * ((1 - y[0] ** 2) * y[1] - y[0])])

    def jac(t, y, p):
        return p[0] * np.array([[0, 1], [-1e4 * (2 * y[0] * y[1] + 1), 1e4 * (1 - y[0] ** 2)]])

    options = {"jac": jac, "jac_p": lambda t, y, p: fun(t, y, [1]), "rtol": 1e-3, "atol": 1e-3}
    forward, adjoint = both(fun, (0, 0.3), [1.3, -1.9], [1.0], [0.3], np.array([1.0, 0]), **options)
    exact = 0.3 * forward.y[1, 0]
    assert [forward.dy_dp[0, 0, 0], *adjoint.grad_p] == pytest.approx([exact] * 2, rel=20e-3)
    assert "repeated" in forward.message


@pytest.mark.filterwarnings("ignore:`y0` is inconsistent")
def test_what_an_iteration_leaves_in_a_constraint_does_not_end_the_run():
    """Two electrodes in parallel share a current, and their voltage has a step, as graphite's has.

    The derivative of the currents is large on that step, and so is what its iteration leaves.
    """

    def fun(t, y, p):
        charges, currents, voltage = y[:2], y[2:4], y[4]
        drive = np.sinh(charges + np.tanh((charges - 0.5) / 0.01) - voltage)
        return np.r_[-p[0] * currents, [0.3, 0.6] * drive - currents, 1 - currents.sum()]

    last = np.eye(5)[4]
    sol = mol_rk.adjoint_gradient(
        fun, (0, 1.6), [1, 0.9, 0.5, 0.5, 0.5], [1.0], [1.6], lambda t, y: (y[4], last),
        mass=[1, 1, 0, 0, 0], rtol=1e-3, linear_solver="krylov",
    )  # fmt: skip
    assert sol.success
    # p only scales the time, so the derivative is t times the rate of the voltage.
    charges, currents, voltage = np.split(sol.y[:, 0], [2, 4])
    slopes = [0.3, 0.6] * np.cosh(charges + np.tanh((charges - 0.5) / 0.01) - voltage)
    rates = -currents * (1 + 100 / np.cosh((charges - 0.5) / 0.01) ** 2)
    assert sol.grad_p == pytest.approx(1.6 * slopes @ rates / slopes.sum(), rel=1e-2)


@pytest.mark.parametrize("given", [True, False])
def test_a_trace_species_that_saturates_is_no_reason_to_distrust_the_jacobian(given):
    def fun(t, y, p):
        return np.array([-p[0] * y[0] / (1 + 1e8 * y[0]), -y[1]])

    def jac(t, y, p):
        return np.diag([-p[0] / (1 + 1e8 * y[0]) ** 2, -1])

    options = {"atol": [1e-14, 1e-2], "jac": jac if given else None}
    forward, adjoint = both(fun, (0, 1), [1e-9, 1e4], [1.0], [1], np.array([1.0, 0]), **options)
    exact = fun(1, forward.y[:, 0], [1.0])[0]
    assert [forward.dy_dp[0, 0, 0], *adjoint.grad_p] == pytest.approx([exact] * 2, rel=1e-4, abs=0)
    assert "differences" not in forward.message + adjoint.message


def test_an_exact_jac_p_by_a_tiny_diffusivity_is_trusted():
    laplacian = 1e12 * grid(30, 1, "neumann")[0]
    runs = both(
        lambda t, u, p: (p[0] * laplacian) @ u, (0, 1), 300 + np.cos(np.pi * X), [4e-15], [1],
        jac_p=lambda t, u, p: laplacian @ u,
    )  # fmt: skip
    assert all("differences" not in sol.message for sol in runs)
