"""One specification's response, evaluated on its grid or at chosen points.

Arrays keep their shapes from call to call, so each program is compiled once. A *channel* is one
side of the limits of one element of the response: the upper sides come first.
"""

import copy
import math
import operator
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxflopt._core import executor
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.statement import spec as _spec
from jaxflopt._design.statement.cases import Case
from jaxflopt._design.statement.domain import Domain
from jaxflopt._design.statement.extremes import Ascent, BackOff, Extremes
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.variables import nudged
from jaxflopt._design.statement.violation import Place, Terms, Violation
from jaxflopt._design.worst_case import climb_in_box, sweeps
from jaxflopt._design.worst_case.climb import HALVINGS, climb, climbed
from jaxflopt._design.worst_case.points import Points
from jaxflopt._design.worst_case.programs import (
    Admitted,
    Differentiate,
    Programs,
    over,
)
from jaxflopt._external.oracle import FromLedger, Oracle, distinct
from jaxflopt._external.session import Session

_CHUNK_PAIRS = 2**15  # of a corner and a sample, evaluated together
_CHUNK_CORNERS = 32
_CHUNK_PEAKS = 64
_CHUNK_POINTS = (2 * _CHUNK_PEAKS, 4096)  # for a few, and for many
_NUDGES = _CHUNK_POINTS[0]  # which one call takes
_SCANNED_NUDGES = 6  # for a measurement each takes a call, but they need no program of their own
_STEPPED_CLIMBS = 100  # which take about as long as compiling one
_COSTLY_HALVINGS = 6  # where each is two calls; a parabola then gives most of the digits


