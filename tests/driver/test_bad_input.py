"""Bad input is refused before the first step, by an error that names the argument."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import mol_rk

EYE = np.eye(3)


def with_attributes(**attributes):
    def function(t, y):
        return 1.0

    vars(function).update(attributes)
    return function


CASES = [
    ({"fun": EYE}, "`fun`.*Linear"),
    ({"fun": aslinearoperator(EYE)}, "`fun`.*Linear"),
    ({"fun": lambda t, y: y[:2]}, r"`fun` gave shape \(2,\)"),
    ({"fun": lambda t, y: y[:, None]}, "`fun`.*ravel"),
    ({"fun": lambda t, y: None}, "`fun` must return"),
    ({"fun": lambda t, y: [1, 2, y[:2]]}, "`fun` must return"),
    ({"fun": lambda t, y: 1j * y}, "`fun` gave complex.*y0"),
    ({"fun": lambda t, y: y[:, 0], "vectorized": True}, "`vectorized=True`"),
    ({"fun": lambda t, y: y.T, "vectorized": True}, "`vectorized=True`"),
    ({"fun": mol_rk.Linear(np.eye(2))}, "`A` has shape"),
    ({"fun": mol_rk.Linear(EYE, [1, 2])}, "`b`"),
    ({"fun": mol_rk.Linear(EYE), "jac": EYE}, "leave out `jac`"),
    ({"fun": mol_rk.Semilinear(np.eye(2), lambda t, y: y)}, "`Q` has shape"),
    ({"fun": mol_rk.Semilinear(EYE, lambda t, y: y[:2])}, "`g` gave shape"),
    ({"fun": mol_rk.Semilinear(EYE, lambda t, y: y, lambda t, y: y[:2])}, "`g_jac`"),
    ({"fun": mol_rk.Semilinear(EYE, lambda t, y: y), "lband": 1}, "leave out `lband`"),
    *(
        ({"t_span": bad}, "`t_span`")
        for bad in [1, (0, 1, 2), (0, np.nan), (np.inf, 0), "ab", (0, 1j)]
    ),
    ({"y0": np.ones((3, 2)), "fun": lambda t, y: y.T}, r"`fun` gave shape \(2, 3\).*\(3, 2\)"),
    ({"y0": np.ones((3, 2)), "atol": [1, 1, 1]}, r"`atol`.*broadcast.*\(3, 1\)"),
    ({"y0": [[1, 1], [np.inf, 1]]}, r"y0\[1, 0\]"),
    ({"y0": 1.0}, r"`y0`.*\[y0\]"),
    ({"y0": [1, np.nan, 1]}, r"y0\[1\]"),
    ({"y0": [1, [2, 3]]}, "`y0`"),
    ({"method": "rk45"}, "`method`.*explicit.*scipy.integrate"),
    ({"method": scipy.integrate.DOP853}, "`method`.*explicit"),
    ({"method": "radua"}, "radau"),
    ({"method": None}, "`method`"),
    ({"method": "y12nbf"}, "`method`.*Linear"),
    *(
        ({"t_eval": bad}, "`t_eval`")
        for bad in [0.5, [0, 2], [0.5, 0.2], [0.5, 0.5, 0.2], [np.nan]]
    ),
    ({"args": 3}, "args"),
    ({"rtoll": 1e-3}, "`rtoll`.*`rtol`"),
    ({"min_step": 1e-3}, "`min_step`.*no lower bound"),
    *(({name: bad}, f"`{name}`") for name in ("rtol", "atol") for bad in [-1, np.nan, [1, 1], "x"]),
    *(
        ({name: bad}, f"`{name}`")
        for name in ("first_step", "max_step", "dt")
        for bad in [0, -1, np.nan]
    ),
    ({"first_step": 2}, "`first_step`"),
    ({"dt": [0.5, 0.4]}, "`dt` sum to 0.9"),
    ({"dt": [0.5], "t_span": (0, np.inf)}, "`dt`"),
    ({"dt": 0.1, "max_step": 0.1}, "`dt`.*`max_step`"),
    *(({"tstops": bad}, "`tstops`") for bad in [[np.nan], [[0.5]], "x"]),
    *(({"max_steps": bad}, "`max_steps`") for bad in [0, 2.5, "9", np.ones(2)]),
    *(
        ({"jac": bad}, "`jac`")
        for bad in [np.eye(2), sp.eye_array(4), np.ones(3), "3-point", 1j * EYE]
    ),
    ({"jac": np.diag([1, np.nan, 1])}, r"`jac`.*\(1, 1\)"),
    ({"jac": lambda t, y: np.ones((3, 2))}, r"`jac` has shape \(3, 2\)"),
    ({"jac": lambda t, y: None}, "`jac`"),
    ({"jac": aslinearoperator(np.eye(2))}, "`jac`"),
    *(
        ({"jac": aslinearoperator(EYE), "linear_solver": name}, "LinearOperator")
        for name in ("lu", "band", "amg")
    ),
    *(
        ({"jac_sparsity": bad}, "`jac_sparsity`")
        for bad in [np.eye(2), aslinearoperator(EYE), lambda t, y: EYE]
    ),
    ({"jac_sparsity": EYE, "lband": 1}, "`jac_sparsity` or `lband`"),
    *(({"uband": bad}, "`uband`") for bad in [-1, 1.5]),
    *(
        ({"mass": bad}, "`mass`")
        for bad in [
            np.eye(2),
            [1, 1],
            2.0,
            lambda t: EYE,
            lambda t, y: np.eye(2),
            lambda t, y: [1, np.nan, 1],
            lambda t, y: None,
            aslinearoperator(EYE),
            [1, np.inf, 1],
            ["a"] * 3,
            [[1], [1, 2]],
            1j * EYE,
        ]
    ),
    *(({"linear_solver": bad}, "`linear_solver`") for bad in ["umfpack", object(), 3]),
    ({"preconditioner": EYE, "linear_solver": "lu"}, "`preconditioner`"),
    *(
        ({"preconditioner": bad}, "`preconditioner`")
        for bad in ["ilu", np.eye(2), lambda sigma: None, lambda sigma: lambda v: v[:2]]
    ),
    *(
        ({"bounds": bad}, "`bounds`")
        for bad in [0, (0, 1, 2), (2, 0), (1, 1), (np.nan, 2), ([0, 0], 2), ("a", 2)]
    ),
    ({"bounds": ([0, 2, 0], 3)}, r"`y0` must lie within `bounds`.*y0\[1\]"),
    ({"bounds": (0, 2), "y0": [1j]}, "`bounds` need a real `y0`"),
    ({"predictor": "L7"}, "`predictor`"),
    *(({name: 1}, f"`{name}`") for name in ("save", "callback", "events")),
    ({"events": lambda t, y: y[: 1 + (t > 0)]}, "`events`.*1 and then 2"),
    ({"events": with_attributes(terminal=[True, False])}, "`terminal`.*shape"),
    ({"events": lambda t, y: None}, "`events`"),
    ({"events": with_attributes(terminal=-1)}, "`terminal`"),
    ({"events": with_attributes(direction="up")}, "`direction`"),
]


@pytest.mark.parametrize(("change", "message"), CASES)
def test_refusal(change, message):
    steps = []
    call = {"fun": lambda t, y: -y, "t_span": (0, 1), "y0": np.ones(3)}
    with pytest.raises((ValueError, TypeError), match=message):
        mol_rk.solve_ivp(**call | {"callback": lambda t, y: steps.append(t)} | change)
    assert not steps


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "BDF"}, "'BDF'.*'radau'"),
        ({"method": "lsoda"}, "'lsoda'.*'radau'"),
        ({"method": scipy.integrate.BDF}, "'BDF'"),
        ({"rtol": 0}, "`rtol` is too small"),
    ],
)
def test_one_warning_at_the_users_call(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        sol = mol_rk.solve_ivp(lambda t, y: -y, (0, 1), [1.0], **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert sol.y_last == pytest.approx(np.exp(-1), rel=1e-3)


def test_a_warning_points_past_scipys_loop():
    with pytest.warns(UserWarning, match="`rtol`") as caught:
        scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), [1.0], mol_rk.Radau, rtol=0)
    assert [warning.filename for warning in caught] == [__file__]
