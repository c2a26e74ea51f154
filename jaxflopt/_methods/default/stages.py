"""Every stage of the default solver, and every transition. No other file sets a stage.

    START        -> SCALE if a variable's size is in doubt, else END_CYCLE
    SCALE        -> SCALE until the sizes hold, then END_CYCLE
    END_CYCLE    -> BEGIN_CYCLE with the next p; after the last p, TEST
    BEGIN_CYCLE  -> DIRECTION
    DIRECTION    -> LINE_SEARCH; END_CYCLE if the point is accurate or no step is left
    LINE_SEARCH  -> DIRECTION if the trial is accepted; END_CYCLE if none can be; else LINE_SEARCH
    TEST         -> the end, or BEGIN_CYCLE for a restart

A stage whose point is not finite stays as it is, and so tries one nearby.
"""

from collections.abc import Callable
from functools import partial

from jax import Array

from jaxflopt._core.control import either, switch, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality, scaling
from jaxflopt._methods.common import Best, has_run_away, stop_if
from jaxflopt._methods.default import curvature, cycles, direction, line_search, restarts
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal, Point, Smoothing
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._problem.status import Reason

_MOST_PROBES = 6  # near a start: three on each side, and enough to change a size by 1e24
_MOST_TEST_PROBES = 3  # each side of the answer, and one further out
_LEAST_VARIATION = 1e-3  # of the first, so that the penalty outlasts an objective that flattens


def next_x(goal: Goal, state: State) -> Array:
    """A trial step, the current point, or a probe near it. Probes take each side in turn."""
    problem, standard, x, typical = goal.problem, goal.standard, state.point.x, state.scales.typical
    testing = state.stage == Stage.TEST
    distances = xp.where(
        testing, standard.distance * standard.sizes(x, typical), scaling.PROBE * typical
    )
    distances *= xp.where(state.probes % 2 == 0, 1, -1) * (1 + state.probes.astype(x.dtype) / 8)
    probing = testing | (state.stage == Stage.SCALE) | (state.probes > 0)
    here = xp.where(probing, optimality.probe(problem, x, distances), x)
    move = state.factor @ state.search.step(state.direction)
    trial = line_search.trial_point(problem, x, move, state.sizes)
    return xp.where(state.stage == Stage.LINE_SEARCH, trial, here)


def use(goal: Goal, trial: Point, state: State) -> State:
    """Hand the point just evaluated to the stage that asked for it."""
    stages: dict[Stage, Callable[..., State]] = {
        Stage.START: partial(_if_finite, _start),
        Stage.SCALE: _scale,
        Stage.BEGIN_CYCLE: partial(_if_finite, _begin_cycle),
        Stage.LINE_SEARCH: _line_search,
        Stage.TEST: _test,
    }
    branches = [partial(stages[stage], goal, trial) for stage in sorted(stages)]
    return switch(state.stage, branches, state._replace(probes=state.probes + 1))


def prepare(goal: Goal, state: State) -> State:
    """Pass through the stages that need no evaluation."""
    state = when(state.stage == Stage.DIRECTION, partial(_direction, goal), state)
    return when(state.stage == Stage.END_CYCLE, partial(_end_cycle, goal), state)


def warm_start(goal: Goal, factor: Array, typical: Array, state: State) -> State:
    """Go straight to the last p, with an earlier solve's curvature and sizes."""
    smoothing = state.cycle.smoothing._replace(p=cycles.last_p(goal))
    return state._replace(
        stage=Stage.BEGIN_CYCLE,
        factor=factor,
        scales=state.scales._replace(typical=typical, used=True),
        cycle=state.cycle._replace(number=0, smoothing=smoothing, resets_curvature=False),
    )


def _if_finite(stage: Callable[..., State], goal: Goal, trial: Point, state: State) -> State:
    def stay(state: State) -> State:
        reason = xp.where(state.iterations > 0, Reason.STALLED, Reason.NONFINITE)
        return state._replace(reason=stop_if(state.probes >= _MOST_PROBES, reason, state.reason))

    return either(xp.isfinite(trial.value), partial(stage, goal, trial), stay, state)


def _start(goal: Goal, trial: Point, state: State) -> State:
    typical, doubtful = scaling.guess(goal.problem, trial.x, trial.objective, trial.constraints)
    used = scaling.used(trial.objective.jacobian, trial.constraints.jacobian)
    return state._replace(
        stage=xp.where(xp.any(doubtful), Stage.SCALE, Stage.END_CYCLE),
        probes=0,
        point=trial,
        scales=state.scales._replace(typical=typical, used=used),
    )


