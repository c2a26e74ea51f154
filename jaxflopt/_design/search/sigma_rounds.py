"""A design with a ``sigma``: find the worst-case points, solve again with what they show, repeat.

A JAX function finds its own worst case at every evaluation, so there the points only confirm the
answer. A simulator's limits are backed off by models; see ``statement/extremes.py``. Its rounds are
rough until those have settled. They end once the models have predicted the back-offs of the optimum
that they led to.
"""

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search.confirmation import Answer
from jaxflopt._design.search.exchange import SPENT, Outcome
from jaxflopt._design.search.local_solver import LocalSolver
from jaxflopt._design.search.plan import Plan
from jaxflopt._design.sigmas.back_offs import scaling_at
from jaxflopt._design.sigmas.scatter import FOR_SIMULATORS
from jaxflopt._design.sigmas.worst_cases import AGREED, WorstCases
from jaxflopt._design.statement.allowed import Allowed, hull
from jaxflopt._design.statement.extremes import BackOff
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.spec import weighted
from jaxflopt._design.statement.variables import Bounds, flat
from jaxflopt._design.worst_case.judge import Aim, Candidate
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_MOST_ROUNDS = 30  # about four times as many as are usual
_MOST_IDLE = 4  # short rounds in a row that gain nothing: sound slopes need one or two
_TOL = 2e-3  # of a solve with back-offs, which are known no better
_FIRST_REACH, _LEAST_REACH = 1.5, 0.05  # how far a scaled part may move in a round
# Errors in a predicted back-off, beside its size. After one that is below the first, the next round
# may well be the last. One above the second shows that the move was too long.
_NEARLY, _POOR = 0.04, 0.3
_FAR = 2.0  # times the usual back-off, as the worst violation
_UNSETTLED = (
    "The search did not settle: the worst builds within sigma kept changing. Look for noise or "
    "jumps in a response, as where a transistor passes from one of its model's size ranges to the "
    "next, or design again from this result."
)
_LOST = (
    "{} has no value for some builds within sigma of the mean. Check the simulator on such builds, "
    "or start from a design that works for them."
)


def has_back_offs(plan: Plan) -> bool:
    return any(isinstance(own.violation.extremes, BackOff) for own in plan.evaluator.responses)


class _Hopeless(Exception):
    """The rough rounds have come to rest, well short of the specifications."""


