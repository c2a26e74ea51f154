"""The loop: solve on a working set, survey the whole bands, and exchange points."""

import re
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._design import working_set
from jaxflopt._design.corners import Box
from jaxflopt._design.survey import POINT, Shifts, Survey, Surveyor, places, rank
from jaxflopt._design.violation import Errors
from jaxflopt._problem.sampled import Sampled
from jaxflopt._problem.status import Status
from jaxflopt._solve import driver
from jaxflopt._solve.call import read_call
from jaxflopt._solve.solution import Solution

_MOST_ROUNDS = 60
_MOST_FAILURES = 4  # solves in a row that fail and do not improve the design
_PLAIN_ROUNDS = 4  # before peaks are followed inside the solve, which costs more
_FEW_CORNERS = 64  # up to which every round surveys them all
_FLOOR = 1e-4  # a value below this fraction of the violation's spread counts as 0
_MOST_REMEMBERED = 1000  # variables, for a warm start


class Round(NamedTuple):
    """One row of a design's history."""

    value: float  # the worst violation over the bands, at the corners surveyed
    working_value: float  # the worst over the working set
    evaluations: int
    corners: int  # surveyed


class Candidate(NamedTuple):
    """A design and its surveys."""

    x: Any
    surveys: list[Survey]
    violation: float  # of the constraints
    feasible: bool

    @property
    def value(self) -> float:
        return float(np.max([survey.value for survey in self.surveys]))

    @property
    def finite(self) -> bool:
        return self.value < np.inf

    @property
    def order(self) -> tuple[bool, float, float]:
        shortfall = 0.0 if self.feasible else float(rank(np.array(self.violation)))
        return not self.finite, shortfall, self.value if self.finite else np.inf


class Outcome(NamedTuple):
    best: Candidate
    status: Status
    message: str
    history: tuple[Round, ...]


