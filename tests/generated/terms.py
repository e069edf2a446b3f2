"""The terms of a generated problem: kinetics, transport and forcing.

All are dimensionless, with states and a time span of order one. Growth rates are small enough that
no error is amplified without bound. Functions of the state are analytic piece by piece and accept
complex numbers, so that the complex step gives their derivatives to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def choose(rng, weights):
    """Draw a key of `weights`, with a probability in proportion to its value."""
    shares = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(shares), p=shares / shares.sum())]


class Traits(dict):
    """The named choices that make a case. Those in `fixed` are taken in place of a draw."""

    def __init__(self, fixed):
        super().__init__()
        self.fixed = fixed

    def draw(self, rng, trait, weights):
        self[trait] = choose(rng, self.fixed.get(trait, weights))
        return self[trait]


def magnitude(u):
    """The absolute value, in a form that the complex step can differentiate."""
    return u * np.sign(u.real)


class Kinetics(NamedTuple):
    """`rates` maps the species, one in each row, to their rates."""

    species: int
    rates: Callable
    stiff: bool = False


def decay(rng):
    """Independent decays. The first of several species does not react."""
    species = rng.integers(1, 4)
    constants = log_uniform(rng, 0.05, 5, (species, 1))
    if species > 1:
        constants[0] = 0
    return Kinetics(species, lambda u: -constants * u)


def trace(rng):
    """A solute that decays beside a conserved field."""
    constants = np.array([[0], [log_uniform(rng, 0.05, 2)]])
    return Kinetics(2, lambda u: -constants * u)


def chain(rng):
    first, second = rng.permutation([log_uniform(rng, 0.3, 5), log_uniform(rng, 1, 1e6)])
    matrix = np.array([[-first, 0, 0], [first, -second, 0], [0, second, 0]])
    return Kinetics(3, lambda u: matrix @ u, stiff=True)


def logistic(rng):
    growth = rng.uniform(1, 6)
    return Kinetics(1, lambda u: growth * u * (1 - u))


def bistable(rng):
    speed = rng.uniform(2, 12)
    threshold = rng.uniform(0.2, 0.5)
    return Kinetics(1, lambda u: speed * u * (1 - u) * (u - threshold))


def binding(rng):
    """A + B <-> C by mass action, which conserves A + C and B + C."""
    forward = log_uniform(rng, 1, 1e5)
    backward = forward * log_uniform(rng, 0.02, 2)
    stoichiometry = np.array([[-1.0], [-1.0], [1.0]])
    return Kinetics(3, lambda u: stoichiometry * (forward * u[0] * u[1] - backward * u[2]), True)


def saturating(rng):
    """A substrate turns into a product by the law of Michaelis and Menten."""
    fastest = log_uniform(rng, 0.3, 5)
    half = log_uniform(rng, 0.01, 1)
    stoichiometry = np.array([[-1.0], [1.0]])
    return Kinetics(2, lambda u: stoichiometry * (fastest * u[0] / (half + magnitude(u[0]))))


def oscillating(rng):
    """The Brusselator, over two periods at most."""
    speed = rng.uniform(2, 7)
    supply = rng.uniform(1.8, 2.8)

    def rates(u):
        conversion = u[0] * (u[0] * u[1] - supply)
        return speed * np.array([1 - u[0] + conversion, -conversion])

    return Kinetics(2, rates)


def exothermic(rng):
    """A temperature and the fuel that it burns by the law of Arrhenius."""
    frequency = log_uniform(rng, 0.05, 1)
    activation = rng.uniform(3, 8)
    cooling = rng.uniform(0.2, 2)

    def rates(u):
        burning = frequency * u[1] * np.exp(activation * u[0] / (1 + magnitude(u[0]) / 2))
        return np.array([burning - cooling * u[0], -burning])

    return Kinetics(2, rates, stiff=True)


KINETICS = {
    draw.__name__: draw
    for draw in (
        decay,
        chain,
        logistic,
        bistable,
        binding,
        saturating,
        oscillating,
        exothermic,
        trace,
    )
}


class Grid:
    """Cells on the unit line or square. The ends are those of the first axis."""

    def __init__(self, length, width, ends):
        self.length, self.width, self.ends = length, width, ends
        self.points = length * width
        self.index = np.arange(self.points).reshape(length, width)
        self.x = np.repeat((np.arange(length) + 0.5) / length, width)
        self.y = np.tile((np.arange(width) + 0.5) / width, length)

    def faces(self):
        """The cells on either side of each inner face, and the inverse of their distance."""
        left, right = self.index[:-1].ravel(), self.index[1:].ravel()
        if self.ends == "periodic":
            left, right = self.index.ravel(), np.roll(self.index, -1, 0).ravel()
        below, above = self.index[:, :-1].ravel(), self.index[:, 1:].ravel()
        closeness = np.repeat([float(self.length), self.width], [len(left), len(below)])
        return np.r_[left, below], np.r_[right, above], closeness

    def exchange(self, left, right, to_left, to_right):
        """The matrix by which each cell of a pair relaxes towards the other."""
        rows, columns = np.r_[left, left, right, right], np.r_[right, left, left, right]
        values = np.r_[to_left, -to_left, to_right, -to_right]
        return sp.csr_array((values, (rows, columns)), shape=(self.points, self.points))

    def diffusion(self, rng, rough):
        """A matrix, and each cell's conductance to the value outside the ends."""
        left, right, closeness = self.faces()
        conductance = closeness**2 * (log_uniform(rng, 0.03, 3, len(left)) if rough else 1)
        outside = np.zeros(self.points)
        if self.ends == "fixed":
            outside[self.index[[0, -1]]] = 2 * self.length**2
        elif self.ends == "robin":
            outside[self.index[0]] = self.length * log_uniform(rng, 0.3, 30)
        inner = self.exchange(left, right, conductance, conductance)
        return inner - sp.diags_array(outside), outside

    def advection(self):
        """Upwind differences for a unit velocity along each axis."""
        left, right, closeness = self.faces()
        return self.exchange(left, right, 0 * closeness, closeness)

    def finite_element_mass(self):
        """The mass matrix of linear elements along each axis, with rows that sum to one."""
        left, right, _ = self.faces()
        overlap = np.full(len(left), 1 / 6 if self.width == 1 else 1 / 12)
        return sp.eye_array(self.points) + self.exchange(left, right, overlap, overlap)

    def profile(self, rng):
        """Values between 0 and 1 on the cells."""
        shape = choose(rng, {"wave": 5, "bump": 3, "step": 1, "flat": 1})
        centre = rng.uniform(0.2, 0.8)
        if shape == "wave":
            along = np.cos(np.pi * rng.integers(1, 4) * self.x)
            return (1 + along * np.cos(2 * (self.y - 0.5))) / 2
        if shape == "bump":
            return np.exp(-30 * ((self.x - centre) ** 2 + (self.y - 0.5) ** 2))
        if shape == "step":
            return 1.0 * (self.x < centre)
        return np.full(self.points, centre)


