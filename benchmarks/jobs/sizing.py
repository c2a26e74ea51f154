"""The jobs in which every point is simulated in full, as any solver can take them."""

import contextlib
import dataclasses
import io
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxflopt as jf
from benchmarks.jobs import active_filter, op_amp, yagi

_PEER_BUDGET = 400  # points


@dataclasses.dataclass(frozen=True)
class Sizing:
    measure: Callable[..., np.ndarray]
    violations: Callable[[Any], Any]  # of the measurements
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    target: float  # a value that is good enough
    step: float = 1e-3  # of the logarithms, for SLSQP: the best of the powers of 10
    spread: float = 0.2  # of the logarithms, among the starts that are near
    conditions: tuple[tuple[Any, ...], ...] = ((),)  # further arguments, for a call each
    goal: int | None = None  # the violation that is minimised, while the others must hold

    def rows(self, simulate: Callable[..., Any], x: Any, numpy: Any = np) -> tuple[Any, Any]:
        """Those whose maximum is minimised, and those that must not be positive."""
        measured = [simulate(x, *condition) for condition in self.conditions]
        rows = numpy.concatenate([self.violations(own).ravel() for own in measured])
        if self.goal is None:
            return rows, rows[:0]
        return rows[self.goal, None] + 1, numpy.delete(rows, self.goal)


def near(start: np.ndarray, bounds: Any, spread: float, seed: int) -> np.ndarray:
    """The ``start`` itself for a seed of 0."""
    moves = np.random.default_rng(seed).uniform(-spread, spread, len(start))
    return np.clip(start * np.exp(moves * (seed > 0)), *bounds)


def _of(circuit: Any, target: float, **others: Any) -> Sizing:
    bounds = circuit.LOWER, circuit.UPPER
    job = Sizing(circuit.measure, circuit.violations, circuit.START, bounds, target)
    return dataclasses.replace(job, **others)


SIZINGS = {
    "Op-amp": _of(op_amp, -0.1735),
    "Its least power": _of(op_amp, 0.1401, goal=op_amp.MEASURES.index("power")),
    "Its five conditions": _of(
        op_amp, -0.038, conditions=tuple((np.array(own),) for own in op_amp.CONDITIONS.values())
    ),
    "Its dead start": _of(op_amp, 0, start=op_amp.DEAD_START),
    "Yagi": _of(yagi, -0.42, step=1e-4, spread=0.02),
    "Active filter": _of(active_filter, -2.83),
}


class Runs:
    """The simulator, which is run only once for each point and condition."""

    def __init__(self, job: Sizing) -> None:
        self.job, self.results, self.points = job, dict[bytes, np.ndarray](), list[np.ndarray]()

    def __call__(self, x: np.ndarray, *condition: Any) -> np.ndarray:
        if (key := np.append(x, condition).tobytes()) not in self.results:
            self.results[key] = self.job.measure(x, *condition)
            self.points.append(np.array(x))
        return self.results[key]

    def best_so_far(self) -> np.ndarray:
        """After each run, of the points that have been run under every condition, and are within
        the bounds and constraints."""
        _, which, counts = np.unique(self.points, axis=0, return_inverse=True, return_counts=True)
        values, (lower, upper) = np.full(len(which), np.nan), self.job.bounds
        for point, last in dict(zip(which, range(len(which)), strict=True)).items():
            x = self.points[last]
            if counts[point] == len(self.job.conditions) and np.all((lower <= x) & (x <= upper)):
                rows, held = self.job.rows(self, x)
                values[last] = rows.max() if np.all(held <= 0) else np.nan
        return np.fmin.accumulate(values)


def ours(job: Sizing, runs: Runs, start: np.ndarray, workers: int = 1) -> str:
    simulate = jf.external(runs, workers=workers)
    ineq = None if job.goal is None else lambda x: -job.rows(simulate, x, jnp)[1]
    solution = jf.minimax(
        lambda x: job.rows(simulate, x, jnp)[0], start, bounds=job.bounds, ineq=ineq
    )
    return jf.Status(int(solution.status)).name


def _in_logarithms(job: Sizing, runs: Runs, start: np.ndarray) -> tuple[Any, np.ndarray]:
    """The rows, with a large number for a measurement that has failed; and the bounds."""

    def rows(u: np.ndarray) -> list[np.ndarray]:
        x = np.clip(start * np.exp(u), *job.bounds)
        return [np.nan_to_num(own, nan=10) for own in job.rows(runs, x)]

    return rows, np.log(np.array(job.bounds) / start)


def _on_epigraph(method: str, options: Callable[[Sizing], dict[str, Any]]) -> Callable[..., str]:
    def solve(job: Sizing, runs: Runs, start: np.ndarray) -> str:
        rows, bounds = _in_logarithms(job, runs, start)

        def slacks(z: np.ndarray) -> np.ndarray:
            errors, held = rows(z[:-1])
            return np.append(z[-1] - errors, -held)

        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                lambda z: z[-1],
                np.append(0 * start, rows(0 * start)[0].max()),
                method=method,
                bounds=[*bounds.T, (None, None)],
                constraints={"type": "ineq", "fun": slacks},
                options=options(job),
            )
        return "success" if result.success else "failure"

    return solve


def _manifold_sampling(job: Sizing, runs: Runs, start: np.ndarray) -> str:
    """It takes no constraints, so they become an exact penalty."""
    from ibcdfo import manifold_sampling, run_MSP

    rows, bounds = _in_logarithms(job, runs, start)

    def penalised(u: np.ndarray) -> np.ndarray:
        errors, held = rows(np.ravel(u))
        return np.append(errors, errors.max() + 10 * held)

    maximum = manifold_sampling.h_pw_maximum
    with contextlib.redirect_stdout(io.StringIO()):
        flag = run_MSP(maximum, penalised, 0 * start, *bounds, _PEER_BUDGET, "linprog")[-1]
    return "success" if flag > 0 else "failure" if flag else "budget"


SOLVERS = {
    "jaxflopt": ours,
    "SLSQP": _on_epigraph("SLSQP", lambda job: {"eps": job.step, "maxiter": _PEER_BUDGET // 10}),
    "COBYQA": _on_epigraph("COBYQA", lambda _: {"maxfev": _PEER_BUDGET, "initial_tr_radius": 0.1}),
    "Manifold sampling": _manifold_sampling,
}
