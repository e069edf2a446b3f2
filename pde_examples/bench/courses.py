"""Build a problem for a race: its size, output times, reference and target errors."""

from pathlib import Path

import numpy as np

from mol_rk import Problem

from ..classics import CLASSICS
from ..models import Model
from ..problems import PROBLEMS, usual_size
from .reference import import_reference, is_cached, output_times, reference_states
from .sampled_reference import load_sample, sample_of, save_sample
from .solvers import SOLVERS
from .suites import STRONGEST_PEERS
from .walk import TARGETS, Course

# The models race to this error only, which keeps their references and their runs affordable.
MODEL_TARGET = 1e-4


def course_of(name: str, size: int | None = None, references: Path | None = None) -> Course:
    """Return a problem's course.

    Its reference comes from that folder, the cache, the package's samples, or a peer. The folder
    holds ``NAME.npy`` for the default size, or ``NAME-UNKNOWNS.npy``, with a row for each output
    time.
    """
    if name in CLASSICS:
        classic = CLASSICS[name]()
        end = np.array(classic.t_span[1:])
        return Course(classic, end, classic.reference[None], classic.atol_per_rtol)
    problem = _problem(name, size, references)
    times = output_times(problem)
    if not isinstance(problem, Model):
        return Course(problem, times, _whole_reference(name, problem))
    sample = None if is_cached(PROBLEMS[name], problem) else load_sample(name, problem)
    return Course(
        problem,
        times,
        _whole_reference(name, problem) if sample is None else sample.states,
        problem.atol_per_rtol,
        targets=(MODEL_TARGET,),
        loosest_digits=2,
        compared=slice(None) if sample is None else sample.unknowns,
    )


def write_sample(name: str, size: int | None, references: Path | None, folder: Path) -> Path:
    """Write a sample of a model's whole reference, in the form that comes with the package."""
    problem = _problem(name, size, references)
    if not isinstance(problem, Model):
        raise ValueError(f"{name} is no model, and only models race against a sample.")
    return save_sample(name, problem, sample_of(_whole_reference(name, problem)), folder)


def enlarged_size(name: str, factor: float) -> int:
    """Return the size at which a PDE has about `factor` times its usual number of unknowns."""
    make, usual = PROBLEMS[name], usual_size(name)
    assert usual is not None
    dimension = round(np.log2(len(make(8).y0) / len(make(4).y0)))
    return max(1, round(usual * factor ** (1 / dimension)))


def _problem(name: str, size: int | None, references: Path | None) -> Problem:
    """Build it, and cache its reference from that folder if it is there."""
    make = PROBLEMS[name]
    problem = make() if size is None else make(size)
    if references is not None:
        stems = [f"{name}-{len(problem.y0)}", *([name] if size is None else [])]
        files = [path for stem in stems if (path := references / f"{stem}.npy").exists()]
        if files:
            import_reference(make, problem, files[0])
    return problem


def _whole_reference(name: str, problem: Problem) -> np.ndarray:
    # RKC is of second order, and so would take too long.
    peer = SOLVERS[next(peer for peer in STRONGEST_PEERS[name] if peer != "rkc")]
    target = MODEL_TARGET if isinstance(problem, Model) else min(TARGETS)
    return reference_states(PROBLEMS[name], problem, peer, target)
