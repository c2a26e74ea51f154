"""What a plot needs of a specification, as plain arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._design.statement import labels
from jaxflopt._design.statement import spec as _spec
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.labels import Label
from jaxflopt._design.statement.spec import Spec
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.response import Response


class Axis(NamedTuple):
    values: np.ndarray
    label: Label
    log: bool

    def text(self, w: float) -> str:
        """A flat peak at 0 is found only to about a millionth of the band."""
        number = self.label.number(w * (self.log or abs(w) > 1e-6 * np.ptp(self.values)))
        return number if self.label.unit else f"{self.label.text} = {number}"


class Spread(NamedTuple):
    """A response by condition, element and sample: nominal, and over corners or builds."""

    nominal: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    start: np.ndarray | None = None  # where the search began
    builds: np.ndarray | None = None  # a few, with their own axis after the conditions'

    @classmethod
    def under_each(cls, spreads: Sequence["Spread"]) -> "Spread":
        return jax.tree.map(lambda *own: np.stack(own), *spreads)


class Curves(NamedTuple):
    axes: tuple[Axis, ...]  # of which a measurement has none
    ylabel: Label
    continuous: bool
    panel: int  # which specifications that share a response share, as do all measurements
    conditions: tuple[str, ...]
    applies: np.ndarray  # under each of those; where it does not, its response is NaN
    spread: Spread
    upper: np.ndarray  # by element and sample; infinite where nothing is asked
    lower: np.ndarray
    weight: np.ndarray
    active_w: np.ndarray  # of the peaks that hold the design, on the axes
    active_response: np.ndarray
    is_range: bool  # whether its elements are the greatest and least of one trace near each w
    whole: tuple[Axis, Spread] | None = None  # across the panel's bands and what lies between

    def margins(self, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
        """Under each condition, of a response with that range; infinite where it does not apply."""
        with np.errstate(invalid="ignore"):
            sides = [
                np.where(np.isinf(limit), np.inf, self.weight * side * (limit - own))
                for side, limit, own in ((1, self.upper, greatest), (-1, self.lower, least))
            ]
        return np.where(self.applies, np.min(sides, axis=(0, 2, 3)), np.inf)

    @property
    def is_target(self) -> bool:
        """Whether its two limits are equal wherever anything is asked, as those of a fit are."""
        return bool(np.all((self.upper == self.lower) | (self.weight == 0)))

    @property
    def target(self) -> np.ndarray:
        """NaN where nothing is asked."""
        return np.where(self.weight > 0, self.upper, np.nan)

    @property
    def residuals(self) -> np.ndarray:
        """Of the nominal response from that target, by condition, element and sample."""
        return self.spread.nominal - self.target

    def quantity(self, value: float, digits: int = 6) -> str:
        """Of the response. A measurement has a prefix if its limit would."""
        if np.isnan(value):
            return "no value"
        if self.axes:
            return self.ylabel.quantity(value, digits)
        limits = np.abs([self.upper, self.lower])
        return self.ylabel.number(value, digits, np.max(limits[limits < np.inf], initial=0))


Spreads = Callable[[int, np.ndarray | None], Spread]  # of one case, on its own grid or another


def axes_of(response: Response) -> tuple[Axis, ...]:
    """A table of anything but single real numbers is drawn by its rows."""
    spec, domain = response.spec, response.domain
    if domain.is_measurement:
        return ()
    names = domain.coordinates.names or [labels.argument_name(spec.response)]
    texts = spec._by_axis("xlabel", None)
    if not domain.is_table:
        parts = zip(domain.axes, texts, names, _spec.axes(spec), strict=True)
        several = len(names) > 1 and isinstance(spec.xlabel, str)  # which cannot be for them all
        return tuple(
            Axis(values, Label.of((not (several and i) and text) or name), log)
            for i, (values, text, name, (_, _, log, _)) in enumerate(parts)
        )
    values, *others = jax.tree.leaves(spec.at)
    if others or values.ndim > 1 or values.dtype.kind not in "iuf":
        return (Axis(domain.axes[0], Label.of(texts[0] or "row of at"), False),)
    return (Axis(values, Label.of(texts[0] or names[0]), bool(spec.log and np.all(values > 0))),)


def _ylabel(spec: Spec) -> Label:
    """A measurement's name may end in its unit, as ``gain (dB)`` does and ``v(mid)`` does not."""
    if spec.ylabel or not _spec.is_measurement(spec):
        return Label.of(spec.ylabel or labels.function_name(spec.response) or "response")
    name = str(spec.name)
    return Label.of(name) if " (" in name or " [" in name else Label(name, "")


