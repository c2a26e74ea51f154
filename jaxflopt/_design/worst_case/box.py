"""The corners of the tolerance box, and samples inside it."""

import numpy as np

from jaxflopt._design.statement.tolerances import Widths

_MOST_LISTED = 16  # toleranced parts; time doubles with each
_MOST_SIMULATED = 5  # the same for a simulator, where a search takes about as many calls as 32
_MOST_PAIRS = 2**28  # of a corner and a sample, in one survey


class Box:
    """Corners are known by number. If they are ``listed``, bit k is set where the kth toleranced
    part is high; if there are too many for that, they are numbered as a search meets them."""

    def __init__(self, widths: Widths, samples: int, simulated: bool) -> None:
        self.size, self.varied = len(widths.relative), widths.varied
        self.count = 2 ** len(self.varied)
        few = len(self.varied) <= (_MOST_SIMULATED if simulated else _MOST_LISTED)
        self.listed = self.count == 1 or (few and self.count * samples <= _MOST_PAIRS)
        self._met = {bytes(len(self.varied)): 0}

    def signs(self, corners: np.ndarray) -> np.ndarray:
        if self.listed:
            high = corners[:, None] >> np.arange(len(self.varied)) & 1
        else:
            met = np.frombuffer(b"".join(self._met), bool)
            high = met.reshape(-1, len(self.varied))[corners]
        signs = np.zeros((len(corners), self.size))
        signs[:, self.varied] = 2.0 * high - 1
        return signs

    def numbers(self, signs: np.ndarray) -> np.ndarray:
        high = signs[:, self.varied] > 0
        if self.listed:
            return high @ (1 << np.arange(len(self.varied)))
        return np.array([self._met.setdefault(row.tobytes(), len(self._met)) for row in high])

    def centre(self, corners: np.ndarray) -> np.ndarray:
        """In place of ``signs``, for the design without its tolerances."""
        return np.zeros((len(corners), self.size))

    def interior(self, worst: int, count: int, seed: int) -> np.ndarray:
        """Signs that test whether the corners are the worst case. The first are the nominal point.

        Uniform samples seldom come near the worst case of many variables, so half of these lie on
        the edges that meet at the ``worst`` corner.
        """
        signs, half = np.random.default_rng(seed).uniform(-1, 1, (count, self.size)), count // 2
        free = np.resize(self.varied, half)[:, None] == np.arange(self.size)
        signs[half:] = np.where(free, signs[half:], self.signs(np.array([worst])))
        signs[0] = 0
        return signs
