"""What the solver is given in a round: the violations at a working set of places."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.violation import Place, Violation
from jaxflopt._design.worst_case.climb import climbed
from jaxflopt._design.worst_case.programs import over

_pytree = jax.tree_util.register_dataclass


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """What the solver samples: the violation of each specification at a place of its own."""

    violations: tuple[Violation, ...]
    climbs: tuple[bool, ...]  # whether each place first moves to its peak

    def placed(
        self, z: PyTree, places: tuple[Place, ...], args: PyTree
    ) -> list[tuple[Violation, Place]]:
        # A peak's own movement changes its height only to second order, so it needs no derivative.
        frozen = jax.lax.stop_gradient(z)
        return [
            (violation, climbed(violation, frozen, place, args) if climbs else place)
            for violation, climbs, place in zip(self.violations, self.climbs, places, strict=True)
        ]

    def __call__(self, z: PyTree, places: tuple[Place, ...], *args: PyTree) -> Array:
        return jnp.stack(
            [violation(z, place, *args) for violation, place in self.placed(z, places, args)]
        )


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Limits:
    """The inequalities: hard specifications, each with a guard band, and the user's own."""

    errors: Errors
    places: tuple[Place, ...]
    guards: Numeric
    ineq: Callable[..., Any] | None

    def __call__(self, z: PyTree, *args: PyTree) -> tuple[Array, PyTree]:
        def margins(places: tuple[Place, ...]) -> Array:
            terms = [v.terms(z, place, args) for v, place in self.errors.placed(z, places, args)]
            rooms = jnp.stack([t.weight * (t.upper - t.lower) / 4 for t in terms])
            return -jnp.stack([t.violation(jnp) for t in terms]) - jnp.minimum(self.guards, rooms)

        return over(margins, self.places), self.ineq and self.ineq(z, *args)
