"""The sequence of p, and the tests that end a cycle. A cycle minimises for one p."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import largest, quotient
from jaxflopt._core.control import Field
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal, Point, Scales, Smoothing

MOST_IDLE = 4  # steps in a row; one or two are common while the active set changes

_FIRST_P = 4.0  # the report's
_P_FACTOR = 8.0  # the largest of the report's steps is 6; SQP needs less gentle ones
_MOST_SMOOTH = 6  # values of p; the next would be 1e6, which is as good as the last
_MOST_SMOOTH_STEPS = 4  # in trials a longer smooth cycle cost evaluations and solved no more
_NEAR = 0.3  # a smooth cycle ends once a step promises less than this share of its gain so far
_THOROUGH = 20  # after a restart it may take this many times the steps, to get as much nearer


class Cycle(NamedTuple):
    number: Field  # -1 until the variables have been sized
    smoothing: Smoothing
    resets_curvature: Field
    first_evals: Array
    first_iteration: Array
    first_value: Array
    idle: Field  # steps in a row that gained next to nothing
    least_residual: Field

    def seeing(self, residual: Array) -> "Cycle":
        """Near a smooth minimum the value stops showing progress long before the gradient does,
        so a KKT residual that halves also counts as progress."""
        return self._replace(
            idle=xp.where(residual < self.least_residual / 2, 0, self.idle),
            least_residual=xp.minimum(residual, self.least_residual),
        )


def last_p(goal: Goal) -> Array | float:
    return xp.inf if goal.problem.p is None else goal.problem.p


def nth_p(goal: Goal, index: Array | int) -> Array:
    """A rising sequence that ends at the last p. A single error has nothing to smooth."""
    p = _FIRST_P * _P_FACTOR ** xp.asarray(index, goal.tol.dtype)
    rising = (goal.problem.errors.size > 1) & (index < _MOST_SMOOTH)
    return xp.where(rising, xp.minimum(p, last_p(goal)), last_p(goal))


def next_p(goal: Goal, cycle: Cycle) -> Array:
    """A minimax solve goes from one smooth cycle straight to the errors themselves."""
    p = nth_p(goal, cycle.number + 1)
    return xp.where(cycle.number < 0, p, xp.inf) if goal.problem.p is None else p


def is_last(goal: Goal, cycle: Cycle) -> Array:
    return cycle.smoothing.p >= last_p(goal)


class Accuracy(NamedTuple):
    residual: Array  # of the KKT conditions
    relative: Array  # the same, against the value
    reached: Array  # whether it and the predicted decrease are within ``tol``


def accuracy(
    goal: Goal, point: Point, scales: Scales, balance: optimality.Balance, search: LineSearch
) -> Accuracy:
    problem, sizes = goal.problem, xp.maximum(xp.abs(point.x), scales.typical)
    residual = xp.sum(optimality.descent(problem, point.x, scales.typical, balance.gradient))
    variation = balance.terms @ sizes
    scale = xp.minimum(xp.abs(point.value), xp.maximum(variation, scales.variation))
    allowed = goal.tol**optimality.RESIDUAL_POWER * scale + 10 * problem.eps * variation
    reached = (search.decrease <= goal.tol * scale + search.rounding) & (residual <= allowed)
    return Accuracy(residual, quotient(residual, scale, xp.inf), point.feasible & reached)


def has_stalled(goal: Goal, cycle: Cycle, x: Array, typical: Array, move: Array) -> Array:
    """Whether steps gain nothing, or the next would change only the last fifth of the digits."""
    tiny = largest(move / goal.standard.sizes(x, typical)) <= goal.problem.eps**0.8
    return tiny | (cycle.idle >= MOST_IDLE)


def is_near_enough(
    cycle: Cycle, value: Array, decrease: Array, iterations: Array, restarted: Array
) -> Array:
    """A cycle before the last only has to find the neighbourhood and some of the curvature."""
    gained = xp.minimum(xp.abs(cycle.first_value - value), xp.abs(value - cycle.smoothing.shift))
    effort = xp.where(restarted, _THOROUGH, 1)
    spent = iterations - cycle.first_iteration >= effort * _MOST_SMOOTH_STEPS
    return (effort**2 * decrease <= _NEAR * gained) | spent
