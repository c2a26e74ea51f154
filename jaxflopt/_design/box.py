"""The tolerance box. A point of it is a vector of *signs*, which are ±1 at a corner."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._problem.inputs import spread_over
from jaxflopt._solve.layout import unravel

_MOST_LISTED = 16  # toleranced parts; time doubles with each
_MOST_SIMULATED = 5  # the same for a simulator, where a search takes about as many calls as 32
_MOST_PAIRS = 2**28  # of a corner and a sample, in one survey


class Toleranced(NamedTuple):
    """The variables of a problem in which the relative tolerances are sought too."""

    x: Any
    tolerances: Any


def nominal(z: Any) -> Any:
    return z.x if isinstance(z, Toleranced) else z


def nudged(z: Any, nudges: Any) -> Any:
    x = nominal(z)
    x = jax.tree.map(lambda leaf, nudge: leaf * (1 + nudge), x, unravel(x, nudges, True))
    return z._replace(x=x) if isinstance(z, Toleranced) else x


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Widths:
    """The tolerances, flat. There are no absolute ones if that is None."""

    relative: Any
    absolute: Any

    def parts(self, z: Any, signs: Any) -> Any:
        x = nominal(z)
        signs, relative = (unravel(x, a, restore_dtypes=True) for a in (signs, self.relative))
        relative = z.tolerances if isinstance(z, Toleranced) else relative
        if self.absolute is None:
            return jax.tree.map(lambda x, s, t: x * (1 + s * t), x, signs, relative)

        def part(x: Any, s: Any, t: Any, a: Any) -> Any:
            return x + s * jnp.where(a > 0, jnp.abs(x) * t + a, x * t)  # so the two never cancel

        return jax.tree.map(part, x, signs, relative, unravel(x, self.absolute, True))


def read_widths(x: Any, tolerances: Any, abs_tolerances: Any) -> Widths:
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
    return Widths(relative, absolute if absolute.any() else None)


class Box:
    """Corners are known by number. If they are ``listed``, bit k is set where the kth toleranced
    part is high; if there are too many for that, they are numbered as a search meets them."""

    def __init__(self, widths: Widths, samples: int, simulated: bool) -> None:
        self.widths, self.size = widths, len(widths.relative)
        absolute = 0 if widths.absolute is None else widths.absolute
        self.varied = np.flatnonzero(widths.relative + absolute)
        self.count = 2 ** len(self.varied)
        few = len(self.varied) <= (_MOST_SIMULATED if simulated else _MOST_LISTED)
        self.listed = self.count == 1 or (few and self.count * samples <= _MOST_PAIRS)
        self._met: dict[bytes, int] = {}

    def signs(self, corners: np.ndarray) -> np.ndarray:
        if self.listed:
            high = corners[:, None] >> np.arange(len(self.varied)) & 1
        else:
            met = np.frombuffer(b"".join(self._met), bool)
            high = met.reshape(-1, len(self.varied))[corners]
        signs = np.zeros((len(corners), self.size))
        signs[:, self.varied] = 2.0 * high - 1
        return signs

    def numbers(self, signs: np.ndarray) -> np.ndarray:
        high = signs[:, self.varied] > 0
        if self.listed:
            return high @ (1 << np.arange(len(self.varied)))
        return np.array([self._met.setdefault(row.tobytes(), len(self._met)) for row in high])

    def centre(self, corners: np.ndarray) -> np.ndarray:
        """In place of ``signs``, for the design without its tolerances."""
        return np.zeros((len(corners), self.size))

    def interior(self, worst: int, count: int, seed: int) -> np.ndarray:
        """Signs that test whether the corners are the worst case. The first are the nominal point.

        Uniform samples seldom come near the worst case of many variables, so half of these lie on
        the edges that meet at the ``worst`` corner.
        """
        signs, half = np.random.default_rng(seed).uniform(-1, 1, (count, self.size)), count // 2
        free = np.resize(self.varied, half)[:, None] == np.arange(self.size)
        signs[half:] = np.where(free, signs[half:], self.signs(np.array([worst])))
        signs[0] = 0
        return signs
