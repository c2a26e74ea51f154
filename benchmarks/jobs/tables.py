"""The tables and the picture of the jobs."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxflopt as jf
from benchmarks.jobs import active_filter, production, sizing
from benchmarks.timing import duration, table

_STARTS = 3  # the given one, and others near it
_COMPARED = ("Op-amp", "Its least power", "Yagi", "Active filter")  # with the peers
_PICTURE = Path(__file__).parents[2] / "docs" / "images" / "jobs.png"


class _Run(NamedTuple):
    ending: str
    values: np.ndarray  # the best after each run of the simulator


def _runs(job: sizing.Sizing, solver: Any) -> Iterator[_Run]:
    for seed in range(_STARTS if solver is sizing.ours else 1):
        runs = sizing.Runs(job)
        ending = solver(job, runs, sizing.near(job.start, job.bounds, job.spread, seed))
        yield _Run(ending, runs.best_so_far())


def _span(numbers: Any, form: str = "d") -> str:
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in (min(numbers), max(numbers))))


def _given(job: sizing.Sizing, run: _Run) -> str:
    if (reached := run.values.round(9) <= job.target).any():
        return f"{np.argmax(reached) + 1}"
    return f"{run.values[-1]:.4g} after {len(run.values)}"


def _ours(runs: list[_Run]) -> list[Any]:
    counts, values = [len(run.values) for run in runs], [run.values[-1] for run in runs]
    first, converged = [counts[0], f"{values[0]:.5g}"], sum(r.ending == "CONVERGED" for r in runs)
    return [*first, _span(counts[1:]), _span(values[1:], ".5g"), converged]


def _draw(found: dict[str, dict[str, list[_Run]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 5.6), layout="constrained")
    for axes, (name, by_solver) in zip(figure.subplots(2, 2).flat, found.items(), strict=True):
        for solver, (run, *_) in by_solver.items():
            axes.step(np.arange(len(run.values)) + 1, run.values, where="post", label=solver)
        target, ours = sizing.SIZINGS[name].target, by_solver["jaxflopt"][0].values
        highest = np.nanmax(np.concatenate([runs[0].values for runs in by_solver.values()]))
        height = min(highest - ours[-1], 1.5)
        axes.axhline(target, color="grey", linewidth=0.5)
        axes.set(title=name, xlim=(0, 3 * len(ours)), ylim=ours[-1] + height * np.array([-0.1, 1]))
    figure.axes[0].legend()
    figure.supxlabel("runs of the simulator")
    figure.supylabel("best value so far")
    figure.savefig(_PICTURE, dpi=90)


def jobs() -> None:
    """Circuits in ngspice and an antenna in nec2c: the given start, and for us two more."""
    found = {
        name: {
            label: list(_runs(job, solver))
            for label, solver in sizing.SOLVERS.items()
            if name in _COMPARED or solver is sizing.ours
        }
        for name, job in sizing.SIZINGS.items()
    }
    table(
        ["Job", "Runs", "Value", "Runs from near it", "Values", "Successes"],
        ([name, *_ours(found[name]["jaxflopt"])] for name in found),
    )
    table(
        ["Runs to reach", "Target", *sizing.SOLVERS],
        (
            [name, job.target, *(_given(job, runs[0]) for runs in found[name].values())]
            for name, job in sizing.SIZINGS.items()
            if name in _COMPARED
        ),
    )
    _draw({name: found[name] for name in _COMPARED})


def _toleranced(job: production.Job, seed: int) -> tuple[int, float, bool, float]:
    bounds, simulate = (
        (active_filter.LOWER, active_filter.UPPER),
        jf.external(active_filter.measure),
    )
    start, began = sizing.near(active_filter.START, bounds, 0.2, seed), time.perf_counter()
    result, true = job(active_filter.specs(simulate), start)
    return simulate.calls, true, bool(result.success), time.perf_counter() - began


def _pauses() -> np.ndarray:
    """Between the calls of a simulator that takes no time."""
    times, grid = [], np.linspace(0, 1, 2000)

    def simulate(x: np.ndarray) -> np.ndarray:
        times.append(time.perf_counter())
        return np.round(np.tanh(np.cos(np.pi * np.outer(grid, range(30))) @ x) - grid**0.5 / 2, 7)

    jf.minimax(jf.external(simulate), np.full(30, 0.05), absolute=True, max_evals=400)
    return np.diff(times)


def toleranced() -> None:
    """The active filter in ngspice with tolerances, from three starts; and our own work."""
    rows = []
    for name, job in production.PRODUCTION.items():
        calls, values, successes, waits = zip(
            *(_toleranced(job, seed) for seed in range(_STARTS)), strict=True
        )
        first = [calls[0], f"{values[0]:.4f}", duration(waits[0])]
        rows.append([name, *first, _span(calls[1:]), _span(values[1:], ".4f"), sum(successes)])
    table(["Job", "Runs", "Value", "Wait", "Runs from near it", "Values", "Successes"], rows)
    pauses = _pauses()
    print(
        f"30 variables and 2000 outputs: {duration(pauses.mean())} between runs, "
        f"{duration(np.quantile(pauses, 0.9))} in nine of ten, {duration(pauses.max())} at most\n"
    )
