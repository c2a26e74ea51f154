"""The report's cycles: minimise, extrapolate, drop the inactive functions, and go on."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core import extrapolation, hessian, least_pth
from jaxflopt._core.arrays import Field, all_finite, either, integer, select, switch, when
from jaxflopt._methods import common
from jaxflopt._methods.common import Best, Limits, Result, Snapshot, stop_if
from jaxflopt._methods.flopt2 import certificate, fletcher
from jaxflopt._methods.flopt2.transforms import BandlerCharalambous, Barrier
from jaxflopt._methods.optimality import Standard
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2
from jaxflopt._problem.problem import Problem, Values
from jaxflopt._problem.status import Reason

_ACCURACY = 1e-5
_FLOOR = 1e-2
_FEASIBLE = 1e-6  # in the caller's units, as everything here is
_AGREEMENT = 100  # times eps, between successive estimates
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
    descent: fletcher.Descent
    cycle: Cycle
    kept: Array
    readmitted: Array  # never dropped again, so that a run cannot go round in circles
    table: Array  # the newest row of estimates, by order
    best: Best
    history: Array


class Trial(NamedTuple):
    value: Array
    gradient: Array
    kept: Array
    seen: Best


class Report:
    """``Flopt2`` and ``FiaccoMcCormick``, as a ``common.Algorithm``."""

    def __init__(self, problem: Problem, limits: Limits, method: Flopt2 | FiaccoMcCormick) -> None:
        self.problem, self.limits, self.method = problem, limits, method
        self.transform: Any = (
            BandlerCharalambous(problem, method)
            if isinstance(method, Flopt2)
            else Barrier(problem, method)
        )

    def start(self, x0: Array, memory: Array | None) -> State:
        x, count, given = self.problem.clip(x0), integer(0), self.method.hessian
        factor = jnp.eye(len(x), dtype=x.dtype) if given is None else hessian.factor_of(given)
        kept = jnp.ones(self.transform.size, bool)
        return State(
            stage=integer(Stage.OPEN),
            reason=integer(jnp.where(all_finite(factor), Reason.RUNNING, Reason.BAD_SETTING)),
            evals=count,
            iterations=count,
            typical=jnp.where(x != 0, jnp.abs(x), 1),
            descent=fletcher.idle(x, factor),
            cycle=Cycle(count, count, x, factor),
            kept=kept,
            readmitted=~kept,
            table=jnp.broadcast_to(x, (self.method.order + 1, len(x))),
            best=Best.none(self.problem, x),
            history=common.empty_history(self.transform.cycles, x),
        )

    def step(self, state: State) -> State:
        trial, cost = self._evaluate(state), self.problem.gradient_cost
        counted = jnp.where(state.stage <= Stage.SEARCH, cost, 0)
        state = state._replace(
            evals=state.evals + cost,
            cycle=state.cycle._replace(evals=state.cycle.evals + counted),
            best=state.best.offer(trial.seen),
        )
        stages = (self._open, self._search, self._check, self._finish)
        state = switch(state.stage, [partial(stage, trial=trial) for stage in stages], state)
        state = when(state.stage == Stage.CLOSE, self._close, state)
        spent = state.evals + cost + certificate.cost(self.problem) > self.limits.max_evals
        return state._replace(reason=stop_if(spent, Reason.MAX_EVALS, state.reason))

    def _evaluate(self, state: State) -> Trial:
        problem, index, searching = self.problem, state.cycle.number, state.stage == Stage.SEARCH
        x = jnp.where(searching, state.descent.trial, state.descent.x)
        errors: Callable[[Array], Array] = problem.errors
        complete = jnp.ones((), bool)
        if problem.errors.points and problem.p is None and self.transform.size > 1:
            wanted = state.kept.reshape(len(problem.errors.points[0]), -1).any(axis=1) | ~searching
            errors, complete = problem.errors.only_at(x, wanted), wanted.all()

        def transformed(x: Array) -> tuple[Array, Values]:
            values = Values(errors(x), *problem.constraints(x))
            return self.transform.functions(x, values, index).astype(x.dtype), values

        functions, pull, values = problem.pullback(transformed, x)
        kept, value, weights = state.kept, functions[0], jnp.ones_like(functions)
        if len(functions) > 1:
            kept = when(~searching, lambda _: self._to_keep(state, functions), kept)
            p = self.transform.parameter(index)
            value, weights = least_pth.value_and_weights(jnp.where(kept, functions, -jnp.inf), p)
        seen = Best.at(problem, x, values.errors, problem.constraint_rows(values.ineq, values.eq))
        eligible = complete & jnp.all(problem.clip(x) == x)
        seen = seen._replace(
            value=jnp.where(eligible, seen.value, jnp.nan), feasible=seen.violation <= _FEASIBLE
        )
        return Trial(value, pull(weights), kept, seen)

    def _to_keep(self, state: State, functions: Array) -> Array:
        """Those whose multiplier reaches eta for the p just used, and always the largest."""
        opening = state.stage == Stage.OPEN
        p = self.transform.parameter(state.cycle.number - opening)
        shares = least_pth.multipliers(functions, p)
        matter = ~(shares < jnp.minimum(self.transform.eta, jnp.max(shares)))
        return matter | jnp.where(opening, state.readmitted | (state.cycle.number == 0), state.kept)

    def _open(self, state: State, trial: Trial) -> State:
        x, factor, last = state.descent.x, state.descent.factor, state.table[0]

        def begin(state: State) -> State:
            descent = fletcher.begin(x, factor, trial.value, trial.gradient, self.method.estimate)
            return state._replace(
                stage=jnp.where(descent.finished, Stage.CLOSE, Stage.SEARCH),
                descent=descent,
                cycle=state.cycle._replace(start=x, factor=factor),
                kept=trial.kept,
            )

        def fall_back(state: State) -> State:
            """A predicted start may lie outside the function's domain, but no minimiser does."""
            reason = jnp.where(state.cycle.number == 0, Reason.NONFINITE, Reason.STALLED)
            return state._replace(
                descent=state.descent._replace(x=last),
                reason=stop_if(~jnp.any(jnp.abs(x - last) > 0), reason, state.reason),
            )

        return either(all_finite(trial.value, trial.gradient), begin, fall_back, state)

    def _search(self, state: State, trial: Trial) -> State:
        descent = fletcher.advance(state.descent, trial.value, trial.gradient, self.method.eps)
        away = common.has_run_away(descent.x, descent.search.value, state.typical)
        over = descent.finished | away | (descent.iterations >= self.method.max_iter)
        after = jnp.where(jnp.all(state.kept), Stage.CLOSE, Stage.CHECK)
        return state._replace(descent=descent, stage=jnp.where(over, after, Stage.SEARCH))

    def _check(self, state: State, trial: Trial) -> State:
        returning = trial.kept & ~state.kept

        def run_again(state: State) -> State:
            return state._replace(
                stage=Stage.OPEN,
                iterations=state.iterations + state.descent.iterations,
                descent=fletcher.idle(state.cycle.start, state.cycle.factor),
                readmitted=state.readmitted | returning,
            )

        needed = jnp.any(returning & ~state.readmitted)
        return either(needed, run_again, lambda state: state._replace(stage=Stage.CLOSE), state)

    def _close(self, state: State) -> State:
        descent, cycle, method = state.descent, state.cycle, self.method
        table = extrapolation.extend(state.table, descent.x, cycle.number, method.factor)
        agreed = jnp.all(jnp.abs(table[-1] - state.table[-1]) < _AGREEMENT * method.eps)
        agreed &= (cycle.number >= 2) & isinstance(method, Flopt2)
        last = agreed | (cycle.number + 1 == self.transform.cycles)
        following = jnp.where(
            last, self.problem.clip(table[-1]), extrapolation.predict(table, method.factor)
        )
        history = common.record(
            state.history,
            cycle.number,
            p=self.transform.parameter(cycle.number),
            evaluations=cycle.evals,
            kept=jnp.sum(state.kept),
            objective=descent.search.value,
            minimiser=descent.x,
            estimate=table[-1],
        )
        away = common.has_run_away(descent.x, descent.search.value, state.typical)
        escaped = jnp.all(state.best.x == descent.x) & state.best.feasible
        reason = jnp.where(escaped, Reason.UNBOUNDED, Reason.TRANSFORM_TOO_WEAK)
        return state._replace(
            stage=jnp.where(last, Stage.FINISH, Stage.OPEN),
            reason=stop_if(away, reason, state.reason),
            iterations=state.iterations + jnp.where(last, 0, descent.iterations),
            descent=descent._replace(x=following, iterations=last * descent.iterations),
            cycle=cycle._replace(number=cycle.number + ~last, evals=0),
            table=table,
            history=history,
        )

    def _finish(self, state: State, trial: Trial) -> State:
        """The estimate is the answer, unless a point on the way was better.

        A point that is lower only by leaning on the tolerance for feasibility is not better.
        """
        estimate, best = trial.seen, state.best
        margin = (
            _ACCURACY * jnp.maximum(jnp.abs(best.value), 1) * (self.problem.num_constraints > 0)
        )
        stands = estimate.finite & estimate.feasible & (estimate.value <= best.value + margin)
        limited = state.descent.iterations >= self.method.max_iter
        reason = jnp.where(limited, Reason.MAX_ITER, Reason.CYCLES_SPENT)
        return state._replace(
            best=select(stands, estimate, best),
            reason=jnp.where(estimate.violation > _FEASIBLE, Reason.TRANSFORM_TOO_WEAK, reason),
        )

    def result(self, state: State) -> Result:
        """The reason so far is what to report if the best point fails the optimality test."""
        problem = self.problem
        accuracy = jnp.maximum(self.limits.tol, max(_ACCURACY, problem.eps ** (4 / 9)))
        standard = Standard(accuracy, max(_FLOOR, problem.eps**0.25))
        result = Result.untested(problem, state.best, state.reason, state.evals, state.history)
        result = result._replace(sizes=jnp.maximum(jnp.abs(state.best.x), state.typical))
        ended = (state.stage == Stage.FINISH) & ~jnp.isin(state.reason, _CUT_SHORT)
        result = when(ended, partial(certificate.tested, problem, standard, state.typical), result)
        # A transform that lost the constraints does not show that no point meets them.
        met = (result.reason == Reason.TRANSFORM_TOO_WEAK) & state.best.feasible
        return result._replace(
            reason=integer(jnp.where(met, Reason.CONSTRAINTS_LOST, result.reason))
        )

    def snapshot(self, state: State) -> Snapshot:
        descent, index = state.descent, state.cycle.number
        return Snapshot(
            cycle=index,
            p=self.transform.parameter(index),
            iterations=state.iterations + descent.iterations,
            evals=state.evals,
            kept=jnp.sum(state.kept),
            objective=descent.search.value,
            maximum=state.best.value,
            x=descent.x,
        )
