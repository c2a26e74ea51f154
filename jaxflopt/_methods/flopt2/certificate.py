"""The optimality test for a point that comes without multipliers."""

import jax
from jax import Array

from jaxflopt._core import quadratic
from jaxflopt._core.arrays import largest, quotient
from jaxflopt._core.control import for_each
from jaxflopt._core.executor import xp
from jaxflopt._methods import optimality
from jaxflopt._methods.common import Multipliers, Result
from jaxflopt._methods.optimality import Standard
from jaxflopt._problem.problem import Linear, Problem
from jaxflopt._problem.status import Reason

ACCURACY = 1e-5  # what extrapolation from the report's values of p can reach

_FLOOR = 1e-2  # the report's methods work to absolute accuracy near 0
_PENALTY = 1e6  # times the errors' variation: above the multipliers of any sensible problem


def cost(problem: Problem) -> int:
    """The evaluations that ``tested`` makes."""
    return 2 * problem.linearisation_cost


def tested(problem: Problem, tol: Array, typical: Array, result: Result) -> Result:
    """``result`` with multipliers for its point, and marked as converged if that passes."""
    x, accuracy = result.best.x, xp.maximum(tol, max(ACCURACY, problem.eps ** (4 / 9)))
    standard = Standard(accuracy, max(_FLOOR, problem.eps**0.25))
    sizes = standard.sizes(x, typical)

    points = xp.stack([x, optimality.probe(problem, x, standard.distance * sizes)])
    both = for_each(lambda x: problem.linearise(x, problem.p)[1:], points)
    (objective, constraints), nearby = (jax.tree.map(lambda a: a[i], both) for i in (0, 1))  # noqa: B023

    multipliers, active = _best_multipliers(problem, x, sizes, objective, constraints)
    balance = optimality.balance(problem, x, objective, constraints, multipliers)
    change = optimality.lagrangian_gradient(nearby[0], nearby[1], multipliers) - balance.gradient
    residual, passed = optimality.judge(problem, standard, x, typical, balance, change)
    passed &= standard.feasible(constraints.values, xp.abs(constraints.jacobian) @ sizes)
    return result._replace(
        sizes=xp.maximum(xp.abs(x), typical),
        multipliers=Multipliers.of(problem, x, multipliers, balance.gradient, active),
        closeness=optimality.closeness(problem, x, balance),
        optimality=residual,
        reason=xp.where(passed, Reason.CONVERGED, result.reason),
        evals=result.evals + cost(problem),
    )


def _best_multipliers(
    problem: Problem, x: Array, sizes: Array, objective: Linear, constraints: Linear
) -> tuple[tuple[Array, Array], Array]:
    """The dual of the quadratic programme minimises the gap plus the square of the residual."""
    variation = largest(objective.jacobian * sizes)
    metric = sizes * xp.sqrt(quotient(1, variation, 1))
    units = xp.abs(constraints.jacobian) @ sizes
    units = xp.where(units > 0, units, 1)

    def rows(offsets: Array, normals: Array) -> quadratic.Rows:
        tolerance = 2 * problem.eps * xp.abs(normals) @ xp.abs(x)
        return quadratic.Rows(
            offsets, metric[:, None] * normals.T, tolerance, xp.zeros(len(offsets), bool)
        )

    answer = quadratic.solve(
        rows(objective.values - xp.max(objective.values), objective.jacobian),
        rows(xp.minimum(constraints.values, 0) / units, constraints.jacobian / units[:, None]),
        quadratic.bound_rows(problem.room(x), xp.diag(metric)),
        _PENALTY * variation + xp.finfo(x.dtype).tiny,
    )
    of_errors, of_constraints, of_bounds = answer.multipliers
    return (of_errors / xp.sum(of_errors), problem.net(of_constraints / units)), of_bounds > 0
