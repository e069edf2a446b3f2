"""Switch off each rule for speed in turn, and count the work that it had saved.

    python -m tests.ablation [RULE ...] [--suites large ...] [--size 1.0] [--rtol R ...]

A rule earns its place if it saves a tenth on two unrelated problems, or rescues a kind of problem.
The rules are switched off by patching, so the solver itself holds no switches.
"""

import argparse
import inspect
import math
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import mol_rk
from pde_examples.bench.suites import SUITES
from pde_examples.problems import PROBLEMS
from tests.generated.judge import judge

MULTIGRID = "linalg.preconditioners.multigrid"
SPARSITY = "structure.sparsity"


def never(*arguments):
    return False


def nothing(*arguments):
    return None


def no_dense_columns(experiment, rows, columns):
    return sp.csr_array((experiment.size,) * 2, dtype=bool), (rows, columns)


# For each rule, the attributes under mol_rk that are replaced to switch it off.
RULES = {
    "Anderson's acceleration": {"nonlinear.stage_solver._ACCELERATED_FROM": math.inf},
    "acceleration from the start": {"nonlinear.stage_solver._ACCELERATED_SOLVES": 1},
    "scaling of J": {"nonlinear.jacobian.scaling._SLOW_RATE": math.inf},
    "reuse of J": {"nonlinear.jacobian.reuse._SLOWEST_RATE": -1},
    "J waits for factors": {"nonlinear.jacobian.reuse._SETUP_POWER": 0},
    "choice of predictor": {
        "steppers.firk.predictor_selection.PredictorSelection._best": lambda self: (
            -1 % len(self._candidates.names)
        )
    },
    "a sample that grows": {"problem.space._UNKNOWNS_PER_SAMPLE": 10**9},
    "following the trend": {"control.controller._MOST_TREND": 1},
    "Newton's ceiling": {"control.controller.Controller._for_newton": lambda *_: math.inf},
    "quick lift of the ceiling": {"control.controller._LIFT_POWER": 1},
    "holding the step": {"control.controller._LONGEST_HOLD": 1},
    "variable order": {"control.order.OrderSelection._move": lambda *_: None},
    "ROCK4": {"policy.method._LEAST_SIZE": math.inf},
    "elimination of the finest level": {f"{MULTIGRID}.reduction.Reduction.holds": never},
    "levels on demand": {f"{MULTIGRID}.level.Level.sweeps_to_solve": nothing},
    "downwind sweeps": {f"{MULTIGRID}.coarsening.is_directed": never},
    "renumbering": {f"{MULTIGRID}.layout._nearby": lambda pattern, points: points},
    "sweeps first": {"policy.linear_solver._FEWEST_SWEEPS": math.inf},
    "a change must pay": {"policy.linear_solver._CHANGE": 0.0},
    "no guess after divergence": {"steppers.firk.stepper._LARGE": math.inf},
    "fading relaxation": {"linalg.preconditioners.ilu._FADING": 0},
    "relaxed ILU": {"linalg.preconditioners.ilu._RELAXATION": 0.0},
    "thorough coarsening": {
        f"{MULTIGRID}.preconditioner._ROUGH": 1.0,
        f"{MULTIGRID}.preconditioner._ROUGH_WITH_MASS": 1.0,
    },
    "splitting by fields": {"policy.fields._SPLIT_FROM": math.inf},
    "cell volumes": {f"{MULTIGRID}.preconditioner.symmetrising_weights": nothing},
    "coarsening again": {f"{MULTIGRID}.preconditioner.Multigrid._can_coarsen_better": never},
    "losses through walls": {
        f"{MULTIGRID}.hierarchy.transport_balance": lambda *arguments: np.ones((1, 1, 1))
    },
    "keeping a measured contraction": {f"{MULTIGRID}.level._DRIFT": 1.0},
    "coupled stages of tiny systems": {"linalg.direct.lapack._TINY_UP_TO": 0},
    "chains before minimum degree": {"linalg.ordering._SMALL_CORE": math.inf},
    "exact factors for a fixed step": {"policy.linear_solver._SIMD_LU_WORK_FOR_ONE_SETUP": 0},
    "lattice colouring": {"structure.colouring.lattice_colouring": nothing},
    "guessing diagonals": {f"{SPARSITY}.search._ROUNDS": 0},
    "periodic stencils": {f"{SPARSITY}.search.periodic_stencil": nothing},
    "dense columns": {f"{SPARSITY}.search.split_dense_columns": no_dense_columns},
    "rare offsets": {f"{SPARSITY}.diagonals._RARE_OFFSETS": -math.inf},
    "completing diagonals": {f"{SPARSITY}.detection.completed": nothing},
    "transposes": {
        f"{SPARSITY}.search.mirror_image": nothing,
        f"{SPARSITY}.detection.mirror_image": nothing,
    },
    "passing over partly filled rows": {f"{SPARSITY}.remainder._NEGLIGIBLE": 0.0},
}

