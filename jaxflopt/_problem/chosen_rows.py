"""Some elements of a jaxpr's flat output, without the work for the others.

In ``matrix @ x - target``, each error needs one row of the data. So the choice of rows is handed
back from the output, through each operation that treats an axis element by element, to the data.
Any other operation is carried out in full, and the rows are taken from its result.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._core.types import Equation, Jaxpr, Numeric, Variable
from jaxflopt._problem.jaxprs import applied, equations, interpret

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy copy_p cos cosh div eq erf exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow real rem round rsqrt select_n
    sign sin sinh sqrt square stop_gradient sub tan tanh
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"})


class _Part(NamedTuple):
    """Of an array: the chosen rows along ``axis``, whose first element is row number ``first``."""

    axis: int
    first: int
    kept: tuple[int, int] | None = None  # the range of rows that reach the output, if not all do


def at_rows(jaxpr: Jaxpr, inputs: list[Numeric], rows: Array) -> Array:
    """``inputs`` begin with the constants."""
    count = len(jaxpr.constvars)
    if any(map(_has_rule_or_effect, equations(jaxpr))):
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])[0][rows]
    closed = jax.make_jaxpr(lambda *inputs: interpret(jaxpr, inputs, _inlined))(*inputs)
    flat, whole = closed.jaxpr, _Part(0, 0)
    given = zip([*flat.constvars, *flat.invars], [*closed.consts, *inputs], strict=True)
    known: dict[tuple[Any, _Part | None], Any] = {(v, None): value for v, value in given}

    def read(variable: Variable, part: _Part | None) -> Numeric:
        if hasattr(variable, "val"):
            return _taken(variable.val, part, rows)
        if (variable, part) not in known:
            known[variable, part] = _taken(known[variable, None], part, rows)
        return known[variable, part]

    for equation, part, parts in _plan(flat, whole):
        operands = list(map(read, equation.invars, parts))
        if part is None:
            outputs = applied(equation, operands)
        else:
            outputs = [_on_rows(equation, operands, part, rows)]
        known.update(zip(((v, part) for v in equation.outvars), outputs, strict=True))
    return read(flat.outvars[0], whole)


def _has_rule_or_effect(equation: Equation) -> bool:
    """Or a body that only JAX's own interpreter can bind."""
    words = ("custom_", "callback", "hi_primitive", "_map", "pmap", "_call")
    return bool(equation.effects) or any(word in equation.primitive.name for word in words)


def _inlined(equation: Equation, operands: list[Numeric]) -> list[Numeric]:
    if equation.primitive.name not in ("jit", "pjit"):
        return applied(equation, operands)
    inner = equation.params["jaxpr"]
    return interpret(inner.jaxpr, [*inner.consts, *operands], _inlined)


def _taken(array: Numeric, part: _Part | None, rows: Array) -> Numeric:
    return array if part is None else jnp.take(array, rows - part.first, part.axis, mode="clip")


def _plan(jaxpr: Jaxpr, output: _Part) -> list[tuple[Any, _Part | None, list[_Part | None]]]:
    """Each equation, with a part of its result that is needed and the parts of its operands that
    give it. None is the whole."""
    needed: dict[Any, dict[_Part | None, None]] = defaultdict(dict)  # as ordered sets
    steps: list[Any] = []

    def need(variables: Variable, parts: list[_Part | None]) -> None:
        for variable, part in zip(variables, parts, strict=True):
            if not hasattr(variable, "val"):
                needed[variable][part] = None

    need(jaxpr.outvars, [output])
    for equation in reversed(jaxpr.eqns):
        wanted = [part for variable in equation.outvars for part in needed[variable]]
        ways = {part: part and _operand_parts(equation, part) for part in wanted}
        if None in ways.values():
            ways = {None: [None] * len(equation.invars)}
        for part, parts in ways.items():
            need(equation.invars, parts)  # type: ignore[arg-type]
            steps.append((equation, part, parts))
    return steps[::-1]


