"""A model as a user would pose it: in units, in some order, with options and an entry point."""

import numpy as np
import scipy.sparse as sp

from .model import Model
from .terms import Traits, choose, log_uniform

SIZE_SHARES = {"tiny": 36, "small": 33, "medium": 26, "large": 5}
ENTRY_SHARES = {"solve_ivp": 66, "Integrator": 20, "forward_sensitivity": 7, "adjoint_gradient": 7}

# Some faults need several traits at once, which independent draws would seldom give. A theme
# replaces the weights of those traits.
CLOSED = {
    "constraint": {None: 1},
    "mass": {None: 5, "diagonal-mass": 1},
    "penalty": {None: 1},
    "forcing": {"steady": 1},
    "inlet": {None: 1},
    "ends": {"insulated": 2, "periodic": 1},
}
THEMES = {
    "trace-species": CLOSED
    | {
        "size": {"small": 1, "medium": 2},
        "kinetics": {"trace": 1},
        "advection": {None: 1},
        "units": {"units": 1},
    },
    "slow-decay": CLOSED
    | {
        "entry": {"Integrator": 1},
        "size": {"tiny": 3, "small": 1},
        "kinetics": {"decay": 3, "saturating": 1, "logistic": 1},
        "reads": {"log-times": 1},
    },
    "overflow": {
        "size": {"tiny": 1},
        "kinetics": {"decay": 1},
        "constraint": {None: 1},
        "penalty": {"penalty": 1},
        "forcing": {"smooth": 2, "tabulated": 1},
        "inlet": {"tide": 1},
    },
}


