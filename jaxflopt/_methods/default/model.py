"""What the solver sees at a point, which depends on the cycle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core import least_pth, scaling
from jaxflopt._core.arrays import all_finite, integer
from jaxflopt._core.optimality import Standard
from jaxflopt._problem import Linear, Problem

_COSTLY_JACOBIAN = 3e8  # entries times passes


class Point(NamedTuple):
    x: Array
    errors: Array
    objective: Linear  # the rows whose maximum is minimised in this cycle
    constraints: Linear
    value: Array  # that maximum
    feasible: Array


class Smoothing(NamedTuple):
    """The objective of a cycle: least pth above ``level``, or with p = inf the errors as they are.

    Measuring from a level near the errors makes a given p smooth them as much whatever constant
    they share.
    """

    p: Array
    level: Array

    @classmethod
    def near(cls, problem: Problem, errors: Array, p: Array) -> "Smoothing":
        if problem.absolute or problem.p is not None:
            return cls(p, jnp.zeros_like(p))
        return cls(p, jnp.max(errors) - scaling.spread(errors))


def num_objective_rows(problem: Problem) -> int:
    return problem.num_rows if problem.p is None else 1


def blank(problem: Problem, x: Array, errors: Array) -> Point:
    def zeros(rows: int) -> Linear:
        return Linear(jnp.zeros(rows, x.dtype), jnp.zeros((rows, len(x)), x.dtype))

    objective, constraints = zeros(num_objective_rows(problem)), zeros(problem.num_constraints)
    return Point(x, errors, objective, constraints, jnp.zeros((), x.dtype), jnp.zeros((), bool))


def has_costly_jacobian(problem: Problem) -> bool:
    """Whether a least pth cycle should take just its gradient, at the price of more code."""
    work = problem.errors.size * problem.size * problem.jacobian_cost
    costly = work > _COSTLY_JACOBIAN or not problem.errors.modes.batched
    return costly and problem.gradient_cost < problem.jacobian_cost


def cost(problem: Problem, smoothing: Smoothing) -> Array:
    """The evaluations that ``evaluate`` counts as."""
    if problem.p is not None:
        return integer(problem.gradient_cost)
    smooth_cost = problem.gradient_cost if has_costly_jacobian(problem) else problem.jacobian_cost
    return integer(jnp.where(smoothing.p < jnp.inf, smooth_cost, problem.jacobian_cost))


def evaluate(
    problem: Problem, x: Array, smoothing: Smoothing, standard: Standard, typical: Array
) -> Point:
    """The point at ``x``. Its value is NaN if anything there is not finite."""
    smooth = smoothing.p < jnp.inf
    if problem.p is not None:
        errors, objective = _gradient_only(problem, x, smoothing)
    elif has_costly_jacobian(problem):
        errors, objective = jax.lax.cond(
            smooth, lambda: _gradient_only(problem, x, smoothing), lambda: problem.linearise(x)
        )
    else:
        errors, rows = problem.linearise(x)
        objective = rows
        if problem.errors.size > 1:
            objective = jax.lax.cond(smooth, lambda: _smoothed(rows, smoothing), lambda: rows)
    constraints = problem.linearise_constraints(x)
    finite = all_finite(errors, objective.jacobian, *constraints)
    value = jnp.where(finite, jnp.max(objective.values), jnp.nan)
    variations = jnp.abs(constraints.jacobian) @ standard.sizes(x, typical)
    feasible = standard.feasible(constraints.values, variations)
    return Point(x, errors, objective, constraints, value, feasible)


def _smoothed(rows: Linear, smoothing: Smoothing) -> Linear:
    value, weights = least_pth.value_and_weights(rows.values - smoothing.level, smoothing.p)
    return _single_row(len(rows.values), value + smoothing.level, weights @ rows.jacobian)


def _gradient_only(problem: Problem, x: Array, smoothing: Smoothing) -> tuple[Array, Linear]:
    def objective(errors: Array) -> Array:
        if problem.p is not None:
            return problem.smooth_value(errors, smoothing.p)
        above = problem.rows(errors) - smoothing.level
        return least_pth.objective(above, smoothing.p) + smoothing.level

    errors, row = problem.linearise_smooth(x, objective)
    return errors, _single_row(num_objective_rows(problem), row.values[0], row.jacobian[0])


def _single_row(rows: int, value: Array, gradient: Array) -> Linear:
    """One function in the place of many, with the others switched off."""
    first = jnp.arange(rows) == 0
    return Linear(jnp.where(first, value, -jnp.inf), jnp.where(first[:, None], gradient, 0))
