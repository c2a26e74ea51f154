"""The optimality conditions on the active set, whose linearisation gives the derivatives.

With the maximum t, and all errors, constraints, bounds and kinks as rows c(x) with multipliers y,
they are

    gradient by x of y . c(x) = 0,    1 - (sum of y over the errors) = 0,
    c_i(x) - (t, if it is an error) = 0 for the active rows,    y_i = 0 for the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._methods.common import Result
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason


class Optimum(NamedTuple):
    x: Array
    maximum: Array
    multipliers: Array


class Facts(NamedTuple):
    """What the solve found out, which a small change of the parameters leaves as it is."""

    active: Array
    weak: Array
    at_lower: Array
    exact: Array  # whether all the errors vanish
    kinks: Array  # the errors of a least pth objective that stay at 0
    failed: Array
    sizes: Array
    variation: Array


def read(problem: Problem, result: Result) -> Facts:
    problem, result = jax.lax.stop_gradient((problem, result))
    x, kinks = result.best.x, _kinks(problem, result)
    rows = _real_rows(problem, kinks, kinks)
    return Facts(
        active=jnp.concatenate([result.active, rows]),
        weak=jnp.concatenate([result.weak, jnp.zeros_like(rows)]),
        at_lower=x - problem.lower <= problem.upper - x,
        exact=result.exact,
        kinks=kinks,
        failed=result.reason != Reason.CONVERGED,
        sizes=result.sizes,
        variation=result.variation,
    )


def _kinks(problem: Problem, result: Result) -> Array:
    """For p < 2 an error at 0 is held there, as if by an equality. So is every error of an exact
    fit, at which every p has the same minimiser, but only p = 2 has a Hessian."""
    sizes = jnp.abs(result.best.errors)
    if problem.p is None:
        return jnp.zeros(0, bool)
    near = sizes < jnp.maximum(result.width, problem.eps**0.5 * jnp.mean(sizes))
    return jnp.where(result.exact, problem.p != 2, near & (problem.p < 2))


def _real_rows(problem: Problem, real: Array, imaginary: Array) -> Array:
    return jnp.concatenate([real, imaginary]) if problem.errors.is_complex else real


def kink_multipliers(problem: Problem, result: Result) -> Array:
    """The slopes that the rounded objective had at the kinks."""
    if problem.p is None:
        return jnp.zeros(0, result.best.x.dtype)
    problem, result = jax.lax.stop_gradient((problem, result))
    errors = jnp.where(result.exact, 1, result.best.errors)
    slopes = jax.grad(problem.smooth_value)(errors, problem.p, result.width)
    slopes = jnp.where(_kinks(problem, result) & ~result.exact, slopes, 0)
    return _real_rows(problem, slopes.real, -slopes.imag)


def rows(problem: Problem, facts: Facts, x: Array) -> Array:
    """Every row, with 0 for those that are not active."""
    errors, held = problem.errors(x), x[:0]
    if problem.p is None:
        objective = problem.objective_rows(errors)
    else:
        held = _real_rows(problem, errors.real, errors.imag)
        free = problem.objective_rows(jnp.where(facts.exact, 1, jnp.where(facts.kinks, 0, errors)))
        objective = jnp.where(facts.exact, jnp.sum((errors * errors.conj()).real) / 2, free)
    ineq, eq = problem.constraints(x)
    bound = jnp.where(facts.at_lower, problem.lower, problem.upper)
    return jnp.where(facts.active, jnp.concatenate([objective, -ineq, -eq, bound - x, held]), 0)


def assemble(
    problem: Problem, facts: Facts, optimum: Optimum, gradient: Array, values: Array
) -> Optimum:
    """The conditions, from the Lagrangian's ``gradient`` and the rows' ``values``, but for their
    constant term. They are linear in all three, so this serves for their tangents too."""
    is_error = facts.active & (jnp.arange(len(values)) < problem.num_objectives)
    return Optimum(
        x=gradient,
        maximum=-jnp.sum(jnp.where(is_error, optimum.multipliers, 0)),
        multipliers=jnp.where(
            facts.active, values - is_error * optimum.maximum, optimum.multipliers
        ),
    )
