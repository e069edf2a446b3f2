"""Singular mass matrices."""

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from mol_rk.steppers.base import State
from mol_rk.steppers.firk.stepper import FirkStepper
from tests.driver.setups import FOR_DAES, UNSYMMETRIC, first_mode, in_tolerances, laplacian, setups

# u' = −u + v and 0 = u/2 + c − v, so that u' = −u/2 + c.
A, DIAGONAL = np.array([[-1, 1], [0.5, -1]]), np.diag([1.0, 0.0])
MIX_ROWS, MIX_COLUMNS = np.array([[0.7, 0.3], [-0.1, 1.3]]), np.array([[0.9, 1 / 3], [-0.6, 1.1]])
dae_setups = setups(methods=FOR_DAES, solvers=UNSYMMETRIC)


def exact(t):
    return np.outer([1, 0.5], np.exp(-t / 2))


@dae_setups
@pytest.mark.parametrize("mixed", [False, True])
def test_consistent_values_are_kept_and_others_mended(setup, mixed):
    P, Q = (MIX_ROWS, MIX_COLUMNS) if mixed else (np.eye(2), np.eye(2))

    def run(v0):
        y0 = np.linalg.solve(Q, [1, v0])
        sol = setup.solve(lambda t, y: P @ A @ Q @ y, (0, 1), y0, mass=P @ DIAGONAL @ Q)
        assert sol.success and in_tolerances(Q @ sol.y, exact(sol.t)) < 3
        return y0, sol

    y0, sol = run(0.5)
    np.testing.assert_array_equal(sol.y[:, 0], y0)
    change = np.abs(np.linalg.solve(Q, [0, 2.5])).max()
    with pytest.warns(UserWarning, match=f"inconsistent.*{change:.3g}, in component 1") as caught:
        _, sol = run(3.0)
    assert len(caught) == 1 and caught[0].filename.endswith("setups.py")
    np.testing.assert_allclose(Q @ sol.y[:, 0], [1, 0.5], rtol=1e-7)


@dae_setups
@pytest.mark.parametrize("way", [1, -1])
def test_a_constraint_that_jumps_at_a_stop(setup, way):
    fun = mol_rk.Linear(way * A, lambda t: [0, way * (way * t >= 1)])
    times = way * np.array([1 - 1e-9, 1, 1 + 1e-9, 2])
    options = {"mass": [1, 0], "tstops": [way], "t_eval": times, "events": lambda t, y: y[1] - 1}
    sol = setup.solve(fun, (0, 2 * way), [1, 0.5], **options)
    u = np.exp(-way * times / 2) + np.array([0, 0, 0, 2 - 2 * np.exp(-0.5)])
    assert in_tolerances(sol.y, np.array([u, u / 2 + [0, 0, 1, 1]])) < 3
    np.testing.assert_array_equal(sol.t_events, [[way]])


@pytest.mark.parametrize("method", ["gauss4", "midpoint", "radau_ia5", "mdirk2", "y12nbf"])
@pytest.mark.parametrize("mass", [DIAGONAL, MIX_ROWS @ DIAGONAL @ MIX_COLUMNS])
def test_a_method_that_cannot_says_so(method, mass):
    with pytest.raises(ValueError, match=f"`mass` is singular.*{method}.*'radau'"):
        mol_rk.solve_ivp(mol_rk.Linear(A), (0, 1), [1, 0.5], method, mass=mass)


@pytest.mark.parametrize("scales", [[1, 1e-30], [1e20, 1e-20]])
@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_badly_scaled_mass_is_not_singular(scales, side):
    S = np.diag(scales)
    mass, y0 = (S @ MIX_ROWS, [1, 1]) if side == "rows" else (MIX_ROWS @ S, 1 / np.array(scales))
    sol = mol_rk.solve_ivp(mol_rk.Linear(-mass), (0, 1), y0, "gauss4", mass=mass, dt=0.05)
    np.testing.assert_allclose(sol.y_last, np.exp(-1) * np.array(y0), rtol=1e-7)


