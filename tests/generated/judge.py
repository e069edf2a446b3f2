"""Solve a case with mol_rk, measure the error, and decide whether it is an offence."""

import functools
import hashlib
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import mol_rk

from .cases import draw_case
from .reference import peer, reference

# An error of more tolerances than this is an offence, unless a peer's is too.
MOST_TOLERANCES = 10

# A run that calls `fun` more often than this crawls.
MOST_CALLS = 60_000

PEERS = ("Radau", "BDF")
COUNTERS = ("nfev", "steps", "newton_iterations", "linear_iterations", "njev", "nlu")


class Crawl(BaseException):
    """Ends a run from within `fun`. It is no Exception, so that the solver cannot catch it."""


@dataclass
class Verdict:
    """Errors are in tolerances, and infinite for a run that failed."""

    seed: int
    description: str
    error: float = np.inf
    failure: str = ""
    peer_errors: dict = field(default_factory=dict)
    counters: dict = field(default_factory=dict)
    report: str = ""

    @property
    def offends(self):
        if self.failure:
            return True
        excused = any(error > MOST_TOLERANCES for error in self.peer_errors.values())
        return self.error > MOST_TOLERANCES and not excused

    def __str__(self):
        outcome = self.failure or f"{self.error:.3g} tolerances"
        peers = "".join(f", {name} {error:.3g}" for name, error in self.peer_errors.items())
        return f"seed {self.seed}: {outcome}{peers} | {self.description}"


def error_of(case, right, states, derivatives=None, gradient=None):
    """The largest error over the output times, as a root mean square in tolerances.

    A derivative is by a parameter of order one, and is held to the tolerance of the state or to
    its own, whichever is wider. The loss's gradient is held to the same sum of those tolerances.
    """
    sizes = np.maximum(abs(right), abs(right[:, :1]))
    tolerances = case.atol + case.rtol * sizes
    errors = [np.sqrt(np.mean(((states - right[:, 0]) / tolerances[:, 0]) ** 2, axis=-1))]
    if derivatives is not None:
        scaled = (derivatives - right[:, 1:]) / tolerances[:, 1:]
        errors.append(np.sqrt(np.mean(scaled**2, axis=-1)))
    if gradient is not None:
        difference = gradient - loss_gradient(case, right)
        errors.append(abs(difference) / loss_gradient(case, tolerances))
    worst = np.max([np.max(error) for error in errors])
    return float(worst) if np.isfinite(worst) else np.inf


def loss_gradient(case, solution):
    return solution[:, 1:].sum(axis=0) @ case.loss_weights


def error_of_solution(case, right, solution):
    """The error of a solution by SciPy, in what the case's entry point returns."""
    if case.entry == "adjoint_gradient":
        return error_of(case, right, solution[:, 0], gradient=loss_gradient(case, solution))
    return error_of(case, right, solution[:, 0], solution[:, 1:] if case.has_gradient else None)


def _peer_error(case, right, method):
    try:
        return error_of_solution(case, right, peer(case, method))
    except (ArithmeticError, ValueError, RuntimeError):
        return np.inf


def solve(case, fun, options):
    """Run the case's entry point. Return its result, and the arguments for `error_of`."""
    if case.entry == "Integrator":
        run = mol_rk.Integrator(fun, 0.0, case.y0, **options)
        return run, {"states": np.array([case.from_user(run.advance(t)) for t in case.t_eval])}
    problem = fun, case.t_span, case.y0
    if case.entry == "solve_ivp":
        result = mol_rk.solve_ivp(*problem, t_eval=case.t_eval, **options)
    elif case.entry == "forward_sensitivity":
        result = mol_rk.forward_sensitivity(*problem, case.p, case.t_eval, **options)
    else:
        result = mol_rk.adjoint_gradient(*problem, case.p, case.t_eval, case.loss, **options)
    if not result.success:
        return result, None

    def without_units(y):
        """The array's axes in reverse, with those of the state as one."""
        flat = y.reshape(case.model.size, *y.shape[len(case.shape) :])
        return flat.T[..., case.place] / case.units

    answer = {"states": without_units(result.y)}
    if case.entry == "forward_sensitivity":
        answer["derivatives"] = without_units(result.dy_dp) * case.parameter_unit
    elif case.entry == "adjoint_gradient":
        answer["gradient"] = result.grad_p * case.parameter_unit
    return result, answer


@functools.cache
def _source_hash():
    names = ("terms.py", "model.py", "cases.py", "reference.py", "judge.py")
    source = b"".join(Path(__file__).with_name(name).read_bytes() for name in names)
    return hashlib.sha256(source).hexdigest()[:12]


def _cached(cache, name, compute):
    if cache is None:
        return compute()
    path = Path(cache, _source_hash(), f"{name}.npy")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        # Other processes share the folder, and must never read half a file.
        draft = path.with_suffix(f".{os.getpid()}.npy")
        np.save(draft, compute())
        draft.replace(path)
    return np.load(path)


def judge(seed, cache=None, peers=False, **options):
    """The verdict on one seed. `options` replace the case's own.

    `cache` is a folder for the references and the peers' errors. The peers run only where they
    could excuse an error, unless `peers` is set.
    """
    case = draw_case(seed)
    verdict = Verdict(seed, str(case))
    right = _cached(cache, seed, lambda: reference(case))
    calls = 0

    def fun(*arguments):
        nonlocal calls
        calls += 1
        if calls > MOST_CALLS:
            raise Crawl(f"more than {MOST_CALLS} calls of fun")
        with np.errstate(all="ignore"):
            return case.fun(*arguments)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result, answer = solve(case, fun, case.options | options)
    except (Exception, Crawl) as error:
        verdict.failure = " ".join(f"{type(error).__name__}: {error}".split())
    else:
        verdict.counters = {name: result.stats[name] for name in COUNTERS}
        verdict.report = str(result.stats if case.entry == "Integrator" else result)
        if answer is None:
            verdict.failure = " ".join(f"Failed: {result.message}".split())
        else:
            verdict.error = error_of(case, right, **answer)
    verdict.counters["nfev"] = calls
    if peers or (verdict.error > MOST_TOLERANCES and not verdict.failure):
        for method in PEERS:
            compute = functools.partial(_peer_error, case, right, method)
            verdict.peer_errors[method] = float(_cached(cache, f"{seed}-{method}", compute))
    return verdict


def counters_by_seed(seeds, cache=None, **options):
    """The work on each seed. A run that raised an exception has only ``nfev``."""
    return {seed: judge(seed, cache, **options).counters for seed in seeds}


def judge_if_possible(seed, **options):
    """The verdict, or None for a problem on which SciPy finds no reference."""
    try:
        return judge(seed, **options)
    except ArithmeticError as error:
        print("no reference:", error, flush=True)
        return None
