"""A cascade of lossless transmission lines between a 1-ohm source and a resistive load."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

__all__ = ["FREQUENCIES", "reflection"]

FREQUENCIES = np.array([0.5, 0.6, 0.7, 0.77, 0.9, 1.0, 1.1, 1.23, 1.3, 1.4, 1.5])
"""Bandler and Chu's samples of the band; 0.77 and 1.23 catch the peaks of three sections."""


def reflection(x: ArrayLike, w: ArrayLike, load: ArrayLike = 10.0) -> jax.Array:
    """Return the modulus of the reflection coefficient that the source sees.

    Args:
        x: ``(l1, Z1, l2, Z2, ...)``, the length and impedance of each section, counted from the
            source. Lengths are in quarter waves at the centre frequency.
        w: The frequency as a multiple of the centre frequency, a scalar or an array.
        load: The resistance of the load in ohms.

    Returns:
        An array shaped like ``w``.
    """
    x, w = jnp.asarray(x), jnp.asarray(w)
    if x.ndim != 1 or x.size % 2:
        raise ValueError(
            f"x must be flat, with a length and an impedance for each section; got shape {x.shape}"
        )
    # Carrying voltage and current, not their ratio, leaves one complex division in all.
    voltage, current = load * jnp.ones_like(w), jnp.ones_like(w)
    for k in reversed(range(0, x.size, 2)):
        angle, impedance = jnp.pi / 2 * w * x[k], x[k + 1]
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        voltage, current = (
            cosine * voltage + 1j * (sine * impedance) * current,
            cosine * current + 1j * (sine / impedance) * voltage,
        )
    return jnp.abs((voltage - current) / (voltage + current))
