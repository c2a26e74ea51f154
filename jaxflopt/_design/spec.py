"""A specification as the user writes it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxflopt._problem.inputs import check_count, is_traced

Profile = float | Callable[[Any], Any]

_MOST_SAMPLES = 10**7


@dataclasses.dataclass(frozen=True)
class Spec:
    """Limits that a response must keep to at every w in a continuous band.

    The violation is ``weight * (response - upper)`` or ``weight * (lower - response)``, whichever
    is larger. Limits and weight are numbers or JAX functions of one w. Where a limit is infinite or
    the weight is 0, nothing is asked.

    Attributes:
        response: ``response(x, w, *args)``, a JAX function that returns one real number for one w.
        band: ``(low, high)``. If they are equal, it is one frequency.
        upper: The response must stay below this.
        lower: The response must stay above this. Equal limits are a target.
        weight: What a unit of this violation counts for against those of other specifications.
        name: For tables and plots.
        log: Space the samples evenly in log w, as a band of several decades needs.
        samples: The size of the grid on which peaks are sought. A peak is found exactly if it
            rises and falls over two spacings on each side; a narrower one can be missed.
    """

    response: Callable[..., Any]
    band: tuple[float, float]
    _: dataclasses.KW_ONLY
    upper: Profile | None = None
    lower: Profile | None = None
    weight: Profile = 1.0
    name: str | None = None
    log: bool = False
    samples: int = 1001

    def __post_init__(self) -> None:
        refuse_traced((self.band, self.upper, self.lower, self.weight))
        if not callable(self.response):
            raise TypeError(
                "response must be a function response(x, w, *args), "
                f"not {type(self.response).__name__}"
            )
        object.__setattr__(self, "band", _read_band(self.band, self.log))
        for field in ("upper", "lower", "weight"):
            value = getattr(self, field)
            if not callable(value) and (value is not None or field == "weight"):
                object.__setattr__(self, field, _read_number(field, value))
        if self.upper in (None, math.inf) and self.lower in (None, -math.inf):
            raise ValueError("a Spec needs a limit: give upper, lower or both")
        if isinstance(self.weight, float) and not 0 < self.weight < math.inf:
            raise ValueError(f"weight must be positive and finite, not {self.weight}")
        upper = self.upper if isinstance(self.upper, float) else math.inf
        lower = self.lower if isinstance(self.lower, float) else -math.inf
        if not are_ordered(lower, upper):
            raise ValueError(f"the limits leave no room: lower is {lower}, upper is {upper}")
        if not isinstance(self.name, str | None):
            raise TypeError(f"name must be a string, not {self.name!r}")
        check_count("samples", self.samples, 3)
        if self.samples > _MOST_SAMPLES:
            raise ValueError(f"samples must be at most {_MOST_SAMPLES}, not {self.samples}")


def are_ordered(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def refuse_traced(tree: Any) -> None:
    if is_traced(tree):
        raise TypeError(
            "design cannot run under jit, vmap or grad, since it decides between solves which "
            "points to keep; call it outside them, or use minimax with sampled on fixed points"
        )


def read_specs(specs: Any) -> tuple[Spec, ...]:
    """One or more specifications, each with a name."""
    try:
        specs = (specs,) if isinstance(specs, Spec) else tuple(specs)
    except TypeError:
        raise TypeError(f"specs must be a Spec or a sequence of them, not {specs!r}") from None
    if not specs:
        raise ValueError("specs is empty: there is nothing to design to")
    for spec in specs:
        if not isinstance(spec, Spec):
            raise TypeError(f"specs must be a Spec or a sequence of them, but it holds {spec!r}")
    return tuple(
        dataclasses.replace(spec, name=spec.name or f"spec {place}")
        for place, spec in enumerate(specs, 1)
    )


def grid(spec: Spec) -> np.ndarray:
    low, high = spec.band
    if low == high:
        return np.array([low])
    return (np.geomspace if spec.log else np.linspace)(low, high, spec.samples)


def _read_band(band: Any, log: bool) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in band)
    except (TypeError, ValueError):
        raise ValueError(
            f"band must be two numbers (low, high), not {band!r}; for one frequency w write "
            "(w, w), and for several bands a Spec for each"
        ) from None
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"band must be finite with low <= high, not {band!r}")
    if log and low <= 0:
        raise ValueError(f"band must be positive if log=True, not {band!r}")
    return low, high


def _read_number(name: str, value: Any) -> float:
    if (
        isinstance(value, list | tuple)
        or np.ndim(value)
        or np.asarray(value).dtype.kind not in "iuf"
    ):
        raise TypeError(f"{name} must be one real number or a function of w, not {value!r}")
    if math.isnan(value):
        raise ValueError(f"{name} is NaN")
    return float(value)