def draw_case(seed):
    """The case of a seed. The seeds that end in 7 take the themes in turn."""
    theme = list(THEMES)[seed // 10 % len(THEMES)] if seed % 10 == 7 else None
    return Case(seed, theme)


class Case:
    """The problem of one seed.

    `fun`, `t_span`, `y0`, `t_eval` and `options` are the arguments for mol_rk, and the gradients
    also take `p`. `times`, `rtol` and `atol` belong to `model`, which has no units.
    """

    def __init__(self, seed, theme=None):
        self.seed = seed
        model_rng, rng = np.random.default_rng(seed).spawn(2)
        self.traits = Traits(THEMES.get(theme, {}))
        self.traits["theme"] = theme
        self.entry = self.traits.draw(rng, "entry", ENTRY_SHARES)
        self.has_gradient = self.entry in ("forward_sensitivity", "adjoint_gradient")
        shares = SIZE_SHARES
        if self.has_gradient:
            # Each parameter costs the reference one more copy of the system.
            shares = {"tiny": 55, "small": 33, "medium": 10, "large": 2}
        self.traits.draw(rng, "size", shares)
        self.model = Model(model_rng, self.traits, constant_mass=self.has_gradient)
        self.options = {}
        self._draw_order(rng)
        self._draw_units(rng)
        self._draw_times(rng)
        self._draw_tolerances(rng)
        self._draw_start(rng)
        self._draw_parameters(rng)
        self._draw_mass(rng)
        self._draw_method(rng)

    @property
    def kinds(self):
        """The words that describe the case."""
        return [word for word in self.traits.values() if word]

    def __str__(self):
        return f"n={self.model.size} rtol={self.rtol:.0e} atol={self.atol:.0e} " + " ".join(
            self.kinds
        )

    def _draw_order(self, rng):
        model = self.model
        orders = {"by-species": 3, "by-point": 3, "shuffled": 1}
        order = self.traits.draw(
            rng, "order", orders | {"shaped": 2 * (model.size == model.on_grid)}
        )
        self.order = np.arange(model.size)
        self.shape = (model.size,)
        if order == "by-point":
            by_field = np.arange(model.on_grid).reshape(model.fields, -1)
            self.order[: model.on_grid] = by_field.T.ravel()
        elif order == "shuffled":
            rng.shuffle(self.order)
        elif order == "shaped":
            self.shape = (model.fields, model.grid.length)
            if model.grid.width > 1:
                self.shape += (model.grid.width,)
        self.place = np.argsort(self.order)

    def _draw_units(self, rng):
        model = self.model
        field_of = np.arange(model.size) // model.points
        self.units = np.ones(model.size)
        if self.traits.draw(rng, "units", {None: 2, "units": 3}):
            self.units = log_uniform(rng, 1e-9, 1e6, model.fields + 1)[field_of]
        if self.traits["kinetics"] == "trace":
            self.units = np.where(field_of == 1, log_uniform(rng, 1e-9, 1e-6), 1.0)
            self.units[field_of == 0] = log_uniform(rng, 1e2, 1e6)
        # A power of two keeps the breaks exactly where `tstops` says that they are.
        self.time_unit = 2.0 ** rng.integers(-20, 25) if rng.random() < 0.6 else 1.0
        self.mass_unit = 1.0
        if model.traits["mass"] and rng.random() < 0.5:
            self.mass_unit = log_uniform(rng, 1e-6, 1e6)
        self.rate_units = self.mass_unit * self.units / self.time_unit
        if rng.random() < 0.5:
            self.rate_units[model.algebraic] = self.units[model.algebraic]

    def _draw_times(self, rng):
        model = self.model
        share = 0.5 if self.entry == "Integrator" else 0.15
        if self.traits.draw(rng, "reads", {"log-times": share, None: 1 - share}):
            decades = rng.integers(4, 10) + 4 * (self.traits["theme"] == "slow-decay")
            self.times = model.end * np.logspace(-decades, 0, decades + 1)
        else:
            self.times = np.linspace(0, model.end, rng.integers(2, 14))[1:]
        self.t_span = (0.0, model.end * self.time_unit)
        self.t_eval = self.times * self.time_unit
        self.stops = np.empty(0)
        if (
            len(model.breaks)
            and self.traits.draw(rng, "stops", {"tstops": 2, "no-tstops": 3}) == "tstops"
        ):
            self.stops = model.breaks
            self.options["tstops"] = self.stops * self.time_unit

    def _draw_tolerances(self, rng):
        digits = {3: 6, 4: 4, 5: 3, 6: 4, 7: 1.5, 8: 1.5}
        if self.has_gradient or self.traits["size"] == "large":
            digits = {3: 6, 4: 5, 5: 3, 6: 2}
        self.rtol = 10.0 ** -choose(rng, digits)
        self.atol = self.rtol * choose(rng, {1: 2, 1e-2: 1, 1e-3: 2})
        self.options["rtol"] = self.rtol
        self.options["atol"] = self.atol
        if self.traits["units"]:
            self.options["atol"] = self.to_user(np.full(self.model.size, self.atol))

    def _draw_start(self, rng):
        start = self.model.start.copy()
        algebraic = self.model.algebraic
        if algebraic.any():
            guess = self.traits.draw(rng, "guess", {None: 2, "zero-guess": 1, "far-guess": 1})
            if guess:
                start[algebraic] = 0 if guess == "zero-guess" else rng.uniform(1.5, 4)
        self.y0 = self.to_user(start)

    def _draw_parameters(self, rng):
        """Choose the model's parameters that are `varied`, and give them units."""
        count = len(self.model.parameters)
        self.varied = np.empty(0, int)
        if self.has_gradient:
            self.varied = np.sort(rng.permutation(3)[:2])
            if self.traits["size"] == "tiny" and self.traits["inlet"] and count > 3:
                self.traits["parameters"] = "by-knots"
                self.varied = np.arange(2, count)
        self.parameter_unit = log_uniform(rng, 1e-6, 1e6) if self.traits["units"] else 1.0
        self.p = self.model.parameters[self.varied] * self.parameter_unit
        self.loss_weights = rng.uniform(0, 2, self.model.size) / self.model.size

    def _draw_mass(self, rng):
        model = self.model
        as_matrix = rng.random() < 0.5

        def diagonal_mass(t, y):
            diagonal = model.mass_diagonal(t / self.time_unit, self.from_user(y))
            diagonal = self.mass_unit * diagonal[self.order]
            return sp.diags_array(diagonal, format="csr") if as_matrix else diagonal

        if model.element_mass is not None:
            self.options["mass"] = self.mass_unit * model.element_mass[self.order][:, self.order]
        elif not model.has_constant_mass:
            self.options["mass"] = diagonal_mass
        elif model.traits["mass"] or model.algebraic.any():
            self.options["mass"] = diagonal_mass(0.0, self.y0)

    def _draw_method(self, rng):
        model = self.model
        plain = not self.has_gradient and "mass" not in self.options
        mild = plain and not (model.kinetics.stiff or model.penalty or model.nonlinear)
        is_small_plane = self.traits["dimension"] == "2d" and self.traits["size"] != "large"
        methods = {
            None: 40,
            "radau": 6,
            "sdirk4": 3 * (plain and self.rtol >= 1e-6),
            "rock4": 10 * (mild and (is_small_plane or self.traits["size"] == "tiny")),
        }
        method = self.traits.draw(rng, "method", methods)
        if method:
            self.options["method"] = method
        if method == "rock4":
            return
        given = self.traits.draw(rng, "jacobian", {None: 6, "jac": 3, "pattern": 1})
        if given == "jac":
            self.options["jac"] = self.jac
        elif given == "pattern":
            pattern = model.jacobian(0.0, model.start, model.parameters)
            where = self.place[pattern.row], self.place[pattern.col]
            self.options["jac_sparsity"] = sp.csr_array(
                (np.ones(pattern.nnz), where), pattern.shape
            )

    def to_user(self, u):
        """The user's form of a state of the model, or of several along the first axis."""
        return (u * self.units)[..., self.order].reshape(u.shape[:-1] + self.shape)

    def from_user(self, y):
        return y.ravel()[self.place] / self.units

    def _model_arguments(self, t, y, p):
        parameters = self.model.parameters
        if p is not None:
            parameters = parameters.copy()
            parameters[self.varied] = p / self.parameter_unit
        return t / self.time_unit, self.from_user(y), parameters

    def fun(self, t, y, p=None):
        rates = self.model.f(*self._model_arguments(t, y, p))
        return (rates * self.rate_units)[self.order].reshape(self.shape)

    def jac(self, t, y, p=None):
        matrix = self.model.jacobian(*self._model_arguments(t, y, p))
        values = matrix.data * self.rate_units[matrix.row] / self.units[matrix.col]
        where = self.place[matrix.row], self.place[matrix.col]
        matrix = sp.csr_array((values, where), matrix.shape)
        return matrix.toarray() if self.traits["size"] == "tiny" else matrix

    def loss(self, t, y):
        """A weighted mean of the state without its units, and its gradient."""
        gradient = (self.loss_weights / self.units)[self.order].reshape(self.shape)
        return np.vdot(gradient, y), gradient
