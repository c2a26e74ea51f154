"""Responses against their limits: a panel for each response, and a map for two axes or three."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import TwoSlopeNorm

from jaxflopt._design.results.curves import Axis, Curves, Spread
from jaxflopt._design.statement.labels import Label
from jaxflopt.plot._canvas import (
    ACTIVE,
    AS_TYPED,
    COLOURS,
    LIMIT,
    LINE,
    START,
    as_label,
    finite,
    label_axis,
    mark_active,
)

_FORBIDDEN: dict[str, Any] = {"color": ACTIVE, "alpha": 0.13, "label": "forbidden"}
_FLAT = 0.12  # of a panel's height: a band that fills less is drawn again, larger
_INSETS = [(x, y, 0.34, 0.36) for x in (0.09, 0.63) for y in (0.12, 0.58)]


def by_panel(specs: Sequence[Any]) -> list[list[Any]]:
    groups: dict[int, list[Any]] = {}
    for spec in specs:
        groups.setdefault(spec._curves.panel, []).append(spec)
    return list(groups.values())


def draw_panel(axes: Axes, members: list[Curves], titles: list[str], varied: str | None) -> None:
    """``varied`` says what the range of the response is over, if it has one."""
    axes.set_title("\n".join(titles), fontsize="medium", **AS_TYPED)
    if len(members[0].axes) > 1:
        return _draw_map(axes, members[0])
    whole = next((curves.whole for curves in members if curves.whole), None)
    _draw_lines(axes, members, whole, varied)
    label_axis(axes.xaxis, members[0].axes[0].label)
    label_axis(axes.yaxis, members[0].ylabel)
    height = np.ptp(axes.get_ylim())
    flat = [c for c in members if c.continuous and np.ptp(_range([c], None)) < _FLAT * height]
    if flat and whole:
        inset = axes.inset_axes(_emptiest(axes, whole))
        _draw_lines(inset, flat[:1], None, varied)
        inset.tick_params(labelsize="x-small")
        inset.locator_params(axis="y", nbins=3)
        label_axis(inset.xaxis, flat[0].axes[0].label, named=False)
        label_axis(inset.yaxis, flat[0].ylabel, named=False)


def _draw_lines(axes: Axes, members: list[Curves], whole: Any, varied: str | None) -> None:
    if (whole[0] if whole else members[0].axes[0]).log:
        axes.set_xscale("log")
    if whole:
        _draw_spread(axes, whole[0], whole[1], members[0], varied, continuous=True)
    for curves in members:
        if not (whole and curves.continuous):
            _draw_spread(axes, curves.axes[0], curves.spread, curves, varied, _is_joined(curves))
    bottom, top = _range(members, whole)
    for curves in members:
        if curves.is_target:
            _draw_target(axes, curves)
            continue
        for limits, edge in ((curves.upper, top), (curves.lower, bottom)):
            for limit in np.unique(limits, axis=0):
                _draw_limit(axes, curves, finite(limit), edge)
        mark_active(axes, curves.active_w[:, 0], curves.active_response)
    axes.set_ylim(bottom, top)
    ws = np.unique(np.concatenate([curves.axes[0].values for curves in members]))
    if len(ws) == 1:
        axes.set_xticks(ws)
    elif whole and whole[0].log:
        axes.set_xlim(left=whole[0].values[0])
    elif all(curves.continuous for curves in members):
        axes.set_xlim(ws[0], ws[-1])


def _draw_spread(
    axes: Axes, axis: Axis, spread: Spread, curves: Curves, varied: str | None, continuous: bool
) -> None:
    w, (count, elements, _) = axis.values, spread.nominal.shape
    for condition, element in np.ndindex(count, elements):
        own, (colour, label) = (condition, element), _colour(curves, condition, element)
        if varied:
            ends = finite(spread.least[own]), finite(spread.greatest[own])
            shade, width = (axes.fill_between, 0) if continuous else (axes.vlines, 5)
            shade(w, *ends, color=colour, alpha=0.22, linewidth=width, label=varied)
        if spread.builds is not None and continuous:
            lines = [np.column_stack([w, finite(b)]) for b in spread.builds[condition, :, element]]
            axes.add_collection(LineCollection(lines, color=colour, alpha=0.25, linewidth=0.5))
        if spread.start is not None:
            style = "--" if continuous else "x"
            axes.plot(w, finite(spread.start[own]), style, **START)
        style = "-" if continuous else "s"
        axes.plot(w, finite(spread.nominal[own]), style, color=colour, markersize=4, label=label)


def _colour(curves: Curves, condition: int, element: int) -> tuple[str, str]:
    """With its label. Colours tell the conditions apart, or if there are none, the elements."""
    number, label = 0, "response"
    if curves.conditions:
        number, label = condition, as_label(curves.conditions[condition])
    elif curves.spread.nominal.shape[1] > 1 and not curves.is_range:
        number, label = element, f"element {element}" if element < len(COLOURS) else ""
    return COLOURS[number % len(COLOURS)], label


def _is_joined(curves: Curves) -> bool:
    """Whether its response is drawn as a line. That of a fit is, if its points lie in order."""
    steps = np.diff(curves.axes[0].values)
    is_ordered = len(steps) > 1 and bool(np.all(steps > 0) or np.all(steps < 0))
    return curves.continuous or (curves.is_target and is_ordered)


def _draw_target(axes: Axes, curves: Curves) -> None:
    style = ":" if curves.continuous else "o"
    looks: dict[str, Any] = {"color": LIMIT, "markersize": 4, "markerfacecolor": "none"}
    for target in curves.target:
        axes.plot(curves.axes[0].values, target, style, label="target", **looks)


def draw_residuals(axes: Axes, curves: Curves, name: str) -> None:
    (axis,), residuals = curves.axes, curves.residuals
    if axis.log:
        axes.set_xscale("log")
    style = "-" if curves.continuous else ".-" if _is_joined(curves) else "o"
    for own in np.ndindex(residuals.shape[:2]):
        colour, label = _colour(curves, *own)
        axes.plot(axis.values, finite(residuals[own]), style, color=colour, lw=1, label=label)
    axes.axhline(0, color=LIMIT, linewidth=1)
    axes.set_title(f"{name}: response less target", fontsize="medium", **AS_TYPED)
    unit = curves.ylabel.unit
    label_axis(axes.xaxis, axis.label)
    label_axis(axes.yaxis, Label("residual" + f" ({unit})" * bool(unit), unit))


def _draw_limit(axes: Axes, curves: Curves, limit: np.ndarray, edge: float) -> None:
    w = curves.axes[0].values
    if np.isnan(limit).all():
        return
    if curves.continuous:
        axes.fill_between(w, limit, edge, linewidth=0, **_FORBIDDEN)
        axes.plot(w, limit, "-", color=LIMIT, linewidth=1, label="limit")
    else:
        width = float(np.clip(250 / len(w), 1, 12))
        axes.vlines(w, limit, edge, linewidth=width, color=ACTIVE, alpha=0.2, label="forbidden")
        axes.plot(w, limit, "_", color=LIMIT, markersize=width, label="limit")


def _range(members: list[Curves], whole: Any) -> tuple[float, float]:
    """With room for the forbidden regions. A null in dB can be hundreds deep, and a pole as high,
    which would flatten all that matters."""
    spreads = [curves.spread for curves in members] + ([whole[1]] if whole else [])
    drawn = np.concatenate([part.ravel() for spread in spreads for part in spread[:3]])
    needed = np.concatenate(
        [a.ravel() for c in members for a in (c.upper, c.lower, c.active_response)]
    )
    drawn, needed = drawn[np.isfinite(drawn)], needed[np.isfinite(needed)]
    drawn = drawn if drawn.size else needed
    low, high = (
        min(np.quantile(drawn, 0.02), needed.min()),
        max(np.quantile(drawn, 0.98), needed.max()),
    )
    span = (high - low) or abs(high) or 1.0
    bottom = drawn.min() if low - drawn.min() < span else low - 0.3 * span
    top = drawn.max() if drawn.max() - high < span else high + 0.3 * span
    return min(bottom, low) - 0.08 * span, max(top, high) + 0.12 * span


def _emptiest(axes: Axes, whole: tuple[Axis, Spread]) -> tuple[float, float, float, float]:
    w, rows = whole[0].values, np.array(whole[1][:3])
    points = [np.column_stack([w, finite(row)]) for row in rows.reshape(-1, len(w))]
    axes.autoscale_view()
    x, y = (axes.transScale + axes.transLimits).transform(np.vstack(points)).T

    def covered(box: tuple[float, ...]) -> int:
        return int(np.sum((np.abs(x - box[0] - 0.15) < 0.25) & (np.abs(y - box[1] - 0.15) < 0.25)))

    return min(_INSETS, key=covered)


def _draw_map(axes: Any, curves: Curves) -> None:
    """The clearance from the nearer limit: the least over conditions, elements and a third axis."""
    with np.errstate(invalid="ignore"):
        clearance = np.fmin(
            curves.upper - curves.spread.greatest, curves.spread.least - curves.lower
        )
    sizes = [len(axis.values) for axis in curves.axes]
    first, second = np.sort(np.argsort(np.negative(sizes), kind="stable")[:2])
    others = tuple(1 + k for k in range(len(sizes)) if k not in (first, second))
    clearance = finite(clearance.reshape(-1, *sizes).min(axis=(0, *others))).T
    across, up = curves.axes[first], curves.axes[second]
    known = np.append(clearance[np.isfinite(clearance)], 0)
    most = np.quantile(np.abs(known), 0.98) or 1.0
    norm = TwoSlopeNorm(0, min(known.min(), -most / 10), most)
    axes.grid(False)
    mesh = axes.pcolormesh(
        across.values, up.values, clearance, cmap="RdBu", norm=norm, rasterized=True
    )
    if known.min() < 0 < known.max() and min(clearance.shape) > 1:
        axes.contour(across.values, up.values, clearance, [0], colors=LIMIT, linewidths=1)
    bar = axes.figure.colorbar(mesh, ax=axes)
    bar.ax.set_yscale("linear")
    third = "".join(f", at the worst {curves.axes[k - 1].label.text}" for k in others)
    label_axis(bar.ax.yaxis, Label(f"clearance of {curves.ylabel.text}{third}", curves.ylabel.unit))
    mark_active(axes, *curves.active_w[:, [first, second]].T)
    for line in axes.lines:
        line.set_clip_on(False)
    axes.set(xscale="log" if across.log else "linear", yscale="log" if up.log else "linear")
    label_axis(axes.xaxis, across.label)
    label_axis(axes.yaxis, up.label)


def draw_margins(axes: Axes, margins: np.ndarray, title: str) -> None:
    """A histogram whose bins have an edge at 0."""
    known = margins[np.isfinite(margins)]
    low, high = np.quantile(known, [0.001, 1]) if known.size else (0.0, 0.0)
    width = ((high - low) or abs(high) or 1.0) / np.clip(len(known) ** 0.5, 10, 60)
    edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
    known = np.maximum(known, low)
    for chosen, colour, label in ((known >= 0, LINE, "passes"), (known < 0, ACTIVE, "fails")):
        weights = np.full(chosen.sum(), 100 / len(margins))
        axes.hist(known[chosen], list(edges), weights=weights, color=colour, alpha=0.8, label=label)
    axes.axvline(0, color=LIMIT, linewidth=1)
    axes.set_title(title, fontsize="medium")
    axes.set_ylabel("builds (%)")
    label_axis(axes.xaxis, Label.of("least margin of a build"))
