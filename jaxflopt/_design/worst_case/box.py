"""The corners of the tolerance box, and builds inside it, as deviates."""

import numpy as np

from jaxflopt._design.statement.variation import Variation

_MOST_PAIRS = 2**28  # of a corner and a sample, in one survey


class Box:
    """Corners are known by number. If they are ``listed``, bit k is set where the kth deviate is
    high. If there are too many for that, they are numbered as a search meets them."""

    def __init__(self, variation: Variation, samples: int, most_listed: int) -> None:
        self._variation, self.size, self.count = variation, variation.size, 2**variation.size
        is_small = self.size <= most_listed and self.count * samples <= _MOST_PAIRS
        self.listed = self.count == 1 or is_small
        self._met = {bytes(self.size): 0}

    def deviates(self, corners: np.ndarray) -> np.ndarray:
        if self.listed:
            high = corners[:, None] >> np.arange(self.size) & 1
        else:
            high = np.frombuffer(b"".join(self._met), bool).reshape(-1, self.size)[corners]
        return 2.0 * high - 1

    def numbers(self, deviates: np.ndarray) -> np.ndarray:
        high = deviates > 0
        if self.listed:
            return high @ (1 << np.arange(self.size))
        return np.array([self._met.setdefault(row.tobytes(), len(self._met)) for row in high])

    def centre(self, corners: np.ndarray) -> np.ndarray:
        """In place of ``deviates``, for the design without its tolerances."""
        return self._variation.nominal(len(corners))

    def interior(self, worst: int, count: int, seed: int) -> np.ndarray:
        """Builds that test whether the corners are the worst case. The first is the nominal one.

        Uniform samples seldom come near the worst case of many variables, so half of these lie on
        the edges that meet at the ``worst`` corner.
        """
        # A number is drawn for every part, so that these are the builds that checkpoints hold.
        draw = np.random.default_rng(seed).uniform
        drawn, rest = (draw(-1, 1, (count, n)) for n in (self._variation.num_parts, self.size))
        builds, half = self._variation.of_parts(drawn, rest), count // 2
        is_free = np.arange(half)[:, None] % self.size == np.arange(self.size)
        builds[half:] = np.where(is_free, builds[half:], self.deviates(np.array([worst])))
        builds[0] = 0
        return builds
