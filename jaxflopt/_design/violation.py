"""The weighted violation of a specification, and the climb to one of its peaks.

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

from jaxflopt._design.spec import Spec
from jaxflopt._solve.layout import unravel

HALVINGS = 36  # of a bracket: enough to reach a kink or a step, where the error is first order
_AGREEMENT = 0.01  # of a parabola's vertex with the highest point, relative to its step


class Place(NamedTuple):
    """Where a violation is taken: at ``w``, or at the peak that it leads to within the bracket."""

    w: Any
    low: Any
    high: Any
    side: Any  # 1 for the upper limit, -1 for the lower
    shift: Any


class _Climb(NamedTuple):
    w: Array  # the highest point so far
    top: Array
    step: Array
    vertex: Array  # of the last parabola that rounding did not spoil
    trust: Array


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

    def climb(self, x: Any, place: Place, halvings: Any, args: tuple[Any, ...]) -> Place:
        """``place`` moved to a local maximum in its bracket.

        It compares values only, so kinks and steps do it no harm. That places a smooth peak to half
        the digits, too few for the gradient in x there; a parabola through points whose heights
        still differ well beyond rounding supplies more, if it agrees.
        """
        upper, lower, weight = self.profiles(place.w)
        limit = jnp.abs(weight * jnp.where(place.side > 0, upper, lower))
        resolved = jnp.finfo(place.w.dtype).eps ** (2 / 3)

        def height(w: Array) -> Array:
            value = self(x, place._replace(w=w), *args).astype(w.dtype)
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        # The first trip has no step, and takes the start: the response is then compiled once.
        def halve(trip: Array, state: _Climb) -> _Climb:
            step = jnp.where(trip == 0, 0, state.step)
            pair = jnp.clip(jnp.stack([state.w - step, state.w + step]), place.low, place.high)
            left, right = jax.lax.map(height, pair)
            bend = 2 * state.top - left - right
            fits = bend > resolved * (jnp.abs(state.top) + limit)
            top = jnp.maximum(left, right)
            return _Climb(
                w=jnp.where(top > state.top, jnp.where(left > right, pair[0], pair[1]), state.w),
                top=jnp.maximum(top, state.top),
                step=state.step / 2,
                vertex=jnp.where(fits, state.w + step * (right - left) / (2 * bend), state.vertex),
                trust=jnp.where(fits, _AGREEMENT * step, state.trust),
            )

        reach = jnp.maximum(place.w - place.low, place.high - place.w)
        start = _Climb(place.w, jnp.full_like(reach, -jnp.inf), reach, place.w, 0 * reach)
        end = jax.lax.fori_loop(0, halvings + (halvings > 0), halve, start)
        w = jnp.where(jnp.abs(end.vertex - end.w) < end.trust, end.vertex, end.w)
        return place._replace(w=jnp.clip(w, place.low, place.high))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """What the solver samples: the violation of each specification at a place of its own."""

    violations: tuple[Violation, ...]
    halvings: Any  # 0 leaves every place where it is

    def __call__(self, x: Any, places: tuple[Place, ...], *args: Any) -> Array:
        # A peak's own movement changes its height only to second order, so it needs no derivative.
        frozen = jax.lax.stop_gradient(x)
        return jnp.stack(
            [
                violation(x, violation.climb(frozen, place, self.halvings, args), *args)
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
