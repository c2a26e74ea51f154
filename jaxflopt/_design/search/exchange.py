"""The exchange method: solve on a working set, survey the whole bands, and exchange points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import warm
from jaxflopt._design.search.discretised import Limits
from jaxflopt._design.search.effort import Effort, Posed
from jaxflopt._design.search.pace import ROUGHEST, Pace
from jaxflopt._design.search.working_points import WorkingPoints
from jaxflopt._design.statement.request import Bounds
from jaxflopt._design.statement.tolerances import Toleranced, flat
from jaxflopt._design.worst_case import survey as _survey
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.goals import UnderEach
from jaxflopt._design.worst_case.judge import FEW_CORNERS, Candidate, Judge
from jaxflopt._design.worst_case.response import Response
from jaxflopt._external.session import Spent
from jaxflopt._problem.sampled import Sampled
from jaxflopt._problem.status import Status
from jaxflopt._solve.solution import Solution
from jaxflopt._solve.solver import default_tol

_MOST_ROUNDS, _MOST_SHORT_ROUNDS = 60, 200
_MOST_FAILURES = 4  # solves in a row that fail and do not improve the design
# Fixed points settle fast only if the peaks pin the design down, and a solve can slip a resonance
# between them. So after this many full solves the points follow their peaks, which costs more.
_PLAIN_ROUNDS = 4
_RELAXED = 1e-3  # the tolerance of a node: a step of an E series usually costs a hundred times that


class Outcome(NamedTuple):
    best: Candidate
    status: Status
    message: str
    accuracy: float | None = None  # as on a solution


class Relaxed(NamedTuple):
    """A node of the search over allowed values, solved as if all values were allowed."""

    z: np.ndarray
    bound: float  # on the value of any design in it; -inf if not known, and inf if there is none
    memory: np.ndarray | None = None


class Exchange:
    """It keeps its working set from one run to the next."""

    def __init__(
        self, judge: Judge, effort: Effort, on_round: Callable[[Candidate], None] = lambda _: None
    ) -> None:
        self.judge, self.effort, self.on_round = judge, effort, on_round
        self.evaluator, self.request = judge.evaluator, judge.evaluator.request
        self.working = WorkingPoints(self.evaluator.responses, self._num_slots())
        self.guard_bands = np.zeros(len(self.evaluator.responses))

    def _num_slots(self) -> int:
        """No more than the largest specification could use, since copies fill the rest."""
        points = max(r.asks.sum() for r in self.evaluator.responses) * self.evaluator.box.count
        return 6 * int(min(self._peaks_in_slots, points))

    @property
    def _peaks_in_slots(self) -> int:
        return self.evaluator.num_peaks

    def follow(self, earlier: "Exchange") -> None:
        """Take over from the exchange of a design that differs only in its limits."""
        self.working.points, self.guard_bands = list(earlier.working.points), earlier.guard_bands

    def run(
        self,
        z0: PyTree,
        bounds: Bounds | None = None,
        is_near: bool = False,
        until_met: bool = False,
        memory: np.ndarray | None = None,
    ) -> Outcome:
        """From a start that ``is_near`` the answer, it keeps the points that it has."""
        self.working.follows_peaks = False
        if not is_near:
            self.working.clear()
        start = self.judge.candidate(z0, self.working.points, quick=True)
        run = _Run(self, start, bounds or self.request.given_bounds, until_met)
        try:
            return run.finish(is_near, memory)
        except Spent:
            return Outcome(run.best, Status.MAX_EVALS, SPENT)

    def relax(
        self, z: np.ndarray, bounds: Bounds, memory: np.ndarray | None, cutoff: float
    ) -> Relaxed:
        """One solve on the working set as it is, whose value is a lower bound on the true one. It
        is rough, so twice the fall that its test still promised is taken off."""
        self.working.follows_peaks = False
        solution = self.solve(self.request.tree(z), bounds, memory, rough=_RELAXED)
        if self.effort.ran_out(solution.status):
            raise Spent
        bound = np.inf if solution.status == Status.INFEASIBLE else -np.inf
        if solution.success:
            value = float(solution.value)
            bound = value - 2 * float(solution.optimality) * abs(value)
        return Relaxed(flat(solution.x), bound, warm.memory_of(solution))

    def check(self, z: PyTree, matters: Callable[[Candidate], bool]) -> Candidate:
        """Survey a design, and thoroughly if it ``matters``."""
        found = self.judge.candidate(z, self.working.points, quick=True)
        is_thorough = found.complete and self.evaluator.box.listed
        return self.judge.thorough(found) if matters(found) and not is_thorough else found

    def take(self, candidate: Candidate, with_peaks: bool = True, finite: bool = True) -> None:
        self.working.take(candidate, with_peaks, finite)
        self.guard_bands = self.judge.guard_bands(candidate)

    @property
    def is_long(self) -> bool:
        """Whether many rounds are to be expected, as when the worst corners keep changing."""
        return self.evaluator.box.count > FEW_CORNERS and not self.evaluator.simulated

    def solve(
        self,
        z: PyTree,
        bounds: Bounds | None,
        memory: np.ndarray | None = None,
        signs: _survey.Signs | None = None,
        rough: float = 0,
        most: int | None = None,
    ) -> Solution:
        options = self.request.options
        memory = warm.fitted(memory, flat(z), bounds) if options.method is None else None
        tol = options.tol
        if rough or not self.evaluator.simulated:  # a number, so that one compilation serves
            tol = max(rough, float(tol or default_tol(self.judge.eps)))
        posed, order = self.posed(z, bounds, signs, memory=memory, most=most, tol=tol)
        solution, (soft, hard) = self.effort.solve(posed), self.judge.aim
        columns = [*np.asarray(solution.multipliers).T] if soft else []
        columns += [*np.asarray(solution.ineq_multipliers[0]).T] if hard else []
        self.working.note_active(dict(zip(order, columns, strict=True)))
        return solution

    def posed(
        self, z: PyTree, bounds: Bounds | None, signs: _survey.Signs | None, **keywords: Any
    ) -> tuple[Posed, list[int]]:
        """The problem on the working set; and the specifications at each slot of its errors, and
        then of its first inequalities."""
        evaluator, (soft, hard) = self.evaluator, self.judge.aim
        signs, ineq = signs or evaluator.box.signs, evaluator.goals.ineq
        held, errors = self.working.discretised(hard, signs), self.working.discretised(soft, signs)
        if hard:
            ineq = Limits(held.errors, held.places, self.guard_bands[held.order], ineq)
        function = evaluator.goals.objective
        solver = "minimax" if isinstance(function, UnderEach) else "minimize"
        if soft:
            solver, function = "minimax", Sampled(errors.errors, errors.places)
        assert function is not None
        posed = self.effort.posed(solver, function, z, bounds, ineq=ineq, **keywords)
        return posed, errors.order + held.order

    def holds(self, latest: Candidate, value: float) -> bool:
        """Whether the working set, once evaluated at a design, has its true worst case. That must
        not be above ``value``."""
        if not (latest.finite and np.isfinite(self.judge.value(latest))):
            return False
        soft, hard = map(list, self.judge.aim)
        slacks, values = self.judge.slacks(latest), latest.values
        seen = np.array([max(self.working.points[place].error.max(), 0) for place in hard])
        return bool(
            np.all(values[soft] <= value + slacks[soft])
            and np.all(values[hard] <= seen)
            # A guard band from a poor start would have held the design back.
            and np.all(self.guard_bands[hard] <= 10 * slacks[hard])
        )

    def record(self, latest: Candidate, working_value: float, evaluations: int) -> None:
        """The end of a round."""
        corners, name = max(survey.corners for survey in latest.surveys), self.judge.goal_name
        row = self.effort.add_round(self.judge.goal(latest), working_value, evaluations, corners)
        self.evaluator.report.line(
            f"round {len(self.effort.history)}: {name} {row.value:.9g}, on the working set "
            f"{row.working_value:.9g}, {row.evaluations} evaluations"
        )
        self.on_round(latest)


class _Run:
    """The rounds from one start."""

    def __init__(
        self, exchange: Exchange, start: Candidate, bounds: Bounds | None, until_met: bool
    ) -> None:
        self.exchange, self.judge, self.bounds = exchange, exchange.judge, bounds
        self.evaluator, self.until_met = self.judge.evaluator, until_met
        self.best, self.latest, self.rounds = start, start, 0
        self.full_rounds = 0  # whose solves were neither rough nor cut short

    def finish(self, is_near: bool, memory: np.ndarray | None) -> Outcome:
        exchange, order, failures = self.exchange, self.judge.order, 0
        if _is_hopeless(self.evaluator.responses, self.latest):
            return self._failure(Status.NONFINITE, "")
        if met := self._met():
            return met
        has_corners = self.evaluator.box.count > 1 and not isinstance(self.latest.z, Toleranced)
        if has_corners and not is_near:
            memory = self._nominal_first()
        start, pace = self.latest, self._first_pace(is_near)
        most_rounds = _MOST_SHORT_ROUNDS if pace.points else _MOST_ROUNDS
        for _ in range(most_rounds):
            if met := self._met():
                return met
            if exchange.effort.is_spent:
                return self._failure(Status.MAX_EVALS, SPENT)
            exchange.take(self.latest, is_near or self.rounds > 0, finite=not start.finite)
            most = exchange.effort.share(pace.points and pace.points * self._cost_of_point)
            solution = exchange.solve(start.z, self.bounds, memory, rough=pace.tol, most=most)
            status = Status(int(solution.status))
            was_cut = bool(most) and status == Status.MAX_EVALS
            self.full_rounds += not (was_cut or pace.tol)
            latest, closed = self._review(solution)
            closed, pace = closed and not pace.tol, self._next_pace(pace, start, solution)
            if closed and solution.success:
                accuracy = None if solution.accuracy is None else float(solution.accuracy)
                return self._met() or Outcome(latest, Status.CONVERGED, CONVERGED, accuracy)

            went_well = (solution.success or was_cut) and latest.finite
            gained = order(latest) < order(start) and not closed
            failures = 0 if went_well or gained else failures + 1
            if exchange.effort.ran_out(status) and not was_cut:
                return self._failure(Status.MAX_EVALS, SPENT)
            stuck = failures >= _MOST_FAILURES or (closed and failures > 1)
            # More points could only make it harder to meet the constraints.
            if stuck or status == Status.INFEASIBLE:
                return self._failure(status, solution._cause._replace(signed=False).message)
            # After a solve that ran away, go back, now with the points that it exploited.
            if status == Status.UNBOUNDED or (start.finite and not latest.finite):
                memory = None
            else:
                start, memory = latest, warm.memory_of(solution)
        return self._failure(Status.STALLED, _UNSETTLED.format(most_rounds))

    def _met(self) -> Outcome | None:
        if not (self.until_met and self.latest.meets):
            return None
        latest = self.judge.thorough(self.latest)
        return Outcome(latest, Status.MET, MET) if latest.meets else None

    def _first_pace(self, is_near: bool) -> Pace:
        """A solve that is cut short returns its best feasible point. With constraints that is often
        its start, and another method would lose its curvature."""
        if is_near or not self.exchange.is_long:
            return Pace()
        evaluator = self.evaluator
        constrained = self.judge.aim.hard or evaluator.goals.ineq or evaluator.goals.eq
        return Pace.first(cuts=not constrained and evaluator.request.options.method is None)

    def _next_pace(self, pace: Pace, start: Candidate, solution: Solution) -> Pace:
        if not (self.exchange.is_long and self.judge.aim.soft):
            return Pace()
        goal = self.judge.goal
        return pace.after(goal(start), float(solution.value), goal(self.latest))

    @property
    def _cost_of_point(self) -> int:
        """In evaluations: the passes of one Jacobian."""
        return min(len(self.judge.aim.soft), len(flat(self.latest.z)))

    def _nominal_first(self) -> np.ndarray | None:
        """Go on from the design without tolerances, if that is the better start.

        Far from the optimum the worst corners are not those that will matter, and following them
        can lead to a poor local minimum.
        """
        given, exchange = self.latest, self.exchange
        exchange.take(given, with_peaks=False)
        solution = exchange.solve(given.z, self.bounds, None, self.evaluator.box.centre, ROUGHEST)
        exchange.working.clear()
        nominal = self._surveyed(solution)
        self._record(nominal, solution)
        better = nominal.finite and not self.judge.value(given) <= self.judge.value(nominal)
        self.latest = nominal if better else given
        return warm.memory_of(solution) if better else None

    def _surveyed(self, solution: Solution) -> Candidate:
        z, points = jax.tree.map(np.asarray, solution.x), self.exchange.working.highest
        return self.judge.candidate(z, points, quick=True, feasible=bool(solution._feasible))

    def _review(self, solution: Solution) -> tuple[Candidate, bool]:
        """Survey a solution, and say whether the working set held its true worst case."""
        box = self.evaluator.box
        self.exchange.working.evaluate(jax.tree.map(np.asarray, solution.x), box.signs)
        latest = self._surveyed(solution)
        closed = self._holds(latest, solution)
        if closed and not (latest.complete and box.listed):
            latest = self.judge.thorough(latest)
            closed = self._holds(latest, solution)
        self._record(latest, solution)
        return latest, closed

    def _holds(self, latest: Candidate, solution: Solution) -> bool:
        noise = 0 if solution.accuracy is None or not solution.success else float(solution.accuracy)
        return self.exchange.holds(latest, float(solution.value) + noise)

    def _record(self, latest: Candidate, solution: Solution) -> None:
        self.latest, self.rounds = latest, self.rounds + 1
        self.best = min(self.best, latest, key=self.judge.order)
        self.exchange.working.follows_peaks = self.full_rounds >= _PLAIN_ROUNDS
        self.exchange.record(latest, float(solution.value), int(solution.num_evals))
        if self.evaluator.simulated:
            goal = self.judge.goal(self.best)
            self.evaluator.report.state(f"{self.judge.goal_name} {goal:.7g}")

    def _failure(self, status: Status, message: str) -> Outcome:
        best = self.best if self.best.complete else self.judge.thorough(self.best)
        lost = self.latest if best.finite else best
        if np.all(lost.values < np.inf) or (best.finite and status == Status.MAX_EVALS):
            return Outcome(best, status, message)
        return Outcome(best, Status.NONFINITE, where_not_finite(self.evaluator, lost))


def _is_hopeless(responses: list[Response], start: Candidate) -> bool:
    """Whether a response stays NaN or infinite at some w of the grid however x is changed."""
    return any(
        not (survey.value < np.inf or response.simulated)
        and _survey.never_finite(response, start.z).any()
        for response, survey in zip(responses, start.surveys, strict=True)
    )


def where_not_finite(evaluator: Evaluator, candidate: Candidate) -> str:
    place = int(np.argmax(_survey.rank(candidate.values)))
    response = evaluator.responses[place]
    if response.simulated and (failure := evaluator.session.first_failure()):
        return _NO_RESULT.format(name=response.title, failure=failure)
    always = response.domain.grid[_survey.never_finite(response, candidate.z)]
    w = always[0] if len(always) else candidate.surveys[place].peaks.w[0]
    advice = "" if response.domain.is_measurement else "leave that frequency out of the band, or "
    return _NONFINITE.format(name=response.title, where=response.domain.text(w), advice=advice)


SPENT = "The budget of evaluations ran out; raise max_evals, or design again from this x."
MET = (
    "x meets every specification, so the search stopped; without until_met it may gain more margin."
)
CONVERGED = "Converged: x is optimal on the working set, and no point of a band is worse."
_NONFINITE = (
    "The response of {name} is NaN, or infinitely far outside its limit, at {where}; "
    "{advice}keep x where the response is finite."
)
_NO_RESULT = (
    "The response of {name} has no value at x; check the simulator there, or start from a design "
    "that works. {failure}"
)
_UNSETTLED = (
    "After {} rounds new peaks still appear between the working points; look for "
    "poles or noise in a response, give bounds, raise samples or tol, or design again from this x."
)
