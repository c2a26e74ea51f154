"""The steps of the stage VERDICT: ``weigh`` the probes' evidence, and then ``end`` or ``restart``.
The rules that choose a remedy are in ``restarts``."""

import functools
import operator
from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import select
from jaxflopt._core.control import when
from jaxflopt._core.executor import xp
from jaxflopt._methods import plateau, probes
from jaxflopt._methods.common import Best
from jaxflopt._methods.default import curvature, cycles, restarts
from jaxflopt._methods.default.cycles import Cycle
from jaxflopt._methods.default.model import Goal, Smoothing
from jaxflopt._methods.default.restarts import Findings, Remedy, Restarts
from jaxflopt._methods.default.state import State
from jaxflopt._methods.probes import Iterate
from jaxflopt._problem.status import Reason


class Ruling(NamedTuple):
    iterate: Iterate
    here: Best  # the same point, as an answer
    test: probes.Verdict
    found: Findings
    attempts: Restarts  # with this one
    remedy: Array
    is_outdone: Array

    @property
    def ends(self) -> Array:
        return self.is_to(Remedy.ACCEPT, Remedy.GIVE_UP)

    def is_to(self, *remedies: Remedy) -> Array:
        return functools.reduce(operator.or_, (self.remedy == int(kind) for kind in remedies))


def iterate(goal: Goal, state: State) -> Iterate:
    """The current point, as the optimality test sees it."""
    x, scales, start = state.point.x, state.scales, xp.abs(state.scales.start)
    shown = xp.where(start > 0, start, xp.where(xp.max(start) > 0, xp.max(start), xp.inf))
    return Iterate(
        problem=goal.problem,
        standard=goal.standard,
        x=x,
        sizes=goal.standard.sizes(x, scales.typical),
        least_sizes=goal.standard.sizes(x, xp.minimum(scales.typical, shown)),
        balance=state.balance,
        direction=state.direction,
        reference=scales.reference,
    )


def uncertainty(goal: Goal, state: State) -> tuple[Array, Array]:
    """The fall that the last test allowed, and that which the error of differences could hide."""
    tested = iterate(goal, state)
    return state.probes.allowance(tested), state.probes.hidden(tested)


def weigh(goal: Goal, state: State) -> Ruling:
    """Judge the point, compare it with the best so far, and choose the remedy."""
    problem, point, best, tested = goal.problem, state.point, state.best, iterate(goal, state)
    test = probes.judge(tested, state.probes, goal.tol, cycles.rounding_gap(goal, point))

    here = Best.at(problem, point.x, point.errors, point.constraints.values, point.feasible)
    margin = restarts.margin(goal, point, state.search.rounding)
    lead = here.value - best.value - state.direction.violation_price * best.violation
    beaten, slow = best.feasible & (lead > margin), cycles.is_slow(goal, state.cycle, state.evals)
    found = restarts.examine(tested, state.probes, test, point, state.scales, beaten, slow)

    # Between points that pass, a gain that the test would allow is no improvement.
    margin = margin + xp.where(found.passed, problem.reported_rise(point.value, test.allowance), 0)
    attempts = state.restarts.counting(goal, best, margin, found.passed)
    remedy = restarts.remedy(goal, found, attempts, point, best, state.scales.first_typical)
    return Ruling(tested, here, test, found, attempts, remedy, best.feasible & (lead > margin))


def end(ruling: Ruling, state: State) -> State:
    """A point that passes is the answer, unless the best one beats it by more than its accuracy."""
    is_beaten = ruling.is_to(Remedy.ACCEPT) & ruling.is_outdone
    answer = select(ruling.is_to(Remedy.ACCEPT) & ~is_beaten, ruling.here, state.best)
    reason = restarts.ending(ruling.remedy, ruling.found, answer, state.scales.first_typical)
    reason = xp.where(is_beaten, Reason.BEATEN, reason)
    balance, sizes = ruling.iterate.balance, ruling.iterate.sizes
    changes = balance.terms @ sizes, state.probes.curvatures @ sizes
    is_stranded = plateau.is_on(
        ruling.iterate.problem, balance.value, state.scales.plateau, *changes
    )
    reason = xp.where((reason == Reason.CONVERGED) & is_stranded, Reason.PLATEAU, reason)
    return state._replace(best=answer, reason=reason)


def restart(goal: Goal, ruling: Ruling, state: State) -> State:
    """With the curvature that the test has measured, and a point, sizes and cycle to suit."""
    x, attempts = _next_start(ruling, state), ruling.attempts
    factor = curvature.measured(state.factor, state.direction.active, state.probes)
    returned = attempts.returned | ruling.is_to(Remedy.RETURN)
    return state._replace(
        point=state.point._replace(x=x),
        moved=xp.any(x != state.point.x),
        factor=factor,
        scales=state.scales._replace(typical=_next_sizes(goal, ruling, state, factor)),
        cycle=_next_cycle(goal, ruling, state),
        restarts=attempts._replace(last=ruling.remedy, returned=returned),
    )


def _next_start(ruling: Ruling, state: State) -> Array:
    off_saddle = restarts.off_saddle(ruling.iterate, state.probes, state.point, state.penalty)
    x = xp.where(ruling.is_to(Remedy.ESCAPE), off_saddle, state.point.x)
    x = xp.where(ruling.found.beaten & ~ruling.is_to(Remedy.RESTORE), state.best.x, x)
    return xp.where(ruling.is_to(Remedy.RETURN), state.scales.start, x)


def _next_sizes(goal: Goal, ruling: Ruling, state: State, factor: Array) -> Array:
    scales = state.scales
    rise = xp.maximum(state.probes.value_scale(ruling.iterate).scale, ruling.test.allowance)
    shrunk = restarts.shrunk(goal, state.point, scales, factor, rise)
    typical = xp.where(ruling.found.passed, scales.typical, shrunk)
    return xp.where(ruling.is_to(Remedy.RETURN), scales.first_typical, typical)


def _next_cycle(goal: Goal, ruling: Ruling, state: State) -> Cycle:
    point, attempts = state.point, ruling.attempts
    p = restarts.next_p(goal, ruling.remedy, attempts, point.feasible)
    smoothing = Smoothing.near(goal.problem, point.errors, p, state.cycle.smoothing.width)
    smoothing = smoothing._replace(restoring=ruling.is_to(Remedy.RESTORE))
    escapes_again = ruling.is_to(Remedy.ESCAPE) & (attempts.unimproved > 1)
    reset = ruling.is_to(Remedy.RETURN, Remedy.RESTORE, Remedy.SMOOTH) | escapes_again
    cycle = state.cycle.next(smoothing, reset, state.evals)
    cycle = cycle._replace(concave=xp.where(ruling.is_to(Remedy.VALLEY), cycles.MOST_CONCAVE, 0))
    stays = ~ruling.is_to(Remedy.ESCAPE, Remedy.RETURN)
    return when(stays, lambda cycle: cycle.after_test(point.value), cycle)
