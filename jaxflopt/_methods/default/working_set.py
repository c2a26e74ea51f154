"""The default solver for very many errors, of which few matter at a time: the report's own idea.

The stages see only a *working set* of the errors, or of the points of a sampled function. Each
point that they ask for is first checked on all the errors, by values alone. If the worst is not in
the set, the set is renewed and the current point is taken again. So every value that the stages see
is the true maximum, and multipliers that prove a point optimal on the set prove it on all.

The errors are divided, in their order, into *cells*. A renewed set has the worst of each cell,
which both finds the peaks and covers the rest, and the rows that were active most recently.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxflopt._core.arrays import integer, select
from jaxflopt._core.control import Field, either, when
from jaxflopt._core.executor import always_compiled, varying_axes, xp
from jaxflopt._methods import common, hybrid
from jaxflopt._methods.common import Limits, Result, Snapshot
from jaxflopt._methods.default import evaluation, stages
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.default.state import Stage
from jaxflopt._methods.default.state import State as Inner
from jaxflopt._problem.problem import Problem

_LEAST_CELLS = 256
_CELLS_PER_VARIABLE = 4  # so that the peaks of an equal ripple seldom share one
_WORTH_IT = 16  # errors for each in the set; with fewer, the checks cost what the set saves
_MOST_REDIRECTIONS = 3  # from one point; after that its step is shortened as any other


class State(NamedTuple):
    reason: Field
    evals: Array
    inner: Inner
    chosen: Array  # the error, or the point, in each slot
    last_active: Array  # by slot, as a count of evaluations
    checked: Field  # whether the set is known to hold the worst error at the next point
    redirections: Field


class _Check(NamedTuple):
    worst: Array  # of each cell
    maximum: Array
    seen: Array  # the maximum of the working set


def _cells(problem: Problem) -> int:
    return max(_LEAST_CELLS, _CELLS_PER_VARIABLE * (problem.size + 1))


def _slots(problem: Problem) -> int:
    """Beside the cells, room for two active sets."""
    return _cells(problem) + 2 * (problem.size + 2)


def reduced(problem: Problem, chosen: Array | None = None) -> Problem:
    chosen = xp.zeros(_slots(problem), xp.int32) if chosen is None else chosen
    return dataclasses.replace(problem, errors=problem.errors.restricted(chosen))


def suits(problem: Problem) -> bool:
    """If a whole Jacobian costs too much, then only where the set's is had without it."""
    errors = problem.errors
    many = errors.size // errors.group_size >= _WORTH_IT * _slots(problem)
    plain = not (errors.source or problem.is_simulated or varying_axes())
    if not (many and plain and problem.p is None) or reduced(problem).is_large:
        return False
    costly = problem.is_large or hybrid.suits(problem)
    return not costly or 2 * reduced(problem).errors.work < errors.work


