"""Compiled programs over one of the user's functions, whether or not it calls a simulator."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._design.statement.spec import refuse_traced
from jaxflopt._external import wrapper
from jaxflopt._external.call_site import sites_in
from jaxflopt._external.session import Session
from jaxflopt._solve import cache
from jaxflopt._solve.call import Task, read_call


class Admitted(NamedTuple):
    function: Callable[..., Any]  # which JAX can trace
    shapes: Any  # of its result
    simulated: bool


def admit(
    name: str, function: Any, read: Callable[[Any], Any], inputs: Any, args: Any, session: Session
) -> Admitted:
    """Trace ``read(function(*inputs, *args))``. If JAX cannot, it is treated as external."""
    call = read_call("minimax", function, inputs[0], args)
    entry, arrays = cache.entry(call.task), call.inputs.arrays
    key = (name, str(jax.tree.map(jax.typeof, (inputs, arrays))))
    if key in entry.items:
        return Admitted(function, entry.items[key], False)

    def attempt(wrapped: Any) -> tuple[Any, Any]:
        def evaluate(inputs: Any, arrays: list[Any]) -> Any:
            own, _, _, args = call.task.functions(arrays)
            return read((wrapped or own)(*inputs, *args))

        trace = lambda: jax.make_jaxpr(partial(evaluate), return_shape=True)(inputs, arrays)  # noqa: E731
        return session.traced(trace, evaluate, lambda: [(inputs, arrays)])

    with entry.tracing(call.task):
        wrapped, (closed, shapes) = wrapper.with_fallback(attempt, session, function, name)
    refuse_traced(closed.consts)
    if simulated := bool(sites_in(closed.jaxpr)):
        return Admitted(wrapped or function, shapes, simulated)
    entry.items[key] = shapes
    return Admitted(function, shapes, simulated)


class Programs:
    """``programs(body, *inputs)`` is ``body(holder, args, *inputs)``, compiled, as NumPy arrays.
    The ``holder`` is a pytree with the user's functions in it."""

    def __init__(self, holder: Any, args: Any, session: Session | None) -> None:
        call = read_call("minimax", holder, 0.0, args)
        self._task, self._arrays, self._session = call.task, call.inputs.arrays, session
        self._compiled: dict[Any, Any] = {}

    def kept(self, name: str, default: Any) -> Any:
        """Something that lasts as long as the compiled code does."""
        return cache.entry(self._task).items.setdefault(name, default)

    def __call__(self, body: Callable[..., Any], *inputs: Any) -> Any:
        if self._session is None:
            if body not in self._compiled:
                self._compiled[body] = cache.jitted(self._task, _Opened(body))
            return jax.tree.map(np.asarray, self._compiled[body](self._arrays, *inputs))
        key = (body, *map(np.shape, jax.tree.leaves(inputs)))
        if key not in self._compiled:
            self._compiled[key] = self._simulating(partial(_Opened(body), self._task), inputs)
        sites, program = self._compiled[key]
        (playback,) = self._session.serve(sites, [partial(program, self._arrays, *inputs)])
        return jax.tree.map(np.asarray, playback.output)

    def _simulating(self, function: Any, inputs: Any) -> tuple[Any, Any]:
        """The program is made from the very trace in which its sites were found."""
        assert self._session is not None
        given = (self._arrays, *inputs)
        closed, shapes = self._session.traced(
            lambda: jax.make_jaxpr(partial(function), return_shape=True)(*given),
            function,
            lambda: [given],
        )

        def program(*given: Any) -> Any:
            leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(given))
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        return sites_in(closed.jaxpr), jax.jit(program)


@dataclasses.dataclass(frozen=True)
class _Opened:
    body: Callable[..., Any]

    def __call__(self, task: Task, arrays: list[Any], *inputs: Any) -> Any:
        holder, _, _, args = task.functions(arrays)
        return self.body(holder, args, *inputs)


def over(function: Callable[[Any], Any], rows: Any) -> Any:
    try:
        return jax.vmap(function)(rows)
    except NotImplementedError:  # the user's own callback may take only one point at a time
        return jax.lax.map(function, rows)
