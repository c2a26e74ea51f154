"""Asking for no more than the stage needs, once Jacobians have cost enough to be worth saving.

A trial step may be refused, so its values come first. A probe of the optimality test needs only the
gradient of the Lagrangian. Each of those is one evaluation, and keeps the current point's slopes.
"""

import math
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import integer
from jaxflopt._core.control import Field, either, when
from jaxflopt._core.executor import xp
from jaxflopt._methods.default import model, stages
from jaxflopt._methods.default.model import Goal, Linearisation, Point
from jaxflopt._methods.default.state import Stage, State
from jaxflopt._problem.cost import Cost
from jaxflopt._problem.problem import Linear, Problem

_COSTLY = 1e-3  # seconds for a Jacobian: a few times what a second call adds to a step
_LEAST_PASSES = 8  # in a Jacobian, since a gradient takes about as long as three
_SPARED = 0.25  # of the points: about so many are probes, or trials that are refused


class Trial(NamedTuple):
    point: Point
    evals: Field  # that it took
    has_slopes: Field  # of its own


def saves_from(problem: Problem) -> int | None:
    """The evaluations after which the Jacobians that could have been spared have taken as long as
    compiling the other programs will. None if they are cheap."""
    if problem.p is not None or problem.is_simulated or problem.jacobian_cost < _LEAST_PASSES:
        return None
    cost = Cost.of(problem)
    if cost.jacobian < _COSTLY or problem.gradient_cost > 1:
        return None
    return math.ceil(cost.compiling / (_SPARED * cost.jacobian)) * problem.jacobian_cost


def in_full(goal: Goal, x: Array, state: State, known: Array) -> Trial:
    """With its Jacobian, which costs nothing if ``x`` is ``known`` to be the current point."""
    found = model.evaluate(goal.problem, x, state.cycle.smoothing, state.point, known)
    return Trial(_point(goal, x, found, state), integer(~known * goal.cost), xp.ones((), bool))


def as_needed(goal: Goal, x: Array, state: State, saving: Array) -> Trial:
    searching = saving & state.is_at(Stage.LINE_SEARCH)
    probing = saving & state.is_at(Stage.TEST)

    def first_look(trial: Trial) -> Trial:
        rows = (state.point.errors, state.point.objective, state.point.constraints)
        found = either(probing, partial(_probe, goal, x, state), partial(_values, goal, x), rows)
        return trial._replace(point=_point(goal, x, found, state), evals=1)

    def completed(trial: Trial) -> Trial:
        full = in_full(goal, x, state, stages.is_known(goal, state))
        return full._replace(evals=full.evals + trial.evals)

    trial = Trial(state.point, evals=integer(0), has_slopes=xp.zeros((), bool))
    trial = when(searching | probing, first_look, trial)
    suffices = probing | (searching & ~stages.accepts(goal, trial.point, state))
    return when(~suffices, completed, trial)


def _point(goal: Goal, x: Array, found: Linearisation, state: State) -> Point:
    return model.point_of(goal, x, found, state.cycle.smoothing, state.scales)


def _values(goal: Goal, x: Array, current: Linearisation) -> Linearisation:
    return _with_values(goal.problem, *goal.problem.evaluate(x), current)


def _probe(goal: Goal, x: Array, state: State, current: Linearisation) -> Linearisation:
    """Every error's slopes take on the change of the Lagrangian's gradient. Their multipliers sum
    to 1, so that is the change which the test then finds."""
    errors, rows, gradient = goal.problem.lagrangian_gradient(x, state.direction.multipliers)
    errors, objective, constraints = _with_values(goal.problem, errors, rows, current)
    jacobian = objective.jacobian + (gradient - state.balance.gradient)[None]
    return errors, objective._replace(jacobian=jacobian), constraints


def _with_values(
    problem: Problem, errors: Array, constraints: Array, current: Linearisation
) -> Linearisation:
    objective = Linear(problem.rows(errors), current[1].jacobian)
    return errors, objective, Linear(constraints, current[2].jacobian)
