"""The step from a point, and the merit by which its trials are judged.

The merit is Bandler and Charalambous's exact penalty: the worst error plus a weight times the worst
violation, with each constraint in its own units. A step minimises the linear model of that merit
plus the estimated curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxflopt._core import quadratic
from jaxflopt._core.arrays import all_finite, largest, pick, product, select
from jaxflopt._methods.default.model import Point
from jaxflopt._problem.problem import Problem

PRICE_MARGIN = 100.0

_PRICE_STEP = 10.0
_WEIGHT_MARGIN = 1.5
_DRIFT = 10.0
_ENOUGH_RELIEF = 0.1  # a step should leave no more than this share of the violation


class Penalty(NamedTuple):
    units: Array  # of each constraint
    weight: Array  # of the violation in the merit: as low as keeps the penalty exact
    price: Array  # of the violation in the step: high, so that steps meet the constraints

    def violation(self, point: Point) -> Array:
        return largest(jnp.maximum(point.constraints.values / self.units, 0))

    def merit(self, point: Point) -> Array:
        return point.value + self.weight * self.violation(point)


class Plan(NamedTuple):
    z: Array  # the step, whitened
    multipliers: tuple[Array, Array]  # of the objective's rows, and of the constraints' rows
    held: Array  # which bounds the step runs into
    fall: Array  # of the objective, by the linear model
    violation: Array  # that the linear model leaves
    rows: Array  # the active set, and how to correct for it; see ``quadratic.Answer``
    responses: Array

    @classmethod
    def blank(cls, problem: Problem, point: Point) -> "Plan":
        n, rows = problem.size, point.objective.values
        zero = jnp.zeros_like(point.value)
        return cls(
            z=jnp.zeros_like(point.x),
            multipliers=(jnp.zeros_like(rows), jnp.zeros_like(point.constraints.values)),
            held=jnp.zeros(2 * n * problem.bounded, bool),
            fall=zero,
            violation=zero,
            rows=jnp.zeros(n + 2, jnp.int32),
            responses=jnp.zeros((n + 2, n), rows.dtype),
        )


def plan(problem: Problem, point: Point, factor: Array, penalty: Penalty, last: Plan) -> Plan:
    """The step from ``point``, which is zero if the programme overflows."""
    x, units = point.x, penalty.units
    rounding = 2 * problem.eps * jnp.abs(x)

    def rows(offsets: Array, jacobian: Array, favoured: Array) -> quadratic.Rows:
        slop = jnp.abs(jacobian) @ rounding
        return quadratic.Rows(offsets, product(factor.T, jacobian.T), slop, favoured)

    objective, constraints = point.objective, point.constraints
    answer = quadratic.solve(
        rows(objective.values - point.value, objective.jacobian, last.multipliers[0] > 0),
        rows(
            constraints.values / units,
            constraints.jacobian / units[:, None],
            last.multipliers[1] > 0,
        ),
        quadratic.bound_rows(problem.room(x), factor, last.held),
        penalty.price,
    )
    of_errors, of_constraints, of_bounds = answer.multipliers
    return Plan(
        z=jnp.where(all_finite(answer.z), answer.z, 0),
        multipliers=(of_errors / jnp.sum(of_errors), problem.net(of_constraints / units)),
        held=of_bounds > 0,
        fall=-answer.level,
        violation=answer.violation,
        rows=answer.rows,
        responses=answer.responses,
    )


def correction(
    plan: Plan, penalty: Penalty, point: Point, trial: Point, length: Array
) -> tuple[Array, Array]:
    """The whitened move that would bring the active rows at a trial back on to their linear
    models, and the merit to expect there."""
    of_errors, of_constraints = plan.multipliers
    left = 1 - length

    def offsets(point: Point) -> Array:
        return jnp.where(point.objective.values > -jnp.inf, point.objective.values - point.value, 0)

    errors = offsets(trial) - left * offsets(point)
    constraints = trial.constraints.values - left * point.constraints.values
    constraints -= length * plan.violation * penalty.units
    misses = jnp.concatenate([errors, constraints / penalty.units, jnp.zeros_like(left)[None]])
    move = -jnp.where(plan.rows >= 0, pick(misses, plan.rows), 0) @ plan.responses
    violation = left * penalty.violation(point) + length * plan.violation
    value = trial.value + of_errors @ errors + of_constraints @ constraints
    return move, value + penalty.weight * violation


def rescaled(penalty: Penalty, point: Point, sizes: Array, afresh: bool) -> Penalty:
    """New units for constraints that have outgrown theirs. Small changes would upset the merit."""
    constraints = point.constraints
    units = jnp.maximum(jnp.abs(constraints.values), jnp.abs(constraints.jacobian) @ sizes)
    drift = jnp.maximum(units / penalty.units, penalty.units / units)
    stale = (units > 0) & (afresh | (drift > _DRIFT))
    return penalty._replace(units=jnp.where(stale, units, penalty.units))


def steered(penalty: Penalty, point: Point, plan: Plan, variation: Array, eps: float) -> Penalty:
    """The penalty after a plan: a weight above its multipliers, and a price that will do."""
    demand = plan.multipliers[1] @ penalty.units
    needed = _WEIGHT_MARGIN * demand
    met = penalty._replace(
        weight=jnp.minimum(jnp.maximum(needed, (penalty.weight + needed) / 2), penalty.price),
        price=jnp.maximum(
            PRICE_MARGIN * jnp.maximum(variation, demand), penalty.price / _PRICE_STEP
        ),
    )
    too_cheap = plan.violation > _ENOUGH_RELIEF * penalty.violation(point)
    may_rise = penalty.price < variation / eps**0.75
    unmet = penalty._replace(
        weight=penalty.price, price=penalty.price * jnp.where(too_cheap & may_rise, _PRICE_STEP, 1)
    )
    return select(plan.violation > 100 * eps, unmet, met)
