"""What every method takes, keeps and returns."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxflopt._core.arrays import integer, put, when
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason


class Limits(NamedTuple):
    tol: Array
    max_evals: Array


class Best(NamedTuple):
    """The best point seen: the lowest feasible one, or else the one nearest to feasible."""

    x: Array
    errors: Array
    value: Array
    violation: Array
    feasible: Array

    @classmethod
    def at(
        cls, problem: Problem, x: Array, errors: Array, rows: Array, feasible: Any = False
    ) -> "Best":
        """A candidate, from the errors and the constraint ``rows`` at ``x``."""
        return cls(
            x, errors, problem.value(errors), problem.violation(x, rows), jnp.asarray(feasible)
        )

    @classmethod
    def none(cls, problem: Problem, x: Array) -> "Best":
        dtype = jnp.result_type(x, 1j) if problem.errors.is_complex else x.dtype
        nan = jnp.full((), jnp.nan, x.dtype)
        return cls(x, jnp.full(problem.errors.size, jnp.nan, dtype), nan, nan, jnp.zeros((), bool))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.violation)

    def offer(self, other: "Best") -> "Best":
        """Whichever is better; on a tie, this one."""
        lower = jnp.where(
            other.feasible, other.value < self.value, other.violation < self.violation
        )
        better = jnp.where(other.feasible == self.feasible, lower, other.feasible)
        return when(other.finite & (better | ~self.finite), lambda _: other, self)


class Multipliers(NamedTuple):
    """The Lagrangian is ``objective @ rows - ineq @ g - eq @ h - bounds @ (x - bound)``."""

    objective: Array
    ineq: Array
    eq: Array
    bounds: Array

    @classmethod
    def of(
        cls, problem: Problem, x: Array, by_row: tuple[Array, Array], gradient: Array, held: Any
    ) -> "Multipliers":
        """From those of the one-sided rows, and the gradient that the ``held`` bounds balance."""
        ineq, above, below = problem.split(by_row[1])
        bounds = jnp.zeros_like(x)
        if problem.bounded:
            at_lower, at_upper = (held | (problem.room(x) <= 0)).reshape(2, -1)
            bounds = jnp.where(jnp.where(gradient > 0, at_lower, at_upper), gradient, 0)
        return cls(by_row[0], ineq, below - above, bounds)


class Result(NamedTuple):
    """A method's answer, still flat."""

    best: Best
    multipliers: Multipliers
    optimality: Array
    reason: Array
    evals: Array
    history: Array
    sizes: Array  # of the variables
    closeness: Array  # an error this near the maximum is tied with it
    memory: Array | None = None  # what a warm start can use

    @classmethod
    def untested(
        cls, problem: Problem, best: Best, reason: Array, evals: Array, history: Array
    ) -> "Result":
        """For a point of which nothing more is known: the worst error takes all the weight."""
        x = best.x
        rows = problem.rows(best.errors) if problem.p is None else jnp.zeros(1, x.dtype)
        worst = (jnp.arange(len(rows)) == jnp.argmax(rows)).astype(x.dtype)
        by_row = (worst, jnp.zeros(problem.num_constraints, x.dtype))
        multipliers = Multipliers.of(problem, x, by_row, jnp.zeros_like(x), False)
        inf, zero = (jnp.full((), value, x.dtype) for value in (jnp.inf, 0))
        return cls(best, multipliers, inf, reason, evals, history, jnp.ones_like(x), zero)


class Snapshot(NamedTuple):
    """Where a run stands, for those who watch it."""

    cycle: Array
    p: Array
    iterations: Array
    evals: Array
    kept: Array
    objective: Array
    maximum: Array  # at the best point so far
    x: Array


class Algorithm(Protocol):
    """A method bound to a problem. Its state is a tree of named tuples of arrays, with the fields
    ``reason``, which is ``Reason.RUNNING`` until the end, and ``evals``."""

    def start(self, x0: Array, memory: Array | None) -> Any:
        """The first state."""

    def step(self, state: Any) -> Any:
        """Evaluate one point, and choose the next."""

    def result(self, state: Any) -> Result:
        """The answer, or the best so far if the run is not over."""

    def snapshot(self, state: Any) -> Snapshot: ...


def empty_history(cycles: int, x: Array) -> Array:
    return jnp.full((cycles, 4 + 2 * len(x)), jnp.nan, x.dtype)


def record(
    history: Array,
    cycle: Array,
    *,
    p: Any,
    evaluations: Any,
    kept: Any,
    objective: Any,
    minimiser: Array,
    estimate: Array,
) -> Array:
    """``history`` with the row of one cycle filled in, in the layout that ``History`` reads."""
    numbers = jnp.array([p, evaluations, kept, objective], history.dtype)
    return put(history, cycle, jnp.concatenate([numbers, minimiser, estimate]))


def stop_if(condition: Array | bool, reason: Any, current: Array) -> Array:
    """``reason``, if the condition holds and nothing else has ended the run."""
    return integer(jnp.where(condition & (current == Reason.RUNNING), reason, current))


def has_run_away(x: Array, value: Array, typical: Array) -> Array:
    """Whether a variable's start is lost in its rounding, or the value is about to overflow."""
    limits = jnp.finfo(x.dtype)
    return jnp.any(jnp.abs(x) > 100 * typical / limits.eps) | (value < -(limits.max**0.5))
