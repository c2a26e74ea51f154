"""The default when a Jacobian costs as much as a whole solve by gradients.

The limited-memory path goes first, with a budget of a few Jacobians. If it has not converged by
then, as on an ill-conditioned problem, the dense solver takes over from its best point.
"""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.arrays import integer, select
from jaxflopt._core.control import when
from jaxflopt._core.executor import xp
from jaxflopt._core.types import PyTree
from jaxflopt._methods.common import UNUSED, Algorithm, Limits, Loop, Result, Snapshot
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.limited_memory.outer import MethodOfMultipliers
from jaxflopt._methods.settings import LimitedMemory
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

_COSTLY = 10**8  # elements that the passes of one Jacobian go through: about a tenth of a second
_LEAST_PASSES = 50  # so that the budget is some hundreds of gradients, which a solve needs
_BUDGET = 4  # Jacobians: a small part of what the dense solver would take


class State(NamedTuple):
    reason: Array
    evals: Array
    handed_over: Array
    first: PyTree
    second: PyTree


def suits(problem: Problem) -> bool:
    passes = problem.jacobian_cost
    cheap_gradient = problem.p is None and problem.gradient_cost == 1
    return cheap_gradient and passes >= _LEAST_PASSES and passes * problem.errors.work > _COSTLY


class Hybrid(Algorithm):
    """Two loops in turn, so that the first does not carry the Jacobian."""

    stages = MethodOfMultipliers.stages + Default.stages
    revision = MethodOfMultipliers.revision + Default.revision

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.max_evals = problem, limits.max_evals
        budget = xp.minimum(limits.max_evals, _BUDGET * problem.jacobian_cost)
        self.first = MethodOfMultipliers(
            problem, limits._replace(max_evals=budget), LimitedMemory()
        )
        self.second = Default(problem, limits)

    def start(self, x0: Array, memory: Array | None) -> State:
        first, second = self.first.start(x0, None), self.second.start(x0, None)
        return State(
            reason=first.reason,
            evals=first.evals,
            handed_over=xp.zeros((), bool),
            first=first,
            second=second,
        )

    def advance(self, state: State, loop: Loop) -> State:
        reason = xp.where(state.handed_over, state.first.reason, state.reason)
        first = loop(self.first, state.first._replace(reason=reason))
        failed = (first.reason != Reason.RUNNING) & (first.reason != Reason.CONVERGED)
        affordable = first.evals + self.problem.jacobian_cost <= self.max_evals
        due = failed & affordable & (state.reason == Reason.RUNNING) & ~state.handed_over

        def take_over(_: PyTree) -> PyTree:
            return self.second.start(first.best.x, None)._replace(
                evals=first.evals, best=first.best
            )

        handed_over = state.handed_over | due
        second = when(due, take_over, state.second)
        reason = integer(xp.where(handed_over, state.reason, Reason.STALLED))
        second = loop(self.second, second._replace(reason=reason))
        reason, evals = select(
            handed_over, (second.reason, second.evals), (first.reason, first.evals)
        )
        return State(
            reason=reason, evals=evals, handed_over=handed_over, first=first, second=second
        )

    def result(self, state: State) -> Result:
        first, second = self.first.result(state.first), self.second.result(state.second)
        missing = ((0, len(first.history) - len(second.history)), (0, 0))
        history = xp.pad(second.history, missing, constant_values=UNUSED)
        result = select(state.handed_over, second._replace(history=history, memory=None), first)
        return result._replace(reason=state.reason)

    def snapshot(self, state: State) -> Snapshot:
        first, second = self.first.snapshot(state.first), self.second.snapshot(state.second)
        second = second._replace(stage=second.stage + len(self.first.stages))
        return select(state.handed_over, second, first)
