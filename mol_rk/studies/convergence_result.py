"""The result of a convergence study, and the views of it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mol_rk.studies.contenders import Contenders, Method, find_label, is_corrected
from mol_rk.studies.fixed_steps import Run
from mol_rk.studies.runs import NORMS, check_choice
from mol_rk.studies.stiffness import Regime, regime
from mol_rk.studies.verdicts import (
    BELOW,
    FITTED_POINTS,
    FULL,
    NOT_ASYMPTOTIC,
    NOT_JUDGED,
    Theory,
    fit_order,
    fractional_order,
    is_steady,
    judge,
)
from mol_rk.studies.views.convergence_plot import Curves, plot_convergence
from mol_rk.studies.views.error_plot import plot_errors
from mol_rk.studies.views.tables import FLOOR_MARK, Tabular, error_cell, render, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUP = "sup"
JOINT = "joint"
# By the kind of boundary data, what their fractional order is due to.
_LAYER_GAINS = {
    "Dirichlet": "diffusion, where an error in a boundary layer gains 1/4",
    "Neumann": "diffusion with Neumann data, where an error in a boundary layer gains 3/4",
}


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceStudy(Tabular):
    """What `convergence_study` returns.

    Wherever a method asks for a `size`, that is one of the study's sizes, or "sup" for the
    largest error over them at each step count (whose order is the B-order), or "joint" for space
    and time refined together. `norm` is one of `norms`; the theorems are about "rms" and "mass".

    Attributes
    ----------
    runs : list of Run
        Every run, with its errors, its floor and the cause of a failure.
    theory : dict
        By label, the ``classical`` order, the B-order ``predicted`` for the supremum, and the
        slope to expect ``at_fixed_stiffness``.
    steps, sizes : list
    norms : tuple of str
        "rms", "max", "mass" if the problem has a mass matrix, and those that the study was given.
    over, problem_class : str
        Where the errors were taken, and which theorem gave the predictions.
    joint_sizes : dict
        The size paired with each step count in the joint refinement; empty if there is none.
    """

    runs: list[Run]
    methods: Contenders
    theory: dict[str, Theory]
    steps: list[int]
    sizes: list[Hashable]
    joint_sizes: dict[int, Hashable]
    local: bool
    # By size, the estimated max-norm error of each reference that had to be computed.
    reference_errors: dict[Hashable, float]
    # A study that was pickled without the fields below reads their defaults.
    spectra: dict[Hashable, np.ndarray | None] | None = None  # what `stiffness.spectrum` found
    norms: tuple[str, ...] = NORMS
    over: str = "end"
    problem_class: str | None = None
    points: dict[Hashable, list[np.ndarray]] | None = None  # of each mesh

    def errors(self, method: Method, size: Hashable = SUP, norm: str = "rms") -> np.ndarray:
        """The error for each step count, coarsest first; NaN where a run failed."""
        return np.array([run.error.get(norm, np.nan) for run in self._series(method, size, norm)])

    def order(self, method: Method, size: Hashable = SUP, norm: str = "rms") -> float:
        """The observed order: the slope through the three finest runs above the rounding floor.

        NaN if fewer than two runs are left.
        """
        fitted = self._fitted(method, size, norm)
        return fit_order([run.dt for run in fitted], [run.error[norm] for run in fitted])

    def verdict(self, method: Method, size: Hashable = SUP, norm: str = "rms") -> str:
        """The observed order against theory, within 0.25.

        - "full order": the classical order or more.
        - "reduced as predicted": lower, and at least the prediction.
        - "reduced less than predicted": about a whole order or more above the prediction, which
          belongs to the worst problem of a class.
        - "below the prediction": the steps are still too coarse, the solution is not smooth, or the
          problem is outside the class. A B-order bounds the supremum over stiffness, so only "sup"
          or a mesh can get this verdict, and only if it reaches hλ from 1 to 10.
        - "reduced, not judged": any other slope that is lower than expected.
        - "reduced, no prediction": the theorem does not cover the method; `analyze` says why.
        - "not yet asymptotic": the last two rates differ by more than 0.5, or the order is reduced
          on a size that is hardly stiff.
        - "failed" or "rounding floor": fewer than two runs are usable. A run is on the floor, and
          is marked † in the table, if its error is within ten times the rounding of the solution,
          the reference's error or the run's measured rounding noise. So it is at a tiny level at
          which the errors stop falling, as with coefficients that have 11 digits.
        """
        observed = self.order(method, size, norm)
        if np.isnan(observed):
            failed = any(run.failure is not None for run in self._series(method, size, norm))
            return "failed" if failed else "rounding floor"
        label = find_label(self.methods, method)
        if not is_steady(self._rates(label, size, norm), self.theory[label]):
            return NOT_ASYMPTOTIC
        found = self._regime(label, size, norm)
        spans = found is Regime.SPANNING or (found is Regime.MILD and size == SUP)
        return judge(observed, self.theory[label], spans and size != JOINT, found)

    def table(self, format: str = "text", norm: str = "rms", *, rates: bool = False) -> str:
        """Errors, orders and verdicts as "text", "markdown" or "latex".

        With `rates`, each error is followed by the order between it and the one before.
        """
        header = ["method", "size", f"N={self.steps[0]}"]
        for count in self.steps[1:]:
            header += [f"N={count}", *(["rate"] if rates else [])]
        header += ["order", "classical", "predicted", "verdict"]
        views = [view for view in self._views() if view != SUP or len(self.sizes) > 1]
        rows = [self._row(label, size, norm, rates) for label in self.methods for size in views]
        notes = self._notes(norm, rates) + self._notes_on_theory(views, norm)
        return render(header, rows, notes, format)

    def plot(self, ax: Axes | None = None, size: Hashable = SUP, norm: str = "rms") -> Axes:
        """Draw error against step size with reference slopes, on `ax` if given; returns the axes.

        Behind the supremum, the meshes are thin lines; of more than three, the first and the last.
        The slope under a curve is its classical order if it shows that, and else the predicted one.
        Points on the rounding floor are hollow.
        """
        meshes = self.sizes if size == SUP and len(self.sizes) > 1 else []
        curves = {}
        for label, theory in self.theory.items():
            entry = "{}: {} ({}, {})".format(label, *self._orders(label, size, norm))
            behind = {f"size {_text(mesh)}": self._series(label, mesh, norm) for mesh in meshes}
            slope = theory.expected(self._regime(label, size, norm))
            if slope is None or self.verdict(label, size, norm) == FULL:
                slope = theory.classical
            curves[entry] = Curves(self._series(label, size, norm), behind, slope)
        where = {SUP: ", sup over sizes" if meshes else "", JOINT: ", joint refinement"}
        what = f"{norm} {'local ' * self.local}error{' over all steps' * (self.over == 'steps')}"
        return plot_convergence(ax, curves, norm, what + where.get(str(size), f", size {size}"))

    def plot_error(
        self,
        method: Method | None = None,
        size: Hashable = None,
        steps: int | None = None,
        *,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the modulus of the last error over the mesh, on `ax` if given; returns the axes.

        Parameters
        ----------
        method : str or Tableau, optional
            On a line, one method gets a curve for each step count. By default every method gets
            one, at the most steps. In two or three dimensions only the last of these is drawn.
        size : optional
            One of the sizes; by default that with the most unknowns.
        steps : int, optional
            Draw only this step count.
        ax : Axes, optional
        """
        labels = list(self.methods) if method is None else [find_label(self.methods, method)]
        if size is None:
            unknowns = {r.size: r.last_error.size for r in self.runs if r.last_error is not None}
            size = max(reversed(self.sizes), key=lambda mesh: unknowns.get(mesh, 0))
        check_choice("size", size, self.sizes)
        counts = self.steps[-1:] if method is None else self.steps
        if steps is not None:
            check_choice("steps", steps, self.steps)
            counts = [steps]
        chosen = {
            f"{run.method}, N={run.steps}": run
            for run in self.runs
            if run.method in labels and run.size == size and run.steps in counts
        }
        return plot_errors(ax, chosen, (self.points or {}).get(size, ()), f"size {_text(size)}")

    def to_csv(self, path: str | Path) -> None:
        """Write one line for each run, with its errors in every norm and in full precision.

        Text that starts with ``=``, ``+``, ``-`` or ``@`` gets a leading apostrophe, so that a
        spreadsheet does not take a method's name for a formula.
        """
        records = [
            {"method": run.method, "size": run.size, "steps": run.steps, "dt": run.dt}
            | run.record(self.norms)
            | {"seconds": run.seconds}
            for run in self.runs
        ]
        write_csv(path, records)

    def _fitted(self, method: Method, size: Hashable, norm: str) -> list[Run]:
        usable = [run for run in self._series(method, size, norm) if run.status(norm) == "ok"]
        return usable[-FITTED_POINTS:]

    def _rates(self, label: str, size: Hashable, norm: str) -> list[float]:
        return [_rate(*pair, norm) for pair in pairwise(self._fitted(label, size, norm))]

    def _regime(self, label: str, size: Hashable, norm: str) -> Regime:
        """The stiffness behind one row. That of a size does not depend on the other sizes."""
        if size == JOINT:
            return Regime.SPANNING
        known = self.spectra or {}
        spectra = [known[mesh] for mesh in (self.sizes if size == SUP else [size]) if mesh in known]
        return regime(spectra, [run.dt for run in self._fitted(label, size, norm)])

    def _views(self) -> list[Hashable]:
        return [*self.sizes, SUP, *([JOINT] if self.joint_sizes else [])]

    def _series(self, method: Method, size: Hashable, norm: str) -> list[Run]:
        label = find_label(self.methods, method)
        check_choice("norm", norm, self.norms)
        if size == JOINT and not self.joint_sizes:
            raise ValueError(
                "This study has no joint refinement: give it `sizes` in proportion to `steps`, "
                "or a function `joint` from a step count to a size."
            )
        check_choice("size", size, self._views())
        runs = {(run.size, run.steps): run for run in self.runs if run.method == label}
        if size == JOINT:
            return [runs[mesh, count] for count, mesh in self.joint_sizes.items()]
        meshes = self.sizes if size == SUP else [size]
        # A failure is worse than any error.
        return [
            max(
                (runs[mesh, count] for mesh in meshes),
                key=lambda run: np.inf if run.failure is not None else run.error[norm],
            )
            for count in self.steps
        ]

    def _row(self, label: str, size: Hashable, norm: str, rates: bool) -> list[str]:
        series = self._series(label, size, norm)
        errors = {run.steps: error_cell(run, norm) for run in series}
        slopes = {
            fine.steps: _shown(_rate(coarse, fine, norm)) for coarse, fine in pairwise(series)
        }
        cells = [errors.get(self.steps[0], "")]
        for count in self.steps[1:]:
            cells += [errors.get(count, ""), *([slopes.get(count, "")] if rates else [])]
        return [
            label,
            _text(size),
            *cells,
            *self._orders(label, size, norm),
            self.verdict(label, size, norm),
        ]

    def _orders(self, label: str, size: Hashable, norm: str) -> list[str]:
        """The observed, the classical and the predicted order."""
        observed, theory = self.order(label, size, norm), self.theory[label]
        predicted = theory.expected(self._regime(label, size, norm))
        promised = ["-" if p is None else str(p) for p in (theory.classical, predicted)]
        return [_shown(observed), *promised]

    def _notes_on_theory(self, views: list[Hashable], norm: str) -> list[str]:
        rows = [(label, view) for label in self.methods for view in views]
        regimes = {row: self._regime(*row, norm) for row in rows}
        verdicts = {row: self.verdict(*row, norm) for row in rows}
        notes = []
        if any(theory.at_fixed_stiffness or theory.predicted for theory in self.theory.values()):
            kind = f" for {self.problem_class} problems" if self.problem_class else ""
            stiff = "; where h lambda stays large, the slope at a fixed stiffness"
            notes.append(
                f"predicted: the B-order{kind}{stiff * (Regime.STIFF in regimes.values())}."
            )
        if norm not in ("rms", "max", "mass"):
            notes.append(f"The predictions are for the rms norm; the {norm} norm may show less.")
        if corrected := [label for label, given in self.methods.items() if is_corrected(given)]:
            notes.append(f"With the boundary correction: {', '.join(corrected)}.")
        if skipped := dict.fromkeys(run.method for run in self.runs if run.left_uncorrected):
            notes.append(
                "It was left out of steps where it would gain nothing, so the prediction is that "
                f"of the plain method: {', '.join(skipped)}."
            )
        if any(self._regime(m, SUP, norm) in (Regime.STIFF, Regime.PASSING) for m in self.methods):
            notes.append(
                "The sizes skip h lambda from 1 to 10, where the error is largest, so the B-order "
                "is not tested. Add sizes of that stiffness."
            )
        if NOT_JUDGED in verdicts.values():
            notes.append("not judged: a B-order bounds only the supremum over stiffness.")
        for (label, view), verdict in verdicts.items():
            rates = self._rates(label, view, norm)
            is_rising = verdict == BELOW and rates[-1] > rates[0]
            if is_rising or (
                verdict == NOT_ASYMPTOTIC and not is_steady(rates, self.theory[label])
            ):
                seen = " and then ".join(map(_shown, rates))
                notes.append(f"{label}, size {_text(view)}: the rate is {seen}; try more steps.")
        if any(
            verdicts[row] == NOT_ASYMPTOTIC and regimes[row] in (Regime.MILD, Regime.PASSING)
            for row in rows
        ):
            notes.append("Where h lambda is near 1, the rate rises to the classical order.")
        notes += self._notes_on_fractional_orders(norm)
        return notes + [f"{label}: {t.rounding}" for label, t in self.theory.items() if t.rounding]

    def _notes_on_fractional_orders(self, norm: str) -> list[str]:
        meshes = [size for size in self.sizes if (self.spectra or {}).get(size, ()) is None]
        if norm not in ("rms", "mass") or self.local or not meshes:
            return []
        notes = []
        for data, cause in _LAYER_GAINS.items():
            found = [
                f"{order:g} for {label}"
                for label, theory in self.theory.items()
                if self.verdict(label, SUP, norm) != NOT_ASYMPTOTIC
                and (order := fractional_order(self.order(label, SUP, norm), theory, data))
            ]
            if found:
                notes.append(
                    f"Near the fractional orders of Ostermann and Roche for {cause} in the {norm} "
                    f"norm: {', '.join(found)}."
                )
        return notes

    def _notes(self, norm: str, rates: bool) -> list[str]:
        what = "at the end, after N steps" if self.over == "end" else "at the worst of N steps"
        what = "of one step of 1/N of the span" if self.local else what
        notes = [f"Errors {what}, in the {norm} norm."]
        if rates:
            notes.append("rate: the order between the two step counts to its left.")
        if len(self.sizes) > 1:
            notes.append("sup: the largest error over the sizes.")
        if self.joint_sizes:
            pairs = ", ".join(f"{size} at N={count}" for count, size in self.joint_sizes.items())
            notes.append(f"joint: size {pairs}.")
        if self.reference_errors:
            worst = max(self.reference_errors.values())
            notes.append(f"The reference is computed; a second method confirms it to {worst:.0e}.")
        if any(run.status(norm) == "floor" for run in self.runs):
            cause = " or the reference's error" if self.reference_errors else ""
            notes.append(f"{FLOOR_MARK} On the rounding floor{cause}: left out of the fit.")
        failures = (run for run in self.runs if run.failure is not None)
        return notes + [f"{r.method}, size {r.size}, N={r.steps}: {r.failure}" for r in failures]


def _rate(coarse: Run, fine: Run, norm: str) -> float:
    usable = [run for run in (coarse, fine) if run.status(norm) == "ok"]
    return fit_order([run.dt for run in usable], [run.error[norm] for run in usable])


def _shown(order: float) -> str:
    return "-" if np.isnan(order) else f"{order:.2f}"


def _text(size: Hashable) -> str:
    return f"{size:g}" if isinstance(size, float) else str(size)
