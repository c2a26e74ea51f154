"""The typical size of each variable, in the caller's units.

A start gives it away, unless it is 0 or too small to matter. Then the size is how far the variable
must move to change the errors by their own size, judged by their slope, and checked by probing
their curvature, since a slope may vanish by chance.
"""

from jax import Array

from jaxflopt._core.arrays import irregular, largest, quotient
from jaxflopt._core.executor import xp
from jaxflopt._problem.problem import Linear, Problem

PROBE = 1e-4  # the relative distance of a probe: local, yet well above rounding in float32 too

_MOST_CHANGE = 1 / PROBE  # of a size, so that the next probe stays within the last size
_AGREEMENT = 10.0  # of two estimates: a size is needed only to its order of magnitude
_ROUNDING = 1e-14  # a slope below this is more likely a rounded 0 than a sign of large units
_WEAK = 0.01  # a variable whose whole size moves the errors by less is in doubt


def nearby(problem: Problem, x: Array, distances: Array) -> Array:
    """A point close to ``x``, within the bounds, in no special direction."""
    move = distances.astype(x.dtype) * irregular(len(x), x.dtype)
    if problem.bounded:
        move = xp.where((x + move < problem.lower) | (x + move > problem.upper), -move, move)
    return problem.clip(x + move)


def spread(values: Array) -> Array:
    """The size of a set of errors, as far as possible without any constant that they share."""
    top = xp.max(values)
    if len(values) == 1:
        return xp.abs(top)
    # A range below a millionth of the errors is a tie, and says nothing of their size.
    lowest = xp.min(xp.where(values > -xp.inf, values, top))
    return xp.where(top - lowest > 1e-6 * xp.abs(top), top - lowest, xp.abs(top))


def _rates(
    x: Array, objective: Linear, constraints: Linear, matrices: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The largest entry in each column of two matrices, each row in its function's own units."""
    error_unit = xp.maximum(spread(objective.values), largest(objective.jacobian * x))
    units = xp.maximum(xp.abs(constraints.values), largest(constraints.jacobian * x, axis=1))
    return (
        quotient(largest(matrices[0], axis=0), error_unit),
        largest(quotient(matrices[1], units[:, None]), axis=0),
    )


def _slopes(x: Array, objective: Linear, constraints: Linear) -> Array:
    of_errors, of_constraints = _rates(
        x, objective, constraints, (objective.jacobian, constraints.jacobian)
    )
    return xp.where(of_errors > 0, of_errors, of_constraints)


def _within_bounds(problem: Problem, x: Array, sizes: Array) -> Array:
    if problem.bounded:
        width = problem.upper - problem.lower
        sizes = xp.where(width > 0, xp.minimum(sizes, width), sizes)
    return sizes


def guess(
    problem: Problem, x: Array, objective: Linear, constraints: Linear
) -> tuple[Array, Array]:
    """Sizes from the start alone, and which of them are in doubt."""
    slopes = _slopes(x, objective, constraints)
    by_slope = xp.where(slopes > _ROUNDING, 1 / slopes, 1)
    sizes = _within_bounds(problem, x, xp.where(x != 0, xp.abs(x), by_slope))
    return sizes, slopes * xp.abs(x) < _WEAK


def revise(
    problem: Problem,
    x: Array,
    objective: Linear,
    constraints: Linear,
    sizes: Array,
    changes: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Better sizes, from the changes of both Jacobians over a probe, and whether they held."""
    slopes = _slopes(x, objective, constraints)
    of_errors, of_constraints = _rates(x, objective, constraints, changes)
    curvatures = xp.where(of_errors > 0, of_errors, of_constraints) * sizes / PROBE
    effect = xp.maximum(slopes * sizes, xp.sqrt(curvatures))  # of a move by ``sizes``
    wanted = xp.where(x == 0, 1, _WEAK)
    revised = sizes * xp.minimum(quotient(wanted, effect, 1), _MOST_CHANGE)
    revised = xp.where(xp.isfinite(effect), revised, sizes / _MOST_CHANGE)
    # A start is evidence too: it is overruled only upwards, and within reason.
    ceiling = xp.where(x == 0, xp.inf, xp.maximum(1, _MOST_CHANGE * xp.abs(x)))
    revised = _within_bounds(problem, x, xp.clip(revised, xp.abs(x), ceiling))
    return revised, xp.all((revised < _AGREEMENT * sizes) & (sizes < _AGREEMENT * revised))


def used(of_errors: Array, of_constraints: Array) -> Array:
    """Which variables have an entry in either of two Jacobians."""
    return xp.any(of_errors != 0, axis=0) | xp.any(of_constraints != 0, axis=0)
