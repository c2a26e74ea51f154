"""Every stage of the default solver, and every transition. No other file sets a stage.

    START        -> SCALE if a variable's size is in doubt, else END_CYCLE
    SCALE        -> SCALE until the sizes hold, then END_CYCLE
    END_CYCLE    -> BEGIN_CYCLE with the next p, or a narrower width; after the last cycle, TEST
    BEGIN_CYCLE  -> DIRECTION
    DIRECTION    -> LINE_SEARCH; END_CYCLE if the point is accurate, or steps are slow or gone
    LINE_SEARCH  -> DIRECTION if the trial is accepted; END_CYCLE if none can be; else LINE_SEARCH
    TEST         -> TEST while a direction wants a probe, then VERDICT
    VERDICT      -> the end, or BEGIN_CYCLE for a restart

A stage whose point is not finite stays as it is, and so tries one nearby.
"""

from collections.abc import Callable
from functools import partial

from jax import Array

from jaxflopt._core.arrays import integer, product
from jaxflopt._core.control import Field, either, switch, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality, plateau, probes, scaling
from jaxflopt._methods.common import stop_if
from jaxflopt._methods.default import (
    acceptance,
    curvature,
    cycles,
    direction,
    line_search,
    model,
    verdict,
)
from jaxflopt._methods.default.model import Goal, Point, Smoothing
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._problem.status import Reason

_STIFF = 0.03  # of a size: such a variable moves a thousandth as much, if others will do
_MOST_TRIES = 6  # near a start: three on each side, and enough to change a size by 1e24


def next_x(goal: Goal, state: State) -> Array:
    """A trial step, a probe, the current point, or one near it, on each side in turn."""
    problem, x, tries = goal.problem, state.point.x, state.tries

    def trial(x: Array) -> Array:
        move = state.factor @ state.search.step(state.direction)
        return line_search.trial_point(problem, x, move, state.sizes)

    def elsewhere(x: Array) -> Array:
        reach = xp.where(tries % 2 == 0, 1, -1) * (1 + tries.astype(x.dtype) / 8)
        nearby = scaling.nearby(problem, x, scaling.PROBE * state.scales.typical * reach)
        here = xp.where(state.is_at(Stage.SCALE) | (tries > 0), nearby, x)
        return xp.where(state.is_at(Stage.TEST), state.probes.point(problem, x), here)

    return either(state.is_at(Stage.LINE_SEARCH), trial, elsewhere, x).astype(x.dtype)


def is_known(goal: Goal, state: State) -> Array:
    """Whether the next point is the current one, whose rows then serve again."""
    return state.is_at(Stage.BEGIN_CYCLE) & ~state.moved & (goal.problem.p is None)


def use(goal: Goal, trial: Point, state: State, has_slopes: Field = True) -> State:
    """Hand the point just evaluated to the stage that asked for it."""
    branches = [  # in the order of ``Stage``
        partial(_if_finite, _start, goal, trial),
        partial(_scale, goal, trial),
        partial(_if_finite, _begin_cycle, goal, trial),
        partial(_line_search, goal, trial, has_slopes),
        partial(_test, goal, trial),
    ]
    return switch(state.stage, branches, state._replace(tries=state.tries + 1))


def aim(goal: Goal, state: State) -> State:
    """Find a direction, if one is wanted."""
    return when(state.is_at(Stage.DIRECTION), partial(_direction, goal), state)


def conclude(goal: Goal, state: State) -> State:
    """Pass through the other stages that need no evaluation."""
    state = when(state.is_at(Stage.END_CYCLE), partial(_end_cycle, goal), state)
    state = when(state.is_at(Stage.TEST), partial(_next_probe, goal), state)
    return when(state.is_at(Stage.VERDICT), partial(_verdict, goal), state)


def accepts(goal: Goal, trial: Point, state: State) -> Array:
    return acceptance.judge(goal, trial, state).accepted


