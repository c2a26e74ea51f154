"""The record that describes a test problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
from numpy.typing import NDArray

Function = Callable[[jax.Array], jax.Array]
Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Problem:
    """An optimisation problem, its standard start and its known answer.

    Attributes:
        name: The key under which its collection holds it.
        function: A pure JAX function of a flat array. It returns the vector of errors if ``kind``
            is ``"minimax"``, and a scalar if ``kind`` is ``"minimize"``.
        x0: The standard start.
        best: The lowest known value of the objective at a feasible point.
        kind: The solver that the problem is meant for.
        absolute: Whether the objective is the largest modulus of the errors.
        bounds: ``(lower, upper)``, each shaped like ``x0`` and infinite where there is no bound.
        ineq: A vector function that is non-negative at feasible points.
        eq: A vector function that is zero at feasible points.
        also_local: The values at other known local minima.
        source: Who the problem is due to.
    """

    name: str
    function: Function
    x0: Vector
    best: float
    kind: Literal["minimax", "minimize"]
    absolute: bool = False
    bounds: tuple[Vector, Vector] | None = None
    ineq: Function | None = None
    eq: Function | None = None
    also_local: tuple[float, ...] = ()
    source: str = ""
