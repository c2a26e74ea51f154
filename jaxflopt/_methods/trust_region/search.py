"""The trust region's iteration (Conn, Scheinberg and Vicente, 2009, chapter 10).

A step simulates one batch of points. While the models promise a gain, it *tries* their proposal.
If that fails, either the points nearby leave some slope unknown, and the next step *samples* along
it, or the region shrinks. Once they promise nothing, the *test* samples and shrinks until they
foretell new points to within the accuracy. The search ends when they then still promise nothing,
and a wider region has brought nothing either.
"""

import enum

import numpy as np

from jaxflopt._external.models.local_model import power
from jaxflopt._methods import runaway
from jaxflopt._methods.rough.poll import Poll
from jaxflopt._methods.rough.seen import Point
from jaxflopt._methods.trust_region.accuracy import Accuracy
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.job import Job
from jaxflopt._methods.trust_region.proposal import Proposal, Proposer
from jaxflopt._methods.trust_region.region import Region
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
_LEAST_RADIUS = 1e-11
_AT_EDGE = 1.3  # by which the radius shrinks for a failure that moves the edge in
_MOST_DARES = 6  # which all fail by chance once in a thousand times, if three runs in ten do
_GRAINS = 3.0  # of a rounded variable, that the region must span
_WIDER = 10.0  # than the radius of the test, for a last look
_FORETOLD = 3.0  # accuracies: the error that noise in the points of a fit brings to a prediction
_MOST_REVISIONS = 3  # of the problem, for one proposal
_MOST_POINTS = 50  # for each variable and one more: about three times what a search takes


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    INFEASIBLE = enum.auto()  # no move lessens the violation
    CLEAN = enum.auto()  # the models promise nothing, and with no noise differences can test that
    EDGE = enum.auto()  # of where the simulator works, with better values beyond it
    STUCK = enum.auto()