def of(evaluator: Evaluator, of_case: Spreads) -> list[Curves]:
    """For each specification."""
    groups, found, panels = evaluator.by_spec(range(len(evaluator.responses))), [], dict[Any, int]()
    responses = [evaluator.responses[cases[0]].plain for cases in groups]
    conditions = tuple(own.name for own in evaluator.request.conditions if own.args)
    applying = evaluator.by_spec([own.case.condition for own in evaluator.responses])

    def spread(number: int, grid: np.ndarray | None) -> Spread:
        own = {c: of_case(p, grid) for c, p in zip(applying[number], groups[number], strict=True)}
        blank = jax.tree.map(lambda values: values * np.nan, next(iter(own.values())))
        return Spread.under_each([own.get(place, blank) for place in range(len(conditions) or 1)])

    for place, response in enumerate(responses):
        spec, axes, (upper, lower, weight) = response.spec, axes_of(response), response.profiles
        plain = len(axes) == 1 and (
            spec.at is None or axes[0].values is not response.domain.axes[0]
        )
        owner = getattr(spec.response, "__self__", None)
        key = (id(getattr(spec.response, "__func__", spec.response)), id(owner)) if plain else place
        found.append(
            Curves(
                axes=axes,
                ylabel=_ylabel(spec),
                continuous=response.domain.is_continuous,
                panel=panels.setdefault(key if axes else None, len(panels)),
                conditions=conditions,
                applies=np.isin(np.arange(len(conditions) or 1), applying[place]),
                spread=spread(place, None),
                upper=np.where(weight > 0, upper, np.inf),
                lower=np.where(weight > 0, lower, -np.inf),
                weight=weight,
                is_range=isinstance(spec.response, Adaptive) and spec.response.is_range,
                active_w=np.zeros((0, len(axes))),
                active_response=np.zeros(0),
            )
        )
    for panel in range(len(panels)):
        _join(
            responses, found, [place for place, c in enumerate(found) if c.panel == panel], spread
        )
    return found


def _join(
    responses: list[Response], found: list[Curves], members: list[int], between: Spreads
) -> None:
    """Give the members of a panel the labels that any has, and the first the whole response."""
    if len(members) == 1 or not found[members[0]].axes:
        return
    specs = [responses[place].spec for place in members]
    xlabel = next(
        (found[p].axes[0].label for p, s in zip(members, specs, strict=True) if s.xlabel), None
    )
    ylabel = next((found[p].ylabel for p, s in zip(members, specs, strict=True) if s.ylabel), None)
    for place, spec in zip(members, specs, strict=True):
        (axis,), own = found[place].axes, found[place]
        axis = axis if spec.xlabel else axis._replace(label=xlabel or axis.label)
        found[place] = own._replace(
            axes=(axis,), ylabel=own.ylabel if spec.ylabel else ylabel or own.ylabel
        )
    banded = [responses[p] for p in members if responses[p].domain.is_continuous]
    if not banded or banded[0].is_costly:
        return
    axes = [found[place].axes[0] for place in members]
    ends = np.concatenate([axis.values[[0, -1]] for axis in axes])
    low, high, log = ends.min(), ends.max(), any(axis.log for axis in axes) and ends.min() >= 0
    if log and low == 0:  # a logarithmic axis shows a decade of the band that begins at 0
        low = ends[ends > 0].min() / 10
    grid = banded[0].domain.grid
    values = (np.geomspace if log else np.linspace)(low, high, len(grid)).astype(grid.dtype)
    whole = (Axis(values, axes[0].label, log), between(banded[0].case.number, values[:, None]))
    found[members[0]] = found[members[0]]._replace(whole=whole)
