"""The trust region's iteration (Conn, Scheinberg and Vicente, 2009, chapter 10).

A step simulates one batch of points. While the models promise a gain, it *tries* their proposal.
If that fails, either the points nearby leave some slope unknown, and the next step *samples* along
it, or the region shrinks. Once they promise nothing, ``stopping`` makes the test.
"""

import numpy as np

from jaxflopt._external.models.local_model import power
from jaxflopt._methods import runaway
from jaxflopt._methods.rough.seen import Point
from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.edge import Edge
from jaxflopt._methods.trust_region.job import Job
from jaxflopt._methods.trust_region.proposal import Proposal, Proposer
from jaxflopt._methods.trust_region.region import Region
from jaxflopt._methods.trust_region.stopping import FORETOLD, Ending, Test
from jaxflopt._methods.trust_region.trials import Trials

FIRST_RADIUS = 0.1  # a tenth of each variable, over which most responses are nearly straight

_POOR, _GOOD = 0.1, 0.6  # shares of the promise that a trial kept
_UNKNOWN = 6.0  # a slope's variance, beside that of a difference over the radius
_AFTER_SAMPLE = 0.85  # of the radius, so that trials which keep failing still shrink it
_CORRECTION = 0.15  # of a trial's length
_INSIDE = 0.9  # of the radius: a shorter step was not held back by the region
_LEAST_CURVATURE = 1e-6  # of the value's variation, in the Hessian that is handed on
_SPACING = 0.02  # of the radius, between the points of a fit
_NOISE_RADIUS = FIRST_RADIUS / 16  # below which trials may be failing on noise
_CELL_RADIUS = 3e-4  # to which noise alone seldom drives a search
_RESUMING = 10.0  # times the radius at which a search had ended, since its test shrank that
_LEAST_RADIUS = 1e-11
_MOST_REVISIONS = 3  # of the problem, for one proposal
_MOST_POINTS = 50  # for each variable and one more: about three times what a search takes


