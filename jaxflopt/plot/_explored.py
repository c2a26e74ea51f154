"""Pictures of a search of the whole box."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxflopt._api.explore import ExploreResult
from jaxflopt.plot._canvas import ACTIVE, LINE


def draw_history(axes: Axes, found: ExploreResult) -> None:
    seconds, values = found.history.seconds, found.history.value
    axes.set(title="Best value so far", xlabel="seconds, compiling included", ylabel="value")
    if not len(values):
        axes.text(0.5, 0.5, "no feasible point", ha="center", transform=axes.transAxes)
        return
    axes.step(seconds, values, where="post", color=LINE)
    axes.plot(seconds[-1], values[-1], "o", color=ACTIVE, label=f"final: {values[-1]:.7g}")
    if values[0] > 30 * values[-1] > 0:
        axes.set_yscale("log")
    axes.set_xlim(left=0)
    axes.legend()


def draw_optima(axes: Axes, found: ExploreResult) -> None:
    values = np.array([optimum.value for optimum in found.optima])
    ranks = np.arange(1, len(values) + 1)
    axes.plot(ranks, values, "o", color=LINE)
    for rank, optimum in zip(ranks, found.optima, strict=True):
        place = (rank, optimum.value)
        axes.annotate(str(optimum.count), place, (0, 7), textcoords="offset points", ha="center")
    axes.margins(0.15)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    title = f"Distinct optima: {len(values)}"
    axes.set(title=title, xlabel="rank; above each, the starts that reached it", ylabel="value")
