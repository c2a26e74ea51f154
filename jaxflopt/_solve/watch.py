"""Noticing that a function, or an object in ``args``, is no longer what was traced.

A trace is true only while everything that the function read stays the same: attributes, closures,
globals, and the contents of arrays. So each call takes a *picture* of those, a tree of plain values
that holds none of the user's objects, and compares it with the last. Installed libraries are taken
to be constant. What cannot be pictured cheaply is traced on every call.
"""

import contextlib
import dis
import functools
import io
import os
import site
import sys
import sysconfig
import threading
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# Beyond either of these, a picture would take longer than a trace does.
_MOST_OBJECTS = 2000
_MOST_BYTES = 2**23

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range, type(...)})
_NOT_DATA = (Iterator, io.IOBase, type(threading.Lock()), type(threading.RLock()), threading.Thread)
_LIBRARIES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    site.getusersitepackages() + os.sep,
    "<frozen",
)


class _Opaque(Exception):
    """An object hides its contents, or has too many."""


class Watch:
    """The picture of some objects, as it was after their last trace."""

    def __init__(self) -> None:
        self._last: Any = None
        self._counters: set[tuple[Any, ...]] = set()
        self._opaque = False

    def has_changed(self, objects: list[Any]) -> bool:
        """Since the last trace, or the last time that this was asked."""
        last, self._last = self._last, self._picture(objects)
        if self._opaque or last == self._last:
            return self._opaque
        return any(place not in self._counters for place, _, _ in _differences(last, self._last))

    @contextlib.contextmanager
    def tracing(self, objects: list[Any]) -> Iterator[None]:
        """What a function does to itself is no change. If it counts or lists its own calls, that
        count or list is no longer watched."""
        before = self._last
        yield
        self._last = self._picture(objects)
        for place, old, new in _differences(before, self._last):
            counted = type(new) is int and type(old) in (int, type(None))
            if counted or (type(old) is type(new) is list and len(old) < len(new)):
                self._counters.add(place)

    def _picture(self, objects: list[Any]) -> Any:
        if not self._opaque:
            try:
                return _Picture().of_all(objects)
            except (_Opaque, RecursionError):
                self._opaque = True
        return None


def _differences(old: Any, new: Any, place: tuple[Any, ...] = ()) -> Iterator[Any]:
    if type(old) is type(new) is dict:
        for key in old.keys() | new.keys():
            yield from _differences(old.get(key), new.get(key), (*place, key))
    elif type(old) is type(new) is list and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, place=(*place, index))
    elif old is not new and old != new:
        yield place, old, new


