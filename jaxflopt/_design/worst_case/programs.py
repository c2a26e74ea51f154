"""Compiled programs over one of the user's functions, whether or not it calls a simulator."""

import contextlib
import copy
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import Jaxpr, Leaf, PyTree, UserFunction
from jaxflopt._design.statement.spec import refuse_traced
from jaxflopt._external import wrapper
from jaxflopt._external.call_site import CallSite, sites_in
from jaxflopt._external.oracle import Oracle
from jaxflopt._external.session import Session
from jaxflopt._external.shapes import traced
from jaxflopt._problem import jaxprs
from jaxflopt._solve import cache
from jaxflopt._solve.call import Task, read_call

Differentiate = Callable[..., PyTree]  # of some programs, a body and its inputs, by the first


class Admitted(NamedTuple):
    function: UserFunction  # which JAX can trace
    shapes: PyTree  # of its result
    simulated: bool
    version: object  # the same object for as long as its trace is the same
    facts: Any  # what was made of that
    trace: Jaxpr | None = None  # itself, if it can stand for the function


class _Known(NamedTuple):
    shapes: PyTree
    form: Any
    version: object
    facts: Any
    trace: Jaxpr | None

    def admitted(self, function: UserFunction) -> Admitted:
        return Admitted(function, self.shapes, False, self.version, self.facts, self.trace)


def admit(
    name: str,
    function: UserFunction,
    read: Callable[[Any], PyTree],
    inputs: PyTree,
    args: PyTree,
    session: Session,
    others: Callable[[], Iterable[PyTree]] | None,
    examine: Callable[[Jaxpr], Any] = lambda trace: None,
) -> Admitted:
    """Trace ``read(function(*inputs, *args))``. If JAX cannot, it is treated as external.
    Where a simulator fails, ``others`` of the first input are tried; with none, it may call none.

    This is the one look that a design takes at whether a function has changed since the last.
    """
    call = read_call("minimax", function, 0.0, args)
    entry, arrays = cache.entry(call.task), call.inputs.arrays
    key = (name, str(jax.tree.map(jax.typeof, (inputs, arrays))))
    if known := entry.items.get(key):
        return known.admitted(function)

    def attempt(wrapped: UserFunction | None) -> tuple[Jaxpr, PyTree]:
        def evaluate(inputs: PyTree, arrays: list[Leaf]) -> PyTree:
            own, _, _, args = call.task.functions(arrays)
            return read((wrapped or own)(*inputs, *args))

        trace = lambda: jax.make_jaxpr(partial(evaluate), return_shape=True)(inputs, arrays)  # noqa: E731
        firsts = lambda: itertools.chain(inputs[:1], others() if others else ())  # noqa: E731
        return traced(
            session, trace, evaluate, lambda: (((x, *inputs[1:]), arrays) for x in firsts())
        )

    with entry.tracing(call.task):
        wrapped, (closed, shapes) = (
            wrapper.with_fallback(attempt, session, function, name)
            if others
            else (None, attempt(None))
        )
    refuse_traced(closed.consts)
    if sites_in(closed.jaxpr):
        return Admitted(wrapped or function, shapes, True, object(), examine(closed))
    variables = len(jax.tree.leaves(inputs[0]))
    form = jaxprs.closed_form(closed), jaxprs.rules_form(closed.jaxpr, variables)
    known = entry.stale.get(key)
    if not (known and known.form == form):
        known = _Known(shapes, form, object(), examine(closed), None)
    is_whole = jaxprs.is_self_contained(closed) and jax.tree_util.all_leaves([function])
    known = entry.items[key] = known._replace(trace=closed if is_whole else None)
    return known.admitted(function)


@contextlib.contextmanager
def called_as(
    function: UserFunction, name: str, words: list[str], count: int, hint: str = ""
) -> Iterator[None]:
    """If the function fails within it, and cannot take that many arguments, the error says so."""
    try:
        yield
    except TypeError as error:
        if accepts(function, count):
            raise
        raise TypeError(
            f"{name} is called as f({', '.join(words)}), but it takes "
            f"{inspect.signature(function)}{hint}"
        ) from error


def accepts(function: UserFunction, count: int) -> bool:
    """That many arguments, as far as can be told."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


class Programs:
    """``programs(body, *inputs)`` is ``body(holder, args, *inputs)``, compiled, as NumPy arrays.
    The ``holder`` is a pytree with the user's functions in it, in that ``version``. It differs
    from that of any ``twin`` only in its numbers."""

    def __init__(
        self,
        holder: PyTree,
        args: PyTree,
        session: Session | None,
        version: object,
        twin: "Programs | None" = None,
    ) -> None:
        call = read_call("minimax", holder, 0.0, args)
        self._task = call.task._replace(version=version)
        self._arrays, self.session = call.inputs.arrays, session
        self._compiled: dict[Any, Any] = twin._compiled if twin else {}
        self.oracle: Oracle | None = session  # None if they call no simulator

    def on(self, oracle: Oracle) -> "Programs":
        """The same, with any simulators answered by that oracle."""
        other = copy.copy(self)
        other.oracle = self.oracle and oracle
        return other

    def kept(self, name: str, default: Any) -> Any:
        """Something that lasts as long as the compiled code does."""
        return cache.entry(self._task).items.setdefault(name, default)

    def __call__(self, body: Callable[..., Any], *inputs: PyTree) -> PyTree:
        sites, program = self.compiled(body, *inputs)
        return self.run(sites, partial(program, *inputs))

    def run(self, sites: Sequence[CallSite], program: Callable[[], PyTree]) -> PyTree:
        output = self.oracle.run(sites, program) if self.oracle else program()
        return jax.tree.map(np.asarray, output)

    def compiled(
        self, body: Callable[..., Any], *inputs: PyTree
    ) -> tuple[Sequence[CallSite], partial[PyTree]]:
        """The sites in a program, and that as a function of such ``inputs``."""
        key = (body, *map(np.shape, jax.tree.leaves(inputs))) if self.session else body
        if key not in self._compiled:
            self._compiled[key] = (
                self._simulating(partial(_Opened(body), self._task), inputs)
                if self.session
                else ((), cache.jitted(self._task, _Opened(body)))
            )
        sites, program = self._compiled[key]
        return sites, partial(program, self._arrays)

    def _simulating(self, function: UserFunction, inputs: PyTree) -> tuple[Any, Any]:
        """The program is made from the very trace in which its sites were found."""
        assert self.session is not None
        given = (self._arrays, *inputs)
        closed, shapes = traced(
            self.session,
            lambda: jax.make_jaxpr(partial(function), return_shape=True)(*given),
            function,
            lambda: [given],
        )

        def program(*given: PyTree) -> PyTree:
            leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(given))
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        self.session.adopt(sites := sites_in(closed.jaxpr))
        return sites, jax.jit(program)


@dataclasses.dataclass(frozen=True)
class _Opened:
    body: Callable[..., Any]

    def __call__(self, task: Task, arrays: list[Leaf], *inputs: PyTree) -> PyTree:
        holder, _, _, args = task.functions(arrays)
        return self.body(holder, args, *inputs)


def over(function: Callable[[Any], Any], rows: Any) -> PyTree:
    try:
        return jax.vmap(function)(rows)
    except NotImplementedError:  # the user's own callback may take only one point at a time
        return jax.lax.map(function, rows)
