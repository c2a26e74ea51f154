"""Planning a step from the current point, or finding that the cycle is over."""

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import largest, quotient
from jaxflopt._methods import optimality
from jaxflopt._methods.common import has_run_away, stop_if
from jaxflopt._methods.default import direction
from jaxflopt._methods.default.model import Point
from jaxflopt._methods.default.state import Goal, Stage, State
from jaxflopt._problem.status import Reason

_MOST_IDLE = 4
_MOST_NEARING_STEPS = 4
_SECOND_CARE = 20
_NEAR = 0.3  # a smooth cycle ends once a step promises less than this share of its gain so far


def plan(goal: Goal, state: State) -> State:
    problem, point, price = goal.problem, state.point, state.penalty.price
    penalty = direction.rescaled(state.penalty, point, state.sizes, afresh=False)
    step = direction.plan(problem, point, state.factor, penalty, state.plan)
    if problem.num_constraints:
        step = _idle_constraints(point, step)
    balance = optimality.balance(
        problem, point.x, point.objective, point.constraints, step.multipliers
    )
    move = state.factor @ step.z
    length = jnp.minimum(1, quotient(state.search.radius, largest(move / state.sizes), 1))
    search = state.search._replace(
        length=length,
        first_length=length,
        bend=jnp.zeros_like(move),
        corrections=jnp.zeros_like(state.tries),
        excess=jnp.full_like(length, jnp.inf),
        fall=jnp.maximum(step.fall, 0),
        rounding=optimality.rounding(problem, point.x, balance),
    )
    state = state._replace(plan=step, balance=balance, penalty=penalty, search=search)
    if problem.num_constraints:
        state = _with_constraints(goal, state)

    state, accurate = _measure(goal, state)
    sizes = goal.standard.sizes(point.x, state.scales.typical)
    stuck = (largest(move / sizes) <= problem.eps**0.8) | (state.cycle.idle >= _MOST_IDLE)
    # A higher price may yet find a way towards the constraints.
    stuck &= point.feasible | (step.violation == 0) | (state.penalty.price <= price)
    away = has_run_away(point.x, point.value, state.scales.typical)
    over = accurate | stuck | away | _is_near_enough(goal, state)
    return state._replace(
        stage=jnp.where(over, Stage.CLOSE, Stage.SEARCH),
        reason=stop_if(away & point.feasible, Reason.UNBOUNDED, state.reason),
        tries=0,
    )


def _idle_constraints(point: Point, step: direction.Plan) -> direction.Plan:
    """Where the objective has no slope, a feasible point needs no multipliers for its constraints.
    The programme's would be nothing but its own last correction."""
    of_errors, of_constraints = step.multipliers
    level = point.feasible & jnp.all(of_errors @ point.objective.jacobian == 0)
    return step._replace(multipliers=(of_errors, jnp.where(level, 0, of_constraints)))


def _with_constraints(goal: Goal, state: State) -> State:
    """Steer the penalty, and add the violation's part to the merit's fall and rounding."""
    point, step, eps = state.point, state.plan, goal.problem.eps
    variation = point.variation(state.sizes)
    variation = jnp.maximum(variation, 1e-3 * state.scales.variation)
    penalty = direction.steered(state.penalty, point, step, variation, eps)
    fall = step.fall + penalty.weight * (penalty.violation(point) - step.violation)
    values, jacobian = point.constraints
    noise = 4 * eps * (jnp.abs(values) + jnp.abs(jacobian) @ jnp.abs(point.x))
    noise = largest(jnp.where(values > -noise, noise / penalty.units, 0))
    search = state.search._replace(
        fall=jnp.maximum(fall, 0), rounding=state.search.rounding + penalty.weight * noise
    )
    return state._replace(penalty=penalty, search=search)


def _measure(goal: Goal, state: State) -> tuple[State, Array]:
    """Whether both the promised fall and the residual are within ``tol``.

    Near a smooth minimum the value stops showing progress long before the gradient does, so a
    falling residual also counts as progress.
    """
    problem, point, cycle, search = goal.problem, state.point, state.cycle, state.search
    gains = optimality.descent(problem, point.x, state.scales.typical, state.balance.gradient)
    descent, variation = jnp.sum(gains), state.balance.terms @ state.sizes
    scale = jnp.minimum(jnp.abs(point.value), jnp.maximum(variation, state.scales.variation))
    accurate = (
        point.feasible
        & (search.fall <= goal.tol * scale + search.rounding)
        & (descent <= goal.tol**optimality.RESIDUAL_POWER * scale + 10 * problem.eps * variation)
    )
    cycle = cycle._replace(
        idle=jnp.where(descent < cycle.least_descent / 2, 0, cycle.idle),
        least_descent=jnp.minimum(descent, cycle.least_descent),
    )
    return state._replace(cycle=cycle, optimality=quotient(descent, scale, jnp.inf)), accurate


def _is_near_enough(goal: Goal, state: State) -> Array:
    """A cycle before the last only has to find the neighbourhood and some of the curvature.

    After an attempt has failed, it takes more care.
    """
    cycle, value = state.cycle, state.point.value
    gained = jnp.minimum(jnp.abs(cycle.first_value - value), jnp.abs(value - cycle.smoothing.level))
    steps = state.iterations - cycle.first_iteration
    care = jnp.where(state.retries.total > 0, _SECOND_CARE, 1)
    near = (care**2 * state.search.fall <= _NEAR * gained) | (steps >= care * _MOST_NEARING_STEPS)
    return near & (cycle.smoothing.p < goal.last_p)