class Response:
    """Of one case. The compiled code of a ``twin``, which differs only in numbers, is shared.

    With a sigma its elements are the response's extremes, and ``plain`` is the response itself.
    """

    def __init__(
        self,
        case: Case,
        request: Request,
        session: Session,
        admitted: list[Admitted],
        twin: "Response | None",
        plain: "Response | None" = None,
    ) -> None:
        z, variation, spec = request.variables.start, request.variation, case.spec
        self.case, self.spec, self.domain, self._jit = case, spec, Domain(spec), request.options.jit
        self.condition = request.conditions[case.condition]
        self.origin: Response = twin.origin if twin else self
        self.admitted = admitted  # the response, and the profiles that are functions
        function, like, self.simulated, _, (reads_w, self._interpolates), _ = admitted[0]
        self.version = [own.version for own in admitted]
        is_sweep = self._has_row_for_each_point(like.shape) and not reads_w
        profiles, coordinates = _spec.limits_and_weight(spec), self.domain.coordinates
        self.plain, self.shape = plain or self, like.shape[is_sweep:]
        extremes = self._extremes(request) if plain else None
        self.violation = Violation(
            function,
            *profiles,
            coordinates,
            variation,
            self.condition.args,
            is_sweep,
            self.shape,
            extremes,
        )
        self.programs: Programs = Programs(
            self.violation,
            request.args,
            session if self.simulated else None,
            self.version,
            twin.programs if twin and _form(twin.violation) == _form(self.violation) else None,
        )
        self.shape = (extremes.count, *self.shape) if extremes else self.shape
        self.size = math.prod(self.shape)
        self.eps = max(float(np.finfo(a.dtype).eps) for a in jax.tree.leaves((z, like)))
        self.sides = np.repeat([1.0, -1.0], self.size)
        pairs = _CHUNK_PAIRS // (len(self.domain.grid) * self.size)
        self.chunk = int(np.clip(pairs, 1, _CHUNK_CORNERS))
        self._climbs = self.programs.kept("climbs", count())
        self.is_costly = False  # whether each w takes a call of its own
        self._profiles: Any = None

    def _extremes(self, request: Request) -> Extremes:
        assert request.options.sigma
        if known := request.extremes.get(self.case[1:]):
            return known
        sides = _spec.sides_of(self.spec)
        if self.simulated:
            return BackOff.none(sides, self.plain.size, self.domain.axes, request.num_parts)
        return Ascent.of(request.variation, request.options.sigma, sides)

    def on(self, oracle: Oracle) -> "Response":
        """The same, with any simulators answered by that oracle."""
        other = copy.copy(self)
        other.programs = self.programs.on(oracle)
        other.plain = other if self.plain is self else self.plain.on(oracle)
        return other

    def begin(self, z: PyTree, ledger: FromLedger) -> None:
        """The first scan, which also gives the limits."""
        if self.plain is not self:
            self.plain.begin(z, ledger)
        grid, variation = self.domain.grid, self.violation.variation
        centre = variation.nominal(self.chunk if variation.size else 1)
        values, self._profiles = self.programs(_scan, z, grid, centre)

        def count_calls(points: np.ndarray) -> int:
            return len(distinct(ledger.calls_of(lambda own: self.on(own).scan(z, centre, points))))

        if self.plain is not self:
            self.is_costly = self.plain.is_costly
            return
        if self.origin is not self:
            self.is_costly = self.origin.is_costly
        elif self.simulated and len(grid) > 2:
            at_one_point = count_calls(np.repeat(grid[:1], len(grid), axis=0))
            self.is_costly = count_calls(grid) - at_one_point >= len(grid) - 1
        self._check_profiles()
        self._check_sweep(z, centre[0], values[0])

    @property
    def title(self) -> str:
        """For a message."""
        return repr(self.spec.name) + f" under {self.condition.name!r}" * len(self.condition.args)

    @property
    def spends_calls(self) -> bool:
        """Whether a simulator answers, and not its model."""
        return bool(self.programs.oracle and self.programs.oracle.is_simulating)

    @property
    def profiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The upper limit, the lower limit and the weight, by element and sample."""
        return self._profiles

    @property
    def asks(self) -> np.ndarray:
        """By channel and sample."""
        upper, lower, weight = self.profiles
        return np.isfinite(np.vstack([upper, lower])) & np.tile(weight > 0, (2, 1))

    def points(
        self,
        channel: Numeric = (),
        sample: Numeric = (),
        corner: Numeric = 0,
        error: Numeric = -np.inf,
    ) -> Points:
        """Samples of the grid; by default, none."""
        channel, sample = np.asarray(channel, int), np.asarray(sample, int)
        w, count = self.domain.grid[sample].astype(float), len(sample)
        return Points(
            w=w,
            low=w,
            high=w,
            side=self.sides[channel],
            element=channel % self.size,
            corner=np.full(count, corner, int),
            sample=sample,
            error=np.full(count, error, float),
            response=np.zeros(count),
            last_active=np.zeros(count, int),
        )

    def scan(self, z: PyTree, deviates: np.ndarray, grid: np.ndarray | None = None) -> np.ndarray:
        """By point of the box, element and sample."""
        grid = self.domain.grid if grid is None else grid
        parts = [self.programs(_scan, z, grid, chunk)[0] for chunk in self._chunks(deviates)]
        return np.concatenate(parts)[: len(deviates)]

    def violations(self, responses: np.ndarray) -> np.ndarray:
        """Of a scan, by channel."""
        with np.errstate(invalid="ignore"):
            both = [Terms(responses, *self.profiles, side).violation(np) for side in (1, -1)]
        return np.concatenate(both, axis=-2)

    def at(self, z: PyTree, where: Place, nudges: np.ndarray | None = None) -> Terms:
        """On a band or a table, ``nudges`` change the design for each place, relatively."""
        if self.domain.is_measurement:  # so the scan serves, and is compiled
            builds, which = np.unique(where.deviates, axis=0, return_inverse=True)
            values = self.scan(z, builds)[which.ravel(), where.element, 0]
            return Terms(values, *(own[where.element, 0] for own in self.profiles), where.side)  # type: ignore[call-arg]
        total, nudges = len(where.side), self._no_nudges(where) if nudges is None else nudges
        size = _CHUNK_POINTS[total > 4 * _CHUNK_POINTS[0] and not self.simulated]
        parts = [self.programs(_at, z, *chunk) for chunk in chunks((where, nudges), size)]
        return Terms(*(np.concatenate(column)[:total] for column in zip(*parts, strict=True)))

    def slopes(self, z: PyTree, where: Place, differentiate: Differentiate) -> np.ndarray:
        """Of the response, by place and variable."""
        if self.domain.is_measurement:
            builds, which = np.unique(where.deviates, axis=0, return_inverse=True)
            scans = [
                differentiate(self.programs, _scan, z, self.domain.grid, chunk)[0]
                for chunk in self._chunks(builds)
            ]
            return np.concatenate(scans)[which.ravel(), where.element, 0]
        found = [
            differentiate(self.programs, _at, z, *chunk).response
            for chunk in chunks((where, self._no_nudges(where)), _CHUNK_POINTS[0])
        ]
        return np.concatenate(found)[: len(where.side)]

    def heights(self, z: PyTree, where: Place, nudges: np.ndarray | None = None) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.at(z, where, nudges).violation(np)

    def sensitivity(self, z: PyTree, place: Place) -> float:
        """The most that the violation at one place changes, as the design does by its own size, in
        some random directions."""
        step, count = self.eps**0.5, _SCANNED_NUDGES if self.domain.is_measurement else _NUDGES
        nudges = np.random.default_rng(0).choice([-step, step], (count, self._num_parts))
        nudges[0] = 0
        if self.domain.is_measurement:
            errors = np.concatenate([self.heights(nudged(z, own), place) for own in nudges])
        else:
            copies = Place(*(np.repeat(column, count, axis=0) for column in place))
            errors = self.heights(z, copies, nudges)
        return float(np.max(np.abs(errors[np.isfinite(errors)] - errors[0]), initial=0) / step)

    def tops(self, z: PyTree, starts: Place) -> np.ndarray:
        """The w at the top of each peak. Like a solve, the climb is stepped until compiling it
        would have paid."""
        heights = partial(self._heights_about, z, starts)
        halvings, grid = _COSTLY_HALVINGS if self.is_costly else HALVINGS, self.domain.grid
        w, low, high = (column.astype(grid.dtype) for column in starts[:3])
        if len(self.domain.shape) > 1:
            step, ends = (high - low) / 2, (grid[0], grid[-1])
            w, is_at_edge = climb_in_box.by_quadratics(heights, w, step, *ends, halvings)
            if is_at_edge.any() and not self.is_costly:  # or each point would be a call
                heights = partial(self._heights_about, z, Place(*(a[is_at_edge] for a in starts)))
                w[is_at_edge] = climb_in_box.along_edges(
                    heights, w[is_at_edge], step[is_at_edge], *ends
                )
            return w
        paid = self._jit or (self._jit is None and next(self._climbs) >= _STEPPED_CLIMBS)
        if paid and not self.simulated:
            parts = [self.programs(_climb, z, chunk) for chunk in chunks(starts, _CHUNK_PEAKS)]
            return np.concatenate(parts)[: len(w)]
        limit = self.at(z, starts).weighted_limit(np)
        with executor.stepped():
            tops = climb(heights, w[:, 0], low[:, 0], high[:, 0], limit, halvings)  # type: ignore[arg-type]
        return np.asarray(tops)[:, None]

    def _heights_about(self, z: PyTree, starts: Place, ws: np.ndarray) -> np.ndarray:
        """At several w in place of each start's own."""
        copies = Place(*(np.concatenate([column] * len(ws)) for column in starts))
        with executor.outside():
            found = self.heights(z, copies._replace(w=ws.reshape(len(copies.side), -1)))
        return found.reshape(len(ws), -1)

    @property
    def _num_parts(self) -> int:
        return self.violation.variation.num_parts

    def _chunks(self, deviates: np.ndarray) -> Iterator[np.ndarray]:
        return chunks(deviates, self.chunk if deviates.shape[1] else 1)

    def _no_nudges(self, where: Place) -> np.ndarray:
        return np.zeros((len(where.side), self._num_parts))

    def _has_row_for_each_point(self, shape: tuple[int, ...]) -> bool:
        count = len(self.domain.grid)
        return self.domain.is_table and count > 1 and shape[:1] == (count,)

    def _check_sweep(self, z: PyTree, deviates: np.ndarray, values: np.ndarray) -> None:
        """A simulator that is given w may ignore it, which only its ``values`` can show."""
        name, grid = self.spec.name, self.domain.grid
        is_same = np.all(values == values[:, :1]) and np.any(values != values[0, 0])
        if self.is_costly and self._has_row_for_each_point(self.shape) and is_same:
            raise ValueError(
                f"the response of {name!r} returns the same {len(grid)} values at every point of "
                "at; if they are a whole sweep, leave w out of the simulator's arguments, as in "
                "lambda x, w: simulate(x)"
            )
        if self._interpolates:
            beyond = self.programs(sweeps.is_beyond, z, grid, deviates) & self.asks.any(axis=0)
            if beyond.any():
                raise ValueError(
                    f"{name!r} has a limit at {self.domain.text(grid[beyond.argmax()])}, beyond "
                    "the simulator's sweep, where jnp.interp repeats the last value; widen the "
                    "sweep, or narrow the band"
                )

    def _check_profiles(self) -> None:
        name, (upper, lower, weight) = self.spec.name, self.profiles

        def first_fault(sound: np.ndarray) -> tuple[Any, str]:
            place = np.unravel_index(np.argmin(sound), sound.shape)
            return place, self.domain.text(self.domain.grid[place[1]])

        if not (ordered := _spec.are_ordered(lower, upper)).all():
            i, where = first_fault(ordered)
            raise ValueError(
                f"the limits of {name!r} leave no room at {where}: "
                f"lower is {lower[i]}, upper is {upper[i]}"
            )
        if not (sound := (weight >= 0) & (weight < np.inf)).all():
            i, where = first_fault(sound)
            raise ValueError(
                f"weight of {name!r} must be finite and not negative, "
                f"but it is {weight[i]} at {where}"
            )
        if not self.asks.any():
            raise ValueError(
                f"{name!r} asks nothing: throughout its band, upper and lower are infinite "
                "or weight is 0"
            )


