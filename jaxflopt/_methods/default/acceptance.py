"""What the stage LINE_SEARCH does with a trial: ``take`` the step to it, or ``retry``. Its *gain*
is the fall of the merit."""

from functools import partial

from jax import Array

from jaxflopt._core.control import either
from jaxflopt._core.executor import xp
from jaxflopt._methods.default import curvature, cycles, line_search, model, valley
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal, Point
from jaxflopt._methods.default.state import State


def take(goal: Goal, trial: Point, gain: Array, state: State) -> State:
    """Move to the trial, and learn the curvature on the way."""
    search, cycle = state.search, state.cycle
    first = cycle.resets_curvature & (state.iterations == cycle.first_iteration)
    step, change = search.step(state.direction), state.gradient_change(trial)
    scales = state.scales
    if goal.problem.num_constraints:  # a start outside them may have a value of 0
        reference = xp.where(scales.reference > 0, scales.reference, xp.abs(trial.value))
        scales = scales._replace(reference=reference)
    return state._replace(
        scales=scales,
        iterations=state.iterations + 1,
        point=trial,
        factor=curvature.updated(state.factor, step, change, first, search.was_whole(gain)),
        search=search._replace(radius=search.next_radius((trial.x - state.point.x) / state.sizes)),
        cycle=cycle._replace(
            idle=xp.where(search.was_useful(gain), 0, cycle.idle + 1),
            damping=valley.next_damping(cycle.damping, search),
        ),
    )


def retry(goal: Goal, trial: Point, gain: Array, state: State) -> LineSearch:
    """The search, with its step corrected if that may help, and else shortened."""
    point, penalty = state.point, state.penalty
    if not cycles.has_valleys(goal):
        return line_search.shortened(state.search, gain)

    def in_valley(search: LineSearch) -> LineSearch:
        move, sizes = state.factor @ search.step(state.direction), goal.movable(state.sizes)
        correction = partial(
            valley.correction, point, trial, move, penalty, sizes, search.predicted
        )
        return line_search.corrected_in_valley(search, gain, correction)

    def elsewhere(search: LineSearch) -> LineSearch:
        return line_search.corrected(search, state.direction, penalty, point, trial)

    return either(state.cycle.damping > 0, in_valley, elsewhere, state.search)


def more_noise(goal: Goal, trial: Point, state: State, noise: Array) -> Array:
    """A trial that gains nothing may show that the errors are noisy."""
    point, of_errors = state.point, state.direction.multipliers[0]
    variation = xp.minimum(state.balance.slopes @ xp.abs(point.x), state.scales.reference)
    met = model.noise_between(goal, point, trial, of_errors, xp.abs(point.value) + variation)
    return xp.maximum(noise, met)
