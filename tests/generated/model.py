"""A random reaction-diffusion-advection system ``M u' = f(t, u, p)``, without units.

The state holds one field after another, and then at most one passive unknown. The parameters are
a factor on the kinetics, a factor on diffusion, and the knots of the forcing.
"""

import numpy as np
import scipy.sparse as sp

from .terms import KINETICS, Grid, draw_forcing, log_uniform, magnitude

# The imaginary step for derivatives. Nothing is subtracted, so it can be this small.
COMPLEX_STEP = 1e-30

# The range of the number of unknowns in each class of size.
SIZES = {"tiny": (1, 19), "small": (20, 200), "medium": (200, 600), "large": (1000, 2500)}

# The penalty holds the first species below this value.
CEILING = 0.6

# The most cells that have a penalty or a mass that jumps with the state. Each costs the reference
# some dozens of steps whenever it switches.
MOST_SWITCHING_CELLS = 8

# The most unknowns with a finite-element mass, whose equivalent ODE has a dense Jacobian.
MOST_DENSE_UNKNOWNS = 320

# The laws ``law(z) = 1 + u²`` that an algebraic species z may obey, each with its inverse.
LAWS = {
    "linear": (lambda z: 2 * z, lambda drive: drive / 2),
    "quadratic": (lambda z: z * magnitude(z), np.sqrt),
    "exponential": (lambda z: np.sinh(4 * z), lambda drive: np.arcsinh(drive) / 4),
}


def slope(function, x):
    """The derivative of a function that acts on each entry."""
    return function(x + 1j * COMPLEX_STEP).imag / COMPLEX_STEP