@pytest.mark.parametrize(("state", "time"), [(1, 1), (1e40, 1e-40), (1e-40, 1e40)])
def test_a_nonlinear_constraint_from_far_off(state, time):
    def fun(t, y):
        u, v = y / state
        return [-state * v / time, np.exp(v) - np.exp(u)]

    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(fun, (0, time), [state, -4 * state], mass=[1, 0], atol=1e-6 * state)
    assert sol.success and sol.stats.steps < 10
    assert in_tolerances(sol.y / state, np.exp(-sol.t / time)) < 1


@pytest.mark.parametrize("weakness", [1e-5, 1e-9])
def test_a_weak_constraint_is_still_of_index_one(weakness):
    fun = mol_rk.Linear([[0, -1], [1, -weakness]])
    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(fun, (0, 1), [1, 0], mass=[1, 0])
    np.testing.assert_allclose(sol.y[:, 0], [1, 1 / weakness], rtol=1e-6)
    assert sol.success and abs(sol.y_last[0]) < 1e-6


def test_an_endless_span_with_no_rate_to_go_by():
    fun, options = mol_rk.Linear([[0, 0], [1, -1]], [1, 0]), {"callback": lambda t, y: t > 1}
    sol = mol_rk.solve_ivp(fun, (0, np.inf), [1, 1], mass=[1, 0], **options)
    assert sol.status == 1
    np.testing.assert_allclose(sol.y_last, 1 + sol.t_last)


@pytest.mark.parametrize("slope", [1, 0, -1e9])
def test_a_wrong_jacobian_of_the_constraint_is_named(slope):
    jac = [[-1, 1], [0.5, slope]]
    sol = mol_rk.solve_ivp(lambda t, y: A @ y, (0, 1), [1, 2], mass=[1, 0], jac=jac)
    assert not sol.success and "jac[1, 1]" in sol.message


def test_one_inconsistent_value_among_many_is_reported():
    y0, mass = np.ones(400), np.ones(400)
    y0[7], mass[7] = 1.005, 0
    with pytest.warns(UserWarning, match=r"0\.005, in component 7"):
        mol_rk.solve_ivp(lambda t, y: 1 - y, (0, 1), y0, mass=mass)


def test_no_differential_part():
    sol = mol_rk.solve_ivp(
        lambda t, y: y**3 + y - t**3 - t, (0, 2), [0.0], mass=[0], t_eval=[0.7, 2]
    )
    np.testing.assert_allclose(sol.y, [[0.7, 2]], rtol=1e-3)


@pytest.mark.parametrize("constraint", [lambda u, v: v**2 + 1, lambda u, v: 0])
def test_no_solution_is_a_failure(constraint):
    sol = mol_rk.solve_ivp(lambda t, y: [y[1], constraint(*y)], (0, 1), [1, 1], mass=[1, 0])
    assert not sol.success and "index 1" in sol.message and sol.t_last == 0


def test_index_three_is_a_failure():
    sol = mol_rk.solve_ivp(lambda t, y: [y[1], y[2], y[0] - 2], (0, 1), [1, 1, 1], mass=[1, 1, 0])
    assert not sol.success and "index 1 or 2" in sol.message and sol.t_last == 0


@pytest.mark.parametrize(("method", "solver"), [("radau", "auto"), ("esdirk4", "band")])
def test_transistor_amplifier(method, solver):
    """The problem and its reference are from the Test Set for IVP Solvers (University of Bari)."""
    c1, c2, c3, c4, c5 = 1e-6 * np.arange(1, 6)
    pair = sp.csr_array([[-1.0, 1], [1, -1]])
    mass = sp.block_diag([c1 * pair, [[-c2]], c3 * pair, [[-c4]], c5 * pair])

    def fun(t, y):
        g1, g2 = 1e-6 * np.expm1((y[[1, 4]] - y[[2, 5]]) / 0.026)
        flows = (
            np.array([0, 2 * y[1] - 6, y[2], y[3] - 6, 2 * y[4] - 6, y[5], y[6] - 6, y[7]]) / 9e3
        )
        drive = (y[0] - 0.1 * np.sin(200 * np.pi * t)) / 1e3
        return flows + np.array([drive, 0.01 * g1, -g1, 0.99 * g1, 0.01 * g2, -g2, 0.99 * g2, 0])

    y0, options = [0, 3, 3, 6, 3, 3, 6, 0], {"rtol": 1e-3, "atol": 1e-3, "linear_solver": solver}
    sol = mol_rk.solve_ivp(fun, (0, 0.2), y0, method, mass=mass, **options)
    published = [
        -5.5621450e-3,
        3.0065225,
        2.8499588,
        2.9264225,
        2.7046179,
        2.7618378,
        4.7709276,
        1.2369959,
    ]
    assert sol.success and in_tolerances(sol.y_last, np.array(published), 1e-3, 1e-3) < 10


