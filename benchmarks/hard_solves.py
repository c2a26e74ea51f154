"""Solves that take hundreds of steps, stepped and warm, in the processor's time on one core."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxflopt as jf
from benchmarks import peers, real_size
from benchmarks.literature.build import problem
from benchmarks.ranges.problems import PROBLEMS
from benchmarks.solving import solve
from benchmarks.timing import duration, geometric_mean, on_one_core, table
from jaxflopt.problems import Problem

_STARTS = 20
_TOL = 1e-9  # SLSQP's, as for the jobs of real size
_ENGINEERING = 6  # the first problems with many optima
_SCATTER = 0.1  # of an equaliser's starts: a tenth of a centre or a Q, and 0.1 dB


def _timed(run: Callable[[np.ndarray], Any], starts: np.ndarray) -> tuple[list[Any], float]:
    """The answers, and the mean seconds for each, after a solve that compiles the functions."""
    run(starts[0])
    began = time.process_time()
    answers = [run(start) for start in starts]
    return answers, (time.process_time() - began) / len(starts)


def _beside_slsqp(name: str) -> list[Any]:
    errors, lower, upper, best = PROBLEMS[name]()
    posed = problem(name, errors, x0=lower, lower=lower, upper=upper, best=best, source="")
    starts, row = np.random.default_rng(0).uniform(lower, upper, (_STARTS, len(lower))), []
    for run in (lambda x0: solve(posed, x0, jit=False), peers.scipy_slsqp(posed, _TOL)):
        answers, seconds = _timed(run, starts)
        values = [np.max(errors(answer.x)) for answer in answers]
        row += [seconds, sum(bool(answer.success) for answer in answers), np.nanmedian(values)]
    return row


def random_starts() -> None:
    """One solve from each of 20 random starts, on the problems with many optima."""
    rows, ratios = [], []
    for name in list(PROBLEMS)[:_ENGINEERING]:
        ours, converged, value, theirs, succeeded, their_value = on_one_core(_beside_slsqp, name)
        ratios.append(ours / theirs)
        times = duration(ours), duration(theirs), f"{ratios[-1]:.1f}"
        rows.append([name, *times, f"{converged}, {succeeded}", f"{value:.3g}, {their_value:.3g}"])
    rows.append(["geometric mean", "", "", f"{geometric_mean(ratios):.1f}", "", ""])
    table(["Problem", "jaxflopt", "SLSQP", "Ratio", "Successes", "Median values"], rows)


def _jacobian_seconds(posed: Problem) -> float:
    linearise = jax.jit(lambda x: (posed.function(x), jax.jacfwd(posed.function)(x)))
    return _timed(lambda x: jax.block_until_ready(linearise(x))[0], np.tile(posed.x0, (500, 1)))[1]


def _equaliser(bands: int) -> list[Any]:
    posed = real_size.equaliser(bands)
    starts = posed.x0 + np.random.default_rng(0).normal(0, _SCATTER, (_STARTS, posed.x0.size))
    answers, seconds = _timed(lambda x0: solve(posed, x0, jit=False), starts)
    steps = [_steps(posed, start) for start in starts]
    converged, step = sum(bool(answer.success) for answer in answers), seconds / np.mean(steps)
    counts = f"{np.median(steps):.0f}", max(steps)
    return [converged, *counts, duration(seconds), f"{step / _jacobian_seconds(posed):.1f}"]


def _steps(posed: Problem, start: np.ndarray) -> int:
    """Each is one trip of the solver's loop, and evaluates one point."""
    options = {"absolute": posed.absolute, "bounds": posed.bounds, "jit": False}
    run, count = jf.Run(jf.minimax, posed.function, start, **options), 0
    while not run.done:
        run.advance(1)
        count += 1
    return count


def equalisers() -> None:
    """Equalisers on 400 frequencies, from 20 starts near the usual one."""
    header = ["Bands", "Converged", "Steps, median", "Most", "Time", "A step over its Jacobian"]
    table(header, ([bands, *on_one_core(_equaliser, bands)] for bands in range(6, 11)))
