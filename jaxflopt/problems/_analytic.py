"""The problems of Lukšan and Vlček in which the errors are a few formulas, not samples."""

import jax
import jax.numpy as jnp
import numpy as np


def _penalised(objective: jax.Array, constraints: jax.Array) -> jax.Array:
    """Turn a programme with constraints >= 0 into errors, as Bandler and Charalambous do."""
    return jnp.concatenate([objective[None], objective - 10 * constraints])


def cb2(x: jax.Array) -> jax.Array:
    x1, x2 = x
    return jnp.array([x1**2 + x2**4, (2 - x1) ** 2 + (2 - x2) ** 2, 2 * jnp.exp(x2 - x1)])


def wf(x: jax.Array) -> jax.Array:
    x1, x2 = x
    q = 10 * x1 / (x1 + 0.1)
    return jnp.array([x1 + q, -x1 + q, x1 - q]) / 2 + x2**2


def spiral(x: jax.Array) -> jax.Array:
    x1, x2 = x
    r = jnp.sqrt(x1**2 + x2**2)
    return jnp.array([x1 - r * jnp.cos(r), x2 - r * jnp.sin(r)]) ** 2 + 0.005 * r**2


def evd52(x: jax.Array) -> jax.Array:
    x1, x2, x3 = x
    return jnp.array(
        [
            x1**2 + x2**2 + x3**2 - 1,
            x1**2 + x2**2 + (x3 - 2) ** 2,
            x1 + x2 + x3 - 1,
            x1 + x2 - x3 + 1,
            2 * x1**3 + 6 * x2**2 + 2 * (5 * x3 - x1 + 1) ** 2,
            x1**2 - 9 * x3,
        ]
    )


def rosen_suzuki_objective(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    return x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4


def rosen_suzuki_constraints(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    return -jnp.array(
        [
            x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 - 8,
            x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 - 10,
            x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 - 5,
        ]
    )


def rosen_suzuki(x: jax.Array) -> jax.Array:
    return _penalised(rosen_suzuki_objective(x), rosen_suzuki_constraints(x))


def polak6(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    u = x1 - (x4 + 1) ** 4
    return rosen_suzuki(jnp.array([u, x2 - u**4, x3, x4]))


def wong1(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    objective = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    objective += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    excess = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return _penalised(objective, -jnp.array(excess))


def _wong2_parts(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """Return the objective, less its constant, and the constraints <= 0 that Wong3 shares."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    objective = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2
    objective += (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2
    objective += 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2
    return objective, [
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        (x1 - 8) ** 2 / 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
    ]


def wong2(x: jax.Array) -> jax.Array:
    objective, excess = _wong2_parts(x)
    return _penalised(objective + 45, -jnp.array(excess))


def wong3(x: jax.Array) -> jax.Array:
    objective, excess = _wong2_parts(x[:10])
    x1, x2 = x[:2]
    x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = x[10:]
    objective += (x11 - 9) ** 2 + 10 * (x12 - 1) ** 2 + 5 * (x13 - 7) ** 2 + 4 * (x14 - 14) ** 2
    objective += 27 * (x15 - 1) ** 2 + x16**4 + (x17 - 2) ** 2 + 13 * (x18 - 2) ** 2
    objective += (x19 - 3) ** 2 + x20**2 + 95
    excess += [
        x1 + x2 + 4 * x11 - 21 * x12,
        x1**2 + 15 * x11 - 8 * x12 - 28,
        4 * x1 + 9 * x2 + 5 * x13**2 - 9 * x14 - 87,
        3 * x1 + 4 * x2 + 3 * (x13 - 6) ** 2 - 14 * x14 - 10,
        14 * x1**2 + 35 * x15 - 79 * x16 - 92,
        15 * x2**2 + 11 * x15 - 61 * x16 - 54,
        5 * x1**2 + 2 * x2 + 9 * x17**4 - x18 - 68,
        x1**2 - x2 + 19 * x19 - 20 * x20 + 19,
        7 * x1**2 + 5 * x2**2 + x19**2 - 30 * x20,
    ]
    return _penalised(objective, -jnp.array(excess))


def polak2(x: jax.Array) -> jax.Array:
    shared = 1e-8 * x[0] ** 2 + x[2] ** 2 + 4 * x[3] ** 2 + jnp.sum(x[4:] ** 2)
    return jnp.exp(shared + (x[1] + np.array([2.0, -2.0])) ** 2)


def polak3(x: jax.Array) -> jax.Array:
    i, k = np.mgrid[1:11, 1:12]
    return jnp.sum((i + k - 1.0) * jnp.exp((x[None, :] - np.sin(i + 2 * k - 3)) ** 2), axis=1)