def _scale(goal: Goal, probe: Point, state: State) -> State:
    problem, point, scales = goal.problem, state.point, state.scales
    of_objective = probe.objective.jacobian - point.objective.jacobian
    changes = (
        xp.where(xp.isfinite(probe.value), of_objective, xp.inf),
        probe.constraints.jacobian - point.constraints.jacobian,
    )
    typical, held = scaling.revise(
        problem, point.x, point.objective, point.constraints, scales.typical, changes
    )
    used = scales.used | scaling.used(*changes)
    flat = ~xp.any(used) & xp.any(probe.x != point.x) & (problem.num_constraints == 0)
    return state._replace(
        stage=xp.where(held | (state.probes >= _MOST_PROBES), Stage.END_CYCLE, Stage.SCALE),
        reason=stop_if(flat, Reason.FLAT, state.reason),
        scales=scales._replace(typical=typical, used=used),
    )


def _end_cycle(goal: Goal, state: State) -> State:
    cycle, first = state.cycle, state.cycle.number < 0
    reset = first | (cycle.idle > 0)  # curvature learnt from rounding errors is worse than none
    first_evals = xp.where(first, cycle.first_evals, state.evals)
    return either(
        ~first & cycles.is_last(goal, cycle),
        lambda state: state._replace(stage=Stage.TEST, probes=0),
        partial(_next_cycle, goal, cycles.next_p(goal, cycle), reset, first_evals),
        state,
    )


def _next_cycle(goal: Goal, p: Array, reset: Array, first_evals: Array, state: State) -> State:
    cycle = state.cycle._replace(
        number=state.cycle.number + 1,
        first_evals=first_evals,
        resets_curvature=reset,
        smoothing=Smoothing.near(goal.problem, state.point.errors, p),
    )
    return state._replace(stage=Stage.BEGIN_CYCLE, probes=0, cycle=cycle)


def _begin_cycle(goal: Goal, trial: Point, state: State) -> State:
    state = state._replace(point=trial)
    problem, scales, cycle, sizes = goal.problem, state.scales, state.cycle, state.sizes
    variation = trial.variation(sizes)
    variation = xp.where(variation > 0, variation, scales.variation)
    movable = xp.where(problem.lower < problem.upper, sizes, 0) if problem.bounded else sizes
    factor = curvature.initial(movable, variation, scales.used)
    afresh = cycle.resets_curvature | (cycle.number == 0)
    return state._replace(
        stage=Stage.DIRECTION,
        factor=xp.where(cycle.resets_curvature, factor, state.factor),
        scales=scales._replace(variation=xp.where(afresh, variation, scales.variation)),
        penalty=state.penalty.reset(trial, sizes, variation, state.restarts.number > 0),
        search=state.search._replace(radius=line_search.FIRST_RADIUS),
        cycle=cycle._replace(
            first_iteration=state.iterations, first_value=trial.value, idle=0, least_residual=xp.inf
        ),
    )


def _direction(goal: Goal, state: State) -> State:
    problem, point, scales, sizes = goal.problem, state.point, state.scales, state.sizes
    penalty = state.penalty.rescaled(point, sizes)
    found = direction.find(problem, point, state.factor, penalty, state.direction)
    balance = optimality.balance(
        problem, point.x, point.objective, point.constraints, found.multipliers
    )
    decrease, rounding = found.decrease, optimality.rounding(problem, point.x, balance)
    if problem.num_constraints:
        variation = xp.maximum(point.variation(sizes), _LEAST_VARIATION * scales.variation)
        penalty = penalty.steered(
            point, found.multipliers[1], found.violation, variation, problem.eps
        )
        decrease = decrease + penalty.weight * (penalty.violation(point) - found.violation)
        rounding = rounding + penalty.rounding(point, problem.eps)
    move = state.factor @ found.z
    search = LineSearch.along(move / sizes, state.search.radius, decrease, rounding)

    accuracy = cycles.accuracy(goal, point, scales, balance, search)
    cycle = state.cycle.seeing(accuracy.residual)
    # A higher elastic weight may yet find a way towards the constraints.
    hopeful = ~point.feasible & (found.violation != 0) & (penalty.elastic > state.penalty.elastic)
    stalled = cycles.has_stalled(goal, cycle, point.x, scales.typical, move) & ~hopeful
    near = ~cycles.is_last(goal, cycle) & cycles.is_near_enough(
        cycle, point.value, search.decrease, state.iterations, state.restarts.number > 0
    )
    away = has_run_away(point.x, point.value, scales.typical)
    over = accuracy.reached | stalled | near | away
    return state._replace(
        stage=xp.where(over, Stage.END_CYCLE, Stage.LINE_SEARCH),
        reason=stop_if(away & point.feasible, Reason.UNBOUNDED, state.reason),
        direction=found,
        balance=balance,
        penalty=penalty,
        search=search,
        cycle=cycle,
        optimality=accuracy.relative,
    )


