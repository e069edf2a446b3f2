import traceback
import warnings
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import expm

import mol_rk
from mol_rk.problem.matrix.copier import CsrCopier
from mol_rk.problem.matrix.matrices import as_csr

DENSE = np.array([[-2.0, 1, 0], [0, -3, 1], [1, 0, -4]])
FORMATS = "bsr", "coo", "csc", "csr", "dia", "dok", "lil"


@pytest.fixture(params=FORMATS)
def old_matrix(request, monkeypatch):
    """A user's matrix. From here on, to build another of the old classes fails the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        matrix = getattr(sp, f"{request.param}_matrix")(DENSE)

    def refuse(self, *args, **options):
        # Older releases of SciPy build them for their own colouring, and do not deprecate them.
        if not any(frame.name == "group_columns" for frame in traceback.extract_stack()):
            pytest.fail(f"a {type(self).__name__} was built, which SciPy deprecates")
        constructors[type(self)](self, *args, **options)

    classes = [getattr(sp, f"{name}_matrix") for name in FORMATS]
    constructors = {old: old.__init__ for old in classes}
    for old in classes:
        monkeypatch.setattr(old, "__init__", refuse)
    return matrix


def test_an_old_matrix_class_becomes_a_private_csr_array(old_matrix):
    result = as_csr(old_matrix)
    assert type(result) is sp.csr_array and result.has_canonical_format
    np.testing.assert_array_equal(result.toarray(), DENSE)
    result.data[:] = 0
    np.testing.assert_array_equal(as_csr(old_matrix).toarray(), DENSE)


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_run_builds_none_of_the_old_classes(old_matrix, unit):
    y0 = unit * np.ones(3)
    for options in {"jac": old_matrix}, {"jac_sparsity": old_matrix}:
        sol = mol_rk.solve_ivp(lambda t, y: DENSE @ y, (0, 1), y0, **options)
        np.testing.assert_allclose(sol.y_last, expm(DENSE) @ y0, rtol=1e-2)
    sol = mol_rk.solve_ivp(mol_rk.Linear(old_matrix), (0, 1), y0, mass=old_matrix)
    np.testing.assert_allclose(sol.y_last, np.e * y0, rtol=1e-2)


def test_the_copier_follows_every_change_of_pattern_and_order():
    rng, copier, copies = np.random.default_rng(0), CsrCopier(), []
    for _ in range(200):
        if not copies or rng.random() < 0.4:
            starts = np.arange(0, 13, 3)
            columns = np.concatenate([rng.choice(4, 3, rng.random() < 0.1) for _ in range(4)])
            if rng.random() < 0.5:
                columns = np.sort(columns.reshape(4, 3)).ravel()
            given = sp.csr_array((np.zeros(12, rng.choice(["f4", "f8", "i8"])), columns, starts))
        elif rng.random() < 0.2:  # the user rearranges the same matrix
            given.indices[:2] = given.indices[1::-1]
        given.data[:] = rng.integers(1, 100, 12)
        before = given.indices.copy()
        copies.append((copier(given), given.toarray()))
        np.testing.assert_array_equal(given.indices, before)
    for copy, expected in copies:
        assert copy.dtype == float and as_csr(copy).indices.tolist() == copy.indices.tolist()
        np.testing.assert_array_equal(copy.toarray(), expected)
    assert sum(a.indices is b.indices for (a, _), (b, _) in pairwise(copies)) > 40


class Foreign:
    """As JAX's BCOO, whose every entry takes milliseconds to read."""

    shape, ndim = (50, 50), 2

    def __init__(self):
        self.reads = 0

    def __len__(self):
        return 50

    def __getitem__(self, row):
        self.reads += 1
        return -np.eye(50)[row]


@pytest.mark.parametrize("shape", [(50,), (5, 10)])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("jac", lambda m: {"jac": m}),
        ("jac", lambda m: {"jac": lambda t, y: m}),
        ("jac", lambda m: {"jac": m, "lband": 1, "uband": 1}),
        ("jac_sparsity", lambda m: {"jac_sparsity": m}),
        ("mass", lambda m: {"mass": m}),
        ("mass", lambda m: {"mass": lambda t, y: m}),
        ("A", lambda m: {"fun": mol_rk.Linear(m)}),
        ("Q", lambda m: {"fun": mol_rk.Semilinear(m, lambda t, y: y)}),
        ("g_jac", lambda m: {"fun": mol_rk.Semilinear(np.eye(50), lambda t, y: y, lambda t, y: m)}),
    ],
)
def test_a_matrix_of_an_unknown_kind_is_not_walked_through(name, options, shape):
    matrix = Foreign()
    call = {"fun": lambda t, y: -y, "t_span": (0, 1), "y0": np.ones(shape)} | options(matrix)
    with pytest.raises((TypeError, ValueError), match=f"`{name}"):
        mol_rk.solve_ivp(**call)
    assert matrix.reads == 0


def test_check_jacobian_does_not_walk_through_it_either():
    matrix = Foreign()
    with pytest.raises(TypeError, match="`jac` must be a SciPy sparse matrix"):
        mol_rk.check_jacobian(lambda t, y: -y, matrix, 0, np.ones(50))
    assert matrix.reads == 0
