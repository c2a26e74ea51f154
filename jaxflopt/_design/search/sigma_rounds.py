"""A design with a ``sigma``: find the worst-case points, solve again with what they show, repeat.

A JAX function finds its own worst case at every evaluation, so there the points only confirm the
answer. A simulator's limits are backed off by models, and the rounds end once those have predicted
the back-offs of the design that they led to. See ``statement/extremes.py``.
"""

import dataclasses

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.confirmation import Answer
from jaxflopt._design.search.exchange import SPENT, Outcome
from jaxflopt._design.search.plan import Plan, Search
from jaxflopt._design.sigmas.back_offs import BackOffs, scaling_at
from jaxflopt._design.sigmas.study import Study
from jaxflopt._design.statement.allowed import Allowed, hull
from jaxflopt._design.statement.extremes import Ascent, BackOff, Extremes
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Candidate
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

ACCURACY = 2e-3  # of a back-off; a solve allows that much more, so that its answer holds

_MOST_ROUNDS = 20  # about four times as many as are usual
_FIRST_TOL, _TOL = 1e-2, 1e-3  # of the nominal design, which is only a start; and of the others
_FIRST_REACH = 1.5  # how far a scaled part may move in a round
_STALE = 0.2  # a move of a scaled part after which slopes are taken again
_SLIGHT = 0.1  # of the largest back-off: a smaller one keeps its slopes, however far the parts move
_POOR = 0.3  # of a back-off: a worse prediction shows that the move was too long
_NEAR, _FAR = 0.5, 1.5  # back-offs below the level: a case may soon hold the design; or cannot
_UNSETTLED = (
    f"After {_MOST_ROUNDS} rounds the worst-case points still move; look for noise or jumps in a "
    "response, or design again from this x."
)
_LOST = (
    "{} has no value for some builds within sigma of the mean; check the simulator there, or start "
    "from a design that works for them."
)


def has_back_offs(evaluator: Evaluator) -> bool:
    return any(isinstance(own.violation.extremes, BackOff) for own in evaluator.responses)


