"""Finding every peak of a specification's violation, a chunk of corners at a time."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core import executor
from jaxflopt._design import spec as _spec
from jaxflopt._design.climb import climb
from jaxflopt._design.violation import Place, Violation
from jaxflopt._solve import cache
from jaxflopt._solve.call import Task, read_call

Shifts = Callable[[np.ndarray], np.ndarray]

SIDES = (1.0, -1.0)
POINT = np.dtype(
    [
        *((name, float) for name in ("w", "low", "high", "side", "error", "response")),
        ("corner", int),
        ("last_active", int),  # the round in which it last had a multiplier
    ]
)

_CHUNK_PAIRS = 2**15  # of a corner and a sample, evaluated together
_CHUNK_CORNERS = 32
_CHUNK_PEAKS = 64
_STEPPED_CLIMBS = 100  # which take about as long as compiling one
_SCATTER = 32  # points, from a thousandth of the variables' sizes away to a thousand times
_ROUNDING = 16.0  # in units of the last place


class Survey(NamedTuple):
    """One specification at one x, over some corners."""

    peaks: np.ndarray  # the highest, in falling order with NaN first
    envelope: np.ndarray  # the worst corner's point, by side and sample
    least: np.ndarray  # response at each sample
    greatest: np.ndarray

    @property
    def value(self) -> float:
        return float(self.peaks["error"][0])

    @property
    def spread(self) -> float:
        """The typical depth of the violation below its maximum, which nulls must not inflate."""
        errors = self.envelope["error"][np.isfinite(self.envelope["error"])]
        return float(errors.max() - np.median(errors)) if errors.size else 0.0


def rank(errors: np.ndarray) -> np.ndarray:
    """NaN is worse than any number."""
    return np.where(np.isnan(errors), np.inf, errors)


def places(points: np.ndarray, shifts: np.ndarray) -> Place:
    return Place(*(np.array(points[name]) for name in Place._fields[:-1]), shifts)  # type: ignore[call-arg]


class Surveyor:
    """A specification with its arguments. Its arrays keep their shapes, so it compiles once."""

    def __init__(
        self, spec: _spec.Spec, x0: Any, args: Any, toleranced: bool, kept: int, jit: bool | None
    ) -> None:
        self.spec, self.violation, self.kept = spec, Violation.of(spec), kept
        # Rounded as JAX will see them, so that a reported frequency is the one evaluated.
        self.grid = _spec.grid(spec).astype(jax.dtypes.canonicalize_dtype(float))
        self.chunk = np.clip(_CHUNK_PAIRS // len(self.grid), 1, _CHUNK_CORNERS if toleranced else 1)
        self._call = call = read_call("minimax", self.violation, x0, args)
        self._scan, self._at, self._climb = (
            partial(cache.jitted(call.task, function), call.inputs.arrays)
            for function in (_scan, _at, _climb)
        )
        self._jit, self._climbs = jit, cache.entry(call.task).items.setdefault("climbs", count())
        size = sum(leaf.size for leaf in jax.tree.leaves(x0))
        response, _, profiles = self._scan(x0, self.grid, np.zeros((self.chunk, size)))
        _spec.refuse_traced(response)
        self.eps = max(float(np.finfo(a.dtype).eps) for a in jax.tree.leaves((x0, response)))
        self.upper, self.lower, self.weight = map(np.asarray, profiles)
        self._check_profiles()

    def survey(self, x: Any, corners: np.ndarray, shifts: Shifts) -> Survey:
        """Every local maximum on the grid is polished, since a sharp peak may look low there."""
        envelope = np.zeros((2, len(self.grid)), POINT)
        envelope["w"] = envelope["low"] = envelope["high"] = self.grid
        envelope["side"], envelope["error"] = np.array(SIDES)[:, None], -np.inf
        envelope["corner"] = corners[0]
        least, greatest = np.full((2, len(self.grid)), np.nan)
        peaks = np.zeros(0, POINT)
        for first in range(0, len(corners), self.chunk):
            chunk = corners[first : first + self.chunk]
            response, errors = self.scan(x, shifts(chunk))
            least = np.fmin(least, np.fmin.reduce(response))
            greatest = np.fmax(greatest, np.fmax.reduce(response))
            heights = rank(errors)
            top = heights.max(axis=0)
            higher = top > envelope["error"]
            envelope["error"][higher] = top[higher]
            envelope["corner"][higher] = chunk[heights[:, higher].argmax(axis=0)]
            peaks = np.concatenate([peaks, self._peaks(x, heights, chunk, shifts)])
            peaks = peaks[np.argsort(-rank(peaks["error"]), kind="stable")[: self.kept]]
        if not len(peaks):  # the violation is -inf throughout
            peaks = envelope[np.isfinite([self.upper, self.lower]) & (self.weight > 0)][:1]
            peaks["response"] = -peaks["side"] * np.inf
        return Survey(peaks, envelope, least, greatest)

    def scan(self, x: Any, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The responses by shift and sample, and the violations by shift, side and sample."""
        response, errors, _ = self._scan(x, self.grid, _padded(shifts, self.chunk))
        return np.asarray(response)[: len(shifts)], np.asarray(errors)[: len(shifts)]

    def never_finite(self, x: Any) -> np.ndarray:
        """The samples at which the violation is NaN or +inf for each of a wide scatter of x."""
        random, leaves = np.random.default_rng(0), jax.tree.leaves(x)
        failing = np.ones(len(self.grid), bool)
        for reach in np.geomspace(1e-3, 1e3, _SCATTER):

            def moved(leaf: Any, reach: float = reach) -> Any:
                change = reach * random.uniform(-1, 1, leaf.shape) * np.where(leaf != 0, leaf, 1)
                return (leaf + change).astype(leaf.dtype)

            _, errors = self.scan(jax.tree.map(moved, x), np.zeros((1, sum(map(np.size, leaves)))))
            failing &= (rank(errors[0]) == np.inf).any(axis=0)
        return failing

    def rounding(self, x: Any, peak: np.ndarray, shift: np.ndarray) -> float:
        """How much of the violation at a peak rounding could explain.

        Terms that cancel inside the response show only in how it answers a small change of x.
        """
        points, step = np.resize(peak, 2 * _CHUNK_PEAKS), self.eps**0.5
        nudges = np.random.default_rng(0).choice([-step, step], (len(points), shift.size))
        nudges[0] = 0
        errors = np.asarray(self._at(x, places(points, shift + nudges))[0])
        if not np.isfinite(errors[0]):
            return 0.0
        terms = np.max(np.abs(errors[np.isfinite(errors)] - errors[0])) / step
        weight = np.interp(points["w"][0], self.grid, self.weight)
        return float(_ROUNDING * self.eps * (terms + weight * abs(points["response"][0])))

    def _peaks(self, x: Any, heights: np.ndarray, corners: np.ndarray, shifts: Shifts) -> Any:
        is_peak = heights > -np.inf
        is_peak[..., 1:] &= heights[..., 1:] > heights[..., :-1]
        is_peak[..., :-1] &= heights[..., :-1] >= heights[..., 1:]
        corner, side, sample = np.nonzero(is_peak)
        peaks = np.zeros(len(sample), POINT)
        peaks["corner"], peaks["side"], peaks["w"] = (
            corners[corner],
            np.take(SIDES, side),
            self.grid[sample],
        )
        peaks["low"] = self.grid[np.maximum(sample - 1, 0)]
        peaks["high"] = self.grid[np.minimum(sample + 1, len(self.grid) - 1)]
        for first in range(0, len(peaks), _CHUNK_PEAKS):
            part = peaks[first : first + _CHUNK_PEAKS]
            padded = _padded(part, _CHUNK_PEAKS)
            polished = self._polish(x, padded, shifts(padded["corner"]))
            for name, column in zip(("w", "error", "response"), polished, strict=True):
                part[name] = np.asarray(column)[: len(part)]

        # From here on a peak's bracket is the ground on which to follow it as x moves.
        neighbours = (corner[1:] == corner[:-1]) & (side[1:] == side[:-1])
        middles = (peaks["w"][1:] + peaks["w"][:-1]) / 2
        peaks["low"], peaks["high"] = self.grid[0], self.grid[-1]
        peaks["low"][1:][neighbours] = peaks["high"][:-1][neighbours] = middles[neighbours]
        return peaks

    def _polish(self, x: Any, peaks: np.ndarray, shifts: np.ndarray) -> tuple[Any, Any, Any]:
        """The w, violation and response at the top of each peak. Like a solve, the climb is stepped
        until compiling it would have paid."""
        pairs = places(np.tile(peaks, 2), np.tile(shifts, (2, 1)))

        def at(w: np.ndarray) -> list[Any]:
            with executor.outside():
                return [
                    np.reshape(np.asarray(a), (2, -1))
                    for a in self._at(x, pairs._replace(w=w.ravel()))
                ]

        if self._jit or (self._jit is None and next(self._climbs) >= _STEPPED_CLIMBS):
            w = np.asarray(self._climb(x, places(peaks, shifts)))
        else:
            w, low, high = (peaks[name].astype(self.grid.dtype) for name in ("w", "low", "high"))
            with executor.stepped():
                w = np.asarray(climb(lambda w: at(w)[0], w, low, high, at(np.tile(w, 2))[2][0]))  # type: ignore[arg-type]
        errors, response, _ = at(np.tile(w, 2))
        return w, errors[0], response[0]

    def _check_profiles(self) -> None:
        name, ordered = self.spec.name, _spec.are_ordered(self.lower, self.upper)
        if not ordered.all():
            i = np.argmin(ordered)
            raise ValueError(
                f"the limits of {name!r} leave no room at w = {self.grid[i]:.8g}: "
                f"lower is {self.lower[i]}, upper is {self.upper[i]}"
            )
        sound = (self.weight >= 0) & (self.weight < np.inf)
        if not sound.all():
            i = np.argmin(sound)
            raise ValueError(
                f"weight of {name!r} must be finite and not negative, "
                f"but it is {self.weight[i]} at w = {self.grid[i]:.8g}"
            )
        if not np.any(np.isfinite([self.upper, self.lower]) & (self.weight > 0)):
            raise ValueError(
                f"{name!r} asks nothing: throughout its band, upper and lower are infinite "
                "or weight is 0"
            )


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    return rows[np.arange(length) % len(rows)]


