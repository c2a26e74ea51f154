"""The minimisers for one cycle. They see variables and an objective of about size 1."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import optax
from jax import Array

from jaxflopt._core import line_search
from jaxflopt._core.arrays import Field, all_finite, largest, quotient, select, when

_FIRST_STEP = 0.1
_LONGEST_STEP = 10.0
_MOST_TRIALS = 30


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, u: Array) -> Array:
        return jnp.clip(u, self.lower, self.upper)

    def free(self, u: Array, move: Array) -> Array:
        """``move`` without the components that a bound blocks."""
        return jnp.where(jnp.where(move < 0, u <= self.lower, u >= self.upper), 0, move)


class Sample(NamedTuple):
    """The objective at one trial."""

    value: Array
    gradient: Array
    rounding: Array  # of the value


class Step(NamedTuple):
    """What a minimiser made of a sample."""

    state: Any
    moved: Array  # whether the trial is now the current point
    stuck: Array
    evals: Array | int  # that it made by itself


class Inner(Protocol):
    def start(self, u: Array) -> Any:
        """A state whose first trial is ``u``."""

    def trial(self, state: Any, box: Box) -> Array: ...

    def advance(
        self, state: Any, box: Box, sample: Sample, objective: Callable[[Array], Array]
    ) -> Step: ...


class _Descent(NamedTuple):
    u: Array
    direction: Array
    search: line_search.Search
    trials: Field  # in this search; -1 before the first
    memory: Any


class ProjectedLbfgs:
    """Optax's L-BFGS on the free variables, with Fletcher's search along the projected path."""

    def __init__(self, memory: int) -> None:
        self.lbfgs = optax.scale_by_lbfgs(memory)

    def start(self, u: Array) -> _Descent:
        zero = jnp.zeros((), u.dtype)
        search = line_search.begin(zero, zero, zero)
        return _Descent(u, jnp.zeros_like(u), search, jnp.int32(-1), self.lbfgs.init(u))

    def trial(self, state: _Descent, box: Box) -> Array:
        return box.clip(state.u + state.search.step * state.direction)

    def advance(
        self, state: _Descent, box: Box, sample: Sample, objective: Callable[[Array], Array]
    ) -> Step:
        u, before = self.trial(state, box), state.search
        slope = sample.gradient @ box.free(u, state.direction)
        # Where rounding hides the change of value, the slopes at both ends still tell it.
        hidden = jnp.abs(sample.value - before.value) <= sample.rounding
        change = jnp.where(
            hidden, before.step * (before.slope + slope) / 2, sample.value - before.value
        )
        search, moved, accepted = line_search.judge(
            before._replace(value=0 * change), change, slope
        )
        first = state.trials < 0
        accepted |= moved & (state.trials >= _MOST_TRIALS // 2)
        state = state._replace(
            u=jnp.where(moved, u, state.u),
            search=search._replace(value=jnp.where(moved, sample.value, before.value)),
            trials=state.trials + 1,
        )
        state = when(accepted | first, lambda state: self._aim(state, box, sample), state)
        stuck = (state.trials >= _MOST_TRIALS) | ~(state.search.first_slope < 0)
        return Step(state, moved | first, stuck, 0)

    def _aim(self, state: _Descent, box: Box, sample: Sample) -> _Descent:
        u, steepest = state.u, box.free(state.u, -sample.gradient)
        direction, memory = self.lbfgs.update(-steepest, state.memory, u)
        direction = box.free(u, jnp.where(steepest == -sample.gradient, -direction, 0))
        sound = (direction @ steepest > 0) & all_finite(direction)
        direction = jnp.where(sound, direction, steepest)
        state = when(
            ~sound,
            lambda state: state._replace(memory=self.lbfgs.init(u)),
            state._replace(memory=memory),
        )
        reach = largest(direction / jnp.maximum(jnp.abs(u), 1))
        informed = sound & (memory.count > 1)
        step = jnp.where(
            informed, jnp.minimum(1, _LONGEST_STEP / reach), quotient(_FIRST_STEP, reach)
        )
        search = line_search.begin(sample.value, -direction @ steepest, step)
        return state._replace(direction=direction, search=search, trials=0)


class _Iterate(NamedTuple):
    u: Array
    last: Array  # the latest point that was finite
    memory: Any


class AnyOptax:
    """An optimiser of the caller's choice. Its steps are clipped to the bounds."""

    def __init__(self, optimizer: optax.GradientTransformation) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)

    def start(self, u: Array) -> _Iterate:
        return _Iterate(u, u, self.optimizer.init(u))

    def trial(self, state: _Iterate, box: Box) -> Array:
        return state.u

    def advance(
        self, state: _Iterate, box: Box, sample: Sample, objective: Callable[[Array], Array]
    ) -> Step:
        u, gradient = state.u, -box.free(state.u, -sample.gradient)
        updates, memory = self.optimizer.update(
            gradient, state.memory, u, value=sample.value, grad=gradient, value_fn=objective
        )
        searches = optax.tree.get_all_with_path(memory, "num_linesearch_steps")
        finite = all_finite(sample.value, sample.gradient)
        onward = _Iterate(box.clip(u + updates), u, memory)
        state = select(finite, onward, state._replace(u=(u + state.last) / 2))
        stuck = ~all_finite(state.u) | (jnp.all(state.u == u) & jnp.all(gradient == 0))
        return Step(state, finite, stuck, sum(count for _, count in searches))
