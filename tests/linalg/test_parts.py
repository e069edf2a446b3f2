"""The cycle over parts: its contraction, and that threads leave no trace in the result."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.galerkin import Transfer
from mol_rk.linalg.preconditioners.multigrid.hierarchy import Hierarchy
from mol_rk.problem.matrix.matrices import as_csr
from mol_rk.runtime import ranges, threads
from pde_examples.gallery import PROBLEMS
from pde_examples.gallery.grid import grid
from tests.driver.setups import EXHAUSTIVE
from tests.steppers.problems import solve


@pytest.fixture
def cores(monkeypatch):
    """``cores(k)`` gives a run k threads, and small levels their parts, and returns the counts."""
    counts, divide = [], Domain.divide

    def counted(*given):
        counts.append(len(parts := divide(*given)))
        return parts

    def pretend(count, least_work=1500):
        monkeypatch.setattr(ranges, "usable_cores", lambda: count)
        monkeypatch.setattr(ranges, "LEAST_WORK", least_work)
        return counts

    monkeypatch.setattr(Domain, "divide", counted)
    return pretend


def run(problem, tolerance=1e-5):
    return solve(problem, tolerance, t_eval=[], method="radau", linear_solver="amg")


def hierarchy_of(matrix, species, parts, mass=None):
    mass = sp.eye_array(matrix.shape[0]) if mass is None else mass
    return Hierarchy(as_csr(matrix), as_csr(mass), species, Domain(parts))


def cycle(hierarchy, shift, rhs):
    hierarchy.set_shifts(0, np.full(4, shift, complex).view(float)[None])
    hierarchy.rhs.view(np.complex64)[:] = rhs[:, None]
    return hierarchy.v_cycle(0).view(np.complex64)[:, 0].copy()


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize("species", [1, 2])
def test_the_elimination_is_exact_across_borders(cores, boundary, species):
    """Only the finest level is divided here, so the parts may change nothing but rounding."""
    points = grid(40, 2, boundary)[0] / 40**2
    reactions = sp.kron(sp.eye_array(1600), 0.01 * np.tri(species))
    matrix = sp.kron(points, sp.eye_array(species)) - reactions
    rhs = np.random.default_rng(0).random(1600 * species)
    counts = cores(2, species * points.nnz // 2 - 1)
    one, two = (cycle(hierarchy_of(matrix, species, k), 0.02 + 0.03j, rhs) for k in (1, 2))
    assert counts.count(2) == 1
    np.testing.assert_allclose(two, one, rtol=1e-5)


@pytest.mark.parametrize("shift", [0.002 + 0.003j, 0.3 + 0.4j, 3 + 4j])
@pytest.mark.parametrize("form", ["star", "elements", "species"])
def test_sixteen_parts_contract_as_well_as_one(cores, form, shift):
    line, matrix, species = grid(96, 1)[0] / 96**2, grid(96, 2)[0] / 96**2, 1
    mass = sp.eye_array(96**2)
    if form == "elements":
        matrix, mass = (
            matrix + sp.kron(line, line) / 3,
            mass + matrix / 6 + sp.kron(line, line) / 36,
        )
    if form == "species":
        exchange = sp.kron(mass, np.array([[-50.0, 20], [50, -20]]))
        matrix, mass, species = sp.kron(matrix, sp.eye_array(2)) + exchange, sp.eye_array(18432), 2
    counts, left = cores(16), []
    for parts in 1, 16:
        hierarchy = hierarchy_of(matrix, species, parts, mass)
        error = start = np.random.default_rng(0).random(matrix.shape[0]) + 0j
        for _ in range(3):
            error = error - cycle(hierarchy, shift, shift * (mass @ error) - matrix @ error)
        left.append((np.linalg.norm(error) / np.linalg.norm(start)) ** (1 / 3))
    assert max(counts) == 16
    assert left[1] < max(0.08, 1.3 * left[0])


@pytest.mark.parametrize(
    ("name", "small", "large"),
    [
        ("heat_2d", 96, 720),
        ("shuffled_2d", 96, 720),
        ("brusselator_2d", 64, 512),
        ("semilinear_3d", 32, 80),
        *[("allen_cahn_2d", None, 720), ("finite_elements_2d", None, 720)] * EXHAUSTIVE,
    ],
)
def test_sixteen_parts_take_at_most_15_per_cent_more_cycles(cores, name, small, large):
    problem = PROBLEMS[name](large if EXHAUSTIVE else small)
    least_work = len(problem.y0) // 4
    cores(1, least_work)
    one = run(problem)
    counts = cores(16, least_work)
    many = run(problem)
    assert (many.stats.linear_solver, max(counts)) == ("amg", 16)
    assert many.stats.linear_iterations <= 1.15 * one.stats.linear_iterations
    assert np.sqrt(np.mean((many.y_last - one.y_last) ** 2)) < 5e-5


def test_a_downwind_sweep_is_not_divided(cores):
    problem = PROBLEMS["advection_diffusion_2d"](64)
    cores(1)
    one = run(problem)
    counts = cores(16)
    assert run(problem).stats.linear_iterations == one.stats.linear_iterations
    assert max(counts) == 1


def test_parts_that_would_be_all_border_are_merged(cores):
    counts = cores(64, 100)
    hierarchy_of(grid(16, 3)[0], 1, 64)
    assert 4 <= counts[0] <= 12  # of k slabs, (k − 1) / 45 of the couplings cross


def test_the_galerkin_product_in_ranges_is_scipys(cores):
    cores(5, 100)
    rng = np.random.default_rng(0)
    matrix, weights = (
        as_csr(rng.random(shape) * (rng.random(shape) < 0.1)) for shape in [(80, 80), (80, 60)]
    )
    product = Transfer(weights, 1, threads=5).galerkin(matrix)
    np.testing.assert_allclose(product.toarray(), (weights.T @ matrix @ weights).toarray())


def test_the_result_depends_on_the_parts_and_not_on_the_threads(cores, monkeypatch):
    cores(4)
    problem = PROBLEMS["anisotropic_2d"](48)  # which takes the Krylov method too
    with ThreadPoolExecutor(3) as callers:
        results = list(callers.map(lambda _: run(problem, 1e-3).y_last, range(3)))
    monkeypatch.setattr(threads._pool, "submit", lambda jobs: None)  # the caller does all
    alone = run(problem, 1e-3).y_last
    assert all(np.array_equal(alone, result) for result in results)


def test_fun_is_called_from_the_callers_thread_alone(cores):
    cores(4)
    problem, callers = PROBLEMS["heat_2d"](48), set()

    def fun(t, y):
        callers.add(threading.current_thread())
        return problem.fun(t, y)

    assert mol_rk.solve_ivp(fun, (0, 0.1), problem.y0, jac=problem.jac).success
    assert callers == {threading.current_thread()}


@pytest.mark.parametrize("form", ["Linear", "Semilinear", "reused array"])
def test_threads_around_fun_change_no_bit(cores, form):
    laplacian, (x, y) = grid(30, 2)
    laplacian, value = laplacian + sp.diags_array(x * y), np.empty(900)
    fun = {
        "Linear": mol_rk.Linear(laplacian, lambda t: np.sin(t + x)),
        "Semilinear": mol_rk.Semilinear(laplacian, lambda t, u: np.sin(t + x) - u**3),
        "reused array": lambda t, u: np.add(laplacian @ u, np.sin(t + x), out=value),
    }[form]
    results = []
    for count in 1, 3:
        cores(count, 100)
        results.append(mol_rk.solve_ivp(fun, (0, 1), y, method="radau", linear_solver="lu"))
    assert results[0].success and results[0].nfev == results[1].nfev
    np.testing.assert_array_equal(results[0].y, results[1].y)
