"""``estimate_error=True`` against exact solutions and much tighter runs."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate

import mol_rk
from pde_examples.classics import CLASSICS
from pde_examples.cli import main
from pde_examples.gallery import PROBLEMS
from pde_examples.gallery.grid import grid
from tests.steppers.problems import finite_elements, moving_walls, solve

WAVE = PROBLEMS["quasilinear_1d"](50)


def assert_close(sol, truth, within=0.15):
    """The estimate has the sign and the shape of the error too."""
    true = sol.y - truth
    assert sol.error.shape == sol.y.shape
    assert np.linalg.norm(sol.error - true) < within * np.linalg.norm(true)


def at(exact, sol):
    return np.stack([exact(t) for t in sol.t], axis=-1)


def decay(t, y):
    return -y * y


def decayed(t):
    return np.array([1 / (1 + t)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": 1e-8},
        {"t_eval": [0.1, 0.35, 0.6, 0.85]},
        {"method": "sdirk2"},
        {"method": "gauss4", "dt": 0.05},
        {"method": "radau17"},
        {"method": "sdirk4", "boundary_correction": True},
        {"method": "rkc2", "jac": None},
        {"linear_solver": "krylov"},
    ],
    ids=str,
)
def test_it_finds_the_error_and_leaves_the_solution_alone(options):
    plain, sol = solve(WAVE, **options), solve(WAVE, estimate_error=True, **options)
    assert np.array_equal(sol.y, plain.y) and sol.stats.steps == plain.stats.steps
    assert plain.error is None and plain.error_size is None and "error" not in repr(plain)
    assert_close(sol, at(WAVE.exact, sol), 0.3 if options.get("method") == "rkc2" else 0.15)


def test_its_size_is_printed_and_its_calls_are_counted():
    calls = []
    counted = replace(WAVE, fun=lambda t, y: calls.append(t) or WAVE.fun(t, y))
    sol = solve(counted, 1e-5, estimate_error=True)
    truth = at(WAVE.exact, sol)
    size = np.sqrt(np.mean(((sol.y - truth) / (1e-5 + 1e-5 * abs(truth))) ** 2, axis=0)).max()
    assert sol.error_size == pytest.approx(size, rel=0.05)
    assert f"error    about {sol.error_size:.3g} times the tolerance" in repr(sol)
    assert len(calls) == sol.nfev < 2.5 * solve(WAVE, 1e-5).nfev


def test_unstable_dynamics_bring_a_warning_whose_tolerance_serves():
    def fun(t, y):
        return 8 * (y - np.sin(5 * t)) + 5 * np.cos(5 * t)

    problem = mol_rk.Problem(fun, (0, 1.2), [0.0], exact=lambda t: np.array([np.sin(5 * t)]))
    with pytest.warns(UserWarning, match="times the tolerance, at t = 1.2") as caught:
        sol = solve(problem, 1e-5, estimate_error=True)
    assert len(caught) == 1 and caught[0].filename.endswith("problems.py")
    assert_close(sol, at(problem.exact, sol))
    rtol, atol = re.search(r"rtol=(\S+) and atol=(\S+)\.", str(caught[0].message)).groups()
    again = solve(problem, rtol=float(rtol), atol=float(atol))
    assert abs(again.y_last - problem.exact(1.2)) < 2e-5


@pytest.mark.filterwarnings("ignore:The estimated error")
def test_it_sees_what_the_cycle_leaves_in_a_turing_pattern():
    problem = PROBLEMS["schnakenberg_2d"](10)
    sol = solve(problem, 1e-4, linear_solver="amg", estimate_error=True)
    assert_close(sol, solve(problem, 1e-9, t_eval=sol.t).y, 0.5)


def test_it_follows_jumps_that_come_at_other_times():
    problem = CLASSICS["vdpol"]()
    sol = solve(problem, 1e-3, t_eval=[problem.t_span[1]], estimate_error=True)
    assert_close(sol, problem.reference[:, None], 0.7)


def test_with_a_mass_and_stops():
    problem = finite_elements(8)
    sol = solve(problem, 1e-4, tstops=[0.3], estimate_error=True)
    assert_close(sol, at(problem.exact, sol))

    def switched(t, y):
        return [(t > 1) - y[1], y[1] - y[0] ** 2]

    def exact(t):
        return np.array([x := 1 / (1 + t) if t <= 1 else np.tanh(t - 1 + np.arctanh(0.5)), x * x])

    dae = mol_rk.Problem(switched, (0, 3), [1.0, 1.0], mass=[1, 0])
    sol = solve(dae, tstops=[1], estimate_error=True)
    assert_close(sol, at(exact, sol))


def test_a_shaped_complex_state_backward_in_time():
    y0 = np.arange(1, 7).reshape(2, 3) * (1 + 1j) / 6
    sol = mol_rk.solve_ivp(lambda t, y: y * y, (0, -5), y0, estimate_error=True)
    assert_close(sol, at(lambda t: y0 / (1 - t * y0), sol))


def test_with_save_it_is_the_error_of_what_is_saved():
    problem, times = moving_walls(30), np.linspace(0, 1, 9)
    whole = solve(problem, t_eval=times, estimate_error=True)
    sol = solve(problem, t_eval=times, save=lambda t, y: y @ y, estimate_error=True)
    assert_close(sol, at(lambda t: [problem.exact(t) @ problem.exact(t)], sol))
    assert sol.error_size == whole.error_size
    with pytest.raises(TypeError, match="`save` must return numbers"):
        solve(problem, save=lambda t, y: "text", estimate_error=True)


def test_a_terminal_event_and_bounds():
    def half(t, y):
        return y[0] - 0.1

    half.terminal = True
    sol = mol_rk.solve_ivp(decay, (0, 99), [1.0], events=half, bounds=(0, 1), estimate_error=True)
    assert sol.status == 1
    assert_close(sol, at(decayed, sol))


def test_a_failed_or_interrupted_run_keeps_its_estimate():
    sol = mol_rk.solve_ivp(decay, (0, 99), [1.0], max_steps=4, estimate_error=True)
    assert not sol.success
    assert_close(sol, at(decayed, sol))

    def interrupt(t, y):
        if t > 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        mol_rk.solve_ivp(decay, (0, 99), [1.0], callback=interrupt, estimate_error=True)
    assert_close(caught.value.result, at(decayed, caught.value.result))


def test_where_the_second_solution_fails_the_error_is_nan():
    """Backward Euler steps over a gap in the data, which the second solution's stages find."""

    def fun(t, y):
        return -y + (np.nan if 0.51 < t < 0.59 else 0)

    with pytest.warns(UserWarning, match=r"second solution.*after t = 0.5.*NaN"):
        sol = mol_rk.solve_ivp(
            fun, (0, 1), [1.0], "backward_euler", dt=0.1, rtol=0.1, estimate_error=True
        )
    assert sol.success and list(np.isnan(sol.error[0])) == [False] * 6 + [True] * 5
    assert np.isnan(sol.error_size) and "not known" in repr(sol)


