"""Solving the linearised conditions, which are singular when rows repeat or x is not unique."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxflopt._core.arrays import all_finite, irregular, largest, quotient
from jaxflopt._derivatives.conditions import Facts, Optimum
from jaxflopt._problem.problem import Problem

Operator = Callable[[Optimum], Optimum]


class Inverse(NamedTuple):
    apply: Operator  # a symmetric generalised inverse
    loose: Array  # the variables that the conditions do not fix


def solve(
    problem: Problem, facts: Facts, operator: Operator, right: Optimum, residual: Array
) -> Optimum:
    """``operator``'s inverse on ``right``, with NaN wherever that rests on a loose variable.

    ``residual`` is how far the solution misses stationarity, which blurs its curvature as much. The
    factoring is inside the solve, so it is never done for a derivative that nobody asks for.
    """

    flat, unravel = ravel_pytree(right)
    zero = unravel(jnp.zeros(flat.shape, flat.dtype))

    def invert(multiply: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
        method = _iterative if problem.is_large else _direct
        inverse = method(problem, facts, lambda u: unravel(multiply(_ravel(u))), zero, residual)
        loose = jnp.pad(inverse.loose, (0, len(flat) - problem.size))
        return _ravel(inverse.apply(unravel(flat))), loose

    def forward(multiply: Callable[[Array], Array], flat: Array) -> Array:
        answer, loose = invert(multiply, flat)
        return jnp.where(jnp.any(flat != 0), jnp.where(loose, jnp.nan, answer), 0)

    def backward(multiply: Callable[[Array], Array], flat: Array) -> Array:
        answer, loose = invert(multiply, flat)
        answer = jnp.where(jnp.any(loose & (flat != 0)), jnp.nan, answer)
        return jnp.where(jnp.any(flat != 0), answer, 0)

    def multiply(flat: Array) -> Array:
        return _ravel(operator(unravel(flat)))

    return unravel(jax.lax.custom_linear_solve(multiply, flat, forward, backward, symmetric=True))


def _ravel(optimum: Optimum) -> Array:
    return ravel_pytree(optimum)[0]


def _direct(
    problem: Problem, facts: Facts, operator: Operator, zero: Optimum, residual: Array
) -> Inverse:
    """The null-space method, on a system scaled to be free of units."""
    n, dtype = problem.size, zero.x.dtype
    columns = jax.vmap(lambda u: operator(zero._replace(x=u[:n], maximum=u[n])))(
        jnp.eye(n + 1, dtype=dtype)
    )
    hessian = facts.sizes[:, None] * columns.x[:n] * facts.sizes[None]
    normals = columns.multipliers.T
    variation = largest(normals[: problem.num_objectives, :n] * facts.sizes[None])
    variation = jnp.maximum(variation, largest(hessian))
    variation = jnp.where(variation > 0, variation, 1)
    sizes = jnp.append(facts.sizes, variation)
    hessian = jnp.pad(hessian / variation, (0, 1))
    normals = normals * sizes[None]
    per_row = quotient(1, largest(normals, axis=1))
    sound = all_finite(hessian, normals)
    hessian, normals = (jnp.where(sound, a, 0) for a in (hessian, per_row[:, None] * normals))

    uncertainty = problem.eps**0.7 + 100 * residual / variation
    left, singular, right = jnp.linalg.svd(normals, full_matrices=False)
    spanned = singular > problem.eps**0.7 + jnp.minimum(uncertainty, problem.eps**0.5)
    pseudo = (right.T * jnp.where(spanned, 1 / singular, 0)[None]) @ left.T
    null = right.T * ~spanned[None]
    curvatures, axes = jnp.linalg.eigh(null.T @ hessian @ null + jnp.diag(spanned.astype(dtype)))
    curved, axes = jnp.abs(curvatures) > uncertainty, null @ axes
    reduced = (axes * jnp.where(curved, 1 / curvatures, 0)[None]) @ axes.T
    loose = largest(axes[:n] * ~curved[None], axis=1) > problem.eps**0.3

    def apply(target: Optimum) -> Optimum:
        force = jnp.append(target.x, target.maximum) * sizes / variation
        u = pseudo @ (per_row * target.multipliers)
        u += reduced @ (force - hessian @ u)
        multipliers = variation * per_row * ((force - hessian @ u) @ pseudo)
        u *= sizes
        return Optimum(u[:n], u[n], jnp.where(facts.active, multipliers, target.multipliers))

    return Inverse(apply, loose | ~sound)


def _iterative(
    problem: Problem, facts: Facts, operator: Operator, zero: Optimum, residual: Array
) -> Inverse:
    """Conjugate gradients on the squared system, with no matrix. NaN if they do not converge."""
    from jax.scipy.sparse.linalg import cg  # slow to import

    n, dtype = problem.size, zero.x.dtype
    wiggle = zero._replace(x=facts.sizes * irregular(n, dtype))
    response = operator(wiggle)
    is_error = jnp.arange(len(zero.multipliers)) < problem.num_objectives
    slopes = jnp.abs(response.multipliers)
    slope = largest(jnp.where(is_error, slopes, 0))
    curvature = largest(response.x * facts.sizes)
    variation = jnp.where(curvature > 0, curvature, jnp.where(slope > 0, slope, 1))
    units = jnp.where(
        is_error, slope, jnp.maximum(slopes, 0.1 * largest(jnp.where(is_error, 0, slopes)))
    )
    root, maximum = jnp.sqrt(variation), jnp.where(slope > 0, slope, variation)
    per_row = jnp.where(facts.active, root / jnp.where(units > 0, units, maximum), 1)
    scales, unravel = ravel_pytree(
        Optimum(
            facts.sizes / root,
            maximum / root / jnp.sqrt(jnp.sum(facts.active, dtype=dtype)),
            per_row,
        )
    )

    def scaled(flat: Array) -> Array:
        return scales * _ravel(operator(unravel(scales * flat)))

    def apply(target: Optimum) -> Optimum:
        right = scales * _ravel(target)
        projected = scaled(right)
        answer, _ = cg(
            lambda flat: scaled(scaled(flat)), projected, tol=problem.eps**0.75, maxiter=20_000
        )
        missed = jnp.linalg.norm(scaled(scaled(answer)) - projected)
        converged = missed <= problem.eps**0.6 * jnp.linalg.norm(projected)
        return unravel(jnp.where(converged, scales * answer, jnp.nan))

    # A move that the solve cannot recover from its own effect is one that nothing resists.
    lost = jnp.abs(apply(response).x - wiggle.x) / facts.sizes
    return Inverse(apply, ~(lost < problem.eps**0.25))
