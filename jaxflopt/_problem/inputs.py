"""Reading starts, bounds and numbers as users write them, and refusing what cannot be meant."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import ArrayModule, Leaf, Numeric, PyTree, TreeDef
from jaxflopt._problem.by_name import by_part, names_parts

_ARRAYS = (np.ndarray, np.generic, Array)
_NUMBERS = (int, float, complex)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_scalar(value: Any) -> bool:
    return isinstance(value, _NUMBERS) or (isinstance(value, _ARRAYS) and value.ndim == 0)


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_scalar, value))


def as_arrays(tree: PyTree) -> PyTree:
    """``tree`` with each flat list of numbers made one array."""

    def stack(node: PyTree) -> PyTree:
        if not _is_flat_list(node):
            return node
        return jnp.asarray(node) if is_traced(node) else np.asarray(node)

    return jax.tree.map(stack, tree, is_leaf=_is_flat_list)


def read_table(rows: PyTree) -> PyTree:
    """A list of like things, such as starts, as one such thing with a leading axis."""
    if isinstance(rows, range):
        return np.asarray(rows)
    if not isinstance(rows, list) or _is_flat_list(rows):
        return rows
    numpy: ArrayModule = jnp if is_traced(rows) else np
    rows = [
        as_arrays(list(row) if isinstance(row, tuple) and _is_flat_list(list(row)) else row)
        for row in rows
    ]
    try:
        return jax.tree.map(lambda *leaves: numpy.stack(leaves), *rows)
    except (ValueError, TypeError):
        raise ValueError(
            "every item in a list of starts or points must have the same shape"
        ) from None


def read_start(x0: PyTree, name: str = "x0") -> PyTree:
    """``x0`` as a pytree of floating-point arrays."""
    if isinstance(x0, _ARRAYS) and x0.dtype.char in "df" and x0.size:
        return x0

    def as_floats(leaf: Leaf) -> Leaf:
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError(f"{name} must be real; give real and imaginary parts as variables")
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but it holds {leaf!r}")
        if array.dtype.kind == "f" and array.dtype.itemsize < 4:
            raise TypeError(f"{name} must be float32 or float64, not {array.dtype}")
        return array if array.dtype.kind == "f" else array.astype(float)

    x0 = jax.tree.map(as_floats, as_arrays(x0))
    if not sum(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"{name} is empty: there is no variable to optimise")
    return x0


def check_number(name: str, value: Any, holds: Callable[[Any], Any], rule: str) -> None:
    """Refuse a setting that breaks its rule. A traced one becomes a status instead."""
    if isinstance(value, jax.core.Tracer):
        return
    number = value if isinstance(value, int | float) else np.asarray(value)
    if isinstance(number, np.ndarray) and number.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not np.all(holds(number)):
        raise ValueError(f"{name} must be {rule}, not {value}")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_p(p: Numeric) -> None:
    check_number("p", p, lambda p: (p >= 1) & (p < math.inf), "finite and at least 1")
    if np.ndim(p):
        raise ValueError(f"p must be one number, not of shape {np.shape(p)}; use vmap for several")


def spread_over(x0: PyTree, values: PyTree, name: str, missing: float) -> Numeric:
    """One flat number for each variable, from a scalar, None, or a pytree that matches ``x0``."""
    numpy: ArrayModule = jnp if is_traced(values) else np

    def flatten(values: Numeric, part: PyTree) -> list[Numeric]:
        if values is None or _is_scalar(values):
            return [fill(values, leaf) for leaf in jax.tree.leaves(part)]
        if isinstance(part, _ARRAYS):
            return [fill(values, part)]
        if names_parts(values, part):
            return [leaf for _, *pair in by_part(values, part, name) for leaf in flatten(*pair)]
        structure: TreeDef
        parts, structure = jax.tree.flatten(part, is_leaf=lambda node: node is not part)
        if isinstance(part, tuple | list) and _is_sequence(values):
            values = structure.unflatten(values) if len(values) == len(parts) else values
        try:
            pairs = zip(structure.flatten_up_to(values), parts, strict=True)
        except (ValueError, TypeError):
            raise ValueError(f"{name} must be a scalar or have the structure of x0") from None
        return [leaf for pair in pairs for leaf in flatten(*pair)]

    def fill(values: Numeric, leaf: Leaf) -> Numeric:
        if not isinstance(values, _ARRAYS):
            values = jax.tree.map(
                lambda value: missing if value is None else value, values, is_leaf=_is_none
            )
        try:
            # In the variable's own precision, so that rounding cannot put it outside a bound.
            array = numpy.asarray(values, jax.dtypes.canonicalize_dtype(leaf.dtype))
        except (ValueError, TypeError):
            raise TypeError(f"{name} must hold real numbers, not {values!r}") from None
        if array.shape == leaf.shape:
            return array.ravel()
        if array.size != 1:
            raise ValueError(
                f"{name} must be a scalar or shaped like x0: it has shape {array.shape} "
                f"where x0 has {leaf.shape}"
            )
        return numpy.full(leaf.size, array.ravel()[0])

    leaves = flatten(values, x0)
    return leaves[0] if len(leaves) == 1 else numpy.concatenate(leaves)


def _is_none(value: Any) -> bool:
    return value is None


def read_bounds(bounds: Any, x0: PyTree) -> tuple[Any, Any]:
    """The flat lower and upper bounds."""
    if names_parts(bounds, x0):
        return _bounds_by_name(bounds, x0)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = (bounds.lb, bounds.ub)
    elif _are_pairs(bounds := _with_scalar_ends(bounds, x0), x0):
        bounds = ([pair[0] for pair in bounds], [pair[1] for pair in bounds])
    if not _is_sequence(bounds) or len(bounds) != 2:
        raise ValueError(
            "bounds must be (lower, upper), each a scalar, None or shaped like x0, "
            "or a list with one (low, high) pair for each variable, or if x0 is a dict, such pairs "
            "by name"
        )
    lower = spread_over(x0, bounds[0], "the lower limit in bounds", -np.inf)
    upper = spread_over(x0, bounds[1], "the upper limit in bounds", np.inf)
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        sound = are_sound(lower, upper)
        if not sound.all():
            i = int(np.argmin(sound))
            raise ValueError(
                f"bounds leave no room for variable {i}: lower is {lower[i]}, upper is {upper[i]}"
            )
    return lower, upper


def _bounds_by_name(bounds: Any, x0: PyTree) -> tuple[Any, Any]:
    ends = []
    for name, pair, part in by_part(bounds, x0, "bounds"):
        if pair is not None and (_is_scalar(pair) or isinstance(pair, str)):
            raise ValueError(f"the bounds of {name!r} must be (low, high), not {pair!r}")
        try:
            if jax.tree.leaves(part):
                ends.append(read_bounds((None, None) if pair is None else pair, part))
        except (ValueError, TypeError) as error:
            raise type(error)(f"for {name!r}: {error}") from None
    numpy: ArrayModule = jnp if is_traced(ends) else np
    lower, upper = (numpy.concatenate(side) for side in zip(*ends, strict=True))
    return lower, upper


def are_sound(lower: Numeric, upper: Numeric) -> Numeric:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or (isinstance(value, _ARRAYS) and value.ndim > 0)


def _with_scalar_ends(bounds: Any, x0: PyTree) -> Any:
    """For one array of variables, an end of a pair may be an array that holds one number."""

    def scalar(end: Numeric) -> Numeric:
        return end.reshape(()) if isinstance(end, _ARRAYS) and end.size == 1 else end

    if not isinstance(x0, _ARRAYS) or type(bounds) not in (list, tuple):
        return bounds
    return type(bounds)(
        type(pair)(map(scalar, pair)) if type(pair) in (list, tuple) and len(pair) == 2 else pair
        for pair in bounds
    )


def _are_pairs(bounds: Any, x0: PyTree) -> bool:
    """Whether ``bounds`` holds a (low, high) pair for each variable, as SciPy's do."""
    if not (_is_sequence(bounds) and all(_is_sequence(pair) and len(pair) == 2 for pair in bounds)):
        return False
    if not all(end is None or _is_scalar(end) for pair in bounds for end in pair):
        return False
    if len(bounds) != 2:
        return len(bounds) == sum(leaf.size for leaf in jax.tree.leaves(x0))

    # Two pairs are also (lower, upper) for two variables. Go by the spelling, or else by the sense.
    if isinstance(bounds, tuple) and not any(isinstance(pair, tuple) for pair in bounds):
        return False
    if isinstance(bounds, list) and all(isinstance(pair, _ARRAYS) for pair in bounds):
        return False
    if isinstance(bounds, tuple) and isinstance(x0, tuple):
        return False
    if not is_traced(bounds):
        ends = np.array(
            [[np.nan if end is None else end for end in pair] for pair in bounds], float
        )
        if np.all(ends[:, 0] == ends[:, 1]):
            return False
        if isinstance(bounds, tuple) and np.any(ends[:, 0] > ends[:, 1]):
            return False
    if isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds):
        return True
    raise ValueError(
        f"bounds={bounds!r} could be (lower, upper) or one pair for each variable; write "
        "([lower1, lower2], [upper1, upper2]) or [(lower1, upper1), (lower2, upper2)]"
    )