# Work is counted in calls of `fun`. An iteration of Newton or of the linear solver, a Jacobian and
# a factorisation each count as so many.
PRICE = 5
# A run that takes so many times the usual calls is given up.
PATIENCE = 5


class GivenUp(BaseException):
    """It is no Exception, so that the solver cannot catch it."""


def work_of(counts):
    iterations = max(counts["newton_iterations"], counts["linear_iterations"])
    return counts["nfev"] + PRICE * (iterations + counts["njev"] + counts["nlu"])


def problems(suites, size):
    """Those of the benchmark's races, with their meshes scaled by `size`."""
    for suite in suites:
        for name in SUITES[suite]:
            make = PROBLEMS[name]
            sizes = [p.default for p in inspect.signature(make).parameters.values()][:1]
            yield name, make(*(round(size * usual) for usual in sizes if suite != "classics"))


def solve(problem, rtol, most_calls=math.inf):
    """The result, or None if the run fails or is given up."""
    calls = 0

    def fun(t, y):
        nonlocal calls
        calls += 1
        if calls > most_calls:
            raise GivenUp
        return problem.fun(t, y)

    try:
        result = mol_rk.solve_ivp(
            fun,
            problem.t_span,
            problem.y0,
            t_eval=getattr(problem, "times", np.linspace(*problem.t_span, 5)),
            rtol=rtol,
            atol=rtol * getattr(problem, "atol_per_rtol", 1.0),
            jac=problem.jac,
            mass=problem.mass,
            tstops=getattr(problem, "tstops", None),
        )
    except GivenUp:
        return None
    return result if result.success else None


def outcome(problem, right, rtol, most_calls=math.inf):
    """The work, the error in tolerances and the calls, all infinite for a run that fails."""
    if (result := solve(problem, rtol, most_calls)) is None:
        return math.inf, math.inf, math.inf
    errors = (result.y - right).T / (getattr(problem, "atol_per_rtol", 1.0) + abs(right.T))
    return work_of(result.stats), np.sqrt(np.mean(errors**2, axis=1)).max() / rtol, result.nfev


def on_seeds(seeds, cache):
    verdicts = [judge(seed, cache) for seed in range(seeds)]
    return {
        f"seed {v.seed}": (math.inf,) * 2 if v.failure else (work_of(v.counters), v.error)
        for v in verdicts
    }


def row(rule, usual, without):
    """Ratios are of the run without the rule to the usual one. Means leave out failed runs."""
    work = {name: without[name][0] / own[0] for name, own in usual.items() if own[0] < math.inf}
    ended = [name for name in work if work[name] < math.inf]
    seeds = [name for name in ended if name.startswith("seed")]
    error = {name: (without[name][1] + 0.01) / (usual[name][1] + 0.01) for name in ended}

    def mean(ratios, names):
        return f"{np.exp(np.mean([np.log(ratios[name]) for name in names] or [0])):.2f}"

    most = sorted(work, key=work.get, reverse=True)[:4]
    gains = ", ".join(f"{name} {work[name]:.2f}" for name in most)
    means = mean(work, set(ended) - set(seeds)), mean(work, seeds), mean(error, ended)
    return f"| {' | '.join([rule, *means, gains])} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", help=", ".join(RULES))
    parser.add_argument("--seeds", type=int, default=40, help="generated problems to add")
    parser.add_argument(
        "--suites", nargs="+", default=["core", "models", "classics"], choices=SUITES
    )
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the meshes' sizes")
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-3, 1e-5])
    parser.add_argument("--cache", help="a folder for the generated problems' references")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = {}
    for name, problem in problems(args.suites, args.size):
        right = solve(problem, min(args.rtol) / 100).y
        cases |= {f"{name} at {rtol:.0e}": (problem, right, rtol) for rtol in args.rtol}
    usual = {name: outcome(*case) for name, case in cases.items()}
    usual |= on_seeds(args.seeds, args.cache)
    print("| without | work, races | work, generated | error | largest ratios of work |")
    print("|---|---|---|---|---|")
    for rule in args.rules or RULES:
        with ExitStack() as stack:
            for target, value in RULES[rule].items():
                stack.enter_context(patch(f"mol_rk.{target}", value))
            without = {
                name: outcome(*case, PATIENCE * usual[name][2]) for name, case in cases.items()
            }
            print(row(rule, usual, without | on_seeds(args.seeds, args.cache)), flush=True)


if __name__ == "__main__":
    main()