def retake(point: Point, state: State) -> State:
    """Look for a direction again, from the same point with a better Jacobian."""
    cycle = state.cycle._replace(idle=integer(0))
    stage, reason = integer(Stage.DIRECTION), integer(Reason.RUNNING)
    return state._replace(stage=stage, reason=reason, point=point, cycle=cycle)


def warm_start(goal: Goal, factor: Array, typical: Array, state: State) -> State:
    """Go straight to the last p, with an earlier solve's curvature and sizes."""
    smoothing = state.cycle.smoothing._replace(p=cycles.last_p(goal))
    return state._replace(
        stage=Stage.BEGIN_CYCLE,
        factor=factor,
        scales=state.scales._replace(first_typical=typical, typical=typical, used=True),
        cycle=state.cycle._replace(number=0, smoothing=smoothing, resets_curvature=False),
    )


def with_references(goal: Goal, rows: Array, constraints: Array, state: State) -> State:
    """Those of the optimality test, from the values at the start."""
    reference = optimality.reference(rows)
    scales = state.scales._replace(reference=reference, constraints=xp.abs(constraints))
    negligible = goal.problem.eps**0.7 * goal.standard.floor * reference  # 1e-25 of it
    return state._replace(scales=scales, cycle=state.cycle._replace(negligible=negligible))


def _if_finite(stage: Callable[..., State], goal: Goal, trial: Point, state: State) -> State:
    def stay(state: State) -> State:
        reason = xp.where(state.iterations > 0, Reason.STALLED, Reason.NONFINITE)
        reason = stop_if(state.tries >= _MOST_TRIES, reason, state.reason)
        return state._replace(reason=reason, moved=True)

    return either(
        xp.isfinite(trial.value),
        partial(stage, goal, trial),
        stay,
        _noting_start(goal, trial, state),
    )


def _noting_start(goal: Goal, trial: Point, state: State) -> State:
    """The first finite point, of a warm start too."""

    def note(state: State) -> State:
        slopes = xp.abs(trial.objective.jacobian) @ xp.abs(trial.x)
        level = plateau.level(goal.problem, trial.objective.values, slopes)
        state = state._replace(scales=state.scales._replace(plateau=level))
        return with_references(goal, trial.objective.values, trial.constraints.values, state)

    return when(xp.isfinite(trial.value) & (state.scales.reference < 0), note, state)


def _start(goal: Goal, trial: Point, state: State) -> State:
    typical, doubtful = scaling.guess(goal.problem, trial.x, trial.objective, trial.constraints)
    used = scaling.used(trial.objective.jacobian, trial.constraints.jacobian)
    return state._replace(
        stage=xp.where(xp.any(doubtful), Stage.SCALE, Stage.END_CYCLE),
        tries=0,
        moved=False,
        point=trial,
        scales=state.scales._replace(first_typical=typical, typical=typical, used=used),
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
        stage=xp.where(held | (state.tries >= _MOST_TRIES), Stage.END_CYCLE, Stage.SCALE),
        reason=stop_if(flat, Reason.FLAT, state.reason),
        scales=scales._replace(first_typical=typical, typical=typical, used=used),
    )


def _end_cycle(goal: Goal, state: State) -> State:
    cycle, point = state.cycle, state.point
    first, restoring = cycle.number < 0, cycle.smoothing.restoring
    last = ~first & cycles.is_last(goal, cycle)
    narrowing = cycles.needs_narrowing(goal, cycle, point)

    def go_on(state: State) -> State:
        p = xp.where(last, cycle.smoothing.p, cycles.next_p(goal, cycle))
        width = cycles.next_width(goal, cycle, point.errors)
        smoothing = Smoothing.near(goal.problem, point.errors, p, width)
        # Curvature learnt from rounding errors is worse than none.
        reset = first | restoring | ((cycle.idle > 0) & ~narrowing)
        following = cycle.next(smoothing, reset, state.evals)
        return state._replace(stage=Stage.BEGIN_CYCLE, tries=0, cycle=following)

    def begin_test(state: State) -> State:
        found, balance = model.balanced(goal, point, state.direction, state.scales, state.noise)
        state = state._replace(direction=found, balance=balance)
        moves = product(state.direction.active.responses, state.factor.T)
        begun = probes.begin(verdict.iterate(goal, state), moves)
        return state._replace(
            stage=Stage.TEST, probes=begun._replace(pending=begun.pending & point.feasible)
        )

    unfinished = ~last | narrowing | (restoring & point.feasible)
    return either(unfinished, go_on, begin_test, state)


