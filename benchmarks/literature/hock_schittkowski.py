"""Small problems of Hock and Schittkowski, many of them built to be degenerate."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.literature.build import numbered

ROOT2 = np.sqrt(2)


def _flat_bowl(x: jax.Array) -> jax.Array:
    """The objective of problems 46 and 49, whose Hessian is singular at the minimum."""
    return (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6


def _three_surfaces(x: jax.Array) -> list[jax.Array]:
    """The equalities of problems 78 and 80."""
    return [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]


PROBLEMS = [
    numbered(
        6, lambda x: (1 - x[0]) ** 2, eq=lambda x: [10 * (x[1] - x[0] ** 2)], x0=[-1.2, 1], best=0
    ),
    numbered(
        7,
        lambda x: jnp.log(1 + x[0] ** 2) - x[1],
        eq=lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
        x0=[2, 2],
        best=-np.sqrt(3),
    ),
    # The minimum is at a cusp, where no multipliers exist.
    numbered(
        13,
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        ineq=lambda x: [(1 - x[0]) ** 3 - x[1]],
        lower=0,
        x0=[-2, -2],
        best=1,
    ),
    numbered(
        14,
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        ineq=lambda x: [1 - x[0] ** 2 / 4 - x[1] ** 2],
        eq=lambda x: [x[0] - 2 * x[1] + 1],
        x0=[2, 2],
        best=9 - 2.875 * np.sqrt(7),
    ),
    numbered(
        15,
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        ineq=lambda x: [x[0] * x[1] - 1, x[0] + x[1] ** 2],
        upper=[0.5, np.inf],
        x0=[-2, 1],
        best=306.5,
        also_local=(360.379767174,),
    ),
    numbered(
        19,
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        ineq=lambda x: [
            (x[0] - 5) ** 2 + (x[1] - 5) ** 2 - 100,
            82.81 - (x[0] - 6) ** 2 - (x[1] - 5) ** 2,
        ],
        lower=[13, 0],
        upper=100,
        x0=[20.1, 5.84],
        best=-6961.81387558,
    ),
    numbered(
        26,
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        eq=lambda x: [(1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3],
        x0=[-2.6, 2, 2],
        best=0,
    ),
    numbered(
        27,
        lambda x: 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2,
        eq=lambda x: [x[0] + x[2] ** 2 + 1],
        x0=[2, 2, 2],
        best=0.04,
    ),
    # The start lies on a plane of symmetry, which holds a saddle of value -4.
    numbered(
        33,
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        ineq=lambda x: [x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4],
        lower=0,
        upper=[np.inf, np.inf, 5],
        x0=[0, 0, 3],
        best=ROOT2 - 6,
    ),
    numbered(
        39,
        lambda x: -x[0],
        eq=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        x0=[2, 2, 2, 2],
        best=-1,
    ),
    numbered(
        40,
        lambda x: -jnp.prod(x),
        eq=lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
        x0=[0.8, 0.8, 0.8, 0.8],
        best=-0.25,
    ),
    numbered(
        46,
        _flat_bowl,
        eq=lambda x: [
            x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 1,
            x[1] + x[2] ** 4 * x[3] ** 2 - 2,
        ],
        x0=[ROOT2 / 2, 1.75, 0.5, 2, 2],
        best=0,
    ),
    # The published answer, kept here, is a point of inflection. Beyond it is a minimum of -0.0267.
    numbered(
        47,
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 3 + (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 4,
        eq=lambda x: [
            x[0] + x[1] ** 2 + x[2] ** 3 - 3,
            x[1] - x[2] ** 2 + x[3] - 1,
            x[0] * x[4] - 1,
        ],
        x0=[2, ROOT2, -1, 2 - ROOT2, 0.5],
        best=0,
    ),
    numbered(
        49,
        _flat_bowl,
        eq=lambda x: [x[0] + x[1] + x[2] + 4 * x[3] - 7, x[2] + 5 * x[4] - 6],
        x0=[10, 7, 2, -3, 0.8],
        best=0,
    ),
    # The six equalities have rank five.
    numbered(
        55,
        lambda x: x[0] + 2 * x[1] + 4 * x[4] + jnp.exp(x[0] * x[3]),
        eq=lambda x: [
            x[0] + 2 * x[1] + 5 * x[4] - 6,
            x[0] + x[1] + x[2] - 3,
            x[3] + x[4] + x[5] - 2,
            x[0] + x[3] - 1,
            x[1] + x[4] - 2,
            x[2] + x[5] - 2,
        ],
        lower=0,
        upper=[1, np.inf, np.inf, 1, np.inf, np.inf],
        x0=[1, 2, 0, 0, 0, 2],
        best=19 / 3,
        also_local=(20 / 3,),
    ),
    numbered(
        56,
        lambda x: -x[0] * x[1] * x[2],
        eq=lambda x: jnp.append(
            x[:3] - 4.2 * jnp.sin(x[3:6]) ** 2,
            x[0] + 2 * x[1] + 2 * x[2] - 7.2 * jnp.sin(x[6]) ** 2,
        ),
        x0=[1, 1, 1, *np.arcsin(np.sqrt([1 / 4.2, 1 / 4.2, 1 / 4.2, 5 / 7.2]))],
        best=-3.456,
    ),
    # In this problem and the next, the constraints linearised at the start have no solution.
    numbered(
        61,
        lambda x: np.array([4.0, 2, 2]) @ x**2 - 33 * x[0] + 16 * x[1] - 24 * x[2],
        eq=lambda x: [3 * x[0] - 2 * x[1] ** 2 - 7, 4 * x[0] - x[2] ** 2 - 11],
        x0=[0, 0, 0],
        best=-143.646142198,
        also_local=(-81.9190960946,),
    ),
    numbered(
        63,
        lambda x: 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * (x[1] + x[2]),
        eq=lambda x: [8 * x[0] + 14 * x[1] + 7 * x[2] - 56, x @ x - 25],
        lower=0,
        x0=[2, 2, 2],
        best=961.71517213,
    ),
    numbered(
        71,
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        ineq=lambda x: [jnp.prod(x) - 25],
        eq=lambda x: [x @ x - 40],
        lower=1,
        upper=5,
        x0=[1, 5, 5, 1],
        best=17.0140172892,
    ),
    numbered(
        77,
        lambda x: (x[0] - 1) ** 2 + _flat_bowl(x),
        eq=lambda x: [
            x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 2 * ROOT2,
            x[1] + x[2] ** 4 * x[3] ** 2 - 8 - ROOT2,
        ],
        x0=[2, 2, 2, 2, 2],
        best=0.24150512879,
        also_local=(4.60256151212,),
    ),
    numbered(78, jnp.prod, eq=_three_surfaces, x0=[-2, 1.5, 2, -1, -1], best=-2.91970040896),
    numbered(
        80,
        lambda x: jnp.exp(jnp.prod(x)),
        eq=_three_surfaces,
        lower=[-2.3, -2.3, -3.2, -3.2, -3.2],
        upper=[2.3, 2.3, 3.2, 3.2, 3.2],
        x0=[-2, 2, 2, -1, -1],
        best=0.0539498477703,
    ),
]
