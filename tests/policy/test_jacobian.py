"""A run says where its Jacobians come from, and an option pins each choice."""

import numpy as np
import pytest
import scipy.sparse as sp

import mol_rk

N = 320
RING = sp.csr_array(100.0 * sum(np.roll(np.eye(N), k, 0) * (1 - 3 * (k == 0)) for k in (-1, 0, 1)))
WAVE = np.cos(np.arange(N) * np.pi / 16)
DECAY = np.exp(200 * (np.cos(np.pi / 16) - 1))


def ring(t, y):
    return RING @ y


def with_mean(t, y):
    return RING @ y - y.mean()


@pytest.mark.parametrize(
    ("fun", "options", "choice", "reason"),
    [
        (ring, {}, "differences on a pattern of", "calls found 960 entries"),
        (ring, {"jac": RING}, "a constant matrix", "`jac` is given"),
        (ring, {"jac": lambda t, y: RING}, "the user's function", "`jac` is given"),
        (ring, {"jac_sparsity": RING}, "differences on a pattern of", "`jac_sparsity` gives 960"),
        (mol_rk.Linear(RING), {}, "the matrix `A`", "Linear"),
        (mol_rk.Semilinear(RING, lambda t, y: 0 * y), {}, "`Q` plus", "a search"),
        (with_mean, {}, "matrix-free, preconditioned by a stencil", "many small ones"),
        (with_mean, {"jac_sparsity": "search"}, "dense differences", "found none"),
        (ring, {"jac_sparsity": "search"}, "differences on a pattern of", '"search"'),
        (with_mean, {"jac_sparsity": "stencil"}, "by a stencil", '"stencil"'),
        (ring, {"jac_sparsity": "convolution"}, "by a convolution", '"convolution"'),
        (ring, {"jac_sparsity": "dense"}, "dense differences", '"dense"'),
        (ring, {"jac_sparsity": "matrix-free"}, "matrix-free", '"matrix-free"'),
    ],
)
def test_the_choice_is_recorded_and_the_answer_is_the_same(fun, options, choice, reason):
    sol = mol_rk.solve_ivp(fun, (0, 1), WAVE, "radau", atol=1e-4, **options)
    (record,) = (one for one in sol.stats.decisions if one.topic == "jacobian")
    assert record.t == 0 and choice in record.choice and reason in record.reason
    np.testing.assert_allclose(sol.y_last, DECAY * WAVE, atol=2e-4)


def test_a_pattern_that_grows_is_recorded_when_it_does():
    def fun(t, y):
        return np.where(t > 0.9, 1e8 * (y[::-1] - y), 0) + 1

    sol = mol_rk.solve_ivp(fun, (0, 1), np.linspace(1, 2, 100), tstops=[0.9])
    first, second = (one for one in sol.stats.decisions if one.topic == "jacobian")
    assert (first.t, second.t) == (0, pytest.approx(0.9)) and "200 more entries" in second.reason


def test_a_remainder_that_grows_strong_gives_way_to_dense_differences():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    rates = np.append(np.zeros(N // 2), np.geomspace(1, 1e8, N // 2))
    matrix, start = -(basis * rates) @ basis.T, WAVE @ basis

    def fun(t, y):
        return (1e-9 + (t > 0.9)) * (matrix @ y)

    sol = mol_rk.solve_ivp(fun, (0, 1), WAVE, "radau", atol=1e-4, tstops=[0.9])
    np.testing.assert_allclose(sol.y_last, basis * np.exp(-rates / 10) @ start, atol=1e-3)
    choices = [one.choice for one in sol.stats.decisions if one.topic == "jacobian"]
    assert "stencil" in choices[0] and choices[-1] == "dense differences"


@pytest.mark.parametrize(
    "options", [{"jac_sparsity": "auto"}, {"jac_sparsity": "dense", "jac": RING}]
)
def test_a_word_that_cannot_serve_is_refused(options):
    with pytest.raises(ValueError, match="jac_sparsity"):
        mol_rk.solve_ivp(ring, (0, 1), WAVE, **options)
