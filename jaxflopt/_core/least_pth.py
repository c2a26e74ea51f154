"""The least pth objective of Bandler and Charalambous."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

_ZERO_MAXIMUM_SHIFT = 1e-10


def _terms(errors: Array, p: ArrayLike) -> tuple[Array, Array, Array]:
    """The maximum M, the exponent q and the terms (e / M)^q. An error of -inf takes no part."""
    errors = errors - jnp.where(jnp.max(errors) == 0, _ZERO_MAXIMUM_SHIFT, 0).astype(errors.dtype)
    # U is homogeneous in the errors, so holding M fixed changes no derivative of any order.
    maximum = jax.lax.stop_gradient(jnp.max(errors))
    q = jnp.where(maximum > 0, p, jnp.negative(p)).astype(errors.dtype)
    left_out = jnp.where(maximum > 0, errors <= 0, errors == -jnp.inf)
    ratios = jnp.where(left_out, maximum, errors) / maximum
    left_out |= (ratios == 0) | (ratios == jnp.inf)
    terms = jnp.exp(q * jnp.log(jnp.where(left_out, 1, ratios)))
    return maximum, q, jnp.where(left_out, 0, terms)


def objective(errors: Array, p: ArrayLike) -> Array:
    """U = M (sum (e / M)^q)^(1/q), where M = max e and q = p sign(M)."""
    maximum, q, terms = _terms(errors, p)
    return maximum * jnp.exp(jnp.log(jnp.sum(terms)) / q)


def multipliers(errors: Array, p: ArrayLike) -> Array:
    """Each error's share of the objective: (e / M)^q over the sum of those terms."""
    _, _, terms = _terms(errors, p)
    return terms / jnp.sum(terms)


def value_and_weights(errors: Array, p: ArrayLike) -> tuple[Array, Array]:
    """U and its derivatives by the errors, mu_i U / e_i, in less code than autodiff writes."""
    maximum, q, terms = _terms(errors, p)
    total = jnp.sum(terms)
    value = maximum * jnp.exp(jnp.log(total) / q)
    shifted = jnp.where(errors == 0, maximum, errors)
    return value, terms / total * jnp.where(terms > 0, value / shifted, 0)
