"""How a specification spreads over the draws: its histogram, and who is to blame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxflopt._design.results.data_sheet import sigmas_text
from jaxflopt._design.statement.labels import Label
from jaxflopt.plot._canvas import ACTIVE, AS_TYPED, LIMIT, LINE, label_axis, shortened

_MOST_SPECS, _MOST_BLAMED = 6, 6
_IN_VIEW = 2.0  # widths of the histogram: a limit that is further from it would squash it


def shown(specs: Sequence[Any]) -> list[Any]:
    """Those that have been worked out; of many, the nearest to failing."""
    known = [
        own for own in specs if own._blame.is_shown and own._blame.histogram(own._number, False)
    ]
    nearest = sorted(known, key=lambda own: own._blame.sigma(own._number, False))[:_MOST_SPECS]
    return [own for own in known if own in nearest]


def draw_histogram(axes: Axes, spec: Any) -> None:
    values, lower, upper, is_margin = spec._blame.histogram(spec._number, False)
    sigma, count = sigmas_text(spec._blame.sigma(spec._number, False)), len(values)
    axes.set_title(
        f"{shortened(spec.name)}: {sigma} sigma, {count} builds", fontsize="medium", **AS_TYPED
    )
    axes.set_ylabel("builds (%)")
    if not len(values := values[np.isfinite(values)]):
        return
    middle, width = np.median(values), np.ptp(values) or 1e-3 * abs(values[0]) or 1.0
    edges = values.min() + width * np.linspace(0, 1, int(np.clip(count**0.5, 6, 40)) + 1)
    passes = (lower <= values) & (values <= upper)
    groups = [(passes, LINE, "passes"), (~passes, ACTIVE, "fails")]
    axes.hist(
        [values[chosen] for chosen, _, _ in groups],
        list(edges),
        weights=[np.full(chosen.sum(), 100 / count) for chosen, _, _ in groups],
        color=[colour for _, colour, _ in groups],
        stacked=True,
        alpha=0.8,
    )
    for limit in (own for own in (lower, upper) if np.isfinite(own)):
        if abs(limit - middle) <= (_IN_VIEW + 0.5) * width:
            axes.axvline(limit, color=LIMIT, linewidth=1.5, label="limit")
            continue
        text, is_left = f"limit {0 if is_margin else spec._curves.quantity(limit)}", limit < middle
        x, text, side = (0.02, f"← {text}", "left") if is_left else (0.98, f"{text} →", "right")
        axes.text(
            x, 0.98, text, ha=side, va="top", size="small", transform=axes.transAxes, **AS_TYPED
        )
    axes.set_ylim(top=1.15 * axes.get_ylim()[1])
    axes.locator_params(axis="x", nbins=5)
    label_axis(
        axes.xaxis, Label.of("least margin of a build") if is_margin else spec._curves.ylabel
    )


def draw_blame(axes: Axes, spec: Any) -> None:
    shares = list((spec._blame.contributions(spec._number, False) or {}).items())[:_MOST_BLAMED]
    places = np.arange(len(shares))
    axes.barh(places, [100 * share for _, share in shares], 0.6, color=LINE, alpha=0.8)
    axes.set_yticks(places, [shortened(name) for name, _ in shares], **AS_TYPED)
    axes.set(xlim=(0, 100), ylim=(_MOST_BLAMED - 0.5, -0.5))
    axes.grid(False, axis="y")
    axes.set_xlabel(f"share of the variance of {shortened(spec.name)} (%)", **AS_TYPED)
