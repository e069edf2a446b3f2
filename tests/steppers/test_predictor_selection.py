"""The choice among predictors, on stages taken from known curves."""

import numpy as np
import pytest

import mol_rk
from mol_rk.linalg.passes import Passes
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.steppers.firk.predictor_selection import PredictorSelection

RADAU = mol_rk.tableau("radau5")
NORM = Norm(Space(1, 1.0, 1.0), np.ones(1))


def misses(name, curve, ratio=1.0, noise=0.0, selection=None):
    """How far the guess is from the stages of `curve`, in each of eight steps."""
    selection, rng = selection or PredictorSelection(name), np.random.default_rng(0)

    def stages(t, h):
        return (curve(t + h * RADAU.c) - curve(t) + noise * rng.normal(size=3))[:, None]

    t, h, guess, result = 0.0, 0.1, np.empty((3, 1)), []
    rows = stages(t, h)
    for _ in range(8):
        t, h = t + h, h * ratio
        selection.predict((RADAU, RADAU), ratio, rows, guess, NORM, Passes())
        rows = stages(t, h)
        selection.learn(rows, NORM)
        result.append(abs(guess - rows).max())
    return np.array(result)


def cubic(t):
    return t**3 - 2 * t**2 + t


@pytest.mark.parametrize("ratio", [0.7, 1.0, 1.3])
def test_after_one_step_it_finds_the_predictor_that_is_exact(ratio):
    assert misses("auto", cubic, ratio)[1:].max() < 1e-11


def test_noisy_stages_turn_it_away_from_high_degrees():
    chosen, full = (misses(name, lambda t: t, 1.0, 1e-4) for name in ("auto", "L0"))
    assert chosen[1:].mean() < full[1:].mean() / 5


def test_a_named_predictor_is_kept_however_badly_it_does():
    np.testing.assert_allclose(misses("y1", lambda t: t), 0.1)


def test_after_a_jump_it_guesses_as_a_new_one_does():
    selection = PredictorSelection("auto")
    first = misses("auto", cubic, selection=selection)
    selection.forget()
    np.testing.assert_array_equal(misses("auto", cubic, selection=selection), first)
