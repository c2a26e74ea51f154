"""The problems of Lukšan and Vlček in which one formula is sampled: fits and circuit designs."""

import json
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt.problems.transformer import FREQUENCIES, reflection

RECORDS = json.loads((files(__package__) / "luksan_vlcek.json").read_text("utf-8"))["problems"]


def _table(problem: str, column: str) -> np.ndarray:
    return np.array(RECORDS[problem]["data"][column])


def pbc3(x: jax.Array) -> jax.Array:
    t = np.arange(21) / 2
    y = 3 * np.exp(-t) / 20 + np.exp(-5 * t) / 52
    y -= np.exp(-2 * t) * (3 * np.sin(2 * t) + 11 * np.cos(2 * t)) / 65
    return x[2] / x[1] * jnp.exp(-x[0] * t) * jnp.sin(x[1] * t) - y


def bard(x: jax.Array) -> jax.Array:
    i = np.arange(1.0, 16.0)
    return _table("Bard", "y") - x[0] - i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2])


def kowalik_osborne(x: jax.Array) -> jax.Array:
    u, y = _table("KowalikOsborne", "u"), _table("KowalikOsborne", "y")
    return y - x[0] * (u**2 + x[1] * u) / (u**2 + x[2] * u + x[3])


def davidon2(x: jax.Array) -> jax.Array:
    t = np.arange(1, 21) / 5
    return (x[0] + x[1] * t - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def oet5(x: jax.Array) -> jax.Array:
    t = np.linspace(0.25, 1, 21)
    return x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - np.sqrt(t)


def oet6(x: jax.Array) -> jax.Array:
    t = np.linspace(-0.5, 0.5, 21)
    return x[0] * jnp.exp(x[2] * t) + x[1] * jnp.exp(x[3] * t) - 1 / (1 + t)


def gamma(x: jax.Array) -> jax.Array:
    t, y = _table("GAMMA", "t"), _table("GAMMA", "y")
    ratio = (t + x[1] + 1 / (x[2] * t + x[3])) / ((t + 1) * y)
    return x[0] * jnp.abs(ratio) ** (t + 0.5) - 1


def exp(x: jax.Array) -> jax.Array:
    t = np.linspace(-1, 1, 21)
    return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - np.exp(t)


def pbc1(x: jax.Array) -> jax.Array:
    t = np.linspace(-1, 1, 30)
    y = np.sqrt((8 * t - 1) ** 2 + 1) * np.arctan(8 * t) / (8 * t)
    return (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2) - y


def evd61(x: jax.Array) -> jax.Array:
    t = np.arange(51) / 10
    y = np.exp(-t) / 2 - np.exp(-2 * t) + np.exp(-3 * t) / 2
    y += 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    return x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t) - y


def transformer(x: jax.Array) -> jax.Array:
    return reflection(x, FREQUENCIES)


def recursive_filter(x: jax.Array) -> jax.Array:
    t = _table("Filter", "t")

    def power(a: jax.Array, b: jax.Array) -> jax.Array:
        return (a + (1 + b) * np.cos(np.pi * t)) ** 2 + ((1 - b) * np.sin(np.pi * t)) ** 2

    first = jnp.sqrt(power(x[0], x[1]) / power(x[2], x[3]))
    second = jnp.sqrt(power(x[4], x[5]) / power(x[6], x[7]))
    return x[8] * first * second - np.abs(1 - 2 * t)


def watson(x: jax.Array) -> jax.Array:
    powers = np.vander(np.arange(1, 30) / 29, 20, increasing=True)
    polynomial = powers @ x
    derivative = (powers[:, :-1] * np.arange(1, 20)) @ x[1:]
    initial = jnp.array([x[0], x[1] - x[0] ** 2 - 1])
    return jnp.concatenate([initial, derivative - polynomial**2 - 1])


def osborne2(x: jax.Array) -> jax.Array:
    t = np.arange(65) / 10
    peaks = sum(x[k] * jnp.exp(-x[k + 4] * (t - x[k + 7]) ** 2) for k in (1, 2, 3))
    return _table("Osborne2", "y") - x[0] * jnp.exp(-x[4] * t) - peaks
