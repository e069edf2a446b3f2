"""The result of a convergence study, and the views of it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mol_rk.studies.contenders import Contenders, Method, find_label, is_corrected
from mol_rk.studies.fixed_steps import Run
from mol_rk.studies.runs import NORMS, check_choice
from mol_rk.studies.stiffness import skips_critical_range
from mol_rk.studies.verdicts import (
    BELOW,
    FITTED_POINTS,
    NOT_JUDGED,
    Theory,
    fit_order,
    fractional_order,
    judge,
)
from mol_rk.studies.views.convergence_plot import Curves, plot_convergence
from mol_rk.studies.views.tables import FLOOR_MARK, Tabular, error_cell, render, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUP = "sup"
JOINT = "joint"


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceStudy(Tabular):
    """What `convergence_study` returns.

    Wherever a method asks for a `size`, that is one of the study's sizes, or "sup" for the
    largest error over them at each step count (whose order is the B-order), or "joint" for space
    and time refined together. `norm` is "rms" or "max"; the theorems are about "rms".

    Attributes
    ----------
    runs : list of Run
        Every run, with its errors, its floor and the cause of a failure.
    theory : dict
        By label, the ``classical`` order, the B-order ``predicted`` for the supremum, and the
        slope to expect ``at_fixed_stiffness``.
    steps, sizes : list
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
    # By size, what `stiffness.spectrum` found. A study that was pickled without it reads None.
    spectra: dict[Hashable, np.ndarray | None] | None = None

    def errors(self, method: Method, size: Hashable = SUP, norm: str = "rms") -> np.ndarray:
        """The error for each step count, coarsest first; NaN where a run failed."""
        return np.array([run.error[norm] for run in self._series(method, size, norm)])

    def order(self, method: Method, size: Hashable = SUP, norm: str = "rms") -> float:
        """The observed order: the slope through the three finest runs above the rounding floor.

        NaN if fewer than two runs are left.
        """
        fitted = [run for run in self._series(method, size, norm) if run.status(norm) == "ok"]
        return fit_order([run.dt for run in fitted], [run.error[norm] for run in fitted])

    def verdict(self, method: Method, size: Hashable = SUP, norm: str = "rms") -> str:
        """The observed order against theory, within 0.25.

        "full order", "reduced as predicted" or "below the prediction"; "reduced, no prediction"
        where the theorem does not apply; "failed" or "rounding floor" where no order was found.

        A B-order bounds the supremum over stiffness, so only "sup" can be below the prediction,
        and only if the sizes reach hλ from 1 to 10. The slope at a fixed stiffness is compared
        with the one that the weak stage order gives, and is "reduced, not judged" if it is lower.
        """
        observed = self.order(method, size, norm)
        if np.isnan(observed):
            failed = any(run.failure is not None for run in self._series(method, size, norm))
            return "failed" if failed else "rounding floor"
        label = find_label(self.methods, method)
        theory = replace(self.theory[label], predicted=self._predicted(label, size, norm))
        return judge(observed, theory, self._is_supremum(label, size, norm))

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

        Behind the supremum, each mesh is a faint line. Points on the rounding floor are hollow.
        """
        meshes = self.sizes if size == SUP and len(self.sizes) > 1 else []
        curves = {}
        for label in self.methods:
            entry = "{}: {} ({}, {})".format(label, *self._orders(label, size, norm))
            behind = [self._series(label, mesh, norm) for mesh in meshes]
            curves[entry] = Curves(self._series(label, size, norm), behind, self.theory[label])
        where = {SUP: ", sup over sizes" if meshes else "", JOINT: ", joint refinement"}
        what = f"{norm} {'local ' if self.local else ''}error"
        return plot_convergence(ax, curves, norm, what + where.get(str(size), f", size {size}"))

    def to_csv(self, path: str | Path) -> None:
        """Write one line for each run, with errors in both norms and in full precision."""
        records = [
            {"method": run.method, "size": run.size, "steps": run.steps, "dt": run.dt}
            | run.record(NORMS)
            | {"seconds": run.seconds}
            for run in self.runs
        ]
        write_csv(path, records)

    def _is_supremum(self, label: str, size: Hashable, norm: str) -> bool:
        """Whether the errors under `size` stand for the largest over all stiffness."""
        if size == JOINT or (size != SUP and len(self.sizes) > 1):
            return False
        spectra = [moduli for mesh, moduli in (self.spectra or {}).items() if mesh in self.sizes]
        fitted = [run for run in self._series(label, size, norm) if run.status(norm) == "ok"]
        return not any(skips_critical_range(spectra, run.dt) for run in fitted[-FITTED_POINTS:])

    def _predicted(self, label: str, size: Hashable, norm: str) -> int | None:
        """The B-order where the stiffness varies along the row, and else the slope at one."""
        theory = self.theory[label]
        varies = size == JOINT or self._is_supremum(label, size, norm)
        fixed = theory.at_fixed_stiffness
        return theory.predicted if varies or fixed is None else fixed

    def _views(self) -> list[Hashable]:
        return [*self.sizes, SUP, *([JOINT] if self.joint_sizes else [])]

    def _series(self, method: Method, size: Hashable, norm: str) -> list[Run]:
        label = find_label(self.methods, method)
        check_choice("norm", norm, NORMS)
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
        errors = {run.steps: error_cell(run.error[norm], run.status(norm)) for run in series}
        slopes = {fine.steps: _rate(coarse, fine, norm) for coarse, fine in pairwise(series)}
        cells = [errors.get(self.steps[0], "")]
        for count in self.steps[1:]:
            cells += [errors.get(count, ""), *([slopes.get(count, "")] if rates else [])]
        return [
            label,
            f"{size:g}" if isinstance(size, float) else str(size),
            *cells,
            *self._orders(label, size, norm),
            self.verdict(label, size, norm),
        ]

    def _orders(self, label: str, size: Hashable, norm: str) -> list[str]:
        """The observed, the classical and the predicted order."""
        observed, theory = self.order(label, size, norm), self.theory[label]
        predicted = self._predicted(label, size, norm)
        promised = ["-" if p is None else str(p) for p in (theory.classical, predicted)]
        return ["-" if np.isnan(observed) else f"{observed:.2f}", *promised]

    def _notes_on_theory(self, views: list[Hashable], norm: str) -> list[str]:
        notes = []
        if len(self.sizes) > 1 and any(
            t.at_fixed_stiffness is not None for t in self.theory.values()
        ):
            notes.append(
                "predicted: the B-order for sup; for one size, the slope at a large fixed "
                "stiffness, from the weak stage order."
            )
        if corrected := [label for label, given in self.methods.items() if is_corrected(given)]:
            notes.append(
                f"With the boundary correction, and its own predictions: {', '.join(corrected)}."
            )
        if not all(self._is_supremum(label, SUP, norm) for label in self.methods):
            notes.append(
                "The sizes skip h lambda from 1 to 10, where the error is largest, so the B-order "
                "is not tested. Add sizes of that stiffness."
            )
        if any(self.verdict(m, view, norm) == NOT_JUDGED for m in self.methods for view in views):
            notes.append("not judged: a B-order bounds only the supremum over stiffness.")
        for label in self.methods:
            if self.verdict(label, SUP, norm) == BELOW:
                notes += _note_on_rising_rate(label, self._series(label, SUP, norm), norm)
        notes += self._notes_on_fractional_orders(norm)
        return notes + [f"{label}: {t.rounding}" for label, t in self.theory.items() if t.rounding]

    def _notes_on_fractional_orders(self, norm: str) -> list[str]:
        meshes = [size for size in self.sizes if (self.spectra or {}).get(size, ()) is None]
        if norm != "rms" or self.local or not meshes:
            return []
        found = [
            f"{order:g} for {label}"
            for label, theory in self.theory.items()
            if (order := fractional_order(self.order(label), theory))
        ]
        note = (
            "Near the fractional orders of Ostermann and Roche for diffusion, where an error in a "
            f"boundary layer gains 1/4 in the rms norm: {', '.join(found)}."
        )
        return [note] if found else []

    def _notes(self, norm: str, rates: bool) -> list[str]:
        what = "of one step of 1/N of the span" if self.local else "at the end, after N steps"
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


def _rate(coarse: Run, fine: Run, norm: str) -> str:
    usable = [run for run in (coarse, fine) if run.status(norm) == "ok"]
    rate = fit_order([run.dt for run in usable], [run.error[norm] for run in usable])
    return "-" if np.isnan(rate) else f"{rate:.2f}"


def _note_on_rising_rate(label: str, series: list[Run], norm: str) -> list[str]:
    fitted = [run for run in series if run.status(norm) == "ok"][-FITTED_POINTS:]
    rates = [_rate(coarse, fine, norm) for coarse, fine in pairwise(fitted)]
    if len(rates) < 2 or "-" in rates or float(rates[-1]) <= float(rates[0]):
        return []
    return [f"{label}: the rate is still rising, from {rates[0]} to {rates[-1]}; try more steps."]
