"""Branches and loops for both executors: ``lax`` when compiled, and plain Python when stepped.

They act on a *state*, a tree of arrays whose leaves keep their shapes and dtypes. An update may
thus set a field to a plain Python number.
"""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.executor import is_key, is_stepped, varying_axes
from jaxflopt._core.types import Jaxpr, Leaf, Numeric, PyTree, TreeDef

Tree = TypeVar("Tree")
Field: TypeAlias = Numeric  # of a state: an array, which an update may set to a number

_LEAVES = frozenset({np.ndarray, np.float64, np.float32, np.int32, np.bool_})


def switch(index: Numeric, branches: Sequence[Callable[[Tree], Tree]], state: Tree) -> Tree:
    """``branches[index](state)``."""
    if is_stepped():
        return _like(branches[int(index)](state), state)
    return _compiled_switch(index, branches, state)


def either(
    condition: Numeric,
    if_true: Callable[[Tree], Tree],
    if_false: Callable[[Tree], Tree],
    state: Tree,
) -> Tree:
    """``switch`` between two updates."""
    if is_stepped():
        return _like((if_true if condition else if_false)(state), state)
    return _compiled_switch(condition, [if_false, if_true], state)


def when(condition: Numeric, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``update(state)`` if the condition holds, else ``state``."""
    if is_stepped():
        return _like(update(state), state) if condition else state
    return _compiled_switch(condition, [lambda state: state, update], state)


def while_loop(goes_on: Callable[[Tree], Any], update: Callable[[Tree], Tree], state: Tree) -> Tree:
    if not is_stepped():
        return jax.lax.while_loop(goes_on, lambda state: varying(update(state)), varying(state))
    while goes_on(state):
        state = _like(update(state), state)
    return state


def for_loop(count: Numeric, update: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """``update(index, state)`` for each index below ``count``."""
    if not is_stepped():
        return jax.lax.fori_loop(0, count, lambda *both: varying(update(*both)), varying(state))
    for index in np.arange(count):
        state = _like(update(index, state), state)
    return state


def for_each(function: Callable[[Any], Tree], rows: Any) -> Tree:
    """The results for each row, stacked. Compiled, the function appears in the program once."""
    if is_stepped():
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, rows))
    return jax.lax.map(function, rows)


def stop_gradient(tree: Tree) -> Tree:
    return tree if is_stepped() else jax.lax.stop_gradient(tree)


def axes_of(leaf: Leaf) -> frozenset[Any]:
    """The axes of the user's ``shard_map`` along which an array differs from device to device."""
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def varying(tree: Tree) -> Tree:
    """Under ``shard_map`` those axes are part of a type, so constants must be given them too."""
    if not (axes := varying_axes()):
        return tree

    def cast(leaf: Leaf) -> Leaf:
        missing = tuple(sorted(axes - axes_of(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _compiled_switch(
    index: Numeric, branches: Sequence[Callable[[Tree], Tree]], state: Tree
) -> Tree:
    """Only the leaves that some branch changes pass through, which keeps the program small."""
    structure: TreeDef
    leaves, structure = jax.tree.flatten(state)

    def changes(branch: Callable[[Tree], Tree]) -> dict[int, Array]:
        pairs = enumerate(zip(leaves, structure.flatten_up_to(branch(state)), strict=True))
        return {i: _typed(new, old) for i, (old, new) in pairs if new is not old}

    traced = [jax.make_jaxpr(partial(changes, b), return_shape=True)() for b in branches]
    changed = sorted({i for _, shapes in traced for i in shapes})

    def run(jaxpr: Jaxpr, shapes: dict[int, Any]) -> list[Array]:
        new = dict(zip(sorted(shapes), jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts), strict=True))
        return varying([new.get(i, leaves[i]) for i in changed])

    index = jnp.asarray(index, jnp.int32)
    results = jax.lax.switch(index, [partial(run, *pair) for pair in traced])
    updated = dict(zip(changed, results, strict=True))
    return structure.unflatten(updated.get(i, leaf) for i, leaf in enumerate(leaves))


def _typed(new: Numeric, old: Array) -> Array:
    new = int(new) if isinstance(new, enum.IntEnum) else new
    return jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)


def _like(new: PyTree, old: PyTree) -> PyTree:
    """``conformed`` in haste, for within a step: a leaf of the same Python type will do."""
    if not isinstance(old, tuple):
        return new if type(new) is type(old) in _LEAVES else conformed(new, old)
    fields = [
        a if a is b or type(a) is type(b) in _LEAVES else _like(a, b)
        for a, b in zip(new, old)  # noqa: B905
    ]
    return tuple.__new__(type(old), fields)


def conformed(new: PyTree, old: PyTree) -> PyTree:
    """``new`` in the types of ``old``, and in C order as from a file, since order affects the
    rounding of a product."""
    if isinstance(old, tuple):  # the usual node, and quicker so than through ``tree.map``
        pairs = zip(new, old, strict=True)
        return tuple.__new__(type(old), [b if a is b else conformed(a, b) for a, b in pairs])
    if isinstance(old, np.generic):
        return new if type(new) is type(old) else type(old)(new)
    if isinstance(old, np.ndarray):
        new = np.asarray(new, old.dtype, order="C")
        return (new if new.shape == old.shape else np.full(old.shape, new))[()]
    return new if is_key(old) else jax.tree.map(conformed, new, old)
