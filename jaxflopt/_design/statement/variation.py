"""How a build differs from its design.

A *build* is one circuit as it is made. It is given by its *deviates*, one for each quantity that
varies. That of a tolerance is -1 and 1 at its ends. That of a *draw*, such as the mismatch of a
transistor, is a standard normal number.

The first deviates are those that a design takes at their corners. The rest are *random*: a yield
samples them, and ``sigma`` bounds their distance from the mean. A build may leave the random ones
out, and then those do not vary at all.

This is the only file that knows how deviates act. ``reading_variation.py`` makes a ``Variation``.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement import tolerance
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.variables import Toleranced, flat, nominal
from jaxflopt._external import managed
from jaxflopt._solve.layout import ravel, unravel

_static = partial(dataclasses.field, metadata={"static": True})


class Quantity(NamedTuple):
    """One that varies."""

    name: str
    owner: str  # the part, lot, device or draw under which its share of a variance is shown
    distribution: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Variation:
    """Its arrays have an entry for each part of x, flat, and then for each of the ``others``."""

    relative: Numeric  # half the width of a part's own tolerance
    absolute: Numeric  # or None if no part has one
    # Those of ``tolerance.widths``, by part; None if all are plain numbers. Where the tolerances
    # are sought, there are such rows for each one on sale.
    widths: Numeric
    own: tuple[int, ...] = _static()  # the place of each part's own deviate, or -1
    lots: tuple[int, ...] = _static()  # and that of its lot's
    others: tuple[str, ...] = _static()  # a netlist's parts that vary, but are not in x
    draws: tuple[tuple[str, int], ...] = _static()  # the user's, with their counts
    netlist_draws: tuple[str, ...] = _static()  # whose deviates come last
    quantities: tuple[Quantity, ...] = _static()  # one for each deviate
    size: int = _static()  # the number of deviates in a corner

    @property
    def num_parts(self) -> int:
        return len(self.own) - len(self.others)

    @property
    def num_random(self) -> int:
        return len(self.quantities) - self.size

    @property
    def num_draws(self) -> int:
        return sum(count for _, count in self.draws) + len(self.netlist_draws)

    def nominal(self, count: int = 1) -> np.ndarray:
        """The deviates of that many builds with no variation."""
        return np.zeros((count, self.size))

    def from_normals(self, normals: np.ndarray) -> np.ndarray:
        """The random deviates, along the last axis, from as many standard normal numbers."""
        kinds, found = [own.distribution for own in self.quantities[self.size :]], normals.copy()
        for kind in set(kinds):
            places = [place for place, own in enumerate(kinds) if own == kind]
            found[..., places] = tolerance.from_normals(kind, normals[..., places])
        return found

    # Calling the user's functions for one build.

    def call(
        self,
        function: Callable[..., Any],
        z: PyTree,
        deviates: Numeric,
        *args: PyTree,
        with_draws: bool = True,
    ) -> Any:
        """It gets the parts, the ``args`` and the user's draws. A netlist that it runs finds its
        own draws in ``managed.build``, so they pass through a function that knows nothing of them.
        """
        factors = self._factors(z, deviates)
        names, numbers = self.others, [factors[self.num_parts :]] if self.others else []
        if self.netlist_draws and len(deviates) > self.size:
            names += self.netlist_draws
            numbers.append(deviates[-len(self.netlist_draws) :])
        build = managed.Build(names, len(self.others), jnp.concatenate(numbers)) if names else None
        draws = self.draws_for(function, deviates) * with_draws
        with managed.building(build):
            return function(self._parts(z, deviates, factors), *args, *draws)

    def draws_for(self, function: Any, deviates: Numeric = ()) -> tuple[dict[str, Numeric], ...]:
        """Its last argument, if it gets one; by default, with each draw at its mean."""
        if not self.draws or isinstance(function, Adaptive):
            return ()
        if len(deviates) <= self.size:
            deviates = np.zeros(len(self.quantities), jax.dtypes.canonicalize_dtype(float))
        found, end = {}, len(self.quantities) - self.num_draws
        for name, count in self.draws:
            found[name], end = deviates[end : end + count], end + count
        return (found,)

    def _parts(self, z: PyTree, deviates: Numeric, factors: Numeric) -> PyTree:
        x, count = nominal(z), self.num_parts
        if factors is None or max(self.own[:count] + self.lots[:count]) < 0:
            return x  # so that all places share what does not depend on w, as a sweep does
        factors = unravel(x, factors[:count], restore_dtypes=True)
        if self.absolute is None:
            return jax.tree.map(jnp.multiply, x, factors)

        def part(x: PyTree, factor: Numeric, s: Numeric, a: Numeric) -> Numeric:
            """A negative part moves the same way by both tolerances, so the two never cancel."""
            return jnp.where((a > 0) & (x < 0), x * (2 - factor), x * factor) + s * a

        shares, absolute = (
            unravel(x, own[:count], True) for own in (self.by_part(deviates), self.absolute)
        )
        return jax.tree.map(part, x, factors, shares, absolute)

    def _factors(self, z: PyTree, deviates: Numeric) -> Numeric:
        """By which the relative tolerances multiply the parts. None if nothing is multiplied."""
        if not self.others and not any(0 <= k < len(deviates) for k in self.own + self.lots):
            return None
        relative = self.relative
        if isinstance(z, Toleranced):
            relative = jnp.asarray(relative).at[: self.num_parts].set(ravel(z.tolerances, float))
        if self.widths is None:
            return 1 + self.by_part(deviates) * relative
        widths = self.widths
        if widths.ndim == 3:  # between two that are on sale, all of it changes in proportion
            between = jax.vmap(jnp.interp, (None, None, 1))
            widths = jax.vmap(lambda t, rows: between(t, rows[:, 0], rows))(relative, widths)

        def factor(places: tuple[int, ...], half: Numeric, middle: Numeric) -> Numeric:
            """A corner's deviate is 0 at the nominal value, and a random one at the middle."""
            shares, at = _taken(deviates, places), np.array(places)
            is_random = (at >= self.size) & (at < len(deviates))
            return 1 + shares * half + jnp.where(is_random, 1, jnp.abs(shares)) * middle

        return factor(self.own, relative, widths[:, 1]) * factor(self.lots, *widths[:, 2:].T)

    # Between parts and deviates.

    def by_part(self, deviates: Numeric) -> Numeric:
        """The share of its own tolerance by which each part is off, along the last axis."""
        return _taken(deviates, self.own)

    def of_parts(self, values: np.ndarray, otherwise: Numeric) -> np.ndarray:
        """From one value for each part of x, along the last axis, to one for each deviate of a
        corner. Those that are no part's own get their values from ``otherwise``."""
        found = np.array(np.broadcast_to(otherwise, (*values.shape[:-1], self.size)))
        parts = [k for k, place in enumerate(self.own[: self.num_parts]) if 0 <= place < self.size]
        found[..., [self.own[k] for k in parts]] = values[..., parts]
        return found

    def half_widths(self, z: PyTree) -> np.ndarray:
        """Of the parts' own tolerances, in that design."""
        sought = flat(z.tolerances) if isinstance(z, Toleranced) else np.zeros(0)
        return np.append(sought, self.relative[len(sought) :])


def _taken(deviates: Numeric, places: tuple[int, ...]) -> Numeric:
    """Along the last axis, and 0 for one that is not there."""
    at, count = np.array(places), deviates.shape[-1]
    if np.array_equal(at, np.arange(count)):
        return deviates
    if not count:
        return np.zeros((*deviates.shape[:-1], len(at)))
    return deviates[..., np.clip(at, 0, count - 1)] * ((at >= 0) & (at < count))
