"""The methods that a caller can choose, with their settings."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxflopt._core.executor import xp
from jaxflopt._core.types import Numeric
from jaxflopt._problem.inputs import check_count, check_number, is_traced

_Rule = tuple[Callable[[Any], Any], str]
_Class = TypeVar("_Class", bound=type)

_POSITIVE: _Rule = (lambda value: (value > 0) & (value < math.inf), "positive")
_ABOVE_ONE: _Rule = (lambda value: (value > 1) & (value < math.inf), "greater than 1")
_NUMBER: _Rule = (lambda value: value == value, "a number")
_COUNTS = {"cycles": 1, "order": 0, "max_iter": 1, "memory": 1}  # the least of each


class Method:
    """Settings with a rule are pytree leaves, as is a Hessian. The rest are static."""

    _rules: ClassVar[dict[str, _Rule]] = {}

    def __post_init__(self) -> None:
        for name, (holds, rule) in self._rules.items():
            check_number(name, getattr(self, name), holds, rule)
        for name, least in _COUNTS.items():
            if hasattr(self, name):
                check_count(name, getattr(self, name), least)
        if getattr(self, "hessian", None) is not None:
            object.__setattr__(self, "hessian", _read_hessian(vars(self)["hessian"]))

    def _is_sound(self) -> Array:
        """The rules again, for traced settings."""
        checks = [
            xp.all(holds(xp.asarray(getattr(self, name))))
            for name, (holds, _) in self._rules.items()
        ]
        return xp.all(xp.array(checks, bool))


def _read_hessian(hessian: Numeric) -> Numeric:
    if is_traced(hessian):
        return xp.asarray(hessian)
    matrix = np.atleast_2d(np.asarray(hessian, float))
    if matrix.ndim != 2 or matrix.shape != matrix.T.shape:
        raise ValueError(f"hessian must be a square matrix, not of shape {matrix.shape}")
    sound = np.isfinite(matrix).all() and np.all(np.diag(matrix) > 0)
    if sound:
        scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        sound = np.allclose(scaled, scaled.T, atol=1e-6) and np.linalg.eigvalsh(scaled)[0] > 0
    if not sound:
        raise ValueError("hessian must be symmetric and positive definite")
    return matrix


def _pytree(cls: _Class) -> _Class:
    """Register a method. Rebuilding one skips its checks, since JAX puts anything in a leaf."""
    names = [field.name for field in dataclasses.fields(cls)]
    leaves = [name for name in names if name in vars(cls).get("_rules", ()) or name == "hessian"]
    static = [name for name in names if name not in leaves]

    def flatten(method: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(method)
        return [values[name] for name in leaves], tuple([values[name] for name in static])

    def unflatten(constants: tuple[Numeric, ...], values: Any) -> Any:
        method: Any = object.__new__(cls)
        vars(method).update(zip(leaves + static, (*values, *constants), strict=True))
        return method

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


@_pytree
@dataclasses.dataclass(frozen=True)
class Flopt2(Method):
    """The procedure of Bandler and Chu's report, with re-admission of dropped functions.

    Cycle k minimises the least pth objective for p = p0 factor^k by Fletcher's method, and the
    minimisers are extrapolated to p = inf. As in 1975, it expects variables and errors near 1 in
    size. Bounds are constraints like any other, so the function may be called outside them.

    Attributes:
        p0: The first p.
        factor: By which p grows from cycle to cycle.
        cycles: The most cycles to run.
        order: The highest order of extrapolation; 0 for none.
        eta: Functions whose multiplier falls below this are dropped; 0 drops none.
        estimate: A guess at the least objective, which sets the first step of each cycle.
        eps: A cycle ends when no variable moves by this much; a scalar, or one for each.
        max_iter: The most iterations in a cycle.
        alpha: The weight of the constraints, which must exceed the sum of their multipliers.
        hessian: The first estimate of the Hessian, in place of the identity.
    """

    p0: ArrayLike = 4.0
    factor: ArrayLike = 4.0
    cycles: int = 8
    order: int = 3
    eta: ArrayLike = 0.0
    estimate: ArrayLike = 0.0
    eps: Numeric = 1e-8
    max_iter: int = 1000
    alpha: ArrayLike = 10.0
    hessian: Numeric = None

    _rules: ClassVar[dict[str, _Rule]] = {
        "p0": (lambda p: (p >= 1) & (p < math.inf), "finite and at least 1"),
        "factor": _ABOVE_ONE,
        "eta": (lambda eta: (eta >= 0) & (eta < 1), "at least 0 and less than 1"),
        "estimate": _NUMBER,
        "eps": (lambda eps: eps > 0, "positive"),
        "alpha": _POSITIVE,
    }


@_pytree
@dataclasses.dataclass(frozen=True)
class FiaccoMcCormick(Method):
    """The barrier sequence f - r sum ln g for r = r0 / factor^k, extrapolated to r = 0.

    The start may be infeasible. An equality h adds h^2 / r. Every cycle is run. The other settings
    are ``Flopt2``'s.
    """

    r0: ArrayLike = 0.01
    factor: ArrayLike = 5.0
    cycles: int = 5
    order: int = 3
    estimate: ArrayLike = 0.0
    eps: Numeric = 1e-8
    max_iter: int = 1000
    hessian: Numeric = None

    _rules: ClassVar[dict[str, _Rule]] = {
        "r0": _POSITIVE,
        "factor": _ABOVE_ONE,
        "estimate": _NUMBER,
        "eps": (lambda eps: eps > 0, "positive"),
    }


@_pytree
@dataclasses.dataclass(frozen=True)
class LimitedMemory(Method):
    """The method of multipliers, with no Jacobian and no n-by-n matrix. Large problems get it by
    default.

    Attributes:
        optimizer: Any Optax optimiser for the inner minimisations, in place of projected L-BFGS. It
            sees variables and an objective that are scaled to about 1, and starts anew each cycle.
        memory: The steps that L-BFGS remembers.
        max_iter: The most iterations in a cycle.
    """

    optimizer: Any = None
    memory: int = 20
    max_iter: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is not None and not _is_optax(self.optimizer):
            raise TypeError(f"optimizer must be an Optax optimiser, not {self.optimizer!r}")


def _is_optax(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "init") and hasattr(value, "update")


def read_method(method: Any, solver: str) -> Method:
    if _is_optax(method):
        return LimitedMemory(method)
    if not isinstance(method, Method):
        raise TypeError(
            "method must be None, Flopt2(), FiaccoMcCormick(), LimitedMemory() or an Optax "
            f"optimiser, not {method!r}"
        )
    if isinstance(method, FiaccoMcCormick) and solver == "minimax":
        raise ValueError("method FiaccoMcCormick needs a smooth objective; for minimax use Flopt2")
    return method
