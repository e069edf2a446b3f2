"""The plot of a convergence study: error against step size, with reference slopes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mol_rk.studies.fixed_steps import Run
from mol_rk.studies.verdicts import Theory
from mol_rk.studies.views.plots import add_legend, draw_curve, log_axes, method_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Up to so many step sizes get a tick each. More labels would overlap.
MOST_TICKS = 8
# The share of the axes' height that the legend may take before it moves beside them.
MOST_LEGEND_HEIGHT = 0.45
# The legend gets so many times its height, since the layout may yet shrink the axes.
LEGEND_ROOM = 1.25


@dataclass(frozen=True)
class Curves:
    """One method's part of the plot: the main curve, fainter ones behind it, and its theory."""

    main: Sequence[Run]
    behind: Sequence[Sequence[Run]]
    theory: Theory


def plot_convergence(ax: Axes | None, curves: Mapping[str, Curves], norm: str, what: str) -> Axes:
    """Draw `curves`, each under its legend entry; `what` labels the error axis."""
    ax = log_axes(ax, "step size", what)
    lines = []
    for position, (label, method) in enumerate(curves.items()):
        style = method_style(position)
        for runs in method.behind:
            faint = {**style, "alpha": 0.3, "linewidth": 0.8, "markersize": 3}
            _draw(ax, runs, norm, "_behind", faint)
        lines.append(_draw(ax, method.main, norm, label, style))
    _draw_slopes(ax, list(curves.values()), norm)
    steps = sorted({run.dt for method in curves.values() for run in method.main})
    if len(steps) <= MOST_TICKS:
        ax.set_xticks(steps, [f"{step:.3g}" for step in steps])
        ax.set_xticks([], minor=True)
    _place_legend(ax, lines)
    return ax


def _place_legend(ax: Axes, lines: Sequence[Line2D]) -> None:
    """Extend the error axis to give the legend a strip of its own above the curves and slopes."""
    title = "order: observed (classical, predicted)"
    legend = add_legend(ax, lines, title=title, fontsize=8, title_fontsize=8, loc="upper left")
    box, frame = legend.get_window_extent(), ax.get_window_extent()
    share = LEGEND_ROOM * (frame.y1 - box.y0) / frame.height
    if share > MOST_LEGEND_HEIGHT:
        legend.set_bbox_to_anchor((1, 1))
        return
    low, high = ax.get_ylim()
    ax.set_ylim(low, low * (high / low) ** (1 / (1 - share)))


def _draw(ax: Axes, runs: Sequence[Run], norm: str, label: str, style: dict) -> Line2D:
    errors, statuses = [run.error[norm] for run in runs], [run.status(norm) for run in runs]
    return draw_curve(ax, [run.dt for run in runs], errors, statuses, label, style)


def _draw_slopes(ax: Axes, methods: Sequence[Curves], norm: str) -> None:
    """A fan of the classical and predicted orders, in the free corner under the coarse steps."""
    fitted: list[Run] = []
    orders: set[int] = set()
    for method in methods:
        if len(runs := [run for run in method.main if run.status(norm) == "ok"]) > 1:
            fitted += runs
            orders |= {p for p in (method.theory.classical, method.theory.predicted) if p}
    if not orders:
        return
    right = max(run.dt for run in fitted)
    ratio = (min(run.dt for run in fitted) / right) ** 0.4
    apex = min(run.error[norm] for run in fitted) / 3 / ratio ** max(orders)
    for order in sorted(orders):
        end = (right * ratio, apex * ratio**order)
        ax.plot([right, end[0]], [apex, end[1]], color="0.35", linestyle="--", linewidth=0.8)
        ax.annotate(str(order), end, (-3, 0), textcoords="offset points", ha="right", va="center")
