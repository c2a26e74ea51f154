"""What follows the optimality test: the end, or the kind of restart that its findings call for."""

import enum
from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import integer, largest, pick, quotient
from jaxflopt._core.control import Field
from jaxflopt._core.executor import xp
from jaxflopt._methods import runaway
from jaxflopt._methods.common import Best
from jaxflopt._methods.default import cycles
from jaxflopt._methods.default.model import Goal, Point, Scales
from jaxflopt._methods.default.penalty import Penalty
from jaxflopt._methods.probes import Iterate, Probes, Verdict
from jaxflopt._problem.status import Reason

_MOST_UNIMPROVED = 5  # so that refining, a valley and two values of p are each tried
_MOST_RESTARTS = 30  # a run that stalls more often is creeping along a kink
_MOST_REFINED = 4  # restarts on one estimate of curvature, which may have become singular


class Remedy(enum.IntEnum):
    """In order of precedence."""

    RESTORE = 0  # the run left for infinity outside the constraints: meet them there
    RETURN = 1  # a variable ran off: go back to the start, and smooth
    ESCAPE = 2  # leave a saddle
    ACCEPT = 3
    GIVE_UP = 4
    SMOOTH = 5  # least pth, with a higher p and new curvature
    VALLEY = 6  # see ``levenberg``
    REFINE = 7  # go on, with the curvature that the test has measured


class Restarts(NamedTuple):
    number: Array
    unimproved: Array  # attempts since the score last changed
    score: Array  # the best value, or least violation, at the last restart
    last: Array  # remedy
    returned: Field  # whether an attempt has begun from the start again
    blocked: Field  # whether an escape has converged on nothing better, as if constraints stop it

    @classmethod
    def none(cls, x: Array) -> "Restarts":
        no, score = xp.zeros((), bool), xp.full((), xp.inf, x.dtype)
        count, last = integer(0), integer(Remedy.ACCEPT)
        return cls(number=count, unimproved=count, score=score, last=last, returned=no, blocked=no)

    def counting(self, goal: Goal, best: Best, margin: Array, passed: Array) -> "Restarts":
        score = xp.where(best.feasible, best.value, best.violation)
        needed = goal.standard.accuracy * xp.abs(score) + xp.where(best.feasible, margin, 0)
        improved = xp.abs(score - self.score) > needed
        return self._replace(
            number=self.number + 1,
            unimproved=xp.where(improved, 1, self.unimproved + 1),
            score=score,
            blocked=~improved & (self.blocked | (passed & (self.last == Remedy.ESCAPE))),
        )


class Findings(NamedTuple):
    passed: Array  # the test, and the constraints
    precise: Array  # to the accuracy aimed at, too
    saddle: Array
    beaten: Array  # by a point on the way
    slow: Array  # the cycle was still making headway
    blind: Array  # the curvature has lost a direction
    faded: Array  # a variable lies far out, where it has no effect
    gone: Array  # and very far


def examine(
    iterate: Iterate,
    probes: Probes,
    verdict: Verdict,
    point: Point,
    scales: Scales,
    beaten: Array,
    slow: Array,
) -> Findings:
    """A start with no slope at all may be a point of inflection, of which a probe sees one side."""
    unmoved = xp.all(point.x == scales.start) & xp.all(iterate.balance.terms == 0)
    slopes = iterate.balance.terms + probes.curvatures
    faded, gone = (
        runaway.has_faded(factor, point.x, point.value, scales.first_typical, slopes)
        for factor in (runaway.FAR, runaway.GONE)
    )
    jacobians = point.objective.jacobian, point.constraints.jacobian
    together = runaway.have_faded_together(point.x, scales.first_typical, jacobians)
    free, relative = iterate.direction.active.rows < 0, probes.basis / iterate.sizes
    free &= xp.any(relative != 0, axis=1)
    together &= ~runaway.curves_up(point.value, relative, probes.curved, free)
    lost = ~verdict.passed & runaway.is_beyond(runaway.GONE, point.x, scales.first_typical)
    return Findings(
        passed=verdict.passed & point.feasible,
        precise=verdict.precise & point.feasible,
        saddle=verdict.saddle | (unmoved & (probes.variation > 0)),
        beaten=beaten | ~point.feasible,
        slow=slow,
        blind=probes.unexplained(iterate) > verdict.allowance,
        faded=(faded | together | lost) & point.feasible,
        gone=gone | together,
    )


