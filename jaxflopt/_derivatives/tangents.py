"""First and second derivatives of the rows, in whatever mode the user's functions allow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxflopt._core.types import PyTree
from jaxflopt._problem.function import traces
from jaxflopt._problem.problem import Problem

Function = Callable[[Any], Array]


def _has_both_modes(problem: Problem) -> bool:
    return all(f.modes.forward and f.modes.reverse for f in problem.functions)


def _jacobian(problem: Problem, function: Function, flat: Array) -> Array:
    """One pass at a time, which any simulator allows."""
    if not all(f.modes.reverse for f in problem.functions):
        seeds = jnp.eye(len(flat), dtype=flat.dtype)
        return jax.lax.map(lambda seed: jax.jvp(function, (flat,), (seed,))[1], seeds).T
    values, pull = jax.vjp(function, flat)
    seeds = jnp.eye(len(values), dtype=values.dtype)
    jacobian = jax.lax.map(lambda seed: pull(seed)[0], seeds)
    if jnp.iscomplexobj(values):
        return jacobian + 1j * jax.lax.map(lambda seed: pull(-1j * seed)[0], seeds)
    return jacobian


def _flatten(function: Function, point: PyTree) -> tuple[Function, Array, Callable[[Any], Array]]:
    """``function`` of one real vector, that vector for ``point``, and the way to flatten others."""

    def parts(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else a, tree)

    def whole(like: Array, part: PyTree) -> Array:
        return jax.lax.complex(*part) if jnp.iscomplexobj(like) else part

    flat, unravel = ravel_pytree(parts(point))
    return (
        lambda flat: function(jax.tree.map(whole, point, unravel(flat))),
        flat,
        lambda tree: ravel_pytree(parts(tree))[0],
    )


def linearised(problem: Problem, function: Function, point: PyTree) -> Function:
    """The derivative of ``function`` at ``point``, as a linear map that JAX can also transpose.

    A function with one mode could not be transposed, or not applied, so its matrix is written out.
    """
    if _has_both_modes(problem):
        return jax.linearize(function, point)[1]
    flat_function, flat, ravel = _flatten(function, point)
    jacobian = _jacobian(problem, flat_function, flat)
    return lambda tangent: jacobian @ ravel(tangent)


def linearised_gradient(
    problem: Problem, function: Function, point: tuple[Array, PyTree], sizes: Array
) -> Function:
    """As ``linearised``, for the gradient by ``point[0]`` of a scalar function."""
    x, rest = point
    if _has_both_modes(problem):

        def gradient(point: tuple[Array, PyTree]) -> Array:
            return jax.grad(lambda x: function((x, point[1])))(point[0])

        return jax.linearize(gradient, point)[1]

    def whole_gradient(x: Array) -> Array:
        flat_function, flat, _ = _flatten(lambda point: function(point)[None], (x, rest))
        return _jacobian(problem, flat_function, flat)[0]

    def exact(x: Array) -> Array:
        return _jacobian(problem, whole_gradient, x).T

    def by_differences(step: Array) -> Array:
        ahead, behind = problem.clip(x + step), problem.clip(x - step)
        width = jnp.sum(ahead - behind)
        return (whole_gradient(ahead) - whole_gradient(behind)) / jnp.where(width > 0, width, 1)

    # An outside simulator gives no second derivatives, but its gradients can be differenced.
    if traces(exact, x):
        mixed = exact(x)
    else:
        mixed = jax.lax.map(by_differences, jnp.diag(problem.eps ** (1 / 3) * sizes))
    _, _, ravel = _flatten(function, point)
    return lambda tangent: mixed @ ravel(tangent)
