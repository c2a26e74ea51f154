"""The search for one case's worst-case points.

The slopes in the normals point to the worst case of a response that is linear in them. A few random
builds, and the point itself, test whether it is. If it is *curved*, the search climbs on.

Most draws are idle for any one limit. So once their slopes are known, only those that matter get a
build each. The rest share one build, which shows whether they are still idle.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxflopt._core.arrays import irregular
from jaxflopt._design.sigmas.rows import Rows
from jaxflopt._design.statement.variables import flat

_IDLE = 0.1  # of a row's spread, that the idle draws make together; it then errs by 0.5 % at most
# A response is curved if random builds miss its plane by this share of its spread, or its
# worst-case point does by this share of its rise. Short of that, the point errs by about 0.4 %.
_MISFIT, _MISS = 0.15, 0.04
_BENT = 0.5  # the same misfit, of a response that is nothing like a plane
_RIVAL = 0.5  # of the rise to the worst point: another top that is as high may overtake it
_RETREAT = 0.1  # of the step of a difference
_APART = 0.1  # radii, between tops that count as two
_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.02)  # of a step towards where the slopes point


class Effort(NamedTuple):
    at_mean: float  # the step of a difference, in sigmas
    elsewhere: float
    tol: float  # of a rise, or of a distance
    steps: int  # of a climb
    starts: int  # among the random builds, for a curved response
    builds: int  # that test a plane
    confirming: int  # the same, at the end


# A simulator's steps are long, so that its noise does not show.
FOR_SIMULATORS = Effort(1.0, 0.1, 2e-3, 8, 1, 4, 24)


def effort_for(rows: Rows) -> Effort:
    step = rows.response.eps**0.25
    return (
        FOR_SIMULATORS if rows.response.simulated else Effort(step, step, step**2, 50, 4, 64, 1024)
    )


class Top(NamedTuple):
    normals: np.ndarray
    height: float


class Scatter:
    """What is known of one case. It is kept from design to design."""

    def __init__(self, rows: Rows, seed: int, like: "Scatter | None" = None) -> None:
        """It starts from what is known of one that is ``like`` it, under another condition."""
        self.rows, self.effort, self._seed = rows, effort_for(rows), seed
        self.slopes: np.ndarray | None = like.slopes if like else None  # by normal and row
        self.is_curved: bool = like.is_curved if like else not rows.response.simulated
        # Of a curved response, for each channel: the normals of its tops, and the latest slopes.
        self._tops: dict[int, list[np.ndarray]] = dict(like._tops) if like else {}
        self.bent_slopes: dict[int, np.ndarray] = dict(like.bent_slopes) if like else {}
        self.builds = np.zeros((0, len(rows.side)))  # the heights of the latest random ones
        self._random = np.zeros((0, len(rows.origin)))
        self._have_mattered = np.zeros(len(rows.origin), bool)  # and so may do so again
        self.tested = 0  # of those, at this design
        # By which its worst case may err more than usual, since it is far from holding the design.
        self.laxity = 1.0
        self.is_fresh = False  # whether the slopes were taken at this design

    def copy(self) -> "Scatter":
        other = copy.copy(self)
        other._tops, other.bent_slopes = dict(self._tops), dict(self.bent_slopes)
        return other

    def move_to(self, rows: Rows) -> None:
        if not np.array_equal(flat(rows.z), flat(self.rows.z)):
            self.is_fresh, self.tested = False, 0
        self.rows = rows

    def has_tops(self, row: int, sign: int) -> bool:
        """Whether a simulator can be spared the search for them."""
        is_known = not self.is_curved or (sign > 0 and self.rows.channel[row] in self._tops)
        return is_known and self.rows.response.simulated

    def is_bent(self, row: int) -> bool:
        """Whether the slopes at the mean say little of its variance, as at a kink."""
        if self.slopes is None or not len(self._random):
            return False
        with np.errstate(invalid="ignore"):
            heights = self.builds[:, row] - self.rows.at_mean(None)[row]
            misfit = np.sqrt(np.mean((heights - self._random @ self.slopes[:, row]) ** 2))
        return not misfit <= _BENT * self.spreads[row]

    @property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each row, by its slopes."""
        assert self.slopes is not None
        return np.linalg.norm(self.slopes, axis=0)

    def take_slopes(self, radius: float, most: int) -> None:
        """At the mean. Only the ``most`` highest peaks count."""
        rows, base = self.rows, self.rows.at_mean(None)
        wanted: list[int] | slice = slice(None)
        if self.slopes is not None:
            wanted = rows.peaks(rows.violations(base + radius * self.spreads), most)
        self.slopes = self._slopes_at(rows.origin, base, None, self.slopes, wanted)
        self.is_fresh = True

    def test(self, radius: float, most: int, count: int = 0) -> None:
        """The slopes, on at least that many random builds, which are none of a yield's."""
        assert self.slopes is not None
        rows, base = self.rows, self.rows.at_mean(None)
        count = self.tested = max(count, self.tested, self.effort.builds)
        self._random = np.random.default_rng([self._seed, 1]).normal(size=(count, len(rows.origin)))
        if count > self.effort.builds and radius**2 > (size := len(rows.origin)):
            # So few draws seldom come near the sphere, so some builds are also taken out to it.
            out = [side * radius * _unit(own) for own in self._random[:size] for side in (1, -1)]
            self._random = np.vstack([self._random, out])
        self.builds = rows.heights(self._random, None)
        wanted = rows.peaks(rows.violations(base + radius * self.spreads), most)
        allowed = self._relaxed(_MISFIT) * self.spreads[wanted]
        with np.errstate(invalid="ignore"):
            misfits = (self.builds - base - self._random @ self.slopes)[:, wanted]
            is_flat = np.sqrt(np.mean(misfits**2, axis=0)) <= allowed
        self.is_curved = not (is_flat.all() and rows.response.simulated)

    def is_doubted(self, radius: float, most: int, count: int) -> bool:
        """Whether that many random builds show what the search may have missed. For a curved
        response, that is one which is worse than its distance allows."""
        if not self.is_curved:
            self.test(radius, most, count)
            has_failed, self.is_curved = self.is_curved, False
            return has_failed
        self.test(radius, most, count)
        self.is_curved, rows = True, self.rows
        base = rows.at_mean(None)
        for row in rows.peaks(rows.violations(base + radius * self.spreads), 1):
            top = rows.heights(self.tops(row, radius, False)[0].normals[None], None)[0, row]
            shares = np.minimum(radius / np.linalg.norm(self._random, axis=1), 1)
            if np.any(self.builds[:, row] * shares + base[row] * (1 - shares) > top):
                return True
        return False

    def _relaxed(self, share: float) -> float:
        """An error of the worst case goes as the square of a small one in the slopes."""
        return max(min(share * self.laxity**0.5, _BENT), self.effort.tol * self.laxity)

    def _slopes_at(
        self,
        normals: np.ndarray,
        base: np.ndarray,
        row: int | None,
        known: np.ndarray | None,
        wanted: list[int] | slice,
    ) -> np.ndarray:
        """Those that are ``known`` stay, if their draws are idle for the ``wanted`` rows."""
        step = self.effort.elsewhere if normals.any() else self.effort.at_mean
        is_idle, share = np.zeros(len(normals), bool), min(self._relaxed(_IDLE), 1)
        if known is not None and self.rows.response.simulated:
            self._have_mattered = self._have_mattered | ~_idle(known[:, wanted], 2 * _IDLE)
            is_idle = _idle(known[:, wanted], share) & ~self._have_mattered
            is_idle &= ~self.rows.are_known(normals + step * np.eye(len(normals)), row)
        found = np.zeros((len(normals), len(base))) if known is None else known.copy()

        def rises(moves: np.ndarray) -> np.ndarray:
            """A build that fails is made again, a little way to the other side."""
            heights, steps = (
                self.rows.heights(normals + step * moves, row),
                np.full(len(moves), step),
            )
            if (have_failed := np.any(heights == np.inf, axis=1)).any():
                steps[have_failed] *= -_RETREAT
                again = normals + (steps[:, None] * moves)[have_failed]
                heights[have_failed] = self.rows.heights(again, row)
            with np.errstate(invalid="ignore"):
                return np.nan_to_num((heights - base) / steps[:, None], posinf=0, neginf=0)

        is_idle &= is_idle.sum() > 1
        together = is_idle * np.sign(irregular(len(normals), float))
        moves = np.eye(len(normals))[~is_idle]
        changes = rises(np.vstack([moves, together]) if is_idle.any() else moves)
        found[~is_idle] = changes[: len(moves)]
        surprise = np.abs(changes[-1] - together @ found)[wanted]
        if is_idle.any() and np.any(surprise > share * np.linalg.norm(found[:, wanted], axis=0)):
            found[is_idle] = rises(np.eye(len(normals))[is_idle])
        return found

    def tops(self, row: int, radius: float, is_thorough: bool, sign: int = 1) -> list[Top]:
        """The worst-case point of a row, and any rivals. Unless it ``is_thorough``, only the points
        that were found at an earlier design are tried. With a ``sign`` of -1, the best case."""
        assert self.slopes is not None
        rows, channel = self.rows, int(self.rows.channel[row])
        base, expected = sign * rows.at_mean(row)[row], radius * self.spreads[row]
        miss, starts = self._relaxed(_MISS), [sign * self.slopes[:, row]]
        if self.is_curved and sign > 0:
            starts = self._tops.get(channel, starts)
        found = self._tried(starts, row, radius, sign)
        if is_thorough and not abs(found[0].height - base - expected) <= miss * expected:
            self.is_curved = True
        if not (self.is_curved and is_thorough):
            return found
        found += self._tried(self._other_starts(row, sign, found[0]), row, radius, sign)
        found.sort(key=lambda top: -top.height)
        found = found[: self.effort.starts]
        if self.tested >= self.effort.confirming or not rows.response.simulated:
            found += self._tried(self._surprises(row, sign), row, radius, sign)
        climbed = [self.climbed(top, row, radius, sign) for top in reversed(found)]
        climbed += self._tried([-top.normals for top in climbed], row, radius, sign)
        found = _rivals(climbed, base, radius)
        if sign > 0:
            self._tops[channel] = [top.normals for top in found]
        return found

    def _other_starts(self, row: int, sign: int, first: Top) -> Iterator[np.ndarray]:
        """Slopes that straddle a kink have the wrong signs, so the steepest axis is tried too."""
        assert self.slopes is not None
        yield -first.normals
        yield np.eye(len(first.normals))[np.argmax(np.abs(self.slopes[:, row]))]
        yield from self._random[np.argsort(-sign * self.builds[:, row])[: self.effort.starts]]

    def _surprises(self, row: int, sign: int) -> np.ndarray:
        """The random builds furthest above the plane, which may lie on the side of another top."""
        assert self.slopes is not None
        with np.errstate(invalid="ignore"):
            excess = sign * (self.builds[:, row] - self._random @ self.slopes[:, row])
        return self._random[np.argsort(-excess)[: self.effort.starts]]

    def _tried(
        self, directions: Iterable[np.ndarray], row: int, radius: float, sign: int
    ) -> list[Top]:
        """At that distance, from the highest down."""
        points = np.array([radius * _unit(own) for own in directions])
        heights = sign * self.rows.heights(points, row)[:, row]
        return [Top(points[k], heights[k]) for k in np.argsort(-heights, kind="stable")]

    def climbed(self, top: Top, row: int, radius: float, sign: int) -> Top:
        """By Frank and Wolfe's steps. A top is usually on the sphere, so that is tried first."""
        rows, channel = self.rows, int(self.rows.channel[row])
        tol = self.effort.tol * self.laxity / 2

        def at(normals: np.ndarray) -> Top:
            return Top(normals, sign * rows.heights(normals[None], row)[0, row])

        for _ in range(self.effort.steps):
            if not np.isfinite(top.height):
                break
            base, known = rows.heights(top.normals[None], row)[0], self.bent_slopes.get(channel)
            known = self.slopes if known is None else known
            self.bent_slopes[channel] = self._slopes_at(top.normals, base, row, known, [row])
            slopes = sign * self.bent_slopes[channel][:, row]
            move, least = radius * _unit(slopes) - top.normals, radius * np.linalg.norm(slopes)
            if slopes @ move <= tol * least:
                break
            inside = [top.normals + length * move for length in _LENGTHS]
            points = (own for point in inside for own in (radius * _unit(point), point))
            better = next((own for own in map(at, points) if own.height > top.height), None)
            if better is None:
                break
            # A step costs one build and slopes cost many, so it is doubled for as long as it gains.
            while (further := at(radius * _unit(2 * better.normals - top.normals))).height > (
                better.height + tol * least
            ):
                better = further
            top, gain = better, better.height - top.height
            if gain <= tol * least:
                break
        return top


def _unit(direction: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(direction)
    return direction / length if length else _unit(irregular(len(direction), float))


def _idle(slopes: np.ndarray, share: float) -> np.ndarray:
    """The normals that are among the least for every one of those rows."""
    order = np.argsort(squares := slopes**2, axis=0)
    sums = np.cumsum(np.take_along_axis(squares, order, axis=0), axis=0)
    are_least = np.take_along_axis(sums <= share**2 * sums[-1], np.argsort(order, axis=0), axis=0)
    return np.all(are_least, axis=1)


def _rivals(tops: list[Top], base: float, radius: float) -> list[Top]:
    best, *others = sorted(tops, key=lambda top: -top.height)
    found = [best]
    for top in others:
        is_apart = all(np.linalg.norm(top.normals - own.normals) > _APART * radius for own in found)
        with np.errstate(invalid="ignore"):
            found += [top] * bool(
                is_apart and not top.height - base < _RIVAL * (best.height - base)
            )
    return found
