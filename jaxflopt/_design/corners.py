"""The tolerance box. A point of it is a *shift*: the variables there are ``x * (1 + shift)``."""

from typing import Any

import numpy as np

from jaxflopt._problem.inputs import spread_over

_MOST_TOLERANCED = 16
_MOST_PAIRS = 2**28  # of a corner and a sample, in one survey
_INTERIOR_SAMPLES = 128


class Box:
    """Corners are known by number: bit k is set if the kth toleranced variable is high."""

    def __init__(self, tolerances: Any, x0: Any, samples: int) -> None:
        self.widths = np.asarray(spread_over(x0, tolerances, "tolerances", 0.0), float)
        sound = (self.widths >= 0) & (self.widths < 1)
        if not sound.all():
            raise ValueError(
                "tolerances are relative (0.02 for 2 %) and must be at least 0 and below 1, "
                f"not {self.widths[np.argmin(sound)]}"
            )
        self.varied = np.flatnonzero(self.widths)
        if len(self.varied) > _MOST_TOLERANCED:
            raise ValueError(
                f"tolerances has {len(self.varied)} entries that are not 0, and design can check "
                f"the corners of at most {_MOST_TOLERANCED}; set those that matter least to 0"
            )
        self.count = 2 ** len(self.varied)
        if self.count * samples > _MOST_PAIRS:
            raise ValueError(
                f"tolerances gives {self.count} corners, too many for {samples} samples: their "
                f"product must be at most {_MOST_PAIRS}; lower samples, or set some tolerances to 0"
            )

    def shifts(self, corners: np.ndarray) -> np.ndarray:
        shifts = np.zeros((len(corners), len(self.widths)))
        shifts[:, self.varied] = 2 * (corners[:, None] >> np.arange(len(self.varied)) & 1) - 1
        return shifts * self.widths

    def interior(self, worst: int, seed: int) -> np.ndarray:
        """Shifts that test whether the corners are the worst case. The first is the nominal point.

        Uniform samples seldom come near the worst case of many variables, so half of these lie on
        the edges that meet at the ``worst`` corner.
        """
        random = np.random.default_rng(seed)
        shifts = random.uniform(-1, 1, (_INTERIOR_SAMPLES, len(self.widths))) * self.widths
        half = _INTERIOR_SAMPLES // 2
        free = np.resize(self.varied, half)[:, None] == np.arange(len(self.widths))
        shifts[half:] = np.where(free, shifts[half:], self.shifts(np.array([worst])))
        shifts[0] = 0
        return shifts
