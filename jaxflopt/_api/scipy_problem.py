"""A problem that was written for SciPy, as functions that JAX can trace.

What is compiled belongs to those functions. So they are kept, and the next problem of the same form
is put into them, as each of ``basinhopping``'s is.
"""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._external.threads import Mapped
from jaxflopt._external.wrapper import external

_MOST_KEPT = 8  # forms
_IGNORED = (
    "Constraint option keep_feasible is ignored by this method, which evaluates outside the "
    "constraints, though never outside the bounds."
)


class _Given(NamedTuple):
    """The objective or a constraint. One with a ``matrix`` has no functions."""

    fun: Any
    jac: Any
    args: tuple[Any, ...]
    lower: Numeric = None
    upper: Numeric = None
    matrix: Numeric = None

    @property
    def form(self) -> tuple[Any, ...]:
        arrays = [np.asarray(np.nan if own is None else own, float) for own in self[3:]]
        return callable(self.jac), *((own.shape, own.tobytes()) for own in arrays)


class _Slot:
    """A function with its arguments. Unlike a closure, it can be sent to another process."""

    def __init__(self, scalar: bool = False) -> None:
        self.scalar = scalar
        self.fill(None, ())

    def fill(self, function: Any, args: tuple[Any, ...]) -> None:
        self.function, self.args, self.calls = function, args, 0

    def __call__(self, x: np.ndarray) -> Any:
        self.calls += 1
        result = self.function(x, *self.args)
        if self.scalar and np.size(result) != 1:
            raise ValueError(f"fun must return a scalar value, not one of shape {np.shape(result)}")
        if hasattr(result, "toarray") or result is None:
            return result
        return np.reshape(result, ()) if self.scalar else np.atleast_1d(result)


class Posed:
    def __init__(self, given: list[_Given], settings: dict[str, Any]) -> None:
        self._slots = [(_Slot(scalar=not place), _Slot()) for place in range(len(given))]
        functions: list[Any] = []
        for place, (own, (fun, jac)) in enumerate(zip(given, self._slots, strict=True)):
            fun.__name__ = f"constraint {place - 1}" if place else "fun"  # type: ignore[attr-defined]
            if own.matrix is None:
                functions.append(
                    external(fun, jacobian=jac if callable(own.jac) else None, **settings)
                )
            else:
                functions.append(partial(jnp.matmul, own.matrix.copy()))
        limits = [
            (f, np.array(own.lower), np.array(own.upper))
            for f, own in zip(functions[1:], given[1:], strict=True)
        ]
        self.objective, self.gradient = functions[0], self._slots[0][1]
        self.ineq, self.eq = (partial(_rows, limits, equal) for equal in (False, True))

    def fill(self, given: list[_Given]) -> None:
        self.objective.calls = 0
        for own, (fun, jac) in zip(given, self._slots, strict=True):
            fun.fill(own.fun, own.args)
            jac.fill(own.jac, own.args)


_kept: dict[Any, Posed] = {}


@contextlib.contextmanager
def posed(
    fun: Any, jac: Any, args: PyTree, constraints: Any, size: int, settings: dict[str, Any]
) -> Iterator[Posed]:
    """It is taken out while it is in use, so another thread or an inner solve gets its own."""
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    given = [_Given(fun, jac, args), *_constraints(constraints, size)]
    key = repr(settings), *(own.form for own in given)
    workers = _workers(settings.get("workers"))
    problem = _kept.pop(key, None) or Posed(given, settings | {"workers": workers})
    problem.fill(given)
    yield problem
    if isinstance(workers, int):
        problem.fill([_Given(None, None, ())] * len(given))
        for oldest in list(_kept)[:-_MOST_KEPT]:
            _kept.pop(oldest, None)
        _kept[key] = problem


def _workers(given: Any) -> Any:
    """SciPy also takes -1 for every core, and a function like ``map``."""
    if given is None or given is map:
        return 1
    if callable(given) and not isinstance(given, Executor):
        return Mapped(given)
    return (os.cpu_count() or 1) if given == -1 else given


def read_bounds(bounds: Any, size: int) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    if not len(bounds):
        return None
    ends = [
        [
            default if end is None else np.asarray(end).item()
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        ]
        for pair in bounds
    ]
    if len(ends) not in (1, size):
        raise ValueError(f"bounds has {len(ends)} pairs, but x0 has {size} variables")
    return tuple(np.broadcast_to(side, size) for side in np.array(ends, float).T)


def _constraints(given: Any, size: int) -> Iterator[_Given]:
    from scipy.optimize import OptimizeWarning  # slow to import

    single = isinstance(given, dict) or hasattr(given, "lb")
    for place, item in enumerate([given] if single else () if given is None else given):
        if hasattr(item, "lb") and np.any(np.greater(item.lb, item.ub)):
            raise ValueError(
                f"a constraint's limits leave no room: lb is {item.lb}, ub is {item.ub}"
            )
        if np.any(getattr(item, "keep_feasible", False)):
            warnings.warn(_IGNORED, OptimizeWarning, 6)
        if hasattr(item, "A"):
            matrix = np.atleast_2d(item.A.toarray() if hasattr(item.A, "toarray") else item.A)
            if matrix.shape[1] != size:
                raise ValueError(
                    f"A of constraint {place} must have a column for each of {size} variables"
                )
            yield _Given(None, None, (), item.lb, item.ub, np.asarray(matrix, float))
        elif hasattr(item, "lb"):
            yield _Given(item.fun, item.jac, (), item.lb, item.ub)
        elif not isinstance(item, dict):
            raise TypeError(
                f"constraint {place} must be a dict, a LinearConstraint or a NonlinearConstraint, "
                f"not {type(item).__name__}"
            )
        elif (kind := str(item.get("type")).lower()) not in ("eq", "ineq") or "fun" not in item:
            raise ValueError(f"constraint {place} needs a 'fun', and a 'type' of 'eq' or 'ineq'")
        else:
            args = tuple(own) if np.iterable(own := item.get("args", ())) else (own,)
            yield _Given(item["fun"], item.get("jac"), args, 0.0, 0.0 if kind == "eq" else np.inf)


def _rows(
    constraints: list[tuple[Callable[[Any], Any], Numeric, Numeric]], equal: bool, x: PyTree
) -> Any:
    """The equalities, or else the inequalities."""
    rows = [jnp.zeros(0)]
    for function, lower, upper in constraints:
        if not np.any(np.equal(lower, upper) == equal):
            continue
        values = jnp.ravel(function(x))
        lower, upper = (np.broadcast_to(np.ravel(end), values.shape) for end in (lower, upper))
        kind = (lower == upper) == equal
        rows.append((values - lower)[kind & np.isfinite(lower)])
        rows.append((upper - values)[kind & np.isfinite(upper) & (not equal)])
    return jnp.concatenate(rows)