class Search:
    def __init__(self, job: Job, chart: Chart, x: np.ndarray, accuracy: Accuracy) -> None:
        self.job, self.chart, self.accuracy = job, chart, accuracy
        self.centre, self.radius, self.steps = job.point(x), FIRST_RADIUS, 0
        self.trials, self.proposer = Trials(job, self.centre, accuracy.violation), Proposer(job)
        self.ending: Ending | None = None
        self.proposal: Proposal | None = None  # the last
        self.doubt = np.inf  # what the value may yet fall by, as far as the last step has shown
        self.errors = [np.inf]  # of the predictions so far
        self._has_failed = False  # whether the last trial did
        self._misses: list[tuple[float, float]] = []  # the lengths and errors of those that did
        self._may_restart = not job.is_partial
        self.failed_in_row = 0
        self.test, self._edge = Test(self), Edge(self)

    def open(self) -> None:
        """Simulate the points for a first plane."""
        self.trials.along_axes(self.chart, self.radius)
        self.job.lay_out(self.chart, self.centre.x)
        start, self.centre = self.trials.start, self.trials.best
        afresh = Trials(self.job, self.centre, self.accuracy.violation)
        if self.trials.ties and afresh.is_over_cliff(start):  # so the start itself had crashed
            self.job.models.avoid(
                [call for x in [start.x, *self.trials.ties] for call in self.job.calls(x)]
            )
            self.trials = afresh
            self.open()

    def step(self, is_rough: bool = False) -> None:
        """One that ``is_rough`` tries whatever is proposed, for a caller who goes by ``doubt``."""
        self.steps += 1
        self.refit()
        has_run_off = np.abs(self.chart.u(self.centre.x)).max() > runaway.GONE
        is_long = self.steps > _MOST_POINTS * (len(self.centre.x) + 1)
        if self.radius < _LEAST_RADIUS or is_long or has_run_off:
            self.ending = Ending.STUCK
        elif self.accuracy.is_clean is None and self.radius < _NOISE_RADIUS and not is_rough:
            self.test.measure()
        elif self._may_be_in_cell() and self.test.looks_for_steps():
            self._has_failed = False
        elif self._may_restart and self.accuracy.is_noisy and self._is_caught():
            self._restart()
        elif not (self._samples_after_failure() or self._edge.backs_off()):
            promises = self._promises() or is_rough or self._promises(afresh=True)
            if not is_rough and self._edge.holds_back(promises):
                self._edge.dare(promises)
            elif promises:
                self.attempt()
            else:
                self.test.step()

    def resume(self) -> None:
        """After the job's problem has been changed from outside."""
        if self.ending:
            self.ending, self.radius = None, min(_RESUMING * self.radius, FIRST_RADIUS)
        self._has_failed = False
        self.accuracy.follow_rows(self.centre.x)

    @property
    def merit(self) -> float:
        return self.proposal.merit.at(self.centre) if self.proposal else self.centre.value

    def has_gained(self, since: Point | None) -> bool:
        assert self.proposal is not None
        before = since and self.job.point(since.x)
        return self.proposal.merit.at(before) - self.merit > self.accuracy.value

    def curvature(self) -> np.ndarray | None:
        """As the memory of a solve by differences, if the models have converged."""
        if self.ending != Ending.CLEAN or not self.accuracy.variation:
            return None
        x, free = self.centre.x, np.less(*self.job.bounds)
        least = _LEAST_CURVATURE * self.accuracy.variation * np.eye(len(x))
        hessian, slopes = self.proposer.hessian * np.outer(free, free) + least, self.chart.slopes(x)
        factor = (free * slopes)[:, None] * power(hessian, -0.5) * free
        return np.vstack([factor, slopes]).astype(x.dtype)

    def refit(self, *others: np.ndarray) -> None:
        """About the centre, and any other points."""
        self.job.refit(
            [self.centre.x, *others],
            max(_SPACING * self.radius, min(self.test.grains.max(), self.radius / 3)),
        )
        self.centre = self.job.point(self.centre.x)

    def region(self, share: float = 1, centre: Point | None = None, is_cut: bool = True) -> Region:
        around = (self.chart, (centre or self.centre).x, self.job.bounds, self.job.models.metric)
        region = Region.around(*around, share * self.radius)
        return region.avoiding(self.trials.failures, self.trials.sound) if is_cut else region

    # Trying a proposal.

    def propose(self, afresh: bool = False) -> Proposal:
        for revision in range(_MOST_REVISIONS + 1):
            proposal = self.proposer(self.region(), self.accuracy.margins, afresh)
            slack = max(self.accuracy.value / 2, _POOR * proposal.promise)
            slack = slack if revision < _MOST_REVISIONS else np.inf
            if not self.job.revise(proposal.point.x, proposal.multipliers, slack):
                break
            self.centre = self.job.point(self.centre.x)
            self.accuracy.follow_rows(self.centre.x)
        self.proposal = proposal
        self.accuracy.update(self.centre, proposal, self.proposer.hessian)
        return proposal

    def _promises(self, afresh: bool = False) -> bool:
        """Make a proposal, and say whether it is worth a run."""
        proposal = self.propose(afresh)
        before, after = (
            proposal.merit.violation(p.constraints) for p in (self.centre, proposal.point)
        )
        restores = self.accuracy.violation(self.centre) > 0 and after < 0.99 * before
        return restores or proposal.promise > self.accuracy.value / 2

    def attempt(self) -> Point | None:
        """Simulate the proposal. Returns its point, unless that has failed."""
        proposal, region = self.proposal, self.region()
        assert proposal is not None
        spare = self._least_known(region, self._spare_workers())[1]
        others = [region.x((proposal.z + direction) / 2) for direction in spare]
        centre, trial = self.simulate([proposal.point.x, *others])
        gain = proposal.merit.at(centre) - proposal.merit.at(trial)
        if trial and self.job.is_sampled and gain < _GOOD * proposal.promise:
            trial = self._corrected(trial, float(np.linalg.norm(proposal.z)))
            gain = proposal.merit.at(centre) - proposal.merit.at(trial)
        self.failed_in_row = 0 if trial else self.failed_in_row + 1
        violations = [np.inf if p is None else self.accuracy.violation(p) for p in (trial, centre)]
        length = float(np.linalg.norm(proposal.z)) * self.radius
        if length > _INSIDE * self.radius or not proposal.is_settled:
            self.doubt += abs(proposal.promise)
        if gain > _GOOD * proposal.promise > 0:
            # A step far inside the region is a sign of convergence, and the region follows it in.
            kept = np.clip(10 * length, self.radius / 2, self.radius)
            farthest = 1 + np.abs(self.chart.u(self.centre.x)).max() / 2
            self.radius = float(min(max(2 * length, kept), farthest))
        elif trial and violations[0] < violations[1] / 2 and gain > -self.accuracy.value:
            self.centre = trial
        elif not gain > _POOR * abs(proposal.promise):
            self.radius = min(max(length, self.radius / 4), self.radius)
            if trial is None:
                self.radius *= _AFTER_SAMPLE if proposal.is_cut or self.failed_in_row < 3 else 0.5
            self._has_failed = trial is not None
            self._misses += [(length, self.errors[-1])] * self._has_failed
        return trial

    def _corrected(self, trial: Point, length: float) -> Point:
        """A second-order correction, which costs no run where the centre is modelled anyway. A
        trial along a curved valley climbs its side, and its own runs show the way back down."""
        assert self.proposal is not None
        region = self.region(_CORRECTION * length, trial)
        corrected, merit = self.proposer(region, self.accuracy.margins).point, self.proposal.merit
        if (gain := merit.at(self.centre) - merit.at(corrected)) > 0:
            self.centre = corrected
            self.accuracy.gains[-1] += gain
        return min(trial, corrected, key=merit.at)

    def simulate(self, points: list[np.ndarray]) -> tuple[Point, Point | None]:
        """Go to the best of them if it is better. Returns the old centre, and the first."""
        assert self.proposal is not None
        predicted, found = self.job.point(points[0]), self.trials.simulate(points)
        if self.job.is_partial:
            self.refit(*points)
            found = [point and self.job.point(point.x) for point in found]
        self.doubt, centre = np.inf, self.centre
        if first := found[0]:
            weights = np.concatenate(self.proposal.multipliers)
            rows = [np.concatenate(point[2:])[weights > 0] for point in (first, predicted)]
            self.doubt = float(weights[weights > 0] @ np.abs(rows[0] - rows[1]))
            self.errors.append(self.doubt)
        self.centre = min([centre, *filter(None, found)], key=self.proposal.merit.at)
        self.accuracy.gains.append(self.proposal.merit.at(centre) - self.merit)
        return centre, first

    def _spare_workers(self) -> int:
        """The points that they could simulate beside one."""
        return self.job.models.points_at_once(self.job.calls(self.centre.x)) - 1

    def _may_be_in_cell(self) -> bool:
        """Of a rounded variable, within which it has no effect."""
        if self.accuracy.is_clean is None:
            return False
        return self._is_caught() or (self.accuracy.is_noisy and self.radius < _CELL_RADIUS)

    def _is_caught(self) -> bool:
        """On a small step or spike of the outputs, which a measure of their noise can miss. The
        error of a smooth model would have fallen with the square of the trial's length."""
        if not self._has_failed:
            return False
        length, error = self._misses[-1]
        longer = [own for span, own in self._misses if span > 4 * length]
        return bool(longer) and error > max(longer[-1] / 2, FORETOLD * self.accuracy.value)

    def _restart(self) -> None:
        """Once, from a point nearby and without the points on the spike, as Cartis, Fiala, Marteau
        and Roberts (2019) do for noise."""
        self._may_restart = self._has_failed = False
        spike, self.radius = self.centre.x, FIRST_RADIUS
        self.trials.forget(self.chart, spike, 2 * _NOISE_RADIUS)
        self.refit()
        self.centre = self.simulate([self.propose().point.x])[1] or self.centre

    # Sampling for the models' sake.

    def _least_known(self, region: Region, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Variances of the slope, and their directions z."""
        if not count:
            return np.zeros(0), np.zeros((0, region.size))
        variances, directions = np.linalg.eigh(self.job.models.uncertainty(region.axes.T))
        return variances[::-1][:count], directions.T[::-1][:count]

    def _samples_after_failure(self) -> bool:
        if not self._has_failed:
            return False
        self._has_failed, sampled = False, self.samples(0.5)
        self.radius *= _AFTER_SAMPLE if sampled else 0.5
        return sampled

    def samples(self, share: float = 1, is_forced: bool = False) -> bool:
        """At a ``share`` of the radius, along the direction in which the slope is least known, if
        it is unknown enough. Returns whether that took a call."""
        region = self.region(share)
        variances, directions = self._least_known(region, 1 + self._spare_workers())
        if not (is_forced or variances[0] > _UNKNOWN):
            return False
        calls = self.job.models.session.calls
        self.simulate([self._better_side(region, z) for z in directions])
        self.doubt += abs(self.proposal.promise if self.proposal else np.inf)
        return self.job.models.session.calls > calls

    def _better_side(self, region: Region, z: np.ndarray) -> np.ndarray:
        """One away from failures; then one that the bounds leave room for; then the lower."""

        def order(x: np.ndarray) -> tuple[bool, float, float]:
            assert self.proposal is not None
            move, merit = region.z(x), self.proposal.merit.at(self.job.point(x))
            return bool(np.any(region.cuts @ move > 1)), -min(abs(move @ z), 0.7), merit

        z = z * (1 - len(self.trials.failures) % 10 / 50)  # so that no failure is asked for again
        return min(region.x(z), region.x(-z), key=order)
