"""Moving a variable that seems to have no effect until it has one.

It may truly have none; or one that grows smoothly from too little to see; or the simulator rounds
it, as netlists and meshes do. Then it acts in *steps*, which are noise as printed digits are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflopt._methods.rough.seen import Point

_GROWTH = 8.0  # of a move that has shown nothing
_BISECTIONS = 10
_KEPT = 0.75  # of a change, over half the move; one that is continuous keeps about half at most
_STEEP = 2.0  # times what counts as a change: the least that is called a step


def rounding(point: Point, eps: float) -> np.ndarray:
    """The blur of rows that have no noise. Each may be a small difference of larger numbers."""
    sizes = np.abs(np.nan_to_num(np.concatenate(point[2:]), neginf=0))
    return 16 * eps * np.maximum(sizes, np.median(sizes)) + np.finfo(float).tiny


class Step(NamedTuple):
    variable: int
    length: float
    before: Point
    after: Point


class Poll(NamedTuple):
    simulate: Callable[[np.ndarray], Point | None]  # a move, in the variables' sizes
    centre: Point
    blur: np.ndarray  # by row and then constraint: a change that counts as none

    def steps(self, lengths: np.ndarray, are_known: np.ndarray) -> list[Step]:
        """From first moves of those ``lengths``, which are 0 for a variable that is left out. A
        step is the higher of those on the two sides, and as long as from one to the other. One side
        clears a variable, unless its steps ``are_known``, and the centre may be at one."""
        found = []
        for variable in map(int, np.flatnonzero(lengths)):
            length = lengths[variable]
            first = self._at(variable, length)
            if first and self.change(self.centre, first) > 1 and not are_known[variable]:
                continue
            ahead = self._along(variable, length, first)
            behind = self._along(variable, -length, self._at(variable, -length))
            if sides := [*filter(None, (ahead, behind))]:
                higher = max(sides, key=lambda step: self.change(step.before, step.after))
                found.append(higher._replace(length=sum(step.length for step in sides)))
        return found

    def change(self, one: Point, other: Point) -> float:
        with np.errstate(all="ignore"):
            changes = np.abs(np.concatenate(one[2:]) - np.concatenate(other[2:])) / self.blur
        return float(np.max(changes[~np.isnan(changes)], initial=0))

    def _at(self, variable: int, length: float) -> Point | None:
        """Or nearly there, if that fails."""
        axis = np.arange(len(self.centre.x)) == variable
        points = (self.simulate(share * length * axis) for share in (1, 0.97, 0.94, 0.91))
        return next(filter(None, points), None)

    def _along(self, variable: int, length: float, after: Point | None) -> Step | None:
        """The nearest step, from a first move of that ``length`` to the point ``after``."""
        near, before = 0.0, self.centre
        while after and self.change(self.centre, after) <= 1:
            if abs(length) >= 1:
                return None
            near, before, length = length, after, float(np.clip(_GROWTH * length, -1, 1))
            after = self._at(variable, length)
        if after is None or not near:
            return None
        for _ in range(_BISECTIONS):
            if (change := self.change(before, after)) < _STEEP:
                return None
            if (middle := self._at(variable, half := (near + length) / 2)) is None:
                break
            if (part := self.change(before, middle)) <= 1:
                near, before = half, middle
                continue
            length, after = half, middle
            if part > _KEPT * change:
                break
        else:
            return None
        return Step(variable, abs(length), before, after)
