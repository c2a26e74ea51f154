"""Reasons to distrust a point that passed the optimality test, and when to stop restarting."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.executor import xp
from jaxflopt._methods.common import Best
from jaxflopt._methods.default.cycles import MOST_IDLE
from jaxflopt._methods.default.model import Goal, Point
from jaxflopt._problem.problem import Problem

_MOST_UNIMPROVED = 3  # so that two higher values of p are tried
_IMPROVEMENT = 1e-6  # relative; restarts that gain less could go on for ever
_FAR = 30.0  # times a variable's typical size: beyond what a poor start explains
_FADED = 1e-4  # of the value: a variable with less effect no longer takes part
_NO_SLOPE = 1e-6  # of the slope at the probe: zero, but for the solver's own residual


class Restarts(NamedTuple):
    number: Array
    unimproved: Array  # attempts since the score last changed
    score: Array  # the best value, or least violation, at the last restart

    @property
    def exhausted(self) -> Array:
        return self.unimproved >= _MOST_UNIMPROVED

    def counting(self, best: Best, margin: Array) -> "Restarts":
        score = xp.where(best.feasible, best.value, best.violation)
        needed = _IMPROVEMENT * xp.abs(score) + xp.where(best.feasible, margin, 0)
        unimproved = xp.where(xp.abs(score - self.score) > needed, 1, self.unimproved + 1)
        return Restarts(number=self.number + 1, unimproved=unimproved, score=score)


def margin(goal: Goal, point: Point, rounding: Array, weight: Array) -> Array:
    """By how much another point must be lower to be better.

    Each idle step may have risen by its ``rounding``, and the other point may be leaning on the
    tolerance for feasibility, which is worth the penalty's ``weight``.
    """
    problem, size = goal.problem, xp.abs(point.value)
    margin = goal.tol * size + (MOST_IDLE + 1) * rounding
    if problem.num_constraints:
        margin += goal.standard.accuracy * (size + weight)
    return problem.reported_rise(point.value, margin)


def may_be_saddle(problem: Problem, x: Array, moved: Array, terms: Array, change: Array) -> Array:
    """Whether a variable that never got to move has no slope, but has one at the probe."""
    held = ~moved
    if problem.bounded:
        held = held | xp.any(problem.room(x).reshape(2, -1) == 0, axis=0)
    return xp.any(held & (terms < _NO_SLOPE * xp.abs(change)))


def is_on_asymptote(goal: Goal, point: Point, typical: Array, terms: Array, change: Array) -> Array:
    """Whether the point lies far out, where a term has faded and so everything is flat.

    That passes the test, but a more careful attempt from the start often finds a true optimum.
    """
    effect = (terms + xp.abs(change) / goal.standard.distance) * xp.abs(point.x)
    return xp.any((xp.abs(point.x) > _FAR * typical) & (effect < _FADED * xp.abs(point.value)))
