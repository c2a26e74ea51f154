"""What has been traced and compiled for the user's functions, kept for as long as they live.

JAX's own cache would keep each function for ever, and would take an object that has changed for
the one that it traced. Here a trace is kept only while ``reach`` shows that nothing has changed.
Otherwise it becomes *stale*: the function is traced again, and what was compiled serves on only if
the new trace is the same.
"""

import contextlib
import itertools
import types
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

from jaxflopt._core.types import Leaf, PyTree, TreeDef
from jaxflopt._solve import reach
from jaxflopt._solve.call import Task

# Some objects cannot be held weakly, and a trace may hold its own function through a callback.
_MOST_ENTRIES = 256

_entries: dict[Any, "Entry"] = {}
_clock = itertools.count()


class Entry:
    """The cache for one set of functions and static arguments, which it holds weakly."""

    def __init__(self, task: Task, forget: Callable[..., Any]) -> None:
        self.items: dict[Any, Any] = {}
        self.stale: dict[Any, Any] = {}  # from before a change, in case it made no difference
        self.last_used = 0
        self._structure = task.structure
        self._state: object = None  # that ``items`` are true of; None if it is not known
        self._references = [_reference(leaf, forget) for leaf in task.statics]
        self._node_data = list(_node_data(task.structure))

    def task(self) -> Task:
        """Only for a caller who holds the functions."""
        return Task(self._structure, tuple(reference() for reference in self._references))

    @contextlib.contextmanager
    def tracing(self, task: Task) -> Iterator[None]:
        """To be entered whenever the user's functions are called. What they do to themselves, such
        as counting their calls, is no change."""
        yield
        self._state = self._state_of(task)

    def refresh(self, task: Task) -> None:
        self.last_used = next(_clock)
        earlier, self._state = self._state, self._state_of(task)
        if self._state is None or self._state != earlier:
            self.items, self.stale = {}, self.stale | self.items

    def _state_of(self, task: Task) -> object:
        return task.version or reach.contents([*task.statics, *self._node_data])


def entry(task: Task) -> Entry:
    """It holds nothing from before a change of the functions or of the objects that they use."""
    key = (task.structure, *map(_key, task.statics))
    if (found := _entries.get(key)) is None:
        if len(_entries) >= _MOST_ENTRIES:
            _entries.pop(min(_entries.copy().items(), key=lambda item: item[1].last_used)[0], None)
        found = _entries[key] = Entry(task, partial(_entries.pop, key))
    found.refresh(task)
    return found


def jitted(task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
    """``function(task, ...)``, compiled. Its caller must keep ``task``, which has a ``version``."""
    found = entry(task)

    def trace(*args: PyTree) -> PyTree:
        return function(found.task(), *args)

    return found.items.setdefault(function, jax.jit(trace))


def _is_value(leaf: Leaf) -> bool:
    """Whether equal objects can stand for each other, as strings and frozen dataclasses can."""
    if type(leaf).__hash__ is object.__hash__:
        return False
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


def _key(leaf: Leaf) -> Any:
    if leaf is None or type(leaf) is types.FunctionType:
        return leaf and id(leaf)
    if isinstance(leaf, types.MethodType):  # which is made anew each time that it is named
        return id(leaf.__func__), id(leaf.__self__)
    return (type(leaf), leaf) if _is_value(leaf) else id(leaf)


def _reference(leaf: Leaf, forget: Callable[..., Any]) -> Callable[[], Any]:
    if isinstance(leaf, types.MethodType):
        function, owner = _weakly(leaf.__func__, forget), _weakly(leaf.__self__, forget)
        return lambda: types.MethodType(function(), owner())
    return (lambda: leaf) if _is_value(leaf) else _weakly(leaf, forget)


def _weakly(item: Any, forget: Callable[..., Any]) -> Callable[[], Any]:
    try:
        return weakref.ref(item, forget)
    except TypeError:
        return lambda: item


def _node_data(structure: TreeDef) -> Iterator[Any]:
    """The static fields of the user's own pytree classes, and those classes."""
    node = structure.node_data()
    if node is not None and node[0] not in (tuple, list, dict, type(None)):
        yield node
    for child in structure.children():
        yield from _node_data(child)
