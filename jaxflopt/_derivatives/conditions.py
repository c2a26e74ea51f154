"""The optimality conditions on the active set, whose linearisation gives the derivatives.

With a level t, and all errors, constraints and bounds as rows c(x) with multipliers y, they are

    gradient by x of y . c(x) = 0,    1 - (sum of y over the errors) = 0,
    c_i(x) - (t, if it is an error) = 0 for the active rows,    y_i = 0 for the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._methods import optimality
from jaxflopt._methods.common import Result
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason


class Optimum(NamedTuple):
    x: Array
    level: Array
    multipliers: Array


class Facts(NamedTuple):
    """What the solve found out, which a small change of the parameters leaves as it is."""

    active: Array
    at_lower: Array
    exact: Array  # whether all the errors vanish
    failed: Array
    sizes: Array


def read(problem: Problem, result: Result) -> Facts:
    problem, multipliers = jax.lax.stop_gradient(problem), result.multipliers
    active, level = (
        optimality.active_set(problem, result),
        jnp.max(problem.objective_rows(result.best.errors)),
    )
    return Facts(
        active=jnp.concatenate(active),
        at_lower=multipliers.bounds >= 0,
        exact=problem.absolute & (level <= result.closeness),
        failed=result.reason != Reason.CONVERGED,
        sizes=result.sizes,
    )


def rows(problem: Problem, facts: Facts, x: Array) -> Array:
    """Every row, with 0 for those that are not active."""
    errors = problem.errors(x)
    objective = problem.objective_rows(errors)
    if problem.p is not None and problem.absolute:
        # At an exact fit every p has the same minimiser, and only p = 2 has a Hessian.
        safe = problem.objective_rows(jnp.where(facts.exact, 1, errors))
        objective = jnp.where(facts.exact, jnp.sum((errors * errors.conj()).real) / 2, safe)
    ineq, eq = problem.constraints(x)
    bound = jnp.where(facts.at_lower, problem.lower, problem.upper)
    return jnp.where(facts.active, jnp.concatenate([objective, -ineq, -eq, bound - x]), 0)


def assemble(
    problem: Problem, facts: Facts, optimum: Optimum, gradient: Array, values: Array
) -> Optimum:
    """The conditions, from the Lagrangian's ``gradient`` and the rows' ``values``, but for their
    constant term. They are linear in all three, so this serves for their tangents too."""
    shares_level = facts.active & (jnp.arange(len(values)) < problem.num_objectives)
    return Optimum(
        x=gradient,
        level=-jnp.sum(jnp.where(shares_level, optimum.multipliers, 0)),
        multipliers=jnp.where(
            facts.active, values - shares_level * optimum.level, optimum.multipliers
        ),
    )
