"""A quadratic in the scaled parts for each row, with no cross terms.

Runs give its slopes now and then, and its level at every design. Its curvature is never measured.
A variance that is a sum of powers of the parts bends about as much as it slopes, so that is the
first guess. Each new level then corrects it.
"""

from typing import NamedTuple

import numpy as np

from jaxflopt._design.statement.extremes import Scales

_BENDS = (0.25, 2.0)  # the least and the most of a curvature, over the size of its slope
_IDLE = 0.05  # of the steepest slope
_FLAT = 0.003  # a change by bending that is too small to fit that by, beside the level's unit
_SHORT = 0.1  # a move that is too short to show a slope well


class Quadratics(NamedTuple):
    scales: Scales  # whose origin is where the slopes were taken
    levels: np.ndarray
    slopes: np.ndarray  # by row and part
    bends: np.ndarray  # the curvature that goes with the size of a slope
    # Further curvature, in each part that has mattered. Near the best value of one, its slope is 0.
    extras: np.ndarray
    have_mattered: np.ndarray

    @classmethod
    def flat(cls, scales: Scales, rows: int) -> "Quadratics":
        slopes = np.zeros((rows, len(scales.origin)))
        return cls(scales, np.zeros(rows), slopes, np.ones(rows), np.zeros(rows), slopes > 0)

    @property
    def curvatures(self) -> np.ndarray:
        return self.bends[:, None] * np.abs(self.slopes) + self.extras[:, None] * self.have_mattered

    @property
    def matter(self) -> np.ndarray:
        """The parts, by row, that do so now or have done."""
        sizes = np.abs(self.slopes)
        return self.have_mattered | (sizes > _IDLE * sizes.max(axis=1, keepdims=True))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        u = self.scales(x)
        return self.levels + self.slopes @ u + self.curvatures @ u**2 / 2

    def through(self, x: np.ndarray, levels: np.ndarray) -> "Quadratics":
        return self._replace(levels=self.levels + levels - self(x))

    def with_differences(
        self, scales: Scales, slopes: np.ndarray, steps: np.ndarray
    ) -> "Quadratics":
        """Those ``slopes`` are over one step each, so they include some bending."""
        found = self._replace(scales=scales, slopes=slopes)
        found = found._replace(have_mattered=found.matter)
        return found._replace(slopes=slopes - found.curvatures * steps / 2)

    def fitted(
        self, before: np.ndarray, x: np.ndarray, levels: np.ndarray, unit: np.ndarray | float
    ) -> "Quadratics":
        """To the ``levels`` at x. On the first move from where the slopes were taken, bending
        explains what it can. The rest goes into the slopes along the move, as in Broyden's method.
        """
        found, u, start = self, self.scales(x), self.scales(before)

        def share(shape: np.ndarray) -> np.ndarray:
            bent = shape @ u**2 / 2
            return (
                (levels - found(x))
                * bent
                / (bent**2 + (_FLAT * unit * shape.max(axis=1)) ** 2 + 1e-300)
            )

        if not start.any():
            lower = np.minimum(share(self.have_mattered), 0)
            found = found._replace(extras=np.maximum(found.extras + lower, 0))
            found = found._replace(bends=np.clip(found.bends + share(np.abs(self.slopes)), *_BENDS))
            found = found._replace(extras=found.extras + np.maximum(share(self.have_mattered), 0))
        move = u - start
        change = np.outer(levels - found(x), move / (move @ move + _SHORT**2))
        return found._replace(slopes=found.slopes + change).through(x, levels)
