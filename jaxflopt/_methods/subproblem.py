"""The quadratic programme at a point, in its elastic form (Nocedal and Wright, section 18.5).

It minimises the linear model of the merit plus the estimated curvature. Directions are *whitened*:
the move in x is ``factor @ z``, and in z the Hessian estimate is the identity.
"""

from typing import NamedTuple

from jax import Array

from jaxflopt._core import quadratic
from jaxflopt._core.arrays import all_finite, product, quotient
from jaxflopt._core.executor import xp
from jaxflopt._problem.problem import Linear, Problem


class Direction(NamedTuple):
    z: Array
    multipliers: tuple[Array, Array]  # of the objective's rows, and of the constraints' rows
    bound_multipliers: Array  # in the order of ``Problem.room``
    decrease: Array  # of the objective, by the linear model
    violation: Array  # that the linear model leaves
    active: quadratic.ActiveSet

    @property
    def violation_price(self) -> Array:
        """More than a unit of violation could take off the value."""
        total = 2 * xp.sum(self.multipliers[1])
        return xp.where(xp.isfinite(total), total, 0)

    @classmethod
    def blank(cls, problem: Problem, x: Array) -> "Direction":
        def zeros(*shape: int) -> Array:
            return xp.zeros(shape, x.dtype)

        n = problem.size
        return cls(
            z=zeros(n),
            multipliers=(zeros(problem.num_objectives), zeros(problem.num_constraints)),
            bound_multipliers=zeros(2 * n * problem.bounded),
            decrease=zeros(),
            violation=zeros(),
            active=quadratic.ActiveSet(xp.zeros(n + 2, xp.int32), zeros(n + 2), zeros(n + 2, n)),
        )


def solve(
    problem: Problem,
    x: Array,
    rows: tuple[Linear, Linear],
    factor: Array,
    units: Array,
    penalty: Array,
    last: Direction,
    inexactness: float = 0.0,
) -> Direction:
    """The direction from ``x``, for the objective's and the constraints' ``rows``, and a
    ``penalty`` on violations in their ``units``. It is zero if the programme overflows. See
    ``quadratic.solve`` for the ``inexactness``."""
    (objective, constraints), rounding = rows, 2 * problem.eps * xp.abs(x)

    def group(offsets: Array, jacobian: Array, multipliers: Array) -> quadratic.Rows:
        return quadratic.Rows(
            offsets=offsets,
            normals=product(factor.T, jacobian.T),
            tolerance=xp.abs(jacobian) @ rounding,
            favoured=multipliers > 0,
        )

    answer = quadratic.solve(
        group(objective.values - xp.max(objective.values), objective.jacobian, last.multipliers[0]),
        group(
            constraints.values / units, constraints.jacobian / units[:, None], last.multipliers[1]
        ),
        quadratic.bound_rows(problem.room(x), factor, last.bound_multipliers > 0),
        penalty,
        inexactness,
    )
    of_errors, of_constraints, of_bounds = answer.multipliers
    return Direction(
        z=xp.where(all_finite(answer.z), answer.z, 0),
        multipliers=(of_errors / xp.sum(of_errors), problem.net(of_constraints / units)),
        bound_multipliers=of_bounds,
        decrease=-answer.maximum,
        violation=answer.violation,
        active=answer.active,
    )


def normal_part(direction: Direction) -> Direction:
    """The move on to the active set, without that along it."""
    active = direction.active
    free = xp.where(active.rows[:, None] < 0, active.responses, 0)
    shares = quotient(free @ direction.z, xp.sum(free**2, axis=1))
    return direction._replace(z=direction.z - shares @ free)


def without_idle_multipliers(direction: Direction, objective: Linear, feasible: Array) -> Direction:
    """Where the objective has no slope, a feasible point needs no multipliers for its constraints.
    The programme's would be nothing but its own last correction."""
    of_errors, of_constraints = direction.multipliers
    flat = feasible & xp.all(of_errors @ objective.jacobian == 0)
    return direction._replace(multipliers=(of_errors, xp.where(flat, 0, of_constraints)))
