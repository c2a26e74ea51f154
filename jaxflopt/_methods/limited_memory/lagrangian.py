"""The augmented Lagrangian of a minimax problem.

For the errors it is the least pth objective with p = 2 of their excess over a level, each shifted
by its multiplier, at the best level. The shifts are what let it reach the minimax optimum exactly
while it stays smooth. Its derivatives by the rows are the next multipliers.
"""

from typing import NamedTuple

from jax import Array

from jaxflopt._core.control import stop_gradient, while_loop
from jaxflopt._core.executor import xp


class Lagrangian(NamedTuple):
    multipliers: tuple[Array, Array]  # of the objective's rows, and of the constraints' rows
    stiffness: tuple[Array, Array]  # one number for the objective, and one for each constraint

    def __call__(self, rows: Array, constraints: Array) -> tuple[Array, tuple[Array, Array]]:
        """The value, and the derivatives by the rows and by the constraints."""
        top = stop_gradient(xp.max(rows))
        fixed = stop_gradient((rows - top, constraints))  # the weights maximise the value
        weights = (
            onto_simplex(self.multipliers[0] + self.stiffness[0] * fixed[0]),
            xp.maximum(self.multipliers[1] + self.stiffness[1] * fixed[1], 0),
        )
        moves = zip(weights, self.multipliers, self.stiffness, strict=True)
        proximity = sum(xp.sum((new - old) ** 2 / (2 * stiffness)) for new, old, stiffness in moves)
        return top + weights[0] @ (rows - top) + weights[1] @ constraints - proximity, weights


def onto_simplex(values: Array) -> Array:
    """The nearest weights that are >= 0 and sum to 1.

    Newton's method on the level needs a few passes, where sorting would take many times as long.
    """

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, _ = carry
        above = values > level
        return (xp.sum(xp.where(above, values, 0)) - 1) / xp.sum(above, dtype=values.dtype), level

    values = values - xp.max(values)
    start = xp.full((), -1, values.dtype)
    level, _ = while_loop(lambda carry: carry[0] > carry[1], improve, (start, start - 1))
    return xp.maximum(values - level, 0)
