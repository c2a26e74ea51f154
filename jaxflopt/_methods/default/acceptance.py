"""What the stage LINE_SEARCH does with a trial: ``judge`` it, and then ``take`` the step to it, or
``retry``."""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import largest
from jaxflopt._core.control import Field, either, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import scaling
from jaxflopt._methods.default import curvature, cycles, levenberg, line_search, model
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal, Point
from jaxflopt._methods.default.state import State

_TIGHTENING = 0.1  # of the allowed excess at each restart, so that a run which wanders settles


class Judgement(NamedTuple):
    accepted: Field
    gain: Array  # the fall of the merit
    excess: Array  # the further fall that a second-order correction would bring
    correction: Array  # that move, whitened

    @property
    def credited(self) -> Array:
        """The gain of a step that is accepted, with the part that the next step will bring."""
        return self.gain + self.excess


def gain_of(trial: Point, state: State) -> Array:
    """The fall of the merit from the current point to a trial."""
    return state.penalty.merit(state.point) - state.penalty.merit(trial)


def judge(goal: Goal, trial: Point, state: State) -> Judgement:
    """A trial is accepted if it lowers the merit enough, or else if it is a *relaxed* step.

    A good step along a kink can raise the maximum, only because the kink curves away from it. That
    is Maratos's effect. The next step returns to the kink anyway, so this one is taken if it lands
    close by, and if the Lagrangian has curved less than twice as much as was estimated.
    """
    point, penalty, search = state.point, state.penalty, state.search
    gain = gain_of(trial, state)
    plain = Judgement(search.accepts(gain), gain, xp.zeros_like(gain), xp.zeros_like(point.x))
    if not cycles.has_kinks(goal):
        return plain

    def look_closer(plain: Judgement) -> Judgement:
        correction, merit = line_search.second_order_correction(
            state.direction, penalty, point, trial, search.length
        )
        excess, step = penalty.merit(trial) - merit, search.step(state.direction)
        is_close = (excess > 0) & (excess < _allowed_excess(goal, state))
        is_relaxed = is_close & (search.predicted - gain - excess < step @ step)
        return Judgement(is_relaxed, gain, excess, correction)

    return when(~plain.accepted, look_closer, plain)


def _allowed_excess(goal: Goal, state: State) -> Array:
    """The spread of the errors grows as they rise above the best point's, on both sides. That part
    is left out, or relaxed steps could climb for ever."""
    point = state.point
    rise = xp.maximum(point.value - state.best.value, 0) if goal.problem.p is None else 0
    size = xp.minimum(scaling.spread(point.objective.values) - 2 * rise, state.scales.variation)
    share = goal.relaxation * _TIGHTENING ** state.restarts.number.astype(size.dtype)
    return share * size


def take(goal: Goal, trial: Point, gain: Array, state: State) -> State:
    """Move to the trial, and learn the curvature on the way."""
    search, cycle, scales = state.search, state.cycle, state.scales
    if goal.problem.num_constraints:  # a start outside them may have a value of 0
        reference = xp.where(scales.reference > 0, scales.reference, xp.abs(trial.value))
        scales = scales._replace(reference=reference)
    move, change = trial.x - state.point.x, state.gradient_change(trial)
    learnt = _with_curvature(goal, move, change, gain, state)
    return learnt._replace(
        scales=scales,
        iterations=state.iterations + 1,
        point=trial,
        search=search._replace(radius=search.next_radius(move / state.sizes)),
        cycle=learnt.cycle._replace(
            idle=xp.where(search.was_useful(gain), 0, cycle.idle + 1),
            concave=cycle.concave + (move @ change < 0),
        ),
    )


def _with_curvature(goal: Goal, move: Array, change: Array, gain: Array, state: State) -> State:
    """BFGS serves until the cycle is seen to be in a valley, and Levenberg's damping from then."""
    search, cycle, direction = state.search, state.cycle, state.direction

    def by_bfgs(state: State) -> State:
        first = cycle.resets_curvature & (state.iterations == cycle.first_iteration)
        distance = largest(move / state.sizes)
        kink = curvature.Kink(direction.active, distance) if cycles.has_kinks(goal) else None
        step, whole = search.step(direction), search.was_whole(gain)
        return state._replace(
            factor=curvature.updated(state.factor, step, change, first, whole, kink)
        )

    def whole_curvature() -> Array:
        return levenberg.curvature_along(direction.z, state.move / state.sizes)

    def begin_damping(state: State) -> State:
        damping = whole_curvature()
        root = levenberg.first_root(damping, state.sizes)
        return state._replace(root=root, cycle=cycle._replace(damping=damping))

    def damped(state: State) -> State:
        damping = levenberg.next_damping(state.cycle.damping, whole_curvature(), search)
        root = levenberg.updated(state.root, move, change)
        return state._replace(root=root, cycle=cycle._replace(damping=damping))

    if not cycles.has_kinks(goal):
        return by_bfgs(state)
    state = when(cycles.enters_valley(goal, cycle, state.evals), begin_damping, state)
    return either(state.cycle.damping > 0, damped, by_bfgs, state)


def retry(judgement: Judgement, state: State) -> LineSearch:
    """The search, with its step corrected if that may help, and else shortened."""
    _, gain, excess, correction = judgement
    return either(
        state.search.is_worth_correcting(state.direction, gain, excess, correction),
        partial(line_search.corrected, excess=excess, move=correction),
        partial(line_search.shortened, gain=gain),
        state.search,
    )


def more_noise(goal: Goal, trial: Point, state: State, noise: Array) -> Array:
    """A trial that gains nothing may show that the errors are noisy."""
    point, of_errors = state.point, state.direction.multipliers[0]
    variation = xp.minimum(state.balance.slopes @ xp.abs(point.x), state.scales.reference)
    met = model.noise_between(goal, point, trial, of_errors, xp.abs(point.value) + variation)
    return xp.maximum(noise, met)
