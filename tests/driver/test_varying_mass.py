"""``mass(t, y)``, against exact solutions."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse as sp

import mol_rk
from mol_rk.linalg.preconditioners.multigrid.hierarchy import Hierarchy
from pde_examples.gallery.melting import capacity, enthalpy, melting_2d
from tests.driver.setups import first_mode, in_tolerances, laplacian, setups

COUPLING = np.array([[-1, 1, 0], [0, -2, 1], [0.5, 0.3, -4]])


def exact(t):
    return np.array([np.sin(2 * t) + 2, np.exp(-t), np.cos(t)])


def manufactured(mass):
    def fun(t, y):
        u, slope = exact(t), np.array([2 * np.cos(2 * t), -np.exp(-t), -np.sin(t)])
        return mass(t, u) @ slope + COUPLING @ (y - u + (y * y - u * u) / 10)

    return fun


def regular(t, y):
    return np.array([[2 + y[1], t, 0], [y[2], 3, y[0] / 2], [0, np.sin(t), 2 + y[0]]])


def singular(t, y):
    return np.array([[2 + y[1], t, 0], [y[2], 3, 0], [0, 0, 0]])


def turning(t, y):
    """Of rank 2, with a range and a null space that both move."""
    rows = np.array([[2 + y[1], t, y[1] / 2], [y[2], 3, t / 2]])
    return np.array([[1, 0], [0, 1], [t / 2, y[1] / 3]]) @ rows


@pytest.mark.parametrize(
    ("mass", "method", "order"),
    [
        *((mass, "radau5", 5) for mass in (regular, singular, turning)),
        *((mass, name, 4) for mass in (regular, singular) for name in ("sdirk4", "esdirk4")),
        (regular, "gauss4", 4),
    ],
)
def test_orders(mass, method, order):
    problem = manufactured(mass), (0, 1), exact(0), method
    ends = [mol_rk.solve_ivp(*problem, mass=mass, dt=dt).y_last for dt in (0.1, 0.05)]
    coarse, fine = abs(np.array(ends) - exact(1)).max(axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
@pytest.mark.parametrize(
    ("mass", "span"), [(regular, (1, 0)), (singular, (0, 1)), (turning, (0, 1))]
)
def test_error_control(mass, span, method):
    problem = manufactured(mass), span, exact(span[0]), method
    sol = mol_rk.solve_ivp(*problem, mass=mass, rtol=1e-6, dense_output=True, max_steps=40)
    t = np.linspace(0, 1, 101)
    assert sol.success and in_tolerances(sol.sol(t), exact(t), rtol=1e-6) < 1


@setups(methods=["radau", "sdirk4", "esdirk3"])
def test_every_solver_follows_a_diagonal_mass(setup):
    """The solution is exp(−t) times a mode, and a constant Jacobian must not stop renewals."""
    A, (mode, _) = laplacian(8, 2), first_mode(8, 2)

    def mass(t, y):
        return 1 + 20 * y * y + t

    def source(t):
        y = np.exp(-t) * mode
        return -mass(t, y) * y - A @ y

    sol = setup.solve(mol_rk.Linear(A, source), (0, 1), mode, steps=10, mass=mass)
    assert sol.success and in_tolerances(sol.y_last, mode / np.e) < 1
    assert sol.stats.steps + sol.stats.newton_failures < 20


@pytest.mark.parametrize("form", ["diagonal", "elements"])
def test_multigrid_keeps_its_coarsening(form, monkeypatch):
    built, build = [], Hierarchy.__init__
    monkeypatch.setattr(Hierarchy, "__init__", lambda *given: built.append(build(*given)))
    A, (mode, _) = laplacian(40, 2), first_mode(40, 2)
    line = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(40, 40))
    base = sp.eye_array(1600) if form == "diagonal" else sp.kron(line, line)

    def mass(t, y):
        root = sp.diags_array(np.sqrt(1 + 20 * y * y))
        return root @ base @ root

    def fun(t, y):
        u = np.sin(t) * mode
        return mass(t, u) @ (np.cos(t) * mode) + A @ (y - u)

    sol = mol_rk.solve_ivp(fun, (0, 2), 0 * mode, "radau", jac=A, mass=mass, linear_solver="amg")
    assert in_tolerances(sol.y_last, np.sin(2) * mode) < 1
    assert len(built) == 1 and sol.stats.njev > 2 and not sol.stats.solver_changes


@pytest.mark.parametrize(("method", "before"), [("radau", 1e12), ("sdirk4", 1e4)])
def test_a_mass_that_collapses_does_not_freeze_the_solution(method, before):
    options = {"mass": lambda t, y: [before if t < 1 else 1.0], "rtol": 1e-5}
    sol = mol_rk.solve_ivp(lambda t, y: -y, (0, 2), [1.0], method, **options)
    assert sol.y_last == pytest.approx(np.exp(-1 - 1 / before), rel=1e-4)


def test_with_shapes_bounds_arguments_and_restarts():
    def mass(t, y, k):
        assert y.shape == (2, 2) and y.min() >= 0
        return k * (1 + y)

    # k (y + y² / 2) falls at a rate of 1.
    run = mol_rk.Integrator(
        lambda t, y, k: -np.ones((2, 2)), 0, np.full((2, 2), 2), args=(1,), mass=mass, bounds=(0, 3)
    )
    np.testing.assert_allclose(run.advance(2.5), 1, rtol=1e-3)
    run.restart(args=(2,))
    with pytest.raises(RuntimeError, match="leaves `bounds`"):
        run.advance(10)
    assert run.t == pytest.approx(5.5, abs=0.01)


def test_a_complex_mass():
    sol = mol_rk.solve_ivp(lambda t, y: y, (0, 1), [1 + 0j], mass=lambda t, y: 1j * (1 + t))
    assert sol.y_last == pytest.approx(2**-1j, rel=1e-3)


def test_an_inconsistent_start_is_mended():
    with pytest.warns(UserWarning, match="inconsistent"):
        sol = mol_rk.solve_ivp(manufactured(singular), (0, 1), [2, 1, 1.5], mass=singular)
    assert in_tolerances(sol.y, exact(sol.t)) < 1


def test_a_mass_that_turns_nan_is_named():
    sol = mol_rk.solve_ivp(
        lambda t, y: -y, (0, 2), [1, 1], mass=lambda t, y: [1, 1 + np.sqrt(1 - t)]
    )
    assert "`mass` is NaN or infinite in the row of component 1" in sol.message
    assert not sol.success and sol.t_last == pytest.approx(1)


@pytest.mark.parametrize("method", ["rkc2", "mdirk2", "lobatto_iiia4"])
def test_methods_that_cannot_take_it(method):
    with pytest.raises(ValueError, match=f"`method` '{method}' needs a constant `mass`"):
        mol_rk.solve_ivp(lambda t, y: -y, (0, 1), [1.0], method, mass=lambda t, y: y)


def test_the_dae_conserves_what_the_varying_mass_only_approximates():
    problem = melting_2d(10)
    heat0, u0 = problem.y0.reshape(2, -1)
    dae = mol_rk.solve_ivp(
        problem.fun, problem.t_span, problem.y0, jac=problem.jac, mass=problem.mass
    )
    heat, u = dae.y_last.reshape(2, -1)
    plain = mol_rk.solve_ivp(
        lambda t, u: problem.fun(t, np.append(heat0, u))[:100],
        problem.t_span,
        u0,
        mass=lambda t, u: capacity(u),
    )
    np.testing.assert_allclose(plain.y_last, u, atol=2e-3)
    assert abs(heat.sum() - heat0.sum()) < 1e-11 < abs(enthalpy(plain.y_last).sum() - heat0.sum())
    assert mol_rk.check_jacobian(problem.fun, problem.jac, 0, dae.y_last).ok


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7])
def test_a_mass_jumps(tol):
    x = (np.arange(100) + 0.5) / 100

    def fun(t, u):
        return 100 * np.diff(u, 2, prepend=u[:1], append=u[-1:]) + np.sin(t + 3 * x) - u

    def mass(t, u):
        return np.full(100, 1e-3 if t < 4.3 else 1e3)

    right = x
    for span, m in ((0, 4.3), 1e-3), ((4.3, 10), 1e3):
        right = scipy.integrate.solve_ivp(
            lambda t, u, m=m: fun(t, u) / m, span, right, "LSODA", rtol=1e-11, atol=1e-12
        ).y[:, -1]
    sol = mol_rk.solve_ivp(fun, (0, 10), x, mass=mass, rtol=tol, atol=tol)
    assert sol.success and sol.y_last == pytest.approx(right, abs=10 * tol)


@pytest.mark.parametrize(
    ("method", "before", "after"),
    [
        *((name, 1e-3, 1e3) for name in ("esdirk4", "gauss4", "lobatto_iiic4")),
        *((name, 8, 1) for name in ("radau", "radau_ia5")),
        *((name, *masses) for name in ("radau", "esdirk4") for masses in ((0, 10), (10, 0))),
    ],
)
def test_every_family_sees_a_mass_jump(method, before, after):
    def flow(y, start, end, m):
        """The solution of m y' = sin t − y."""
        forced = (np.sin([start, end]) - m * np.cos([start, end])) / (1 + m * m)
        return forced[1] + (np.exp((start - end) / m) * (y - forced[0]) if m else 0)

    options = {"mass": lambda t, y: before if t < 3.3 else after, "rtol": 1e-5, "atol": 1e-5}
    sol = mol_rk.solve_ivp(lambda t, y: np.sin(t) - y, (0, 5), [0.0], method, **options)
    assert sol.y_last == pytest.approx(flow(flow(0, 0, 3.3, before), 3.3, 5, after), abs=1e-4)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
@pytest.mark.parametrize("after", [1e-2, 1e3])
def test_a_mass_jumps_with_the_state(after, method):
    rates = np.array([1.0, 1.7, 2.9])
    options = {"mass": lambda t, y: np.where(y < 1, 1, after), "rtol": 1e-5}
    sol = mol_rk.solve_ivp(lambda t, y: rates * (2 - y), (0, 2), np.zeros(3), method, **options)
    assert sol.y_last == pytest.approx(2 - np.exp((np.log(2) - 2 * rates) / after), rel=1e-4)
