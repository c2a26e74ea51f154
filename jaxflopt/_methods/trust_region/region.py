"""The trust region: an ellipsoid shaped by the models' metric, less where runs have failed."""

from typing import NamedTuple

import numpy as np

from jaxflopt._external.models.local_model import power
from jaxflopt._methods.trust_region.chart import Bounds, Chart

_SHAPING = 0.5  # the power of the metric: halfway to a ball, since the metric is an estimate
_ROUNDING = 1e-3  # of the metric's mean, added so that a variable with no effect has a finite axis


class Region(NamedTuple):
    """Its points are ``z``, with |z| <= 1 and ``cuts @ z <= 1``, within the bounds."""

    chart: Chart
    centre: np.ndarray  # x
    bounds: Bounds
    axes: np.ndarray  # the move of u is ``axes @ z``
    cuts: np.ndarray

    @classmethod
    def around(
        cls, chart: Chart, centre: np.ndarray, bounds: Bounds, metric: np.ndarray, radius: float
    ) -> "Region":
        free = bounds[0] < bounds[1]
        metric, identity = metric[np.ix_(free, free)], np.eye(free.sum())
        metric = metric / (np.mean(np.diag(metric)) or 1) + _ROUNDING * identity
        axes = radius * np.eye(len(free))[:, free] @ power(metric, -_SHAPING / 2)
        return cls(chart, centre, bounds, axes, identity[:0])

    def avoiding(self, failures: list[np.ndarray]) -> "Region":
        """Only the points that are nearer to the centre than to any of these."""
        z = self.z(np.reshape(failures, (-1, len(self.centre))))
        squares = np.sum(z**2, axis=1)
        near = (squares > 0) & (squares < 4)
        return self._replace(cuts=2 * z[near] / squares[near, None])

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    @property
    def walls(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and then the cuts, as offsets + normals @ z <= 0."""
        lower, upper = (self.chart.u(bound) - self.chart.u(self.centre) for bound in self.bounds)
        offsets = np.concatenate([lower, -upper, -np.ones(len(self.cuts))])
        return offsets, np.vstack([-self.axes, self.axes, self.cuts])

    def x(self, z: np.ndarray) -> np.ndarray:
        return self.chart.moved(self.centre, self.axes @ z, self.bounds)

    def z(self, x: np.ndarray) -> np.ndarray:
        return (self.chart.u(x) - self.chart.u(self.centre)) @ np.linalg.pinv(self.axes).T
