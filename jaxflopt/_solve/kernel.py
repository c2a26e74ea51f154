"""Running a small loop as one piece of machine code.

XLA's CPU backend dispatches each operation of a loop body on its own, which for a few dozen numbers
costs several times the arithmetic, and it compiles each on its own too. It can instead emit a call
as one kernel, control flow included, and does so by itself for the very smallest loops. ``fused``
asks for that by the same attribute. The kernel cannot hold calls to libraries, so the request is
made only for plain operations on arrays too small for XLA to hand to one.

This changes speed alone. Set JAXFLOPT_FUSE=0 to turn it off.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxflopt._core import control
from jaxflopt._core.arrays import LIBRARY_SIZE
from jaxflopt._core.types import Equation, Jaxpr, Numeric, PyTree
from jaxflopt._problem.jaxprs import equations

Output = TypeVar("Output")

_TESTED_JAX = ((0, 9), (0, 12))  # the attribute is XLA's own affair, so trust it no further
_SMALL_CONSTANT = 256  # elements
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call complex concatenate cond conj convert_element_type copy copy_p cos cosh
    custom_jvp_call div dot_general dynamic_slice dynamic_update_slice empty eq erf exp exp2
    expm1 floor gather ge gt imag integer_pow iota is_finite jit le log log1p logistic lt max min
    mul ne neg not optimization_barrier or pad pjit pow real reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    bitcast_convert_type shift_right_arithmetic shift_right_logical xla_metadata_value
    """.split()  # noqa: SIM905
)


def is_tested_jax() -> bool:
    """Whether this is a CPU, with a version of XLA whose own attributes and options we know."""
    version = jax.__version_info__[:2]
    return _TESTED_JAX[0] <= version <= _TESTED_JAX[1] and jax.default_backend() == "cpu"


def available() -> bool:
    return is_tested_jax() and os.environ.get("JAXFLOPT_FUSE") != "0" and _may_have_own_rule()


def can_hold(jaxpr: Jaxpr) -> bool:
    return available() and all(map(_is_plain, equations(jaxpr)))


def _is_plain(equation: Equation) -> bool:
    """Whether an operation can be part of a kernel."""
    name = equation.primitive.name
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    sums = name == "dot_general" or name.startswith("reduce_")
    if sums and max(map(math.prod, shapes)) >= LIBRARY_SIZE:
        return False
    if name == "dot_general":
        (contracted, _), (batch, _) = equation.params["dimension_numbers"]
        fewest = min(map(len, shapes))  # a scalar factor, as in the gradient of x @ x, or a vector
        return not batch and len(contracted) == fewest <= 1
    return name in _PLAIN


def fused(function: Callable[[], Output]) -> Output:
    """``function()``, as one kernel if it can be. Under ``vmap`` a kernel runs lane by lane."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    numeric = not any(
        jnp.issubdtype(jax.typeof(c).dtype, jax.dtypes.extended) for c in closed.consts
    )
    if numeric and can_hold(closed.jaxpr):
        outputs = _call_using_every_input(closed.jaxpr, closed.consts)
    else:
        outputs = _each_lane(closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def in_callers_thread(count: jax.Array) -> jax.Array:
    """``count``, which is never negative, in a program that JAX will not hand to another thread.

    The hand-over takes longer than a small solve. JAX spares it to a program with a callback, so
    here is one that is never called. Such a program cannot be kept in the cache on disk.
    """
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return count
    return jax.lax.cond(count < 0, lambda: jax.pure_callback(abs, count, count), lambda: count)


def unhoisted_loop(
    goes_on: Callable[[Output], Numeric], update: Callable[[Output], Output], state: Output
) -> Output:
    """A ``while_loop`` in which XLA is not to look for work that could be done before it. For a
    long body with none, that search is a fifth of the compiling."""
    if not available():
        return control.while_loop(goes_on, update, state)
    from jax.experimental.xla_metadata import set_xla_metadata

    state = control.while_loop(goes_on, lambda s: jax.lax.optimization_barrier(update(s)), state)
    return set_xla_metadata(state, _xla_disable_loop_instr_hoisting="true")


def lane_by_lane(function: Callable[[], Output]) -> Output:
    """``function()``, which ``vmap`` runs once for each lane.

    On a CPU that beats vectorising a solve, since no lane waits for another or takes both sides of
    a branch. And within ``shard_map`` JAX cannot vectorise its branches at all.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _each_lane(closed))


def _each_lane(closed: Jaxpr) -> list[Numeric]:
    evaluate = partial(jax.core.eval_jaxpr, closed.jaxpr)
    return (sequential_vmap(evaluate) if _may_have_own_rule() else evaluate)(closed.consts)


def _may_have_own_rule() -> bool:
    """For ``vmap``. In JAX 0.12 such a rule holds a jaxpr's constants, which looks like a leak."""
    return not jax.config.jax_check_tracer_leaks  # type: ignore[attr-defined]


def _call_using_every_input(jaxpr: Jaxpr, constants: list[Numeric]) -> list[Numeric]:
    """Call the kernel so that it uses every input, since XLA 0.10 aborts on one that does not.

    Simplification can leave an input unused, so an extra output depends on them all. An empty input
    is always dropped, so none is passed. A constant one is copied in, which is harmless only if it
    is small, so a barrier hides that a large one is constant.
    """
    inputs, known = [], list(constants)
    for place, constant in enumerate(constants):
        if not isinstance(constant, jax.core.Tracer):
            continue
        if constant.size:
            large = constant.size > _SMALL_CONSTANT
            inputs.append(jax.lax.optimization_barrier(constant) if large else constant)
        known[place] = None if constant.size else np.zeros(constant.shape, constant.dtype)

    def evaluate(*given: Numeric) -> list[Numeric]:
        remaining = iter(given)
        whole = [next(remaining) if constant is None else constant for constant in known]
        used = sum(jnp.sum(array.ravel()[:1] != 0) for array in given)
        return [*jax.core.eval_jaxpr(jaxpr, whole), jnp.asarray(used)]

    return _as_kernel(evaluate)(*inputs)[:-1]


def _as_kernel(function: Callable[..., list[Numeric]]) -> Callable[..., list[Numeric]]:
    from jax.experimental.xla_metadata import set_xla_metadata

    compiled = jax.jit(function)

    @custom_vmap
    def kernel(*inputs: PyTree) -> list[Numeric]:
        outputs = compiled(*inputs)
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(outputs)  # so that none is pruned without the others

    @kernel.def_vmap
    def each_lane(
        size: int, batched: list[bool], *inputs: PyTree
    ) -> tuple[list[Numeric], list[bool]]:
        def lane(own: list[Numeric]) -> list[Numeric]:
            return kernel(*(a if a is not None else b for a, b in zip(own, inputs, strict=True)))

        outputs = jax.lax.map(
            lane, [a if b else None for a, b in zip(inputs, batched, strict=True)]
        )
        return outputs, [True] * len(outputs)

    return kernel
