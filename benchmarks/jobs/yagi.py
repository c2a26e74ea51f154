"""A Yagi of five elements for the 2 m band. nec2c prints its gains to 0.01 dB."""

import re
from typing import Any

import numpy as np

from benchmarks.jobs.programs import output_of

# Five lengths and four gaps, in metres.
START = np.array([1.02, 0.97, 0.92, 0.91, 0.90, 0.4, 0.3, 0.45, 0.5])
LOWER, UPPER = np.repeat([0.75, 0.08], [5, 4]), np.repeat([1.15, 0.8], [5, 4])

LIMITS = np.array([10, 20, 1.5])
WEIGHTS = np.array([1, 0.2, 2])
SIDES = np.array([-1, -1, 1])

_CARDS = "GE 0\nEX 0 2 5 0 1 0\nFR 0 3 0 0 144 2\nRP 0 1 2 1000 90 0 0 180\nEN\n"


def measure(x: np.ndarray) -> np.ndarray:
    """At 144, 146 and 148 MHz: the forward gain, the front to back ratio, and the SWR."""
    places = np.append(0, np.cumsum(x[5:]))
    wires = "".join(
        f"GW {tag} 9 {at:.9f} {-half:.9f} 0 {at:.9f} {half:.9f} 0 0.003\n"
        for tag, (at, half) in enumerate(zip(places, x[:5] / 2, strict=True), 1)
    )
    printed = output_of(["nec2c", "-i", "in", "-o", "out"], f"CE\n{wires}{_CARDS}", "out")
    feeds = re.findall(r"ANTENNA INPUT PARAMETERS.*\n.*\n.*\n(.*)", printed)
    ohms = np.array([complex(*map(float, line.split()[6:8])) for line in feeds])
    gains = re.findall(r"^\s+90\.00\s+(?:180|0)\.00\s+\S+\s+\S+\s+(\S+)", printed, re.MULTILINE)
    front, back = np.array(gains, float).reshape(3, 2).T
    reflection = np.abs((ohms - 50) / (ohms + 50))
    return np.column_stack([front, front - back, (1 + reflection) / (1 - reflection)])


def violations(measured: Any) -> Any:
    return WEIGHTS * SIDES * (measured - LIMITS)
