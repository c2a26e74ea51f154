"""The sequence of p, and the tests that end a cycle. A cycle minimises for one p."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import largest, quotient
from jaxflopt._core.control import Field
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality, runaway
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal, Point, Scales, Smoothing
from jaxflopt._problem.status import Reason

MOST_IDLE = 4  # steps in a row; one or two are common while the active set changes
MOST_CONCAVE = 10  # steps in a cycle; a few are common on the way from a poor start

_FIRST_P = 4.0  # the report's
_P_FACTOR = 8.0  # a little above the report's 3 to 6, since no extrapolation rests on it
_MOST_SMOOTH = 6  # values of p; the next would be 1e6, which is as good as the last
_SLOW = 100  # points, and ten for each variable: several times what a cycle usually takes
_SLOW_IN_VALLEY = 3  # times as many, since nothing else crosses a valley sooner
_NARROWING = 10.0  # of the width in a cycle, so that the last curvature still serves
_MOST_SMOOTH_STEPS = 4  # in trials a longer smooth cycle cost evaluations and solved no more
_NEAR = 0.3  # a smooth cycle ends once a step predicts less than this share of its gain so far
_THOROUGH = 20  # after a restart it may take this many times the steps, to get as much nearer


class Cycle(NamedTuple):
    number: Field  # -1 until the variables have been sized
    smoothing: Smoothing
    resets_curvature: Field
    first_evals: Array
    first_iteration: Array
    first_value: Array
    idle: Field  # steps in a row that gained next to nothing
    negligible: Array  # a value this near 0 is worth a test, though it may still be falling
    damping: Field  # in a valley, Levenberg's; else 0
    concave: Field  # steps along which the Lagrangian has curved down

    def next(self, smoothing: Smoothing, reset: Array, evals: Array) -> "Cycle":
        return self._replace(
            number=self.number + 1,
            first_evals=xp.where(self.number < 0, 0, evals),
            resets_curvature=reset,
            smoothing=smoothing,
            damping=xp.zeros_like(self.damping),
            concave=xp.zeros_like(self.concave),
        )

    def after_test(self, value: Array) -> "Cycle":
        """The value is worth another test when it has lost six more digits."""
        return self._replace(negligible=xp.minimum(self.negligible, 1e-6 * xp.abs(value)))


def last_p(goal: Goal) -> Array | float:
    return xp.inf if goal.problem.p is None else goal.problem.p


def nth_p(goal: Goal, index: Array | int) -> Array:
    """A rising sequence that ends at the last p. A single error has nothing to smooth."""
    p = _FIRST_P * _P_FACTOR ** xp.asarray(index, goal.tol.dtype)
    rising = (goal.problem.errors.size > 1) & (index < _MOST_SMOOTH)
    return xp.where(rising, xp.minimum(p, last_p(goal)), last_p(goal))


def next_p(goal: Goal, cycle: Cycle) -> Array:
    """A minimax solve is smoothed only by a restart, and for one cycle."""
    if goal.problem.p is None:
        return xp.full_like(cycle.smoothing.p, xp.inf)
    return nth_p(goal, cycle.number + 1)


def is_last(goal: Goal, cycle: Cycle) -> Array:
    return cycle.smoothing.p >= last_p(goal)


def next_width(goal: Goal, cycle: Cycle, errors: Array) -> Array:
    """For p < 2 the kinks at 0 are rounded, over a width that shrinks from cycle to cycle."""
    problem, width = goal.problem, cycle.smoothing.width
    if problem.p is None:
        return width
    mean = xp.mean(xp.abs(errors))
    width = xp.where(cycle.number < 0, mean, xp.minimum(width, mean))
    return xp.where((problem.p < 2) & (problem.errors.size > 1), width / _NARROWING, 0)


def rounding_gap(goal: Goal, point: Point) -> Array:
    """How far the value lies above the rounded one that the cycle has minimised."""
    problem = goal.problem
    if problem.p is None:
        return xp.zeros_like(point.value)
    return xp.maximum(problem.smooth_value(point.errors, problem.p) - point.value, 0)


def needs_narrowing(goal: Goal, cycle: Cycle, point: Point) -> Array:
    """Narrower than the last third of the digits, the slopes within the width would be noise."""
    resolved = cycle.smoothing.width > goal.problem.eps ** (2 / 3) * largest(point.errors)
    wanted = goal.standard.accuracy * goal.problem.eps**0.125 * xp.abs(point.value)
    return resolved & (rounding_gap(goal, point) > wanted + goal.standard.noise / 2)


class Accuracy(NamedTuple):
    residual: Array  # of the KKT conditions, against the value
    reached: Array  # whether it and the predicted decrease are within ``tol``


def accuracy(
    goal: Goal,
    point: Point,
    scales: Scales,
    balance: optimality.Balance,
    search: LineSearch,
    cycle: Cycle,
    restarts: Array,
) -> Accuracy:
    """A loose ``tol`` would end the cycle again where the test has just failed, so each of the
    ``restarts`` aims at more digits, up to two thirds of them."""
    finest = xp.minimum(goal.tol, 2 * goal.problem.eps ** (2 / 3))
    tol = xp.maximum(goal.tol * goal.tightening ** restarts.astype(goal.tol.dtype), finest)
    problem, sizes = goal.problem, xp.maximum(xp.abs(point.x), scales.typical)
    residual = xp.sum(optimality.descent(problem, point.x, scales.typical, balance.gradient))
    variation = balance.terms @ sizes
    scale = xp.minimum(xp.abs(point.value), xp.maximum(variation, scales.variation))
    allowed = tol**goal.residual_power * scale + 10 * problem.eps * variation
    allowed += goal.standard.hidden(sizes)
    reached = (search.decrease <= tol * scale + search.rounding) & (residual <= allowed)
    # A value that tends to 0 is never small against itself.
    reached |= xp.maximum(xp.abs(point.value), search.decrease) <= cycle.negligible
    return Accuracy(quotient(residual, scale, xp.inf), point.feasible & reached)


def has_stalled(goal: Goal, cycle: Cycle, x: Array, typical: Array, move: Array) -> Array:
    """Whether steps gain nothing, or the next would change only the last fifth of the digits."""
    tiny = largest(move / goal.standard.sizes(x, typical)) <= goal.problem.eps**0.8
    return tiny | (cycle.idle >= MOST_IDLE)


def has_kinks(goal: Goal) -> bool:
    """Whether there is more than one row, so that some can meet."""
    return goal.problem.num_objectives + goal.problem.num_constraints > 1


def enters_valley(goal: Goal, cycle: Cycle, evals: Array) -> Array:
    """Whether steps along a kink need damping. Those of a convex problem seldom do, and in a poor
    basis it would hold them back."""
    is_due = (cycle.concave >= MOST_CONCAVE) | (_points(goal, cycle, evals) >= _usual_limit(goal))
    is_smooth = (cycle.smoothing.p < xp.inf) & (goal.problem.num_constraints == 0)
    return is_due & (cycle.damping == 0) & ~is_smooth & ~cycle.smoothing.restoring


def is_slow(goal: Goal, cycle: Cycle, evals: Array) -> Array:
    """Whether the cycle has gone on for so long that something else should be tried."""
    patience = xp.where(cycle.damping > 0, _SLOW_IN_VALLEY, 1)
    return _points(goal, cycle, evals) >= patience * _usual_limit(goal)


def _points(goal: Goal, cycle: Cycle, evals: Array) -> Array:
    return (evals - cycle.first_evals) // goal.cost


def _usual_limit(goal: Goal) -> int:
    return _SLOW + 10 * goal.problem.size


def is_near_enough(
    cycle: Cycle, value: Array, decrease: Array, iterations: Array, restarted: Array
) -> Array:
    """A cycle before the last only has to find the neighbourhood and some of the curvature."""
    gained = xp.minimum(xp.abs(cycle.first_value - value), xp.abs(value - cycle.smoothing.shift))
    effort = xp.where(restarted, _THOROUGH, 1)
    spent = iterations - cycle.first_iteration >= effort * _MOST_SMOOTH_STEPS
    return (effort**2 * decrease <= _NEAR * gained) | spent


def has_run_away(cycle: Cycle, point: Point, scales: Scales, balance: optimality.Balance) -> Array:
    """A restoration begins out there. It is over if it meets the constraints without coming far
    back, which shows that the best value was real, or if it only goes further out."""
    stretch = xp.where(point.feasible, runaway.GONE**2, 1 / runaway.GONE)
    typical = scales.first_typical / xp.where(cycle.smoothing.restoring, stretch, 1)
    # A variable that its own slope draws back has only drifted, while others mattered more.
    outward = xp.where(balance.gradient * xp.sign(point.x) > balance.terms / 2, 0, point.x)
    return runaway.has_run_away(outward, point.value, typical)


def runaway_reason(cycle: Cycle, x: Array, scales: Scales, slopes: Array, best: Array) -> Array:
    """To give if the point is feasible."""
    restored = xp.where(best < -runaway.GONE * scales.reference, Reason.UNBOUNDED, Reason.RAN_OFF)
    reason = runaway.reason(x, scales.first_typical, slopes, scales.reference)
    return xp.where(cycle.smoothing.restoring, restored, reason)
