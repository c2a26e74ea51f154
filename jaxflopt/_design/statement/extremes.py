"""A response at its worst over the draws that lie within ``sigma`` of their mean.

Both classes stand in for the response while a design is sought, so the rest of the search knows
nothing of draws. Each gives a few *extremes* along a new first axis, all of which must keep the
limits. ``sigmas/worst_cases.py`` fills in their numbers.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from jaxflopt._core.arrays import irregular
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.variables import nominal
from jaxflopt._design.statement.variation import Variation
from jaxflopt._solve.layout import ravel

Respond = Callable[[PyTree, Array | None], Array]  # of a design, and of random deviates if any

_MOST_STEPS = 100  # of an ascent; a linear response takes two, and a curved one about ten
_LONG = 1e6  # radii: a step so long that it ends where the gradient points
_REACH, _KNOTS = 8.0, 1025  # of the table of a distribution; beyond it lies a chance of 1e-15

_pytree = jax.tree_util.register_dataclass
_static = partial(dataclasses.field, metadata={"static": True})


class _Climb(NamedTuple):
    point: Array
    height: Array
    gradient: Array
    step: Array
    goes_on: Array
    steps: Array


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Ascent:
    """For a JAX function: projected gradient ascent, at every evaluation.

    It goes from two points and from their opposites. The tops are kept apart, so that a magnitude
    such as that of an offset becomes two smooth functions, and not one with a kink.
    """

    radius: Numeric
    starts: Numeric  # two, as standard normal numbers
    table: Numeric  # the deviates at evenly spaced normal numbers; None if those are the deviates
    sides: tuple[int, ...] = _static()  # 1 for the greatest response, and -1 for the least

    @classmethod
    def of(cls, variation: Variation, radius: float, sides: tuple[int, ...]) -> "Ascent":
        """One start is far from the mean and one near it, and neither lies along an axis."""
        count, table = variation.num_random, None
        starts = np.array([irregular(count, float, k) for k in range(2)])
        starts *= radius * np.array([[1], [0.01]]) / np.linalg.norm(starts, axis=1, keepdims=True)
        if count > variation.num_draws:
            knots = np.linspace(-_REACH, _REACH, _KNOTS)
            table = variation.from_normals(np.tile(knots[:, None], count))
        return cls(np.array(radius, float), starts, table, sides)

    @property
    def count(self) -> int:
        return 4 * len(self.sides)

    def __call__(self, respond: Respond, z: PyTree, w: Array, shape: tuple[int, ...]) -> Array:
        # At a top, its own movement changes its height only to second order.
        frozen, size = jax.lax.stop_gradient(z), int(np.prod(shape))

        def extreme(side: Numeric, start: Array, element: Numeric) -> Array:
            def value(z: PyTree, normals: Array) -> Array:
                return respond(z, self._deviates(normals)).ravel()[element]

            return value(z, self._top(lambda normals: side * value(frozen, normals), start))

        starts = jnp.concatenate([self.starts, -self.starts])
        side, start, element = np.indices((len(self.sides), len(starts), size)).reshape(3, -1)
        found = jax.vmap(extreme)(np.array(self.sides, float)[side], starts[start], element)
        return found.reshape(self.count, *shape)

    def _top(self, height: Callable[[Array], Array], start: Array) -> Array:
        """The length of each step is Barzilai and Borwein's, and is quartered if it gains nothing.
        A point at which the response is NaN is the worst of all."""
        tiny, least = jnp.finfo(start.dtype).tiny, jnp.finfo(start.dtype).eps ** 0.5 * self.radius

        def advance(at: _Climb) -> _Climb:
            point = at.point + at.step * at.gradient
            point *= jnp.minimum(1, self.radius / (jnp.linalg.norm(point) + tiny))
            value, gradient = _value_and_gradient(height, point)
            value, gradient = (
                value.astype(start.dtype),
                jnp.nan_to_num(gradient, posinf=0, neginf=0),
            )
            move, rises = point - at.point, ~(value <= at.height)
            bend = move @ (at.gradient - gradient)
            longest = _LONG * self.radius / (jnp.linalg.norm(gradient) + tiny**0.5)
            step = jnp.where(bend > 0, jnp.minimum(move @ move / bend, longest), longest)
            shorter = jnp.minimum(at.step, 4 * self.radius / jnp.linalg.norm(at.gradient)) / 4
            taken, kept = (point, value, gradient, step), (*at[:3], shorter)
            goes_on = ((jnp.linalg.norm(move) > least) | (at.steps == 0)) & ~jnp.isnan(value)
            point, value, gradient, step = jax.tree.map(partial(jnp.where, rises), taken, kept)
            return _Climb(point, value, gradient, step, goes_on, at.steps + 1)

        zero = jnp.zeros((), start.dtype)
        first = _Climb(start, zero - jnp.inf, 0 * start, zero, jnp.array(True), jnp.array(0))
        last = jax.lax.while_loop(lambda at: at.goes_on & (at.steps < _MOST_STEPS), advance, first)
        return jax.lax.stop_gradient(last.point)

    def _deviates(self, normals: Array) -> Array:
        """By Catmull and Rom's cubic, whose slope has no jumps to catch a solver."""
        if self.table is None:
            return normals
        place = (normals + _REACH) / (2 * _REACH) * (_KNOTS - 1)
        knot = jnp.clip(jnp.floor(place), 1, _KNOTS - 3).astype(int)
        t, columns = place - knot, np.arange(len(normals))
        a, b, c, d = (jnp.asarray(self.table)[knot + k, columns] for k in range(-1, 3))
        return b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2


