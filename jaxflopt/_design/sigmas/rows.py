"""One case at one design, as a function of the normals.

A *row* is one limit on one element of the response, at one sample. Its *height* is the response,
with the sign that makes higher worse.
"""

from collections.abc import Callable

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.worst_case.box import Box
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.worst_case.survey import Survey, rank
from jaxflopt._external.oracle import FromLedger


class Rows:
    def __init__(self, response: Response, z: PyTree, box: Box, survey: Survey | None) -> None:
        """Each row is taken at the corner where the ``survey`` found it worst."""
        self.response, self.z, self._box = response.plain, z, box
        self.variation = variation = response.violation.variation
        self.channel, self.sample = np.nonzero(self.response.asks)
        self.side, self.element = (
            self.response.sides[self.channel],
            self.channel % self.response.size,
        )
        upper, lower, self.weight = (
            own[self.element, self.sample] for own in self.response.profiles
        )
        self.limit = np.where(self.side > 0, upper, -lower)
        self.corner = np.zeros(len(self.side), int)
        if survey and box.count > 1:
            shape = 2, -1, self.response.size, len(self.response.domain.grid)
            worst = survey.envelope.reshape(shape).argmax(axis=1)[:, None]
            corners = np.take_along_axis(survey.worst_corner.reshape(shape), worst, axis=1)
            self.corner = corners.reshape(self.response.asks.shape)[self.channel, self.sample]
        has_middles = variation.widths is not None and variation.widths[..., 1::2].any()
        self._is_centred = not (has_middles or variation.from_normals(self.origin).any())

    @property
    def origin(self) -> np.ndarray:
        """The normals of the mean."""
        return np.zeros(self.variation.num_random)

    def deviates(self, row: int | None) -> np.ndarray:
        """Of that row's corner; or with None, of no corner."""
        return (
            self.variation.nominal()[0]
            if row is None
            else self._box.deviates(self.corner[[row]])[0]
        )

    def heights(self, normals: np.ndarray, row: int | None, z: PyTree = None) -> np.ndarray:
        """Of every row, by build, at the corner of that one. A build that fails is at infinity."""
        return self.of_builds(self.builds(normals, row), z)

    def are_known(self, normals: np.ndarray, row: int | None) -> np.ndarray:
        """Which of those builds a simulator has run already, as for another specification."""
        assert self.response.programs.session
        known = self.response.on(FromLedger(self.response.programs.session))
        return ~np.isnan(known.scan(self.z, self.builds(normals, row))).all(axis=(1, 2))

    def builds(self, normals: np.ndarray, row: int | None) -> np.ndarray:
        """Their deviates, at the corner of that row."""
        corner = np.tile(self.deviates(row), (len(normals), 1))
        return np.hstack([corner, self.variation.from_normals(normals)])

    def nominal(self, row: int | None, z: PyTree = None) -> np.ndarray:
        return self.of_builds(self.deviates(row)[None], z)[0]

    def at_mean(self, row: int | None) -> np.ndarray:
        """That is the nominal build, unless a tolerance is lopsided."""
        return self.nominal(row) if self._is_centred else self.heights(self.origin[None], row)[0]

    def of_builds(self, deviates: np.ndarray, z: PyTree = None) -> np.ndarray:
        values = self.response.scan(self.z if z is None else z, deviates)
        return rank(self.side * values[:, self.element, self.sample].astype(float))

    def each_at_its_corner(self, heights_at: Callable[[int], np.ndarray]) -> np.ndarray:
        found = np.zeros(len(self.side))
        for row in np.unique(self.corner, return_index=True)[1]:
            found = np.where(self.corner == self.corner[row], heights_at(row), found)
        return found

    def violations(self, heights: np.ndarray) -> np.ndarray:
        return self.weight * (heights - self.limit)

    def peaks(self, scores: np.ndarray, most: int) -> list[int]:
        """The rows whose scores are local maxima over the band, from the highest down. The highest
        on each side of the limits is among them."""
        table = np.full(self.response.asks.shape, -np.inf)
        table[self.channel, self.sample] = np.clip(rank(scores), -1e300, 1e300)
        rows = np.flatnonzero(self.response.domain.maxima(table)[0][self.channel, self.sample])
        rows = rows[np.argsort(-rank(scores[rows]), kind="stable")]
        is_first = np.isin(np.arange(len(rows)), np.unique(self.side[rows], return_index=True)[1])
        return rows[is_first | (np.arange(len(rows)) < most)].tolist()
