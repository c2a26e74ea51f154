"""What all the pictures share."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.labels import Label, needs_prefix

LINE, LIMIT, ACTIVE, FAINT = "#1f5fa8", "#333333", "#d1491f", "#999999"
WIDTH = 4.5  # of a panel, in inches
COLOURS = (LINE, "#2a8a57", "#8a4fb0", "#b8860b", "#1f9aa8", "#c2569a", "#6b4a2b", "#7d8c1f")
START: dict[str, Any] = {"color": FAINT, "linewidth": 0.8, "markersize": 4, "label": "start"}
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # for the user's own text


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain ``Figure`` only after pyplot has set up a backend."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(count: int, height: float = 3.4, width: float = WIDTH) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    figure = _Figure(figsize=(2.5 + width * columns, 0.4 + height * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in made:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, made


def shared_legend(figure: Figure, made: list[Axes]) -> None:
    entries: dict[str, Any] = {}
    for axes in made:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    place: Any = "outside lower center"
    longest = max(map(len, entries), default=0)
    columns = int(np.clip(11 * figure.get_figwidth() // (longest + 7), 1, 6))
    legend = figure.legend(
        entries.values(), entries, loc=place, ncols=columns, frameon=False, fontsize="small"
    )
    for text in legend.get_texts():
        text.set(**AS_TYPED)


def as_label(name: str) -> str:
    """A legend leaves out a label that begins with an underscore."""
    return " " * name.startswith("_") + name


def shortened(name: str, most: int = 28) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def finite(values: Numeric) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def mark_active(axes: Axes, x: PyTree, y: Numeric) -> None:
    if len(x):
        axes.plot(x, y, "o", color=ACTIVE, markersize=5, label="worst points", zorder=4)


def label_axis(axis: Any, label: Label, named: bool = True) -> None:
    """Once its limits and scale are set. Large and small numbers get engineering prefixes."""
    low, high = sorted(axis.get_view_interval())
    if named:
        axis.set_label_text(label.text, **AS_TYPED)
    if is_log := axis.get_scale() == "log":
        if high < 4 * low:
            axis.set_major_locator(LogLocator(subs="all"))
        elif high < 100 * low:  # the default labels collide, or are few
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    sizes = (low, high) if is_log else (max(abs(low), abs(high)),)
    if label.takes_prefixes and any(needs_prefix(size, has_unit=False) for size in sizes):
        axis.set_major_formatter(EngFormatter(sep="", usetex=False, useMathText=False))
