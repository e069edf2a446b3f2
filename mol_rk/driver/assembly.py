"""Builds the system, and what a stepper is made from, out of the checked options."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mol_rk.distributed.jacobian import distributed_source
from mol_rk.distributed.space import DistributedSpace
from mol_rk.distributed.system import build_distributed_system
from mol_rk.driver.linear_solvers import solver_choices
from mol_rk.driver.options.options import Options
from mol_rk.jacobian.choice import jacobian_source
from mol_rk.jacobian.discovered import Policy
from mol_rk.jacobian.sources import JacobianSource
from mol_rk.linalg.choice import SolverChoice
from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.nonlinear.mass.frozen import FrozenMassChoice, Renewable
from mol_rk.policy.jacobian import choose_form, weak_rates
from mol_rk.policy.linear_solver import Workload
from mol_rk.problem.calls.bounded import at_projection
from mol_rk.problem.calls.shaped import flattened
from mol_rk.problem.forms import Semilinear, varies
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.varying_mass import first_value
from mol_rk.problem.space import Space
from mol_rk.problem.system import Equations, System, build_system, terms_of, with_terms
from mol_rk.problem.transform import StateTransform
from mol_rk.runtime.blas_threads import one_blas_thread
from mol_rk.steppers.base import Stepper, StepperContext, StepperFactory

# The search for a pattern also calls `fun` at these shares of the span, at which no common forcing
# vanishes.
_PROBE_SHARES = 0.37, 0.81


@dataclass(frozen=True)
class Assembly:
    """What a time loop runs on."""

    system: System
    context: StepperContext
    make: StepperFactory
    probe_times: list[float]  # the search for a pattern reads them when it runs
    sources: list[JacobianSource]  # that of the newest implicit stepper, once there is one

    def new_stepper(self) -> Stepper:
        return self.make(self.context)

    def set_span(self, start: float, end: float) -> None:
        """Tell the times to be crossed, which an `Integrator` knows only when it first advances."""
        shares = _PROBE_SHARES if end - start < math.inf else ()
        self.probe_times[:] = [start + share * (end - start) for share in shares]


def assemble(options: Options, resumable: bool) -> Assembly:
    options = replace(options, equations=adapted_equations(options))
    system = make_system(options)
    times: list[float] = []
    sources: list[JacobianSource] = []
    with one_blas_thread(0 if system.mass.is_diagonal else system.space.size):
        context = make_context(options, system, times, sources, resumable)
    return Assembly(system, context, options.method.make, times, sources)


def adapted_equations(options: Options) -> Equations:
    """The equations for a flat state, whose matrices are taken within the bounds."""
    equations, bounds = flattened(options.equations, options.shape), options.bounds
    if bounds is None:
        return equations
    terms = terms_of(equations)
    functions = [name for name in ("jac", "jvp", "g_jac", "mass") if varies(terms.get(name))]
    return with_terms(equations, {name: at_projection(terms[name], bounds) for name in functions})


def make_system(options: Options) -> System:
    size, paired = len(options.y0), options.paired
    transform = StateTransform(
        size // 2 if paired else size, paired, options.direction, options.shape, options.bounds
    )
    equations, stages = options.equations, options.method.stages
    if options.comm is None:
        space = Space(size, options.rtol, options.atol, paired)
        system = build_system(equations, transform, space, stages)
    else:
        spread = DistributedSpace(options.comm, size, options.rtol, options.atol, paired)
        system = build_distributed_system(equations, transform, spread, stages)
    return replace(system, fields=options.fields, modes=options.near_nullspace)


def make_context(
    options: Options,
    system: System,
    times: list[float],
    sources: list[JacobianSource],
    resumable: bool,
) -> StepperContext:
    first_mass = first_value(system.mass, options.start, options.y0)
    mass_solver = MassSolver(first_mass, system.space)
    if mass_solver.singular and not options.method.solves_daes:
        raise ValueError(
            f"`mass` is singular, and `method` {options.method.name} cannot solve differential-"
            "algebraic systems: use a stiffly accurate one, such as 'radau' or 'esdirk4'."
        )
    end = math.inf if resumable else options.end
    policy = _jacobian_policy(options, system, first_mass, end - options.start)
    linear_algebra = partial(_linear_algebra, options, system, times, sources, policy, end)
    return StepperContext(
        system,
        mass_solver,
        options.dt is None,
        linear_algebra,
        options.method.name,
        resumable,
        end,
    )


def _linear_algebra(
    options: Options,
    system: System,
    times: list[float],
    sources: list[JacobianSource],
    policy: Policy,
    end: float,
) -> tuple[JacobianSource, SolverChoice]:
    method, adaptive = options.method, options.dt is None
    across_ranks = distributed_source if system.space.distributed else None
    source = jacobian_source(options.equations, system, times, policy, across_ranks)
    sources[:] = [source]
    if system.mass.varies and source.constant:
        source = Renewable(source)
    shifts = method.real_shifts, method.complex_shifts
    work = Workload(*shifts, adaptive, source.constant, end - options.start, end)
    choice = solver_choices(options.preconditioner, work)
    if system.mass.varies:
        return source, FrozenMassChoice(system, options.linear_solver, choice)
    return source, choice(system, options.linear_solver)


def _jacobian_policy(options: Options, system: System, mass: Mass, span: float) -> Policy:
    """How the form of the Jacobian is chosen, if the user has given nothing of it."""
    wanted, given = options.linear_solver, options.equations.jac_sparsity
    algebraic = np.flatnonzero(mass.diagonal == 0)
    if isinstance(options.equations.fun, Semilinear):
        # `Q` is a stencil beside whatever `g` holds, but a rank has no products with the whole.
        return partial(
            choose_form, weak=None if system.space.distributed else math.inf, algebraic=algebraic
        )
    # A fixed step cannot be shortened where GMRES stalls, and a convolution has a plain mass.
    may_transform = (
        wanted in ("auto", "krylov")
        and options.preconditioner is None
        and options.dt is None
        and not system.mass.varies
        and mass.is_diagonal
        and not algebraic.size
    )
    pinned = given if isinstance(given, str) else None
    return partial(
        choose_form,
        pinned=pinned,
        weak=weak_rates(mass, span),
        may_transform=may_transform,
        algebraic=algebraic,
    )
