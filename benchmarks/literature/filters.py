"""Fits and filters whose valleys are narrow and curved. They are tests, and not in the 73."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxflopt as jf

RATE = 48_000
ROOT_POINTS = 0.625 + 0.375 * np.cos(np.pi * np.arange(201) / 200)


def rational_root(x: jax.Array, numerator: int = 6) -> jax.Array:
    """P(t) / (1 + t Q(t)) less the root of t, in monomials."""
    t = ROOT_POINTS
    top, bottom = jnp.polyval(x[:numerator][::-1], t), jnp.polyval(x[numerator:][::-1], t)
    return top / (1 + t * bottom) - np.sqrt(t)


def biquads(x: Any, hertz: Any) -> jax.Array:
    """The gain in dB of g times sections (1 + b z + z^2) / (1 + a1 z + a2 z^2)."""
    z = jnp.exp(-2j * jnp.pi * jnp.asarray(hertz)[..., None] / RATE)
    sections = (1 + x["b"] * z + z**2) / (1 + x["a1"] * z + x["a2"] * z**2)
    return 20 * jnp.log10(jnp.abs(x["g"] * jnp.prod(sections, axis=-1)))


def stability(x: Any) -> jax.Array:
    return jnp.concatenate([1 - x["a2"], 1 + x["a1"] + x["a2"], 1 - x["a1"] + x["a2"]])


def butterworth(sections: int, hertz: float) -> dict[str, Any]:
    rows = scipy.signal.butter(2 * sections, hertz, fs=RATE, output="sos")
    return {"g": rows[0, 0], "b": rows[:, 1] / rows[:, 0], "a1": rows[:, 4], "a2": rows[:, 5]}


def low_pass_specs(edge: float, stop: float, depth: float) -> list[jf.Spec]:
    return [
        jf.Spec(biquads, (0, edge), lower=-0.5, upper=0, weight=10),
        jf.Spec(biquads, (stop, 23_000), upper=-depth),
    ]


def low_pass_errors(x: Any, edge: float, stop: float) -> jax.Array:
    passed = biquads(x, jnp.linspace(0, edge, 101))
    stopped = biquads(x, jnp.linspace(stop, 23_000, 101))
    return jnp.concatenate([10 * passed, 10 * (-0.5 - passed), stopped + 20])


def high_pass(x: Any, hertz: Any) -> jax.Array:
    """The gain in dB of series C, shunt L, C, L, C, between 50 ohms."""
    s, voltage, current = 2j * jnp.pi * hertz, 50.0, 1.0
    for place in (2, 1, 0):
        voltage = voltage + current / (s * x["C"][place])
        if place:
            current = current + voltage / (s * x["L"][place - 1])
    return 20 * jnp.log10(jnp.abs(100 / (voltage + 50 * current)))


def high_pass_specs(lowest: float = 1e3) -> list[jf.Spec]:
    return [
        jf.Spec(high_pass, (1e8, 1e10), lower=-0.1, log=True, name="pass"),
        jf.Spec(high_pass, (lowest, 5e7), upper=-34.8478, name="stop"),
    ]