def _line_search(goal: Goal, trial: Point, state: State) -> State:
    point, cycle = state.point, state.cycle
    search = state.search._replace(trials=state.search.trials + 1)
    gain = state.penalty.merit(point) - state.penalty.merit(trial)

    def accept(state: State) -> State:
        first = cycle.resets_curvature & (state.iterations == cycle.first_iteration)
        step, change = search.step(state.direction), _gradient_change(state, trial)
        return state._replace(
            stage=Stage.DIRECTION,
            iterations=state.iterations + 1,
            point=trial,
            factor=curvature.updated(state.factor, step, change, first, search.was_whole(gain)),
            search=search._replace(radius=search.next_radius((trial.x - point.x) / state.sizes)),
            cycle=cycle._replace(idle=xp.where(search.was_useful(gain), 0, cycle.idle + 1)),
        )

    def reject(state: State) -> State:
        return state._replace(
            stage=xp.where(search.has_failed(gain), Stage.END_CYCLE, Stage.LINE_SEARCH),
            search=line_search.after_rejection(
                search, state.direction, state.penalty, point, trial
            ),
        )

    return either(search.accepts(gain), accept, reject, state)


def _gradient_change(state: State, other: Point) -> Array:
    """Of the Lagrangian, from the current point to another."""
    multipliers = state.direction.multipliers
    there = optimality.lagrangian_gradient(other.objective, other.constraints, multipliers)
    return there - state.balance.gradient


def _test(goal: Goal, probe: Point, state: State) -> State:
    """If the point fails, go back to least pth, with new curvature and a higher p, until that has
    stopped helping."""
    problem, point, best, balance = goal.problem, state.point, state.best, state.balance
    typical, change = state.scales.typical, _gradient_change(state, probe)
    residual, passed = optimality.judge(problem, goal.standard, point.x, typical, balance, change)
    passed &= point.feasible
    here = Best.at(problem, point.x, point.errors, point.constraints.values, point.feasible)
    margin = restarts.margin(goal, point, state.search.rounding, state.penalty.weight)
    beaten = (best.feasible & (best.value < here.value - margin)) | ~point.feasible
    first, moved = state.restarts.number == 0, state.iterations > 0
    saddle = first & restarts.may_be_saddle(problem, point.x, moved, balance.terms, change)
    asymptote = first & restarts.is_on_asymptote(goal, point, typical, balance.terms, change)
    count = state.restarts.counting(best, margin)

    def succeed(state: State) -> State:
        return state._replace(reason=Reason.CONVERGED, best=here)

    def give_up(state: State) -> State:
        return state._replace(reason=xp.where(best.feasible, Reason.STALLED, Reason.INFEASIBLE))

    def restart(state: State) -> State:
        smooth = (asymptote | ~passed) & (problem.p is None)
        p = xp.where(smooth, cycles.nth_p(goal, count.unimproved), cycles.last_p(goal))
        x = xp.where(beaten, best.x, xp.where(saddle, probe.x, point.x))
        x = xp.where(asymptote, state.scales.start, x)
        before_probe = state.evals - problem.linearisation_cost
        state = _next_cycle(goal, p, asymptote | saddle | ~passed, before_probe, state)
        shrunk = optimality.shrunk(goal.standard, point.x, typical, balance, change)
        scales = state.scales._replace(typical=xp.where(passed, typical, shrunk))
        return state._replace(point=point._replace(x=x), scales=scales, restarts=count)

    def fail(state: State) -> State:
        probe_again = ~xp.isfinite(probe.value) & (state.probes < _MOST_TEST_PROBES)
        return when(~probe_again, partial(either, count.exhausted, give_up, restart), state)

    converged = passed & (count.exhausted | ~(beaten | saddle | asymptote))
    return either(converged, succeed, fail, state._replace(optimality=residual))
