"""The report's cycles: minimise, extrapolate, drop the inactive functions, and go on."""

import enum
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxflopt._core import extrapolation, hessian
from jaxflopt._core.arrays import all_finite, integer, select
from jaxflopt._core.control import Field, either, switch, when
from jaxflopt._core.executor import xp
from jaxflopt._methods import common, runaway
from jaxflopt._methods.common import Best, Limits, Result, Snapshot, stop_if
from jaxflopt._methods.flopt2 import certificate, fletcher
from jaxflopt._methods.flopt2.objective import FEASIBLE, Request, Trial, evaluate
from jaxflopt._methods.flopt2.transforms import transform_for
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

_AGREEMENT = 100  # times eps, between successive estimates, as in the report
_CUT_SHORT = np.array([Reason.RUNNING, Reason.MAX_EVALS], np.int32)


class Stage(enum.IntEnum):
    """What the next evaluation is for. All but a search evaluate every function."""

    OPEN = 0  # the start of a cycle
    SEARCH = 1
    CHECK = 2  # its minimiser, in case a dropped function matters there
    FINISH = 3  # the final estimate
    CLOSE = 4  # needs no evaluation: extrapolate


class Cycle(NamedTuple):
    number: Array
    evals: Field
    start: Array  # these two let a cycle be run again with more functions
    factor: Array


class State(NamedTuple):
    stage: Field
    reason: Array
    evals: Field
    iterations: Array  # in earlier cycles
    typical: Array
    gradient: Array  # at the last trial
    reference: Field  # the size of the objective at the start
    descent: fletcher.Descent
    cycle: Cycle
    kept: Array
    readmitted: Array  # never dropped again, so that a run cannot go round in circles
    table: Array  # the newest row of estimates, by order
    best: Best
    history: Array


