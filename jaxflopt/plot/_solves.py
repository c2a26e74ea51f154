"""Pictures of a solve: its errors, its convergence, and the optima from many starts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.variables import flat
from jaxflopt._solve.solution import Solution
from jaxflopt.plot._canvas import ACTIVE, FAINT, LIMIT, LINE, finite, mark_active

_MOST_MARKERS = 80
_MOST_LABELS = 5
_ACTIVE_WEIGHT = 1e-6  # of the largest multiplier


def draw_errors(axes: Axes, solution: Solution) -> None:
    values, weights = flat(solution.errors), flat(solution.multipliers)
    values = finite(np.abs(values) if np.iscomplexobj(values) else values)
    places = np.arange(len(values))
    style = "o" if len(values) <= _MOST_MARKERS else "."
    size = 4 if len(values) <= _MOST_MARKERS else 2
    axes.plot(places, values, style, color=LINE, markersize=size, label="error")
    active = weights > _ACTIVE_WEIGHT * weights.max()
    mark_active(axes, places[active], values[active])
    value = float(solution.value)
    # With absolute=True the value bounds the errors from below too.
    for level in {value, -value}:
        if np.isclose(values[active], level, rtol=1e-3, atol=0).any():
            axes.axhline(level, color=LIMIT, linestyle="--", linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title=f"Errors: value {value:.7g}", xlabel="index", ylabel="error")
    axes.legend()


def draw_cycles(axes: Axes, solution: Any) -> None:
    history = solution.history
    spent, objective = np.cumsum(history.evaluations), finite(history.objective)
    axes.plot(spent, objective, "o-", color=LINE, label="objective of each cycle")
    if len(spent) <= 2 * _MOST_LABELS and len(flat(solution.errors)) > 1:
        for p, *point in zip(history.p, spent, objective, strict=True):
            if np.isfinite(point[1]) and p > 0:
                _label(axes, f"p = {p:.4g}".replace("inf", "∞"), point)
    if np.isfinite(solution.value):
        axes.axhline(float(solution.value), color=LIMIT, linestyle="--", label="final value")
    axes.margins(0.15)
    axes.set_xlim(left=0)
    axes.set(title="Convergence", xlabel="evaluations", ylabel="objective")
    axes.legend()


def draw_rounds(axes: Axes, design: Any) -> None:
    value, working, evaluations, _ = np.array(design.history).reshape(-1, 4).T
    spent = np.cumsum(evaluations)
    axes.plot(spent, finite(value), "o-", color=LINE, label="over the bands")
    axes.plot(
        spent, finite(working), ".--", color=ACTIVE, label="at the points that the round used"
    )
    axes.set(
        title="Convergence",
        xlabel="evaluations",
        ylabel="worst violation" if design.objective is None else "objective",
    )
    axes.legend()


def draw_optima(axes: Axes, multistart: Any) -> None:
    values = finite(multistart.solutions.value)
    success = np.asarray(multistart.solutions.success)
    ranks = np.argsort(np.argsort(values, kind="stable")) + 1
    axes.plot(ranks[success], values[success], "o", color=LINE, markersize=4, label="converged")
    if not success.all():
        axes.plot(ranks[~success], values[~success], "x", color=FAINT, label="not converged")
    # Optima of one value, such as mirror images, share a label.
    levels: dict[str, list[int]] = {}
    for optimum in multistart.optima:
        levels.setdefault(f"{optimum.value:.5g}", []).extend(optimum.starts)
    known = values[np.isfinite(values)]
    last = (-np.inf, -np.inf)
    for text, starts in list(levels.items())[:_MOST_LABELS]:
        place = (ranks[starts].mean(), values[starts[0]])
        # A label that would overprint the one before it is left out.
        if place[0] - last[0] > 0.2 * len(values) or place[1] - last[1] > 0.06 * np.ptp(known):
            _label(axes, f"{text} ({len(starts)})", place)
            last = place
    if known.size and known.max() > 1e3 * known.min() > 0:
        axes.set_yscale("log")
    axes.margins(0.1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"Distinct optima: {len(multistart.optima)} from {len(values)} starts"
    axes.set(title=title, xlabel="starts, by value reached", ylabel="value")
    axes.legend(loc="lower right")


def _label(axes: Axes, text: str, point: PyTree) -> None:
    axes.annotate(text, point, (0, 7), textcoords="offset points", ha="center", fontsize="small")
