"""The stages that end a cycle and a run."""

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import either, switch
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Best
from jaxflopt._methods.default.model import Point, Smoothing
from jaxflopt._methods.default.state import Goal, Retries, Stage, State
from jaxflopt._problem.status import Reason

_MOST_FRUITLESS = 3
_MOST_PROBES = 3
_DRIFT = 5  # idle steps may each have risen by as much as rounding explains
_FAR = 30.0
_FADED = 1e-4
_FRUITFUL = 1e-6  # relative gain


def close(goal: Goal, state: State) -> State:
    """After the last p comes the optimality test; before it, the next p.

    A minimax solve goes from one smooth cycle straight to the errors themselves.
    """
    cycle = state.cycle
    first = cycle.number < 0
    p = goal.p(cycle.number + 1)
    if goal.problem.p is None:
        p = jnp.where(first, p, jnp.inf)
    fresh = first | (cycle.idle > 0)  # a metric learnt from rounding errors is worse than none
    return either(
        first | (cycle.smoothing.p < goal.last_p),
        lambda state: _next_cycle(goal, state, p, fresh, jnp.where(first, 0, state.evals)),
        lambda state: state._replace(stage=Stage.VERIFY, tries=0),
        state,
    )


def _next_cycle(goal: Goal, state: State, p: Array, fresh: Array, evals: Array) -> State:
    cycle = state.cycle._replace(
        number=state.cycle.number + 1,
        first_evals=evals,
        fresh=fresh,
        smoothing=Smoothing.near(goal.problem, state.point.errors, p),
    )
    return state._replace(stage=Stage.OPEN, tries=0, cycle=cycle)


def verify(goal: Goal, probe: Point, state: State) -> State:
    """Apply the optimality test. If it fails, go back to least pth, with a new metric and a higher
    p, until that has stopped helping."""
    problem, point, best, balance = goal.problem, state.point, state.best, state.balance
    nearby = optimality.lagrangian_gradient(
        probe.objective, probe.constraints, state.plan.multipliers
    )
    change = nearby - balance.gradient
    residual, passed = optimality.judge(
        problem, goal.standard, point.x, state.scales.typical, balance, change
    )
    passed &= point.feasible
    here = Best.at(problem, point.x, point.errors, point.constraints.values, point.feasible)
    margin = _margin(goal, state, here)
    beaten = (best.feasible & (best.value < here.value - margin)) | ~point.feasible
    dormant = _may_be_saddle(goal, state, change)
    astray = _is_astray(goal, state, change)
    retries = _count_retry(state.retries, best, margin)
    exhausted = retries.fruitless >= _MOST_FRUITLESS

    def succeed(state: State) -> State:
        return state._replace(reason=Reason.CONVERGED, best=here)

    def probe_again(state: State) -> State:
        return state

    def give_up(state: State) -> State:
        return state._replace(reason=jnp.where(best.feasible, Reason.STALLED, Reason.INFEASIBLE))

    def retry(state: State) -> State:
        smooth = (astray | ~passed) & (problem.p is None)
        p = jnp.where(smooth, goal.p(retries.fruitless), goal.last_p)
        x = jnp.where(beaten, best.x, jnp.where(dormant, probe.x, point.x))
        x = jnp.where(astray, state.scales.origin, x)
        before_probe = state.evals - problem.linearisation_cost
        state = _next_cycle(goal, state, p, astray | dormant | ~passed, before_probe)
        typical = optimality.shrunk(goal.standard, point.x, state.scales.typical, balance, change)
        scales = state.scales._replace(typical=jnp.where(passed, state.scales.typical, typical))
        return state._replace(point=point._replace(x=x), scales=scales, retries=retries)

    converged = passed & (exhausted | ~(beaten | dormant | astray))
    unclear = ~jnp.isfinite(probe.value) & (state.tries < _MOST_PROBES)
    outcome = jnp.where(converged, 0, jnp.where(unclear, 1, jnp.where(exhausted, 2, 3)))
    state = state._replace(optimality=residual)
    return switch(outcome, [succeed, probe_again, give_up, retry], state)


def _margin(goal: Goal, state: State, here: Best) -> Array:
    """By how much another point must be lower to be better. It may be leaning on the tolerance for
    feasibility."""
    problem, size = goal.problem, jnp.abs(state.point.value)
    margin = goal.tol * size + _DRIFT * state.search.rounding
    if problem.num_constraints:
        margin += goal.standard.accuracy * (size + state.penalty.weight)
    if problem.p is not None and problem.absolute:  # from half the square back to the value
        margin = jnp.sqrt(here.value**2 + 2 * margin) - here.value
    return margin


def _may_be_saddle(goal: Goal, state: State, change: Array) -> Array:
    """Whether a variable that never got to move has no slope, but has one at the probe."""
    pinned = state.iterations == 0
    if goal.problem.bounded:
        pinned |= jnp.any(goal.problem.room(state.point.x).reshape(2, -1) == 0, axis=0)
    dormant = pinned & (state.balance.terms < 1e-6 * jnp.abs(change))
    return jnp.any(dormant) & (state.retries.total == 0)


def _is_astray(goal: Goal, state: State, change: Array) -> Array:
    """Whether the first attempt ended far out, where a term has faded and so everything is flat.

    That passes the test, but a more careful attempt from the start often finds a true optimum.
    """
    x, typical = jnp.abs(state.point.x), state.scales.typical
    effect = (state.balance.terms + jnp.abs(change) / goal.standard.distance) * x
    faded = effect < _FADED * jnp.abs(state.point.value)
    return jnp.any((x > _FAR * typical) & faded) & (state.retries.total == 0)


def _count_retry(retries: Retries, best: Best, margin: Array) -> Retries:
    score = jnp.where(best.feasible, best.value, best.violation)
    needed = _FRUITFUL * jnp.abs(score) + jnp.where(best.feasible, margin, 0)
    fruitful = jnp.abs(score - retries.score) > needed
    return Retries(retries.total + 1, jnp.where(fruitful, 1, retries.fruitless + 1), score)
