"""Crossing between traced code and Python."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import DType, Leaf, Numeric, PyTree, TreeDef

Output = TypeVar("Output")


def callback(function: Callable[..., Any], shapes: PyTree, *inputs: PyTree) -> PyTree:
    """``jax.pure_callback`` on NumPy arrays. Under ``vmap`` there is one call for all lanes, and an
    input that they share has an axis of length 1.

    Numbers cross as 32-bit words. The callback may run in a thread where 64-bit mode is off, and
    JAX would then round them.
    """
    structure: TreeDef
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, inputs))
    dtypes = [leaf.dtype for leaf in leaves]

    def on_words(*crossed: Numeric) -> PyTree:
        arrays = list(map(from_words, crossed, dtypes))
        return jax.tree.map(_numpy_words, function(*structure.unflatten(arrays)), shapes)

    crossed = jax.pure_callback(
        with_settings(on_words),
        jax.tree.map(_word_shape, shapes),
        *map(words, leaves),
        vmap_method="expand_dims",
    )
    return jax.tree.map(_traced_from_words, crossed, shapes)


def with_settings(function: Callable[..., Output]) -> Callable[..., Output]:
    """For another thread, which would not have this one's precision."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call(*args: PyTree, **kwargs: Any) -> Output:
        with jax.enable_x64(x64):
            return function(*args, **kwargs)

    return call


def is_staging() -> bool:
    """Whether operations are being recorded, as under ``jit``, and not carried out."""
    return isinstance(jax.device_put(np.zeros(())), jax.core.Tracer)


def example(leaf: Leaf) -> Leaf:
    """The value of an array, or of its first lane. Under ``jit`` it has none, and ones stand in."""
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    if (value := leaf.to_concrete_value()) is not None:
        return value
    seen: list[Numeric] = []
    if not is_staging():
        jax.debug.callback(seen.append, leaf)
        jax.effects_barrier()
    return seen[0] if seen else np.ones(leaf.shape, leaf.dtype)


def _is_wide(dtype: DType) -> bool:
    return dtype.itemsize > 4 and dtype != np.complex64


def _word_shape(like: Leaf) -> jax.ShapeDtypeStruct:
    if not _is_wide(like.dtype):
        return jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize // 4), np.uint32)


def words(leaf: Leaf) -> Numeric:
    if not _is_wide(leaf.dtype):
        return leaf
    if jnp.iscomplexobj(leaf):
        return jnp.concatenate([words(leaf.real), words(leaf.imag)], axis=-1)
    return jax.lax.bitcast_convert_type(leaf, np.uint32)


def from_words(words: Numeric, dtype: DType) -> np.ndarray:
    array = np.array(words, order="C")
    return array.view(dtype)[..., 0] if _is_wide(dtype) else array


def _numpy_words(value: Numeric, like: Leaf) -> np.ndarray:
    with np.errstate(over="ignore"):
        array = np.array(value, like.dtype, order="C")
    return array[..., None].view(np.uint32) if _is_wide(like.dtype) else array


def _traced_from_words(words: Numeric, like: Leaf) -> Numeric:
    if not _is_wide(like.dtype):
        return words
    if like.dtype.kind == "c":
        halves = (words[..., :2], words[..., 2:])
        return jax.lax.complex(*(jax.lax.bitcast_convert_type(h, np.float64) for h in halves))
    return jax.lax.bitcast_convert_type(words, like.dtype)
