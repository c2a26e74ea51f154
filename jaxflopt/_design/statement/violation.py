"""The weighted violation of a specification.

The classes here are pytrees, not closures, so that equal calls share a compilation and a limit or
weight that is a number can change without a new one.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import ArrayModule, Numeric, PyTree
from jaxflopt._design.statement.domain import Coordinates
from jaxflopt._design.statement.extremes import Extremes
from jaxflopt._design.statement.variation import Variation
from jaxflopt._problem.inputs import as_arrays

PROFILES = ("upper", "lower", "weight")


class Place(NamedTuple):
    """Where a violation is taken: at ``w``, or at the peak that it leads to within the bracket."""

    w: Numeric
    low: Numeric
    high: Numeric
    side: Numeric  # 1 for the upper limit, -1 for the lower
    element: Numeric  # of the response, flat
    deviates: Numeric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Violation:
    """The parts of a ``Spec`` that enter compiled code."""

    response: Callable[..., Any]
    upper: Numeric
    lower: Numeric
    weight: Numeric
    coordinates: Coordinates
    variation: Variation
    condition: tuple[PyTree, ...]  # its value, if there is one
    # Whether the response gives its values at all the points of ``at``, whichever it is asked for.
    is_sweep: bool = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of it at one point
    extremes: Extremes | None = None  # which stand in for the response, if there is a sigma

    def respond(self, z: PyTree, w: Array, deviates: Array, args: tuple[PyTree, ...]) -> Array:
        def of_build(z: PyTree, random: Array | None) -> Array:
            own = deviates if random is None else jnp.concatenate([deviates, random])
            given = (*self.coordinates.arguments(w), *args, *self.condition)
            found = self.variation.call(self.response, z, own, *given)
            return real("response", found)[w[0].astype(int) if self.is_sweep else ...]

        return self.extremes(of_build, z, w, self.shape) if self.extremes else of_build(z, None)

    def profiles(self, w: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
        """The upper limit, the lower limit and the weight, for each element of a response."""
        return tuple(_spread(name, self._profile(name, w), shape) for name in PROFILES)

    def _profile(self, name: str, w: Array) -> Array:
        profile, table = getattr(self, name), self.coordinates.table
        if not callable(profile):
            by_point = (
                table is not None and np.shape(profile)[:1] == jax.tree.leaves(table)[0].shape[:1]
            )
            return jnp.asarray(profile)[w[0].astype(int)] if by_point else jnp.asarray(profile)
        return real(name, profile(self.coordinates(w)))

    def terms(self, z: PyTree, place: Place, args: tuple[PyTree, ...]) -> "Terms":
        response = self.respond(z, place.w, place.deviates, args)
        flat = (response.ravel(), *self.profiles(place.w, response.shape))
        return Terms(*(a[0] if len(a) == 1 else a[place.element] for a in flat), place.side)  # type: ignore[call-arg]

    def __call__(self, z: PyTree, place: Place, *args: PyTree) -> Array:
        return self.terms(z, place, args).violation(jnp)


class Terms(NamedTuple):
    """What a violation is made of, for ``jax.numpy`` or NumPy."""

    response: Numeric
    upper: Numeric
    lower: Numeric
    weight: Numeric
    side: Numeric

    def violation(self, numpy: ArrayModule) -> Numeric:
        """It is -inf where nothing is asked."""
        limit = numpy.where(self.side > 0, self.upper, self.lower)
        idle = numpy.isinf(limit) | (self.weight == 0)
        return numpy.where(idle, -np.inf, self.weight * self.side * (self.response - limit))

    def weighted_limit(self, numpy: ArrayModule) -> Numeric:
        limit = numpy.where(self.side > 0, self.upper, self.lower)
        return numpy.where(self.weight == 0, 0, self.weight * limit)


@contextlib.contextmanager
def traceable(name: str) -> Iterator[None]:
    """Unlike a response, a limit or weight is never taken for a simulator."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be a JAX function: use jax.numpy in place of numpy or math, "
            "and jnp.where in place of if"
        ) from error


def real(name: str, output: Any) -> Array:
    try:
        value = jnp.asarray(as_arrays(output))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return a real number or an array, not {output!r}") from None
    if value.dtype.kind not in "iuf":
        advice = "; return its modulus, or its real or imaginary part" * (value.dtype.kind == "c")
        raise TypeError(f"{name} must return a real number, not {value.dtype}{advice}")
    if not value.size:
        raise ValueError(f"{name} returned an empty array")
    return value.astype(jnp.result_type(value, float))


def _spread(name: str, profile: Array, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(
            profile.reshape(()) if profile.size == 1 else profile, shape
        ).ravel()
    except ValueError:
        raise TypeError(
            f"{name} has shape {profile.shape}, but the response has {shape}; give one number, one "
            "for each element of the response, one for each point of at, or a function of w"
        ) from None
