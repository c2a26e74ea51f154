"""The parameters by which a solution has no derivative, because its active set changes with them.

Tied rows may part, or a row with no multiplier may be released on one side and bind on the other.
Each case is a vector of weights on the conditions. Pulled back to the parameters, it is 0 for
those that do no harm.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import irregular, largest, quotient
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._derivatives.conditions import Facts
from jaxflopt._problem.problem import Problem

_NOTICEABLE = 1e-4  # of the terms that cancel: above the error of any method's answer


def harmed(pull: Callable[[Any], Any], weights: Numeric, terms: Numeric) -> PyTree:
    """For each parameter, whether ``weights`` pull back to more than a remnant of ``terms``."""

    def scrambled(seed: int) -> PyTree:
        return pull(
            jax.tree.map(lambda a: a * irregular(a.size, a.dtype, seed).reshape(a.shape), terms)
        )

    def compare(own: Array, *others: Array) -> Array:
        return jnp.abs(own) > _NOTICEABLE * sum(map(jnp.abs, others))

    return jax.tree.map(compare, pull(weights), scrambled(1), scrambled(2))


def dependence(
    problem: Problem, facts: Facts, push: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A combination of the active rows that no move of x or of the maximum changes, and the size of
    a weight for each row. The first is 0 in each row that is independent of the others."""
    n, dtype = problem.size, facts.sizes.dtype
    shares = facts.active & (jnp.arange(len(facts.active)) < problem.num_objectives)
    if problem.is_large:
        slopes = jnp.abs(push(facts.sizes * irregular(n, dtype)))
    else:
        slopes = largest(jax.vmap(push)(jnp.diag(facts.sizes)), axis=0)
    # At a smooth minimum the rows have no slope, and what is left of one must not be magnified.
    variation = jnp.maximum(largest(jnp.where(shares, slopes, 0)), facts.variation)
    variation = jnp.where(variation > 0, variation, 1)
    per_row = quotient(1, jnp.where(shares, variation, slopes))

    def normals(move: Array) -> Array:
        return per_row * (push(facts.sizes * move[:n]) - shares * variation * move[n])

    weights = facts.active * jnp.abs(irregular(len(per_row), dtype, 3))
    project = _by_iteration if problem.is_large else _by_decomposition
    return per_row * (weights - project(problem, normals, weights)), per_row


def _by_decomposition(problem: Problem, normals: Callable[[Array], Array], weights: Array) -> Array:
    matrix = jax.vmap(normals)(jnp.eye(problem.size + 1, dtype=weights.dtype))
    _, singular, rows = jnp.linalg.svd(jnp.nan_to_num(matrix), full_matrices=False)
    return jnp.where(singular > problem.eps**0.5, rows @ weights, 0) @ rows


def _by_iteration(problem: Problem, normals: Callable[[Array], Array], weights: Array) -> Array:
    from jax.scipy.sparse.linalg import cg  # slow to import

    transposed = jax.linear_transpose(normals, jnp.zeros(problem.size + 1, weights.dtype))
    move, _ = cg(
        lambda move: transposed(normals(move))[0],
        transposed(weights)[0],
        tol=problem.eps**0.75,
        maxiter=20_000,
    )
    return normals(move)