class Rounds:
    def __init__(
        self, answer: Answer, request: Request, allowed: Allowed, max_nodes: int | None
    ) -> None:
        plan = answer.plan
        self._answer, self._request, self._record = answer, request, plan.record
        self._allowed, self._max_nodes, self._session = allowed, max_nodes, plan.evaluator.session
        self._is_simulated, self._cases = (
            has_back_offs(plan),
            WorstCases(plan.evaluator, request),
        )
        self._measured: list[Answer] = []
        # Of the last solve: how far it could go and went, and whether more was to be gained.
        self._reach, self._step, self._is_held, self._goal_before = (
            _FIRST_REACH,
            np.inf,
            False,
            np.inf,
        )
        self._last_miss, self._move, self._has_turned_back = np.inf, np.zeros(1), False
        self._may_be_far, self._may_give_up = True, False

    @property
    def _z(self) -> PyTree:
        return self._answer.outcome.best.z

    @property
    def goal(self) -> float:
        return self._cases.goal

    def unless_hopeless(self) -> Answer | None:
        """After None, it can still be run to its end."""
        self._may_give_up = bool(Aim.of(self._request).soft)
        try:
            return self.run()
        except _Hopeless:
            self._may_give_up = False
            return None

    def run(self) -> Answer:
        self._cases.is_rough = self._is_simulated
        try:
            with self._session.sparing(self._reserve):
                for _ in range(_MOST_ROUNDS):
                    if ending := self._round():
                        return ending
            return self._cut_short(Status.STALLED, _UNSETTLED)
        except Spent:
            return self._cut_short(Status.MAX_EVALS, SPENT)

    def _round(self) -> Answer | None:
        cases, (plan, outcome, _) = self._cases, self._answer
        if not outcome.best.finite and not self._measured:
            return self._answer
        if outcome.best.finite:
            self._measure()
        if not outcome.best.finite or self._is_astray or self._has_fallen:
            return self._go_back()
        wanting = self._review()
        if not (wanting or cases.is_rough) and self._is_settled:
            if cases.lost:
                return self._go_back()
            if cases.confirm() and self._is_settled and not cases.lost:
                return self._as_measured()
            if cases.miss > _NEARLY:  # so the designs before were flattered too
                self._measured, self._reach = [], _FIRST_REACH / 3
                wanting = cases.misled(0)
        elif cases.is_rough and self._is_nearly_settled(wanting):
            self._give_up_if_hopeless()
            cases.is_rough = False
            cases.seek_turned()
            wanting *= not self._is_met
        if wanting and self._is_idle:
            was_fine = cases.is_fine
            self._return_to_best()
            self._give_up_if_hopeless()
            if was_fine:
                return self._cut_short(Status.STALLED, _UNSETTLED)
        cases.take_slopes(wanting)
        if self._is_astray:
            return self._go_back()
        self._measured += [self._as_measured()] if not cases.lost else []
        if self._step < np.inf and (plan.budget.ran_out(outcome.status) or plan.budget.is_late):
            raise Spent
        self._solve()
        return None

    @property
    def _is_astray(self) -> bool:
        """A design with a case that is lost is searched from only if no better one is known."""
        return bool(self._cases.lost) and (bool(self._measured) or not self._cases.are_modelled)

    @property
    def _has_fallen(self) -> bool:
        """The last move has multiplied the violation, as over an edge that no slope showed."""
        cases, is_soft = self._cases, Aim.of(self._request).soft
        if not (is_soft and self._measured and self._step > _LEAST_REACH and cases.is_rough):
            return False
        return cases.goal > _FAR * max(self._goal_before, min(cases.sizes))

    @property
    def _is_idle(self) -> bool:
        """The moves have become short, and the best design is several rounds old."""
        orders = [self._answer.plan.judge.order(own.outcome.best) for own in self._measured]
        is_old = len(orders) > _MOST_IDLE and min(orders) < min(orders[-_MOST_IDLE:])
        return is_old and self._step < 2 * _LEAST_REACH

    def _return_to_best(self) -> None:
        """The slopes have led away from it, so they are taken there again by shorter steps."""
        order = self._answer.plan.judge.order
        self._answer = min(self._measured, key=lambda own: order(own.outcome.best))
        self._measured, self._cases.is_fine = [], True
        self._measure()

    def _give_up_if_hopeless(self) -> None:
        if self._may_give_up and self.goal > _NEARLY / AGREED * self._cases.accuracy:
            raise _Hopeless

    def _measure(self) -> None:
        self._answer.plan.evaluator.show("worst-case points")
        self._cases.move_to(self._answer.plan.evaluator, self._answer.outcome.best)

    def _review(self) -> list[int]:
        """Set how far the next round may move, and return the cases that need new slopes."""
        cases, self._last_miss = self._cases, self._cases.miss
        if self._answer.outcome.status == Status.MET and self._is_settled:
            return []
        if self._step == np.inf:  # so nothing has been predicted yet
            self._last_miss = np.inf
            return cases.misled(np.inf)
        misled = cases.misled(self._step)
        if cases.miss > _POOR or (cases.miss > AGREED and self._has_turned_back):
            self._reach = self._step / 2
        elif self._is_held and cases.miss < _POOR / 3 and not self._has_turned_back:
            self._reach *= 2
        self._reach = float(np.clip(self._reach, _LEAST_REACH, max(2 * self._step, _LEAST_REACH)))
        self._reach = min(self._reach, _FIRST_REACH)
        cases.is_rough |= (
            self._is_simulated and cases.miss > 2 * _NEARLY and not self._answer.search
        )
        return list(dict.fromkeys(misled + cases.stale * self._has_gained))

    @property
    def _has_gained(self) -> bool:
        return self._goal_before - self._cases.goal > self._cases.accuracy

    @property
    def _is_settled(self) -> bool:
        if self._answer.outcome.status == Status.MET:
            return self._cases.worst_violation <= 0
        return self._cases.agree and not self._is_held

    @property
    def _is_met(self) -> bool:
        """And that is all that was asked."""
        cases = self._cases
        return self._request.options.until_met and cases.worst_violation <= 0 and not cases.lost

    def _is_nearly_settled(self, wanting: list[int]) -> bool:
        if self._is_met:
            return True
        has_changed = abs(self._goal_before - self._cases.goal) > self._cases.accuracy
        is_moving = wanting or (self._is_held and has_changed)
        return self._last_miss <= _NEARLY and not is_moving

    def _solve(self) -> None:
        request, z, cases = self._request, self._z, self._cases
        if self._is_simulated:
            request = request._replace(
                options=request.options._replace(tol=request.options.tol or _TOL)
            )
        plan, limits = self._plan(request, is_for_solve=True), self._move_limits()
        solver, earlier = plan.exchange.solver, self._answer.plan.exchange.solver
        bounds = hull(self._allowed, request.variables.bounds)

        def is_at_limit(z: PyTree) -> bool:
            pairs = zip(limits, bounds, strict=True)
            return any(np.any(np.isclose(flat(z), a, 1e-3, 0) & (a != b)) for a, b in pairs)

        # A test of optimality is wasted on a design that the move limits hold.
        is_choosing = not cases.is_rough and any(own is not None for own in self._allowed)
        found: Candidate | None
        if self._is_far and (nearer := self._approach_in_sigmas(request, limits)):
            solver.inherit_from(nearer[0])
            found, solver.is_cut_short = solver.check(nearer[1].z, lambda _: False), True
        else:
            found = None if is_choosing else solver.approach(z, limits, request.options.until_met)
        if found and (is_at_limit(found.z) or self._is_straying(plan, found)):
            cases.is_rough = True
        if found and cases.is_rough:
            self._answer = Answer(plan, Outcome(found, Status.STALLED, ""), None)
        else:
            if self._last_miss <= _NEARLY:
                solver.resume_test(earlier)
            start, allowed = found.z if found else z, self._allowed if is_choosing else []
            self._answer = Answer(plan, *plan.run_within(start, limits, allowed, self._max_nodes))
        x = flat(self._z)
        move = scaling_at(flat(z), request.variables).u(x)
        self._step, self._has_turned_back = float(np.abs(move).max()), np.sum(move * self._move) < 0
        self._move, cases.step = move, self._step
        self._goal_before = cases.goal
        is_cut_short = solver.is_cut_short and cases.is_rough
        self._is_held = is_cut_short or (not is_choosing and is_at_limit(self._z))

    @property
    def _is_far(self) -> bool:
        """From meeting its specifications, and still coming nearer."""
        cases, is_soft = self._cases, Aim.of(self._request).soft
        self._may_be_far &= self._step == np.inf or self._goal_before > (1 + _NEARLY) * cases.goal
        return bool(
            cases.is_rough and is_soft and self._may_be_far and cases.goal > _FAR * min(cases.sizes)
        )

    def _approach_in_sigmas(
        self, request: Request, limits: Bounds
    ) -> tuple[LocalSolver, Candidate] | None:
        """With each violation counted in its own back-offs. Otherwise the one with the largest
        would be eased at any cost to the rest, and might leave a circuit that does not work."""
        plan = self._plan(request._replace(specs=weighted(request.specs, self._cases.sizes)), True)
        found = plan.exchange.solver.approach(self._z, limits, request.options.until_met)
        return found and (plan.exchange.solver, found)

    def _is_straying(self, plan: Plan, found: Candidate) -> bool:
        """Whether it breaks a hard limit and is still moving.
        Only at rest is that worth the many runs that prove a design infeasible."""
        return plan.judge.excess(found) > 0 and self._cases.distance(flat(found.z)) > _LEAST_REACH

    def _move_limits(self) -> Bounds:
        """A part that is no logarithm moves less, lest it pass through 0."""
        variables, x = self._request.variables, flat(self._z)
        bounds, scaling = hull(self._allowed, variables.bounds), scaling_at(x, variables)
        if not self._is_simulated:
            return bounds
        move = np.where(scaling.is_log, self._reach, self._reach / 2)
        move = np.maximum(move, 2 * variables.whole_steps / scaling.slopes(x))
        lower, upper = (variables.rounded(scaling.moved(x, own, bounds)) for own in (-move, move))
        return lower, upper

    def _go_back(self) -> Answer | None:
        """From a design that fails at a worst-case point or has fallen, to the one before it."""
        if not self._measured:
            title = self._answer.plan.evaluator.responses[self._cases.lost[0]].title
            message = f"{_LOST.format(title)} {self._session.first_failure()}".strip()
            plan, outcome, _ = self._as_measured()
            return Answer(plan, Outcome(outcome.best, Status.NONFINITE, message), None)
        self._reach, self._answer = self._step / 2, self._measured[-1]
        self._measure()
        self._solve()
        return None

    # Ending.

    def check(self) -> Answer:
        if not self._answer.outcome.best.finite:
            return self._answer
        self._cases.is_rough = False
        try:
            self._measure()
            is_sound = bool(self._cases.lost) or self._cases.confirm()
            return self._as_measured(has_changed=not is_sound)
        except Spent:
            return _unchecked(self._answer)

    def _cut_short(self, status: Status, message: str) -> Answer:
        """The best design that has been measured; with allowed values, the best that has them."""
        order, is_discrete = (
            self._answer.plan.judge.order,
            any(own is not None for own in self._allowed),
        )
        measured = [own for own in self._measured if own.search or not is_discrete]
        self._answer = min(measured, key=lambda own: order(own.outcome.best), default=self._answer)
        answer = self.check()
        answer = _unchecked(answer) if is_discrete and not answer.search else answer
        return answer._replace(outcome=Outcome(answer.outcome.best, status, message))

    def _as_measured(self, has_changed: bool = False) -> Answer:
        """The design with the back-offs that it really has."""
        if not (self._is_simulated or has_changed):
            return self._answer
        plan, (_, outcome, search) = self._plan(self._request, is_for_solve=False), self._answer
        best = plan.exchange.solver.check(self._z, lambda _: True, feasible=outcome.best.feasible)
        accuracy = outcome.accuracy and outcome.accuracy + self._cases.accuracy
        return Answer(plan, outcome._replace(best=best, accuracy=accuracy), search)

    def _plan(self, request: Request, is_for_solve: bool) -> Plan:
        options = request.options._replace(explore=False)
        request = request._replace(extremes=self._cases.extremes(is_for_solve), options=options)
        return self._answer.plan.for_request(request, outer=self._record)

    @property
    def _reserve(self) -> float:
        """Of a budget, for the check of the best design if the rounds use it up."""
        evaluator, left = self._answer.plan.evaluator, self._session.calls_left
        builds = self._request.variation.num_random + FOR_SIMULATORS.confirming
        builds += 2 * len(self._request.specs)
        return min(builds * evaluator.calls_per_build, left // 4) if left < np.inf else 0


def _unchecked(answer: Answer) -> Answer:
    best = answer.outcome.best._replace(complete=False)
    return answer._replace(outcome=answer.outcome._replace(best=best))