def _begin_cycle(goal: Goal, trial: Point, state: State) -> State:
    state = state._replace(point=trial, moved=False)
    scales, cycle, sizes = state.scales, state.cycle, state.sizes
    variation = trial.variation(sizes)
    variation = xp.where(variation > 0, variation, scales.variation)
    movable = goal.movable(sizes)
    if goal.problem.num_constraints:  # a restoration should keep the value that it has come to test
        carries = cycle.smoothing.restoring & (trial.first_row * trial.x < -scales.reference)
        movable = xp.where(carries, _STIFF * movable, movable)
    factor = curvature.initial(movable, variation, scales.used)
    afresh = cycle.resets_curvature | (cycle.number == 0)
    return state._replace(
        stage=Stage.DIRECTION,
        factor=xp.where(cycle.resets_curvature, factor, state.factor),
        scales=scales._replace(variation=xp.where(afresh, variation, scales.variation)),
        penalty=state.penalty.reset(trial, sizes, variation, state.restarts.number > 0),
        search=state.search._replace(radius=line_search.FIRST_RADIUS),
        cycle=cycle._replace(first_iteration=state.iterations, first_value=trial.value, idle=0),
    )


def _direction(goal: Goal, state: State) -> State:
    elastic = state.penalty.elastic
    state = direction.solve_programme(goal, state)
    state = direction.steer_penalty(goal, state)
    state = direction.plan_search(goal, state)
    state, over = direction.review_cycle(goal, state, state.penalty.elastic > elastic)
    return state._replace(
        stage=xp.where(over, integer(Stage.END_CYCLE), integer(Stage.LINE_SEARCH))
    )


def _line_search(goal: Goal, trial: Point, has_slopes: Field, state: State) -> State:
    judgement, search = acceptance.judge(goal, trial, state), state.search
    useful = judgement.accepted & search.was_useful(judgement.credited)
    noise = when(
        ~useful & has_slopes, partial(acceptance.more_noise, goal, trial, state), state.noise
    )
    state = state._replace(
        noise=xp.where(useful, 0, noise), search=search._replace(trials=search.trials + 1)
    )

    def accept(state: State) -> State:
        taken = acceptance.take(goal, trial, judgement.credited, state)
        return taken._replace(stage=Stage.DIRECTION)

    def refuse(state: State) -> State:
        has_failed = state.search.has_failed(judgement.gain)
        stage = xp.where(has_failed, Stage.END_CYCLE, Stage.LINE_SEARCH)
        return state._replace(stage=stage, search=acceptance.retry(judgement, state))

    return either(judgement.accepted, accept, refuse, state)


def _test(goal: Goal, probe: Point, state: State) -> State:
    change = xp.where(xp.isfinite(probe.value), state.gradient_change(probe), xp.nan)
    return state._replace(
        probes=probes.record(verdict.iterate(goal, state), state.probes, probe.x, change)
    )


def _next_probe(goal: Goal, state: State) -> State:
    iterate = verdict.iterate(goal, state)
    return either(
        state.probes.are_wanted(iterate),
        lambda state: state._replace(probes=probes.aim(iterate, state.probes)),
        lambda state: state._replace(stage=Stage.VERDICT),
        state,
    )


def _verdict(goal: Goal, state: State) -> State:
    ruling = verdict.weigh(goal, state)

    def restart(state: State) -> State:
        return verdict.restart(goal, ruling, state)._replace(stage=Stage.BEGIN_CYCLE, tries=0)

    state = state._replace(optimality=ruling.test.optimality)
    return either(ruling.ends, partial(verdict.end, ruling), restart, state)
