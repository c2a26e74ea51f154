"""Minimax problems with bounds, linear constraints and nonlinear constraints."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.literature.build import problem
from jaxflopt.problems import EXAMPLES, LUKSAN_VLCEK, Problem

_LINEAR = "Lukšan and Vlček, report V-798, 2000, linearly constrained minimax problems"


def _trigonometric(x: jax.Array) -> list[jax.Array]:
    return [x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 1, jnp.sin(x[0]), -jnp.cos(x[1])]


def _logarithmic(x: jax.Array) -> list[jax.Array]:
    return [-jnp.exp(x[0] - x[1]), jnp.sinh(x[0] - 1) - 1, -jnp.log(x[1]) - 1]


def _array_pattern(positions: jax.Array) -> jax.Array:
    """The side lobes of 15 equally fed elements, placed symmetrically about the middle one."""
    sines = np.sin(np.radians(8.5 + 0.5 * np.arange(1, 164)))
    return (1 + 2 * jnp.sum(jnp.cos(2 * np.pi * jnp.outer(sines, positions)), axis=1)) / 15


def _mad8(x: jax.Array) -> jax.Array:
    others = jnp.sum(x) - x - 1
    return jnp.concatenate([others + x**2, (others + 2 * x**2)[1:-1]])


def _triangle_sides(x: jax.Array) -> jax.Array:
    points = x.reshape(3, 2)
    return jnp.linalg.norm(points - jnp.roll(points, 1, axis=0), axis=1)


def _inside_pentagon(x: jax.Array) -> jax.Array:
    angles = 2 * np.pi * np.arange(5) / 5
    return jnp.ravel(1 - x.reshape(3, 2) @ np.array([np.cos(angles), np.sin(angles)]))


def _wong(name: str, rows: list[int], suffix: str, source: str) -> Problem:
    """Turn the given errors of one of Wong's problems back into the constraints they penalise."""
    whole, constraints = LUKSAN_VLCEK[name], np.array(rows)

    def ineq(x: jax.Array) -> jax.Array:
        errors = whole.function(x)
        return (errors[0] - errors[constraints]) / 10

    return problem(
        f"{name}-{suffix}",
        lambda x: jnp.delete(whole.function(x), constraints),
        ineq=ineq,
        x0=whole.x0,
        best=whole.best,
        source=source,
    )


def _tammes(count: int, best: float) -> Problem:
    """Spread points over the unit sphere. Rotations make the minimiser far from unique."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles, radii = 2.4 * np.arange(count), np.sqrt(1 - heights**2)
    pairs = np.triu_indices(count, 1)
    return problem(
        f"Tammes{count}",
        lambda x: (x.reshape(count, 3) @ x.reshape(count, 3).T)[pairs],
        eq=lambda x: jnp.sum(x.reshape(count, 3) ** 2, axis=1) - 1,
        x0=np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights]).ravel(),
        best=best,
        source="Tammes's problem, 1930, as the largest cosine between two points; closed form",
    )


PROBLEMS = [
    problem(
        "MAD1",
        _trigonometric,
        ineq=lambda x: [x[0] + x[1] - 0.5],
        x0=[1, 2],
        best=-0.389659516097,
        source=_LINEAR,
    ),
    problem(
        "MAD2",
        _trigonometric,
        ineq=lambda x: [-3 * x[0] - x[1] - 2.5],
        x0=[-2, -1],
        best=-37 / 112,
        source=_LINEAR,
    ),
    problem(
        "MAD4",
        _logarithmic,
        ineq=lambda x: [0.05 * x[0] - x[1] + 0.5],
        lower=[-np.inf, 0.01],
        x0=[-1, 0.01],
        best=-0.448910786107,
        source=_LINEAR,
    ),
    problem(
        "MAD5",
        _logarithmic,
        ineq=lambda x: [-0.9 * x[0] + x[1] - 1],
        lower=[-np.inf, 0.01],
        x0=[-1, 3],
        best=-0.42928061462,
        source=_LINEAR,
    ),
    problem(
        "MAD6",
        _array_pattern,
        absolute=True,
        ineq=lambda x: jnp.diff(x) - 0.4,
        eq=lambda x: [x[5] - x[3] - 1],
        lower=[0.4] + [-np.inf] * 5 + [3.5],
        upper=[np.inf] * 6 + [3.5],
        x0=0.5 * np.arange(1, 8),
        best=0.101830888759,
        source=_LINEAR,
    ),
    problem(
        "MAD8",
        _mad8,
        absolute=True,
        lower=[0.5] * 10 + [-np.inf] * 10,
        x0=np.full(20, 100),
        best=0.50694799572,
        source=_LINEAR,
    ),
    problem(
        "Pentagon",
        lambda x: -_triangle_sides(x),
        ineq=_inside_pentagon,
        x0=[-1, 0, 0, -1, 1, 1],
        best=-1.85961869594,
        also_local=(-1.8143307492,),
        source=_LINEAR,
    ),
    _wong("Wong2", [5, 6, 8], "linear", _LINEAR),
    _wong("Wong3", [5, 6, 8, 9], "linear", _LINEAR),
    _wong("Wong1", [1, 3], "nonlinear", "Lukšan and Vlček's Wong1, two constraints restored"),
    problem(
        "CB2-circle",
        EXAMPLES["three-functions"].function,
        eq=lambda x: [x @ x - 1],
        x0=[2, 2],
        best=9 - 4 * np.sqrt(2),
        source="Charalambous and Bandler's CB2, held to the unit circle; closed form",
    ),
    _tammes(6, best=0),
    _tammes(12, best=1 / np.sqrt(5)),
]
