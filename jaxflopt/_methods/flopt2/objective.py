"""One evaluation for the report's methods: the objective of a cycle, and its gradient."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxflopt._core import least_pth
from jaxflopt._core.control import when
from jaxflopt._core.executor import always_compiled, xp
from jaxflopt._methods.common import Best
from jaxflopt._methods.flopt2.transforms import BandlerCharalambous, Barrier, transform_for
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2
from jaxflopt._problem.problem import Problem, Values

FEASIBLE = 1e-6  # the edge of the report's barrier; in the caller's units, as everything here is


class Request(NamedTuple):
    x: Array
    cycle: Array
    searching: Array  # if so, only the kept functions count; if not, all are looked at again
    opening: Array  # whether this is the cycle's first point
    kept: Array
    readmitted: Array


class Trial(NamedTuple):
    value: Array
    gradient: Array
    kept: Array
    seen: Best
    eligible: Array  # to be the answer: it is within the bounds, and all its errors are known


@always_compiled
def evaluate(problem: Problem, method: Flopt2 | FiaccoMcCormick, request: Request) -> Trial:
    transform, x, kept = transform_for(problem, method), request.x, request.kept
    errors: Callable[[Array], Array] = problem.errors
    complete = xp.ones((), bool)
    if problem.errors.points and problem.p is None and transform.size > 1:
        wanted = kept.reshape(len(problem.errors.points[0]), -1).any(axis=1) | ~request.searching
        errors, complete = problem.errors.only_at(x, wanted), wanted.all()

    def transformed(x: Array) -> tuple[Array, Values]:
        values = Values(errors(x), *problem.constraints(x))
        return transform.functions(x, values, request.cycle).astype(x.dtype), values

    functions, pull, values = problem.pullback(transformed, x)
    value, weights = functions[0], xp.ones_like(functions)
    if len(functions) > 1:
        kept = when(~request.searching, lambda _: _to_keep(transform, request, functions), kept)
        p = transform.parameter(request.cycle)
        value, weights = least_pth.value_and_weights(xp.where(kept, functions, -xp.inf), p)
    seen = Best.at(problem, x, values.errors, problem.constraint_rows(values.ineq, values.eq))
    seen = seen._replace(feasible=seen.violation <= FEASIBLE)
    return Trial(value, pull(weights), kept, seen, complete & xp.all(problem.clip(x) == x))


def _to_keep(transform: BandlerCharalambous | Barrier, request: Request, functions: Array) -> Array:
    """Those whose multiplier reaches eta for the p just used, and always the largest."""
    shares = least_pth.multipliers(functions, transform.parameter(request.cycle - request.opening))
    matter = ~(shares < xp.minimum(transform.eta, xp.max(shares)))
    first = request.cycle == 0
    return matter | xp.where(request.opening, request.readmitted | first, request.kept)
