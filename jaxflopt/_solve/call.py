"""A checked call, split into what decides the compiled program and what is passed to it."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxflopt._core.types import Leaf, Numeric, PyTree, TreeDef
from jaxflopt._methods.settings import Method, read_method
from jaxflopt._problem import inputs as _inputs
from jaxflopt._solve.solution import Solution

_MOST_EVALS = 2**30  # the counter has 32 bits


class Task(NamedTuple):
    """The user's functions, and the parts of ``args`` that are not arrays."""

    structure: TreeDef  # of (errors, ineq, eq, args)
    statics: tuple[Any, ...]  # its leaves that are not arrays, with None for those that are
    version: object = None  # if given, the functions are the same for as long as this is

    def functions(self, arrays: list[Leaf]) -> tuple[Any, Any, Any, tuple[Any, ...]]:
        """``(errors, ineq, eq, args)`` again."""
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is None else leaf for leaf in self.statics
        )


class Inputs(NamedTuple):
    """What is passed to a compiled program."""

    x0: PyTree
    arrays: list[Leaf]
    bounds: tuple[Array, Array] | None
    p: Numeric
    method: Method | None
    tol: Numeric
    max_evals: Numeric
    memory: Array | None
    constants: list[list[Numeric]] | None = None  # of each function, if they are not part of it


class Call(NamedTuple):
    solver: str
    task: Task
    inputs: Inputs
    absolute: bool
    progress: bool
    jit: bool | None


def read_call(
    solver: str,
    function: Callable[..., Any],
    x0: PyTree,
    args: PyTree = (),
    *,
    p: Numeric = None,
    absolute: bool = False,
    bounds: Any = None,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    method: Any = None,
    tol: Numeric = None,
    max_evals: Numeric = None,
    progress: bool = False,
    jit: bool | None = None,
) -> Call:
    """Check all that can be checked without calling the user's functions."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        _warn_of_float32()
    if not callable(function):
        raise TypeError(
            f"{function_name(solver)} must be a function, not {type(function).__name__}"
        )
    for name, constraint in (("ineq", ineq), ("eq", eq)):
        if constraint is not None and not callable(constraint):
            raise TypeError(
                f"{name} must be one function that returns all those constraints, "
                f"not {type(constraint).__name__}"
            )
    if jit is not None and not isinstance(jit, bool | np.bool_):
        raise TypeError(f"jit must be None, True or False, not {jit!r}")
    if solver == "least_pth":
        _inputs.check_p(p)
    if tol is not None:
        _inputs.check_number("tol", tol, lambda tol: (tol > 0) & (tol < 1), "between 0 and 1")
    if max_evals is not None:
        _inputs.check_number("max_evals", max_evals, lambda count: count >= 1, "at least 1")
        max_evals = max_evals if _inputs.is_traced(max_evals) else int(min(max_evals, _MOST_EVALS))
    memory = None
    if isinstance(x0, Solution):
        x0, memory = x0.x, x0._memory
    x0 = _inputs.read_start(x0)
    if bounds is not None:
        bounds = _inputs.read_bounds(bounds, x0)
    if method is not None:
        method = read_method(method, solver)

    args = args if isinstance(args, tuple) else (args,)
    leaves, structure = jax.tree.flatten((function, ineq, eq, args))
    statics = tuple([None if is_array(leaf) else leaf for leaf in leaves])
    arrays = [leaf for leaf, static in zip(leaves, statics, strict=True) if static is None]
    inputs = Inputs(x0, arrays, bounds, p, method, tol, max_evals, memory)
    jit = None if jit is None else bool(jit)
    return Call(solver, Task(structure, statics), inputs, bool(absolute), bool(progress), jit)


def function_name(solver: str) -> str:
    """What the solver calls its first argument."""
    return "fun" if solver == "minimize" else "errors"


def is_array(leaf: Leaf) -> bool:
    """Flags, strings and other objects in ``args`` stay as they are."""
    if callable(leaf) or isinstance(leaf, bool):
        return False
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, float | int | complex | Array)


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "JAX's 64-bit mode is off, so jaxflopt works to float32 accuracy. To turn it on, start "
        'your program with jax.config.update("jax_enable_x64", True).',
        stacklevel=4,
    )
