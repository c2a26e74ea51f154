"""The points that a search has simulated: the best of them, and those that failed."""

import numpy as np

from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.job import Job, Point

_CLIFF = 1e3  # times the rows' size at the start: a rise that would drown a fit
_MOST_ROUNDS = 16  # of moves along the axes
_SHRINKING = 20.0  # of a variable's size, if its move failed on both sides
_STRETCHING = 3.0  # and if it changed nothing
_LONGEST = 1.0  # move that looks for the end of a plateau, in the variable's first size


class Trials:
    def __init__(self, job: Job, accuracy: Accuracy, start: Point) -> None:
        self.job, self._accuracy, self.best = job, accuracy, start
        self.failures: list[np.ndarray] = []
        self._sound: list[np.ndarray] = []
        size = np.abs(start.rows[np.isfinite(start.rows)]).max()
        self._cliff = start.value + _CLIFF * size if size else np.inf

    def simulate(self, points: list[np.ndarray]) -> list[Point | None]:
        """Side by side. None stands for a run that failed, or went over a cliff."""
        models, calls = self.job.models, [self.job.calls(x) for x in points]
        models.simulate([call for own in calls for call in own])
        found: list[Point | None] = []
        for point, own in zip(map(self.job.point, points), calls, strict=True):
            if is_sound := point.finite and point.value < self._cliff:
                models.excuse(own)
                self._sound.append(point.x)
                self.best = min(self.best, point, key=self._order)
            else:
                models.avoid(own if point.finite else [])
                self.failures.append(point.x)
            found.append(point if is_sound else None)
        return found

    def forget(self, chart: Chart, x: np.ndarray, distance: float) -> None:
        """Leave the points near ``x`` out of the fits."""
        near = [own for own in self._sound if np.linalg.norm(chart.u(own) - chart.u(x)) < distance]
        self.job.models.avoid([call for own in near for call in self.job.calls(own)])

    def _order(self, point: Point) -> tuple[float, float]:
        return self._accuracy.violation(point), point.value

    def along_axes(self, chart: Chart, radius: float) -> None:
        """Move each variable of the start in turn, and correct the sizes that prove wrong."""
        start, bounds, first_sizes = self.best, self.job.bounds, chart.sizes.copy()
        self.job.models.excuse(self.job.calls(start.x))
        pending, sides, has_failed = np.less(*bounds), np.ones(len(start.x)), first_sizes < 0
        for _ in range(_MOST_ROUNDS):
            moves = np.diag(chart.inwards(start.x, sides * radius, bounds))[pending]
            found = self.simulate([chart.moved(start.x, move, bounds) for move in moves])
            failed, flat = np.zeros((2, len(pending)), bool)
            failed[pending] = [point is None for point in found]
            flat[pending] = [point is not None and _are_alike(point, start) for point in found]
            flat &= ~has_failed & (_STRETCHING * radius * chart.sizes <= _LONGEST * first_sizes)
            chart.sizes[flat] *= _STRETCHING
            chart.sizes[failed & (sides < 0)] /= _SHRINKING
            sides[failed] *= -1
            has_failed |= failed
            if not (pending := failed | flat).any():
                return


def _are_alike(one: Point, other: Point) -> bool:
    return np.array_equal(one.rows, other.rows) and np.array_equal(
        one.constraints, other.constraints
    )
