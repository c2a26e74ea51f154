"""Problems of Hock and Schittkowski that are badly scaled, or undefined outside their bounds."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.literature.build import numbered
from jaxflopt.problems import Problem


def _blend(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return -32.174 * (
        255 * jnp.log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
        + 280 * jnp.log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
        + 290 * jnp.log((x3 + 0.03) / (0.13 * x3 + 0.03))
    )


def _dispatch(number: int, angle: float, best: float) -> Problem:
    """Power dispatch between two generators, with a limit on the phase angles."""
    return numbered(
        number,
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        ineq=lambda x: [x[3] - x[2] + angle, x[2] - x[3] + angle],
        eq=lambda x: [
            1000 * (jnp.sin(-x[2] - 0.25) + jnp.sin(-x[3] - 0.25)) + 894.8 - x[0],
            1000 * (jnp.sin(x[2] - 0.25) + jnp.sin(x[2] - x[3] - 0.25)) + 894.8 - x[1],
            1000 * (jnp.sin(x[3] - 0.25) + jnp.sin(x[3] - x[2] - 0.25)) + 1294.8,
        ],
        lower=[0, 0, -angle, -angle],
        upper=[1200, 1200, angle, angle],
        x0=[0, 0, 0, 0],
        best=best,
    )


def _colville_constraints(x: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5 = x
    first = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    second = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    third = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return [first, 92 - first, second - 90, 110 - second, third - 20, 25 - third]


def _windings(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    x1, x2, x3, x4 = x[:4]
    return x1 * x4 * (x1 + x2 + x3), x2 * x3 * (x1 + 1.57 * x2 + x4)


def _transformer_cost(x: jax.Array) -> jax.Array:
    first, second = _windings(x)
    return (0.0204 + 0.0607 * x[4] ** 2) * first + (0.0187 + 0.0437 * x[5] ** 2) * second


def _transformer_constraints(x: jax.Array) -> list[jax.Array]:
    first, second = _windings(x)
    losses = 0.00062 * x[4] ** 2 * first + 0.00058 * x[5] ** 2 * second
    return [0.001 * jnp.prod(x) - 2.07, 1 - losses]


def _hexagon_area(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7) / 2


def _hexagon_constraints(x: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    diagonals = [(x3, x4), (x5, x6), (x1, x2 - x9), (x7, x8 - x9)]
    diagonals += [(a - c, b - d) for a, b in ((x1, x2), (x3, x4)) for c, d in ((x5, x6), (x7, x8))]
    orientations = [x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7]
    return [1 - x9**2, *(1 - a**2 - b**2 for a, b in diagonals), *orientations]


_ENERGIES = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])


def _free_energy(moles: jax.Array) -> jax.Array:
    return moles @ (_ENERGIES + jnp.log(moles / jnp.sum(moles)))


def _mass_balance(moles: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = moles
    return [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]


PROBLEMS = [
    numbered(
        62,
        _blend,
        eq=lambda x: [jnp.sum(x) - 1],
        lower=0,
        upper=1,
        x0=[0.7, 0.2, 0.1],
        best=-26272.5144873,
    ),
    numbered(
        64,
        lambda x: np.array([5.0, 20, 10]) @ x + np.array([50e3, 72e3, 144e3]) @ (1 / x),
        ineq=lambda x: [1 - 4 / x[0] - 32 / x[1] - 120 / x[2]],
        lower=1e-5,
        x0=[1, 1, 1],
        best=6299.84242792,
    ),
    numbered(
        72,
        lambda x: 1 + jnp.sum(x),
        ineq=lambda x: [
            0.0401 - np.array([4, 2.25, 1, 0.25]) @ (1 / x),
            0.010085 - np.array([0.16, 0.36, 0.64, 0.64]) @ (1 / x),
        ],
        lower=0.001,
        upper=[4e5, 3e5, 2e5, 1e5],
        x0=[1, 1, 1, 1],
        best=727.67935779,
    ),
    _dispatch(74, angle=0.55, best=5126.4981096),
    _dispatch(75, angle=0.48, best=5174.41269538),
    numbered(
        83,
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        ineq=_colville_constraints,
        lower=[78, 33, 27, 27, 27],
        upper=[102, 45, 45, 45, 45],
        x0=[78, 33, 27, 27, 27],
        best=-30665.5386718,
    ),
    numbered(
        93,
        _transformer_cost,
        ineq=_transformer_constraints,
        lower=0,
        x0=[5.54, 4.4, 12.02, 11.82, 0.702, 0.852],
        best=135.075962829,
    ),
    numbered(
        108,
        lambda x: -_hexagon_area(x),
        ineq=_hexagon_constraints,
        lower=[-np.inf] * 8 + [0],
        x0=np.ones(9),
        best=-np.sqrt(3) / 2,
        also_local=(-0.67498144293, -0.5),
    ),
    numbered(
        110,
        lambda x: jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x) ** 0.2,
        lower=2.001,
        upper=9.999,
        x0=np.full(10, 9),
        best=-45.7784697074,
    ),
    numbered(
        111,
        lambda x: _free_energy(jnp.exp(x)),
        eq=lambda x: _mass_balance(jnp.exp(x)),
        lower=-100,
        upper=100,
        x0=np.full(10, -2.3),
        best=-47.7610908594,
    ),
    numbered(
        112, _free_energy, eq=_mass_balance, lower=1e-6, x0=np.full(10, 0.1), best=-47.7610908594
    ),
]
