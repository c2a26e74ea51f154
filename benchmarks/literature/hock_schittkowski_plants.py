"""Hock and Schittkowski's models of whole plants, whose variables differ widely in size."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.literature.build import numbered


def _reactor_cost(x: jax.Array) -> jax.Array:
    return 0.4 * ((x[0] / x[6]) ** 0.67 + (x[1] / x[7]) ** 0.67) + 10 - x[0] - x[1]


def _reactor_constraints(x: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return [
        1 - 0.0588 * x5 * x7 - 0.1 * x1,
        1 - 0.0588 * x6 * x8 - 0.1 * x1 - 0.1 * x2,
        1 - 4 * x3 / x5 - 2 / (x3**0.71 * x5) - 0.0588 * x7 / x3**1.3,
        1 - 4 * x4 / x6 - 2 / (x4**0.71 * x6) - 0.0588 * x8 / x4**1.3,
        _reactor_cost(x) - 1,
        4.2 - _reactor_cost(x),
    ]


def _heat_exchanger_constraints(x: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return [
        1 - 0.0025 * (x4 + x6),
        1 - 0.0025 * (x5 + x7 - x4),
        1 - 0.01 * (x8 - x5),
        x1 * x6 - 833.33252 * x4 - 100 * x1 + 83333.333,
        x2 * x7 - 1250 * x5 - x2 * x4 + 1250 * x4,
        x3 * x8 - 1250000 - x3 * x5 + 2500 * x5,
    ]


def _power_flow(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    a, b, c = 50.176, np.sin(0.25), np.cos(0.25)

    # For each bus, the products of its voltage with the other two, and the phase differences.
    products = jnp.array([[x5 * x6, x5 * x7], [x5 * x6, x6 * x7], [x5 * x7, x6 * x7]])
    phases = jnp.array([[-x3, -x4], [x3, x3 - x4], [x4, x4 - x3]]) - 0.25
    real = jnp.sum(products * jnp.sin(phases), axis=1) + 2 * b * x[4:7] ** 2
    reactive = jnp.sum(products * jnp.cos(phases), axis=1) + (0.0007533 * a - 2 * c) * x[4:7] ** 2
    real += a * jnp.array([400 - x1, 400 - x2, 881.779])
    reactive += a * jnp.array([x8 - 200, x9 - 200, -22.938])
    return jnp.concatenate([real, reactive])


def _alkylation_cost(x: jax.Array) -> jax.Array:
    return 5.04 * x[0] + 0.035 * x[1] + 10 * x[2] + 3.36 * x[4] - 0.063 * x[3] * x[6]


def _alkylation_regressions(x: jax.Array) -> jax.Array:
    """Four fitted relations, each of which must hold to within a given ratio."""
    x1, _, _, x4, _, x6, x7, x8, x9, x10 = x
    fitted = jnp.array(
        [
            35.82 - 0.222 * x10,
            3 * x7 - 133,
            x1 * (1.12 + 0.13167 * x8 - 0.00667 * x8**2),
            57.425 + 1.098 * x8 - 0.038 * x8**2 + 0.325 * x6,
        ]
    )
    actual, ratio = jnp.array([x9, x10, x4, x7]), np.array([0.9, 0.99, 0.99, 0.99])
    return jnp.concatenate([fitted - ratio * actual, actual / ratio - fitted])


def _alkylation_balances(x: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5, x6, _, x8, x9, _ = x
    return [1.22 * x4 - x1 - x5, 98000 * x3 / (x4 * x9 + 1000 * x3) - x6, (x2 + x5) / x1 - x8]


def _membrane_constraints(x: jax.Array) -> list[jax.Array]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13 = x
    a, b, c, d, e, f = 0.002, 1.262626, 1.231059, 0.03475, 0.975, 0.00975
    return [
        x3 - x2,
        x2 - x1,
        1 - a * x7 + a * x8,
        x11 + x12 + x13 - 50,
        250 - x11 - x12 - x13,
        x13 - b * x10 + c * x3 * x10,
        x5 - d * x2 - e * x2 * x5 + f * x2**2,
        x6 - d * x3 - e * x3 * x6 + f * x3**2,
        x4 - d * x1 - e * x1 * x4 + f * x1**2,
        x12 - b * x9 + c * x2 * x9,
        x11 - b * x8 + c * x1 * x8,
        x5 * x7 - x1 * x8 - x4 * x7 + x4 * x8,
        1 - a * (x2 * x9 + x5 * x8 - x1 * x8 - x6 * x9) - x5 - x6,
        x2 * x9 - x3 * x10 - x6 * x9 - 500 * x2 + 500 * x6 + x2 * x10,
        x2 - 0.9 - a * (x2 * x10 - x3 * x10),
    ]


PROBLEMS = [
    numbered(
        104,
        _reactor_cost,
        ineq=_reactor_constraints,
        lower=0.1,
        upper=10,
        x0=[6, 3, 0.4, 0.2, 6, 6, 1, 0.5],
        best=3.9511634401,
    ),
    numbered(
        106,
        lambda x: x[0] + x[1] + x[2],
        ineq=_heat_exchanger_constraints,
        lower=[100, 1000, 1000, 10, 10, 10, 10, 10],
        upper=[10000] * 3 + [1000] * 5,
        x0=[5000, 5000, 5000, 200, 350, 150, 225, 425],
        best=7049.24802053,
    ),
    numbered(
        109,
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 0.522074e-6 * x[1] ** 3,
        ineq=lambda x: [
            x[3] - x[2] + 0.55,
            x[2] - x[3] + 0.55,
            2250000 - x[0] ** 2 - x[7] ** 2,
            2250000 - x[1] ** 2 - x[8] ** 2,
        ],
        eq=_power_flow,
        lower=[0, 0, -0.55, -0.55, 196, 196, 196, -400, -400],
        upper=[np.inf, np.inf, 0.55, 0.55, 252, 252, 252, 800, 800],
        x0=np.zeros(9),
        best=5362.06918111,
    ),
    numbered(
        114,
        _alkylation_cost,
        ineq=_alkylation_regressions,
        eq=_alkylation_balances,
        lower=[1e-5] * 5 + [85, 90, 3, 1.2, 145],
        upper=[2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162],
        x0=[1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
        best=-1768.80696372,
    ),
    numbered(
        116,
        lambda x: x[10] + x[11] + x[12],
        ineq=_membrane_constraints,
        lower=[0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
        upper=[1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150],
        x0=[0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150],
        best=97.5875095581,
        also_local=(97.5910346637,),
    ),
]
