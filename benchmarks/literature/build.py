"""Shorthand for writing a problem down as it is printed."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxflopt.problems import Problem

Formula = Callable[[jax.Array], Any]
"""A function of the flat variables that returns an array or a list of scalars."""


def _as_array(formula: Formula) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.asarray(formula(x))


def problem(
    name: str,
    function: Formula,
    *,
    x0: ArrayLike,
    best: float,
    source: str,
    kind: Literal["minimax", "minimize"] = "minimax",
    absolute: bool = False,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    ineq: Formula | None = None,
    eq: Formula | None = None,
    also_local: tuple[float, ...] = (),
) -> Problem:
    """Make a problem from lists, and from bounds that may be scalars."""
    x0 = np.array(x0, float)
    lower, upper = np.full(x0.shape, lower, float), np.full(x0.shape, upper, float)
    return Problem(
        name,
        _as_array(function),
        x0=x0,
        best=float(best),
        kind=kind,
        absolute=absolute,
        bounds=(lower, upper) if np.isfinite([lower, upper]).any() else None,
        ineq=None if ineq is None else _as_array(ineq),
        eq=None if eq is None else _as_array(eq),
        also_local=also_local,
        source=source,
    )


def numbered(number: int, objective: Formula, **details: Any) -> Problem:
    """Make the problem that has this number in the collection of Hock and Schittkowski."""
    source = "Hock and Schittkowski, Test Examples for Nonlinear Programming Codes, 1981"
    return problem(
        f"HS{number}", objective, kind="minimize", source=f"{source}, problem {number}", **details
    )
