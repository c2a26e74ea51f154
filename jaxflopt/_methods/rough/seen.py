"""The points that have been simulated: the best of them, and those that failed.

Many scripts return a large number for a run that has crashed. Such a *cliff* is a failure too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CLIFF = 1e3  # times the rows' size at the start: a rise that would drown a fit
_LEDGE = 2.0  # and a lesser one, which is a cliff if it is the same round number twice
_LARGE = 999.0  # the least that a script would return, however near 0 the start is
_PRICE = 100.0  # times that size, by which meeting the constraints may raise the value


class Point(NamedTuple):
    x: np.ndarray
    errors: np.ndarray
    rows: np.ndarray  # whose maximum is minimised
    constraints: np.ndarray  # which must not be positive

    @property
    def value(self) -> float:
        return float(self.rows.max())

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.all(self.constraints < np.inf))

    @property
    def violation(self) -> float:
        return float(np.max(self.constraints, initial=0))


class Seen:
    def __init__(self, start: Point, violation: Callable[[Point], float]) -> None:
        """A point is feasible if it has no ``violation``."""
        self.start, self.best, self._violation = start, start, violation
        self.sound, self.failures = [start.x], list[np.ndarray]()
        size = np.abs(start.rows[np.isfinite(start.rows)]).max(initial=0) or np.inf
        size *= _PRICE if start.violation > 0 else 1
        self._ledge = max(start.value + _LEDGE * size, 1)
        self._cliff = max(start.value + _CLIFF * size, _LARGE)
        self._high: dict[bytes, np.ndarray] = {}  # the first x, by rows that are above the ledge

    def is_over_cliff(self, point: Point) -> bool:
        if self._ledge <= point.value < self._cliff and float(f"{point.value:.3g}") == point.value:
            first = self._high.setdefault(point.rows.tobytes(), point.x)
            if np.all(first != point.x):  # or they may differ only in a variable with no effect
                self._cliff = point.value
        return point.value >= self._cliff

    def twin(self, point: Point) -> np.ndarray:
        """Where the same rows came first, before they were known for a cliff."""
        return self._high.get(point.rows.tobytes(), point.x)

    def note(self, point: Point) -> Point | None:
        """None if it has failed."""
        if not point.finite or self.is_over_cliff(point):
            self.failures.append(point.x)
            return None
        self.sound.append(point.x)
        self.best = min(self.best, point, key=lambda own: (self._violation(own), own.value))
        return point
