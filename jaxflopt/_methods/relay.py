"""The default when a Jacobian costs as much as a whole solve by gradients.

The limited-memory path goes first, with a budget of a few Jacobians. If it has not converged by
then, as on an ill-conditioned problem, the dense solver takes over from its best point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import integer, select, when
from jaxflopt._methods.common import Algorithm, Limits, Result, Snapshot
from jaxflopt._methods.default.loop import Default
from jaxflopt._methods.limited_memory.loop import Large
from jaxflopt._methods.settings import LimitedMemory
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

_COSTLY = 10**8  # elements that the passes of one Jacobian go through
_LEAST_PASSES = 50
_BUDGET = 4  # Jacobians


class State(NamedTuple):
    reason: Array
    evals: Array
    handed_over: Array
    first: Any
    second: Any


def suits(problem: Problem) -> bool:
    passes = problem.jacobian_cost
    cheap_gradient = problem.p is None and problem.gradient_cost == 1
    return cheap_gradient and passes >= _LEAST_PASSES and passes * problem.errors.work > _COSTLY


class Relay:
    """Two ``common.Algorithm`` loops in turn, so that the first does not carry the Jacobian."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.max_evals = problem, limits.max_evals
        budget = jnp.minimum(limits.max_evals, _BUDGET * problem.jacobian_cost)
        self.first = Large(problem, limits._replace(max_evals=budget), LimitedMemory())
        self.second = Default(problem, limits)

    def start(self, x0: Array, memory: Array | None) -> State:
        first, second = self.first.start(x0, None), self.second.start(x0, None)
        return State(first.reason, first.evals, jnp.zeros((), bool), first, second)

    def advance(self, state: State, loop: Callable[[Algorithm, Any], Any]) -> State:
        """``loop`` runs an algorithm for as long as its state's reason and the caller allow."""
        reason = jnp.where(state.handed_over, state.first.reason, state.reason)
        first = loop(self.first, state.first._replace(reason=reason))
        failed = (first.reason != Reason.RUNNING) & (first.reason != Reason.CONVERGED)
        affordable = first.evals + self.problem.jacobian_cost <= self.max_evals
        due = failed & affordable & (state.reason == Reason.RUNNING) & ~state.handed_over

        def take_over(_: Any) -> Any:
            return self.second.start(first.best.x, None)._replace(
                evals=first.evals, best=first.best
            )

        handed_over = state.handed_over | due
        second = when(due, take_over, state.second)
        reason = integer(jnp.where(handed_over, state.reason, Reason.STALLED))
        second = loop(self.second, second._replace(reason=reason))
        ending = select(handed_over, (second.reason, second.evals), (first.reason, first.evals))
        return State(*ending, handed_over, first, second)

    def result(self, state: State) -> Result:
        first, second = self.first.result(state.first), self.second.result(state.second)
        missing = ((0, len(first.history) - len(second.history)), (0, 0))
        history = jnp.pad(second.history, missing, constant_values=jnp.nan)
        result = select(state.handed_over, second._replace(history=history, memory=None), first)
        return result._replace(reason=state.reason)

    def snapshot(self, state: State) -> Snapshot:
        first, second = self.first.snapshot(state.first), self.second.snapshot(state.second)
        return select(state.handed_over, second, first)