class Exchange:
    """One run. ``options`` are the keywords for each solve."""

    def __init__(
        self,
        surveyors: list[Surveyor],
        box: Box,
        args: Any,
        options: dict[str, Any],
        progress: bool,
    ) -> None:
        self.surveyors, self.box, self.args, self.options = surveyors, box, args, options
        self.progress = progress
        self.slots = working_set.num_slots(len(box.widths), box.count > 1)
        self.sets = [np.zeros(0, POINT) for _ in surveyors]
        self.corners = np.arange(box.count)
        self.history: list[Round] = []
        self.eps = max(surveyor.eps for surveyor in surveyors)
        self.tol = max(float(options["tol"] or 0), self.eps**0.6)

    def run(self, x0: Any) -> Outcome:
        unconstrained = self.options["ineq"] is None and self.options["eq"] is None
        latest = self._survey(x0, self.corners, 0.0 if unconstrained else np.nan, unconstrained)
        if self._is_hopeless(latest):
            return self._outcome(latest, Status.NONFINITE, self._where_not_finite(latest))
        previous, failures = None, 0
        if self.box.count > 1:
            latest, previous = self._nominal_first(latest)
        best = start = latest
        for _ in range(_MOST_ROUNDS):
            if self._is_spent():
                return self._failure(best, latest, Status.MAX_EVALS, _SPENT)
            self._exchange(latest, avoid_nonfinite=not start.finite)
            solution = self._solve(start.x, previous, self.box.shifts)
            latest, closed = self._review(solution)
            if closed and solution.success:
                return self._outcome(latest, Status.CONVERGED, _CONVERGED)

            improved = self._is_complete() and latest.order < best.order
            best = latest if improved else best
            gained = latest.order < start.order and not closed
            failures = 0 if (solution.success and latest.finite) or gained else failures + 1
            if solution.status == Status.MAX_EVALS and self.options["max_evals"] is not None:
                return self._failure(best, latest, Status.MAX_EVALS, _SPENT)
            if failures >= _MOST_FAILURES or (closed and failures > 1):
                if not latest.finite:
                    return self._failure(
                        best, latest, Status.NONFINITE, self._where_not_finite(latest)
                    )
                status = Status(int(solution.status))
                return self._failure(best, latest, status, self._advice(solution))
            # After a solve that ran away, go back, now with the points that it exploited.
            if solution.status == Status.UNBOUNDED or (start.finite and not latest.finite):
                previous = None
            else:
                start, previous = latest, solution
        return self._failure(best, latest, Status.STALLED, _UNSETTLED)

    def slack(self, candidate: Candidate) -> list[float]:
        """For each specification, the change of its worst violation that counts as none."""
        worst = candidate.surveys[int(np.argmax([survey.value for survey in candidate.surveys]))]
        size, spread = abs(worst.value), worst.spread
        # A constant in the violation must not loosen the test, nor a value of 0 make it impossible.
        scale = np.clip(size, _FLOOR * spread, spread if spread > _FLOOR * size else size)
        return [
            self.tol * scale + surveyor.rounding(candidate.x, peak, self.box.shifts(peak["corner"]))
            for surveyor, survey in zip(self.surveyors, candidate.surveys, strict=True)
            for peak in [survey.peaks[:1]]
        ]

    def _survey(self, x: Any, corners: np.ndarray, violation: float, feasible: bool) -> Candidate:
        surveys = [surveyor.survey(x, corners, self.box.shifts) for surveyor in self.surveyors]
        return Candidate(x, surveys, violation, feasible)

    def _is_hopeless(self, start: Candidate) -> bool:
        """Whether a response stays NaN or infinite at some w of the grid however x is changed."""
        for surveyor, survey in zip(self.surveyors, start.surveys, strict=True):
            if not survey.value < np.inf and surveyor.never_finite(start.x).any():
                return True
        return False

    def _where_not_finite(self, candidate: Candidate) -> str:
        place = int(np.argmax(rank(np.array([survey.value for survey in candidate.surveys]))))
        surveyor = self.surveyors[place]
        always = surveyor.grid[surveyor.never_finite(candidate.x)]
        w = always[0] if len(always) else candidate.surveys[place].peaks["w"][0]
        return _NONFINITE.format(name=surveyor.spec.name, w=w)

    def _nominal_first(self, given: Candidate) -> tuple[Candidate, Solution | None]:
        """The better start of ``given`` and the design without tolerances.

        Far from the optimum the worst corners are not those that will matter, and following them
        can lead to a poor local minimum.
        """
        self._exchange(given, avoid_nonfinite=True)
        solution = self._solve(given.x, None, lambda corners: 0 * self.box.shifts(corners))
        x = jax.tree.map(np.asarray, solution.x)
        nominal = self._survey(x, self.corners, float(solution.violation), bool(solution._feasible))
        self._record(nominal, solution, self.box.count)
        self.sets = [points[:0] for points in self.sets]
        return (
            (nominal, solution)
            if nominal.finite and not given.value <= nominal.value
            else (given, None)
        )

    def _record(self, latest: Candidate, solution: Solution, corners: int) -> None:
        row = Round(latest.value, float(solution.value), int(solution.num_evals), corners)
        self.history.append(row)
        if self.progress:
            _show(len(self.history), row)

    def _exchange(self, latest: Candidate, avoid_nonfinite: bool) -> None:
        for place, survey in enumerate(latest.surveys):
            # A poor start may have poles, whose polished tips say nothing of where to go.
            peaks = survey.peaks if self.history else survey.peaks[:0]
            peaks = peaks[
                np.isfinite(peaks["error"]) if avoid_nonfinite else peaks["error"] != -np.inf
            ]
            peaks = peaks if self._follows_peaks() else working_set.fixed(peaks)
            self.sets[place] = working_set.choose(survey, peaks, self.sets[place], self.slots)

    def _follows_peaks(self) -> bool:
        """Fixed points settle fast only if the peaks pin x down, and a solve can slip a resonance
        between them. Then each peak must be found again at each evaluation."""
        return len(self.history) >= _PLAIN_ROUNDS

    def _solve(self, x: Any, previous: Solution | None, shifts: Shifts) -> Solution:
        violations = tuple(surveyor.violation for surveyor in self.surveyors)
        errors = Sampled(
            Errors(violations, self._follows_peaks()),
            tuple(places(points, shifts(points["corner"])) for points in self.sets),
        )
        options = dict(self.options)
        if options["max_evals"] is not None:
            options["max_evals"] -= self._evaluations()
        call = read_call("minimax", errors, x, self.args, **options)
        # A blank memory is a cold start that shares its compilation with the warm ones.
        memory: Any = None
        size = len(self.box.widths)
        if options["method"] is None and size <= _MOST_REMEMBERED:
            memory = np.zeros((size + 1, size), np.result_type(*jax.tree.leaves(x)))
            if previous is not None and previous._memory is not None:
                memory = np.asarray(previous._memory)
        return driver.solve(call._replace(inputs=call.inputs._replace(memory=memory)))

    def _review(self, solution: Solution) -> tuple[Candidate, bool]:
        """Survey a solution, and say whether the working set held its true worst case.

        Of many corners, only those in the working set are surveyed until they have settled.
        """
        errors, multipliers = np.asarray(solution.errors), np.asarray(solution.multipliers)
        for place, points in enumerate(self.sets):
            points["error"] = errors[:, place]
            points["last_active"][multipliers[:, place] > 0] = len(self.history) + 1
        stages = [self.corners]
        if self.box.count > _FEW_CORNERS:
            stages.insert(0, np.unique(np.concatenate(self.sets)["corner"]))
        x, value = jax.tree.map(np.asarray, solution.x), float(solution.value)
        for corners in stages:
            latest = self._survey(x, corners, float(solution.violation), bool(solution._feasible))
            closed = np.isfinite(latest.value) and all(
                survey.value <= value + slack
                for survey, slack in zip(latest.surveys, self.slack(latest), strict=True)
            )
            if not closed:
                break
        self._record(latest, solution, len(corners))
        return latest, bool(closed)

    def _is_complete(self) -> bool:
        return self.history[-1].corners == self.box.count

    def _evaluations(self) -> int:
        return sum(row.evaluations for row in self.history)

    def _is_spent(self) -> bool:
        budget = self.options["max_evals"]
        if budget is None or not self.history:
            return False
        return budget - self._evaluations() < len(self.surveyors)  # the passes of one Jacobian

    def _advice(self, solution: Solution) -> str:
        """The solver's own, less what names an argument that design does not have."""
        return re.sub(r", (and|or) pass absolute=True[^).]*", "", solution.message)

    def _failure(self, best: Candidate, latest: Candidate, status: Status, message: str) -> Outcome:
        if not self._is_complete():
            latest = self._survey(latest.x, self.corners, latest.violation, latest.feasible)
        best = min(best, latest, key=lambda candidate: candidate.order)
        if not best.finite:
            status, message = Status.NONFINITE, self._where_not_finite(best)
        return self._outcome(best, status, message)

    def _outcome(self, best: Candidate, status: Status, message: str) -> Outcome:
        return Outcome(best, status, message, tuple(self.history))


def _show(number: int, row: Round) -> None:
    print(
        f"round {number}: worst violation {row.value:.9g}, on the working set "
        f"{row.working_value:.9g}, {row.evaluations} evaluations",
        file=sys.stderr,
        flush=True,
    )


_CONVERGED = "Converged: x is optimal on the working set, and no point of a band is worse."
_SPENT = "The budget of evaluations ran out; raise max_evals, or design again from this x."
_NONFINITE = (
    "The response of {name!r} is NaN, or infinitely far outside its limit, at w = {w:.8g}; leave "
    "that frequency out of the band, or keep x where the response is finite."
)
_UNSETTLED = (
    f"After {_MOST_ROUNDS} rounds new peaks still appear between the working points; look for "
    "poles or noise in a response, give bounds, raise samples or tol, or design again from this x."
)