def remedy(
    goal: Goal, found: Findings, restarts: Restarts, point: Point, best: Best, typical: Array
) -> Array:
    """A point that passes, but not to the accuracy aimed at, is accepted once refining it and
    following a valley from it have both gained nothing. A valley renews the curvature, so a problem
    that has none needs that done now and then."""
    tried, valleys = restarts.unimproved - 1, cycles.has_kinks(goal)  # only kinks are damped
    spent = (restarts.unimproved >= _MOST_UNIMPROVED) | (
        ~found.slow & (restarts.number >= _MOST_RESTARTS)
    )
    restored = restarts.last == Remedy.RESTORE
    saddle = found.passed & found.saddle & ~restarts.blocked
    settled = (found.precise | (tried > valleys)) & ~found.beaten
    stale = ~found.passed & ~found.slow & (restarts.number % _MOST_REFINED == 0) & (not valleys)
    conditions = {
        Remedy.RESTORE: ~point.feasible
        & ~restored
        & runaway.has_run_away(point.x, point.value, typical),
        Remedy.RETURN: found.faded & ~restarts.returned,
        Remedy.ESCAPE: saddle & ~spent,
        Remedy.ACCEPT: found.passed & ~saddle & (settled | spent),
        Remedy.GIVE_UP: spent | (restored & ~best.feasible),
        Remedy.SMOOTH: ~point.feasible | found.blind | stale | (~found.passed & (tried > valleys)),
        Remedy.VALLEY: ~found.precise & (restarts.number > 1) & valleys,
    }
    chosen = integer(Remedy.REFINE)
    for kind, applies in reversed(conditions.items()):
        chosen = xp.where(applies, integer(kind), chosen)
    return chosen


def ending(remedy: Array, found: Findings, best: Best, typical: Array) -> Array:
    """The reason, for the two remedies that end the run."""
    feasible = xp.where(remedy == Remedy.ACCEPT, Reason.CONVERGED, Reason.STALLED)
    far = runaway.is_beyond(runaway.GONE**2, best.x, typical)
    infeasible = xp.where(far, Reason.RAN_OFF_INFEASIBLE, Reason.INFEASIBLE)
    return xp.where(best.feasible, xp.where(found.gone, Reason.RAN_OFF, feasible), infeasible)


def next_p(goal: Goal, remedy: Array, restarts: Restarts, feasible: Array) -> Array:
    if goal.problem.p is not None:
        return goal.problem.p
    rung = xp.where(
        feasible & (remedy == Remedy.SMOOTH), restarts.unimproved - 2, restarts.unimproved
    )
    smooths = (remedy == Remedy.SMOOTH) | (remedy == Remedy.RETURN)
    return xp.where(smooths, cycles.nth_p(goal, xp.maximum(rung, 0)), xp.inf)


def margin(goal: Goal, point: Point, rounding: Array) -> Array:
    """By how much another point must be lower to be better. Each idle step may have risen by its
    ``rounding``, and with constraints the values are known only to the test's accuracy."""
    size = xp.abs(point.value)
    margin = goal.tol * size + (cycles.MOST_IDLE + 1) * rounding
    if goal.problem.num_constraints:
        margin += goal.standard.accuracy * size
    return goal.problem.reported_rise(point.value, margin)


def off_saddle(iterate: Iterate, probes: Probes, point: Point, penalty: Penalty) -> Array:
    """Down the curvature, to whichever side the bounds and the linear model favour. At a point of
    inflection it is the side that the last probe did not see."""
    last = pick(probes.basis, probes.current)
    move = xp.where(probes.escape_fall > 0, probes.escape, -last * iterate.reach(last) / 10)

    def merit(move: Array) -> Array:
        step = iterate.problem.clip(point.x + move) - point.x
        objective, constraints = (
            rows.values + rows.jacobian @ step for rows in (point.objective, point.constraints)
        )
        violation = largest(xp.maximum(constraints / penalty.units, 0))
        blocked = quotient(largest(move - step), largest(move)) > 0.5
        return xp.where(blocked, xp.inf, xp.max(objective) + penalty.elastic * violation)

    return iterate.problem.clip(point.x + xp.where(merit(-move) < merit(move), -move, move))


def shrunk(goal: Goal, point: Point, scales: Scales, factor: Array, rise: Array) -> Array:
    """Typical sizes, cut to how far each variable can move before the value doubles. That matters
    for an optimum close to 0. If it is the value that tends to 0, they would shrink for ever."""
    natural = xp.maximum(xp.abs(point.x), xp.sqrt(xp.sum(factor**2, axis=1) * rise))
    applies = (natural > 0) & (xp.abs(point.value) > goal.standard.floor * scales.reference)
    return xp.where(applies, xp.minimum(scales.typical, natural), scales.typical)
