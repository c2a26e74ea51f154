"""Small array helpers that every loop body needs."""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")
Field: TypeAlias = Any  # of a state: an array, which a branch of ``switch`` may set to a number

_SMALL_PRODUCT = 2**18  # multiplications


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """``jnp.where`` on pytrees. Leaves that both sides share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def switch(index: Any, branches: Sequence[Callable[[Tree], Tree]], state: Tree) -> Tree:
    """``lax.switch`` between updates of a state, whose leaves keep their dtypes.

    A branch may thus set a field to a plain Python number. Only the leaves that some branch changes
    pass through the switch, which keeps the compiled program small.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(state)

    def changes(branch: Callable[[Tree], Tree]) -> dict[int, Array]:
        pairs = enumerate(zip(leaves, structure.flatten_up_to(branch(state)), strict=True))
        return {i: _typed(new, old) for i, (old, new) in pairs if new is not old}

    traced = [jax.make_jaxpr(partial(changes, b), return_shape=True)() for b in branches]
    changed = sorted({i for _, shapes in traced for i in shapes})

    def run(jaxpr: Any, shapes: dict[int, Any]) -> list[Array]:
        new = dict(zip(sorted(shapes), jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts), strict=True))
        return [new.get(i, leaves[i]) for i in changed]

    results = jax.lax.switch(integer(index), [partial(run, *pair) for pair in traced])
    updated = dict(zip(changed, results, strict=True))
    return structure.unflatten(updated.get(i, leaf) for i, leaf in enumerate(leaves))


def either(
    condition: Any, if_true: Callable[[Tree], Tree], if_false: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """``switch`` between two updates."""
    return switch(condition, [if_false, if_true], state)


def when(condition: Any, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``update(state)`` if the condition holds, else ``state``."""
    return either(condition, update, lambda state: state, state)


def _typed(new: Any, old: Array) -> Array:
    new = int(new) if isinstance(new, enum.IntEnum) else new
    return jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)


def integer(value: Any) -> Array:
    """A counter or a code."""
    return jnp.asarray(value, jnp.int32)


def largest(values: Array, axis: int | None = None) -> Array:
    """The greatest magnitude, which is 0 if there are no values."""
    return jnp.max(jnp.abs(values), axis=axis, initial=0)


def quotient(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """``numerator / denominator`` where the denominator is positive, else ``otherwise``."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def all_finite(*arrays: Array) -> Array:
    """Whether the arrays hold no NaN or Inf, nor numbers so large that their sum overflows."""
    return jnp.isfinite(sum(jnp.sum(array) for array in arrays if array.size))


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """``array[index]`` without the code that checks and wraps the index. It is clipped instead."""
    if index.ndim == 0:
        return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, index: Array, row: Any) -> Array:
    """``array.at[index].set(row)`` without a scatter, which cannot be part of one kernel."""
    row = jnp.asarray(row, array.dtype)
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def product(left: Array, right: Array) -> Array:
    """``left @ right``. A small one goes row by row, since a library call would cost more."""
    if left.size * right.shape[1] > _SMALL_PRODUCT:
        return left @ right
    return jax.lax.map(lambda row: row @ right, left)


def irregular(size: int, dtype: Any, seed: int = 0) -> np.ndarray:
    """Fixed numbers of either sign and magnitude 0.5 to 1, which share no problem's symmetry."""
    draws = np.random.RandomState(seed).uniform(-0.5, 0.5, size)  # its stream never changes
    return (draws + np.copysign(0.5, draws)).astype(dtype)
