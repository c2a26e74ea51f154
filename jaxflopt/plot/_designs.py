"""Pictures of a design as a whole: its panels, its sensitivities, and a trade-off."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxflopt._design.results import verdicts
from jaxflopt._design.results.data_sheet import limit_text
from jaxflopt._design.results.result import DesignResult, TradeOff, YieldResult
from jaxflopt._design.results.verdicts import yield_text
from jaxflopt._design.statement.labels import Label
from jaxflopt._design.statement.variables import flat
from jaxflopt.plot import _responses
from jaxflopt.plot._canvas import (
    ACTIVE,
    AS_TYPED,
    COLOURS,
    FAINT,
    LIMIT,
    LINE,
    START,
    as_label,
    finite,
    label_axis,
    shortened,
)

_HEIGHT, _BAR = 3.9, 0.34  # of a row of responses, and for each measurement, in inches
_LETTER = 0.08  # inches
_FARTHEST = 3.0  # times the longest bar: a mark beyond that would flatten the bars
MOST_ANNOTATED = 8  # specifications


def height(specs: Sequence[Any]) -> float:
    return max(_HEIGHT, 1 + _BAR * sum(not spec._curves.axes for spec in specs))


def labels_width(specs: Sequence[Any]) -> float:
    """That the names and numbers beside bars take beyond the usual margins, in inches."""
    bars = [spec for spec in specs if not spec._curves.axes]
    longest = (
        max(map(len, own), default=0)
        for own in ([shortened(s.name) for s in bars], [*map(_standing, bars)])
    )
    return max(_LETTER * sum(longest) - 2, 0)


def draw_group(axes: Axes, design: DesignResult | YieldResult, specs: Sequence[Any]) -> None:
    """Some that share a panel."""
    varied: str | None = "over some builds"
    if isinstance(design, DesignResult):
        ways = ["over the corners"] * bool(design.corner_method)
        ways += [f"within {design._varies.sigma:g} sigma"] if design._varies.sigma else []
        varied = " and ".join(ways) or None
    if specs[0]._curves.axes:
        _responses.draw_panel(axes, [s._curves for s in specs], [*map(_title, specs)], varied)
    else:
        _draw_bars(axes, specs, varied)


def fitted(specs: Sequence[Any]) -> list[Any]:
    """The fits along one axis, each of which gets a panel for its residuals."""
    return [own for own in specs if getattr(own, "_is_fit", False) and len(own._curves.axes) == 1]


def _title(spec: Any) -> str:
    if not hasattr(spec, "met"):
        return f"{spec.name}: yield {yield_text(spec.value)}"
    verdict, quantity = verdicts.of_spec(spec), spec._curves.quantity
    if verdict == verdicts.FIT:
        return f"{spec.name}: largest residual {quantity(abs(spec.clearance), 3)}"
    return f"{spec.name}: {verdict}, clearance {quantity(spec.clearance, 3)}"


def _draw_bars(axes: Axes, specs: Sequence[Any], varied: str | None) -> None:
    """The margin of each measurement at its worst, with a mark for each condition."""
    drawn, places = [spec._curves for spec in specs], np.arange(len(specs))
    margins = np.array([own.margins(own.spread.least, own.spread.greatest) for own in drawn])
    worst = margins.min(axis=1)
    passes = np.array([getattr(s, "met", m >= 0) for s, m in zip(specs, worst, strict=True)])
    fits = ~passes & np.array([getattr(spec, "_is_fit", False) for spec in specs])
    kinds = (passes, LINE, "passes"), (fits, FAINT, "residual"), (~passes & ~fits, ACTIVE, "fails")
    for chosen, colour, label in kinds:
        if chosen.any():
            axes.barh(
                places[chosen], finite(worst[chosen]), 0.6, color=colour, alpha=0.4, label=label
            )
    for number, name in enumerate(drawn[0].conditions):
        colour = COLOURS[number % len(COLOURS)]
        axes.plot(
            finite(margins[:, number]),
            places,
            "o",
            color=colour,
            markersize=4,
            label=as_label(name),
        )
    known = np.append(margins[np.isfinite(margins)], 0)
    if drawn[0].spread.start is not None:
        starts = finite(np.array([own.margins(*[own.spread.start] * 2).min() for own in drawn]))
        axes.plot(starts, places, "x", **START)
        known = np.append(known, starts[np.abs(starts) < _FARTHEST * np.abs(known).max()])
    room, edge = 0.06 * (np.ptp(known) or 1), max(0.5, (5 - len(specs)) / 2)
    axes.set(xlim=(known.min() - room, known.max() + room), ylim=(len(specs) - 1 + edge, -edge))
    axes.axvline(0, color=LIMIT, linewidth=1)
    axes.grid(False, axis="y")
    axes.set_yticks(places, [shortened(spec.name) for spec in specs], **AS_TYPED)
    right = axes.secondary_yaxis("right")
    right.set_yticks(places, [*map(_standing, specs)], fontsize="small", **AS_TYPED)
    right.spines["right"].set_visible(False)
    right.tick_params(length=0)
    axes.set_xlabel("margin" + f", {varied}" * bool(varied))


def _standing(spec: Any) -> str:
    if not hasattr(spec, "met"):
        return f"yield {yield_text(spec.value)}"
    return f"{spec._curves.quantity(spec.response, 4)}  ({limit_text(spec._curves, *spec._limits)})"


def draw_yield(axes: Axes, result: YieldResult) -> None:
    margins = np.min([spec._margins for spec in result.specs], axis=0)
    value, low, high = map(yield_text, (result.value, *result.interval))
    _responses.draw_margins(axes, margins, f"yield {value} ({low} to {high})")


def draw_sensitivities(axes: Any, design: DesignResult) -> None:
    """Each specification has its own scale, since their units differ."""
    specs = design.specs
    changes = finite(np.array([flat(spec.sensitivities) for spec in specs]).T)
    largest = np.fmax.reduce(np.abs(changes), axis=0, initial=0)
    gains = changes * [-1 if spec.side == "upper" else 1 for spec in specs]
    gains /= np.where(largest > 0, largest, 1)
    mesh = axes.pcolormesh(
        gains, cmap="RdBu", vmin=-1.8, vmax=1.8, edgecolors="white", linewidth=0.5
    )
    names = [shortened(spec.name, 20) for spec in specs], [shortened(p.name) for p in design._parts]
    slant = {"rotation": 45, "ha": "left", "rotation_mode": "anchor"}
    axes.xaxis.tick_top()
    axes.set_xticks(np.arange(len(specs)) + 0.5, names[0], **slant, **AS_TYPED)
    axes.set_yticks(np.arange(len(changes)) + 0.5, names[1], **AS_TYPED)
    axes.invert_yaxis()
    axes.grid(False)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    for (row, column), change in np.ndenumerate(changes if len(specs) <= MOST_ANNOTATED else []):
        if abs(gains[row, column]) >= 0.01:
            text = specs[column]._curves.quantity(change, 2)
            axes.text(
                column + 0.5,
                row + 0.5,
                text,
                ha="center",
                va="center",
                fontsize="small",
                **AS_TYPED,
            )
    bar = axes.figure.colorbar(
        mesh, ax=axes, location="bottom", shrink=0.6, aspect=40, pad=0.01, ticks=[-1, 0, 1]
    )
    bar.set_ticklabels(["loses most margin", "no effect", "gains most"], fontsize="small")


def draw_trade_off(axes: Axes, curve: TradeOff) -> None:
    has_both = curve.limits.ndim > 1
    limits = np.diff(curve.limits)[:, 0] if has_both else curve.limits
    order, values = np.argsort(limits), finite(curve.values)
    met, converged = (
        np.array([getattr(own, name) for own in curve.results]) for name in ("met", "success")
    )
    first = curve.results[0]
    is_sound = converged & (met | (first.objective is None))
    axes.plot(
        limits[order], np.where(is_sound, values, np.nan)[order], "o-", color=LINE, label="optimum"
    )
    if not is_sound.all():
        axes.plot(limits[~is_sound], values[~is_sound], "x", color=ACTIVE, label="no optimum found")
        axes.legend()
    if limits.min() > 0 and limits.max() > 30 * limits.min():
        axes.set_xscale("log")
    unit = first.specs[curve._number]._curves.ylabel.unit
    name = curve.spec + f" ({unit})" * bool(unit and not Label.of(curve.spec).unit)
    label_axis(
        axes.xaxis, Label(f"{'gap between the limits' if has_both else 'limit'} of {name}", unit)
    )
    label_axis(axes.yaxis, Label.of("worst violation" if first.objective is None else "objective"))