class Cycles(common.Stepping):
    """``Flopt2`` and ``FiaccoMcCormick``."""

    stages = tuple(Stage.__members__)
    revision = 1

    def __init__(self, problem: Problem, limits: Limits, method: Flopt2 | FiaccoMcCormick) -> None:
        self.problem, self.limits, self.method = problem, limits, method
        self.transform = transform_for(problem, method)

    def start(self, x0: Array, memory: Array | None) -> State:
        x, count, given = self.problem.clip(x0), integer(0), self.method.hessian
        factor = xp.eye(len(x), dtype=x.dtype) if given is None else hessian.factor_of(given)
        kept = xp.ones(self.transform.size, bool)
        return State(
            stage=integer(Stage.OPEN),
            reason=integer(xp.where(all_finite(factor), Reason.RUNNING, Reason.BAD_SETTING)),
            evals=count,
            iterations=count,
            typical=xp.where(x != 0, xp.abs(x), 1),
            reference=xp.zeros((), x.dtype),
            gradient=xp.zeros_like(x),
            descent=fletcher.idle(x, factor),
            cycle=Cycle(number=count, evals=count, start=x, factor=factor),
            kept=kept,
            readmitted=~kept,
            table=xp.broadcast_to(x, (self.method.order + 1, len(x))),
            best=Best.none(self.problem, x),
            history=common.empty_history(self.transform.cycles, x),
        )

    def step(self, state: State) -> State:
        trial, cost = self._evaluate(state), self.problem.gradient_cost
        counted = xp.where(state.stage <= Stage.SEARCH, cost, 0)
        state = state._replace(
            evals=state.evals + cost,
            cycle=state.cycle._replace(evals=state.cycle.evals + counted),
            best=state.best.offer(trial.seen),
            reference=xp.where(state.evals == 0, xp.abs(trial.value), state.reference),
        )
        stages = {
            Stage.OPEN: self._open,
            Stage.SEARCH: self._search,
            Stage.CHECK: self._check,
            Stage.FINISH: self._finish,
        }
        branches = [partial(stages[stage], trial=trial) for stage in sorted(stages)]
        state = switch(state.stage, branches, state)
        state = when(state.stage == Stage.CLOSE, self._close, state)
        spent = state.evals + cost + certificate.cost(self.problem) > self.limits.max_evals
        return state._replace(reason=stop_if(spent, Reason.MAX_EVALS, state.reason))

    def _evaluate(self, state: State) -> Trial:
        searching = state.stage == Stage.SEARCH
        request = Request(
            x=xp.where(searching, state.descent.trial, state.descent.x),
            cycle=state.cycle.number,
            searching=searching,
            opening=state.stage == Stage.OPEN,
            kept=state.kept,
            readmitted=state.readmitted,
        )
        trial = evaluate(self.problem, self.method, request)
        value = xp.where(trial.eligible, trial.seen.value, xp.nan)
        return trial._replace(seen=trial.seen._replace(value=value))

    def _open(self, state: State, trial: Trial) -> State:
        x, factor, last = state.descent.x, state.descent.factor, state.table[0]

        def begin(state: State) -> State:
            descent = fletcher.begin(x, factor, trial.value, trial.gradient, self.method.estimate)
            return state._replace(
                stage=xp.where(descent.finished, Stage.CLOSE, Stage.SEARCH),
                descent=descent,
                cycle=state.cycle._replace(start=x, factor=factor),
                kept=trial.kept,
            )

        def fall_back(state: State) -> State:
            """A predicted start may lie outside the function's domain, but no minimiser does."""
            reason = xp.where(state.cycle.number == 0, Reason.NONFINITE, Reason.STALLED)
            return state._replace(
                descent=state.descent._replace(x=last),
                reason=stop_if(~xp.any(xp.abs(x - last) > 0), reason, state.reason),
            )

        return either(all_finite(trial.value, trial.gradient), begin, fall_back, state)

    def _search(self, state: State, trial: Trial) -> State:
        descent = fletcher.advance(state.descent, trial.value, trial.gradient, self.method.eps)
        away = runaway.has_run_away(descent.x, descent.search.value, state.typical)
        over = descent.finished | away | (descent.iterations >= self.method.max_iter)
        after = xp.where(xp.all(state.kept), Stage.CLOSE, Stage.CHECK)
        return state._replace(
            descent=descent,
            stage=xp.where(over, after, Stage.SEARCH),
            gradient=trial.gradient,
        )

    def _check(self, state: State, trial: Trial) -> State:
        returning = trial.kept & ~state.kept

        def run_again(state: State) -> State:
            return state._replace(
                stage=Stage.OPEN,
                iterations=state.iterations + state.descent.iterations,
                descent=fletcher.idle(state.cycle.start, state.cycle.factor),
                readmitted=state.readmitted | returning,
            )

        needed = xp.any(returning & ~state.readmitted)
        return either(needed, run_again, lambda state: state._replace(stage=Stage.CLOSE), state)

    def _close(self, state: State) -> State:
        descent, cycle, method = state.descent, state.cycle, self.method
        table = extrapolation.extend(state.table, descent.x, cycle.number, method.factor)
        agreed = xp.all(xp.abs(table[-1] - state.table[-1]) < _AGREEMENT * method.eps)
        agreed &= (cycle.number >= 2) & isinstance(method, Flopt2)
        last = agreed | (cycle.number + 1 == self.transform.cycles)
        following = xp.where(
            last, self.problem.clip(table[-1]), extrapolation.predict(table, method.factor)
        )
        history = common.record(
            state.history,
            cycle.number,
            p=self.transform.parameter(cycle.number),
            evaluations=cycle.evals,
            kept=xp.sum(state.kept),
            objective=descent.search.value,
            minimiser=descent.x,
            estimate=table[-1],
        )
        away = runaway.has_run_away(descent.x, descent.search.value, state.typical)
        escaped = xp.all(state.best.x == descent.x) & state.best.feasible
        ending = runaway.reason(descent.x, state.typical, state.gradient, state.reference)
        reason = xp.where(escaped, ending, Reason.TRANSFORM_TOO_WEAK)
        return state._replace(
            stage=xp.where(last, Stage.FINISH, Stage.OPEN),
            reason=stop_if(away, reason, state.reason),
            iterations=state.iterations + xp.where(last, 0, descent.iterations),
            descent=descent._replace(x=following, iterations=last * descent.iterations),
            cycle=cycle._replace(number=cycle.number + ~last, evals=0),
            table=table,
            history=history,
        )

    def _finish(self, state: State, trial: Trial) -> State:
        """The estimate is the answer, unless a point on the way was better.

        A point that is lower only by using the tolerance for feasibility is not better.
        """
        estimate, best = trial.seen, state.best
        margin = (
            certificate.ACCURACY
            * xp.maximum(xp.abs(best.value), 1)
            * (self.problem.num_constraints > 0)
        )
        stands = estimate.finite & estimate.feasible & (estimate.value <= best.value + margin)
        limited = state.descent.iterations >= self.method.max_iter
        reason = xp.where(limited, Reason.MAX_ITER, Reason.CYCLES_SPENT)
        return state._replace(
            best=select(stands, estimate, best),
            reason=xp.where(estimate.violation > FEASIBLE, Reason.TRANSFORM_TOO_WEAK, reason),
        )

    def result(self, state: State) -> Result:
        """The reason so far is what to report if the best point fails the optimality test."""
        problem = self.problem
        result = Result.untested(problem, state.best, state.reason, state.evals, state.history)
        result = result._replace(farthest=runaway.farthest(state.best.x, state.typical))
        ended = (state.stage == Stage.FINISH) & ~xp.isin(state.reason, _CUT_SHORT)
        test = partial(certificate.tested, problem, self.limits, state.typical, state.reference)
        result = when(ended, test, result)
        # A transform that lost the constraints does not show that no point meets them.
        met = (result.reason == Reason.TRANSFORM_TOO_WEAK) & state.best.feasible
        return result._replace(
            reason=integer(xp.where(met, Reason.CONSTRAINTS_LOST, result.reason))
        )

    def snapshot(self, state: State) -> Snapshot:
        descent, index = state.descent, state.cycle.number
        return Snapshot(
            cycle=index,
            p=self.transform.parameter(index),
            iterations=state.iterations + descent.iterations,
            evals=state.evals,
            kept=xp.sum(state.kept),
            objective=descent.search.value,
            maximum=state.best.value,
            x=descent.x,
            stage=state.stage,
            step_length=descent.search.step,
        )
