"""The default solver as an ``Algorithm``: its first state, one trip of its loop, and its answer."""

from functools import partial

from jax import Array

from jaxflopt._core.arrays import all_finite, integer, select
from jaxflopt._core.control import when
from jaxflopt._core.executor import xp
from jaxflopt._methods import activity, common, optimality, runaway
from jaxflopt._methods.common import Best, Limits, Result, Snapshot, stop_if
from jaxflopt._methods.default import cycles, evaluation, stages
from jaxflopt._methods.default.line_search import LineSearch
from jaxflopt._methods.default.model import Goal, Point, Scales, Smoothing
from jaxflopt._methods.default.penalty import Penalty
from jaxflopt._methods.default.restarts import Restarts
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._methods.probes import Probes
from jaxflopt._methods.subproblem import Direction
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

_HISTORY_ROWS = 8  # enough for the values of p up to 1e6, or for several restarts


class Default(common.Stepping):
    stages = tuple(Stage.__members__)
    revision = 2

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.max_evals = problem, limits.max_evals
        standard = optimality.Standard.of(problem, limits.tol)
        self.goal = Goal(problem, limits.tol, standard, problem.linearisation_cost)
        self.saves_from = evaluation.saves_from(problem)

    def step(self, state: State) -> State:
        goal, x = self.goal, stages.next_x(self.goal, state)
        if self.saves_from is None:
            trial = evaluation.in_full(goal, x, state, stages.is_known(goal, state))
        else:
            trial = evaluation.as_needed(goal, x, state, state.evals >= self.saves_from)
        state = self.offered(trial.point, state._replace(evals=state.evals + trial.evals))
        return self.settled(stages.use(goal, trial.point, state, trial.has_slopes))

    def settled(self, state: State) -> State:
        """After the stages that need no evaluation."""
        state = stages.aim(self.goal, state._replace(history=self.recorded(state)))
        state = stages.conclude(self.goal, state)
        spent = state.evals > self.max_evals - self.goal.cost - (self.saves_from is not None)
        return state._replace(reason=stop_if(spent, Reason.MAX_EVALS, state.reason))

    def offered(self, trial: Point, state: State) -> State:
        """With the trial as the best point, if it is that."""
        seen = Best.at(
            self.problem, trial.x, trial.errors, trial.constraints.values, trial.feasible
        )
        best = state.best.offer(
            seen, xp.maximum(state.violation_price, state.direction.violation_price)
        )
        violation_price = xp.where(
            best.value == state.best.value, state.violation_price, state.direction.violation_price
        )
        return state._replace(best=best, violation_price=violation_price)

    def recorded(self, state: State) -> Array:
        return common.record(
            state.history,
            xp.clip(state.cycle.number, 0, _HISTORY_ROWS - 1),
            p=state.cycle.smoothing.p,
            evaluations=state.evals - state.cycle.first_evals,
            kept=self.problem.errors.size,
            objective=self.problem.reported(state.point.value),
            minimiser=state.point.x,
            estimate=state.point.x,
        )

    def start(self, x0: Array, memory: Array | None) -> State:
        problem, x = self.problem, self.problem.clip(x0)
        n, count = len(x), integer(0)
        zero, one, inf = (xp.full((), value, x.dtype) for value in (0, 1, xp.inf))
        best = Best.none(problem, x)
        point = Point.blank(problem, x, best.errors)
        typical = xp.where(x != 0, xp.abs(x), 1)
        first_p = inf if problem.p is None else cycles.nth_p(self.goal, 0)
        state = State(
            stage=integer(Stage.START),
            reason=integer(Reason.RUNNING),
            evals=count,
            iterations=count,
            tries=count,
            moved=xp.ones((), bool),
            noise=zero,
            violation_price=zero,
            probes=Probes.blank(x),
            point=point,
            scales=Scales(
                start=x,
                first_typical=typical,
                typical=typical,
                used=xp.zeros(n, bool),
                variation=one,
                reference=-one,
                constraints=xp.full_like(point.constraints.values, xp.inf),
                plateau=-xp.inf * one,
            ),
            factor=xp.zeros((n, n), x.dtype),
            root=xp.zeros((n, n), x.dtype),
            penalty=Penalty(units=xp.ones_like(point.constraints.values), weight=zero, elastic=one),
            direction=Direction.blank(problem, x),
            balance=optimality.Balance.blank(x),
            search=LineSearch.along(xp.zeros_like(x), radius=one, decrease=zero, rounding=zero),
            cycle=cycles.Cycle(
                number=integer(-1),
                smoothing=Smoothing(
                    p=first_p, shift=zero, width=zero, restoring=xp.zeros((), bool)
                ),
                resets_curvature=xp.ones((), bool),
                first_evals=count,
                first_iteration=count,
                first_value=zero,
                idle=count,
                negligible=zero,
                damping=zero,
                concave=count,
            ),
            restarts=Restarts.none(x),
            best=best,
            optimality=inf,
            history=common.empty_history(_HISTORY_ROWS, x),
        )
        if memory is None:
            return state
        # The curvature is of use only if it moves just the variables that are now free to move.
        factor, typical = memory[:-1], memory[-1]
        moves = xp.any(factor != 0, axis=1) == (problem.lower < problem.upper)
        usable = xp.all(moves) & all_finite(memory) & xp.all(typical > 0)
        if problem.p is not None:
            usable &= problem.p >= 2  # or the curvature is that of kinks, which will have moved
        return when(usable, partial(stages.warm_start, self.goal, factor, typical), state)

    def result(self, state: State) -> Result:
        problem, point, scales = self.problem, state.point, state.scales
        result = Result.untested(problem, state.best, state.reason, state.evals, state.history)
        result = result._replace(
            sizes=state.sizes,
            variation=xp.maximum(state.probes.variation, state.balance.slopes @ state.sizes),
            width=state.cycle.smoothing.width,
            farthest=runaway.farthest(state.best.x, scales.first_typical),
        )
        known = cycles.is_last(self.goal, state.cycle) & (state.stage >= Stage.LINE_SEARCH)
        known &= all_finite(*state.direction.multipliers)
        found = activity.attached(
            problem,
            result._replace(optimality=state.optimality),
            point.x,
            (point.objective.values, point.constraints.values),
            state.direction.multipliers,
            state.balance,
            xp.abs(point.constraints.jacobian) @ state.sizes,
        )
        memory = xp.concatenate([state.factor, scales.typical[None]])
        is_sound = (state.reason == Reason.CONVERGED) | (state.reason == Reason.MAX_EVALS)
        memory = xp.where(is_sound, memory, 0)
        return select(known, found, result)._replace(memory=memory)

    def snapshot(self, state: State) -> Snapshot:
        return Snapshot(
            cycle=xp.maximum(state.cycle.number, 0),
            p=state.cycle.smoothing.p,
            iterations=state.iterations,
            evals=state.evals,
            kept=integer(self.problem.errors.size),
            objective=self.problem.reported(state.point.value),
            maximum=state.best.value,
            x=state.point.x,
            stage=state.stage,
            step_length=state.search.length,
        )
