"""Circuits to design, with known answers.

The transformer and the low-pass are the tolerance problems of Bandler and Liu (1974) and of
Bandler, Liu and Tromp (1976). Each function takes ``numpy``, so that NumPy can check or race it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxflopt as jf


def reflection(z: Any, hertz: Any, numpy: Any = jnp) -> Any:
    """Of quarter-wave lines (at 1 GHz) between 1 and 10 ohms."""
    tangent, load = 1j * numpy.tan(np.pi / 2 * hertz / 1e9), 10.0
    for line in z[::-1]:
        load = line * (load + line * tangent) / (line + load * tangent)
    return numpy.abs((load - 1) / (load + 1))


def loss(parts: Any, w: Any, numpy: Any = jnp) -> Any:
    """In dB, of a ladder of series L and shunt C in turn, between 1 ohm ends."""
    voltage = current = 1.0
    for place in reversed(range(len(parts))):
        if place % 2:
            current = current + 1j * w * parts[place] * voltage
        else:
            voltage = voltage + 1j * w * parts[place] * current
    return 20 * numpy.log10(numpy.abs(voltage + current) / 2)


def transmission(parts: Any, hertz: Any) -> Any:
    """S21 in dB of resonators between 50 ohms, shunt first, with Qs of 80 for L and 500 for C."""
    w, voltage, current = 2 * np.pi * hertz, 1.0, 1 / 50
    for place in reversed(range(len(parts["L"]))):
        coil = w * parts["L"][place] * (1j + 1 / 80)
        capacitor = w * parts["C"][place] * (1j + 1 / 500)
        if place % 2:
            voltage = voltage + (coil + 1 / capacitor) * current
        else:
            current = current + (capacitor + 1 / coil) * voltage
    return -20 * jnp.log10(jnp.abs(voltage + 50 * current) / 2)


def sensitivity(gains: Any, w: Any) -> Any:
    """Of PI control of 1 / (s + 1)^3."""
    s = 1j * w
    return jnp.abs(1 / (1 + (gains["kp"] + gains["ki"] / s) / (s + 1) ** 3))


def cosines(taps: Any, w: Any) -> Any:
    """The amplitude of a linear-phase FIR filter."""
    return jnp.cos(w * jnp.arange(len(taps))) @ taps


def chebyshev(order: int, ripple: float) -> np.ndarray:
    """The ladder of an odd order with that ripple in dB, up to 1 rad/s."""
    gamma, k = np.sinh(np.log(1 / np.tanh(ripple / 17.37)) / (2 * order)), np.arange(1, order + 1)
    a, b = np.sin((2 * k - 1) * np.pi / (2 * order)), gamma**2 + np.sin(k * np.pi / order) ** 2
    parts = [2 * a[0] / gamma]
    for i in range(1, order):
        parts.append(4 * a[i - 1] * a[i] / (b[i - 1] * parts[-1]))
    return np.array(parts)


def resonators(prototype: np.ndarray, hertz: float, width: float) -> dict[str, np.ndarray]:
    """The parts for ``transmission`` of a band-pass with that centre and relative width."""
    w, in_series = 2 * np.pi * hertz, np.arange(len(prototype)) % 2 == 1
    henries = 50 / w * np.where(in_series, prototype / width, width / prototype)
    return {"L": henries, "C": 1 / (w**2 * henries)}


BAND_PASS = [
    jf.Spec(transmission, (60e6, 80e6), lower=-2, weight=10, name="pass band"),
    jf.Spec(transmission, (10e6, 45e6), upper=-35, name="below"),
    jf.Spec(transmission, (108e6, 300e6), upper=-35, name="above"),
]
TRANSFORMER = [jf.Spec(reflection, (0.5e9, 1.5e9), upper=0.55, xlabel="frequency (Hz)")]
LOW_PASS = [
    jf.Spec(
        loss, (0, 1), upper=1.5, name="pass band", xlabel="frequency (rad/s)", ylabel="loss (dB)"
    ),
    jf.Spec(loss, (2.5, 2.5), lower=25, name="stop band"),
]
SEVENTH_ORDER = [
    jf.Spec(loss, (0, 1), upper=0.5, weight=10, name="pass band"),
    jf.Spec(loss, (1.6, 4), lower=35, name="stop band"),
]
