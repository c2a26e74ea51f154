"""What every method takes, keeps and returns."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxflopt._core.arrays import integer, put
from jaxflopt._core.control import when
from jaxflopt._core.executor import xp
from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._problem.problem import Problem
from jaxflopt._problem.status import Reason

UNUSED = -1

_RUNNING = int(Reason.RUNNING)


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
        cls, problem: Problem, x: Array, errors: Array, rows: Array, feasible: Numeric = False
    ) -> "Best":
        """A candidate, from the errors and the constraint ``rows`` at ``x``."""
        value, violation = problem.value(errors), problem.violation(x, rows)
        return cls(x, errors, value=value, violation=violation, feasible=xp.asarray(feasible))

    @classmethod
    def none(cls, problem: Problem, x: Array) -> "Best":
        dtype = xp.result_type(x, 1j) if problem.errors.is_complex else x.dtype
        nan = xp.full((), xp.nan, x.dtype)
        errors = xp.full(problem.errors.size, xp.nan, dtype)
        return cls(x, errors, value=nan, violation=nan, feasible=xp.zeros((), bool))

    @property
    def finite(self) -> Array:
        return xp.isfinite(self.value) & xp.isfinite(self.violation)

    def offer(self, other: "Best", violation_price: Array | float = 0.0) -> "Best":
        """Whichever is better; on a tie, this one. Between feasible points, each unit of violation
        that the tolerance has let through counts as ``violation_price``."""
        fall = self.value - other.value + violation_price * (self.violation - other.violation)
        lower = xp.where(other.feasible, fall > 0, other.violation < self.violation)
        better = xp.where(other.feasible == self.feasible, lower, other.feasible)
        return when(other.finite & (better | ~self.finite), lambda _: other, self)


class Multipliers(NamedTuple):
    """The Lagrangian is ``objective @ rows - ineq @ g - eq @ h - bounds @ (x - bound)``."""

    objective: Array
    ineq: Array
    eq: Array
    bounds: Array


class Result(NamedTuple):
    """A method's answer, still flat."""

    best: Best
    multipliers: Multipliers
    optimality: Array
    reason: Array
    evals: Array
    history: Array
    sizes: Array  # of the variables
    variation: Array  # of what is minimised, over those sizes
    exact: Array  # whether all the errors vanish
    active: Array  # by row, in the order of ``Multipliers``; see ``activity``
    weak: Array  # those of them that are only just so
    width: Array  # for least pth: errors this near 0 are on a kink
    farthest: Array  # the variable that has grown most
    memory: Array | None = None  # what a warm start can use
    accuracy: Array | None = None  # with a simulator: how far above the optimum the value may be

    @classmethod
    def untested(
        cls, problem: Problem, best: Best, reason: Array, evals: Array, history: Array
    ) -> "Result":
        """For a point of which nothing more is known: the worst error takes all the weight."""
        x = best.x
        rows = problem.rows(best.errors) if problem.p is None else xp.zeros(1, x.dtype)
        worst = (xp.arange(len(rows)) == xp.argmax(rows)).astype(x.dtype)
        ineq, eq, _ = problem.split(xp.zeros(problem.num_constraints, x.dtype))
        multipliers = Multipliers(objective=worst, ineq=ineq, eq=eq, bounds=xp.zeros_like(x))
        active = xp.concatenate(multipliers) > 0
        return cls(
            best=best,
            multipliers=multipliers,
            optimality=xp.full((), xp.inf, x.dtype),
            reason=reason,
            evals=evals,
            history=history,
            sizes=xp.ones_like(x),
            variation=xp.zeros((), x.dtype),
            exact=xp.zeros((), bool),
            active=active,
            weak=xp.zeros_like(active),
            width=xp.zeros((), x.dtype),
            farthest=integer(0),
        )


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
    stage: Array  # its place in ``Algorithm.stages``
    step_length: Array  # of the line search's trial, as a multiple of its direction


class Algorithm(abc.ABC):
    """A method bound to a problem. Its state is a tree of named tuples of arrays, with the fields
    ``reason``, which is ``Reason.RUNNING`` until the end, and ``evals``.

    A checkpoint holds that state under an identifier of its layout, which changes by itself with
    the names, shapes and types of the fields and with the ``stages``. Raise ``revision`` if a field
    keeps all those and changes its meaning.
    """

    stages: tuple[str, ...]
    revision: int

    @abc.abstractmethod
    def start(self, x0: Array, memory: Array | None) -> PyTree:
        """The first state."""

    @abc.abstractmethod
    def advance(self, state: PyTree, loop: "Loop") -> PyTree:
        """``loop`` steps a method for as long as its state's reason and the caller allow."""

    @abc.abstractmethod
    def result(self, state: PyTree) -> Result:
        """The answer, or the best so far if the run is not over."""

    @abc.abstractmethod
    def snapshot(self, state: PyTree) -> Snapshot: ...


class Stepping(Algorithm):
    """An algorithm that is one loop."""

    @abc.abstractmethod
    def step(self, state: PyTree) -> PyTree:
        """Evaluate one point, and choose the next."""

    def advance(self, state: PyTree, loop: "Loop") -> PyTree:
        return loop(self, state)


Loop = Callable[[Stepping, Any], Any]


def empty_history(cycles: int, x: Array) -> Array:
    """Rows that are not used hold -1. NaN would stop a user who has ``jax.debug_nans`` on."""
    return xp.full((cycles, 4 + 2 * len(x)), UNUSED, x.dtype)


def record(
    history: Array,
    cycle: Array,
    *,
    p: Numeric,
    evaluations: Numeric,
    kept: Numeric,
    objective: Numeric,
    minimiser: Array,
    estimate: Array,
) -> Array:
    """``history`` with the row of one cycle filled in, in the layout that ``History`` reads."""
    numbers = xp.array([p, evaluations, kept, objective], history.dtype)
    return put(history, cycle, xp.concatenate([numbers, minimiser, estimate]))


def stop_if(condition: Array | bool, reason: Numeric, current: Array) -> Array:
    """``reason``, if the condition holds and nothing else has ended the run."""
    return integer(xp.where(condition & (current == _RUNNING), integer(reason), current))
