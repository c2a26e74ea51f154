"""Large problems: time beside SciPy's SLSQP and HiGHS, memory, and growth with size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxflopt as jf
from benchmarks.timing import duration, in_fresh_process, once, peak_gigabytes, table, warm
from jaxflopt.problems import LUKSAN_VLCEK


def distance(x: jax.Array, points: jax.Array) -> jax.Array:
    return jnp.sum((x - points) ** 2, axis=-1)


def residuals(x: jax.Array, matrix: jax.Array, target: jax.Array) -> jax.Array:
    return matrix @ x - target


def _gaussian(count: int, dimensions: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(count, dimensions))


def _slsqp(errors: Callable[..., np.ndarray], jacobian: Callable[..., np.ndarray], n: int) -> float:
    """The epigraph form, with a Jacobian derived by hand."""
    last = np.eye(n + 1)[n]
    result = scipy.optimize.minimize(
        lambda z: z[n],
        last * errors(np.zeros(n)).max(),
        jac=lambda z: last.copy(),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda z: z[n] - errors(z[:n]),
            "jac": lambda z: np.pad(-jacobian(z[:n]), ((0, 0), (0, 1)), constant_values=1),
        },
        options={"ftol": 1e-10, "maxiter": 500},
    )
    return float(errors(result.x[:n]).max())


def _row(name: str, ours: Callable[..., jf.Solution], value: float, seconds: float) -> list[str]:
    solution, first = once(ours)
    ours = partial(ours, jit=True)
    once(ours)
    correct = solution.success and solution.value <= value * (1 + 1e-6)
    time = warm(ours) if correct else np.inf
    return [name, *map(duration, (first, time, seconds)), f"{seconds / time:.1f}"]


def large() -> None:
    """Smallest balls, and a long low-pass filter."""
    rows = []
    for count, n in ((200_000, 10), (10_000, 300)):
        points = _gaussian(count, n)
        functions = (lambda x: ((x - points) ** 2).sum(1), lambda x: 2 * (x - points))  # noqa: B023
        peer = once(partial(_slsqp, *functions, n))
        name, held = f"Ball round {count:,} points in {n} dimensions", jnp.asarray(points)
        rows.append(_row(name, partial(jf.minimax, distance, np.zeros(n), (held,)), *peer))
        by_point = partial(jf.minimax, jf.sampled(distance, held), np.zeros(n))
        rows.append(_row("The same through `sampled`", by_point, *peer))

    f = np.concatenate([np.linspace(0, 0.2, 1640), np.linspace(0.212, 0.5, 2360)])
    matrix, target = np.cos(2 * np.pi * np.outer(f, np.arange(128))), 1.0 * (f <= 0.2)
    both, limits = np.vstack([matrix, -matrix]), np.concatenate([target, -target])
    ours = partial(jf.minimax, residuals, np.zeros(128), (matrix, target), absolute=True)
    peer = once(partial(_slsqp, lambda x: both @ x - limits, lambda x: both, 128))
    rows.append(_row("Low-pass, 128 cosines on 4000 points", ours, *peer))
    epigraph = np.pad(both, ((0, 0), (0, 1)), constant_values=-1)
    highs, seconds = once(
        lambda: [scipy.optimize.linprog(np.eye(129)[128], epigraph, limits, bounds=(None, None))]
    )
    worst = np.max(both @ highs[0].x[:128] - limits)
    rows.append(_row("The same, beside HiGHS in place of SLSQP", ours, worst, seconds))
    table(["Problem", "First call", "Warm", "SciPy SLSQP", "Times as fast"], rows)


def _chain(x: jax.Array, centres: jax.Array) -> jax.Array:
    return (x - centres) ** 2 + (x - jnp.roll(x, 1)) ** 2


def _case(kind: str, size: int) -> Callable[[], Any]:
    if kind == "starts":
        problem = LUKSAN_VLCEK["Transformer"]
        starts = jf.sample_starts(problem.x0, size, spread=0.2)
        return lambda: jf.multistart(problem.function, starts).solutions
    if kind == "points":
        return partial(
            jf.minimax, distance, np.zeros(10), (jnp.asarray(_gaussian(size, 10)),), jit=True
        )
    return partial(jf.minimax, _chain, np.zeros(size), (_gaussian(size, 1)[:, 0],))


def _measure(kind: str, size: int) -> tuple[float, float, float]:
    """The share that converged, the warm seconds and the peak gigabytes of this process."""
    run = _case(kind, size)
    converged, seconds = float(np.mean(once(run)[0].success)), warm(run)
    return converged, seconds, peak_gigabytes()


def growth() -> None:
    """Time and peak memory at one size and at ten times that, each in a process of its own."""
    cases = {
        "starts": ("Starts on the transformer", 10_000),
        "points": ("Points of a ball in 10 dimensions", 20_000),
        "variables": ("Variables, and as many errors, in a chain", 1000),
    }
    rows = []
    for kind, (name, size) in cases.items():
        small, big = (in_fresh_process(_measure, kind, count) for count in (size, 10 * size))
        times = duration(small[1]), duration(big[1]), f"{big[1] / small[1]:.1f}"
        rows.append([name, f"{10 * size:,}", f"{big[0]:.1%}", *times, f"{big[2]:.2f} GB"])
    header = ["What grows", "Size", "Converged", "Time at a tenth", "Time", "Ratio", "Peak memory"]
    table(header, rows)
