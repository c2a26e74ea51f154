"""The line search: accept a trial, bend it back on to the active set, or shorten it."""

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import either, largest
from jaxflopt._methods import optimality
from jaxflopt._methods.default import direction, metric
from jaxflopt._methods.default.model import Point
from jaxflopt._methods.default.state import Goal, Stage, State
from jaxflopt._problem.problem import Problem

_SUFFICIENT = 1e-4  # share of the expected gain that a trial must bring
_MOST_TRIALS = 30
_MOST_CORRECTIONS = 4
_PROMISE = 0.1  # share of the expected gain that a correction must hold out
_RADIUS_GROWTH = 4.0
_SLIVER = 1e-3  # a step cut to less than this shows that its direction was no good


def trial(problem: Problem, state: State) -> Array:
    """The point to try. One that misses a bound only by rounding is put on it."""
    x = state.point.x
    move = state.factor @ state.whitened_step
    move = jnp.where(jnp.isfinite(move), move, 0)
    if not problem.bounded:
        return x + move
    near = 100 * jnp.finfo(x.dtype).eps * largest(move / state.sizes) * state.sizes
    near = jnp.minimum(near, 1e-3 * (problem.upper - problem.lower))
    moved = jnp.where(x + move - near <= problem.lower, problem.lower, x + move)
    return jnp.where(moved + near >= problem.upper, problem.upper, moved)


def judge(goal: Goal, trial: Point, state: State) -> State:
    """A trial that is not finite has a gain of NaN, and so is a step too long."""
    search = state.search
    gain = state.penalty.merit(state.point) - state.penalty.merit(trial)
    return either(
        gain >= _SUFFICIENT * search.length * search.fall - search.rounding,
        lambda state: _accept(state, trial, gain),
        lambda state: _reject(goal.problem, state, trial, gain),
        state,
    )


def _accept(state: State, trial: Point, gain: Array) -> State:
    search, cycle = state.search, state.cycle
    gradient = optimality.lagrangian_gradient(
        trial.objective, trial.constraints, state.plan.multipliers
    )
    real, cut = gain > search.rounding, search.length / search.first_length
    first, whole = cycle.fresh & (state.iterations == cycle.first_iteration), real & (cut == 1)
    change = gradient - state.balance.gradient
    moved = _RADIUS_GROWTH * largest((trial.x - state.point.x) / state.sizes)
    return state._replace(
        stage=Stage.PLAN,
        iterations=state.iterations + 1,
        point=trial,
        factor=metric.updated(state.factor, state.whitened_step, change, first, whole),
        search=search._replace(radius=jnp.where(cut < 1, moved, jnp.maximum(search.radius, moved))),
        cycle=cycle._replace(idle=jnp.where(real & (cut > _SLIVER), 0, cycle.idle + 1)),
    )


def _reject(problem: Problem, state: State, trial: Point, gain: Array) -> State:
    search = state.search
    expected = search.length * search.fall
    hopeless = (expected <= search.rounding) & jnp.isfinite(gain) | (state.tries >= _MOST_TRIALS)
    state = state._replace(stage=jnp.where(hopeless, Stage.CLOSE, Stage.SEARCH))

    def shorten(state: State) -> State:
        parabola = expected / (2 * (expected - gain))
        fraction = jnp.where(parabola > 0, jnp.clip(parabola, 0.2, 0.5), 0.25)
        shorter = search._replace(length=search.length * fraction, corrections=0, excess=jnp.inf)
        return state._replace(search=shorter)

    if len(trial.objective.values) + problem.num_constraints == 1:
        return shorten(state)

    # Near a kink a good step can fail only because the kink curves away from it (Maratos's effect).
    move, merit = direction.correction(state.plan, state.penalty, state.point, trial, search.length)
    excess = state.penalty.merit(trial) - merit
    step = state.whitened_step
    promising = (
        (gain + excess > _PROMISE * expected)
        & (excess < search.excess / 2)
        & (search.corrections < _MOST_CORRECTIONS)
        & (move @ move <= step @ step)
        & (move @ move > 0)
    )

    def bend(state: State) -> State:
        bent = search.bend + move / search.length**2
        return state._replace(
            search=search._replace(bend=bent, corrections=search.corrections + 1, excess=excess)
        )

    return either(promising, bend, shorten, state)
