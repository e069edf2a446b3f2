"""The limiter of predictors, on stages taken from known curves."""

import numpy as np

import mol_rk
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.steppers.firk.limiter import Limiter

NODES = mol_rk.tableau("radau5").c
NORM = Norm(Space(2, 1e-3, 1e-3), np.full(2, 1e3))
# The first component bends a little, and the second swings far from its line.
GUESS = np.outer(NODES, [1, 1]) + np.outer(NODES**3, [0.2, -8])


def second_guess(solution):
    limiter, guess = Limiter(), GUESS.copy()
    limiter.apply(guess, tuple(NODES), np.ones(2), NORM)
    np.testing.assert_array_equal(guess, GUESS)
    limiter.learn(np.array(solution), NORM)
    limiter.apply(guess, tuple(NODES), np.ones(2), NORM)
    return guess


def test_after_an_overshoot_only_the_component_that_swings_is_limited():
    guess = second_guess([1.2, 0.6])
    np.testing.assert_allclose(guess[:, 0], GUESS[:, 0])
    assert abs(guess[:, 1] - NODES).max() < 0.51


def test_a_swing_that_proves_true_is_left_alone():
    np.testing.assert_array_equal(second_guess([1.2, -6.9]), GUESS)
