"""Designs with many small specs, beside ``minimax`` on the same functions, in a fresh process."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxflopt as jf
from benchmarks.timing import duration, on_one_core, peak_gigabytes, table

Response = Callable[..., jax.Array]

_VARIABLES = 10
_SAMPLES = np.linspace(0, 1, 50)  # of a band, for ``minimax``
_SHAPES = (jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.square, jnp.expm1)


def _own_numbers(k: int, slopes: np.ndarray, centres: np.ndarray) -> Response:
    slope, centre = slopes[k], centres[k]
    return lambda x: slope @ x + jnp.sum((x - centre) ** 2) / 10


def _one_output(k: int, slopes: np.ndarray, centres: np.ndarray) -> Response:
    return lambda x: (slopes @ x + jnp.sum((x - centres) ** 2, axis=1) / 10)[k]


def _over_a_band(k: int, slopes: np.ndarray, centres: np.ndarray) -> Response:
    slope, centre = slopes[k], centres[k]
    return lambda x, w: jnp.sin(3 * w + k) * (slope @ x) + jnp.sum((x - centre) ** 2) / 10


def _own_formula(k: int, slopes: np.ndarray, centres: np.ndarray) -> Response:
    first, second, third = (
        _SHAPES[k // len(_SHAPES) ** place % len(_SHAPES)] for place in range(3)
    )
    plain = _own_numbers(k, slopes, centres)
    return lambda x: plain(x) + first(second(third(jnp.sin(x[k % _VARIABLES]) / 2)))


_KINDS = {
    "One formula, with numbers of its own": _own_numbers,
    "One output each of a shared model": _one_output,
    "One formula over a band": _over_a_band,
    "A different formula for each": _own_formula,
}


def _responses(kind: str, count: int) -> list[Response]:
    slopes, centres = np.random.default_rng(0).normal(size=(2, count, _VARIABLES))
    return [_KINDS[kind](k, slopes, centres) for k in range(count)]


def _seconds(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return function(), time.process_time() - began


def _by_minimax(kind: str, count: int) -> tuple[float, float]:
    responses = _responses(kind, count)

    def errors(x: jax.Array) -> jax.Array:
        if _KINDS[kind] is _over_a_band:
            return jnp.stack([jax.vmap(own, (None, 0))(x, _SAMPLES) for own in responses]) - 1
        return jnp.stack([own(x) for own in responses]) - 1

    solution, seconds = _seconds(lambda: jf.minimax(errors, np.ones(_VARIABLES)))
    return float(solution.value), seconds


def _by_design(kind: str, count: int) -> tuple[float, float, float, float]:
    band = (0, 1) if _KINDS[kind] is _over_a_band else None
    specs = [
        jf.Spec(own, band, upper=1, weight=1, name=f"spec {k}")
        for k, own in enumerate(_responses(kind, count))
    ]
    result, seconds = _seconds(lambda: jf.design(specs, np.ones(_VARIABLES)))
    return result.value, seconds, _seconds(lambda: str(result))[1], peak_gigabytes()


def specs() -> None:
    """A design with 100 specs beside ``minimax``, and the printing of one with 200."""
    rows = []
    for kind in _KINDS:
        value, plain = on_one_core(_by_minimax, kind, 100)
        own_value, seconds, *_ = on_one_core(_by_design, kind, 100)
        if not np.isclose(value, own_value, rtol=1e-3):  # a band has peaks between its samples
            raise RuntimeError(f"the values differ: {value} and {own_value}")
        *_, printing, peak = on_one_core(_by_design, kind, 200)
        times = duration(seconds), duration(plain), f"{seconds / plain:.2f}"
        rows.append([kind, *times, duration(printing), f"{peak:.2f} GB"])
    table(["Responses", "`design`", "`minimax`", "Ratio", "Printing 200", "Peak memory"], rows)
