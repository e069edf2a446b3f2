"""What ``linear_solver="auto"`` picks."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import mol_rk
from mol_rk.linalg.base import Work
from mol_rk.linalg.graph import SYMMETRIC_ORDERING, forecast_fill, is_narrow
from mol_rk.linalg.profile import Profile
from mol_rk.policy.linear_solver import SOLVERS, Workload, choose, family_of, price_of, review
from mol_rk.problem.matrix.mass import as_mass
from mol_rk.problem.matrix.matrices import as_csr
from pde_examples.gallery.grid import grid
from tests.driver.setups import first_mode, laplacian
from tests.linalg.awkward import AWKWARD


def chosen(matrix, end=100.0, **options):
    """The solver of the first step."""
    y0, options = np.ones(matrix.shape[0]), {"callback": lambda t, y: True, **options}
    return mol_rk.solve_ivp(mol_rk.Linear(matrix), (0, end), y0, **options).stats.linear_solver


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return as_csr(matrix[order][:, order])


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (grid(5, 2)[0], "dense"),
        (-np.ones((200, 200)), "dense"),
        (grid(300, 1)[0].toarray(), "band"),
        (grid(5000, 1, "periodic")[0], "band"),
        (shuffled(grid(5000, 1)[0]), "band"),
        (grid(100, 2)[0], "amg"),
        (grid(30, 2)[0], "band"),
        (grid(32, 2)[0], "amg"),
        (grid(9, 3)[0], "lu"),
        (grid(11, 3)[0], "amg"),
        (aslinearoperator(grid(10, 2)[0]), "krylov"),
    ],
)
def test_by_size_and_structure(matrix, expected):
    assert chosen(matrix) == expected


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_sweeps_begin_where_the_stiffness_is_mild_one_way_or_along_lines(unit):
    line, upwind = grid(50, 1)[0], sp.diags_array([1e6, -1e6], offsets=[-1, 0], shape=(50, 50))
    matrices = [
        sp.kronsum(*parts) for parts in [(line, line), (1e6 * line, line), (upwind, upwind)]
    ]
    assert [chosen(matrix / unit, 1e-3 * unit) for matrix in matrices] == ["ilu"] * 3
    assert [chosen(matrix / unit, 1e3 * unit) for matrix in matrices] == ["amg", "amg", "ilu"]


def particles(points, shells):
    """A line with a chain of shells at each point, as in a battery or a packed bed."""
    surface = sp.diags_array(np.eye(shells)[0])
    return sp.kron(grid(points, 1)[0], surface) + sp.kron(sp.eye_array(points), grid(shells, 1)[0])


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: (particles(100, 30), None), "lu"),
        (lambda: (sp.kron(grid(120, 1)[0], sp.eye_array(30) + np.ones((30, 30))), None), "lu"),
        (lambda: (AWKWARD["biharmonic"](50).jac, None), "lu"),
        (lambda: (AWKWARD["wave"](40).jac, None), "lu"),
        (lambda: (grid(50, 2)[0], np.arange(2500) % 2.0), "lu"),
        (lambda: (grid(50, 2)[0], np.arange(2500) % 50 > 0), "amg"),
        (lambda: (grid(50, 2)[0], None), "amg"),
        (lambda: (-grid(24, 3)[0] @ grid(24, 3)[0], None), "amg"),
    ],
    ids=[
        "chains",
        "species in 1-D",
        "biharmonic",
        "wave",
        "half algebraic",
        "algebraic wall",
        "diffusion",
        "biharmonic in 3-D",
    ],
)
def test_little_fill_or_a_poor_cycle_is_seen_at_the_start_in_any_order_and_units(make, expected):
    matrix, mass = make()
    size, rng = matrix.shape[0], np.random.default_rng(0)
    order, units = rng.permutation(size), 10 ** rng.uniform(-6, 6, size)
    jac = as_csr(
        as_csr(sp.diags_array(units) @ matrix @ sp.diags_array(1 / units))[order][:, order]
    )
    mass = as_mass(None if mass is None else 1.0 * mass[order], size, False)
    profile = Profile(mass)
    profile.update(jac)
    work = Workload(1, 2, adaptive=True, constant_jacobian=False)
    assert family_of(choose("auto", profile, work).solver) == expected


def test_one_real_shift_on_a_small_symmetric_matrix_gets_cholmod():
    pytest.importorskip("sksparse", reason="the extra [cholmod] is not installed")
    laplacian = grid(9, 3)[0]
    skewed = laplacian + sp.diags_array(np.ones(728), offsets=1)
    assert [chosen(matrix, method="esdirk4") for matrix in (laplacian, skewed)] == ["cholmod", "lu"]


def test_an_indefinite_matrix_leaves_cholmod_for_another_solver():
    pytest.importorskip("sksparse", reason="the extra [cholmod] is not installed")
    matrix = as_csr(grid(9, 3)[0] + 40 * sp.eye_array(729))
    sol = mol_rk.solve_ivp(mol_rk.Linear(matrix), (0, 1), np.ones(729), "backward_euler", dt=1.0)
    assert "not positive definite" in sol.stats.solver_changes[0]
    np.testing.assert_allclose(sol.y_last - matrix @ sol.y_last, 1)


def test_a_small_problem_never_waits_for_a_compiler():
    script = (
        "import sys, mol_rk; from pde_examples.gallery import PROBLEMS\n"
        "for name, n in ('heat_2d', 30), ('semilinear_3d', 9), ('brusselator_1d', 400):\n"
        "    p = PROBLEMS[name](n); assert mol_rk.solve_ivp(p.fun, p.t_span, p.y0).success\n"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_a_hidden_band_is_found_and_a_mesh_is_not_taken_for_one():
    strip = as_csr(sp.kronsum(grid(6, 1)[0], grid(400, 1)[0]))
    assert is_narrow(shuffled(strip), 16)
    assert not is_narrow(shuffled(grid(60, 2)[0]), 16)


@pytest.mark.parametrize(("n", "dim"), [(2000, 1), (40, 2), (130, 2), (12, 3), (20, 3)])
def test_the_forecast_of_fill_is_within_a_factor_of_three(n, dim):
    matrix = as_csr(grid(n, dim)[0])
    entries = splu(sp.csc_array(matrix), **SYMMETRIC_ORDERING).L.nnz
    assert entries / 3 < forecast_fill(matrix).entries < 3 * entries


def test_a_jacobian_that_fills_up_moves_to_dense_factors():
    shuffled = sp.eye_array(400, format="csr")[np.random.default_rng(0).permutation(400)]
    sparse = sp.csr_array(grid(20, 2)[0] + shuffled)  # which has no band
    mean = np.full(sparse.shape, 1 / 400)

    def jac(t, y):
        return sparse if t < 0.5 else sp.csr_array(sparse - 1e5 * mean)

    options = {"jac": jac, "tstops": [0.5]}
    stats = mol_rk.solve_ivp(lambda t, y: jac(t, y) @ y + 1, (0, 1), np.zeros(400), **options).stats
    assert stats.linear_solver == "dense" and stats.solver_changes[0].startswith("lu to dense")


def records(stats):
    return [record for record in stats.decisions if record.topic == "linear_solver"]


@pytest.mark.parametrize("name", sorted(set(SOLVERS) - {"cholmod", "petsc"}))
def test_each_solver_can_be_pinned_and_is_recorded_by_its_own_name(name):
    mode, rate = first_mode(8, 2)
    options = {"linear_solver": name, "rtol": 1e-6, "atol": 1e-6}
    sol = mol_rk.solve_ivp(mol_rk.Linear(laplacian(8, 2)), (0, 0.1), mode, **options)
    np.testing.assert_allclose(sol.y_last, mode * np.exp(-0.1 * rate), atol=1e-5)
    (record,) = records(sol.stats)
    assert record.choice.split()[0] == name and name in record.reason
    assert sol.stats.linear_solver == family_of(name)


@pytest.mark.parametrize(
    ("matrix", "family", "expected"),
    [
        (grid(300, 1)[0], "band", "lapack_band"),
        (grid(3000, 1)[0], "band", "simd_band"),
        (grid(9, 3)[0], "lu", "superlu"),
        (particles(100, 30), "lu", "simd_lu"),
        (grid(13, 3)[0], "lu", "multifrontal"),
    ],
)
def test_the_record_says_which_of_a_family_runs(matrix, family, expected):
    y0 = np.ones(matrix.shape[0])
    stats = mol_rk.solve_ivp(mol_rk.Linear(matrix), (0, 1e-6), y0, linear_solver=family).stats
    assert (stats.linear_solver, records(stats)[0].choice.split()[0]) == (family, expected)


def test_a_change_is_recorded_at_its_time_and_a_pinned_solver_is_kept():
    problem = AWKWARD["biharmonic"](60)
    given = problem.fun, problem.t_span, problem.y0
    stats = mol_rk.solve_ivp(*given, jac=problem.jac, linear_solver="amg").stats
    first, second = records(stats)
    assert (first.t, first.choice.split()[0]) == (0, "amg") and "V-cycles" in second.reason
    steps = int(stats.solver_changes[0].split()[4])
    assert second.t == pytest.approx(stats.step_sizes[:steps].sum())

    # v' = −v and 0 = u − v, in an order that leaves a zero on the diagonal.
    jac, mass = np.array([[0.0, -1.0], [1.0, -1.0]]), np.array([[0.0, 1.0], [0.0, 0.0]])
    options = {"mass": mass, "linear_solver": "simd_band"}
    sol = mol_rk.solve_ivp(mol_rk.Linear(jac), (0, 1), np.ones(2), **options)
    assert not sol.success and "pivoting" in sol.message and not sol.stats.solver_changes


def test_a_mass_that_varies_does_not_repeat_the_record():
    options = {"mass": lambda t, y: 1 + y**2, "rtol": 1e-8}
    stats = mol_rk.solve_ivp(lambda t, y: -(y**3), (0, 10), [1.0, 2.0], "radau", **options).stats
    assert stats.njev > 1 and len(records(stats)) == 1


def test_multigrid_is_given_up_for_lasting_work_and_not_for_one_hard_solve():
    profile = Profile(as_mass(None, 2500, False))
    profile.update(as_csr(grid(50, 2)[0]))
    work = Workload(1, 2, adaptive=True, constant_jacobian=False)

    def verdict(applications):
        return review("amg", profile, work, set(), {"amg": price_of(Work(applications, 0))})

    assert verdict([1] * 50 + [20]) is None
    assert "20 plain V-cycles" in verdict([20] * 50)


def test_a_solver_is_kept_if_too_few_steps_are_left_to_repay_a_change():
    profile = Profile(as_mass(None, 2500, False))
    profile.update(as_csr(grid(50, 2)[0]))
    work = Workload(1, 2, adaptive=True, constant_jacobian=False, span=1.0)
    assert review("ilu", profile, work, set(), {"ilu": 4.0}, steps_left=1) is None
    assert review("ilu", profile, work, set(), {"ilu": 4.0}, steps_left=1000)
