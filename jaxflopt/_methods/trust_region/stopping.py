"""The test of a search whose models promise nothing.

It samples and shrinks until they foretell new points to within the accuracy. Variables that then
seem to have no effect are polled. Last, the models get a few tries at whatever they promise further
away. If all that has gained nothing, the search ends.
"""

import enum
from typing import TYPE_CHECKING

import numpy as np

from jaxflopt._methods.rough.poll import Poll
from jaxflopt._methods.rough.seen import Point
from jaxflopt._methods.trust_region.accuracy import NOISY_TOL

if TYPE_CHECKING:
    from jaxflopt._methods.trust_region.search import Search

FORETOLD = 3.0  # accuracies: the error that noise in the points of a fit brings to a prediction

_GROWTH = 3.0  # of a region in which the models promise too little for a try
_GRAINS = 3.0  # of a rounded variable, that the region must span
_SELDOM = 0.1  # a share of failed runs at which most Jacobians would have one
_NEIGHBOURS = 30  # points, among which a failure shows that such failures are not far away
_JUST = 10.0  # times what counts as a change
_FIRST_POLL = 1 / 16  # of a variable's grain, or else of the radius


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    INFEASIBLE = enum.auto()  # no move lessens the violation
    CLEAN = enum.auto()  # the models promise nothing, and with no noise differences can test that
    EDGE = enum.auto()  # of where the simulator works, with better values beyond it
    STUCK = enum.auto()