class _Same:
    """Stands for something that cannot change, and is equal only for that very thing."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class _Picture:
    def __init__(self) -> None:
        self.seen: dict[int, tuple[Any, Any]] = {}  # each object is held, so that its id is its own
        self.bytes = 0
        self.names: set[str] = set()  # of the attributes that the user's code mentions
        self.namespaces: list[tuple[Any, dict[str, Any]]] = []  # the user's modules and classes

    def of_all(self, objects: list[Any]) -> list[Any]:
        """Of a module, and of a class's methods, only what the code mentions is followed."""
        picture, known = self.of_each(objects), None
        while self.namespaces and known != (known := (len(self.names), len(self.namespaces))):
            for namespace, found in list(self.namespaces):
                for name in sorted(self.names & namespace.keys() - found.keys()):
                    found[name] = self.of(namespace[name])
        return [picture, [found for _, found in self.namespaces]]

    def of_each(self, items: Any) -> list[Any]:
        return [item if type(item) in _ATOMS else self.of(item) for item in items]

    def of(self, item: Any) -> Any:
        if (kind := type(item)) in _ATOMS:
            return item
        if kind is types.ModuleType and not _is_users_module(item.__name__):
            return (id(item),)
        if id(item) not in self.seen:
            if len(self.seen) > _MOST_OBJECTS:
                raise _Opaque
            self.seen[id(item)] = (item, ...)  # which stands for it in a cycle
            self.seen[id(item)] = (item, self._of_new(item))
        return self.seen[id(item)][1]

    def _of_new(self, item: Any) -> Any:
        kind = type(item)
        if kind is types.FunctionType:
            return self._of_function(item)
        if isinstance(item, np.ndarray | np.generic):
            return self._of_array(item)
        if isinstance(item, dict | types.MappingProxyType):
            keys = [key if type(key) in _ATOMS else repr(self.of(key)) for key in list(item)]
            return [tuple(keys) if kind is not dict else None, self._of_values(keys, item)]
        if isinstance(item, list | tuple):
            return self.of_each(item)
        return self._of_other(item)

    def _of_values(self, keys: list[Any], mapping: Any) -> dict[Any, Any]:
        return dict(zip(keys, self.of_each(list(mapping.values())), strict=False))

    def _of_array(self, array: Any) -> Any:
        self.bytes += array.nbytes
        if self.bytes > _MOST_BYTES:
            raise _Opaque
        if array.dtype.hasobject:
            return self.of_each(array.ravel().tolist())
        return array.dtype, array.shape, array.tobytes()

    def _of_function(self, function: Any) -> Any:
        code = function.__code__
        if not _is_users_file(code.co_filename):
            wrapped = getattr(function, "__wrapped__", None)
            return [_Same(code), self.of(wrapped) if wrapped else self._of_closure(function)]
        read, mentioned = _names(code)
        self.names |= mentioned
        return [
            _Same(code),
            self._of_closure(function),
            self.of_each(map(function.__globals__.get, read)),
            self.of_each(function.__defaults__ or ()),
            self.of(function.__kwdefaults__),
            self._of_values(list(vars(function)), vars(function)),
        ]

    def _of_closure(self, function: Any) -> list[Any]:
        return self.of_each(map(_contents, function.__closure__ or ()))

    def _of_namespace(self, namespace: Any, eager: Any = ()) -> tuple[int]:
        """Its place in the list of them, which keeps the picture free of cycles."""
        self.namespaces.append((namespace, {name: self.of(namespace[name]) for name in eager}))
        return (len(self.namespaces),)

    def _of_class(self, cls: type) -> Any:
        picture: list[Any] = [(id(cls),)]
        for base in cls.__mro__[:-1]:
            if _is_users_module(base.__module__):
                called = [name for name in ("__call__", "__getitem__") if name in vars(base)]
                picture.append(self._of_namespace(vars(base), called))
        return picture

    def _of_other(self, item: Any) -> Any:
        if isinstance(item, jax.core.Tracer):
            return (id(item),)  # to hold it would be to leak it
        if isinstance(item, jax.Array | np.ufunc | np.dtype):
            return _Same(item)
        if isinstance(item, type):
            return self._of_class(item)
        if isinstance(item, types.ModuleType):
            return self._of_namespace(vars(item)) if _is_users_module(item.__name__) else None
        if isinstance(item, types.MethodType | staticmethod | classmethod):
            return self.of_each([item.__func__, getattr(item, "__self__", None)])
        if isinstance(item, property):
            return self.of(item.fget)
        if isinstance(item, weakref.ref):
            return self.of(item())
        if isinstance(item, _NOT_DATA):
            return None
        attributes = getattr(item, "__dict__", None)
        if attributes and "__wrapped__" in attributes:  # such as ``jit`` and ``custom_jvp`` make
            return self.of_each(filter(callable, attributes.values()))
        return [self.of(type(item)), self.of(attributes), self._of_state(item, attributes)]

    def _of_state(self, item: Any, attributes: Any) -> Any:
        """What an object would give to ``pickle``, which includes what it keeps outside Python."""
        try:
            parts = item.__reduce_ex__(4)
        except Exception:  # each type has its own way to refuse
            if attributes is None and not hasattr(item, "__get__"):
                raise _Opaque from None
            return None
        if isinstance(parts, str):
            return parts
        contents = [list(part) for part in parts[3:5] if part is not None]
        return self.of_each([*parts[1], *parts[2:3], *contents])


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that some code reads, and all the names in it, those of inner functions too."""
    read = [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"]
    mentioned = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            read += _names(constant)[0]
            mentioned |= _names(constant)[1]
    return tuple(dict.fromkeys(read)), frozenset(mentioned)


@functools.lru_cache(maxsize=4096)
def _is_users_file(path: str) -> bool:
    return not (path.startswith(_LIBRARIES) or "site-packages" in path or "dist-packages" in path)


@functools.lru_cache(maxsize=4096)
def _is_users_module(name: str) -> bool:
    if str(name).partition(".")[0] in sys.stdlib_module_names:
        return False
    return _is_users_file(getattr(sys.modules.get(name), "__file__", None) or "")
