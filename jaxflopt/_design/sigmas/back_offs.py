"""How far the draws move a simulated response, and how that changes with the design."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._design.sigmas.quadratics import Quadratics
from jaxflopt._design.sigmas.scatter import Scatter, Top
from jaxflopt._design.statement.extremes import BackOff, Scales
from jaxflopt._design.statement.variables import Variables, flat
from jaxflopt._simulated.scaling import Scaling

# The cosines between a row's slopes and another's worst-case point. Above the first, that point is
# as good as its own. Above the second, it still shows how the row's back-off changes.
_SAME, _ALIKE = 0.999, 0.7
_STEP = 0.1  # of a scaled part, for a slope: the trust region's first, so its models gain too
_FINE_STEP = 0.01  # if those mislead, by a bend or a jump within their length
_NEAREST = 0.02  # of sigma, at which a build is still sought
_STRAYED = 0.1  # of a back-off: a worse prediction may be due to a part that was taken for idle
_LEAST_SHARE = 0.1  # of the back-off by the slopes; a point that gives less is out of date
TURNING = 0.3  # at least: about that of two equal devices, if one of them is resized
_LEAST = 1e-30  # back-off, so that it has a logarithm


class Group(NamedTuple):
    """The rows that one worst-case point speaks for."""

    row: int  # whose point it is
    tops: list[Top]
    members: np.ndarray  # a mask


class BackOffs:
    """Of one case's rows. What is modelled, the *level*, is as ``BackOff`` describes."""

    def __init__(self, scatter: Scatter, blank: BackOff, variables: Variables) -> None:
        self.scatter, self._blank, self._variables = scatter, blank, variables
        self.follows_nominal, count = True, len(scatter.rows.side)
        self.worst, self.rises = np.zeros((2, count))  # at the latest design, and over its nominal
        self._nominal, self._groups = np.zeros(count), list[Group]()
        self._model = Quadratics.flat(blank.scales, count)
        self._before: tuple[Any, Quadratics] | None = None  # the last design, and the model there
        self.has_slopes = self.has_strayed = False  # the former, even if they are borrowed
        self.is_lost = False  # whether a worst-case point has no value
        self.measured_at: Any = None
        self.checked_at: np.ndarray | None = None  # where the slopes in the draws were last taken
        self.turning = TURNING  # of its worst-case point: radians, as a scaled part moves by 1
        self.sloped_at: np.ndarray | None = None  # and those in the parts

    @property
    def _x(self) -> np.ndarray:
        return flat(self.scatter.rows.z).astype(float)

    @property
    def top(self) -> int:
        """The row with the worst violation."""
        return int(np.argmax(self.scatter.rows.violations(self.worst)))

    @property
    def violation(self) -> float:
        return float(self.scatter.rows.violations(self.worst)[self.top])

    @property
    def size(self) -> float:
        """Of the back-off in that, weighted."""
        return float((self.scatter.rows.weight * self.rises)[self.top])

    @property
    def direction(self) -> np.ndarray:
        """Of its worst-case point."""
        normals = self._groups[0].tops[0].normals
        return normals / (np.linalg.norm(normals) or 1)

    def predict(self) -> None:
        """For a case that is so far from its limits that it need not be run."""
        rows = self.scatter.rows
        self._nominal, levels = rows.each_at_its_corner(rows.nominal), self._model(self._x)
        self.rises = np.exp(levels) if self.follows_nominal else self.rises
        self.worst = self._nominal + self.rises if self.follows_nominal else levels

    def measure(self, radius: float, is_thorough: bool, most: int) -> None:
        """At the worst-case points of the ``most`` highest peaks."""
        scatter, rows = self.scatter, self.scatter.rows
        assert scatter.slopes is not None
        self._nominal, mean = (rows.each_at_its_corner(own) for own in (rows.nominal, rows.at_mean))
        self.worst, self._groups = mean + radius * scatter.spreads, []
        self.is_lost = False
        likeness, seen = np.zeros(len(mean)), np.full(len(mean), -np.inf)
        for _ in range(most + 2):
            violations = rows.violations(self.worst)
            peaks = rows.peaks(violations, most)
            with np.errstate(invalid="ignore"):
                is_far = violations + rows.weight * (self.worst - mean) < violations[peaks[0]]
            wanted = [k for k in peaks if likeness[k] < _SAME and not is_far[k]]
            if not wanted:
                break
            tops = scatter.tops(row := wanted[0], radius, is_thorough)
            tops, heights = self._with_values(row, tops)
            heights += np.where(rows.corner == rows.corner[row], 0, mean - rows.at_mean(row))
            cosines = scatter.slopes[:, row] @ scatter.slopes
            cosines /= np.maximum(scatter.spreads[row] * scatter.spreads, _LEAST)
            cosines *= rows.side == rows.side[row]
            cosines[row] = 1
            members = cosines > np.maximum(likeness, _ALIKE)
            stretched = mean + (heights - mean) / np.maximum(cosines, _ALIKE)
            seen = np.maximum(seen, heights)
            self.worst = np.where(members, heights if scatter.is_curved else stretched, self.worst)
            self.worst, likeness = np.fmax(self.worst, seen), np.where(members, cosines, likeness)
            self._groups.append(Group(row, tops, members))
        self.worst = np.fmax(self.worst, mean + _LEAST_SHARE * radius * scatter.spreads)
        self.rises = np.maximum(self.worst - self._nominal, _LEAST)
        self._choose_form(is_thorough)
        if not np.array_equal(self.measured_at, self._x):
            self._before = self.measured_at, self._model
        self.measured_at = self._x
        if np.isfinite(self.worst).all():
            self._fit()

    def _with_values(self, row: int, tops: list[Top]) -> tuple[list[Top], np.ndarray]:
        """Those points and the heights at them. Where there are none, the case ``is_lost``. Points
        nearer to the mean then stand in, so that a search can still learn which way to go."""
        rows, share = self.scatter.rows, 1.0
        while np.any((heights := self._heights(Group(row, tops, rows.side), None)) == np.inf):
            self.is_lost, share = True, share / 2
            if share < _NEAREST:
                return tops, heights
            tops = [top._replace(normals=top.normals / 2) for top in tops]
        mean = rows.at_mean(row)
        return tops, heights if share == 1 else mean + (heights - mean) / share

    def _heights(self, group: Group, z: object = None) -> np.ndarray:
        normals = np.array([top.normals for top in group.tops])
        return self.scatter.rows.heights(normals, group.row, z).max(axis=0)

    def _choose_form(self, is_thorough: bool) -> None:
        """If the response has done nearly all of its rising half way to the worst-case point, a
        change of the nominal one would hardly show there."""
        rows, group = self.scatter.rows, self._groups[0]
        may_choose = is_thorough and self.scatter.is_curved and not rows.variation.size
        if not (may_choose or not self.follows_nominal):
            return
        half = rows.heights(group.tops[0].normals[None] / 2, group.row)[0]
        outer = self.worst - half
        if self.follows_nominal and outer[group.row] < (half - self._nominal)[group.row] / 2:
            self.follows_nominal, self.has_slopes, self.sloped_at = False, False, None
            self._model, self._before = Quadratics.flat(self._blank.scales, len(outer)), None
        if not self.follows_nominal:
            self.rises = np.maximum(2 * outer, _LEAST)

    def _level(self, worst: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(worst - nominal, _LEAST)) if self.follows_nominal else worst

    def _fit(self) -> None:
        """A better measurement of the same design replaces the last."""
        before, model = self._before or (None, self._model)
        levels, unit = (
            self._level(self.worst, self._nominal),
            1 if self.follows_nominal else self.rises,
        )
        self.has_strayed |= abs(((levels - model(self._x)) / unit)[self.top]) > _STRAYED
        if self.has_slopes and before is not None:
            model = model.fitted(before, self._x, levels, unit)
        self._model = model.through(self._x, levels)

    def take_slopes(self, wanted: np.ndarray, is_fine: bool) -> None:
        """Of the ``wanted`` rows' levels, by the parts. The worst-case points stay as they are,
        since their own movement counts only to second order."""
        variables, x = self._variables, flat(self.scatter.rows.z)
        scaling = scaling_at(x, variables)
        lengths = np.maximum(
            _FINE_STEP if is_fine else _STEP, variables.whole_steps / scaling.slopes(x)
        )
        moves = np.diag(scaling.inwards(x, lengths, variables.bounds))
        points = [variables.rounded(scaling.moved(x, move, variables.bounds)) for move in moves]
        scales = Scales(x.astype(float), np.where(scaling.is_log, 0, scaling.sizes))
        slopes, steps = self._model.slopes.copy(), np.zeros_like(self._model.slopes)
        for group in (own for own in self._groups if wanted[own.row] and not steps[own.row].any()):
            for part in self._parts_that_matter(group.row):
                step = steps[group.members, part] = scales(points[part])[part]
                slopes[group.members, part] = (
                    self._change(group, points[part])[group.members] / step
                )
            for row, opposite in self._opposites(np.flatnonzero(group.members)):
                slopes[opposite], steps[opposite] = slopes[row], steps[row]
        self._take(self._model.with_differences(scales, slopes, steps))
        self.sloped_at, self.has_strayed = self._x, False

    def borrow_slopes(self, other: "BackOffs") -> None:
        """From the same specification under another condition."""
        if other.follows_nominal == self.follows_nominal and np.isfinite(self.worst).all():
            self._take(other._model)

    def _take(self, model: Quadratics) -> None:
        self._model = model.through(self._x, self._level(self.worst, self._nominal))
        self.has_slopes, self._before = True, None

    def _parts_that_matter(self, row: int) -> np.ndarray:
        """The free ones; and once its slopes are known, but for those that do little or have come
        to a bound."""
        (lower, upper), matter = self._variables.bounds, self._model.matter[row]
        if not matter.any() or self.has_strayed:
            return np.flatnonzero(lower < upper)
        return np.flatnonzero((lower < self._x) & (self._x < upper) & matter)

    def _change(self, group: Group, point: np.ndarray) -> np.ndarray:
        """Of the levels, from the present design to that one; 0 where it is not known."""
        rows, z = self.scatter.rows, self._variables.tree(point)
        before = self._level(self._heights(group), rows.nominal(group.row))
        nominal = rows.nominal(group.row, z) if self.follows_nominal else before
        level = self._level(self._heights(group, z), nominal)
        is_known = (np.minimum(level, before) > np.log(_LEAST)) | (not self.follows_nominal)
        return np.where(is_known, np.nan_to_num(level - before, posinf=0, neginf=0), 0)

    def _opposites(self, members: np.ndarray) -> list[tuple[int, int]]:
        """Each of those with the other limit on the same response, if the draws move it as far."""
        rows = self.scatter.rows
        if self.scatter.is_curved or rows.variation.size:
            return []
        places = {
            key: k for k, key in enumerate(zip(rows.side, rows.element, rows.sample, strict=True))
        }
        pairs = (
            (k, places.get((-rows.side[k], rows.element[k], rows.sample[k])))
            for k in members.tolist()
        )
        return [(row, opposite) for row, opposite in pairs if opposite is not None]

    def extremes(self, guard: float, is_strict: bool) -> BackOff:
        """With all made greater by one share, which at the top row is that much violation.
        If it ``is_strict``, a case that is lost has no value."""
        guard /= self.size
        rows, blank = self.scatter.rows, self._blank
        at = np.searchsorted(-np.array(blank.sides), -rows.side), rows.element, rows.sample

        def table(values: np.ndarray, like: np.ndarray, elsewhere: float) -> np.ndarray:
            found = np.full(like.shape, elsewhere, like.dtype)
            found[at] = values
            return found

        levels = self._model.levels + (
            np.log1p(guard) if self.follows_nominal else guard * self.rises
        )
        levels = np.where((self.worst == np.inf) | (is_strict and self.is_lost), np.nan, levels)
        return dataclasses.replace(
            blank,
            scales=self._model.scales,
            constant=table(levels, blank.constant, levels.min()),
            slopes=table(self._model.slopes, blank.slopes, 0),
            curvatures=table(self._model.curvatures, blank.slopes, 0),
            follows_nominal=self.follows_nominal,
        )


def scaling_at(x: np.ndarray, variables: Variables) -> Scaling:
    """A spread usually goes as a power of a part, so any that must stay positive is a logarithm."""
    scaling = Scaling(x, variables.bounds, flat(variables.start))
    scaling.is_log = variables.bounds[0] > 0
    scaling.sizes = np.where(scaling.is_log, 1, scaling.sizes)
    return scaling