def _value_and_gradient(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    try:
        return jax.value_and_grad(function)(at)
    except ValueError:  # a while_loop can be differentiated only forwards
        return function(at), jax.jacfwd(function)(at)


class Scales(NamedTuple):
    """Of the parts, in which a back-off is modelled: logarithms, or multiples of their sizes."""

    origin: Numeric
    sizes: Numeric  # 0 for a logarithm

    def __call__(self, x: Numeric) -> Numeric:
        xp, is_log = jnp if isinstance(x, Array) else np, self.sizes == 0
        logs = xp.log(xp.maximum(x / xp.where(is_log, self.origin, 1), 1e-30))
        return xp.where(is_log, logs, (x - self.origin) / xp.where(is_log, 1, self.sizes))


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class BackOff:
    """For a simulator: the nominal response, moved towards each limit by a model of how far the
    draws move it. That costs no run.

    The logarithm of the back-off is a quadratic in the scaled parts, so a spread that goes as a
    power of a device's area is modelled exactly. If the nominal response says little of the worst
    one, as that of a rejection ratio in decibels does, the quadratic is the worst response itself.
    """

    scales: Scales
    # By side, element and sample. The last two have a further axis for the parts.
    constant: Numeric
    slopes: Numeric
    curvatures: Numeric
    axes: tuple[Numeric, ...]  # of the samples
    sides: tuple[int, ...] = _static()
    follows_nominal: bool = _static()

    @classmethod
    def none(
        cls, sides: tuple[int, ...], size: int, axes: list[np.ndarray], num_parts: int
    ) -> "BackOff":
        shape = (len(sides), size, int(np.prod([len(axis) for axis in axes])))
        scales, flat = (
            Scales(np.zeros(num_parts), np.ones(num_parts)),
            np.zeros((*shape, num_parts)),
        )
        return cls(scales, np.full(shape, -np.inf), flat, flat, tuple(axes), sides, True)

    @property
    def count(self) -> int:
        return len(self.sides)

    def __call__(self, respond: Respond, z: PyTree, w: Array, shape: tuple[int, ...]) -> Array:
        u = self.scales(jnp.asarray(ravel(nominal(z), self.constant.dtype)))
        model = self.constant + self.slopes @ u + self.curvatures @ u**2 / 2
        model = jnp.exp(model) if self.follows_nominal else model
        if model.shape[-1] > 1:
            places = [
                jnp.interp(w[k], own, jnp.arange(len(own))) for k, own in enumerate(self.axes)
            ]
            rows = model.reshape(-1, *map(len, self.axes))
            model = jax.vmap(lambda row: map_coordinates(row, places, 1, "nearest"))(rows)
        moved = (np.array(self.sides)[:, None] * model.reshape(self.count, -1)).reshape(-1, *shape)
        if self.follows_nominal:
            return respond(z, None) + moved
        return jnp.where(jnp.isnan(respond(z, None)), jnp.nan, moved)


Extremes = Ascent | BackOff
