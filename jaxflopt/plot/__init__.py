"""Pictures of results. This module needs matplotlib: ``pip install ".[plot]"``.

Each function returns a ``Figure`` that pyplot does not know of, so none needs a display. Save it
with ``savefig``, or leave it as the last line of a notebook cell.
"""

from typing import Any

import numpy as np

from jaxflopt._api.explore import ExploreResult
from jaxflopt._api.multistart import MultistartResult
from jaxflopt._design.results.result import DesignResult, TradeOff, YieldResult
from jaxflopt._design.statement.variables import flat
from jaxflopt._solve.solution import Solution

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; in the jaxflopt directory, run pip install ".[plot]"'
    ) from error

from jaxflopt.plot import _canvas, _designs, _explored, _responses, _solves, _spreads

__all__ = ["convergence", "errors", "optima", "responses", "result"]


def responses(design: DesignResult | YieldResult) -> Figure:
    """Each response against its limits: a curve for each condition, its range over the corners, its
    start and its worst points. Measurements get bars for their margins, and a fit gets its
    residuals. For a yield the range is over builds, and a histogram of their margins follows. With
    a ``sigma``, or a yield with draws, each spec also gets its own histogram, and bars for the
    shares of its variance.
    """
    _expect("design", design, DesignResult, YieldResult)
    groups, is_yield = _responses.by_panel(design.specs), isinstance(design, YieldResult)
    size = _designs.height(design.specs), _canvas.WIDTH + _designs.labels_width(design.specs)
    spread, fits = _spreads.shown(design.specs), _designs.fitted(design.specs)
    count = len(groups) + len(fits) + is_yield
    first = count + count % 2 * bool(spread)  # so that each has a row to itself
    figure, panels = _canvas.panels(first + 2 * len(spread), *size)
    for spec, left, right in zip(spread, panels[first::2], panels[first + 1 :: 2], strict=True):
        _spreads.draw_histogram(left, spec)
        _spreads.draw_blame(right, spec)
    for unused in panels[count:first]:
        unused.set_visible(False)
    if isinstance(design, YieldResult):
        _designs.draw_yield(panels[count - 1], design)
    for axes, specs in zip(panels, groups, strict=False):
        _designs.draw_group(axes, design, specs)
    for axes, spec in zip(panels[len(groups) :], fits, strict=False):
        _responses.draw_residuals(axes, spec._curves, spec.name)
    _canvas.shared_legend(figure, panels)
    return figure


def errors(solution: Solution) -> Figure:
    """The errors in flat order, with the active ones marked. Complex ones show their moduli."""
    _expect("solution", solution, Solution)
    figure, (axes,) = _canvas.panels(1)
    _solves.draw_errors(axes, solution)
    return figure


def convergence(solution: Solution | DesignResult | ExploreResult) -> Figure:
    """The objective after each cycle of a solve, or each round of a design; or the best value of
    ``explore`` against time."""
    _expect("solution", solution, Solution, DesignResult, ExploreResult)
    figure, (axes,) = _canvas.panels(1)
    if isinstance(solution, ExploreResult):
        _explored.draw_history(axes, solution)
    elif isinstance(solution, Solution):
        _solves.draw_cycles(axes, solution)
    else:
        _solves.draw_rounds(axes, solution)
    return figure


def optima(multistart: MultistartResult | ExploreResult) -> Figure:
    """The value that each start reached, in rising order: each optimum is a level stretch. From
    ``explore``, the value of each distinct optimum."""
    _expect("multistart", multistart, MultistartResult, ExploreResult)
    figure, (axes,) = _canvas.panels(1)
    (_explored if isinstance(multistart, ExploreResult) else _solves).draw_optima(axes, multistart)
    return figure


def result(
    result: Solution | DesignResult | YieldResult | MultistartResult | ExploreResult | TradeOff,
) -> Figure:
    """The pictures that suit a result, in one figure."""
    if isinstance(result, TradeOff):
        figure, (axes,) = _canvas.panels(1)
        _designs.draw_trade_off(axes, result)
        return figure
    if isinstance(result, ExploreResult):
        figure, (left, right) = _canvas.panels(2)
        _explored.draw_history(left, result)
        _explored.draw_optima(right, result)
        return figure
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
    single = value.best if isinstance(value, MultistartResult | ExploreResult) else value
    if np.ndim(single.value):  # type: ignore[attr-defined]
        raise ValueError(f"{name} is a batch; pick one with jax.tree.map(lambda a: a[i], {name})")