@pytest.mark.parametrize(
    ("span", "y0", "t_eval"), [((0, 0), [1.0], None), ((0, 1), [], None), ((0, 1), [1.0], [])]
)
def test_runs_with_nothing_to_estimate(span, y0, t_eval):
    sol = mol_rk.solve_ivp(decay, span, y0, t_eval=t_eval, estimate_error=True)
    assert sol.error.shape == sol.y.shape and not sol.error.any() and sol.error_size == 0


def test_the_second_solution_repeats_no_warning():
    def fun(t, y):
        y[0] = 5
        return -y

    with pytest.warns(UserWarning, match="changes y") as caught:
        mol_rk.solve_ivp(fun, (0, 1), [1.0, 2.0], estimate_error=True)
    assert len(caught) == 1


def test_it_goes_on_after_a_rest():
    A, (x, y) = grid(32, 2, "neumann")

    def fun(t, u):
        return A @ u - 1e-9 * (t > 1e12) * (u - 1)

    sol = mol_rk.solve_ivp(fun, (0, 1e13), x * y, t_eval=[9e11, 1e13], estimate_error=True)
    assert np.abs(sol.y - sol.error - [0.25, 1]).max() < 1e-4


def test_it_is_pickled_and_older_results_have_none():
    sol = mol_rk.solve_ivp(decay, (0, 9), [1.0], estimate_error=True)
    again = pickle.loads(pickle.dumps(sol))
    assert np.array_equal(again.error, sol.error) and repr(again) == repr(sol)
    del sol["error"], sol["error_size"]
    assert sol.error is None and "error" not in repr(sol)


def test_what_it_cannot_serve_is_refused_by_name():
    class Own:
        set_jacobian = set_shifts = solve = print

    with pytest.raises(ValueError, match=r"`estimate_error`.*`linear_solver`"):
        mol_rk.solve_ivp(decay, (0, 1), [1.0], linear_solver=Own(), estimate_error=True)
    with pytest.raises(TypeError, match=r"`estimate_error` works with mol_rk\.solve_ivp only"):
        mol_rk.Integrator(decay, 0, [1.0], estimate_error=True)
    with pytest.raises(TypeError, match=r"`estimate_error` works with mol_rk\.solve_ivp only"):
        scipy.integrate.solve_ivp(decay, (0, 1), [1.0], mol_rk.Radau, estimate_error=True)


def test_the_command_prints_and_saves_it(tmp_path, capsys):
    command = [
        "run",
        "heat_1d",
        "--size",
        "20",
        "--estimate-error",
        "--save",
        str(tmp_path / "a.npz"),
    ]
    assert main(command) == 0
    assert "times the tolerance" in capsys.readouterr().out
    with np.load(tmp_path / "a.npz") as stored:
        assert stored["error"].shape == stored["y"].shape


def test_it_sees_the_rounding_that_the_state_gathers():
    """Each step adds the same number, and so loses the same digits."""
    sol = mol_rk.solve_ivp(lambda t, y: [0.1], (0, 1), [1e6], dt=1 / 512, estimate_error=True)
    true = (sol.y[0, -1] - 1e6) - 0.1
    assert abs(true) > 50 * np.spacing(1e6)
    assert sol.error[0, -1] == pytest.approx(true, rel=0.05)