@pytest.mark.parametrize(
    ("n", "solver"), [(8, "krylov"), (8, "auto"), (52, "auto"), (52, "amg"), (52, "lu")]
)
@pytest.mark.parametrize("mixed", [False, True])
def test_an_elliptic_parabolic_system(n, solver, mixed):
    """M u' = L u + M v and 0 = L v + M u; mixed, the second equation is the sum of both."""
    L, (mode, rate) = laplacian(n, 2), first_mode(n, 2)
    M = sp.eye_array(n * n) + L / (12 * (n + 1) ** 2)
    rate /= 1 - rate / (12 * (n + 1) ** 2)
    mix = sp.kron([[1, 0], [0.3 * mixed, 1]], sp.eye_array(n * n))
    fun, mass = mix @ sp.block_array([[L, M], [M, L]]), mix @ sp.block_diag([M, 0 * M])
    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(
            mol_rk.Linear(fun), (0, 0.1), np.append(mode, 0 * mode), mass=mass, linear_solver=solver
        )
    decay = np.exp((1 / rate - rate) * sol.t)
    assert sol.success and sol.stats.steps < 20
    assert in_tolerances(sol.y, np.outer(np.append(mode, mode / rate), decay)) < 3


def test_a_consistent_start_on_which_the_cycle_breaks_down():
    """Stokes flow on a staggered grid, set moving from rest: the pressure has to be found."""
    n = 24
    line = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * n
    G = sp.vstack([sp.kron(line, sp.eye_array(n)), sp.kron(sp.eye_array(n), line)], format="csr")
    velocities = G.shape[0]
    pin = sp.diags_array(np.eye(1, n * n)[0])
    jac = sp.block_array([[-sp.eye_array(velocities), -G], [-G.T, pin]], format="csr")
    pressure = np.arange(n * n) % 5.0
    fun = mol_rk.Linear(jac, np.append(G @ pressure, 0 * pressure))
    options = {"mass": np.arange(jac.shape[0]) < velocities, "linear_solver": "amg"}
    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(fun, (0, 1), np.zeros(jac.shape[0]), **options)
    assert sol.success and sol.stats.solver_changes[0].startswith("amg to")
    np.testing.assert_allclose(sol.y[velocities:, 0], pressure, atol=1e-5)


@pytest.mark.parametrize("mixed", [False, True])
def test_what_a_step_leaves_in_a_constraint_does_not_bar_all_later_steps(mixed, monkeypatch):
    """Before a jump, where steps are rejected, Newton's iteration ends two tolerances off."""
    P, accept = MIX_ROWS if mixed else np.eye(2), FirkStepper.accept

    def accept_with_leftover(self, attempt):
        end = accept(self, attempt)
        is_near = attempt.step.t_start < 0.99 <= end.t
        return State(self.system, end.t, end.y + np.array([0, 3e-3]) * is_near)

    monkeypatch.setattr(FirkStepper, "accept", accept_with_leftover)
    options = {"mass": P @ DIAGONAL, "atol": 1e-3, "max_steps": 200}
    sol = mol_rk.solve_ivp(lambda t, y: P @ (A @ y + [5 * (t > 1), 0]), (0, 2), [1, 0.5], **options)
    assert sol.success
    assert sol.y_last[0] == pytest.approx(np.exp(-1) + 10 - 10 * np.exp(-0.5), abs=1e-2)