class Test:
    def __init__(self, search: "Search") -> None:
        self.search, self.accuracy = search, search.accuracy
        self.grains = np.zeros(len(search.centre.x))  # the lengths of the rounded variables' steps
        self._polled_at: Point | None = None
        self._has_looked, self._sampled = False, 0

    def step(self) -> None:
        search, accuracy = self.search, self.accuracy
        allowed, error = FORETOLD * accuracy.value, max(search.errors[-2:])
        if accuracy.wants_measuring(search.centre):
            self.measure()
        elif self._suits_differences():
            search.ending = Ending.CLEAN
        elif search.errors[-1] <= 10 * allowed and self._samples():
            return
        elif error > allowed:
            self._shrink(error)
        elif self.looks_for_steps():
            return
        elif search.has_gained(self._polled_at):
            self._poll(self._silent() & (self.grains == 0), _FIRST_POLL * search.radius)
        elif not self._gains_further_away():
            search.ending = self._verdict()

    def measure(self) -> None:
        search = self.search
        self.accuracy.measure(search.chart, search.centre, search.trials)
        if self.grains.any():
            self._poll(self.grains > 0, _FIRST_POLL * self.grains)

    def looks_for_steps(self) -> bool:
        """Once, in every variable, from a move that the first points say it should just feel.
        Returns whether it has found any."""
        if self._has_looked or not self.search.trials.openers:
            return False
        search, poll, chart = self.search, self._new_poll(), self.search.chart
        self._has_looked, lengths, known = True, np.zeros(len(self.grains)), self.grains > 0
        for variable, point in search.trials.openers:
            move = abs(chart.u(point.x) - chart.u(search.trials.start.x))[variable]
            lengths[variable] = max(
                _JUST * move / max(poll.change(search.trials.start, point), _JUST),
                search.job.problem.eps**0.5,
            )
        self._poll(~known, lengths)
        return bool(np.any(self.grains[~known]))

    def _suits_differences(self) -> bool:
        """Which make a sharper test, if they are cheap, have no noise, and seldom fail."""
        trials, region = self.search.trials, self.search.region(is_cut=False)
        distances = np.linalg.norm(region.z(np.array(trials.failures + trials.sound)), axis=1)
        fails = len(trials.failures) > _SELDOM * len(trials.sound) + 2
        fails &= np.argsort(distances)[:_NEIGHBOURS].min() < len(trials.failures)
        return not (
            self.search.job.is_partial or self.accuracy.is_noisy or self.grains.any() or fails
        )

    def _samples(self) -> bool:
        """Rounding can leave a slope unknown however often it is sampled."""
        self._sampled += 1
        if self._sampled <= 2 * len(self.grains) + 2 and self.search.samples():
            return True
        self._sampled = 0
        return False

    def _shrink(self, error: float) -> None:
        """The error of a model falls with a power of the radius between 2 and 3."""
        search, value = self.search, self.accuracy.value
        if search.errors[-1] > FORETOLD * value and error < np.inf:
            search.radius *= float(np.clip((value / search.errors[-1]) ** 0.4, 0.05, 0.5))
        search.refit()
        if not search.samples(is_forced=True) or error == max(search.errors[-2:]):
            search.radius /= 2

    def _new_poll(self) -> Poll:
        search, centre = self.search, self.search.centre

        def simulate(move: np.ndarray) -> Point | None:
            x = search.chart.moved(centre.x, move, search.job.bounds)
            return search.trials.simulate([x])[0]

        return Poll(simulate, centre, self.accuracy.blur(centre))

    def _silent(self) -> np.ndarray:
        """The free variables that, by the models, have no effect across the region."""
        search, poll, x = self.search, self._new_poll(), self.search.centre.x
        lengths = search.chart.inwards(x, np.full(len(x), search.radius), search.job.bounds)
        points = (search.job.point(search.chart.moved(x, move)) for move in np.diag(lengths))
        return (lengths != 0) & [poll.change(search.centre, point) < FORETOLD for point in points]

    def _poll(self, variables: np.ndarray, lengths: np.ndarray | float) -> None:
        search = self.search
        self._polled_at = search.centre
        for step in self._new_poll().steps(lengths * variables, self.grains > 0):
            self.grains[step.variable] = step.length
            self.accuracy.add(step)
        if variables.any() and search.proposal and not search.job.is_partial:
            search.centre = min(search.centre, search.trials.best, key=search.proposal.merit.at)
        move = search.chart.u(search.centre.x) - search.chart.u(self._polled_at.x)
        search.radius = float(max(search.radius, _GRAINS * self.grains.max(), np.linalg.norm(move)))

    def _gains_further_away(self) -> bool:
        """A narrow valley keeps the region so small that no step along it gains enough to show.
        Each try that climbs its side tells the models better how it runs. Until they are seen to
        bend, their slopes may be all noise, so then a region that promises nothing is sampled."""
        search, accuracy = self.search, self.accuracy
        centre, radius, first = search.centre, search.radius, len(search.errors)
        wanted, noise = accuracy.stated / 2, FORETOLD * accuracy.value
        tries = (len(centre.x) + 1) * (2 if accuracy.is_set_by_noise else 1)
        may_sample, search.radius = False, _GROWTH * radius
        while tries and search.radius <= 1:
            search.refit()
            if (proposal := search.propose(afresh=True)).promise > wanted:
                search.simulate([proposal.point.x])
                tries -= 1
            elif may_sample and max(search.errors[first:], default=0) < noise:
                may_sample = False
                search.samples(is_forced=True)
            else:
                may_sample, search.radius = accuracy.is_set_by_noise, _GROWTH * search.radius
            if search.has_gained(centre):
                return True
        search.radius = radius
        search.refit()
        search.propose()
        return False

    def _verdict(self) -> Ending:
        search = self.search
        assert search.proposal is not None
        if not search.job.is_partial:  # a restart may have left the best point
            points = (search.centre, search.job.point(search.trials.best.x))
            search.centre = min(points, key=search.proposal.merit.at)
        violation = self.accuracy.violation(search.centre)
        # So small a violation shows only that the proposal could not close the last of the gap.
        if not self.accuracy.variation or 0 < violation < NOISY_TOL:
            return Ending.STUCK
        return Ending.INFEASIBLE if violation else Ending.CONVERGED
