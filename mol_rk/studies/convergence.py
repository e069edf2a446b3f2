"""Run a convergence study: methods × step counts × meshes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from mol_rk.problem.forms import Linear, varies
from mol_rk.studies.contenders import Contenders, Methods, is_corrected, label_methods
from mol_rk.studies.convergence_result import JOINT, SUP, ConvergenceStudy
from mol_rk.studies.fixed_steps import Mesh, Run, StepSequence, step_fractions, varies_roughly
from mol_rk.studies.problem import Problem
from mol_rk.studies.reference import NoReference
from mol_rk.studies.runs import check_choice, check_problem, progress_bar, raise_if_none_ran
from mol_rk.studies.stiffness import spectrum
from mol_rk.studies.verdicts import Theory, theory_for

# Sizes such as 15, 31, 63 count as proportional to 10, 20, 40 steps.
PROPORTION_SLACK = 0.15


def convergence_study(
    make_problem: Callable[[Any], Problem] | Problem,
    methods: Methods,
    steps: Iterable[int],
    sizes: Iterable[Hashable] | None = None,
    *,
    local: bool = False,
    sequence: StepSequence = "uniform",
    joint: Callable[[int], Hashable] | None = None,
    problem_class: str = "semilinear",
    progress: bool | None = None,
    **options: Any,
) -> ConvergenceStudy:
    """Measure orders of convergence with fixed steps, and set them beside the theory.

    Parameters
    ----------
    make_problem : callable or Problem
        ``make_problem(size)`` returns a `Problem`. A single `Problem` needs no `sizes`.
    methods : list or dict
        Names or `Tableau` objects. A dict gives them labels, and its values may also be dicts of
        `solve_ivp` options.
    steps : list of int
        Numbers of steps over the time span; at least two.
    sizes : list
        Mesh sizes, or any other parameter that sets the stiffness. To test a B-order they must
        give eigenvalues λ with hλ from 1 to 10 at each step size h, as any fine mesh does.
    local : bool
        Measure the error of one step from the true solution (the largest over five starting
        times) in place of the error at the end of the span.
    sequence : {"uniform", "graded", "alternating"} or callable
        Equal steps, steps that grow evenly from 1 to 2, or 1, 2, 1, 2, ...;
        ``sequence(count)`` returns your own relative step sizes.
    joint : callable, optional
        ``joint(steps)`` is the size to pair with a step count when space and time are refined
        together. By default those of `sizes` that are proportional to `steps` are paired.
    problem_class : {"linear", "semilinear", "nonlinear"}
        Which B-order of `analyze` is the prediction.
    progress : bool, optional
        Show a progress bar; by default on a terminal only.
    **options
        Passed to `solve_ivp`. With ``boundary_correction=True``, here or for one method, the
        prediction is that for the corrected method.

    Returns
    -------
    ConvergenceStudy
        With ``order``, ``errors``, ``verdict``, ``table``, ``plot`` and ``to_csv``. A run that
        fails is recorded as failed. Only if every run raises is the first exception passed on.

    Examples
    --------
    >>> import numpy as np, mol_rk
    >>> def make(k):
    ...     fun = lambda t, y: -k * (y - np.sin(t)) + np.cos(t)
    ...     return mol_rk.Problem(fun, (0, 1), [0.0], [[-k]], exact=np.sin)
    >>> study = mol_rk.convergence_study(make, ["gauss4"], [10, 20, 40], [1, 1e8])
    >>> study.verdict("gauss4", 1), study.verdict("gauss4", 1e8)
    ('full order', 'reduced as predicted')
    """
    contenders = label_methods(methods, options, own=["dt", "t_eval"])
    counts = _step_counts(steps)
    make, sizes = _problem_family(make_problem, sizes)
    check_choice("problem_class", problem_class, ["linear", "semilinear", "nonlinear"])
    if local and sequence != "uniform":
        raise ValueError("A local error is that of one step; leave `sequence` out with `local`.")
    if joint is not None and not callable(joint):
        raise TypeError("`joint` must be a function from a step count to a size.")
    fractions = {count: step_fractions(sequence, count) for count in counts}
    rough = varies_roughly(list(fractions.values()))
    theories = _theories(contenders, problem_class, local, rough)
    pairs = {n: joint(n) for n in counts} if joint else _proportional_pairs(counts, sizes)
    plan = dict.fromkeys(sizes, counts)
    for size in pairs.values():
        plan.setdefault(size, [count for count in counts if pairs.get(count) == size])

    runs: list[Run] = []
    reference_errors, spectra, all_linear = {}, {}, True
    with progress_bar(len(contenders) * sum(map(len, plan.values())), progress) as bar:
        for size, wanted in plan.items():
            problem = check_problem(make(size), f"`make_problem({size!r})`")
            all_linear &= isinstance(problem.fun, Linear) and not varies(problem.fun.A)
            bar.set_description(f"reference, size {size}")
            span = abs(float(problem.t_span[1]) - float(problem.t_span[0]))
            blanks = {
                label: [Run(label, size, n, span * float(fractions[n].max())) for n in wanted]
                for label in contenders
            }
            try:
                mesh = Mesh(problem, fractions, local, options)
            except NoReference as error:
                unmeasured = [run for label in contenders for run in blanks[label]]
                runs += [replace(r, failure=str(error), exception=error.cause) for r in unmeasured]
                bar.update(len(unmeasured))
                continue
            spectra[size] = spectrum(problem, options)
            if problem.exact is None:
                reference_errors[size] = mesh.reference.largest_doubt
            for label, settings in contenders.items():
                bar.set_description(f"{label}, size {size}")
                runs += mesh.measure(blanks[label], settings, bar.update)
    raise_if_none_ran([run.exception for run in runs])
    if all_linear:  # the boundary correction promises more on these, whatever class was named
        corrected = {label: given for label, given in contenders.items() if is_corrected(given)}
        theories |= _theories(corrected, "linear", local, rough)
    return ConvergenceStudy(
        runs, contenders, theories, counts, sizes, pairs, local, reference_errors, spectra
    )


def _theories(
    contenders: Contenders, problem_class: str, local: bool, rough: bool
) -> dict[str, Theory]:
    return {
        label: theory_for(settings["method"], problem_class, local, rough, is_corrected(settings))
        for label, settings in contenders.items()
    }


def _step_counts(steps: Iterable[int]) -> list[int]:
    given = list(steps) if isinstance(steps, Iterable) else [steps]
    if not all(isinstance(count, Integral) and count > 0 for count in given):
        raise ValueError(f"`steps` must be positive whole numbers of steps, not {given}.")
    if len(set(given)) < 2:
        raise ValueError("`steps` needs two different step counts for an order, as in [80, 160].")
    return sorted(set(map(int, given)))


def _problem_family(
    make_problem: Callable[[Any], Problem] | Problem, sizes: Iterable[Hashable] | None
) -> tuple[Callable[[Any], Problem], list[Hashable]]:
    if isinstance(make_problem, Problem):
        if sizes is not None:
            raise TypeError("With `sizes`, `make_problem` must be a function of the size.")
        return lambda size: make_problem, [np.size(make_problem.y0)]
    if not callable(make_problem):
        raise TypeError("`make_problem` must be a function of the size that returns a Problem.")
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise TypeError(f"`sizes` must be a list of arguments for `make_problem`, not {sizes!r}.")
    # NumPy's scalars become Python's, which print plainly.
    distinct = list(dict.fromkeys(getattr(size, "item", lambda s=size: s)() for size in sizes))
    if not distinct or SUP in distinct or JOINT in distinct:
        raise ValueError(f"`sizes` needs at least one size, and none named {SUP!r} or {JOINT!r}.")
    return make_problem, distinct


def _proportional_pairs(counts: list[int], sizes: Sequence[Any]) -> dict[int, Hashable]:
    """The longest chain of sizes in proportion to step counts; of equal chains, the finest."""
    if not all(isinstance(size, Real) and float(size) > 0 for size in sizes):
        return {}
    best: dict[int, Hashable] = {}
    for last_count in counts:
        for last_size in sorted(sizes):
            chain: dict[int, Hashable] = {}
            for count in counts:
                target = last_size * count / last_count
                size = min(sizes, key=lambda size: abs(size - target))
                if abs(size / target - 1) <= PROPORTION_SLACK and size not in chain.values():
                    chain[count] = size
            if len(chain) >= max(len(best), 2):
                best = chain
    return best
