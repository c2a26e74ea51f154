"""What the solver sees at a point, which depends on the cycle."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.arrays import Field, all_finite, integer, largest, put, when
from jaxflopt._methods import scaling
from jaxflopt._methods.optimality import Standard
from jaxflopt._problem.problem import Linear, Problem


class Point(NamedTuple):
    x: Array
    errors: Array
    objective: Linear  # the rows whose maximum is minimised in this cycle
    constraints: Linear
    value: Array  # that maximum
    feasible: Array

    def variation(self, sizes: Array) -> Array:
        """The most that a row of the objective changes as one variable moves by its size."""
        switched_on = self.objective.values[:, None] > -jnp.inf
        return largest(jnp.where(switched_on, self.objective.jacobian * sizes[None], 0))


class Smoothing(NamedTuple):
    """The objective of a cycle: least pth above ``level``, or with p = inf the errors as they are.

    Measuring from a level near the errors makes a given p smooth them as much whatever constant
    they share.
    """

    p: Field
    level: Array

    @classmethod
    def near(cls, problem: Problem, errors: Array, p: Array) -> "Smoothing":
        if problem.absolute or problem.p is not None:
            return cls(p, jnp.zeros_like(p))
        return cls(p, jnp.max(errors) - scaling.spread(errors))


def blank(problem: Problem, x: Array, errors: Array) -> Point:
    def zeros(rows: int) -> Linear:
        return Linear(jnp.zeros(rows, x.dtype), jnp.zeros((rows, len(x)), x.dtype))

    objective, constraints = zeros(problem.num_objectives), zeros(problem.num_constraints)
    return Point(x, errors, objective, constraints, jnp.zeros((), x.dtype), jnp.zeros((), bool))


def evaluate(
    problem: Problem, x: Array, smoothing: Smoothing, standard: Standard, typical: Array
) -> Point:
    """The point at ``x``. Its value is NaN if anything there is not finite."""
    if problem.p is None:
        errors, objective = problem.linearise(x)
        if problem.errors.size > 1:
            objective = when(smoothing.p < jnp.inf, partial(_smoothed, smoothing), objective)
    else:
        errors, objective = problem.linearise_smooth(
            x, partial(problem.smooth_value, p=smoothing.p)
        )
    constraints = problem.linearise_constraints(x)
    finite = all_finite(errors, objective.jacobian, *constraints)
    value = jnp.where(finite, jnp.max(objective.values), jnp.nan)
    variations = jnp.abs(constraints.jacobian) @ standard.sizes(x, typical)
    feasible = standard.feasible(constraints.values, variations)
    return Point(x, errors, objective, constraints, value, feasible)


def _smoothed(smoothing: Smoothing, rows: Linear) -> Linear:
    """The least pth objective in the first row, with the others switched off."""
    value, weights = least_pth.value_and_weights(rows.values - smoothing.level, smoothing.p)
    values = jnp.where(jnp.arange(len(weights)) == 0, value + smoothing.level, -jnp.inf)
    return Linear(values, put(rows.jacobian, integer(0), weights @ rows.jacobian))
