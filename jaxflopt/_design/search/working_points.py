"""The working set: which points of each specification the next solve sees. Their number never
changes, so that one compilation serves every solve."""

from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.discretised import Errors
from jaxflopt._design.statement.violation import Place
from jaxflopt._design.worst_case.family import Family, families
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._design.worst_case.points import Points, joined
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.worst_case.survey import Signs, Survey


class Discretised(NamedTuple):
    """The violations of some specifications, and the places at which a solve takes them."""

    errors: Errors
    places: tuple[Place, ...]  # by family, slot and member
    order: list[int]  # of the specifications in the errors at a slot


class WorkingPoints:
    def __init__(self, responses: list[Response], slots: int) -> None:
        self._responses, self._slots, self._solves = responses, slots, 0
        self.points: list[Points] = []  # by specification
        self.follows_peaks = False  # whether each point climbs to its peak at every evaluation
        self.clear()

    def clear(self) -> None:
        self.points = [response.points() for response in self._responses]

    def take(self, candidate: Candidate, with_peaks: bool = True, finite: bool = True) -> None:
        """Bring in a design's worst points. A poor start may have poles, whose polished tips say
        nothing of where to go, so it is taken without its peaks."""
        for place, survey in enumerate(candidate.surveys):
            errors, response = survey.peaks.error, self._responses[place]
            peaks = survey.peaks[
                with_peaks & (np.isfinite(errors) if finite else errors != -np.inf)
            ]
            peaks = peaks if self._climbs(place) else peaks.fixed()
            self.points[place] = _choose(response, survey, peaks, self.points[place], self._slots)

    def discretised(self, chosen: tuple[int, ...], signs: Signs) -> Discretised:
        def places(members: list[int]) -> Place:
            own = [self.points[k].places(signs(self.points[k].corner)) for k in members]
            return Place(*(np.stack(column, axis=1) for column in zip(*own, strict=True)))

        groups = families({k: self._responses[k] for k in chosen}, self._climbs)
        errors = Errors(
            tuple(Family.of([self._responses[k] for k in members]) for members in groups),
            tuple(self._climbs(members[0]) for members in groups),
        )
        return Discretised(errors, tuple(map(places, groups)), [k for g in groups for k in g])

    def note_active(self, multipliers: dict[int, np.ndarray]) -> None:
        """After a solve, with its multipliers for each specification."""
        self._solves += 1
        for place, weights in multipliers.items():
            last_active = np.where(weights > 0, self._solves, self.points[place].last_active)
            self.points[place] = self.points[place].replace(last_active=last_active)

    def evaluate(self, z: PyTree, signs: Signs) -> None:
        for place, points in enumerate(self.points):
            errors = self._responses[place].heights(z, points.places(signs(points.corner)))
            self.points[place] = points.replace(error=errors.astype(float))

    @property
    def is_whole(self) -> bool:
        """Whether it has every point that a specification asks about, at some corner."""
        return all(
            not response.domain.is_continuous and len(set(asked)) == response.asks.sum()
            for response, points in zip(self._responses, self.points, strict=True)
            for asked in [zip(points.sample, points.side, points.element, strict=True)]
        )

    @property
    def highest(self) -> list[Points]:
        """The points in the order in which a search for corners should start from them."""
        return [_distinct(points[np.argsort(-points.error)]) for points in self.points]

    def _climbs(self, place: int) -> bool:
        response = self._responses[place]
        can = response.domain.is_continuous and len(response.domain.shape) == 1
        return self.follows_peaks and can and not response.simulated


def _choose(
    response: Response, survey: Survey, peaks: Points, earlier: Points, slots: int
) -> Points:
    """New ``peaks``, a coarse cover of the band, and the ``earlier`` points that matter most.

    The cover stops the response from running away between peaks. Points that have been active stay
    longest, so that a solve cannot return to a design that they ruled out.
    """
    earlier = earlier[np.lexsort((-earlier.error, -earlier.last_active))].fixed()
    cover = _cover(response, survey, slots // 6)
    points = _distinct(joined(peaks, earlier[: slots // 3], cover, earlier))
    if len(points) < slots and not response.is_costly:
        points = _distinct(joined(points, _cover(response, survey, slots // 2)))
    if not len(points):
        points = survey.peaks.fixed()
    # Copies fill what is left: they change neither the maximum nor the optimum.
    return points[np.arange(slots) % len(points)]


def _cover(response: Response, survey: Survey, cells: int) -> Points:
    """The worst sample in each cell of the band, for each limit, over all elements.

    Unlike an even grid, it does not land on a null, where a response in dB has no useful slope.
    """
    heights = np.where(np.isfinite(survey.envelope), survey.envelope, -np.inf)
    samples, channels = np.meshgrid(*map(np.arange, heights.shape[::-1]))
    if response.asks.sum() > cells:
        elements = heights.reshape(2, response.size, -1).argmax(axis=1)
        channels = elements + response.size * np.arange(2)[:, None]
    sample = response.domain.highest(heights[channels, samples[0]], cells).T
    at = channels[np.arange(len(channels)), sample].ravel(), sample.ravel()
    points = response.points(*at, survey.worst_corner[at], heights[at])
    return points[np.isfinite(points.error)]


def _distinct(points: Points) -> Points:
    """The first of each set of equal points, which inherits the latest activity among them."""
    keys = [points.w, points.low, points.high, points.side, points.element, points.corner]
    _, first, group = np.unique(np.column_stack(keys), True, True, axis=0)
    last_active = points.last_active.copy()
    np.maximum.at(last_active, first[group.ravel()], points.last_active)
    return points.replace(last_active=last_active)[np.sort(first)]