def designed(
    plan: Plan,
    starts: list[PyTree],
    allowed: Allowed,
    max_nodes: int | None,
    is_again: bool = False,
) -> Answer:
    """From the starts; or if it ``is_again``, from the answer of a coarser search."""

    def run(own: Plan, values: Allowed) -> tuple[Outcome, Search | None]:
        if is_again:
            return own.run_again(starts[0], values, max_nodes)
        return own.run(starts, values, max_nodes)

    if not has_back_offs(plan.evaluator):
        answer = Answer(plan, *run(plan, allowed))
        has_sigma = plan.evaluator.responses[0].violation.extremes is not None
        return _Rounds(answer, allowed, max_nodes).run() if has_sigma else answer
    request, session = plan.request, plan.evaluator.session
    bounds = hull(allowed, request.variables.bounds)
    rough = request._replace(
        variables=request.variables._replace(bounds=bounds, are_bounded=True),
        options=request.options._replace(tol=_FIRST_TOL),
    )
    starts = [rough.variables.tree(np.clip(flat(z), *bounds)) for z in starts]
    first = plan.for_request(rough, plan.record)
    with session.sparing(session.calls_left // 2 if session.calls_left < np.inf else 0):
        outcome = run(first, [])[0]
    if plan.record.latest is not None and session.has_inherited:  # the rounds had begun
        z = request.variables.tree(plan.record.latest)
        outcome = outcome._replace(best=first.exchange.solver.recall(z, False))
    return _Rounds(Answer(first, outcome, None), allowed, max_nodes, request).run()


def checked(answer: Answer) -> Answer:
    """With the worst-case points of its design."""
    if answer.plan.evaluator.responses[0].violation.extremes is None:
        return answer
    return _Rounds(answer, [], None).check()


class _Rounds:
    def __init__(
        self,
        answer: Answer,
        allowed: Allowed,
        max_nodes: int | None,
        request: Request | None = None,
    ) -> None:
        self._answer, self._max_nodes, self._allowed = answer, max_nodes, allowed
        self._request, self._record = request or answer.plan.request, answer.plan.record
        evaluator = answer.plan.evaluator
        self._session, self._study = evaluator.session, evaluator.study or Study()
        evaluator.study = self._study
        self._blanks = [own.violation.extremes for own in evaluator.responses]
        self._back_offs: dict[int, BackOffs] = {}
        self._reach, self._miss, self._is_held = _FIRST_REACH, np.inf, False
        # With a simulator, allowed values are sought only once the back-offs have settled.
        self._is_relaxed = has_back_offs(evaluator) and any(own is not None for own in allowed)
        self._measured: list[Answer] = []

    @property
    def _best(self) -> Candidate:
        return self._answer.outcome.best

    # The rounds.

    def run(self) -> Answer:
        try:
            with self._session.sparing(self._reserve):
                for number in range(_MOST_ROUNDS):
                    if ending := self._round(is_first=not number):
                        return ending
            return self._cut_short(Status.STALLED, _UNSETTLED)
        except Spent:
            return self._cut_short(Status.MAX_EVALS, SPENT)

    def _round(self, is_first: bool) -> Answer | None:
        predicted, plan = self._best, self._answer.plan
        if not predicted.finite:
            return self._answer
        self._measure()
        if not all(own.violation < np.inf for own in self._back_offs.values()):
            return self._go_back()
        has_ended = not (is_first and self._back_offs) and self._has_settled(predicted)
        if has_ended and not self._is_relaxed:
            if self._confirm() and self._agrees(predicted):
                return self._as_measured()
        self._is_relaxed &= not has_ended
        if self._back_offs:
            self._measured.append(self._as_measured())
        if plan.budget.ran_out(self._answer.outcome.status) and not is_first:
            raise Spent
        if plan.budget.is_late and self._measured and not is_first:
            return self._cut_short(Status.MAX_EVALS, self._answer.outcome.message)
        self._take_slopes()
        self._solve()
        return None

    def _solve(self) -> None:
        request, x, tol = self._request, flat(self._best.z), self._request.options.tol
        options = request.options._replace(tol=tol or _TOL if self._back_offs else tol)
        plan = self._plan(ACCURACY, request._replace(options=options))
        self._goal_before, self._limits = self._goal, self._move_limits(x)
        allowed = [] if self._is_relaxed else self._allowed
        self._answer = Answer(
            plan, *plan.run_within(self._best.z, self._limits, allowed, self._max_nodes)
        )
        self._step = self._distance(x)
        moved, bounds = flat(self._best.z), hull(self._allowed, request.variables.bounds)
        self._is_held = any(
            np.any(np.isclose(moved, limit, 1e-3, 0) & (limit != bound))
            for limit, bound in zip(self._limits, bounds, strict=True)
        )

    def _move_limits(self, x: np.ndarray) -> Bounds:
        """A part that is no logarithm moves less, lest it pass through 0."""
        variables = self._request.variables
        bounds = hull(self._allowed, variables.bounds)
        if not self._back_offs or (self._allowed and not self._is_relaxed and self._has_values):
            return bounds
        scaling = scaling_at(x, variables)
        move = np.where(scaling.is_log, self._reach, self._reach / 2)
        move = np.maximum(move, 2 * variables.whole_steps / scaling.slopes(x))
        lower, upper = (variables.rounded(scaling.moved(x, own, bounds)) for own in (-move, move))
        return lower, upper

    @property
    def _has_values(self) -> bool:
        return any(own is not None for own in self._allowed)

    def _go_back(self) -> Answer | None:
        """From a design that fails at a worst-case point, to the last that did not."""
        if not self._measured:
            place = next(k for k, own in self._back_offs.items() if not own.violation < np.inf)
            answer, title = self._as_measured(), self._study.evaluator.responses[place].title
            message = f"{_LOST.format(title)} {self._session.first_failure()}".strip()
            return answer._replace(outcome=Outcome(answer.outcome.best, Status.NONFINITE, message))
        self._reach, self._answer = self._step / 2, self._measured[-1]
        self._measure()
        self._solve()
        return None

    # Measuring.

    def _measure(self, is_complete: bool = False) -> None:
        """The back-offs at the present design, by the worst-case points as they stand."""
        study, evaluator = self._study, self._answer.plan.evaluator
        evaluator.show("worst-case points")
        study.move_to(evaluator, self._best.z, self._best.surveys)
        for place, blank in enumerate(self._blanks):
            if isinstance(blank, BackOff) and place not in self._back_offs:
                scatter = study.scatters[place]
                self._back_offs[place] = BackOffs(scatter, blank, self._request.variables)
        with np.errstate(all="ignore"):
            for own in self._back_offs.values():
                own.predict()
            for place, own in self._back_offs.items():
                is_known = own.measured_at is not None and not is_complete
                if not (is_known and self._is_below(place, _FAR)):
                    own.measure(study.radius, own.scatter.is_fresh, study.most_peaks)

    def _check(self, places: list[int]) -> None:
        """Seek their worst-case points again."""
        for place in places:
            own = self._back_offs[place]
            self._study.refresh(own.scatter)
            with np.errstate(all="ignore"):
                own.measure(self._study.radius, True, self._study.most_peaks)

    def _level(self, place: int) -> float:
        """That a case's violation must reach to hold the design."""
        soft = self._answer.plan.judge.aim.soft
        return max(self._violation(own) for own in soft) if place in soft else 0.0

    def _violation(self, place: int) -> float:
        own = self._back_offs.get(place)
        return own.violation if own else self._best.surveys[place].value

    def _is_below(self, place: int, back_offs: float) -> bool:
        own = self._back_offs[place]
        return own.violation + back_offs * own.size < self._level(place)

    def _distance(self, x: np.ndarray | None) -> float:
        if x is None:
            return np.inf
        here = flat(self._best.z)
        return float(np.max(np.abs(scaling_at(here, self._request.variables).u(x))))

    @property
    def _holding(self) -> list[int]:
        """The cases that may hold the design, from the worst down."""
        places = [place for place in self._back_offs if not self._is_below(place, _NEAR)]
        return sorted(places, key=lambda place: self._level(place) - self._violation(place))

    def _scale(self, place: int) -> float:
        """Against which an error in that case's back-off counts."""
        soft = self._answer.plan.judge.aim.soft
        rivals = [own for own in self._holding if own in soft] if place in soft else []
        return max(self._back_offs[own].size for own in [place, *rivals])

    @property
    def _stale(self) -> list[int]:
        """The cases that need new slopes in the parts. For each specification the worst condition
        has them, and lends them to the others."""
        worst: dict[int, int] = {}
        for place in self._holding:
            worst.setdefault(self._request.cases[place].number, place)
        largest = max((self._back_offs[place].size for place in worst.values()), default=0)
        return [
            place
            for place in worst.values()
            for own in [self._back_offs[place]]
            if own.size > ACCURACY * self._scale(place) * 10
            and self._distance(own.sloped_at) > _STALE
            and (own.sloped_at is None or own.size > _SLIGHT * largest or own.size > _SLIGHT)
        ]

    def _take_slopes(self) -> None:
        self._check(stale := self._stale)
        cases = self._request.cases
        for place in stale:
            own = self._back_offs[place]
            rows = own.scatter.rows
            with np.errstate(all="ignore"):
                reached = rows.violations(own.worst + _NEAR * own.rises)
                own.take_slopes(reached >= min(self._level(place), own.violation))
                for other, sibling in self._back_offs.items():
                    if other != place and cases[other].number == cases[place].number:
                        sibling.borrow_slopes(own)
                        sibling.sloped_at = own.sloped_at

    # Ending.

    def _misses(self, predicted: Candidate) -> list[float]:
        """Of the back-offs that hold the design, or were thought to."""
        return [
            abs(own.violation + ACCURACY * own.size - predicted.surveys[place].value)
            / (self._scale(place) or 1)
            for place, own in self._back_offs.items()
            if max(own.violation, predicted.surveys[place].value) + 2 * ACCURACY * own.size
            >= self._level(place) - self._slack(place)
        ]

    def _slack(self, place: int) -> float:
        return 10 * ACCURACY * self._scale(place)

    def _agrees(self, predicted: Candidate) -> bool:
        is_met = all(self._violation(place) <= 0 for place in range(len(self._blanks)))
        if self._answer.outcome.status == Status.MET:
            return is_met
        hard = self._answer.plan.judge.aim.hard
        is_broken = any(self._violation(k) > max(predicted.surveys[k].value, 0) for k in hard)
        return max(self._misses(predicted), default=0) <= 2 * ACCURACY and not is_broken

    @property
    def _goal(self) -> float:
        soft = self._answer.plan.judge.aim.soft
        return self._level(soft[0]) if soft else float(self._best.objective or 0)

    def _has_settled(self, predicted: Candidate) -> bool:
        """It also sets how far the next round may move."""
        if not self._back_offs:
            return True
        before, self._miss = self._miss, max(self._misses(predicted), default=0)
        if self._miss > _POOR or self._miss > max(0.7 * before, 2 * ACCURACY):
            self._reach = max(self._step / 2, ACCURACY)
        elif self._is_held:
            self._reach *= 2
        if self._answer.outcome.status == Status.MET:
            return self._agrees(predicted)
        has_gained = abs(self._goal - self._goal_before) > self._accuracy
        is_stale = any(has_gained or self._back_offs[k].sloped_at is None for k in self._stale)
        return self._agrees(predicted) and not (is_stale or (self._is_held and has_gained))

    @property
    def _accuracy(self) -> float:
        """Of the goal, as far as the back-offs limit it."""
        soft = self._answer.plan.judge.aim.soft
        sizes = [self._back_offs[place].size for place in self._holding if place in soft]
        return 2 * ACCURACY * (max(sizes, default=0) if soft else 2 * abs(self._goal))

    def _confirm(self) -> bool:
        """Run every worst-case point, and test the search for them on more random builds. False if
        the ascent in a JAX function has missed one, from which it will then start."""
        study, is_sound = self._study, True
        self._measure(is_complete=True)
        for cases in study.evaluator.by_spec(range(len(self._blanks))):
            worst = max(cases, key=self._violation)
            for place in cases:
                scatter, own = study.scatters[place], self._back_offs.get(place)
                if own is None:
                    is_sound &= self._confirm_ascent(place)
                    continue
                was_curved = scatter.is_curved
                is_stale = self._distance(own.checked_at) > _STALE
                if is_stale and (place == worst or place in self._holding):
                    self._check([place])
                if place == worst:
                    scatter.test(study.radius, study.most_peaks, scatter.effort.confirming)
                    self._check([place] * (scatter.is_curved and not was_curved))
        return is_sound

    def _confirm_ascent(self, place: int) -> bool:
        study, scatter, blank = self._study, self._study.scatters[place], self._blanks[place]
        assert isinstance(blank, Ascent)
        rows, found = scatter.rows, self._best.surveys[place].value
        scatter.take_slopes(study.radius, study.most_peaks, scatter.effort.confirming)
        heights = rows.each_at_its_corner(rows.at_mean) + study.radius * scatter.spreads
        for row in rows.peaks(rows.violations(heights), 2):
            top = scatter.tops(row, study.radius, True)[0]
            size = rows.weight[row] * (abs(top.height) + abs(rows.limit[row]))
            excess = rows.weight[row] * (top.height - rows.limit[row]) - found
            if excess > 10 * scatter.effort.tol * size or (top.height == np.inf > found):
                starts = np.array([blank.starts[0], top.normals])
                self._blanks[place] = dataclasses.replace(blank, starts=starts)
                return False
        return True

    def check(self) -> Answer:
        if not self._best.finite:
            return self._answer
        try:
            self._measure()
            is_sound = self._confirm()
        except Spent:
            return self._unchecked(self._answer)
        return self._as_measured(is_changed=not is_sound)

    def _cut_short(self, status: Status, message: str) -> Answer:
        if self._measured:
            order = self._answer.plan.judge.order
            self._answer = min(self._measured, key=lambda own: order(own.outcome.best))
        answer = self.check() if self._back_offs else self._unchecked(self._answer)
        answer = self._unchecked(answer) if self._is_relaxed else answer
        return answer._replace(outcome=Outcome(answer.outcome.best, status, message))

    def _unchecked(self, answer: Answer) -> Answer:
        best = answer.outcome.best._replace(complete=False)
        return answer._replace(outcome=answer.outcome._replace(best=best))

    def _as_measured(self, is_changed: bool = False) -> Answer:
        """The design with the back-offs that it really has."""
        if not (self._back_offs or is_changed):
            return self._answer
        plan, outcome = self._plan(0.0, self._request), self._answer.outcome
        best = plan.exchange.solver.check(
            self._best.z, lambda _: True, feasible=self._best.feasible
        )
        accuracy = outcome.accuracy and outcome.accuracy + self._accuracy
        return Answer(plan, outcome._replace(best=best, accuracy=accuracy), self._answer.search)

    def _plan(self, guard: float, request: Request) -> Plan:
        extremes: dict[tuple[int, int], Extremes] = {}
        for place, (case, blank) in enumerate(zip(request.cases, self._blanks, strict=True)):
            own = self._back_offs.get(place)
            assert blank
            extremes[case.number, case.condition] = own.extremes(guard) if own else blank
        request = request._replace(
            extremes=extremes, options=request.options._replace(explore=False)
        )
        return self._answer.plan.for_request(request, outer=self._record)

    @property
    def _reserve(self) -> float:
        """Of a budget, for the check of the best design if the rounds use it up."""
        evaluator, left = self._answer.plan.evaluator, self._session.calls_left
        builds = self._request.variation.num_random + 24 + 2 * len(self._request.specs)
        return min(builds * evaluator.calls_per_build, left // 4) if left < np.inf else 0
