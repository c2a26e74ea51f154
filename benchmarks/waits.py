"""The whole wait of a script that is run once, beside SciPy's SLSQP. Each has a fresh process."""

import time

import numpy as np

import jaxflopt as jf
from benchmarks import check, peers
from benchmarks.real_size import JOBS
from benchmarks.solving import solve
from benchmarks.timing import duration, geometric_mean, in_fresh_process, once, table
from jaxflopt.problems import LUKSAN_VLCEK, Problem

_REPEATS = 3
_TOL = 1e-9  # SLSQP's: six digits of the least value here. At 1e-12 it often runs to its limit.
_COUNTS = (1, 10, 100, 1000, 10_000)
_SMALL = ("CB2", "PBC3", "Transformer", "Wong2")


def _first_answer(name: str, ours: bool) -> tuple[float, float]:
    """Its seconds, and its value, which is infinite unless it is feasible and claims success."""
    problem = JOBS[name]()
    answer, seconds = once(
        lambda: solve(problem) if ours else peers.scipy_slsqp(problem, _TOL)(problem.x0)
    )
    is_sound = answer.success and check.violation(problem, answer.x) < check.FEASIBILITY
    return seconds, check.value(problem, answer.x) if is_sound else np.inf


def sizes() -> None:
    """The first answer on jobs of real size: the median of three. All count in the mean."""
    rows, leads = [], []
    for name, job in JOBS.items():
        runs = [
            [in_fresh_process(_first_answer, name, ours) for ours in (True, False)]
            for _ in range(_REPEATS)
        ]
        (ours, value), (theirs, their_value) = np.median(runs, axis=0)
        problem = job()
        leads.append(theirs / ours)
        lead = f"{leads[-1]:.1f}"
        shape = f"{problem.x0.size} x {np.size(problem.function(problem.x0))}"
        values = (f"{v:.6g}" if np.isfinite(v) else "fails" for v in (value, their_value))
        rows.append([problem.name, shape, duration(ours), duration(theirs), lead, *values])
    rows.append(["geometric mean", "", "", "", f"{geometric_mean(leads):.1f}", "", ""])
    header = ["Job", "Variables x errors", "jaxflopt", "SLSQP", "Times as fast"]
    table([*header, "Value", "SLSQP's"], rows)


def _starts(problem: Problem, count: int) -> np.ndarray:
    return problem.x0 * np.random.default_rng(0).uniform(0.95, 1.05, (count, problem.x0.size))


def _loop(name: str, ours: bool) -> np.ndarray:
    """The seconds that have passed after each solve."""
    problem = LUKSAN_VLCEK[name]
    starts, times, began = _starts(problem, _COUNTS[-1]), [], time.perf_counter()
    run = (lambda x0: solve(problem, x0)) if ours else peers.scipy_slsqp(problem, _TOL)
    for start in starts:
        np.asarray(run(start).x)
        times.append(time.perf_counter() - began)
    return np.array(times)


def _multistart(name: str, count: int) -> float:
    problem = LUKSAN_VLCEK[name]
    starts = _starts(problem, count)
    return once(lambda: jf.multistart(problem.function, starts, absolute=problem.absolute))[1]


def counts() -> None:
    """Many solves of a small problem, and in brackets their time over that of a loop of SLSQP."""
    rows, places = [], np.array(_COUNTS) - 1
    for name in _SMALL:
        theirs, plain = (in_fresh_process(_loop, name, ours) for ours in (False, True))
        batch = np.array([in_fresh_process(_multistart, name, count) for count in _COUNTS])
        ratios = plain / theirs
        worst = f"{ratios.max():.1f} at {ratios.argmax() + 1}"
        rows += [
            [name, "SLSQP", *map(duration, theirs[places]), ""],
            ["", "plain calls", *map(_beside, plain[places], theirs[places]), worst],
            ["", "`multistart`", *map(_beside, batch, theirs[places]), ""],
        ]
    table(["Problem", "By", *(f"{count:,}" for count in _COUNTS), "Worst of any count"], rows)


def _beside(ours: float, theirs: float) -> str:
    return f"{duration(ours)} ({ours / theirs:.1f})"
