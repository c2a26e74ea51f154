"""The points that a search simulates, from the first ones along the axes."""

from collections.abc import Callable

import numpy as np

from jaxflopt._methods.rough.seen import Point, Seen
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.job import Job

_MOST_ROUNDS = 16  # of moves along the axes
_SHRINKING = (0.5, 0.05)  # of a size whose move failed on both sides, which once may be chance
_STRETCHING = 3.0  # and if it changed nothing
_FAINT = 1e-4  # of the largest change: so small a one shows that a guessed size is too small
_LONGEST = 1.0  # move that looks for the end of a plateau, in the variable's first size


class Trials(Seen):
    def __init__(self, job: Job, start: Point, violation: Callable[[Point], float]) -> None:
        super().__init__(start, violation)
        self.job = job
        self.openers: list[tuple[int, Point]] = []  # along the axes, each with its variable

    @property
    def ties(self) -> list[np.ndarray]:
        """The openers that have the very value of the start."""
        return [point.x for _, point in self.openers if point.value == self.start.value]

    def simulate(self, points: list[np.ndarray]) -> list[Point | None]:
        """Side by side. None stands for a run that failed."""
        models, calls, found = self.job.models, self.job.simulate(points), []
        for point, own in zip(map(self.job.point, points), calls, strict=True):
            found.append(self.note(point))
            if found[-1]:
                models.excuse(own)
            elif point.finite:
                twin = self.twin(point)
                models.avoid(own + self.job.calls(twin))
        return found

    def inherit(self, seen: Seen) -> None:
        """The calls at its failures are in the session, and must not get into a fit."""
        self.failures, self.sound = list(seen.failures), list(seen.sound)
        self.job.models.avoid([call for x in seen.failures for call in self.job.calls(x)])

    def forget(self, chart: Chart, x: np.ndarray, distance: float) -> None:
        """Leave the points near ``x`` out of the fits."""
        near = [own for own in self.sound if np.linalg.norm(chart.u(own) - chart.u(x)) < distance]
        self.job.models.avoid([call for own in near for call in self.job.calls(own)])

    def along_axes(self, chart: Chart, radius: float) -> None:
        """Move each variable of the start in turn, and correct the sizes that prove wrong."""
        start, bounds, first_sizes = self.start, self.job.bounds, chart.sizes.copy()
        self.job.models.excuse(self.job.calls(start.x))
        pending, sides, has_failed = np.less(*bounds), np.ones(len(start.x)), first_sizes < 0
        changes, is_open = np.zeros(len(start.x)), np.isinf(bounds).any(axis=0)
        for attempt in range(_MOST_ROUNDS):
            moves = np.diag(chart.inwards(start.x, sides * radius, bounds))[pending]
            found = self.simulate([chart.moved(start.x, move, bounds) for move in moves])
            changes[pending] = [_change(start, point) if point else np.nan for point in found]
            self.openers += [
                (int(i), point)
                for i, point in zip(np.flatnonzero(pending), found, strict=True)
                if point
            ]
            failed, shares = np.isnan(changes), changes / np.fmax.reduce(changes)
            has_failed |= failed
            flat = (
                pending
                & (changes == 0)
                & (_STRETCHING * radius * chart.sizes <= _LONGEST * first_sizes)
            )
            faint = (start.x == 0) & (shares > 0) & (shares < _FAINT) & is_open
            factors = np.select([flat, faint], [_STRETCHING, np.minimum(shares**-0.5, 100)], 1)
            shrinking = np.where(sides < 0, _SHRINKING[attempt > 1], 1)
            chart.sizes *= np.where(failed, shrinking, np.where(has_failed, 1, factors))
            sides[failed] *= -1
            if not (pending := failed | ((factors > 1) & ~has_failed)).any():
                return


def _change(one: Point, other: Point) -> float:
    """Of the rows or the constraints, whichever is larger beside their size."""

    def relative(before: np.ndarray, after: np.ndarray) -> float:
        before, after = (np.nan_to_num(own, neginf=0) for own in (before, after))
        size = np.max(np.abs(before), initial=0) or 1
        return float(np.max(np.abs(after - before), initial=0) / size)

    return max(map(relative, one[2:], other[2:]))
