"""The optimality test for a point that comes without multipliers."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core import quadratic
from jaxflopt._core.arrays import largest, quotient
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Multipliers, Result
from jaxflopt._methods.optimality import Standard
from jaxflopt._problem.problem import Linear, Problem
from jaxflopt._problem.status import Reason

_PRICE = 1e6  # times the errors' variation: above the multipliers of any sensible problem


def cost(problem: Problem) -> int:
    """The evaluations that ``tested`` makes."""
    return 2 * problem.linearisation_cost


def tested(problem: Problem, standard: Standard, typical: Array, result: Result) -> Result:
    """``result`` with multipliers for its point, and marked as converged if that passes."""
    x = result.best.x
    sizes = standard.sizes(x, typical)

    def linearise(x: Array) -> tuple[Linear, Linear]:
        if problem.p is None:
            _, objective = problem.linearise(x)
        else:
            _, objective = problem.linearise_smooth(x, problem.objective_rows)
        return objective, problem.linearise_constraints(x)

    both = jax.lax.map(
        linearise, jnp.stack([x, optimality.probe(problem, x, standard.distance * sizes)])
    )
    (objective, constraints), nearby = (jax.tree.map(lambda a: a[i], both) for i in (0, 1))  # noqa: B023

    multipliers, held = _best_multipliers(problem, x, sizes, objective, constraints)
    balance = optimality.balance(problem, x, objective, constraints, multipliers)
    change = optimality.lagrangian_gradient(nearby[0], nearby[1], multipliers) - balance.gradient
    residual, passed = optimality.judge(problem, standard, x, typical, balance, change)
    passed &= standard.feasible(constraints.values, jnp.abs(constraints.jacobian) @ sizes)
    return result._replace(
        multipliers=Multipliers.of(problem, x, multipliers, balance.gradient, held),
        closeness=optimality.closeness(problem, x, balance),
        optimality=residual,
        reason=jnp.where(passed, Reason.CONVERGED, result.reason),
        evals=result.evals + cost(problem),
    )


def _best_multipliers(
    problem: Problem, x: Array, sizes: Array, objective: Linear, constraints: Linear
) -> tuple[tuple[Array, Array], Array]:
    """The dual of the quadratic programme minimises the gap plus the square of the residual."""
    variation = largest(objective.jacobian * sizes)
    metric = sizes * jnp.sqrt(quotient(1, variation, 1))
    units = jnp.abs(constraints.jacobian) @ sizes
    units = jnp.where(units > 0, units, 1)

    def rows(offsets: Array, normals: Array) -> quadratic.Rows:
        slop = 2 * problem.eps * jnp.abs(normals) @ jnp.abs(x)
        return quadratic.Rows(
            offsets, metric[:, None] * normals.T, slop, jnp.zeros(len(offsets), bool)
        )

    answer = quadratic.solve(
        rows(objective.values - jnp.max(objective.values), objective.jacobian),
        rows(jnp.minimum(constraints.values, 0) / units, constraints.jacobian / units[:, None]),
        quadratic.bound_rows(problem.room(x), jnp.diag(metric)),
        _PRICE * variation + jnp.finfo(x.dtype).tiny,
    )
    of_errors, of_constraints, of_bounds = answer.multipliers
    return (of_errors / jnp.sum(of_errors), problem.net(of_constraints / units)), of_bounds > 0
