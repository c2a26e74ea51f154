"""One evaluation for the limited-memory path: the augmented Lagrangian, in one reverse pass."""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import irregular, select
from jaxflopt._core.control import when
from jaxflopt._core.executor import always_compiled, xp
from jaxflopt._methods.limited_memory.lagrangian import Lagrangian
from jaxflopt._problem.problem import Problem


class Request(NamedTuple):
    x: Array
    lagrangian: Lagrangian
    probing: Array  # if so, the gradient is for the ``weights`` of the point under test
    weights: tuple[Array, Array]
    opening: Array  # if so, a second pass estimates the terms


class Trial(NamedTuple):
    errors: Array
    rows: Array  # of the objective
    constraints: Array
    value: Array  # of the augmented Lagrangian
    weights: tuple[Array, Array]  # its derivatives by the rows
    gradient: Array
    terms: Array  # that cancel in each component of the gradient


def all_rows(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The objective's rows and then the constraints', and the errors."""
    errors = problem.errors(x)
    constraints = problem.constraint_rows(*problem.constraints(x))
    return xp.concatenate([problem.objective_rows(errors), constraints]), errors


def split_rows(problem: Problem, both: Array) -> tuple[Array, Array]:
    """``all_rows`` apart again. XLA miscompiles a callback beside an empty slice of them."""
    if not problem.num_constraints:
        return both, xp.zeros(0, both.dtype)
    rows, constraints = xp.split(both, [problem.num_objectives])
    return rows, constraints


@always_compiled
def evaluate(problem: Problem, request: Request) -> Trial:
    both, pull, errors = problem.pullback(partial(all_rows, problem), request.x)
    rows, constraints = split_rows(problem, both)
    value, weights = request.lagrangian(rows, constraints)
    weights = select(request.probing, request.weights, weights)
    flat = xp.concatenate(weights)
    gradient = pull(flat)

    def scrambled(terms: Array) -> Array:
        """With their signs at random, the terms add up to about their size."""
        return xp.maximum(xp.abs(pull(flat * irregular(len(flat), flat.dtype))), terms)

    terms = when(request.opening, scrambled, xp.abs(gradient))
    return Trial(errors, rows, constraints, value, weights, gradient, terms)
