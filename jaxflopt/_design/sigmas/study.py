"""The worst-case points of all the cases of a design."""

from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.sigmas import distance
from jaxflopt._design.sigmas.distance import Failure
from jaxflopt._design.sigmas.rows import Rows
from jaxflopt._design.sigmas.scatter import Scatter
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.points import Points
from jaxflopt._design.worst_case.survey import Survey

_NEARLY = 1.2  # times the least distance by the slopes: another condition within it may be nearer


class Standing(NamedTuple):
    """Of one specification, in the case in which it is nearest to failing."""

    sigma: float
    place: int
    row: int


class Study:
    """It is kept from design to design, since what it has learnt spares a simulator runs."""

    def __init__(self) -> None:
        self.scatters: dict[int, Scatter] = {}

    def copy(self) -> "Study":
        """One that stays where it is when this one moves on."""
        other = Study()
        other.scatters = {place: own.copy() for place, own in self.scatters.items()}
        return other

    def move_to(self, evaluator: Evaluator, z: PyTree, surveys: list[Survey] | None = None) -> None:
        """The ``surveys`` tell the worst corners. A case that is new gets its slopes: by runs under
        the first condition of its specification, and under the others as a guess from that."""
        self.evaluator, request = evaluator, evaluator.request
        self.radius = request.options.sigma or distance.FIRST_RADIUS
        self.most_peaks = request.num_parts + 1  # that can hold a design
        if request.variation.netlist_draws and not self.scatters:
            evaluator.touch_mean(z)
        for cases in evaluator.by_spec(range(len(evaluator.responses))):
            for place in cases:
                response = evaluator.responses[place]
                rows = Rows(response, z, evaluator.box, surveys[place] if surveys else None)
                if place in self.scatters:
                    self.scatters[place].move_to(rows)
                    continue
                scatter = Scatter(rows, request.options.seed, self.scatters.get(cases[0]))
                if request.variation.num_random and scatter.slopes is None:
                    scatter.take_slopes(self.radius, self.most_peaks)
                self.scatters[place] = scatter

    def refresh(self, scatter: Scatter, builds: int = 0) -> None:
        """Its slopes at this design, tested on at least that many builds. Before a response counts
        as curved, the draws that were taken for idle are ruled out as the cause."""
        was_curved = scatter.is_curved
        if not scatter.is_fresh:
            scatter.take_slopes(self.radius, self.most_peaks)
        scatter.test(self.radius, self.most_peaks, builds)
        if scatter.is_curved and not was_curved:
            scatter.slopes = None
            scatter.take_slopes(self.radius, self.most_peaks)
            scatter.test(self.radius, self.most_peaks, builds)

    def failures(self, number: int, reach: float = 0.0) -> list[tuple[Failure, int]]:
        """Of that specification, each with its case, as ``nearest_failures`` gives them."""
        cases, found = self.evaluator.by_spec(range(len(self.scatters)))[number], []
        estimates = {place: self._estimate(self.scatters[place]) for place in cases}
        least = min(estimates.values())
        for place in cases:
            if estimates[place] <= max(_NEARLY * least, least + reach, least):
                scatter = self.scatters[place]
                if reach or not self._is_known(scatter):
                    self.refresh(scatter)
                own = distance.nearest_failures(scatter, self.radius, reach)
                found += [(failure, place) for failure in own]
        return sorted(found, key=lambda pair: pair[0].distance)

    def _is_known(self, scatter: Scatter) -> bool:
        """Well enough, since a design with a sigma has just been checked on it."""
        return scatter.rows.response.simulated and bool(self.evaluator.request.options.sigma)

    def most_sampled(self, number: int) -> Scatter:
        """Of that specification's cases: the one with the most random builds, or else the first."""
        cases = self.evaluator.by_spec(list(self.scatters.values()))[number]
        return max(cases, key=lambda scatter: scatter.tested)

    def _estimate(self, scatter: Scatter) -> float:
        """Of its distance, from one worst-case point."""
        if not scatter.rows.response.simulated:
            return 0.0
        rows, row = scatter.rows, int(np.argmin(distance.by_slopes(scatter)))
        mean, top = rows.at_mean(row)[row], scatter.tops(row, self.radius, False)[0]
        with np.errstate(all="ignore"):
            found = self.radius * (rows.limit[row] - mean) / max(top.height - mean, 0.0)
        return float(np.nan_to_num(found, posinf=np.inf, neginf=-np.inf))

    def standing(self, number: int) -> Standing:
        if not self.evaluator.request.variation.num_random:
            return self._at_worst_corner(number)
        failure, place = self.failures(number)[0]
        return Standing(failure.distance, place, failure.row)

    def _at_worst_corner(self, number: int) -> Standing:
        found = []
        for place in self.evaluator.by_spec(range(len(self.scatters)))[number]:
            rows = self.scatters[place].rows
            violations = rows.violations(rows.each_at_its_corner(rows.nominal))
            found.append((violations.max(), place, int(violations.argmax())))
        return Standing(np.nan, *max(found)[1:])

    def worst_build(self, place: int, peak: Points) -> np.ndarray:
        """The deviates of the worst-case point at that case's first peak."""
        scatter, rows = self.scatters[place], self.scatters[place].rows
        is_row = (rows.side == peak.side[0]) & (rows.sample == peak.sample[0])
        row = int(np.argmax(is_row & (rows.element == peak.element[0] % rows.response.size)))
        return rows.builds(scatter.tops(row, self.radius, False)[0].normals[None], row)[0]

    def shares(self, place: int, row: int) -> dict[str, float]:
        """Of a row's variance, by part, lot, device or draw, from the greatest down."""
        scatter = self.scatters[place]
        if scatter.rows.variation.num_random and not self._is_known(scatter):
            self.refresh(scatter)
        variances, found = (
            distance.variances(scatter, row, scatter.is_bent(row)),
            dict[str, float](),
        )
        for quantity, own in zip(scatter.rows.variation.quantities, variances, strict=True):
            found[quantity.owner] = found.get(quantity.owner, 0.0) + own / (variances.sum() or 1)
        return {name: float(found[name]) for name in sorted(found, key=lambda name: -found[name])}
