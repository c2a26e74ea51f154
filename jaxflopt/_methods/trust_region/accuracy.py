"""How well a search can know its value and its constraints, and how well it needs to."""

import functools

import numpy as np

from jaxflopt._core.arrays import irregular
from jaxflopt._methods.rough.poll import Step, rounding
from jaxflopt._methods.rough.seen import Point, Seen
from jaxflopt._methods.trust_region.chart import Chart
from jaxflopt._methods.trust_region.job import Job
from jaxflopt._methods.trust_region.proposal import Proposal

TOL = 1e-8  # by default, with no noise
NOISY_TOL = 1e-5  # and with noise or corners, where each further digit costs some twenty runs

_DEVIATIONS = 3.0  # of the noise: a change that it seldom brings by chance
_BLUR = 12.0  # deviations, since among many rows one has its noise measured far too low
_SAFETY = 10.0  # since a valley can go on falling by steps that are each too small to seek
_LUCK = 6.0  # since the noise is known only roughly, and the best of many points is a lucky one
_STEPPED_LUCK = 12.0  # since the step that is nearest to the floor of a valley is its least
_FLOOR = 1e-4  # a value below this share of its variation, and of its first size, counts as 0
_LINE = 0.2  # of u, which is longer than any line along which the noise is measured
_NOTICEABLE = 0.01  # of the value's variation: noise beyond it leaves no optimum to be found
_CREEPING = 1e-3  # of the value
_FAR = 10.0  # accuracies: a fall over which any noise may have changed
_STALE = 3.0  # a fall of the value, after which the noise of printed digits will have fallen too


class Accuracy:
    def __init__(self, job: Job, tol: float | None) -> None:
        self.job, self._tol, problem = job, tol, job.problem
        self.value = 0.0  # a smaller fall of the value is not sought
        self.stated = 0.0  # by which the value of a success may exceed the optimum
        self.is_clean: bool | None = None  # whether no output has noise, once that is measured
        self.has_only_steps = False  # whether any noise comes from rounded inputs
        self.is_noisy = False  # whether there is enough in the value to put ``TOL`` out of reach
        self.variation = 0.0  # of the value, as u moves by 1
        self.gains: list[float] = []  # of the steps so far
        self._creep, self._luck = 0.0, _LUCK
        self.first: Point | None = None
        self._latest: Point | None = None
        self._noise = (np.zeros(problem.num_objectives), np.zeros(problem.num_constraints))
        self._units = np.ones(problem.num_constraints)
        self._is_equality = np.arange(problem.num_constraints) >= problem.num_ineq
        self._measured_at, self.is_set_by_noise = np.inf, False  # the value there

    def measure(self, chart: Chart, centre: Point, seen: Seen) -> None:
        job, x = self.job, centre.x
        line = irregular(len(x), float)
        if seen.failures:  # away from the nearest
            line = np.copysign(
                line, min((chart.u(x) - chart.u(own) for own in seen.failures), key=np.linalg.norm)
            )
        line = chart.inwards(x, _LINE * line, job.bounds) / _LINE

        def at(distance: float) -> np.ndarray:
            return chart.moved(x, distance * line, job.bounds)

        @functools.cache
        def is_sound(distance: float) -> bool:
            return job.is_partial or seen.note(job.point(at(distance))) is not None

        has_noise = job.models.measure_noise(lambda d: job.heeded(at(d)), is_sound, job.problem.eps)
        self.is_clean, self._measured_at = not has_noise, centre.value
        self.has_only_steps = self.is_clean
        self.follow_rows(x)

    def add(self, step: Step) -> None:
        self.job.models.add_noise(*(self.job.calls(end.x) for end in (step.before, step.after)))
        self.is_clean, self._luck = False, _STEPPED_LUCK
        self.follow_rows(step.before.x)

    def blur(self, point: Point) -> np.ndarray:
        """By row and then constraint, a change that counts as none."""
        return _BLUR * np.concatenate(self._noise) + rounding(point, self.job.problem.eps)

    def follow_rows(self, x: np.ndarray) -> None:
        """Carry the outputs' noise to the rows, which have changed."""
        if self.is_clean is not None:
            self._noise = self.job.noise(x)

    def wants_measuring(self, centre: Point) -> bool:
        has_fallen = abs(self._measured_at) > _STALE * abs(centre.value)
        has_fallen |= self._measured_at - centre.value > _FAR * self.value
        return self.is_clean is None or (self.is_noisy and self.is_set_by_noise and has_fallen)

    def update(self, centre: Point, proposal: Proposal, hessian: np.ndarray) -> None:
        """With the rows that hold a proposal. A constant added to them does not loosen it."""
        (of_rows, of_constraints), (in_rows, in_constraints) = proposal.multipliers, self._noise
        noise = max(of_rows @ in_rows, in_rows[centre.rows.argmax()])
        noise = _DEVIATIONS * float(noise + of_constraints @ in_constraints)
        slopes = of_rows @ np.abs(proposal.centre[0].jacobian)
        self.variation = float(slopes.sum() + np.trace(hessian) / 2)
        self.first, self._latest = self.first or centre, centre
        reference = np.max(np.abs(self.first.rows), where=np.isfinite(self.first.rows), initial=0)
        least = _FLOOR * min(self.variation, reference or np.inf)
        scale = float(np.clip(abs(centre.value), least, self.variation))
        finest = max(TOL, 16 * self.job.problem.eps)
        self.is_noisy = self.is_clean is False and noise > finest * scale
        is_costly = self.is_noisy or self.job.is_partial
        wanted = scale * (self._tol or (NOISY_TOL if is_costly else finest))
        if self.is_clean is False:  # or a value that tends to 0 would be followed for ever
            wanted = max(wanted, self.job.problem.eps * reference)
        if self.job.is_partial and self._tol is None:
            wanted = max(wanted, self._crept(scale))
        self.value, self.is_set_by_noise = max(noise, wanted), noise > wanted
        self.stated = max(self._luck * noise, _SAFETY * wanted)
        self._units = proposal.merit.units
        self.stated += float(of_constraints @ self.margins)

    def _crept(self, scale: float) -> float:
        """What the last steps have gained together, if that is little and shows no sign of ending.
        Where each takes many runs, so flat a valley is not worth following unasked."""
        steps = self.job.problem.size + 1
        earlier, later = sum(self.gains[-2 * steps : -steps]), sum(self.gains[-steps:])
        if len(self.gains) < 2 * steps or earlier + later > _CREEPING * scale:
            self._creep = 0.0
        elif later > earlier / 2:
            self._creep = max(self._creep, earlier + later)
        return self._creep

    @property
    def is_drowned(self) -> bool:
        """Whether the noise is large beside the value's variation, and beside all its gain."""
        gained = self.first.value - self._latest.value if self.first and self._latest else 0
        return self.value > _NOTICEABLE * max(self.variation, _LUCK * gained)

    @property
    def margins(self) -> np.ndarray:
        """An inequality is solved for a margin, so that it holds in spite of the noise."""
        return np.where(self._is_equality, 0, self._blur)

    def violation(self, point: Point) -> float:
        """The worst, as a distance in u. An equality holds if it does so to within the noise."""
        excess = point.constraints - np.where(self._is_equality, self._blur, 0)
        return float(np.max(excess / self._units, initial=0))

    @property
    def _blur(self) -> np.ndarray:
        return _DEVIATIONS * self._noise[1] + max(TOL, 16 * self.job.problem.eps) * self._units
