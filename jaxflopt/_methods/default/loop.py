"""The default solver's loop: evaluate a point, act on it by stage, and plan the next."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import all_finite, integer, select, switch, when
from jaxflopt._methods import common, optimality, scaling
from jaxflopt._methods.common import Best, Limits, Multipliers, Result, Snapshot, stop_if
from jaxflopt._methods.default import closing, model, opening, planning, search
from jaxflopt._methods.default.direction import Penalty, Plan
from jaxflopt._methods.default.model import Smoothing
from jaxflopt._methods.default.state import (
    HISTORY_ROWS,
    Cycle,
    Goal,
    Retries,
    Scales,
    Search,
    Stage,
    State,
)
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

_STAGES = (opening.begin, opening.calibrate, opening.open_cycle, search.judge, closing.verify)


class Default:
    """The default solver, as a ``common.Algorithm``."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.max_evals = problem, limits.max_evals
        standard = optimality.Standard.for_precision(problem.eps, limits.tol)
        self.goal = Goal(problem, limits.tol, standard)

    def step(self, state: State) -> State:
        problem, goal, smoothing = self.problem, self.goal, state.cycle.smoothing
        x = self._next_x(state)
        trial = model.evaluate(problem, x, smoothing, goal.standard, state.scales.typical)
        seen = Best.at(problem, x, trial.errors, trial.constraints.values, trial.feasible)
        state = state._replace(
            evals=state.evals + problem.linearisation_cost,
            tries=state.tries + 1,
            best=state.best.offer(seen),
        )
        state = switch(state.stage, [partial(stage, goal, trial) for stage in _STAGES], state)
        state = state._replace(history=self._record(state))
        state = when(state.stage == Stage.PLAN, partial(planning.plan, goal), state)
        state = when(state.stage == Stage.CLOSE, partial(closing.close, goal), state)
        spent = state.evals > self.max_evals - problem.linearisation_cost
        return state._replace(reason=stop_if(spent, Reason.MAX_EVALS, state.reason))

    def _next_x(self, state: State) -> Array:
        """A trial step, the current point, or a probe near it, which also serves if that failed."""
        x, typical, standard = state.point.x, state.scales.typical, self.goal.standard
        verifying = state.stage == Stage.VERIFY
        distances = jnp.where(
            verifying, standard.distance * standard.sizes(x, typical), scaling.PROBE * typical
        )
        distances *= jnp.where(state.tries % 2 == 0, 1, -1) * (1 + state.tries.astype(x.dtype) / 8)
        probing = verifying | (state.stage == Stage.CALIBRATE) | (state.tries > 0)
        here = jnp.where(probing, optimality.probe(self.problem, x, distances), x)
        return jnp.where(state.stage == Stage.SEARCH, search.trial(self.problem, state), here)

    def _objective(self, state: State) -> Array:
        squared = self.problem.p is not None and self.problem.absolute
        return jnp.sqrt(2 * state.point.value) if squared else state.point.value

    def _record(self, state: State) -> Array:
        return common.record(
            state.history,
            jnp.clip(state.cycle.number, 0, HISTORY_ROWS - 1),
            p=state.cycle.smoothing.p,
            evaluations=state.evals - state.cycle.first_evals,
            kept=self.problem.errors.size,
            objective=self._objective(state),
            minimiser=state.point.x,
            estimate=state.point.x,
        )

    def start(self, x0: Array, memory: Array | None) -> State:
        problem, x = self.problem, self.problem.clip(x0)
        n, count, zeros = len(x), integer(0), jnp.zeros_like(x)
        zero, one, inf = (jnp.full((), value, x.dtype) for value in (0, 1, jnp.inf))
        best = Best.none(problem, x)
        point = model.blank(problem, x, best.errors)
        smoothing = Smoothing(inf if problem.p is None else self.goal.p(0), zero)
        state = State(
            stage=integer(Stage.START),
            reason=integer(Reason.RUNNING),
            evals=count,
            iterations=count,
            tries=count,
            point=point,
            scales=Scales(x, jnp.where(x != 0, jnp.abs(x), 1), jnp.zeros(n, bool), one),
            factor=jnp.zeros((n, n), x.dtype),
            penalty=Penalty(jnp.ones_like(point.constraints.values), zero, one),
            plan=Plan.blank(problem, point),
            balance=optimality.Balance(zero, zeros, zeros, zeros, zero),
            search=Search(one, one, zeros, count, inf, one, zero, zero),
            cycle=Cycle(count - 1, smoothing, jnp.ones((), bool), count, count, zero, count, inf),
            retries=Retries(count, count, inf),
            best=best,
            optimality=inf,
            history=common.empty_history(HISTORY_ROWS, x),
        )
        if memory is None:
            return state
        # The metric is of use only if it moves just the variables that are now free to move.
        moves = jnp.any(memory[:-1] != 0, axis=1) == (problem.lower < problem.upper)
        usable = jnp.all(moves) & all_finite(memory) & jnp.all(memory[-1] > 0)
        return when(usable, partial(opening.recall, self.goal, memory), state)

    def result(self, state: State) -> Result:
        problem, point, plan = self.problem, state.point, state.plan
        result = Result.untested(problem, state.best, state.reason, state.evals, state.history)
        planned = (state.cycle.smoothing.p >= self.goal.last_p) & (state.stage >= Stage.SEARCH)
        planned &= all_finite(*plan.multipliers)
        found = Multipliers.of(
            problem, point.x, plan.multipliers, state.balance.gradient, plan.held
        )
        memory = jnp.concatenate([state.factor, state.scales.typical[None]])
        return result._replace(
            multipliers=select(planned, found, result.multipliers),
            optimality=jnp.where(planned, state.optimality, jnp.inf),
            sizes=state.sizes,
            closeness=optimality.closeness(problem, point.x, state.balance),
            memory=jnp.where(state.reason == Reason.CONVERGED, memory, 0),
        )

    def snapshot(self, state: State) -> Snapshot:
        return Snapshot(
            cycle=jnp.maximum(state.cycle.number, 0),
            p=state.cycle.smoothing.p,
            iterations=state.iterations,
            evals=state.evals,
            kept=integer(self.problem.errors.size),
            objective=self._objective(state),
            maximum=state.best.value,
            x=state.point.x,
        )
