"""The trust region: an ellipsoid shaped by the models' metric, less where runs have failed."""

from typing import NamedTuple

import numpy as np

from jaxflopt._core import blas
from jaxflopt._simulated.models.model import power
from jaxflopt._simulated.scaling import Bounds, Scaling

_SHAPING = 0.5  # the power of the metric: halfway to a ball, since the metric is an estimate
_DISTANCES = (30, 6)  # radii, within which the failures are separated from the rest
_MOST_SEPARATED = 100  # points of each kind
_ROUNDING = 1e-3  # of the metric's mean, added so that a variable with no effect has a finite axis


class Region(NamedTuple):
    """Its points are ``z``, with |z| <= 1 and ``cuts @ z <= 1``, within the bounds."""

    scaling: Scaling
    centre: np.ndarray  # x
    bounds: Bounds
    axes: np.ndarray  # the move of u is ``axes @ z``
    cuts: np.ndarray

    @classmethod
    @blas.one_thread()
    def around(
        cls, scaling: Scaling, centre: np.ndarray, bounds: Bounds, metric: np.ndarray, radius: float
    ) -> "Region":
        free = bounds[0] < bounds[1]
        metric, identity = metric[np.ix_(free, free)], np.eye(free.sum())
        metric = metric / (np.trace(metric) / max(len(metric), 1) or 1) + _ROUNDING * identity
        axes = radius * np.eye(len(free))[:, free] @ power(metric, -_SHAPING / 2)
        return cls(scaling, centre, bounds, axes, identity[:0])

    @blas.one_thread()
    def avoiding(self, failures: list[np.ndarray], successes: list[np.ndarray]) -> "Region":
        """Cut by the plane that best separates the failures from the successes. Far ones give its
        slant, unless the edge curves. Failures that no plane separates came by chance."""
        if not failures:
            return self
        groups = [self.z(np.array(points)) for points in (failures, [*successes, self.centre])]
        distances = [np.linalg.norm(z, axis=1) for z in groups]
        for distance in _DISTANCES if distances[0].min() < _DISTANCES[-1] else ():
            near = [
                z[own < distance][-_MOST_SEPARATED:]
                for z, own in zip(groups, distances, strict=True)
            ]
            if len(near[0]) > 1 and (cut := _separating_plane(*near)) is not None:
                return self._replace(cuts=cut[None])
        return self

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    @property
    def walls(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds and then the cuts, as offsets + normals @ z <= 0."""
        lower, upper = (
            self.scaling.u(bound) - self.scaling.u(self.centre) for bound in self.bounds
        )
        offsets = np.concatenate([lower, -upper, -np.ones(len(self.cuts))])
        return offsets, np.vstack([-self.axes, self.axes, self.cuts])

    def x(self, z: np.ndarray) -> np.ndarray:
        return self.scaling.moved(self.centre, self.axes @ z, self.bounds)

    @blas.one_thread()
    def z(self, x: np.ndarray) -> np.ndarray:
        return (self.scaling.u(x) - self.scaling.u(self.centre)) @ np.linalg.pinv(self.axes).T


def _separating_plane(beyond: np.ndarray, within: np.ndarray) -> np.ndarray | None:
    """The plane ``cut @ z = 1`` half way between the nearest points of two convex hulls."""
    from scipy.optimize import nnls  # slow to import

    is_beyond = np.arange(len(beyond) + len(within)) < len(beyond)
    points = np.vstack([beyond, -within])
    matrix = np.vstack([points.T, 1e3 * is_beyond, 1e3 * ~is_beyond])
    weights = nnls(matrix, np.append(0 * points[0], [1e3, 1e3]), maxiter=30 * len(points))[0]
    normal = weights @ points
    low, high = np.max(within @ normal), np.min(beyond @ normal)
    return 2 * normal / (low + high) if high - low > 1e-6 * np.linalg.norm(normal) + 1e-20 else None
