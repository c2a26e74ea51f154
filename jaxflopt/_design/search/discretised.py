"""What the solver is given in a round: the violations at a working set of places."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement.violation import Place, Terms, Violation
from jaxflopt._design.worst_case.climb import climbed
from jaxflopt._design.worst_case.family import Family
from jaxflopt._design.worst_case.programs import over

_pytree = jax.tree_util.register_dataclass


@_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """What the solver samples: the violation of each specification at a place of its own."""

    families: tuple[Family, ...]
    climbs: tuple[bool, ...]  # whether the places of each first move to their peaks

    def terms(self, z: PyTree, places: tuple[Place, ...], args: PyTree) -> Terms:
        # A peak's own movement changes its height only to second order, so it needs no derivative.
        frozen = jax.lax.stop_gradient(z)

        def at(climbs: bool, violation: Violation, place: Place) -> Terms:
            place = climbed(violation, frozen, place, args) if climbs else place
            return violation.terms(z, place, args)

        found = [
            family.map(partial(at, climbs), own)
            for family, climbs, own in zip(self.families, self.climbs, places, strict=True)
        ]
        return Terms(*map(jnp.concatenate, zip(*found, strict=True)))

    def __call__(self, z: PyTree, places: tuple[Place, ...], *args: PyTree) -> Array:
        return self.terms(z, places, args).violation(jnp)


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
            terms = self.errors.terms(z, places, args)
            rooms = terms.weight * (terms.upper - terms.lower) / 4
            return -terms.violation(jnp) - jnp.minimum(self.guards, rooms)

        return over(margins, self.places), self.ineq and self.ineq(z, *args)
