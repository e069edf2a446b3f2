"""Fields and points, found or declared, and the work of multigrid that rests on them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, expm_multiply

import mol_rk
from mol_rk.problem.matrix.mass import as_mass
from mol_rk.problem.matrix.matrices import as_csr
from mol_rk.problem.space import Space
from mol_rk.structure.structure import find_structure
from pde_examples.gallery import PROBLEMS
from pde_examples.gallery.grid import grid


def structure_of(jac, declared=None, mass=None):
    size = jac.shape[0]
    return find_structure(jac, as_mass(mass, size, False), Space(size, 1.0, 1.0), declared)


def species(count, dim, interleaved, n=12):
    """A Jacobian, with the field and the point of each unknown."""
    points = n**dim
    pairs = [(grid(n, dim)[0], sp.eye_array(count)), (sp.eye_array(points), np.ones((count,) * 2))]
    jac = as_csr(sum(sp.kron(*(p if interleaved else p[::-1]), format="csr") for p in pairs))
    index = np.arange(count * points)
    return jac, *(np.divmod(index, count)[::-1] if interleaved else np.divmod(index, points))


def with_passive(jac, where, reads):
    """`jac` with one more unknown at the index `where`, which follows the unknown `reads`."""
    size = jac.shape[0]
    row = None if reads is None else sp.csr_array(([1.0], ([0], [reads])), shape=(1, size))
    order = np.insert(np.arange(size), where, size)
    whole = sp.block_array([[jac, None], [row, -sp.eye_array(1)]], format="csr")
    return as_csr(whole[order][:, order])


def partial_binding(n):
    """A species on a square, and a second on a part of it, with a fast exchange between them."""
    size, part = n * n, n * (n // 2)
    pick = sp.eye_array(part, size)
    slow = 0.01 * sp.kronsum(grid(n, 1)[0], grid(n // 2, 1, "neumann")[0])
    blocks = [[grid(n, 2)[0] - 1e5 * pick.T @ pick, 1e5 * pick.T], [1e5 * pick, slow]]
    blocks[1][1] = slow - 1e5 * sp.eye_array(part)
    return as_csr(sp.block_array(blocks)), np.repeat([0, 1], [size, part])


@pytest.mark.parametrize("count", [1, 2, 3, 6])
@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_species_are_found_in_either_storage(count, interleaved, dim):
    jac, fields, points = species(count, dim, interleaved, 31 if dim == 1 else 12)
    found = structure_of(jac.toarray() if dim == 1 else jac)
    np.testing.assert_array_equal([found.fields, found.points], [fields, points])


@pytest.mark.parametrize("interleaved", [True, False])
@pytest.mark.parametrize("where", [0, 77, 288])
@pytest.mark.parametrize("reads", [None, 200])
def test_a_passive_unknown_is_set_apart(interleaved, where, reads):
    jac, fields, points = species(2, 2, interleaved)
    found = structure_of(with_passive(jac, where, reads))
    np.testing.assert_array_equal(found.fields, np.insert(fields, where, 2))
    np.testing.assert_array_equal(found.points, np.insert(points, where, 144))


def test_reactions_without_transport_have_their_own_number_of_species():
    jac = as_csr(sp.kron(sp.eye_array(40), np.ones((3, 3))))
    np.testing.assert_array_equal(structure_of(jac).fields, np.arange(120) % 3)
    assert not structure_of(as_csr(sp.eye_array(120))).fields.any()


def test_declared_fields_of_any_size_and_order_meet_at_their_points():
    jac, labels = partial_binding(8)
    order = np.random.default_rng(0).permutation(len(labels))
    found = structure_of(as_csr(jac[order][:, order]), 7 - 9 * labels[order])
    fields, points = (values[np.argsort(order)] for values in (found.fields, found.points))
    np.testing.assert_array_equal(fields, 1 - labels)
    np.testing.assert_array_equal(points[64:], points[:32])
    assert len(set(points)) == 64


def test_two_halves_of_a_mesh_do_not_share_points():
    found = structure_of(as_csr(grid(8, 2)[0]), np.repeat([0, 1], 32))
    assert len(set(found.points)) == 64


def test_a_matrix_free_problem_has_what_is_declared():
    found = structure_of(aslinearoperator(np.eye(3)), np.array([4, 2, 4]), [1.0, 0.0, 1.0])
    assert found.pattern is None
    np.testing.assert_array_equal([found.fields, found.algebraic], [[1, 0, 1], [0, 1, 0]])


def brusselator():
    problem = PROBLEMS["brusselator_2d"](32)
    return problem.fun, problem.jac, problem.y0, 4.0, np.repeat([0, 1], 32 * 32)


def binding():
    matrix, labels = partial_binding(32)
    y0 = np.sin(np.arange(len(labels)) % 1024 / 300) ** 2
    return lambda t, y: matrix @ y, lambda t, y: matrix, y0, 0.3, labels


def allen_cahn():
    matrix, (x, y) = grid(36, 2)

    def jac(t, u):
        return 0.01 * matrix + sp.diags_array(1 - 3 * u**2)

    y0 = np.sin(7 * x) * np.sin(5 * y)
    return lambda t, u: 0.01 * (matrix @ u) + u - u**3, jac, y0, 4.0, np.zeros(len(x), int)


@pytest.mark.parametrize("make", [brusselator, binding, allen_cahn])
@pytest.mark.parametrize("declared", [False, True])
def test_a_passive_unknown_changes_the_work_by_under_15_per_cent(make, declared):
    fun, jac, y0, end, labels = make()

    def solve(fun, jac, y0, labels):
        options = {"rtol": 1e-4, "atol": 1e-4, "fields": labels if declared else None}
        return mol_rk.solve_ivp(fun, (0, end), y0, jac=jac, linear_solver="amg", **options)

    plain = solve(fun, jac, y0, labels)
    for where, reads in (len(y0), None), (0, 1100):

        def longer(t, y, where=where, reads=reads):
            own = np.delete(y, where)
            return np.insert(fun(t, own), where, (own[reads] if reads else 0) - y[where])

        def longer_jac(t, y, where=where, reads=reads):
            return with_passive(jac(t, np.delete(y, where)), where, reads)

        sol = solve(longer, longer_jac, np.insert(y0, where, 1.0), np.insert(labels, where, 2))
        np.testing.assert_allclose(np.delete(sol.y_last, where), plain.y_last, atol=2e-3)
        for counter in "nfev", "linear_iterations":
            assert sol.stats[counter] == pytest.approx(plain.stats[counter], rel=0.15)


@pytest.mark.parametrize("labels", ["right", "random", "all different"])
def test_any_labels_give_the_right_answer_and_the_right_ones_keep_one_cycle(labels):
    matrix, right = partial_binding(16)
    matrix, size = matrix / 10, len(right)
    random = np.random.default_rng(0).integers(0, 3, size)
    fields = {"right": right, "random": random, "all different": np.arange(size)}[labels]
    y0, options = np.sin(np.arange(size) / 50), {"rtol": 1e-6, "atol": 1e-6, "fields": fields}
    sol = mol_rk.solve_ivp(mol_rk.Linear(matrix), (0, 0.1), y0, linear_solver="amg", **options)
    np.testing.assert_allclose(sol.y_last, expm_multiply(0.1 * matrix, y0), atol=1e-5)
    if labels == "right":
        assert sol.stats.linear_iterations < 2 * sol.stats.newton_iterations


def records(stats):
    return [record.choice for record in stats.decisions if record.topic == "fields"]


def test_fields_broadcast_and_are_recorded():
    y0, labels = np.ones((2, 3)), [[0], [1]]

    def run(y0, **options):
        return mol_rk.solve_ivp(lambda t, y: -y, (0, 1), y0, "radau", **options).stats

    assert records(run(y0, fields=labels)) == ["2 fields of 3 unknowns each"]
    assert records(run(1j * y0, fields=labels)) == ["4 fields of 3 unknowns each"]
    assert records(run(y0, fields=[5, 5, 9])) == ["2 fields of 2 to 4 unknowns"]
    assert records(run(y0, fields=3)) == records(run(y0)) == []
    integrator = mol_rk.Integrator(lambda t, y: -y, 0, y0, method="radau", fields=labels)
    integrator.advance(1.0)
    assert records(integrator.stats) == ["2 fields of 3 unknowns each"]


@pytest.mark.parametrize("fields", [[0, 1], [0, 0.5, 1], [0, np.nan, 1], "uvw", [0, 1j, 1]])
def test_bad_fields_are_refused_by_name(fields):
    with pytest.raises((ValueError, TypeError), match="`fields`"):
        mol_rk.solve_ivp(lambda t, y: -y, (0, 1), np.ones(3), fields=fields)


def test_other_fields_do_not_take_over_a_shared_set_up():
    shared = mol_rk.Radau.shared()

    def found(fields):
        solver = shared(lambda t, y: -y, 0, np.ones(3), 1, fields=fields)
        solver.step()
        return records(solver.stats)

    assert found([0, 1, 1]) == ["2 fields of 1 to 2 unknowns"]
    assert found([0, 1, 2]) == ["3 fields of one unknown each"]


def test_gradients_take_fields():
    given = lambda t, y, p: -p[0] * y, (0, 1), np.ones(4), [1.0]
    options = {"t_eval": [1.0], "fields": [0, 0, 1, 1], "rtol": 1e-6, "linear_solver": "amg"}
    sol = mol_rk.forward_sensitivity(*given, **options)
    np.testing.assert_allclose(sol.dy_dp, -np.exp(-1), rtol=1e-5)
    assert records(sol.stats) == ["2 fields of 2 unknowns each"]


@pytest.mark.parametrize("where", [0, 1296])
def test_a_probe_adds_under_15_per_cent_to_a_run_that_searches_for_its_pattern(where):
    fun, _, y0, end, _ = allen_cahn()

    def longer(t, y):
        own = np.delete(y, where)
        return np.insert(fun(t, own), where, own[655] - y[where])

    options = {"method": "radau", "rtol": 1e-5, "atol": 1e-5}
    plain = mol_rk.solve_ivp(fun, (0, end), y0, **options)
    sol = mol_rk.solve_ivp(longer, (0, end), np.insert(y0, where, 1.0), **options)
    np.testing.assert_allclose(np.delete(sol.y_last, where), plain.y_last, atol=1e-4)
    assert sol.nfev < 1.15 * plain.nfev


def test_the_species_of_a_convolution_are_the_fields_of_the_run():
    squares = np.fft.rfftfreq(256, 1 / 256)[:, None] ** 2 * [1.0, 4.0]

    def fun(t, y):
        u = y.reshape(256, 2)
        return (np.fft.irfft(-squares * np.fft.rfft(u, axis=0), axis=0) + u[:, ::-1]).ravel()

    sol = mol_rk.solve_ivp(fun, (0, 0.1), np.ones(512), "radau", jac_sparsity="convolution")
    np.testing.assert_allclose(sol.y_last, np.exp(0.1), rtol=1e-3)
    assert records(sol.stats) == ["2 fields of 256 unknowns each"]
