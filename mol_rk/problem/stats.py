"""The counters of one run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np


class Choice(NamedTuple):
    """What a run chose for a `topic`, such as ``"linear_solver"``, at the time `t`, and why."""

    t: float
    topic: str
    choice: str
    reason: str

    def __str__(self) -> str:
        return f"t = {self.t:.4g}, {self.topic}: {self.choice}, since {self.reason}"


@dataclass(repr=False, eq=False)
class Stats(Mapping[str, Any]):
    """The work that a run did. Read it as ``stats.steps`` or as ``stats["steps"]``.

    Attributes
    ----------
    steps, rejected : int
        Accepted steps, and attempts whose error was too large.
    newton_failures, newton_iterations : int
        Attempts whose stage equations could not be solved, and iterations over all attempts.
    linear_solves, linear_iterations : int
        Linear systems solved, and the cycles or Krylov iterations that they took.
    nfev, njev, nlu : int
        Calls of ``fun`` (those for differences too), Jacobians, and matrix factorisations.
    steps_by_order : dict
        Accepted steps for each order.
    linear_solver : str
        The solver in use at the end.
    solver_changes : list of str
        Each change of linear solver, with its time and reason.
    decisions : list
        What the run chose and why, in order. Each record has the fields ``t``, ``topic``,
        ``choice`` and ``reason``.
    seconds : dict
        Wall time: ``total``, and of that ``fun``, ``jac``, and the linear solver's ``setup``
        and ``solve``.
    step_sizes, step_orders : ndarray
        One entry for each accepted step.
    """

    steps: int = 0
    rejected: int = 0
    newton_failures: int = 0
    newton_iterations: int = 0
    linear_solves: int = 0
    linear_iterations: int = 0
    nfev: int = 0
    njev: int = 0
    nlu: int = 0
    steps_by_order: dict[int, int] = field(default_factory=dict)
    linear_solver: str = "none"
    solver_changes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("total", "fun", "jac", "setup", "solve"), 0.0)
    )
    step_sizes: np.ndarray = field(default_factory=lambda: np.empty(0))
    step_orders: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    decisions: list[Choice] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"decisions": []} | state)  # older pickles lack them

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __eq__(self, other: object) -> bool:
        """Whether two runs did the same work, whatever time it took."""
        return isinstance(other, Stats) and all(
            np.array_equal(self[name], other[name])
            for name in self
            if name not in ("seconds", "decisions")
        )

    def __repr__(self) -> str:
        orders = ", ".join(f"{n} of order {p}" for p, n in sorted(self.steps_by_order.items()))
        parts = {name: spent for name, spent in self.seconds.items() if name != "total"}
        parts["other"] = max(0.0, self.seconds["total"] - sum(parts.values()))
        times = ", ".join(f"{name} {spent:.3f}" for name, spent in parts.items())
        choices = self.decisions or self.solver_changes  # all that older pickles have
        lines = [
            f"steps    {self.steps} accepted ({orders or 'none'}), {self.rejected} rejected",
            f"newton   {self.newton_iterations} iterations, {self.newton_failures} failures",
            f"calls    {self.nfev} of fun, {self.njev} Jacobians",
            f"linear   {self.linear_solver}: {self.linear_solves} solves, "
            f"{self.linear_iterations} iterations, {self.nlu} factorisations",
            *(f"{'' if k else 'chose':9}{choice}" for k, choice in enumerate(choices)),
            f"seconds  {self.seconds['total']:.3f} ({times})",
        ]
        return "\n".join(lines)
