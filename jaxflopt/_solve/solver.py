"""Assembling a solve: choose the algorithm, run its loop, and shape the answer."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxflopt import _derivatives
from jaxflopt._core import control
from jaxflopt._core.arrays import integer
from jaxflopt._core.executor import xp
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._methods import hybrid
from jaxflopt._methods.common import Algorithm, Limits, Result, Snapshot, Stepping, stop_if
from jaxflopt._methods.default import working_set
from jaxflopt._methods.default.algorithm import Default
from jaxflopt._methods.flopt2.procedure import Cycles
from jaxflopt._methods.limited_memory.outer import MethodOfMultipliers
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2, LimitedMemory, Method
from jaxflopt._problem.inputs import are_sound
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason
from jaxflopt._solve import kernel
from jaxflopt._solve.call import Inputs
from jaxflopt._solve.solution import Solution
from jaxflopt._solve.tracing import Traced

Show = Callable[[Snapshot], None]

UNLIMITED = 2**31 - 2**20  # evaluations: what the counter holds, less room for one more step

_TOL = 4e-11  # eps^(2/3), which leaves a third of the digits to the function's own rounding
# Beyond either of these, the report's methods would take gigabytes.
_MOST_DENSE_VARIABLES, _MOST_DENSE_ENTRIES = 4000, 2 * 10**8


class Solver:
    """An algorithm bound to a call. Its methods are pure functions, for either executor."""

    def __init__(self, traced: Traced, inputs: Inputs) -> None:
        self.traced = traced
        self.problem, x0 = traced.flatten(inputs)
        # The loop is never differentiated: ``_derivatives`` supplies the derivatives.
        problem, self.x0, method, tol, max_evals, memory = control.stop_gradient(
            (self.problem, x0, inputs.method, inputs.tol, inputs.max_evals, inputs.memory)
        )
        self.memory = None if memory is None else xp.asarray(memory)
        self.algorithm = _choose(problem, method, tol, max_evals)
        self.reason = _first_reason(problem, method, tol)

    def start(self, x0: Array | None = None) -> PyTree:
        """From the call's own start, unless given another."""
        point = (self.x0, self.memory) if x0 is None else (x0, None)
        state = self.algorithm.start(*point)
        return state._replace(reason=stop_if(True, state.reason, self.reason))

    def advance(
        self, state: PyTree, until: Array | None = None, show: Show | None = None
    ) -> PyTree:
        """The compiled loop: to the end, or ``until`` that many evaluations have been made."""

        def unfinished(state: PyTree) -> Array:
            running = state.reason == Reason.RUNNING
            return running if until is None else running & (state.evals < until)

        def step(algorithm: Stepping, state: PyTree) -> PyTree:
            state = algorithm.step(state)
            if show:
                jax.debug.callback(show, algorithm.snapshot(state))
            return state

        def loop(algorithm: Stepping, state: PyTree) -> PyTree:
            # A minimax step calls the user's functions in a branch, from which nothing is hoisted.
            is_minimax = isinstance(algorithm, Default) and self.problem.p is None
            repeat = (
                kernel.unhoisted_loop
                if is_minimax and not self.traced.varying
                else control.while_loop
            )
            return repeat(unfinished, partial(step, algorithm), state)

        return self.algorithm.advance(state, loop)

    def solve(self, show: Show | None = None, finish: Show | None = None) -> Solution:
        """The whole solve as one program, which can be differentiated."""

        def run() -> Result:
            state = self.advance(self.start(), show=show)
            if finish:
                jax.debug.callback(finish, self.algorithm.snapshot(state))
            return self.algorithm.result(state)

        return self.solution(self.fused(run))

    def solution(self, result: Result) -> Solution:
        return self.traced.layout.solution(self.problem, _derivatives.attach(self.problem, result))

    def fused(self, function: Callable[[], Any]) -> Any:
        if self.traced.single_kernel:
            return kernel.fused(function)
        is_vectorised = jax.default_backend() != "cpu" and not self.traced.varying
        return function() if is_vectorised else kernel.lane_by_lane(function)


def default_tol(eps: float) -> float:
    return max(_TOL, 16 * eps)


def tolerance(problem: Problem, tol: Numeric) -> Array:
    return xp.asarray(default_tol(problem.eps) if tol is None else tol, problem.lower.dtype)


def _choose(problem: Problem, method: Method | None, tol: Numeric, max_evals: Numeric) -> Algorithm:
    def limits(budget: int) -> Limits:
        most = min(budget, UNLIMITED) if max_evals is None else max_evals
        return Limits(tol=tolerance(problem, tol), max_evals=integer(most))

    if isinstance(method, Flopt2 | FiaccoMcCormick):
        return Cycles(problem, limits(UNLIMITED), _fitted(method, problem))
    if isinstance(method, LimitedMemory):
        return MethodOfMultipliers(problem, limits(100_000 * problem.gradient_cost), method)
    dense = limits((2000 + 100 * problem.size) * problem.jacobian_cost)
    if working_set.suits(problem):
        return working_set.WorkingSet(problem, dense)
    if problem.is_large:
        return _choose(problem, LimitedMemory(), tol, max_evals)
    return (hybrid.Hybrid if hybrid.suits(problem) else Default)(problem, dense)


def _fitted(method: Flopt2 | FiaccoMcCormick, problem: Problem) -> Flopt2 | FiaccoMcCormick:
    """The settings in the problem's precision, once they are known to fit its size."""
    n, name = problem.size, type(method).__name__
    transformed = problem.errors.size * (problem.num_constraints + 2 * n * problem.bounded)
    if n > _MOST_DENSE_VARIABLES or max(problem.entries, transformed) > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"method {name} holds dense matrices, and {n} variables with {problem.errors.size} "
            "errors are too many for it; use method=None or LimitedMemory()"
        )
    method = jax.tree.map(lambda leaf: xp.asarray(leaf, problem.lower.dtype), method)
    allowed: dict[str, list[tuple[int, ...]]] = {"eps": [(), (n,)], "hessian": [(n, n)]}
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if value is not None and np.shape(value) not in allowed.get(field.name, [()]):
            raise ValueError(
                f"{field.name} of method {name} has shape {np.shape(value)}, but with {n} "
                f"variables it must have shape {allowed.get(field.name, [()])[-1]}"
            )
    return method


def _first_reason(problem: Problem, method: Method | None, tol: Numeric) -> Array:
    """A wrong value that was traced could not be refused; it ends the run before it starts."""
    reason = integer(Reason.RUNNING)
    if problem.bounded:
        crossed = ~xp.all(are_sound(problem.lower, problem.upper))
        reason = stop_if(crossed, Reason.CROSSED_BOUNDS, reason)
    if problem.p is not None:
        reason = stop_if(~((problem.p >= 1) & (problem.p < xp.inf)), Reason.BAD_SETTING, reason)
    if tol is not None:
        reason = stop_if(~((xp.asarray(tol) > 0) & (tol < 1)), Reason.BAD_SETTING, reason)
    if method is not None:
        reason = stop_if(~method._is_sound(), Reason.BAD_SETTING, reason)
    return reason
