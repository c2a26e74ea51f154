"""Pictures of results. This module needs matplotlib: ``pip install ".[plot]"``.

Each function returns a ``Figure`` that pyplot does not know of, so none needs a display. Save it
with ``savefig``, or leave it as the last line of a notebook cell.
"""

import io
from typing import Any

import jax
import numpy as np

from jaxflopt._api.multistart import MultistartResult
from jaxflopt._design.result import DesignResult, SpecResult
from jaxflopt._solve.solution import Solution

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; in the jaxflopt directory, run pip install ".[plot]"'
    ) from error

__all__ = ["convergence", "errors", "optima", "responses", "result"]

_LINE, _LIMIT, _ACTIVE, _FAINT = "#1f5fa8", "#333333", "#d1491f", "#999999"
_MOST_MARKERS = 80
_MOST_LABELS = 5
_ACTIVE_WEIGHT = 1e-6  # of the largest multiplier


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain ``Figure`` only after pyplot has set up a backend."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def responses(design: DesignResult) -> Figure:
    """Each response against its limits, with the active peaks and the tolerance envelope."""
    _expect("design", design, DesignResult)
    figure, panels = _panels(len(design.specs))
    for axes, spec in zip(panels, design.specs, strict=True):
        _draw_response(axes, spec)
    _shared_legend(figure, panels)
    return figure


def errors(solution: Solution) -> Figure:
    """The errors in flat order, with the active ones marked. Complex ones show their moduli."""
    _expect("solution", solution, Solution)
    figure, (axes,) = _panels(1)
    _draw_errors(axes, solution)
    return figure


def convergence(solution: Solution | DesignResult) -> Figure:
    """The objective after each cycle of a solve, or each round of a design."""
    _expect("solution", solution, Solution, DesignResult)
    figure, (axes,) = _panels(1)
    (_draw_cycles if isinstance(solution, Solution) else _draw_rounds)(axes, solution)
    return figure


def optima(multistart: MultistartResult) -> Figure:
    """The value that each start reached, in rising order: each optimum is a level stretch."""
    _expect("multistart", multistart, MultistartResult)
    figure, (axes,) = _panels(1)
    _draw_optima(axes, multistart)
    return figure


def result(result: Solution | DesignResult | MultistartResult) -> Figure:
    """The pictures that suit a result, in one figure."""
    _expect("result", result, Solution, DesignResult, MultistartResult)
    if isinstance(result, DesignResult):
        return responses(result)
    best = result.best if isinstance(result, MultistartResult) else result
    has_errors = len(_flat(best.errors)) > 1
    figure, panels = _panels(1 + has_errors)
    (_draw_cycles if isinstance(result, Solution) else _draw_optima)(panels[0], result)
    if has_errors:
        _draw_errors(panels[1], best)
    return figure


