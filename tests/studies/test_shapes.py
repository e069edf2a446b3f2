"""Both studies on a state with several axes, beside the same state flattened."""

import numpy as np
import pytest

import mol_rk

START = np.arange(1.0, 13).reshape(3, 4)


def test_studies_take_a_state_of_any_shape():
    shaped, flat = (
        mol_rk.Problem(lambda t, u: -u * u, (0, 1), u0, exact=lambda t, u0=u0: u0 / (1 + t * u0))
        for u0 in (START, START.ravel())
    )
    errors = [
        [
            *mol_rk.convergence_study(one, ["sdirk4"], [32, 64]).errors("sdirk4"),
            mol_rk.work_precision_study(one, ["radau"], [1e-5], t_eval=[0.5, 1])
            .runs[0]
            .error["rms"],
        ]
        for one in (shaped, flat)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("shape", [(2, 2), (2, 1, 3)])
@pytest.mark.parametrize("local", [False, True])
def test_every_record_is_that_of_the_flattened_state(shape, local):
    rates = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    by_field = np.reshape([1.0, 2.0], (2,) + (1,) * (len(shape) - 1))

    def records(rates, by_field):
        problem = mol_rk.Problem(lambda t, u: -rates * u, (0.2, 0), 1j + rates, mass=by_field)
        orders = mol_rk.convergence_study(problem, ["radau5"], [4, 32], local=local)
        times = [0.1, 0.1, 0] if local else None
        work = mol_rk.work_precision_study(
            problem, ["radau"], [1e-4], atol_ratio=by_field, t_eval=times
        )
        return orders.table(), [(run.error, run.floor) for run in (*orders.runs, *work.runs)]

    flat = np.broadcast_to(by_field, shape).ravel()
    np.testing.assert_equal(records(rates, by_field), records(rates.ravel(), flat))