def _operand_parts(equation: Equation, part: _Part) -> list[_Part | None] | None:
    """None if the operation mixes the rows, or is not known here."""
    name, params, axis = equation.primitive.name, equation.params, part.axis
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
    result = getattr(equation.outvars[0].aval, "shape", ())

    def along(*axes: int | None) -> list[_Part | None]:
        return [None if axis is None else part._replace(axis=int(axis)) for axis in axes]

    def others(shape: Any, *left_out: Any) -> list[int]:
        return [k for k in range(len(shape)) if not any(k in axes for axes in left_out)]

    if not all(map(math.prod, shapes)) or math.prod(result[axis : axis + 1]) == 1:
        return None
    if name in _ELEMENTWISE:
        return along(*(axis if shape and shape[axis] > 1 else None for shape in shapes))
    if name in _REDUCTIONS or name == "squeeze":
        return along(others(shapes[0], params.get("axes", params.get("dimensions")))[axis])
    if name == "transpose":
        return along(params["permutation"][axis])
    if name == "broadcast_in_dim":
        sources = zip(params["broadcast_dimensions"], shapes[0], strict=True)
        return along({to: k for k, (to, size) in enumerate(sources) if size > 1}.get(axis))
    if name == "reshape" and params["dimensions"] is None:
        ends = [(math.prod(shapes[0][:k]), size) for k, size in enumerate(shapes[0])]
        end = (math.prod(result[:axis]), result[axis])
        return along(ends.index(end)) if end in ends else None
    if name == "slice" and (params["strides"] or {axis: 1})[axis] == 1:
        return [part._replace(first=part.first - int(params["start_indices"][axis]))]
    if name == "concatenate":
        if params["dimension"] != axis:
            return [part] * len(shapes)
        ends = np.cumsum([part.first, *(shape[axis] for shape in shapes)]).tolist()
        low, high = part.kept or (ends[0], ends[-1])
        return [_Part(axis, a, (max(a, low), min(b, high))) for a, b in itertools.pairwise(ends)]
    if name == "dot_general":
        summed, batch = params["dimension_numbers"]
        left, right = map(others, shapes, summed, batch)
        pairs = [*zip(*batch, strict=True), *((k, None) for k in left), *((None, k) for k in right)]
        return along(*pairs[axis])
    return None


def _on_rows(equation: Equation, operands: list[Numeric], part: _Part, rows: Array) -> Array:
    name, params, axis = equation.primitive.name, dict(equation.params), part.axis

    def with_rows(sizes: Any, size: int = len(rows)) -> tuple[int, ...]:
        return (*sizes[:axis], size, *sizes[axis + 1 :])

    if name == "concatenate" and params["dimension"] == axis:
        ends = np.cumsum([variable.aval.shape[axis] for variable in equation.invars])[:-1]
        pieces = jnp.sum((rows - part.first)[:, None] >= ends, axis=1, dtype=jnp.int32)
        pieces = jax.lax.broadcast_in_dim(pieces, operands[0].shape, [axis])
        return jax.lax.select_n(pieces, *operands)
    if name in _ELEMENTWISE and part.kept:
        shape = with_rows(equation.outvars[0].aval.shape)
        is_kept = jax.lax.broadcast_in_dim(
            (part.kept[0] <= rows) & (rows < part.kept[1]), shape, [axis]
        )
        operands = [_with_slope_where(is_kept, operand) for operand in operands]
    if name == "slice":
        params["start_indices"] = with_rows(params["start_indices"], 0)
    for sizes in params.keys() & {"shape", "new_sizes", "limit_indices"}:
        params[sizes] = with_rows(params[sizes])
    return equation.primitive.bind(*operands, **params)


def _with_slope_where(is_kept: Array, operand: Numeric) -> Numeric:
    """Each piece of a concatenation stands in for rows that it does not have. In reverse mode, an
    infinite slope there would make NaN of every row's."""
    if not jnp.issubdtype(jnp.result_type(operand), jnp.inexact):
        return operand
    return jnp.where(is_kept, operand, jax.lax.stop_gradient(operand))