def _expect(name: str, value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, not {type(value).__name__}")
    single = value.best if isinstance(value, MultistartResult) else value
    if np.ndim(single.value):  # type: ignore[attr-defined]
        raise ValueError(f"{name} is a batch; pick one with jax.tree.map(lambda a: a[i], {name})")


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    figure = _Figure(figsize=(2 + 4.5 * columns, 0.4 + 3.4 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _shared_legend(figure: Figure, panels: list[Axes]) -> None:
    entries: dict[str, Any] = {}
    # The styles of a band stand for those of a single frequency, which has one tick.
    for axes in sorted(panels, key=lambda axes: len(axes.get_xticks()) > 1):
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    place: Any = "outside lower center"
    figure.legend(entries.values(), entries, loc=place, ncols=4, frameon=False)


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _finite(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _mark_active(axes: Axes, x: Any, y: Any) -> None:
    if len(x):
        axes.plot(x, y, "o", color=_ACTIVE, markersize=5, label="active", zorder=4)


def _draw_response(axes: Axes, spec: SpecResult) -> None:
    curves = spec._curves
    w, single = curves.w, len(curves.w) == 1
    if spec.corner is not None:
        envelope = axes.vlines if single else axes.fill_between
        ends = _finite(curves.least), _finite(curves.greatest)
        width = 8 if single else 0
        envelope(w, *ends, color=_LINE, alpha=0.2, linewidth=width, label="over the corners")
    axes.plot(w, _finite(curves.nominal), "s" if single else "-", color=_LINE, label="response")
    for limit in (curves.upper, curves.lower):
        if np.isfinite(limit).any():
            style = "_" if single else "--"
            axes.plot(w, _finite(limit), style, color=_LIMIT, markersize=20, label="limit")
    _mark_active(axes, curves.active_w, curves.active_response)
    if single:
        axes.set_xticks(w)
    else:
        axes.set_xscale("log" if curves.log else "linear")
        if curves.log and 4 * w[0] < w[-1] < 100 * w[0]:  # the default labels collide, or are few
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        _crop_nulls(axes, spec)
    verdict = "pass" if spec.met else "FAIL"
    axes.set(title=f"{spec.name}: {verdict}, margin {spec.margin:.4g}", xlabel="w")
    axes.set_ylabel("response")


def _crop_nulls(axes: Axes, spec: SpecResult) -> None:
    """A null in dB can be hundreds deep, which would flatten all that matters."""
    curves = spec._curves
    values = curves.nominal[np.isfinite(curves.nominal)]
    if not values.size:
        return
    needed = _flat([np.quantile(values, 0.02), curves.upper, curves.lower, spec.response])
    low = needed[np.isfinite(needed)].min()
    bottom, top = axes.dataLim.intervaly
    if low - bottom > top - low > 0:
        axes.set_ylim(low - 0.3 * (top - low), top + 0.06 * (top - low))


def _draw_errors(axes: Axes, solution: Solution) -> None:
    values, weights = _flat(solution.errors), _flat(solution.multipliers)
    values = _finite(np.abs(values) if np.iscomplexobj(values) else values)
    places = np.arange(len(values))
    style = "o" if len(values) <= _MOST_MARKERS else "."
    size = 4 if len(values) <= _MOST_MARKERS else 2
    axes.plot(places, values, style, color=_LINE, markersize=size, label="error")
    active = weights > _ACTIVE_WEIGHT * weights.max()
    _mark_active(axes, places[active], values[active])
    value = float(solution.value)
    # With absolute=True the value bounds the errors from below too.
    for level in {value, -value}:
        if np.isclose(values[active], level, rtol=1e-3, atol=0).any():
            axes.axhline(level, color=_LIMIT, linestyle="--", linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title=f"Errors: value {value:.7g}", xlabel="index", ylabel="error")
    axes.legend()


def _draw_cycles(axes: Axes, solution: Any) -> None:
    history = solution.history
    spent, objective = np.cumsum(history.evaluations), _finite(history.objective)
    axes.plot(spent, objective, "o-", color=_LINE, label="objective of each cycle")
    if len(spent) <= 2 * _MOST_LABELS and len(_flat(solution.errors)) > 1:
        for p, *point in zip(history.p, spent, objective, strict=True):
            if np.isfinite(point[1]) and p > 0:
                _label(axes, f"p = {p:.4g}".replace("inf", "∞"), point)
    if np.isfinite(solution.value):
        axes.axhline(float(solution.value), color=_LIMIT, linestyle="--", label="final value")
    axes.margins(0.15)
    axes.set_xlim(left=0)
    axes.set(title="Convergence", xlabel="evaluations", ylabel="objective")
    axes.legend()


def _draw_rounds(axes: Axes, design: Any) -> None:
    value, working, evaluations, _ = np.array(design.history).reshape(-1, 4).T
    spent = np.cumsum(evaluations)
    axes.plot(spent, _finite(value), "o-", color=_LINE, label="over the bands")
    axes.plot(spent, _finite(working), ".--", color=_ACTIVE, label="on the working set")
    axes.set(title="Convergence", xlabel="evaluations", ylabel="worst violation")
    axes.legend()


def _draw_optima(axes: Axes, multistart: Any) -> None:
    values = _finite(multistart.solutions.value)
    success = np.asarray(multistart.solutions.success)
    ranks = np.argsort(np.argsort(values, kind="stable")) + 1
    axes.plot(ranks[success], values[success], "o", color=_LINE, markersize=4, label="converged")
    if not success.all():
        axes.plot(ranks[~success], values[~success], "x", color=_FAINT, label="not converged")
    # Optima of one value, such as mirror images, share a label.
    levels: dict[str, list[int]] = {}
    for optimum in multistart.optima:
        levels.setdefault(f"{optimum.value:.5g}", []).extend(optimum.starts)
    finite = values[np.isfinite(values)]
    last = (-np.inf, -np.inf)
    for text, starts in list(levels.items())[:_MOST_LABELS]:
        place = (ranks[starts].mean(), values[starts[0]])
        # A label that would overprint the one before it is left out.
        if place[0] - last[0] > 0.2 * len(values) or place[1] - last[1] > 0.06 * np.ptp(finite):
            _label(axes, f"{text} ({len(starts)})", place)
            last = place
    if finite.size and finite.max() > 1e3 * finite.min() > 0:
        axes.set_yscale("log")
    axes.margins(0.1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"Distinct optima: {len(multistart.optima)} from {len(values)} starts"
    axes.set(title=title, xlabel="starts, by value reached", ylabel="value")
    axes.legend(loc="lower right")


def _label(axes: Axes, text: str, point: Any) -> None:
    axes.annotate(text, point, (0, 7), textcoords="offset points", ha="center", fontsize="small")
