"""The stages that begin a run and a cycle."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import either
from jaxflopt._methods import scaling
from jaxflopt._methods.common import stop_if
from jaxflopt._methods.default import direction, metric
from jaxflopt._methods.default.model import Point
from jaxflopt._methods.default.state import Goal, Stage, State
from jaxflopt._problem.status import Reason

_MOST_PROBES = 6
_FIRST_RADIUS = 2.0


def _if_finite(trial: Point, update: Callable[[State], State], state: State) -> State:
    """Otherwise the stage stays as it is, and so tries a point nearby."""

    def wait(state: State) -> State:
        reason = jnp.where(state.iterations > 0, Reason.STALLED, Reason.NONFINITE)
        return state._replace(reason=stop_if(state.tries >= _MOST_PROBES, reason, state.reason))

    return either(jnp.isfinite(trial.value), update, wait, state)


def begin(goal: Goal, trial: Point, state: State) -> State:
    """Size the variables from the start."""

    def update(state: State) -> State:
        objective, constraints = trial.objective, trial.constraints
        typical, doubtful = scaling.guess(goal.problem, trial.x, objective, constraints)
        used = scaling.used(objective.jacobian, constraints.jacobian)
        return state._replace(
            stage=jnp.where(jnp.any(doubtful), Stage.CALIBRATE, Stage.CLOSE),
            tries=0,
            point=trial,
            scales=state.scales._replace(typical=typical, used=used),
        )

    return _if_finite(trial, update, state)


def calibrate(goal: Goal, trial: Point, state: State) -> State:
    """Revise the sizes by a probe, until they hold."""
    problem, point, scales = goal.problem, state.point, state.scales
    of_objective = trial.objective.jacobian - point.objective.jacobian
    changes = (
        jnp.where(jnp.isfinite(trial.value), of_objective, jnp.inf),
        trial.constraints.jacobian - point.constraints.jacobian,
    )
    typical, held = scaling.revise(
        problem, point.x, point.objective, point.constraints, scales.typical, changes
    )
    used = scales.used | scaling.used(*changes)
    flat = ~jnp.any(used) & jnp.any(trial.x != point.x) & (problem.num_constraints == 0)
    return state._replace(
        stage=jnp.where(held | (state.tries >= _MOST_PROBES), Stage.CLOSE, Stage.CALIBRATE),
        reason=stop_if(flat, Reason.FLAT, state.reason),
        scales=scales._replace(typical=typical, used=used),
    )


def open_cycle(goal: Goal, trial: Point, state: State) -> State:
    """Set the penalty for a cycle's first point, and the metric too if the cycle starts afresh."""

    def update(state: State) -> State:
        state = state._replace(point=trial)
        problem, scales, cycle, sizes = goal.problem, state.scales, state.cycle, state.sizes
        variation = trial.variation(sizes)
        variation = jnp.where(variation > 0, variation, scales.variation)
        movable = jnp.where(problem.lower < problem.upper, sizes, 0) if problem.bounded else sizes
        factor = metric.initial(movable, variation, scales.used)
        price = direction.PRICE_MARGIN * variation
        # If an earlier attempt lost the constraints, they now come first.
        weight = jnp.where((state.retries.total > 0) & ~trial.feasible, price, variation)
        penalty = direction.rescaled(state.penalty, trial, sizes, afresh=True)
        first = cycle.fresh | (cycle.number == 0)
        return state._replace(
            stage=Stage.PLAN,
            factor=jnp.where(cycle.fresh, factor, state.factor),
            scales=scales._replace(variation=jnp.where(first, variation, scales.variation)),
            penalty=penalty._replace(weight=weight, price=price),
            search=state.search._replace(radius=_FIRST_RADIUS),
            cycle=cycle._replace(
                first_iteration=state.iterations,
                first_value=trial.value,
                idle=0,
                least_descent=jnp.inf,
            ),
        )

    return _if_finite(trial, update, state)


def recall(goal: Goal, memory: Array, state: State) -> State:
    """A warm start: go straight to the last p, with an earlier solve's metric and sizes."""
    smoothing = state.cycle.smoothing._replace(p=goal.last_p)
    return state._replace(
        stage=Stage.OPEN,
        factor=memory[:-1],
        scales=state.scales._replace(typical=memory[-1], used=True),
        cycle=state.cycle._replace(number=0, smoothing=smoothing, fresh=False),
    )