class Forcing(NamedTuple):
    """`level(t, knots)` lies between 0 and 1, and is smooth between the `breaks`."""

    level: Callable
    knots: np.ndarray
    breaks: np.ndarray


def draw_forcing(rng, kind, end):
    if kind == "steady":
        return Forcing(lambda t, knots: knots[0], rng.uniform(0.2, 1, 1), np.empty(0))
    if kind == "smooth":
        frequency = rng.uniform(3, 15)
        return Forcing(
            lambda t, knots: knots[0] * (1 + np.sin(frequency * t)) / 2, np.ones(1), np.empty(0)
        )
    # No piece is short and no level returns, since any solver may step over a pulse.
    pieces = rng.integers(2, 5) if kind == "switched" else rng.integers(3, 9)
    breaks = end * (np.arange(1, pieces) + rng.uniform(-0.3, 0.3, pieces - 1)) / pieces
    high = (np.arange(pieces + 1) + rng.integers(2)) % 2
    values = 0.7 * high + rng.uniform(0.05, 0.3, pieces + 1)
    if not high[0]:
        values[0] = 0
    if kind == "switched":
        return Forcing(lambda t, knots: knots[breaks.searchsorted(t, "right")], values[:-1], breaks)
    if rng.random() < 0.5:
        values[1] = values[0]
    times = np.r_[0, breaks, end]
    return Forcing(lambda t, knots: np.interp(t, times, knots), values, breaks)
