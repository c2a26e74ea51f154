"""The active filter with tolerances, which no peer takes. Its formula judges the answers."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxflopt as jf
from benchmarks.jobs import active_filter
from benchmarks.jobs.active_filter import IS_RESISTOR, LOWER, UPPER

_EXACT = active_filter.specs(lambda x: active_filter.formula(x, jnp))
_TIGHT, _LOOSE = (np.where(IS_RESISTOR, 0.01, capacitors) for capacitors in (0.05, 0.1))

Job = Callable[..., tuple[Any, float]]  # the result, and its true value


def corners(specs: list[jf.Spec], start: Any, **keywords: Any) -> tuple[Any, float]:
    result = jf.design(specs, start, tolerances=_TIGHT, bounds=(LOWER, UPPER), **keywords)
    return result, jf.check_design(_EXACT, np.array(result.x), tolerances=_TIGHT).value


def standard_values(specs: list[jf.Spec], start: Any, **keywords: Any) -> tuple[Any, float]:
    values = ["E24" if own else "E12" for own in IS_RESISTOR]
    return corners(specs, start, values=values, **keywords)


def best_yield(specs: list[jf.Spec], start: Any, **keywords: Any) -> tuple[Any, float]:
    result = jf.maximize_yield(specs, start, tolerances=_LOOSE, bounds=(LOWER, UPPER), **keywords)
    return result, jf.estimate_yield(_EXACT, result, tolerances=_LOOSE, samples=10**6).value


PRODUCTION: dict[str, Job] = {
    "Active filter over its corners": corners,
    "The same from standard values": standard_values,
    "Its best yield": best_yield,
}
