"""The search direction, from the quadratic programme in its elastic form (section 18.5).

It minimises the linear model of the merit plus the estimated curvature. Directions are *whitened*:
the move in x is ``factor @ z``, and in z the Hessian estimate is the identity.
"""

from typing import NamedTuple

from jax import Array

from jaxflopt._core import quadratic
from jaxflopt._core.arrays import all_finite, pick, product
from jaxflopt._core.executor import xp
from jaxflopt._methods.default.model import Point
from jaxflopt._methods.default.penalty import Penalty
from jaxflopt._problem.problem import Problem


class Direction(NamedTuple):
    z: Array
    multipliers: tuple[Array, Array]  # of the objective's rows, and of the constraints' rows
    active_bounds: Array
    decrease: Array  # of the objective, by the linear model
    violation: Array  # that the linear model leaves
    rows: Array  # the active set, and how to correct for it; see ``quadratic.Answer``
    responses: Array

    @classmethod
    def blank(cls, problem: Problem, point: Point) -> "Direction":
        n, rows = problem.size, point.objective.values
        return cls(
            z=xp.zeros_like(point.x),
            multipliers=(xp.zeros_like(rows), xp.zeros_like(point.constraints.values)),
            active_bounds=xp.zeros(2 * n * problem.bounded, bool),
            decrease=xp.zeros_like(point.value),
            violation=xp.zeros_like(point.value),
            rows=xp.zeros(n + 2, xp.int32),
            responses=xp.zeros((n + 2, n), rows.dtype),
        )


def find(
    problem: Problem, point: Point, factor: Array, penalty: Penalty, last: Direction
) -> Direction:
    """The direction from ``point``, which is zero if the programme overflows."""
    objective, constraints, units = point.objective, point.constraints, penalty.units
    rounding = 2 * problem.eps * xp.abs(point.x)

    def rows(offsets: Array, jacobian: Array, multipliers: Array) -> quadratic.Rows:
        return quadratic.Rows(
            offsets=offsets,
            normals=product(factor.T, jacobian.T),
            tolerance=xp.abs(jacobian) @ rounding,
            favoured=multipliers > 0,
        )

    answer = quadratic.solve(
        rows(objective.values - point.value, objective.jacobian, last.multipliers[0]),
        rows(
            constraints.values / units, constraints.jacobian / units[:, None], last.multipliers[1]
        ),
        quadratic.bound_rows(problem.room(point.x), factor, last.active_bounds),
        penalty.elastic,
    )
    of_errors, of_constraints, of_bounds = answer.multipliers
    of_errors, of_constraints = of_errors / xp.sum(of_errors), problem.net(of_constraints / units)
    if problem.num_constraints:
        # Where the objective has no slope, a feasible point needs no multipliers. The programme's
        # would be nothing but its own last correction.
        flat = point.feasible & xp.all(of_errors @ objective.jacobian == 0)
        of_constraints = xp.where(flat, 0, of_constraints)
    return Direction(
        z=xp.where(all_finite(answer.z), answer.z, 0),
        multipliers=(of_errors, of_constraints),
        active_bounds=of_bounds > 0,
        decrease=-answer.maximum,
        violation=answer.violation,
        rows=answer.rows,
        responses=answer.responses,
    )


def second_order_correction(
    direction: Direction, penalty: Penalty, point: Point, trial: Point, length: Array
) -> tuple[Array, Array]:
    """The whitened move that would bring the active rows at a trial back on to their linear
    models, and the merit to expect there (section 15.6)."""
    of_errors, of_constraints = direction.multipliers
    left = 1 - length

    def offsets(point: Point) -> Array:
        return xp.where(point.objective.values > -xp.inf, point.objective.values - point.value, 0)

    errors = offsets(trial) - left * offsets(point)
    constraints = trial.constraints.values - left * point.constraints.values
    constraints = constraints - length * direction.violation * penalty.units
    misses = xp.concatenate([errors, constraints / penalty.units, xp.zeros_like(left)[None]])
    move = -xp.where(direction.rows >= 0, pick(misses, direction.rows), 0) @ direction.responses
    violation = left * penalty.violation(point) + length * direction.violation
    value = trial.value + of_errors @ errors + of_constraints @ constraints
    return move, value + penalty.weight * violation