class WorkingSet(common.Stepping):
    stages = Default.stages
    revision = Default.revision

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.limits = problem, limits

    def _solver(self, chosen: Array) -> Default:
        return Default(reduced(self.problem, chosen), self.limits)

    def start(self, x0: Array, memory: Array | None) -> State:
        count, errors = _slots(self.problem), self.problem.errors
        chosen = integer(xp.arange(count) * (errors.size // errors.group_size // count))
        inner = self._solver(chosen).start(x0, memory)
        return State(
            reason=inner.reason,
            evals=inner.evals,
            inner=inner,
            chosen=chosen,
            last_active=xp.zeros_like(chosen),
            checked=xp.zeros((), bool),
            redirections=integer(0),
        )

    def step(self, state: State) -> State:
        inner = state.inner._replace(reason=state.reason)
        goal = self._solver(state.chosen).goal
        x = stages.next_x(goal, inner)
        zero = xp.zeros((), x.dtype)
        passed = _Check(state.chosen[: _cells(self.problem)], zero, zero)
        check = when(~state.checked, lambda _: _check(self.problem, x, state.chosen), passed)
        missed = ~(check.maximum <= check.seen) & ~xp.isnan(check.seen)
        first = inner.is_at(Stage.START) | (inner.is_at(Stage.BEGIN_CYCLE))
        known = stages.is_known(goal, inner) & ~missed
        state = when(missed | (first & ~known), partial(self._renewed, check.worst), state)

        solver, again = self._solver(state.chosen), missed & ~first
        x = xp.where(again, inner.point.x, x)
        trial, evals, _ = evaluation.in_full(solver.goal, x, inner, known)
        inner = inner._replace(evals=inner.evals + evals)
        redirects = again & self._is_blocked(check, state)

        def retake(inner: Inner) -> Inner:
            return select(redirects, stages.retake(trial, inner), inner._replace(point=trial))

        def use(inner: Inner) -> Inner:
            return stages.use(solver.goal, trial, solver.offered(trial, inner))

        inner = solver.settled(either(again, retake, use, inner))
        same_point = inner.iterations == state.inner.iterations
        return state._replace(
            reason=inner.reason,
            evals=inner.evals,
            inner=inner,
            checked=again & ~redirects,
            redirections=same_point * (state.redirections + redirects),
            last_active=xp.where(self._holds(inner), inner.evals, state.last_active),
        )

    def _is_blocked(self, check: _Check, state: State) -> Array:
        """Whether an error outside the set has spoilt a step, which a new direction would mend."""
        inner = state.inner
        spoilt = check.maximum - check.seen > inner.search.predicted / 2 + inner.search.rounding
        searching = inner.is_at(Stage.LINE_SEARCH)
        smooth = inner.cycle.smoothing.p < xp.inf  # whose objective changes with the set
        return searching & spoilt & ~smooth & (state.redirections < _MOST_REDIRECTIONS)

    def _holds(self, inner: Inner) -> Array:
        """By slot: whether it is active, or the worst at the current point."""
        problem, rows = reduced(self.problem), inner.direction.active.rows
        rows = xp.where(rows < problem.num_objectives, rows, -1)
        rows = xp.append(rows, xp.argmax(problem.magnitudes(inner.point.errors)))
        slots = xp.where(rows < 0, -1, rows % problem.errors.size // problem.errors.group_size)
        return xp.any(slots[:, None] == xp.arange(_slots(self.problem)), axis=0)

    def _renewed(self, worst: Array, state: State) -> State:
        places = xp.argsort(xp.argsort(state.last_active, stable=True))
        free = places < len(worst)
        return state._replace(
            chosen=xp.where(free, worst[xp.minimum(places, len(worst) - 1)], state.chosen),
            last_active=xp.where(free, 0, state.last_active),
        )

    def result(self, state: State) -> Result:
        """With all the errors, and with the multipliers in their places among them."""
        problem, inner = self.problem, state.inner._replace(reason=state.reason)
        point, (weights, of_constraints) = inner.point, inner.direction.multipliers
        errors, rows, weights = _on_all(problem, inner.best.x, point.x, state.chosen, weights)
        whole = inner._replace(
            best=inner.best._replace(errors=errors, value=problem.value(errors)),
            point=point._replace(objective=point.objective._replace(values=rows)),
            direction=inner.direction._replace(multipliers=(weights, of_constraints)),
        )
        return Default(problem, self.limits).result(whole)

    def snapshot(self, state: State) -> Snapshot:
        return self._solver(state.chosen).snapshot(state.inner)


@always_compiled
def _check(problem: Problem, x: Array, chosen: Array) -> _Check:
    """An error that is NaN counts as the worst."""
    heights = (
        problem.magnitudes(problem.errors(x)).reshape(-1, problem.errors.group_size).max(axis=1)
    )
    count, cells = len(heights), _cells(problem)
    width = -(-count // cells)
    by_cell = xp.pad(heights, (0, cells * width - count), constant_values=-xp.inf)
    worst = xp.argmax(by_cell.reshape(cells, width), axis=1) + width * xp.arange(cells)
    worst = integer(xp.minimum(worst, count - 1))
    return _Check(worst, xp.max(heights[worst]), xp.max(heights[chosen]))


@always_compiled
def _on_all(
    problem: Problem, best: Array, point: Array, chosen: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The errors at the ``best`` point; the rows at the current one, and their multipliers."""
    errors, at_point = jax.lax.map(problem.errors, xp.stack([best, point]))
    group = problem.errors.group_size
    weights = weights.reshape(-1, len(chosen), group)
    spread = xp.zeros((len(weights), len(errors) // group, group), weights.dtype)
    return errors, problem.rows(at_point), spread.at[:, chosen].add(weights).ravel()