def _form(violation: Violation) -> Any:
    """What a compiled program rests on, beside the user's function."""
    return jax.tree.structure((violation.variation, violation.extremes))


def chunks(rows: PyTree, size: int) -> Iterator[PyTree]:
    """Of a pytree of arrays. The last is filled up with copies of its last row."""
    total = len(jax.tree.leaves(rows)[0])
    for first in range(0, total, size):
        chosen: Numeric = slice(first, first + size)
        if chosen.stop > total:
            chosen = np.minimum(np.arange(first, first + size), total - 1)
        yield jax.tree.map(operator.itemgetter(chosen), rows)


def _scan(violation: Violation, args: PyTree, z: PyTree, grid: Array, deviates: Array) -> PyTree:
    responses = over(lambda s: over(lambda w: violation.respond(z, w, s, args), grid), deviates)
    profiles = over(lambda w: violation.profiles(w, responses.shape[2:]), grid)
    return responses.reshape(len(deviates), len(grid), -1).swapaxes(1, 2), [p.T for p in profiles]


def _at(violation: Violation, args: PyTree, z: PyTree, where: Place, nudges: Array) -> Terms:
    return over(lambda pair: violation.terms(nudged(z, pair[1]), pair[0], args), (where, nudges))


def _climb(violation: Violation, args: PyTree, z: PyTree, starts: Place) -> Array:
    return over(lambda start: climbed(violation, z, start, args).w, starts)
