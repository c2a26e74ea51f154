"""The optimality test for a point that comes without multipliers."""

from typing import NamedTuple

from jax import Array

from jaxflopt._core import quadratic
from jaxflopt._core.arrays import integer, largest, quotient, select
from jaxflopt._core.control import while_loop
from jaxflopt._core.executor import xp
from jaxflopt._methods import activity, optimality, plateau, probes, subproblem
from jaxflopt._methods.common import Best, Limits, Result
from jaxflopt._methods.optimality import Standard
from jaxflopt._methods.probes import Iterate, Probes
from jaxflopt._methods.subproblem import Direction
from jaxflopt._problem.problem import Linear, Problem
from jaxflopt._problem.status import Reason

ACCURACY = 1e-5  # what extrapolation from the report's values of p can reach

_FLOOR = 1e-7  # the report's methods work to absolute accuracy near 0
_PENALTY = 1e6  # times the errors' variation: above the multipliers of any sensible problem


class _Probing(NamedTuple):
    probes: Probes
    evals: Array
    best: Best  # of the answer and the probes


def cost(problem: Problem) -> int:
    """The evaluations to keep in hand for ``tested``. It takes more if the budget allows."""
    return 2 * problem.linearisation_cost


def tested(
    problem: Problem, limits: Limits, typical: Array, reference: Array, result: Result
) -> Result:
    """``result`` with multipliers for its point, and marked as converged if that passes."""
    x, each = result.best.x, problem.linearisation_cost
    standard = Standard.of(problem, xp.maximum(limits.tol, ACCURACY), _FLOOR)
    sizes = standard.sizes(x, typical)
    _, objective, constraints = problem.linearise(x, problem.p)
    units = xp.abs(constraints.jacobian) @ sizes
    direction, scales = _direction(problem, x, sizes, units, (objective, constraints))
    multipliers = direction.multipliers
    balance = optimality.balance(
        problem, x, (objective, constraints), multipliers, (reference, units)
    )
    iterate = Iterate(problem, standard, x, sizes, sizes, balance, direction, reference)

    def goes_on(state: _Probing) -> Array:
        return state.probes.are_wanted(iterate) & (state.evals + each <= limits.max_evals)

    def probe(state: _Probing) -> _Probing:
        aimed = probes.aim(iterate, state.probes)
        near = aimed.point(problem, x).astype(x.dtype)
        errors, *rows = problem.linearise(near, problem.p)
        change = optimality.lagrangian_gradient(rows[0], rows[1], multipliers) - balance.gradient
        seen = Best.at(problem, near, errors, rows[1].values, xp.all(rows[1].values <= 0))
        found = probes.record(iterate, aimed, near, change)
        return _Probing(found, state.evals + each, state.best.offer(seen))

    first = probes.begin(iterate, direction.active.responses * scales[None])
    start = _Probing(first, integer(result.evals + each), result.best)
    found, evals, best = while_loop(goes_on, probe, start)
    verdict = probes.judge(iterate, found, limits.tol)
    allowance = problem.reported_rise(balance.value, verdict.allowance)
    is_beaten = best.value < result.best.value - allowance
    passed = verdict.passed & ~verdict.saddle & ~is_beaten
    passed &= standard.feasible(constraints.values, units, units)
    passed &= ~plateau.is_at(problem, x, balance, sizes, found.curvatures @ sizes)
    result = result._replace(
        best=select(is_beaten, best, result.best),
        sizes=xp.maximum(xp.abs(x), typical),
        variation=found.variation,
        optimality=verdict.optimality,
        reason=xp.where(passed, Reason.CONVERGED, result.reason),
        evals=evals,
    )
    rows = (objective.values, constraints.values)
    return activity.attached(problem, result, x, rows, multipliers, balance, units)


def _direction(
    problem: Problem, x: Array, sizes: Array, units: Array, rows: tuple[Linear, Linear]
) -> tuple[Direction, Array]:
    """The programme's dual minimises the gap plus the square of the residual. Its curvature is
    diagonal, and never so low that a slope of next to nothing could reach a distant bound."""
    objective, constraints = rows
    variation = xp.maximum(largest(objective.jacobian * sizes), xp.abs(xp.max(objective.values)))
    scales = xp.where(problem.lower < problem.upper, sizes * xp.sqrt(quotient(1, variation, 1)), 0)
    direction = subproblem.solve(
        problem,
        x,
        (objective, constraints._replace(values=xp.minimum(constraints.values, 0))),
        xp.diag(scales),
        xp.where(units > 0, units, 1),
        _PENALTY * variation + xp.finfo(x.dtype).tiny,
        Direction.blank(problem, x),
    )
    return _sharpened(problem, direction, xp.where(units > 0, units, 1)), scales


def _sharpened(problem: Problem, direction: Direction, units: Array) -> Direction:
    """With the multipliers that leave the least residual, unless one of those is negative.

    The programme's own also balance its curvature against the move on to the active set. That move
    is tiny at an optimum, but the curvature may be huge.
    """
    active = direction.active
    weights = xp.where(active.rows < 0, 0, active.multipliers + active.responses @ direction.z)
    sizes = (problem.num_objectives, problem.num_constraints, len(direction.bound_multipliers))
    of_errors, of_constraints, of_bounds = quadratic.by_group(active.rows, weights, sizes)
    sharper = direction._replace(
        multipliers=(of_errors / xp.sum(of_errors), problem.net(of_constraints / units)),
        bound_multipliers=of_bounds,
    )
    return select(xp.all(weights >= -(problem.eps**0.5)), sharper, direction)
