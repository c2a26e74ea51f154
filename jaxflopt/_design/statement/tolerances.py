"""The tolerances of the parts. A build is a vector of *signs*, which are ±1 at a corner."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._problem.inputs import spread_over
from jaxflopt._solve.layout import unravel


class Toleranced(NamedTuple):
    """The variables of a problem in which the relative tolerances are sought too."""

    x: PyTree
    tolerances: PyTree


def nominal(z: PyTree) -> PyTree:
    return z.x if isinstance(z, Toleranced) else z


def nudged(z: PyTree, nudges: Numeric) -> PyTree:
    x = nominal(z)
    x = jax.tree.map(lambda leaf, nudge: leaf * (1 + nudge), x, unravel(x, nudges, True))
    return z._replace(x=x) if isinstance(z, Toleranced) else x


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Widths:
    """The tolerances, flat. There are no absolute ones if that is None."""

    relative: Numeric
    absolute: Numeric
    are_zero: bool = dataclasses.field(metadata={"static": True})

    @property
    def varied(self) -> np.ndarray:
        """The places of the parts that have a tolerance."""
        return np.flatnonzero(self.relative + (0 if self.absolute is None else self.absolute))

    def parts(self, z: PyTree, signs: Numeric) -> PyTree:
        x = nominal(z)
        if self.are_zero:  # so that all places share what does not depend on w, as a sweep does
            return x
        signs, relative = (unravel(x, a, restore_dtypes=True) for a in (signs, self.relative))
        relative = z.tolerances if isinstance(z, Toleranced) else relative
        if self.absolute is None:
            return jax.tree.map(lambda x, s, t: x * (1 + s * t), x, signs, relative)

        def part(x: PyTree, s: Numeric, t: Numeric, a: Numeric) -> Numeric:
            return x + s * jnp.where(a > 0, jnp.abs(x) * t + a, x * t)  # so the two never cancel

        return jax.tree.map(part, x, signs, relative, unravel(x, self.absolute, True))


def read_widths(x: PyTree, tolerances: PyTree, abs_tolerances: PyTree) -> Widths:
    relative = np.asarray(spread_over(x, tolerances, "tolerances", 0.0), float)
    if not (sound := (relative >= 0) & (relative < 1)).all():
        raise ValueError(
            "tolerances are relative (0.02 for 2 %) and must be at least 0 and below 1, "
            f"not {relative[np.argmin(sound)]}"
        )
    absolute = np.asarray(spread_over(x, abs_tolerances, "abs_tolerances", 0.0), float)
    if not (sound := (absolute >= 0) & (absolute < np.inf)).all():
        raise ValueError(
            f"abs_tolerances must be finite and at least 0, not {absolute[np.argmin(sound)]}"
        )
    return Widths(relative, absolute if absolute.any() else None, not (relative + absolute).any())
