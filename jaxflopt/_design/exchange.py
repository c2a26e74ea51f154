"""The loop: solve on a working set, survey the whole bands, and exchange points."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._design import survey as _survey
from jaxflopt._design import working_set
from jaxflopt._design.box import Toleranced, flat
from jaxflopt._design.job import Bounds, Job, Round
from jaxflopt._design.judge import FEW_CORNERS, Aim, Candidate, Judge
from jaxflopt._design.response import places
from jaxflopt._design.subproblem import Errors, Limits
from jaxflopt._external.session import Spent
from jaxflopt._problem.sampled import Sampled
from jaxflopt._problem.status import Status
from jaxflopt._solve import progress
from jaxflopt._solve.solution import Solution
from jaxflopt._solve.solver import default_tol

_MOST_ROUNDS = 60
_MOST_FAILURES = 4  # solves in a row that fail and do not improve the design
_PLAIN_ROUNDS = 4  # before peaks are followed inside the solve, which costs more
_ROUGHEST, _FINEST = 1e-2, 1e-7  # tolerances of early solves; the test itself asks for the second
_MOST_REMEMBERED = 1000  # variables, for a warm start


class Outcome(NamedTuple):
    best: Candidate
    status: Status
    message: str


class Exchange:
    """It keeps its working set from one run to the next."""

    def __init__(self, job: Job, aim: Aim, on_round: Callable[[Candidate], None] = lambda _: None):
        self.job, self.aim, self.judge, self._on_round = job, aim, Judge(job, aim), on_round
        self.slots = working_set.num_slots(job.kept, job.responses)
        self.sets = [_survey.grid_points(response)[0, :0] for response in job.responses]
        self.bounds = job.bounds if job.bounded else None
        self.reserves = np.zeros(len(job.specs))
        self._rounds = self._solves = 0
        self._best: Any = None
        self._latest: Any = None

    def run(self, z0: Any, bounds: Bounds | None = None, is_near: bool = False) -> Outcome:
        """From a start that ``is_near`` the answer, it keeps the points that it has."""
        self.bounds, self._rounds = bounds or (self.job.bounds if self.job.bounded else None), 0
        self.sets = self.sets if is_near else [points[:0] for points in self.sets]
        self._best = self._latest = self.judge.candidate(z0, self.sets, quick=True)
        try:
            return self._run(is_near)
        except Spent:
            return Outcome(
                min(self._best, self._latest, key=self.judge.order), Status.MAX_EVALS, SPENT
            )

    def _run(self, is_near: bool) -> Outcome:
        order, previous, failures = self.judge.order, None, 0
        if self._is_hopeless(self._latest):
            return self._failure(Status.NONFINITE, "")
        if self.job.box.count > 1 and not is_near and not isinstance(self._latest.z, Toleranced):
            previous = self._nominal_first()
        start, rough = self._latest, _ROUGHEST * (self._is_long and not is_near)
        for _ in range(_MOST_ROUNDS):
            if self.job.is_spent:
                return self._failure(Status.MAX_EVALS, SPENT)
            self.take(self._latest, with_peaks=is_near or self._rounds > 0, finite=not start.finite)
            solution = self.solve(start.z, previous, rough=rough)
            latest, closed = self._review(solution)
            status, closed = Status(int(solution.status)), closed and not rough
            rough = self._roughness(latest, solution)
            if closed and solution.success:
                return Outcome(latest, Status.CONVERGED, _CONVERGED)

            gained = order(latest) < order(start) and not closed
            failures = 0 if (solution.success and latest.finite) or gained else failures + 1
            if status == Status.MAX_EVALS and self.job.options.max_evals is not None:
                return self._failure(Status.MAX_EVALS, SPENT)
            # More points could only make it harder to meet the constraints.
            if (
                failures >= _MOST_FAILURES
                or (closed and failures > 1)
                or status == Status.INFEASIBLE
            ):
                return self._failure(status, _advice(solution))
            # After a solve that ran away, go back, now with the points that it exploited.
            if status == Status.UNBOUNDED or (start.finite and not latest.finite):
                previous = None
            else:
                start, previous = latest, solution
        return self._failure(Status.STALLED, _UNSETTLED)

    @property
    def _is_long(self) -> bool:
        """Whether many rounds are to be expected, as when the worst corners keep changing."""
        return self.job.box.count > FEW_CORNERS and not self.job.simulated

    def _roughness(self, latest: Candidate, solution: Solution) -> float:
        """A solve need be no more accurate than its working set, whose error is the last gap."""
        value, goal = float(solution.value), self.judge.goal(latest)
        gap = (goal - value) / (abs(value) or 1) if self.aim.soft else 0
        return min(gap / 100, _ROUGHEST) if self._is_long and gap / 100 > _FINEST else 0

    def take(self, candidate: Candidate, with_peaks: bool = True, finite: bool = True) -> None:
        """Bring a design's worst points into the working set. A poor start may have poles, whose
        polished tips say nothing of where to go, so it is taken without its peaks."""
        for place, (response, survey) in enumerate(
            zip(self.job.responses, candidate.surveys, strict=True)
        ):
            errors = survey.peaks["error"]
            peaks = survey.peaks[
                with_peaks & (np.isfinite(errors) if finite else errors != -np.inf)
            ]
            peaks = peaks if self._follows(place) else working_set.fixed(peaks)
            self.sets[place] = working_set.choose(
                response, survey, peaks, self.sets[place], self.slots
            )
        self.reserves = self.judge.reserves(candidate)

    def _follows(self, place: int) -> bool:
        """Fixed points settle fast only if the peaks pin the design down, and a solve can slip a
        resonance between them. Then each peak must be found again at each evaluation."""
        response = self.job.responses[place]
        can = response.domain.is_continuous and len(response.domain.shape) == 1
        return can and not response.simulated and self._rounds >= _PLAIN_ROUNDS

    def relax(self, z: Any, bounds: Bounds) -> Solution:
        """One solve on the working set as it is. Its value is a lower bound on the true one."""
        self.bounds, self._rounds = bounds, 0
        return self.solve(z, None)

    def solve(
        self,
        z: Any,
        previous: Solution | None,
        signs: _survey.Signs | None = None,
        rough: float = 0,
    ) -> Solution:
        job, (soft, hard), signs = self.job, self.aim, signs or self.job.box.signs

        def sampled(chosen: tuple[int, ...]) -> tuple[Errors, Any]:
            violations = tuple(job.responses[place].violation for place in chosen)
            where = [
                places(self.sets[place], signs(self.sets[place]["corner"])) for place in chosen
            ]
            return Errors(violations, tuple(map(self._follows, chosen))), tuple(where)

        # A blank memory is a cold start that shares its compilation with the warm ones.
        memory, size = None, len(flat(z))
        if job.options.method is None and size <= _MOST_REMEMBERED:
            memory = np.zeros((size + 1, size), flat(z).dtype)
            if previous is not None and previous._memory is not None:
                memory = np.asarray(previous._memory)
        tol = job.options.tol
        if self._is_long:  # always a number, so that one compilation serves
            tol = max(rough, float(tol or default_tol(self.judge.eps)))
        ineq = Limits(*sampled(hard), self.reserves[list(hard)], job.ineq) if hard else job.ineq  # type: ignore[arg-type]
        solver, function = (
            ("minimax", Sampled(*sampled(soft))) if soft else ("minimize", job.objective)
        )
        solution = job.solve(solver, function, z, self.bounds, memory, ineq=ineq, tol=tol)

        self._solves += 1
        weights = (solution.multipliers, hard and solution.ineq_multipliers[0])
        for chosen, multipliers in zip(self.aim, map(np.asarray, weights), strict=True):
            for column, place in enumerate(chosen):
                self.sets[place]["last_active"][multipliers[:, column] > 0] = self._solves
        return solution

    def _nominal_first(self) -> Solution | None:
        """Go on from the design without tolerances, if that is the better start.

        Far from the optimum the worst corners are not those that will matter, and following them
        can lead to a poor local minimum.
        """
        given = self._latest
        self.take(given, with_peaks=False)
        solution = self.solve(given.z, None, self.job.box.centre, _ROUGHEST)
        self.sets = [points[:0] for points in self.sets]
        nominal = self._surveyed(solution)
        self._record(nominal, solution)
        better = nominal.finite and not self.judge.value(given) <= self.judge.value(nominal)
        self._latest = nominal if better else given
        return solution if better else None

    def _surveyed(self, solution: Solution) -> Candidate:
        z = jax.tree.map(np.asarray, solution.x)
        return self.judge.candidate(z, self.sets, quick=True, feasible=bool(solution._feasible))

    def _review(self, solution: Solution) -> tuple[Candidate, bool]:
        """Survey a solution, and say whether the working set held its true worst case."""
        latest = self._surveyed(solution)
        for response, points in zip(self.job.responses, self.sets, strict=True):
            where = places(points, self.job.box.signs(points["corner"]))
            points["error"] = response.heights(latest.z, where)
        if (closed := self._holds(latest, solution)) and (
            not latest.complete or not self.job.box.listed
        ):
            latest = self.judge.thorough(latest)
            closed = self._holds(latest, solution)
        self._record(latest, solution)
        return latest, closed

    def _holds(self, latest: Candidate, solution: Solution) -> bool:
        if not (latest.finite and np.isfinite(self.judge.value(latest))):
            return False
        soft, hard = map(list, self.aim)
        slacks, values = self.judge.slacks(latest), latest.values
        noise = 0 if solution.accuracy is None or not solution.success else float(solution.accuracy)
        seen = np.array([max(self.sets[place]["error"].max(), 0) for place in hard])
        return bool(
            np.all(values[soft] <= float(solution.value) + slacks[soft] + noise)
            and np.all(values[hard] <= seen)
            # A reserve from a poor start would have held the design back.
            and np.all(self.reserves[hard] <= 10 * slacks[hard])
        )

    def _record(self, latest: Candidate, solution: Solution) -> None:
        job, corners = self.job, max(survey.corners for survey in latest.surveys)
        made = int(solution.num_evals)
        made = (
            job.evaluations - sum(row.evaluations for row in job.history) if job.simulated else made
        )
        row = Round(self.judge.goal(latest), float(solution.value), made, corners)
        job.history.append(row)
        self._latest, self._rounds = latest, self._rounds + 1
        self._best = min(self._best, latest, key=self.judge.order)
        if job.options.progress:
            name = "worst violation" if self.aim.soft else "objective"
            progress.say(
                f"round {len(job.history)}: {name} {row.value:.9g}, on the working set "
                f"{row.working_value:.9g}, {row.evaluations} evaluations"
            )
        self._on_round(latest)

    def _is_hopeless(self, start: Candidate) -> bool:
        """Whether a response stays NaN or infinite at some w of the grid however x is changed."""
        return any(
            not (survey.value < np.inf or response.simulated)
            and _survey.never_finite(response, start.z).any()
            for response, survey in zip(self.job.responses, start.surveys, strict=True)
        )

    def _failure(self, status: Status, message: str) -> Outcome:
        best = self._best if self._best.complete else self.judge.thorough(self._best)
        lost = self._latest if best.finite else best
        if (
            lost.finite
            or np.all(lost.values < np.inf)
            or (best.finite and status == Status.MAX_EVALS)
        ):
            return Outcome(best, status, message)
        return Outcome(best, Status.NONFINITE, where_not_finite(self.job, lost))


def where_not_finite(job: Job, candidate: Candidate) -> str:
    place = int(np.argmax(_survey.rank(candidate.values)))
    response = job.responses[place]
    always = response.domain.grid[_survey.never_finite(response, candidate.z)]
    w = always[0] if len(always) else candidate.surveys[place].peaks["w"][0]
    return _NONFINITE.format(name=response.spec.name, where=response.domain.text(w))


def _advice(solution: Solution) -> str:
    """The solver's own, less what names an argument that design does not have."""
    return re.sub(r", (and|or) pass absolute=True[^).]*", "", solution.message)


SPENT = "The budget of evaluations ran out; raise max_evals, or design again from this x."
_CONVERGED = "Converged: x is optimal on the working set, and no point of a band is worse."
_NONFINITE = (
    "The response of {name!r} is NaN, or infinitely far outside its limit, at {where}; leave "
    "that frequency out of the band, or keep x where the response is finite."
)
_UNSETTLED = (
    f"After {_MOST_ROUNDS} rounds new peaks still appear between the working points; look for "
    "poles or noise in a response, give bounds, raise samples or tol, or design again from this x."
)
