"""What a run stores and shows."""

import tracemalloc

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse as sp

import mol_rk
from tests.driver.setups import first_mode, in_tolerances, laplacian, setups

L, (MODE, RATE) = laplacian(8), first_mode(8)
HEAT = mol_rk.Linear(L), (0, 0.2), MODE


@setups()
def test_output_options_agree_and_leave_the_steps_alone(setup):
    times = np.linspace(0, 0.2, 23)
    plain = setup.solve(*HEAT)
    sampled = setup.solve(*HEAT, t_eval=times, dense_output=True)
    saved = setup.solve(*HEAT, t_eval=times, save=lambda t, y: t * y.reshape(2, 4))
    assert plain.stats == sampled.stats == saved.stats
    assert in_tolerances(sampled.y, np.outer(MODE, np.exp(-RATE * times))) < 3
    np.testing.assert_allclose(sampled.sol(times), sampled.y, rtol=1e-13)
    np.testing.assert_array_equal(sampled.sol(plain.t), plain.y)
    np.testing.assert_array_equal(saved.y, times * sampled.y.reshape(2, 4, -1))
    np.testing.assert_array_equal(saved.y_last, plain.y[:, -1])


def test_the_result_has_scipys_fields():
    ours, theirs = mol_rk.solve_ivp(*HEAT), scipy.integrate.solve_ivp(*HEAT, "Radau")
    assert all(
        type(ours[name]) is type(getattr(ours, name)) is type(theirs[name]) for name in theirs
    )
    assert ours.message == theirs.message
    assert ours.stats["steps"] == sum(ours.stats.steps_by_order.values()) == len(ours.t) - 1
    np.testing.assert_allclose(ours.stats.step_sizes, np.diff(ours.t))


def test_nfev_counts_every_call():
    calls = []
    sol = mol_rk.solve_ivp(lambda t, y: calls.append(t) or L @ y, (0, 0.2), MODE)
    assert sol.nfev == len(calls)


def test_save_of_one_number_and_from_one_buffer():
    buffer = np.empty(1)
    total = mol_rk.solve_ivp(*HEAT, save=lambda t, y: y.sum())
    again = mol_rk.solve_ivp(*HEAT, save=lambda t, y: np.sum(y, keepdims=True, out=buffer))
    np.testing.assert_array_equal(total.y, again.y)
    np.testing.assert_allclose(total.y, [MODE.sum() * np.exp(-RATE * total.t)], rtol=1e-3)
    with pytest.raises(ValueError, match="`save` must always return one shape"):
        mol_rk.solve_ivp(*HEAT, save=lambda t, y: y[: 1 + (t > 0)])


@pytest.mark.parametrize("options", [{"t_eval": [0.1]}, {"save": lambda t, y: y[0]}])
def test_memory_does_not_grow_with_the_steps(options):
    A, (mode, _) = laplacian(1500), first_mode(1500)

    def peak(steps):
        tracemalloc.start()
        mol_rk.solve_ivp(mol_rk.Linear(A), (0, 0.1), mode, dt=0.1 / steps, **options)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(300) < 1.3 * peak(10)


@pytest.mark.parametrize(
    ("answer", "status"), [(True, 1), (np.True_, 1), (False, 0), (None, 0), (17, 0)]
)
def test_callback(answer, status):
    seen = []

    def callback(t, y):
        seen.append((t, y))
        return answer if len(seen) == 2 else None

    sol = mol_rk.solve_ivp(mol_rk.Linear(-L), (0.2, 0), MODE, callback=callback)
    assert sol.success and sol.status == status and (len(seen) == 2) == status
    np.testing.assert_array_equal([t for t, _ in seen], sol.t[1:])
    np.testing.assert_array_equal([y for _, y in seen], sol.y.T[1:])


@pytest.mark.parametrize("end", [0.2, np.inf])
def test_progress(capsys, end):
    sol = mol_rk.solve_ivp(HEAT[0], (0, end), MODE, progress=True, callback=lambda t, y: t > 0.3)
    shown = capsys.readouterr()
    assert f"step {sol.stats.steps}" in shown.err and not shown.out
    assert ("100%" in shown.err) == (end < np.inf)


@pytest.mark.parametrize("method", ["radau", "sdirk4", "mdirk2"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_neumann_diffusion_keeps_its_total_on_the_multigrid_path(method, rtol):
    line = laplacian(48).tolil()
    line[0, 0] = line[-1, -1] = -(49**2)
    A = sp.kronsum(line, line, "csr")
    y0 = np.outer(np.arange(48) < 15, np.arange(48) < 30).ravel() + 0.01
    options = {
        "rtol": rtol,
        "atol": rtol / 100,
        "linear_solver": "amg",
        "save": lambda t, y: y.mean(),
    }
    sol = mol_rk.solve_ivp(lambda t, y: A @ y, (0, 1e4), y0, method, jac=A, **options)
    assert sol.success and sol.stats.linear_solver == "amg"
    np.testing.assert_allclose(sol.y, y0.mean(), rtol=rtol)
    np.testing.assert_allclose(sol.y_last, y0.mean(), rtol=rtol)


def test_measurements_are_repeated():
    sol = mol_rk.solve_ivp(lambda t, y: -y, (0, 2), [1.0], t_eval=[0, 0, 1, 1, 2])
    assert sol.y[0] == pytest.approx(np.exp([0, 0, -1, -1, -2]), rel=1e-2)


@pytest.mark.parametrize("options", [{"save": lambda t, y: y}, {"estimate_error": True}])
def test_repeated_times_in_a_backward_run(options):
    times = np.array([2, 2, 1, 1, 1, 0, 0])
    sol = mol_rk.solve_ivp(lambda t, y: -y, (2, 0), [1.0], t_eval=times, **options)
    assert np.array_equal(sol.t, times) and sol.y[0] == pytest.approx(np.exp(2 - times), rel=1e-2)
