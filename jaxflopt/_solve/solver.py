"""Assembling a solve: choose the algorithm, run its loop, and shape the answer."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt import _derivatives
from jaxflopt._core.arrays import integer
from jaxflopt._methods import relay
from jaxflopt._methods.common import Algorithm, Limits, Result, Snapshot, stop_if
from jaxflopt._methods.default.loop import Default
from jaxflopt._methods.flopt2.loop import Report
from jaxflopt._methods.limited_memory.loop import Large
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2, LimitedMemory, Method
from jaxflopt._problem.inputs import are_sound
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason
from jaxflopt._solve import kernel as _kernel
from jaxflopt._solve import progress as _progress
from jaxflopt._solve.call import Call, Inputs, Task
from jaxflopt._solve.layout import flatten
from jaxflopt._solve.solution import Solution

UNLIMITED = 2**31 - 2**20  # evaluations

_TOL = 4e-11
_MOST_DENSE_VARIABLES = 4000
_MOST_DENSE_ENTRIES = 2 * 10**8


class Solver:
    """A call, traced. Its methods are pure functions, for the caller to compile."""

    def __init__(self, call: Call) -> None:
        self.call = call
        self.problem, x0, self.layout = flatten(call)
        # The loop is never differentiated: ``_derivatives`` supplies the derivatives.
        inputs = call.inputs
        problem, self.x0, method, tol, max_evals, self.memory = jax.lax.stop_gradient(
            (self.problem, x0, inputs.method, inputs.tol, inputs.max_evals, inputs.memory)
        )
        self.algorithm = _choose(problem, method, tol, max_evals)
        self.reason = _first_reason(problem, method, tol)

    def start(self) -> Any:
        state = self.algorithm.start(self.x0, self.memory)
        return state._replace(reason=stop_if(True, state.reason, self.reason))

    def advance(self, state: Any, until: Array | None = None) -> Any:
        """Run to the end, or ``until`` that many evaluations have been made."""

        def unfinished(state: Any) -> Array:
            running = state.reason == Reason.RUNNING
            return running if until is None else running & (state.evals < until)

        def step(algorithm: Algorithm, state: Any) -> Any:
            state = algorithm.step(state)
            if self.call.task.progress:
                jax.debug.callback(_progress.show, algorithm.snapshot(state))
            return state

        def loop(algorithm: Algorithm, state: Any) -> Any:
            return jax.lax.while_loop(unfinished, partial(step, algorithm), state)

        if isinstance(self.algorithm, relay.Relay):
            state = self.algorithm.advance(state, loop)
        else:
            state = loop(self.algorithm, state)
        if self.call.task.progress:
            jax.debug.callback(_progress.finish, self.snapshot(state))
        return state

    def snapshot(self, state: Any) -> Snapshot:
        return self.algorithm.snapshot(state)

    def run(self) -> Result:
        return _kernel.fused(lambda: self.algorithm.result(self.advance(self.start())))

    def solution(self, result: Result) -> Solution:
        return self.layout.solution(self.problem, _derivatives.attach(self.problem, result))


@partial(jax.jit, static_argnums=0)
def solve(task: Task, inputs: Inputs) -> Solution:
    solver = Solver(Call(task, inputs))
    return solver.solution(solver.run())


def _choose(
    problem: Problem, method: Method | None, tol: Any, max_evals: Any
) -> Algorithm | relay.Relay:
    def limits(budget: int) -> Limits:
        return Limits(
            jnp.asarray(max(_TOL, 16 * problem.eps) if tol is None else tol, problem.lower.dtype),
            integer(min(budget, UNLIMITED) if max_evals is None else max_evals),
        )

    if isinstance(method, Flopt2 | FiaccoMcCormick):
        return Report(problem, limits(UNLIMITED), _fitted(method, problem))
    if isinstance(method, LimitedMemory):
        return Large(problem, limits(100_000 * problem.gradient_cost), method)
    if problem.is_large:
        return _choose(problem, LimitedMemory(), tol, max_evals)
    dense = relay.Relay if relay.suits(problem) else Default
    return dense(problem, limits((2000 + 100 * problem.size) * problem.jacobian_cost))


def _fitted(method: Flopt2 | FiaccoMcCormick, problem: Problem) -> Flopt2 | FiaccoMcCormick:
    """The settings in the problem's precision, once they are known to fit its size."""
    n, name = problem.size, type(method).__name__
    transformed = problem.errors.size * (problem.num_constraints + 2 * n * problem.bounded)
    if n > _MOST_DENSE_VARIABLES or max(problem.entries, transformed) > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"method {name} holds dense matrices, and {n} variables with {problem.errors.size} "
            "errors are too many for it; use method=None or LimitedMemory()"
        )
    method = jax.tree.map(lambda leaf: jnp.asarray(leaf, problem.lower.dtype), method)
    allowed: dict[str, list[tuple[int, ...]]] = {"eps": [(), (n,)], "hessian": [(n, n)]}
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if value is not None and np.shape(value) not in allowed.get(field.name, [()]):
            raise ValueError(
                f"{field.name} of method {name} has shape {np.shape(value)}, but with {n} "
                f"variables it must have shape {allowed.get(field.name, [()])[-1]}"
            )
    return method


def _first_reason(problem: Problem, method: Method | None, tol: Any) -> Array:
    """A wrong value that was traced could not be refused; it ends the run before it starts."""
    reason = integer(Reason.RUNNING)
    if problem.bounded:
        crossed = ~jnp.all(are_sound(problem.lower, problem.upper))
        reason = stop_if(crossed, Reason.CROSSED_BOUNDS, reason)
    if problem.p is not None:
        reason = stop_if(~((problem.p >= 1) & (problem.p < jnp.inf)), Reason.BAD_SETTING, reason)
    if tol is not None:
        reason = stop_if(~((jnp.asarray(tol) > 0) & (tol < 1)), Reason.BAD_SETTING, reason)
    if method is not None:
        reason = stop_if(~method._is_sound(), Reason.BAD_SETTING, reason)
    return reason
