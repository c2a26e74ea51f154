"""All that a function can reach, if that is plain data and plain functions.

A trace stays true only while everything that its function read stays the same. What an arbitrary
object reads cannot be known without running it. So only the few kinds below are followed, each in
full, and anything else means that the function must be traced again.
"""

import builtins
import dis
import functools
import sys
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxflopt._external.wrapper import External

# Beyond either of these, a comparison would take longer than a trace does.
_MOST_OBJECTS = 2000
_MOST_BYTES = 2**23

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range, slice, type(...)})
_LIBRARIES = frozenset(  # whose functions depend on their arguments alone
    {"jax", "jaxflopt", "numpy", "scipy", "math", "cmath", "functools", "itertools", "operator"}
)
_BUILTINS = frozenset(  # and those of Python's own that do
    """
    abs all any bool complex dict divmod enumerate filter float int isinstance len list map max min
    pow print range reversed round slice sorted str sum tuple zip TypeError ValueError
    """.split()  # noqa: SIM905
)
_IMPURE = frozenset(  # names under which those libraries read a file, or a state of their own
    "config fromfile fromregex genfromtxt io load loadtxt memmap random stats".split()  # noqa: SIM905
)
_RECORD = frozenset(  # all that a named tuple's class has of its own, beside its fields
    """
    _asdict _field_defaults _fields _make _replace __annotations__ __doc__ __firstlineno__
    __getnewargs__ __match_args__ __module__ __new__ __orig_bases__ __replace__ __repr__ __slots__
    __static_attributes__
    """.split()  # noqa: SIM905
)
_JITTED = type(jax.jit(abs))


class _NotPlain(Exception):
    pass


def contents(objects: Iterable[Any]) -> list[Any] | None:
    """A list that is equal for two moments only if nothing within reach of the ``objects`` has
    changed between them; None if that cannot be told. It holds none of the user's functions."""
    found: list[Any] = []
    waiting, size = list(objects), 0
    seen: dict[int, int] = {}  # the place of each object in ``found``
    try:
        for item in waiting:  # which grows, and keeps each object alive, so that its id is its own
            if (kind := type(item)) in _ATOMS:
                found.append((kind, item))
            elif (place := seen.setdefault(id(item), len(found))) < len(found):
                found.append(place)
            else:
                size += item.nbytes if kind is np.ndarray else 0
                if size > _MOST_BYTES or len(waiting) > _MOST_OBJECTS:
                    return None
                own, parts = _opened(item)
                found.append((own, len(parts)))
                waiting += parts
    except _NotPlain:
        return None
    return found


def _opened(item: Any) -> tuple[Any, list[Any]]:
    """What an object is in itself, and the objects that it leads to."""
    kind = type(item)
    if kind is types.ModuleType and _is_library(item.__name__):
        return item, []
    if kind is types.FunctionType:
        return (_Same(item), []) if _is_librarys_own(item) else _opened_function(item)
    if (kind is np.ndarray or isinstance(item, np.generic)) and not item.dtype.hasobject:
        return (kind, item.dtype, item.shape, item.tobytes()), []
    if kind in (tuple, list) or _is_record(kind):
        return kind, list(item)
    if kind in (dict, types.SimpleNamespace):
        entries = item if kind is dict else vars(item)
        return kind, [*entries, *entries.values()]
    if kind in (functools.partial, jax.tree_util.Partial):
        return kind, [item.func, item.args, item.keywords]
    if isinstance(item, jax.core.Tracer):
        raise _NotPlain
    if isinstance(item, jax.Array | np.dtype) or _is_librarys_own(item) or _is_record(item):
        return _Same(item), []
    if kind is External:  # which every solve calls afresh
        return _Same(item._simulator), []
    if kind is _JITTED:
        return kind, [item.__wrapped__]
    raise _NotPlain


def _opened_function(function: types.FunctionType) -> tuple[Any, list[Any]]:
    """A library's own globals are constant, as in the function that ``jax.vmap`` returns."""
    code, known = function.__code__, function.__globals__
    parts = [function.__defaults__, function.__kwdefaults__, vars(function)]
    try:
        parts += [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that has not been assigned
        raise _NotPlain from None
    if _is_library(known.get("__name__")):
        return code, parts
    if (names := _global_names(code)) is None:
        raise _NotPlain
    for name in names:
        if name not in known and name not in _BUILTINS and hasattr(builtins, name):
            raise _NotPlain
        parts.append(known.get(name))
    return code, parts


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[str, ...] | None:
    """Those of inner functions too. None if the code has a way round them."""
    names: list[str] = []
    for op in dis.get_instructions(code):
        if op.opname in ("IMPORT_NAME", "LOAD_BUILD_CLASS"):
            return None
        if op.opname in ("LOAD_ATTR", "LOAD_METHOD") and (
            op.argval in _IMPURE or op.argval[0] == "_"
        ):
            return None
        if op.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.append(op.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _global_names(constant)) is None:
                return None
            names += inner
    return tuple(dict.fromkeys(names))


@functools.lru_cache(maxsize=4096)
def _is_library(module: str | None) -> bool:
    first, *others = str(module).removeprefix("_").split(".")  # as ``operator`` has ``_operator``
    return first in _LIBRARIES and _IMPURE.isdisjoint(others)


def _is_librarys_own(item: Any) -> bool:
    """Whether it is a function or class that one of the libraries has under its name."""
    module, name = getattr(item, "__module__", None), getattr(item, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)) or name in _IMPURE:
        return False
    known = _is_library(module) or (module == "builtins" and name in _BUILTINS)
    return known and getattr(sys.modules.get(module), name, None) is item


def _is_record(kind: Any) -> bool:
    """Whether it is a class of named tuples with fields and nothing else."""
    if type(kind) is not type or kind.__bases__ != (tuple,) or not hasattr(kind, "_fields"):
        return False
    return vars(kind).keys() - _RECORD == set(kind._fields)


class _Same:
    """Stands for something that cannot change, and is equal only for that very thing."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
