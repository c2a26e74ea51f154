"""The weighted violation of a specification.

The classes here are pytrees, not closures, so that equal calls share a compilation and a limit or
weight that is a number can change without a new one.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._design.climb import climb
from jaxflopt._design.spec import Spec
from jaxflopt._solve.layout import unravel


class Place(NamedTuple):
    """Where a violation is taken: at ``w``, or at the peak that it leads to within the bracket."""

    w: Any
    low: Any
    high: Any
    side: Any  # 1 for the upper limit, -1 for the lower
    shift: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Violation:
    """The parts of a ``Spec`` that enter compiled code."""

    response: Callable[..., Any]
    upper: Any
    lower: Any
    weight: Any

    @classmethod
    def of(cls, spec: Spec) -> "Violation":
        upper = math.inf if spec.upper is None else spec.upper
        lower = -math.inf if spec.lower is None else spec.lower
        return cls(spec.response, upper, lower, spec.weight)

    def profiles(self, w: Array) -> tuple[Array, Array, Array]:
        """The upper limit, the lower limit and the weight."""

        def at(name: str) -> Array:
            profile = getattr(self, name)
            return _scalar(name, profile, w) if callable(profile) else jnp.asarray(profile)

        return at("upper"), at("lower"), at("weight")

    def respond(self, x: Any, w: Array, shift: Array, args: tuple[Any, ...]) -> Array:
        shifts = unravel(x, shift, restore_dtypes=True)
        shifted = jax.tree.map(lambda leaf, shift: leaf * (1 + shift), x, shifts)
        return _scalar("response", self.response, shifted, w, *args)

    def weigh(self, response: Array, w: Array, side: Any) -> Array:
        """The violation by a response, which is -inf where nothing is asked."""
        upper, lower, weight = self.profiles(w)
        limit = jnp.where(side > 0, upper, lower)
        return jnp.where(
            jnp.isinf(limit) | (weight == 0), -jnp.inf, weight * side * (response - limit)
        )

    def __call__(self, x: Any, place: Place, *args: Any) -> Array:
        return self.weigh(self.respond(x, place.w, place.shift, args), place.w, place.side)

    def limit(self, place: Place) -> Array:
        upper, lower, weight = self.profiles(place.w)
        return jnp.where(weight == 0, 0, weight * jnp.where(place.side > 0, upper, lower))

    def climbed(self, x: Any, place: Place, args: tuple[Any, ...]) -> Place:
        """``place`` moved to a local maximum in its bracket."""

        def heights(pair: Array) -> Array:
            return jax.lax.map(lambda w: self(x, place._replace(w=w), *args), pair)

        return place._replace(w=climb(heights, place.w, place.low, place.high, self.limit(place)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """What the solver samples: the violation of each specification at a place of its own."""

    violations: tuple[Violation, ...]
    climbs: bool  # whether each place first moves to its peak

    def __call__(self, x: Any, places: tuple[Place, ...], *args: Any) -> Array:
        # A peak's own movement changes its height only to second order, so it needs no derivative.
        frozen = jax.lax.stop_gradient(x)
        return jnp.stack(
            [
                violation(
                    x, violation.climbed(frozen, place, args) if self.climbs else place, *args
                )
                for violation, place in zip(self.violations, places, strict=True)
            ]
        )


def _scalar(name: str, function: Callable[..., Any], *inputs: Any) -> Array:
    try:
        output = function(*inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be a JAX function: use jax.numpy in place of numpy or math, "
            "and jnp.where in place of if"
        ) from error
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return one real number, not {output!r}") from None
    if value.dtype.kind not in "iuf":
        advice = "; return its modulus, or its real or imaginary part" * (value.dtype.kind == "c")
        raise TypeError(f"{name} must return a real number, not {value.dtype}{advice}")
    if value.size != 1:
        raise ValueError(
            f"{name} must return one number for one w, but it returned shape {value.shape}; "
            "use a Spec for each response"
        )
    return value.reshape(()).astype(jnp.result_type(value, float))