class Search:
    def __init__(self, job: Job, chart: Chart, x: np.ndarray, accuracy: Accuracy) -> None:
        self.job, self.chart, self.accuracy = job, chart, accuracy
        self.centre, self.radius, self.steps = job.point(x), FIRST_RADIUS, 0
        self.trials, self.proposer = Trials(job, self.centre, accuracy.violation), Proposer(job)
        self.ending: Ending | None = None
        self.proposal: Proposal | None = None  # the last
        self.doubt = np.inf  # what the value may yet fall by, as far as the last step has shown
        self._errors = [np.inf]  # of the predictions so far
        self._has_failed = False  # whether the last trial did
        self._misses: list[tuple[float, float]] = []  # the lengths and errors of those that did
        self._may_restart = not job.is_partial
        self._widened_at: Point | None = None
        self.rounded = np.zeros(len(x), bool)  # the variables that act in steps
        self._grain = 0.0  # the longest of those
        self._polled_at: Point | None = None
        self._widest, self._first_wide = 0.0, 0  # the radius then, and the place of its first error
        self._dares = 0  # trials beyond the edge since the last gain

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
            self._measure()
        elif self._is_caught():
            self._restart()
        elif not self._samples_after_failure():
            promises = self._promises() or is_rough or self._promises(afresh=True)
            if self._is_at_edge(promises) and not is_rough:
                self._dare()
            elif promises:
                self._try()
            else:
                self._test()

    def resume(self) -> None:
        """After the job's problem has been changed from outside."""
        if self.ending:
            self.ending, self.radius = None, min(_WIDER * self.radius, FIRST_RADIUS)
        self._has_failed = False
        self.accuracy.follow_rows(self.centre.x)

    @property
    def merit(self) -> float:
        return self.proposal.merit.at(self.centre) if self.proposal else self.centre.value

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
            [self.centre.x, *others], max(_SPACING * self.radius, min(self._grain, self.radius / 3))
        )
        self.centre = self.job.point(self.centre.x)

    def _region(self, share: float = 1, centre: Point | None = None, is_cut: bool = True) -> Region:
        around = (self.chart, (centre or self.centre).x, self.job.bounds, self.job.models.metric)
        region = Region.around(*around, share * self.radius)
        return region.avoiding(self.trials.failures, self.trials.sound) if is_cut else region

    # Trying a proposal.

    def _promises(self, afresh: bool = False) -> bool:
        """Make a proposal, and say whether it is worth a run."""
        for revision in range(_MOST_REVISIONS + 1):
            proposal = self.proposer(self._region(), self.accuracy.margins, afresh)
            slack = max(self.accuracy.value / 2, _POOR * proposal.promise)
            slack = slack if revision < _MOST_REVISIONS else np.inf
            if not self.job.revise(proposal.point.x, proposal.multipliers, slack):
                break
            self.centre = self.job.point(self.centre.x)
            self.accuracy.follow_rows(self.centre.x)
        self.proposal = proposal
        self.accuracy.update(self.centre, proposal, self.proposer.hessian)
        before, after = (
            proposal.merit.violation(p.constraints) for p in (self.centre, proposal.point)
        )
        restores = self.accuracy.violation(self.centre) > 0 and after < 0.99 * before
        return restores or proposal.promise > self.accuracy.value / 2

    def _try(self) -> None:
        proposal, region = self.proposal, self._region()
        assert proposal is not None
        spare = self._least_known(region, self._spare_workers())[1]
        others = [region.x((proposal.z + direction) / 2) for direction in spare]
        centre, trial = self._simulate([proposal.point.x, *others])
        gain = proposal.merit.at(centre) - proposal.merit.at(trial)
        if trial and self.job.is_sampled and gain < _GOOD * proposal.promise:
            trial = self._corrected(trial, float(np.linalg.norm(proposal.z)))
            gain = proposal.merit.at(centre) - proposal.merit.at(trial)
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
            self.radius /= 1 if trial else _AT_EDGE if proposal.is_cut else 2
            self._has_failed = trial is not None
            self._misses += [(length, self._errors[-1])] * self._has_failed

    def _is_at_edge(self, promises: bool) -> bool:
        assert self.proposal is not None
        is_short = np.linalg.norm(self.proposal.z) < _POOR
        return self.proposal.is_cut and bool(is_short or not promises)

    def _dare(self) -> None:
        """Try beyond the edge, which a few failures by chance may have drawn."""
        self.proposal, self._dares = (
            self.proposer(self._region(is_cut=False), self.accuracy.margins),
            self._dares + 1,
        )
        if self._dares > _MOST_DARES:
            self.ending = Ending.EDGE
        else:
            self._try()

    def _corrected(self, trial: Point, length: float) -> Point:
        """A second-order correction, which costs no run where the centre is modelled anyway. A
        trial along a curved valley climbs its side, and its own runs show the way back down."""
        assert self.proposal is not None
        region = self._region(_CORRECTION * length, trial)
        corrected, merit = self.proposer(region, self.accuracy.margins).point, self.proposal.merit
        if (gain := merit.at(self.centre) - merit.at(corrected)) > 0:
            self.centre = corrected
            self.accuracy.gains[-1] += gain
        return min(trial, corrected, key=merit.at)

    def _simulate(self, points: list[np.ndarray]) -> tuple[Point, Point | None]:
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
            self._errors.append(self.doubt)
        self.centre = min([centre, *filter(None, found)], key=self.proposal.merit.at)
        self.accuracy.gains.append(self.proposal.merit.at(centre) - self.merit)
        self._dares *= not self.accuracy.gains[-1] > self.accuracy.stated
        return centre, first

    def _spare_workers(self) -> int:
        """The points that they could simulate beside one."""
        return self.job.models.points_at_once(self.job.calls(self.centre.x)) - 1

    def _is_caught(self) -> bool:
        """On a small step or spike of the outputs, which a measure of their noise can miss. The
        error of a smooth model would have fallen with the square of the trial's length."""
        if not (self._may_restart and self._has_failed and self.accuracy.is_noisy):
            return False
        length, error = self._misses[-1]
        longer = [own for span, own in self._misses if span > 4 * length]
        return bool(longer) and error > max(longer[-1] / 2, _FORETOLD * self.accuracy.value)

    def _restart(self) -> None:
        """Once, from a point nearby and without the points on the spike, as Cartis, Fiala, Marteau
        and Roberts (2019) do for noise."""
        self._may_restart = self._has_failed = False
        spike, self.radius = self.centre.x, FIRST_RADIUS
        self.trials.forget(self.chart, spike, 2 * _NOISE_RADIUS)
        self.refit()
        self._promises()
        assert self.proposal is not None
        self.centre = self._simulate([self.proposal.point.x])[1] or self.centre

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
        self._has_failed, sampled = False, self._samples(self._region(0.5))
        self.radius *= _AFTER_SAMPLE if sampled else 0.5
        return sampled

    def _samples(self, region: Region, unknown: float = _UNKNOWN) -> bool:
        """Along the direction in which the slope is least known, if it is ``unknown`` enough."""
        variances, directions = self._least_known(region, 1 + self._spare_workers())
        if not variances[0] > unknown:
            return False
        calls = self.job.models.session.calls
        self._simulate([self._better_side(region, z) for z in directions])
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

    # The test.

    def _test(self) -> None:
        accuracy, error = self.accuracy, max(self._errors[-2:])
        if accuracy.wants_measuring(self.centre):
            self._measure()
        elif not (accuracy.is_noisy or self.job.is_partial):  # where differences cost too much
            self.ending = Ending.CLEAN
        elif self._errors[-1] <= 10 * _FORETOLD * accuracy.value and self._samples(self._region()):
            return
        elif error > _FORETOLD * accuracy.value:
            # The error of a model falls with a power of the radius between 2 and 3.
            if self._errors[-1] > _FORETOLD * accuracy.value and error < np.inf:
                self.radius *= float(np.clip((accuracy.value / self._errors[-1]) ** 0.4, 0.05, 0.5))
            self.refit()
            if not self._samples(self._region(), -np.inf) or error == max(self._errors[-2:]):
                self.radius /= 2
        elif self._has_gained(self._polled_at):
            self._poll(self._silent() & ~self.rounded)
        elif self._has_gained(self._widened_at) or not self._has_seen_bending():
            self._widen()
        else:
            self.ending = self._verdict()

    def _measure(self) -> None:
        self.accuracy.measure(self.chart, self.centre, self.trials)
        if self.rounded.any():
            self._poll(self.rounded)

    def _silent(self) -> np.ndarray:
        """The free variables that seem to have no effect across the region."""
        moves = np.diag(
            self.chart.inwards(
                self.centre.x, np.full(len(self.rounded), self.radius), self.job.bounds
            )
        )
        poll = self._new_poll()
        points = (self.job.point(self.chart.moved(self.centre.x, move)) for move in moves)
        return np.array(
            [poll.change(self.centre, point) < _FORETOLD for point in points]
        ) & moves.any(axis=1)

    def _new_poll(self) -> Poll:
        centre = self.centre

        def simulate(move: np.ndarray) -> Point | None:
            return self.trials.simulate([self.chart.moved(centre.x, move, self.job.bounds)])[0]

        return Poll(simulate, centre, self.accuracy.blur(centre))

    def _poll(self, variables: np.ndarray) -> None:
        self._polled_at = self.centre
        for step in self._new_poll().steps(variables, self.radius / 3):
            self.rounded[step.variable], self._grain = True, max(self._grain, step.length)
            self.accuracy.add(step)
        if variables.any() and self.proposal and not self.job.is_partial:
            self.centre = min(self.centre, self.trials.best, key=self.proposal.merit.at)
        self.radius = max(self.radius, _GRAINS * self._grain)

    def _widen(self) -> None:
        self._widened_at, self.radius = self.centre, min(_WIDER * self.radius, 1)
        self._widest, self._first_wide = self.radius, len(self._errors)

    def _has_seen_bending(self) -> bool:
        """Since the region was last widened. Until then its slopes may be all noise."""
        errors = self._errors[self._first_wide :]
        is_set_by_noise = self.accuracy.is_set_by_noise
        return (
            not is_set_by_noise
            or self._widest >= 1
            or max(errors, default=0) > _FORETOLD * self.accuracy.value
        )

    def _has_gained(self, since: Point | None) -> bool:
        assert self.proposal is not None
        before = since and self.job.point(since.x)
        merit = self.proposal.merit
        return merit.at(before) - merit.at(self.centre) > self.accuracy.value

    def _verdict(self) -> Ending:
        assert self.proposal is not None
        if not self.job.is_partial:  # a restart may have left the best point
            points = (self.centre, self.job.point(self.trials.best.x))
            self.centre = min(points, key=self.proposal.merit.at)
        if not self.accuracy.variation:
            return Ending.STUCK
        return Ending.INFEASIBLE if self.accuracy.violation(self.centre) > 0 else Ending.CONVERGED
