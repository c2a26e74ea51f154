"""The waveforms and sweeps of a simulator: a panel for each, with a curve for each condition."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxflopt._design.statement.labels import Label
from jaxflopt._external.managed import Waveform
from jaxflopt._problem.by_name import listed
from jaxflopt.plot._canvas import AS_TYPED, COLOURS, as_label, finite, label_axis, shortened

_MOST_POINTS = 4000  # of a curve: several to a pixel, and some tens of kilobytes


class Panel(NamedTuple):
    curves: dict[str | None, Waveform]  # by condition
    results: dict[str, None]  # the names of those that were taken from it

    @property
    def first(self) -> Waveform:
        return next(iter(self.curves.values()))


def by_panel(waveforms: Mapping[str | None, Sequence[Waveform]]) -> list[Panel]:
    panels: dict[tuple[str, ...], Panel] = {}
    for condition, found in waveforms.items():
        for own in found:
            panel = panels.setdefault((own.file, own.analysis, own.ylabel), Panel({}, {}))
            panel.curves.setdefault(condition, own)
            panel.results[own.result] = None
    return list(panels.values())


def draw(axes: Axes, panel: Panel, conditions: Sequence[str]) -> None:
    """A condition has the colour of its place among the ``conditions``."""
    first = panel.first
    if first.xlabel.startswith("frequency") and first.x.max() >= 10 * first.x.min() > 0:
        axes.set_xscale("log")
    for name, own in panel.curves.items():
        colour = COLOURS[conditions.index(name) % len(COLOURS) if name else 0]
        kept = _thinned(own.y)
        axes.plot(
            own.x[kept], finite(own.y[kept]), color=colour, lw=1.2, label=as_label(name or "")
        )
    axes.margins(x=0)
    others = [name for name in panel.results if not first.ylabel.startswith(name.lower())]
    title = shortened(first.file) + f", for {shortened(listed(others, most=4), 44)}" * bool(others)
    axes.set_title(title, fontsize="medium", **AS_TYPED)
    label_axis(axes.xaxis, Label.of(first.xlabel))
    label_axis(axes.yaxis, Label.of(first.ylabel))


def _thinned(values: np.ndarray) -> np.ndarray:
    """The places to draw. Of a long trace, they are the highest and lowest of each stretch, so that
    no spike is lost."""
    places = np.arange(len(values))
    if len(values) <= _MOST_POINTS:
        return places
    stretches = np.array_split(places, _MOST_POINTS // 2)
    return np.unique([own[[values[own].argmin(), values[own].argmax()]] for own in stretches])