def _over(function: Callable[[Any], Any], rows: Any) -> Any:
    try:
        return jax.vmap(function)(rows)
    except NotImplementedError:  # an outside simulator may take only one point at a time
        return jax.lax.map(function, rows)


def _scan(task: Task, arrays: list[Any], x: Any, grid: Array, shifts: Array) -> Any:
    violation, _, _, args = task.functions(arrays)

    def at(shift: Array, w: Array) -> tuple[Array, Array]:
        response = violation.respond(x, w, shift, args)
        return response, violation.weigh(response, w, jnp.array(SIDES, response.dtype))

    response, errors = _over(lambda shift: _over(partial(at, shift), grid), shifts)
    return response, errors.swapaxes(1, 2), _over(violation.profiles, grid)


def _at(task: Task, arrays: list[Any], x: Any, points: Place) -> Any:
    """The violations, the responses and the weighted limits."""
    violation, _, _, args = task.functions(arrays)

    def at(place: Place) -> tuple[Array, Array, Array]:
        response = violation.respond(x, place.w, place.shift, args)
        return violation.weigh(response, place.w, place.side), response, violation.limit(place)

    return _over(at, points)


def _climb(task: Task, arrays: list[Any], x: Any, starts: Place) -> Any:
    violation, _, _, args = task.functions(arrays)
    return _over(lambda start: violation.climbed(x, start, args).w, starts)
