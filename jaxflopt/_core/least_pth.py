"""The least pth objective of Bandler and Charalambous."""

from jax import Array
from jax.typing import ArrayLike

from jaxflopt._core.control import stop_gradient
from jaxflopt._core.executor import xp

_ZERO_MAXIMUM_SHIFT = 1e-10  # the report's way round a division by M = 0


def _terms(errors: Array, p: ArrayLike) -> tuple[Array, Array, Array]:
    """The maximum M, the exponent q and the terms (e / M)^q. An error of -inf takes no part."""
    errors = errors - xp.where(xp.max(errors) == 0, _ZERO_MAXIMUM_SHIFT, 0).astype(errors.dtype)
    # U is homogeneous in the errors, so holding M fixed changes no derivative of any order.
    maximum = stop_gradient(xp.max(errors))
    q = xp.where(maximum > 0, p, xp.negative(p)).astype(errors.dtype)
    left_out = xp.where(maximum > 0, errors <= 0, errors == -xp.inf)
    ratios = xp.where(left_out, maximum, errors) / maximum
    left_out |= (ratios == 0) | (ratios == xp.inf)
    terms = xp.exp(q * xp.log(xp.where(left_out, 1, ratios)))
    return maximum, q, xp.where(left_out, 0, terms)


def objective(errors: Array, p: ArrayLike) -> Array:
    """U = M (sum (e / M)^q)^(1/q), where M = max e and q = p sign(M)."""
    maximum, q, terms = _terms(errors, p)
    return maximum * xp.exp(xp.log(xp.sum(terms)) / q)


def multipliers(errors: Array, p: ArrayLike) -> Array:
    """Each error's share of the objective: (e / M)^q over the sum of those terms."""
    _, _, terms = _terms(errors, p)
    return terms / xp.sum(terms)


def value_and_weights(errors: Array, p: ArrayLike) -> tuple[Array, Array]:
    """U and its derivatives by the errors, mu_i U / e_i, in less code than autodiff writes."""
    maximum, q, terms = _terms(errors, p)
    total = xp.sum(terms)
    value = maximum * xp.exp(xp.log(total) / q)
    shifted = xp.where(errors == 0, maximum, errors)
    return value, terms / total * xp.where(terms > 0, value / shifted, 0)


def rounded(errors: Array, p: ArrayLike, width: Array) -> Array:
    """For p < 2, errors whose pth powers are Huber's: a parabola up to ``width``, and the true
    power less a constant beyond.

    The true power has infinite curvature at 0, and for p = 1 a kink. This one is never above it,
    so its least value is a lower bound.
    """
    applies = (errors > 0) & (width > 0)
    unit, p = xp.where(width > 0, width, 1), xp.minimum(p, 2)
    ratio = xp.where(applies, errors / unit, 1)
    inside = (p / 2) ** (1 / p) * xp.where(ratio < 1, ratio, 1) ** (2 / p)
    outside = (xp.where(ratio < 1, 1, ratio) ** p - 1 + p / 2) ** (1 / p)
    return xp.where(applies, unit * xp.where(ratio < 1, inside, outside), errors)
