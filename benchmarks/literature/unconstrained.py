"""Unconstrained problems that are badly scaled, singular, or have many errors active at once."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.literature.build import problem

_SMOOTH = "Moré, Garbow and Hillstrom, Testing Unconstrained Optimization Software, 1981, problem"
_NONSMOOTH = "Lukšan and Vlček, report V-798, 2000, nonsmooth unconstrained problems"

_RESISTANCES = np.concatenate(
    [
        [34780.0, 28610, 23650, 19630, 16370, 13720, 11540, 9744],
        [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872],
    ]
)


def _meyer(x: jax.Array) -> jax.Array:
    temperatures = 45.0 + 5 * np.arange(1, 17)
    return jnp.sum((x[0] * jnp.exp(x[1] / (temperatures + x[2])) - _RESISTANCES) ** 2)


def _powell_singular(x: jax.Array) -> jax.Array:
    x1, x2, x3, x4 = x
    return (x1 + 10 * x2) ** 2 + 5 * (x3 - x4) ** 2 + (x2 - 2 * x3) ** 4 + 10 * (x1 - x4) ** 4


def _maxquad(x: jax.Array) -> jax.Array:
    k, i, j = np.mgrid[1:6, 1:11, 1:11]
    coupling = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    diagonal = i / 10 * np.abs(np.sin(k)) + np.abs(coupling).sum(axis=2, keepdims=True)
    quadratic = np.where(i == j, diagonal, coupling)
    linear = (np.exp(i / k) * np.sin(i * k))[:, :, 0]
    return (quadratic @ x - linear) @ x


PROBLEMS = [
    problem(
        "PowellBadlyScaled",
        lambda x: (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.sum(jnp.exp(-x)) - 1.0001) ** 2,
        kind="minimize",
        x0=[0, 1],
        best=0,
        source=f"{_SMOOTH} 3",
    ),
    problem(
        "BrownBadlyScaled",
        lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2,
        kind="minimize",
        x0=[1, 1],
        best=0,
        source=f"{_SMOOTH} 4",
    ),
    problem(
        "Meyer",
        _meyer,
        kind="minimize",
        x0=[0.02, 4000, 250],
        best=87.945855171,
        source=f"{_SMOOTH} 10",
    ),
    problem(
        "PowellSingular",
        _powell_singular,
        kind="minimize",
        x0=[3, -1, 0, 1],
        best=0,
        source=f"{_SMOOTH} 13",
    ),
    problem(
        "CB3",
        lambda x: [x[0] ** 4 + x[1] ** 2, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])],
        x0=[2, 2],
        best=2,
        source=_NONSMOOTH,
    ),
    problem(
        "DEM",
        lambda x: [5 * x[0] + x[1], -5 * x[0] + x[1], x @ x + 4 * x[1]],
        x0=[1, 1],
        best=-3,
        source=_NONSMOOTH,
    ),
    problem(
        "QL",
        lambda x: x @ x + 10 * jnp.array([0, 4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1]]),
        x0=[-1, 5],
        best=7.2,
        source=_NONSMOOTH,
    ),
    problem(
        "LQ",
        lambda x: [-x[0] - x[1], -x[0] - x[1] + x @ x - 1],
        x0=[-0.5, -0.5],
        best=-np.sqrt(2),
        source=_NONSMOOTH,
    ),
    problem(
        "Mifflin1",
        lambda x: [-x[0], -x[0] + 20 * (x @ x - 1)],
        x0=[0.8, 0.6],
        best=-1,
        source=_NONSMOOTH,
    ),
    problem("MAXQUAD", _maxquad, x0=np.ones(10), best=-0.841408334596, source=_NONSMOOTH),
    problem(
        "Goffin",
        lambda x: 50 * x - jnp.sum(x),
        x0=np.arange(1, 51) - 25.5,
        best=0,
        source=_NONSMOOTH,
    ),
]
