"""A specification as the user writes it."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.labels import function_name
from jaxflopt._problem.inputs import as_arrays, check_count, is_traced, read_table

Profile = Any  # a number, an array, or a function of w

_SAMPLES = (1001, 65, 21)  # along each of one, two or three axes: some thousands in all
_MOST_SAMPLES = 10**7
_MOST_UNEVEN = 1e3  # between the factors on two weights, for a spec that hardly varies


@dataclasses.dataclass(frozen=True)
class Spec:
    """Limits that a response must keep to at every w in a continuous band, or at given points.
    With neither it is a *measurement*, such as a gain or a power, and its response takes no w.

    The violation is ``weight * (response - upper)`` or ``weight * (lower - response)``, whichever
    is larger. Limits and weight are numbers, or JAX functions of one w, or arrays: with ``at`` one
    entry for each point, and otherwise one for each element of the response. Where a limit is
    infinite or the weight is 0, nothing is asked.

    Attributes:
        response: ``response(x, w, *args)`` for one w. It returns a real number, or an array of
            them, each of which must keep the limits.
        band: ``(low, high)``; if they are equal, it is one frequency. Or a dict of up to three such
            ranges, and then w is a dict of numbers.
        at: In place of ``band``: the points, as an array or a pytree with a leading axis.
        upper: The response must stay below this.
        lower: The response must stay above this. Equal limits are a target.
        weight: What a unit of this violation counts for against those of other specifications.
            By default 1. For a measurement it is 1 over the magnitude of its limit, or over half
            the gap between two limits, so that decibels and hertz compare.
        hard: The limits must hold, and earn nothing by margin.
        conditions: The names of the design's conditions under which it must hold. By default, all.
        name: For tables and plots.
        xlabel: For w. A unit at its end, as in ``"frequency (Hz)"``, gets engineering prefixes.
            With several axes it is a dict.
        ylabel: The same for the response.
        log: Space the samples evenly in log w, as a band of several decades needs. With several
            axes it may be a dict.
        samples: The size of the grid on which peaks are sought, along each axis, or a dict. A peak
            is found exactly if it rises and falls over two spacings on each side; a narrower one
            can be missed. By default 1001, or 65 for two axes and 21 for three.
    """

    response: Callable[..., Any]
    band: Any = None
    _: dataclasses.KW_ONLY
    at: PyTree = None
    upper: Profile = None
    lower: Profile = None
    weight: Profile = None
    hard: bool = False
    name: str | None = None
    xlabel: Any = None
    ylabel: str | None = None
    log: Any = False
    samples: Any = None
    conditions: Any = None

    def __post_init__(self) -> None:
        refuse_traced((self.band, self.at, self.upper, self.lower, self.weight))
        if not callable(self.response):
            raise TypeError(
                "response must be a function response(x, w, *args), "
                f"not {type(self.response).__name__}"
            )
        self._read_points()
        self._read_profiles()
        self._read_conditions()
        if not isinstance(self.hard, bool | np.bool_):
            raise TypeError(f"hard must be True or False, not {self.hard!r}")
        texts = [("name", self.name), ("ylabel", self.ylabel)]
        for field, text in texts + [("xlabel", text) for text in self._by_axis("xlabel", None)]:
            if not isinstance(text, str | None):
                raise TypeError(f"{field} must be a string, not {text!r}")

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _by_axis(self, field: str, default: Any) -> list[Any]:
        """A setting that may be a dict like ``band``."""
        value, names = getattr(self, field), self.band if isinstance(self.band, dict) else [None]
        if not isinstance(value, Mapping):
            return [default if value is None else value] * len(names)
        if unknown := value.keys() - set(names):
            raise ValueError(f"{field} names {unknown.pop()!r}, which is no axis of the band")
        return [value.get(name, default) for name in names]

    def _read_points(self) -> None:
        if self.band is not None and self.at is not None:
            raise TypeError("a Spec takes either a band or points in at, and not both")
        if is_measurement(self):
            return
        if self.at is not None:
            return self._set("at", _read_table(self.at))
        several = isinstance(self.band, Mapping)
        if several and not (1 <= len(self.band) <= 3 and all(type(n) is str for n in self.band)):
            raise ValueError(
                f"band must name one, two or three axes, not {list(self.band)}; for more, give "
                "the points in at"
            )
        self._set("band", dict(self.band) if several else self.band)
        ranges = list(self.band.values()) if several else [self.band]
        ranges = list(map(_read_range, ranges, self._by_axis("log", False)))
        self._set("band", dict(zip(self.band, ranges, strict=True)) if several else ranges[0])
        if self.samples is None:
            self._set("samples", _SAMPLES[len(ranges) - 1])
        counts = self._by_axis("samples", _SAMPLES[len(ranges) - 1])
        for count in counts:
            check_count("samples", count, 3)
        if math.prod(counts) > _MOST_SAMPLES:
            raise ValueError(f"samples must be at most {_MOST_SAMPLES} in all, not {self.samples}")

    def _read_conditions(self) -> None:
        if (names := self.conditions) is None:
            return
        names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else [*names]
        if not names or not all(isinstance(name, str) for name in names):
            raise TypeError(
                'conditions must be a list of one or more names, such as ["slow"], not '
                f"{self.conditions!r:.200}"
            )
        self._set("conditions", tuple(names))

    def _read_profiles(self) -> None:
        if self.weight is None and not is_measurement(self):
            self._set("weight", 1.0)
        for field in ("upper", "lower", "weight"):
            value = getattr(self, field)
            if callable(value) and is_measurement(self):
                raise TypeError(f"{field} is a function of w, so the Spec needs a band or at")
            if not callable(value) and value is not None:
                self._set(field, _read_numbers(field, value))
        upper = self.upper if isinstance(self.upper, float) else math.inf
        lower = self.lower if isinstance(self.lower, float) else -math.inf
        plain = all(isinstance(limit, float | None) for limit in (self.upper, self.lower))
        if plain and upper == math.inf and lower == -math.inf:
            raise ValueError("a Spec needs a limit: give upper, lower or both")
        if isinstance(self.weight, float) and not 0 < self.weight < math.inf:
            raise ValueError(f"weight must be positive and finite, not {self.weight}")
        if not are_ordered(lower, upper):
            raise ValueError(f"the limits leave no room: lower is {lower}, upper is {upper}")


def is_measurement(spec: Spec) -> bool:
    return spec.band is None and spec.at is None


def limits_and_weight(spec: Spec) -> tuple[Profile, Profile, Profile]:
    """Upper and lower, with the defaults filled in."""
    upper = math.inf if spec.upper is None else spec.upper
    lower = -math.inf if spec.lower is None else spec.lower
    if spec.weight is not None:
        return upper, lower, spec.weight
    weight = 1 / natural_unit(upper, lower)[0]
    return upper, lower, weight if weight.ndim else float(weight)


def weighted(specs: Sequence[Spec], spreads: Sequence[float]) -> tuple[Spec, ...]:
    """So that each margin counts in units of its spread, which has the old weight in it."""
    least = max(spreads) / _MOST_UNEVEN or 1

    def changed(spec: Spec, spread: float) -> Spec:
        weight = limits_and_weight(spec)[2]
        weight = weight if callable(weight) else weight / float(max(spread, least))
        return dataclasses.replace(spec, weight=weight)

    return tuple(map(changed, specs, spreads))


def sides_of(spec: Spec) -> tuple[int, ...]:
    """1 if it has an upper limit, and -1 if it has a lower."""
    return tuple(side for side, limit in ((1, spec.upper), (-1, spec.lower)) if limit is not None)


def natural_unit(upper: Numeric, lower: Numeric) -> tuple[np.ndarray, np.ndarray]:
    """Of a measurement; and how fast that grows as its limits are eased."""
    with np.errstate(invalid="ignore"):
        half_gap = np.subtract(upper, lower) / 2
    limit = np.where(np.isfinite(upper), upper, np.negative(lower))  # which rises as it is eased
    has_gap, has_size = (np.isfinite(own) & (own != 0) for own in (half_gap, limit))
    unit = np.select([has_gap, has_size], [half_gap, np.abs(limit)], 1.0)
    return unit, np.select([has_gap, has_size & (half_gap != 0)], [1.0, np.sign(limit)], 0.0)


def axes(spec: Spec) -> list[tuple[float, float, bool, int]]:
    """Of a band: the two ends of each, whether it is logarithmic, and its samples."""
    ranges = list(spec.band.values()) if isinstance(spec.band, dict) else [spec.band]
    settings = spec._by_axis("log", False), spec._by_axis("samples", _SAMPLES[len(ranges) - 1])
    axes = zip(ranges, *settings, strict=True)
    return [(low, high, bool(log), count) for (low, high), log, count in axes]


def are_ordered(lower: Numeric, upper: Numeric) -> Numeric:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def refuse_traced(tree: PyTree) -> None:
    if is_traced(tree):
        raise TypeError(
            "design cannot run under jit, vmap or grad, since it decides between solves which "
            "points to keep; call it outside them, or use minimax with sampled on fixed points"
        )


def read_specs(specs: Any) -> tuple[Spec, ...]:
    try:
        specs = (specs,) if isinstance(specs, Spec) else tuple(specs)
    except TypeError:
        raise TypeError(f"specs must be a Spec or a sequence of them, not {specs!r}") from None
    if not specs:
        raise ValueError("specs is empty: there is nothing to design to")
    for spec in specs:
        if not isinstance(spec, Spec):
            raise TypeError(f"specs must be a Spec or a sequence of them, but it holds {spec!r}")
    return specs


def named(specs: Sequence[Spec]) -> tuple[Spec, ...]:
    """A measurement is named after its function, if no other has that name."""
    names = [spec.name or (is_measurement(spec) and function_name(spec.response)) for spec in specs]
    return tuple(
        dataclasses.replace(
            spec, name=spec.name or (name if name and names.count(name) == 1 else f"spec {place}")
        )
        for place, (spec, name) in enumerate(zip(specs, names, strict=True), 1)
    )


def _read_range(band: Any, log: bool) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in band)
    except (TypeError, ValueError):
        raise ValueError(
            f"band must be two numbers (low, high), not {band!r:.200}; for one frequency w write "
            "(w, w), for a list of points use at=, and for several bands a Spec for each"
        ) from None
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"band must be finite with low <= high, not {band!r}")
    if log and low <= 0:
        raise ValueError(f"band must be positive if log=True, not {band!r}")
    return low, high


def _read_table(points: PyTree) -> PyTree:
    if isinstance(points, int | float) and not isinstance(points, bool):
        points = [points]
    if isinstance(points, tuple) and all(map(np.isscalar, points)):
        points = list(points)
    points = jax.tree.map(np.array, as_arrays(read_table(points)))
    leaves = jax.tree.leaves(points)
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise TypeError("at must hold numbers; for named cases, give each a number")
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or leaves[0].shape[:1] in ((), (0,)):
        raise ValueError(
            "at must be arrays with one leading axis that is not empty, but their shapes are "
            f"{[leaf.shape for leaf in leaves]}"
        )
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("at must be finite")
    return points


def _read_numbers(name: str, value: Any) -> Numeric:
    try:
        array = np.array(value)
    except ValueError:  # a ragged list
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, an array or a function of w, not {value!r}")
    if np.isnan(array).any():
        raise ValueError(f"{name} is NaN")
    return array.astype(float) if array.ndim else float(array)