class Model:
    """It adds its choices to `traits`. With `constant_mass`, M depends on no time or state."""

    def __init__(self, rng, traits, constant_mass):
        self.end = rng.uniform(1, 2)
        self.traits = traits
        unknowns = log_uniform(rng, *SIZES[traits["size"]])
        shares = dict.fromkeys(KINETICS, 1) | {"decay": 4, "binding": 2, "trace": 0}
        self.kinetics = KINETICS[self.traits.draw(rng, "kinetics", shares)](rng)
        self.species = self.kinetics.species
        self.traits.draw(rng, "constraint", {None: 16, "boundary-rows": 2, "algebraic-species": 3})
        self.law = None
        if self.traits["constraint"] == "algebraic-species":
            self.law, self.inverse_law = LAWS[self.traits.draw(rng, "law", dict.fromkeys(LAWS, 1))]
        self.fields = self.species + (self.law is not None)
        self._draw_grid(rng, int(np.ceil(unknowns / self.fields)))
        self._draw_passive(rng)
        self._draw_transport(rng)
        self._draw_forcing(rng)
        self._draw_mass(rng, constant_mass)
        self._draw_start(rng)

    def _draw_grid(self, rng, points):
        has_boundary_rows = self.traits["constraint"] == "boundary-rows"
        planar = points >= 16 and rng.random() < (0.7 if self.traits["size"] == "large" else 0.25)
        width = int(np.sqrt(points) * rng.uniform(0.6, 1)) if planar else 1
        length = max(-(-points // width), 1 + has_boundary_rows)
        ends = {"insulated": 4, "periodic": 2, "fixed": 2, "robin": 1}
        self.grid = Grid(length, width, self.traits.draw(rng, "ends", ends))
        self.traits["dimension"] = "2d" if planar else "1d"
        self.points = self.grid.points
        self.on_grid = self.fields * self.points
        self.boundary = np.empty(0, int)
        if has_boundary_rows:
            self.boundary = self.grid.index[0]
        cells = rng.permutation(np.setdiff1d(np.arange(self.points), self.boundary))
        self.switching = cells[: rng.integers(1, MOST_SWITCHING_CELLS + 1)]

    def _draw_passive(self, rng):
        passive = self.traits.draw(
            rng, "passive", {None: 8, "passive-constant": 1, "passive-sum": 1}
        )
        self.size = self.on_grid + (passive is not None)
        self.passive_rate = float(passive == "passive-sum")
        algebraic = np.zeros(self.size, bool)
        algebraic[self.boundary] = True
        algebraic[self.species * self.points : self.on_grid] = True
        self.algebraic = algebraic
        self.differential = np.flatnonzero(~algebraic)

    def _on_all_unknowns(self, matrix, factors):
        """The matrix that applies `matrix` to each species, times that species' factor."""
        whole = sp.csr_array(sp.kron(sp.diags_array(factors), matrix, format="csr"))
        whole.resize((self.size, self.size))
        whole.eliminate_zeros()
        return whole

    def _draw_transport(self, rng):
        kinds = {"diffusion": 6, "rough-diffusion": 2, "nonlinear-diffusion": 2}
        kind = self.traits.draw(rng, "diffusion", kinds)
        self.nonlinear = kind == "nonlinear-diffusion"
        coefficients = log_uniform(rng, 1e-4, 1) * log_uniform(rng, 0.1, 1, self.species)
        if self.traits["kinetics"] == "trace":
            # The large field comes to rest early, and only the solute goes on changing.
            coefficients = log_uniform(rng, 0.5, 10, self.species)
        elif self.traits["size"] == "large":
            coefficients = np.sqrt(coefficients)
        if self.species > 1 and rng.random() < 0.15:
            coefficients[-1] = 0
        matrix, outside = self.grid.diffusion(rng, rough=kind == "rough-diffusion")
        self.diffusion = self._on_all_unknowns(matrix, coefficients)
        self.outside_conductance = np.outer(coefficients, outside)
        self.outside = rng.uniform(0.1, 0.9, (self.species, 1))
        self.advection = None
        if self.traits.draw(rng, "advection", {None: 7, "advection": 3}):
            # A front that crosses many cells takes many steps, for any solver.
            velocity = log_uniform(rng, 0.03, 1) * min(1, 100 / self.grid.length)
            velocities = np.full(self.species, velocity)
            self.advection = self._on_all_unknowns(self.grid.advection(), velocities)

    def _draw_forcing(self, rng):
        has_penalty = self.traits.draw(rng, "penalty", {None: 17, "penalty": 3})
        self.penalty = log_uniform(rng, 1e3, 1e7) if has_penalty else 0
        kinds = {"steady": 0 if has_penalty else 8, "smooth": 4, "switched": 5, "tabulated": 3}
        kind = self.traits.draw(rng, "forcing", kinds)
        self.forcing = draw_forcing(rng, kind, self.end)
        self.parameters = np.r_[1.0, 1.0, self.forcing.knots]
        has_outside = self.grid.ends in ("fixed", "robin") or len(self.boundary) > 0
        inlets = {None: 12 * (kind == "steady"), "source": 3, "feed": 1, "end": 3 * has_outside}
        inlet = self.traits.draw(rng, "inlet", {"feed": 1} if has_penalty else inlets)
        self.inlet_rate = self.grid.profile(rng) * log_uniform(rng, 0.3, 2)
        if inlet in ("feed", "tide"):
            self.inlet_rate = (1 + self.grid.profile(rng)) * rng.uniform(3, 10)

    def _draw_mass(self, rng, constant):
        kinds = {
            None: 28,
            "diagonal-mass": 3,
            "element-mass": 4 * (self.size <= MOST_DENSE_UNKNOWNS and not self.algebraic.any()),
            "varying-mass": 3 * (not constant),
            "time-jump-mass": 3 * (not constant),
            "state-jump-mass": 2 * (not constant),
        }
        kind = self.traits.draw(rng, "mass", kinds)
        self.has_constant_mass = kind in (None, "diagonal-mass", "element-mass")
        self.breaks = self.forcing.breaks
        self.capacity = 1.0 * ~self.algebraic
        self.element_mass = None
        if kind == "diagonal-mass":
            self.capacity[: self.on_grid] *= np.tile(
                log_uniform(rng, 0.5, 10, self.points), self.fields
            )
        elif kind == "element-mass":
            overlap = self.grid.finite_element_mass() - sp.eye_array(self.points)
            overlaps = self._on_all_unknowns(overlap, np.ones(self.species))
            self.element_mass = sp.csr_array(sp.eye_array(self.size) + overlaps)
        elif kind == "time-jump-mass":
            self.jump_time = self.end * rng.uniform(0.2, 0.8)
            self.breaks = np.sort(np.r_[self.breaks, self.jump_time])
            # A small mass speeds up the kinetics, which only a decay takes without harm.
            light = log_uniform(rng, 1e-3, 1) if self.traits["kinetics"] == "decay" else 1
            self.masses = rng.permutation([light, log_uniform(rng, 3, 1e3)])
        elif kind == "state-jump-mass":
            self.latent_heat = log_uniform(rng, 2, 30)

    def _draw_start(self, rng):
        fields = [0.1 + rng.uniform(0.2, 0.8) * self.grid.profile(rng) for _ in range(self.fields)]
        if self.species > 1 and rng.random() < 0.2 and self.traits["kinetics"] != "trace":
            fields[self.species - 1][:] = 0
        if self.penalty:
            fields[0] = np.minimum(fields[0], 0.9 * CEILING)
        start = np.r_[np.ravel(fields), np.ones(self.size - self.on_grid)]
        self.start = self.complete(0.0, start[self.differential], self.parameters)

    def _fields_of(self, u):
        return u[: self.on_grid].reshape(self.fields, self.points)

    def _potential(self, u):
        """What diffuses: the state, or its Kirchhoff transform for a diffusivity 1 + 3 u²."""
        return u * (1 + u * u) if self.nonlinear else u

    def _end_value(self, t, p):
        """The first species' value at the ends."""
        if self.traits["inlet"] == "end":
            return self.forcing.level(t, p[2:])
        return self.outside[0, 0]

    def _local_rates(self, t, fields, p):
        """The terms that couple the fields within each cell."""
        rates = np.empty_like(fields)
        rates[: self.species] = p[0] * self.kinetics.rates(fields[: self.species])
        first = fields[0]
        if self.traits["inlet"] == "source":
            rates[0] += self.inlet_rate * self.forcing.level(t, p[2:])
        elif self.traits["inlet"] == "feed":
            rates[0] += self.inlet_rate * (self.forcing.level(t, p[2:]) - first)
        elif self.traits["inlet"] == "tide":
            rates[0] += self.inlet_rate * (self.forcing.level(t, p[2:]) - 0.5)
        if self.penalty:
            excess = first[self.switching] - CEILING
            rates[0, self.switching] -= self.penalty * excess * (excess.real > 0)
        if self.law:
            rates[0] -= first * fields[-1]
            rates[-1] = 1 + first * first - self.law(fields[-1])
        return rates

    def f(self, t, u, p):
        rates = p[1] * (self.diffusion @ self._potential(u))
        fields = self._fields_of(rates)
        if self.grid.ends in ("fixed", "robin"):
            outside = self.outside.astype(rates.dtype)
            outside[0] = self._end_value(t, p)
            fields[: self.species] += self.outside_conductance * (p[1] * self._potential(outside))
        if self.advection is not None:
            rates += self.advection @ u
        fields += self._local_rates(t, self._fields_of(u), p)
        if len(self.boundary):
            rates[self.boundary] = self._end_value(t, p) - u[self.boundary]
        if self.passive_rate:
            rates[-1] = u[self.points - 1]
        return rates

    def jacobian(self, t, u, p):
        """∂f/∂u in COO form, with duplicates. Its stored entries are the same for every state."""
        index = self._fields_of(np.arange(self.size))
        matrix = self.diffusion.tocoo()
        values = p[1] * matrix.data * slope(self._potential, u)[matrix.col]
        parts = [(values, matrix.row, matrix.col)]
        if self.advection is not None:
            matrix = self.advection.tocoo()
            parts.append((matrix.data, matrix.row, matrix.col))
        for field in range(self.fields):
            moved = self._fields_of(u).astype(complex)
            moved[field] += 1j * COMPLEX_STEP
            values = self._local_rates(t, moved, p).imag / COMPLEX_STEP
            parts.append((values.ravel(), index.ravel(), np.tile(index[field], self.fields)))
        if self.passive_rate:
            parts.append(([1.0], [self.size - 1], [self.points - 1]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        # The boundary's unknowns are the first ones.
        on_boundary = rows < len(self.boundary)
        values[on_boundary] = 0
        values = np.r_[values, -np.ones(len(self.boundary))]
        where = np.r_[rows, self.boundary], np.r_[columns, self.boundary]
        return sp.coo_array((values, where), shape=(self.size, self.size))

    def mass_diagonal(self, t, u):
        """The diagonal of M, unless `element_mass` is M."""
        kind = self.traits["mass"]
        if kind == "varying-mass":
            return self.capacity * (1.5 + np.sin(4 * t) / 2 + u * u)
        if kind == "time-jump-mass":
            return self.capacity * self.masses[int(t >= self.jump_time)]
        if kind == "state-jump-mass":
            diagonal = self.capacity.copy()
            diagonal[self.switching] += self.latent_heat * (u[self.switching].real > 0.45)
            return diagonal
        return self.capacity

    def complete(self, t, differential, p):
        """The whole state, from its differential unknowns and the constraints."""
        if len(differential) == self.size:
            return differential
        u = np.empty(self.size, differential.dtype)
        u[self.differential] = differential
        u[self.boundary] = self._end_value(t, p)
        if self.law:
            fields = self._fields_of(u)
            fields[-1] = self.inverse_law(1 + fields[0] * fields[0])
        return u
