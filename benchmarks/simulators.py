"""Calls of a black box, beside SciPy's SLSQP with differences and its COBYQA."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxflopt as jf
from benchmarks import check
from benchmarks.circuits import reflection
from benchmarks.timing import duration, geometric_mean, once, table
from jaxflopt.problems import LUKSAN_VLCEK, Problem

_BUDGET = 3000  # calls, for COBYQA, whose own work for each is long
_SLOW_CALL = 0.2  # seconds


class Box:
    """A problem's errors to some digits. A point that it has seen costs no call."""

    def __init__(self, problem: Problem, digits: int | None) -> None:
        self.function, self.digits = jax.jit(problem.function), digits
        self.seen: dict[bytes, np.ndarray] = {}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() not in self.seen:
            values = np.asarray(self.function(x))
            if self.digits:
                values = np.array([float(f"{value:.{self.digits - 1}e}") for value in values])
            self.seen[x.tobytes()] = values
        return self.seen[x.tobytes()]


Solver = Callable[[Problem, Box], tuple[Any, bool]]


def _ours(problem: Problem, box: Box) -> tuple[Any, bool]:
    solution = jf.minimax(jf.external(box), problem.x0, absolute=problem.absolute)
    return solution.x, bool(solution.success)


def _scipy(method: str, **options: Any) -> Solver:
    """On the epigraph form, where a move of the level costs no call."""

    def solve(problem: Problem, box: Box) -> tuple[Any, bool]:
        def rows(x: np.ndarray) -> np.ndarray:
            return np.append(box(x), -box(x)) if problem.absolute else box(x)

        level = np.eye(problem.x0.size + 1)[-1]
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            result = scipy.optimize.minimize(
                lambda z: z[-1],
                np.append(problem.x0, rows(problem.x0).max()),
                jac=(lambda z: level.copy()) if method == "SLSQP" else None,
                method=method,
                constraints={"type": "ineq", "fun": lambda z: z[-1] - rows(z[:-1])},
                options=options,
            )
            return result.x[:-1], bool(result.success)
        return problem.x0, False  # COBYQA raises that where a value overflows

    return solve


def _runs(solver: Solver, digits: int | None) -> tuple[dict[str, int], int, int]:
    """The calls for each problem that is solved, and the counts of true and of false successes. A
    false one is wrong, and exact derivatives can improve on it by as much."""
    calls, claimed, false, tol = {}, 0, 0, 1e-3 if digits else 1e-6
    for name, problem in LUKSAN_VLCEK.items():
        box = Box(problem, digits)
        x, success = solver(problem, box)
        if check.solved(problem, x, tol):
            calls[name] = len(box.seen)
            claimed += success
        elif success:
            lower = jf.minimax(problem.function, x, absolute=problem.absolute, jit=False).value
            allowed = tol * max(abs(lower), check.SMALLEST_SCALE)
            false += not check.value(problem, x) - lower <= allowed
    return calls, claimed, false


def _rows(label: str, digits: int | None, solvers: dict[str, Solver]) -> Iterator[list[Any]]:
    runs = {name: _runs(solver, digits) for name, solver in solvers.items()}
    ours = runs["jaxflopt"][0]
    for name, (calls, claimed, false) in runs.items():
        both = calls.keys() & ours.keys()
        means = [
            f"{geometric_mean(c[k] for k in both):.0f}" if both else "-" for c in (calls, ours)
        ]
        yield [label, name, len(calls), claimed, false, *means]


def scikit_rf_transformer() -> tuple[jf.Spec, Any]:
    """Two quarter-wave lines from 1 to 10 ohms, over 21 frequencies."""
    import skrf

    sweep = skrf.Frequency(0.5, 1.5, 21, "GHz")

    @jf.external
    def simulate(impedances: np.ndarray) -> np.ndarray:
        gamma = 2j * np.pi * sweep.f / skrf.constants.c
        media = [skrf.media.DefinedGammaZ0(sweep, z0_port=1, z0=z, gamma=gamma) for z in impedances]
        first, second = (medium.line(skrf.constants.c / 4e9, "m") for medium in media)
        return (first**second ** media[0].load(9 / 11)).s_mag[:, 0, 0]

    return jf.Spec(lambda z, f: jnp.interp(f, sweep.f, simulate(z)), at=sweep.f, upper=0), simulate


def _eight_variables() -> dict[str, tuple[Any, np.ndarray, bool]]:
    """The errors, the start, and whether magnitudes count."""
    t, hertz = np.linspace(0.05, 1, 60), np.linspace(0.5e9, 1.5e9, 41)
    points = np.random.default_rng(0).normal(size=(30, 8))
    return {
        "Ball round 30 points": (lambda x: np.sum((x - points) ** 2, axis=1), np.ones(8), False),
        "Polynomial fit": (lambda x: np.polyval(x, t) - np.sqrt(t), np.zeros(8), True),
        "Transformer": (lambda z: reflection(z, hertz, np), np.geomspace(1.2, 8, 8), False),
    }


def _on_workers(errors: Any, x0: np.ndarray, absolute: bool) -> list[Any]:
    def slow(x: np.ndarray) -> np.ndarray:
        time.sleep(_SLOW_CALL)
        return errors(x)

    def solve(workers: int) -> jf.Solution:
        return jf.minimax(jf.external(slow, workers=workers), x0, absolute=absolute)

    (solution, alone), (_, together) = (once(partial(solve, workers)) for workers in (1, 8))
    times = duration(alone), duration(together), f"{alone / together:.1f}"
    return [solution.status, int(solution.num_evals), *times]


def simulators() -> None:
    """The 25 problems as black boxes, a scikit-rf design, and workers."""
    slsqp, cobyqa = _scipy("SLSQP", ftol=1e-10, maxiter=1000), _scipy("COBYQA", maxfev=_BUDGET)
    cases = [
        ("exact, to 1e-6", None, {"jaxflopt": _ours, "SLSQP": slsqp, "COBYQA": cobyqa}),
        (
            "six digits, to 1e-3",
            6,
            {
                "jaxflopt": _ours,
                "SLSQP": _scipy("SLSQP", maxiter=1000),
                "SLSQP, with a step of 1e-3": _scipy("SLSQP", eps=1e-3, maxiter=1000),
                "COBYQA": cobyqa,
            },
        ),
    ]
    header = ["Values", "Solver", "Solved", "With success", "False successes", "Calls"]
    table([*header, "jaxflopt's on those"], (row for case in cases for row in _rows(*case)))
    spec, simulate = scikit_rf_transformer()
    result = jf.design(spec, [2.0, 6.0])
    print(
        f"scikit-rf: {result.status.name}, reflection {result.value:.6f}, {simulate.calls} sweeps\n"
    )
    table(
        ["8 variables", "Status", "Calls", "1 worker", "8 workers", "Times as fast"],
        ([name, *_on_workers(*case)] for name, case in _eight_variables().items()),
    )
