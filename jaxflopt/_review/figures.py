"""The pictures of a review. Each is a figure of its own, so that a narrow page can stack them."""

import base64
import io
import re
import warnings
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from jaxflopt import plot
from jaxflopt._design.results.result import DesignResult, TradeOff, YieldResult
from jaxflopt.plot import _canvas, _designs, _responses, _spreads, _waveforms

_WIDTH = 3.2  # of a panel in inches, beside its margins: text is then legible on a phone
_LOW, _MIDDLING = 2.2, 3.0  # the heights of a small one, and of a waveform
_TITLE = 0.15  # the height of a line of one
_CELL = (0.75, 0.3, 0.24)  # of the sensitivities: its width with a number and without; its height
_MOST_PARTS = 200  # in that chart
MOST_CONDITIONS = len(_canvas.COLOURS)  # in a picture of a waveform
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxflopt"}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


class Picture(NamedTuple):
    source: str  # a data URL
    text: str  # in its place


def of(result: DesignResult | YieldResult | TradeOff) -> list[Picture]:
    if isinstance(result, TradeOff):
        return [_picture(plot.result(result), f"The optimum for each limit of {result.spec}")]
    found = []
    for specs in _responses.by_panel(result.specs):
        titles = _TITLE * len(specs) * bool(specs[0]._curves.axes)
        size = _designs.height(specs) + titles, _WIDTH + _designs.labels_width(specs)
        figure, panels = _canvas.panels(1, *size)
        _designs.draw_group(panels[0], result, specs)
        _canvas.shared_legend(figure, panels)
        found.append(_picture(figure, f"{', '.join(s.name for s in specs)}, against the limits"))
    for spec in _designs.fitted(result.specs):
        figure, panels = _canvas.panels(1, _designs.height([]), _WIDTH)
        _responses.draw_residuals(panels[0], spec._curves, spec.name)
        _canvas.shared_legend(figure, panels)
        found.append(_picture(figure, f"The residuals of {spec.name}"))
    return [*found, histogram(result)] if isinstance(result, YieldResult) else found


def waveforms(result: DesignResult | YieldResult) -> list[Picture]:
    """Of too many conditions, those under which a spec is worst are shown first."""
    conditions, found = list(result._provenance.conditions), []
    worst = [getattr(spec, "condition", None) for spec in result.specs]
    shown = list(dict.fromkeys([*filter(None, worst), *conditions]))[:MOST_CONDITIONS]
    if len(shown) < len(conditions):  # so that no two of them have one colour
        conditions = shown
    for panel in _waveforms.by_panel(result._provenance.waveforms(shown or [None])):
        figure, panels = _canvas.panels(1, _MIDDLING, _WIDTH)
        _waveforms.draw(panels[0], panel, conditions)
        if conditions:
            _canvas.shared_legend(figure, panels)
        found.append(_picture(figure, f"{panel.first.ylabel} in {panel.first.file}"))
    return found


def histogram(result: YieldResult) -> Picture:
    figure, panels = _canvas.panels(1, width=_WIDTH)
    _designs.draw_yield(panels[0], result)
    _canvas.shared_legend(figure, panels)
    return _picture(figure, "The least margin of each build")


def spreads(result: DesignResult | YieldResult) -> list[Picture]:
    found = []
    for spec in _spreads.shown(result.specs):
        for draw, text in (
            (_spreads.draw_histogram, f"Builds against the limits of {spec.name}"),
            (_spreads.draw_blame, f"What contributes most to the variance of {spec.name}"),
        ):
            figure, (axes,) = _canvas.panels(1, _LOW, _WIDTH)
            draw(axes, spec)
            found.append(_picture(figure, text))
    return found


def sensitivities(result: DesignResult) -> Picture | None:
    specs, parts = len(result.specs), len(result._parts)
    if parts > _MOST_PARTS:
        return None
    width = max(specs * _CELL[specs > _designs.MOST_ANNOTATED] - 1, _WIDTH)
    figure, (axes,) = _canvas.panels(1, 1.4 + _CELL[2] * parts, width)
    _designs.draw_sensitivities(axes, result)
    return _picture(figure, "The sensitivity of each spec to each part")


def _picture(figure: Figure, text: str) -> Picture:
    """The browser draws the text, and so has the glyphs that matplotlib's font lacks."""
    svg = io.StringIO()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|constrained_layout")
        figure.savefig(svg, format="svg", metadata=_NO_METADATA)
    data = base64.b64encode(_NOT_XML.sub("", svg.getvalue()).encode()).decode()
    return Picture(f"data:image/svg+xml;base64,{data}", text)
