"""Which part to branch on: the one whose two sides promise to raise the bound most, going by what
its earlier branches did (Bénichou and others, 1971)."""

import numpy as np


class Pseudocosts:
    """For each part, the rise of the bound as it is moved by its own size."""

    def __init__(self, parts: int) -> None:
        self._sums, self._counts = np.zeros((2, parts))

    def learn(self, part: int, move: float, rise: float) -> None:
        if move > 0 and np.isfinite(rise):
            self._sums[part] += rise / move
            self._counts[part] += 1

    def scores(self, nearer: np.ndarray, farther: np.ndarray) -> np.ndarray:
        """The geometric mean of the rises on both sides, from the moves to them. The mean over all
        parts counts as one more branch of each, so that none goes untried for long."""
        mean = self._sums.sum() / self._counts.sum() if self._sums.any() else 1
        return (self._sums + mean) / (self._counts + 1) * np.sqrt(nearer * farther)
