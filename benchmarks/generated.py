"""Seeded problems with known optima, in awkward coordinates, and an audit of each claim.

Each family is written in plain coordinates u, in which its optimum is known by construction. The
solver sees x, where u = basis @ (x - origin). A family has a few sizes, so that each compiles once.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxflopt as jf
from benchmarks.timing import table

TOLERANCE = 1e-6  # of the value, whose scale is 1 in every family


class Case(NamedTuple):
    """In plain coordinates."""

    data: Any
    start: np.ndarray
    best: float
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # if so, the basis is diagonal


class Family(NamedTuple):
    draw: Callable[[np.random.Generator, int], Case]
    errors: Callable[..., jax.Array]
    ineq: Callable[..., jax.Array] | None = None
    eq: Callable[..., jax.Array] | None = None
    absolute: bool = False


def _rotation(random: np.random.Generator, n: int) -> np.ndarray:
    return np.linalg.qr(random.normal(size=(n, n)))[0]


def random_basis(random: np.random.Generator, n: int, condition: float) -> np.ndarray:
    return _rotation(random, n) * np.geomspace(1, 1 / condition, n) @ _rotation(random, n)


def _balanced(random: np.random.Generator, rows: int, active: int, n: int) -> np.ndarray:
    """Normals, of which a positive combination of the first ``active`` is 0."""
    normals, weights = random.normal(size=(rows, n)), random.uniform(0.2, 1, active)
    normals[:active] -= weights @ normals[:active] / weights.sum()
    return normals


def _kink(random: np.random.Generator, n: int) -> Case:
    """Convex errors, of which any number from one to n + 1 meet at u = 0."""
    active, best = random.integers(1, n + 2), random.choice([0.0, 1.0, -3.0])
    heights = best - random.uniform(0.1, 2, 2 * n + 2) * (np.arange(2 * n + 2) >= active)
    data = (
        heights,
        _balanced(random, 2 * n + 2, active, n),
        random.uniform(0.1, 1, (2 * n + 2, n)),
    )
    return Case(data, random.normal(size=n), best)


def _convex(u: jax.Array, data: Any) -> jax.Array:
    heights, normals, curvatures = data
    return heights + normals @ u + curvatures @ (u**2 + u**4 / 10)


def _fit(random: np.random.Generator, n: int) -> Case:
    """A linear fit, whose residual is at its largest on n + 1 rows."""
    best = random.choice([0.0, 1.0, 1e-3])
    residual = np.where(np.arange(4 * n) <= n, 1, random.uniform(-0.9, 0.9, 4 * n))
    return Case((_balanced(random, 4 * n, n + 1, n), best * residual), random.normal(size=n), best)


def _valley(random: np.random.Generator, n: int) -> Case:
    best = random.choice([0.0, 1.0])
    return Case((10 ** random.uniform(0, 4), best), random.normal(size=n), best)


def _curved(u: jax.Array, data: Any) -> jax.Array:
    steepness, best = data
    return (best + u[0] ** 2 + steepness * jnp.sum((u[1:] - jnp.sin(u[:-1])) ** 2))[None]


def _near_bound(random: np.random.Generator, n: int) -> Case:
    """Each optimum is as little as 1e-12 of the way from the bound to the start."""
    optima = 10 ** random.uniform(-12, 0, n)
    return Case(optima, random.uniform(1, 3, n), n, (np.zeros(n), np.full(n, np.inf)))


def _logarithmic(u: jax.Array, optima: Any) -> jax.Array:
    return jnp.sum(jnp.log(u / optima) + optima / u)[None]


def _degenerate(random: np.random.Generator, n: int) -> Case:
    """Balls that touch at u = 0, some twice over, and some with a multiplier of 0."""
    normals = random.normal(size=(n + 2, n))
    normals[:, 0] = np.abs(normals[:, 0]) + 0.5
    normals[-1] = normals[0] * random.choice([1, 1e3])
    weights = random.uniform(0.2, 1, n + 2) * (random.random(n + 2) < 0.5)
    weights[-1] = 0
    return Case((normals, weights @ normals), random.normal(size=n), 1.0)


def _bowl(u: jax.Array, data: Any) -> jax.Array:
    return (1 + data[1] @ u + u @ u / 2)[None]


def _balls(u: jax.Array, data: Any) -> jax.Array:
    return data[0] @ u - 0.1 * jnp.sum(jnp.abs(data[0]), axis=1) * (u @ u)


def _symmetric(random: np.random.Generator, n: int) -> Case:
    """A quadratic form on a sphere, from any of its stationary points but the lowest."""
    heights = np.cumsum(random.uniform(0.2, 1, n))
    return Case(heights, np.eye(n)[random.integers(1, n)], heights[0])


def _wells(random: np.random.Generator, n: int) -> Case:
    """Double wells, from a start on some of their ridges."""
    return Case(random.uniform(0.5, 2, n), random.normal(size=n) * (random.random(n) < 0.5), 1.0)


FAMILIES = {
    "kinks": Family(_kink, _convex),
    "linear fits": Family(_fit, lambda u, data: data[0] @ u + data[1], absolute=True),
    "curved valleys": Family(_valley, _curved),
    "optima near a bound": Family(_near_bound, _logarithmic),
    "degenerate constraints": Family(_degenerate, _bowl, ineq=_balls),
    "constrained saddles": Family(
        _symmetric, lambda u, heights: (heights @ u**2)[None], eq=lambda u, _: (u @ u - 1)[None]
    ),
    "symmetric starts": Family(_wells, lambda u, depths: (1 + depths @ (u**2 - 1) ** 2)[None]),
}


def _in_basis(function: Any) -> Any:
    return function and (lambda x, basis, origin, data: function(basis @ (x - origin), data))


_POSED = {name: [*map(_in_basis, family[1:4])] for name, family in FAMILIES.items()}
_PLAIN = {
    name: [f and (jax.jit(f), jax.jit(jax.jacfwd(f))) for f in family[1:4]]
    for name, family in FAMILIES.items()
}


class Verdict(NamedTuple):
    solved: bool  # with success
    false_success: bool
    condition: float
    solution: jf.Solution


def attempt(name: str, seed: int, sizes: tuple[int, ...] = (2, 4, 8), **options: Any) -> Verdict:
    random, family = np.random.default_rng(seed), FAMILIES[name]
    n = sizes[seed % len(sizes)]
    case, condition = family.draw(random, n), 10.0 ** random.choice([0, 2, 4, 6, 8])
    units = 10.0 ** (random.integers(-6, 7, n) * random.integers(2))
    basis, origin = np.diag(units), np.zeros(n)
    if case.bounds is None:
        # Up to the condition in all, so that float64 still resolves the optimum.
        basis = random_basis(random, n, condition) * units
        origin = random.normal(size=n) * random.choice([0, 1, condition**0.5, 1e4]) / units
    errors, ineq, eq = _POSED[name]
    solution = jf.minimax(
        errors,
        origin + np.linalg.solve(basis, case.start),
        (basis, origin, case.data),
        absolute=family.absolute,
        bounds=case.bounds,
        ineq=ineq,
        eq=eq,
        **options,
    )
    u = basis @ (np.asarray(solution.x) - origin)
    value, violation = _judge(name, case, u)
    correct = value <= case.best + TOLERANCE and violation <= TOLERANCE
    false = bool(solution.success) and (violation > TOLERANCE or _is_refuted(name, case, u))
    return Verdict(correct and bool(solution.success), false, condition, solution)


def plain_rows(name: str, case: Case, u: np.ndarray, order: int) -> list[np.ndarray]:
    """The errors, ineq and eq, or with ``order`` 1 their Jacobians."""
    none = np.zeros((0, len(u))[: order + 1])
    errors, ineq, eq = (np.asarray(f[order](u, case.data)) if f else none for f in _PLAIN[name])
    return [np.concatenate([errors, -errors]) if FAMILIES[name].absolute else errors, ineq, eq]


def _judge(name: str, case: Case, u: np.ndarray) -> tuple[float, float]:
    errors, ineq, eq = plain_rows(name, case, u, 0)
    return errors.max(), np.max([0, *-ineq, *np.abs(eq)])


def _is_refuted(name: str, case: Case, u: np.ndarray) -> bool:
    """Whether the known optimum is lower, or SLSQP gets lower from just beside the answer. No
    family has a second local minimum, so either refutes a claim."""
    value = _judge(name, case, u)[0]
    if not value <= case.best + TOLERANCE:
        return True

    def constraint(kind: str, place: int) -> dict[str, Any]:
        sign, level = (-1, 1) if place == 0 else (1, 0)
        return {
            "type": kind,
            "fun": lambda z: sign * plain_rows(name, case, z[:-1], 0)[place] + level * z[-1],
            "jac": lambda z: np.pad(
                sign * plain_rows(name, case, z[:-1], 1)[place],
                ((0, 0), (0, 1)),
                constant_values=level,
            ),
        }

    kinds = [("ineq", 0), ("ineq", 1), ("eq", 2)]
    start = np.append(u * (1 + 1e-3 * np.cos(np.arange(len(u)))), value)
    lower = scipy.optimize.minimize(
        lambda z: z[-1],
        start,
        jac=lambda z: np.eye(len(z))[-1],
        method="SLSQP",
        constraints=[constraint(*kind) for kind in kinds if _PLAIN[name][kind[1]]],
        options={"ftol": 1e-12, "maxiter": 20},
    )
    there, violation = _judge(name, case, lower.x[:-1])
    return bool(violation < 1e-10 and there < value - TOLERANCE)


def generated(count: int = 5005) -> None:
    """Problems with known optima in bases of condition up to 1e8, with every success audited."""
    rows, misses = [], Counter[tuple[str, str, str]]()
    for name in FAMILIES:
        verdicts = [attempt(name, seed, jit=True) for seed in range(count // len(FAMILIES))]
        rows.append([name, len(verdicts), *np.sum([verdict[:2] for verdict in verdicts], axis=0)])
        misses.update(
            (name, f"{v.condition:.0e}", v.solution.status.name) for v in verdicts if not v.solved
        )
    rows.append(["all", *np.sum([row[1:] for row in rows], axis=0)])
    table(["Family", "Problems", "Solved, with success", "False successes"], rows)
    table(
        ["Not solved", "Condition", "Status", "Count"], ([*k, n] for k, n in sorted(misses.items()))
    )
