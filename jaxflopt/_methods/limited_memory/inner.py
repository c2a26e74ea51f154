"""The minimisers for one cycle. They see variables and an objective of about size 1."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from jaxflopt._core import cubic_search
from jaxflopt._core.arrays import all_finite, largest, quotient, select
from jaxflopt._core.control import Field, when
from jaxflopt._core.executor import always_compiled, xp
from jaxflopt._core.types import PyTree
from jaxflopt._methods.limited_memory.lagrangian import Lagrangian
from jaxflopt._methods.limited_memory.trial import all_rows, split_rows
from jaxflopt._problem.problem import Problem

_FIRST_STEP = 0.1  # of a variable's size, which one growth of the line search makes whole
_LONGEST_STEP = 10.0  # times that size: curvature met so far says nothing of further away
_MOST_TRIALS = 30  # by which a step has shrunk to nothing


class Box(NamedTuple):
    lower: Array
    upper: Array

    @classmethod
    def of(cls, problem: Problem, typical: Array) -> "Box":
        return cls(problem.lower / typical, problem.upper / typical)

    def clip(self, u: Array) -> Array:
        return xp.clip(u, self.lower, self.upper)

    def free(self, u: Array, move: Array) -> Array:
        """``move`` without the components that a bound blocks."""
        return xp.where(xp.where(move < 0, u <= self.lower, u >= self.upper), 0, move)


def unscaled(problem: Problem, typical: Array, u: Array) -> Array:
    """A variable on its scaled bound is put exactly on the true one."""
    box, x = Box.of(problem, typical), u * typical
    if problem.bounded:
        x = xp.where(u <= box.lower, problem.lower, xp.where(u >= box.upper, problem.upper, x))
    return problem.clip(x)


class Objective(NamedTuple):
    """The function that a cycle minimises, for an optimiser with a line search of its own."""

    problem: Problem
    lagrangian: Lagrangian
    typical: Array
    unit: Array

    def __call__(self, u: Array) -> Array:
        both, _ = all_rows(self.problem, unscaled(self.problem, self.typical, u))
        return self.lagrangian(*split_rows(self.problem, both))[0] / self.unit


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Optax:
    """An Optax optimiser. It is written in JAX, so its steps are compiled under both executors."""

    optimizer: Any

    @always_compiled
    def init(self, u: Array) -> PyTree:
        return self.optimizer.init(u)

    @always_compiled
    def update(
        self, gradient: Array, memory: PyTree, u: Array, value: Array, objective: Objective
    ) -> tuple[Array, PyTree, PyTree]:
        """The step, the new memory, and the evaluations that it made by itself."""
        import optax

        step, memory = optax.with_extra_args_support(self.optimizer).update(
            gradient, memory, u, value=value, grad=gradient, value_fn=objective.__call__
        )
        searches = optax.tree.get_all_with_path(memory, "num_linesearch_steps")
        return step, memory, sum(count for _, count in searches)


@functools.cache
def _lbfgs(memory: int) -> _Optax:
    import optax  # slow to import, and of no use to the other methods

    return _Optax(optax.scale_by_lbfgs(memory))


class Sample(NamedTuple):
    """The objective at one trial."""

    value: Array
    gradient: Array
    rounding: Array  # of the value


class Step(NamedTuple):
    """What a minimiser made of a sample."""

    state: PyTree
    moved: Array  # whether the trial is now the current point
    stuck: Array
    evals: Array | int  # that it made by itself


class Inner(Protocol):
    def start(self, u: Array) -> PyTree:
        """A state whose first trial is ``u``."""

    def trial(self, state: PyTree, box: Box) -> Array: ...

    def step_length(self, state: PyTree) -> Array: ...

    def advance(self, state: PyTree, box: Box, sample: Sample, objective: Objective) -> Step: ...


class _Descent(NamedTuple):
    u: Array
    direction: Array
    search: cubic_search.Search
    trials: Field  # in this search; -1 before the first
    memory: PyTree


class ProjectedLbfgs:
    """Optax's L-BFGS on the free variables, with Fletcher's search along the projected path."""

    def __init__(self, memory: int) -> None:
        self.lbfgs = _lbfgs(memory)

    def start(self, u: Array) -> _Descent:
        zero = xp.zeros((), u.dtype)
        search = cubic_search.begin(zero, zero, zero)
        return _Descent(
            u=u,
            direction=xp.zeros_like(u),
            search=search,
            trials=xp.int32(-1),
            memory=self.lbfgs.init(u),
        )

    def trial(self, state: _Descent, box: Box) -> Array:
        return box.clip(state.u + state.search.step * state.direction)

    def step_length(self, state: _Descent) -> Array:
        return state.search.step

    def advance(self, state: _Descent, box: Box, sample: Sample, objective: Objective) -> Step:
        u, before = self.trial(state, box), state.search
        slope = sample.gradient @ box.free(u, state.direction)
        # Where rounding hides the change of value, the slopes at both ends still tell it.
        hidden = xp.abs(sample.value - before.value) <= sample.rounding
        change = xp.where(
            hidden, before.step * (before.slope + slope) / 2, sample.value - before.value
        )
        search, moved, accepted = cubic_search.judge(
            before._replace(value=0 * change), change, slope
        )
        first = state.trials < 0
        accepted |= moved & (state.trials >= _MOST_TRIALS // 2)
        state = state._replace(
            u=xp.where(moved, u, state.u),
            search=search._replace(value=xp.where(moved, sample.value, before.value)),
            trials=state.trials + 1,
        )
        state = when(accepted | first, functools.partial(self._aim, box, sample, objective), state)
        stuck = (state.trials >= _MOST_TRIALS) | ~(state.search.first_slope < 0)
        return Step(state, moved | first, stuck, 0)

    def _aim(self, box: Box, sample: Sample, objective: Objective, state: _Descent) -> _Descent:
        u, steepest = state.u, box.free(state.u, -sample.gradient)
        direction, memory, _ = self.lbfgs.update(
            -steepest, state.memory, u, sample.value, objective
        )
        direction = box.free(u, xp.where(steepest == -sample.gradient, -direction, 0))
        sound = (direction @ steepest > 0) & all_finite(direction)
        direction = xp.where(sound, direction, steepest)
        state = when(
            ~sound,
            lambda state: state._replace(memory=self.lbfgs.init(u)),
            state._replace(memory=memory),
        )
        reach = largest(direction / xp.maximum(xp.abs(u), 1))
        informed = sound & (memory.count > 1)
        step = xp.where(
            informed, xp.minimum(1, _LONGEST_STEP / reach), quotient(_FIRST_STEP, reach)
        )
        search = cubic_search.begin(sample.value, -direction @ steepest, step)
        return state._replace(direction=direction, search=search, trials=0)


class _Iterate(NamedTuple):
    u: Array
    last: Array  # the latest point that was finite
    memory: PyTree


class AnyOptax:
    """An optimiser of the caller's choice. Its steps are clipped to the bounds."""

    def __init__(self, optimizer: Any) -> None:
        self.optimizer = _Optax(optimizer)

    def start(self, u: Array) -> _Iterate:
        return _Iterate(u=u, last=u, memory=self.optimizer.init(u))

    def trial(self, state: _Iterate, box: Box) -> Array:
        return state.u

    def step_length(self, state: _Iterate) -> Array:
        return xp.ones((), state.u.dtype)

    def advance(self, state: _Iterate, box: Box, sample: Sample, objective: Objective) -> Step:
        u, gradient = state.u, -box.free(state.u, -sample.gradient)
        updates, memory, evals = self.optimizer.update(
            gradient, state.memory, u, sample.value, objective
        )
        finite = all_finite(sample.value, sample.gradient)
        onward = _Iterate(u=box.clip(u + updates), last=u, memory=memory)
        state = select(finite, onward, state._replace(u=(u + state.last) / 2))
        stuck = ~all_finite(state.u) | (xp.all(state.u == u) & xp.all(gradient == 0))
        return Step(state, finite, stuck, evals)
