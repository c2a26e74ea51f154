"""Names for what a type checker cannot follow, so that a reader can."""

from collections.abc import Callable
from typing import Any, TypeAlias

PyTree: TypeAlias = Any  # nested containers of arrays, such as the user's x
Leaf: TypeAlias = Any  # of a pytree: mostly an array or a number
TreeDef: TypeAlias = Any  # the structure of a pytree
Numeric: TypeAlias = Any  # a number, or an array of NumPy's or JAX's
DType: TypeAlias = Any
ArrayModule: TypeAlias = Any  # ``numpy`` or ``jax.numpy``
UserFunction: TypeAlias = Callable[..., Any]

Jaxpr: TypeAlias = Any  # a traced function, open or closed
Equation: TypeAlias = Any  # one operation in it
Variable: TypeAlias = Any  # an operand or result of that, or a literal
