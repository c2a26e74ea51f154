"""Richardson extrapolation in 1/p of the minimisers for p = p0, p0 c, p0 c^2, ...

Only the table's newest row is held: an array of estimates by order. Entries above the highest
order that the cycles so far allow repeat that order's, so the last entry is always the best.
"""

from jax import Array
from jax.typing import ArrayLike

from jaxflopt._core.executor import xp


def extend(row: Array, minimiser: Array, cycle: ArrayLike, factor: ArrayLike) -> Array:
    """The row of ``cycle``, counted from 0: T[k, l] = (c^l T[k, l-1] - T[k-1, l-1]) / (c^l - 1)."""
    entries = [minimiser]
    for order in range(1, len(row)):
        change = (entries[-1] - row[order - 1]) / (factor**order - 1)
        entries.append(entries[-1] + xp.where(order <= xp.asarray(cycle), change, 0))
    return xp.stack(entries)


def predict(row: Array, factor: ArrayLike) -> Array:
    """The next cycle's minimiser: the same relation run backwards, with the top entry fixed."""
    entry = row[-1]
    for order in range(len(row) - 1, 0, -1):
        entry = entry + (row[order - 1] - entry) / factor**order
    return entry
