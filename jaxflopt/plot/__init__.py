"""Pictures of results. This module needs matplotlib: ``pip install ".[plot]"``.

Each function returns a ``Figure`` that pyplot does not know of, so none needs a display. Save it
with ``savefig``, or leave it as the last line of a notebook cell.
"""

from typing import Any

import numpy as np

from jaxflopt._api.multistart import MultistartResult
from jaxflopt._design.results.result import DesignResult, YieldResult
from jaxflopt._design.statement.labels import percent
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._solve.solution import Solution

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; in the jaxflopt directory, run pip install ".[plot]"'
    ) from error

from jaxflopt.plot import _canvas, _responses, _solves

__all__ = ["convergence", "errors", "optima", "responses", "result"]

_HEIGHT = 3.9  # of a row of responses, in inches


def responses(design: DesignResult | YieldResult) -> Figure:
    """Each response against its limits, with its range over the corners and the active peaks. For a
    yield the range is over builds, and a histogram of their margins follows."""
    _expect("design", design, DesignResult, YieldResult)
    groups = _responses.by_panel(design.specs)
    figure, panels = _canvas.panels(len(groups) + isinstance(design, YieldResult), _HEIGHT)
    if isinstance(design, YieldResult):
        margins = np.min([spec._margins for spec in design.specs], axis=0)
        low, high = map(percent, design.interval)
        _responses.draw_margins(
            panels[-1], margins, f"yield {percent(design.value)} ({low} to {high})"
        )
        varied: str | None = "over some builds"
    else:
        varied = design.corner_method and "over the corners"
    for axes, specs in zip(panels, groups, strict=False):
        _responses.draw_panel(axes, [s._curves for s in specs], [*map(_title, specs)], varied)
    _canvas.shared_legend(figure, panels)
    return figure


def _title(spec: Any) -> str:
    if not hasattr(spec, "met"):
        return f"{spec.name}: yield {percent(spec.value)}"
    clearance = spec._curves.ylabel.quantity(spec.clearance, 3)
    return f"{spec.name}: {'pass' if spec.met else 'FAIL'}, clearance {clearance}"


def errors(solution: Solution) -> Figure:
    """The errors in flat order, with the active ones marked. Complex ones show their moduli."""
    _expect("solution", solution, Solution)
    figure, (axes,) = _canvas.panels(1)
    _solves.draw_errors(axes, solution)
    return figure


def convergence(solution: Solution | DesignResult) -> Figure:
    """The objective after each cycle of a solve, or each round of a design."""
    _expect("solution", solution, Solution, DesignResult)
    figure, (axes,) = _canvas.panels(1)
    (_solves.draw_cycles if isinstance(solution, Solution) else _solves.draw_rounds)(axes, solution)
    return figure


def optima(multistart: MultistartResult) -> Figure:
    """The value that each start reached, in rising order: each optimum is a level stretch."""
    _expect("multistart", multistart, MultistartResult)
    figure, (axes,) = _canvas.panels(1)
    _solves.draw_optima(axes, multistart)
    return figure


def result(result: Solution | DesignResult | YieldResult | MultistartResult) -> Figure:
    """The pictures that suit a result, in one figure."""
    _expect("result", result, Solution, DesignResult, YieldResult, MultistartResult)
    if isinstance(result, DesignResult | YieldResult):
        return responses(result)
    best = result.best if isinstance(result, MultistartResult) else result
    has_errors = len(flat(best.errors)) > 1
    figure, panels = _canvas.panels(1 + has_errors)
    (_solves.draw_cycles if isinstance(result, Solution) else _solves.draw_optima)(
        panels[0], result
    )
    if has_errors:
        _solves.draw_errors(panels[1], best)
    return figure


def _expect(name: str, value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, not {type(value).__name__}")
    single = value.best if isinstance(value, MultistartResult) else value
    if np.ndim(single.value):  # type: ignore[attr-defined]
        raise ValueError(f"{name} is a batch; pick one with jax.tree.map(lambda a: a[i], {name})")
