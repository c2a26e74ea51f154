"""Single solves, batches and derivatives beside the peers. Only correct answers count."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxflopt as jf
from benchmarks import check, peers
from benchmarks.literature import LITERATURE
from benchmarks.solving import solve
from benchmarks.timing import duration, geometric_mean, once, table, warm
from jaxflopt.problems import LUKSAN_VLCEK, Problem
from jaxflopt.problems.transformer import FREQUENCIES, reflection

PROFILE = Path(__file__).parents[1] / "docs" / "images" / "profile.png"

_SLSQP = {"SciPy SLSQP": peers.scipy_slsqp, "NLopt SLSQP": peers.nlopt_slsqp}
_TOLERANCES = (1e-8, 1e-10, 1e-12)
_GRADIENT_TOLERANCES = (1e-4, 1e-6, 1e-8)  # which give the value about as many digits
_HOPELESS = 0.5  # seconds for a wrong answer, after which a tighter tolerance is not tried
_STARTS = 4096
_PEER_STARTS = 128  # a loop's time is proportional to its length, so a part of it is timed


class Timing(NamedTuple):
    first: float
    warm: float  # infinite if the answer was wrong


def _time(problem: Problem, prepare: Callable[[], Callable[[Any], Any]]) -> Timing:
    run, compiling = once(prepare)
    answer, first = once(partial(run, problem.x0))
    correct = check.solved(problem, answer.x)
    return Timing(compiling + first, warm(partial(run, problem.x0)) if correct else np.inf)


def _best_tuned(problem: Problem, peer: Callable[..., peers.Solve]) -> Timing:
    """A peer at whichever of its tolerances is correct soonest, chosen with hindsight."""
    timings = [_time(problem, partial(peer, problem, tol)) for tol in _TOLERANCES]
    return min(timings, key=lambda timing: timing.warm)


def _best_casadi(problem: Problem) -> Timing:
    """Each kind of Hessian at the loosest tolerance that is correct, and then the quickest of them.
    Only those that are correct when interpreted are compiled."""
    from benchmarks import casadi_peer

    timings = [Timing(np.nan, np.inf)]
    for hessian in casadi_peer.HESSIANS:
        for tol in _GRADIENT_TOLERANCES:
            prepare = partial(casadi_peer.sqp, problem, tol, hessian)
            answer, seconds = once(partial(prepare(compiled=False), problem.x0))
            if correct := check.solved(problem, answer.x):
                timings.append(_time(problem, prepare))
            if correct or seconds > _HOPELESS:
                break
    return min(timings, key=lambda timing: timing.warm)


def _as_it_is(peer: Callable[..., peers.Solve]) -> Callable[[Problem], Timing]:
    return lambda problem: _time(problem, partial(peer, problem))


def _compare(problems: list[Problem], others: dict[str, Any]) -> dict[str, list[Timing]]:
    timings: dict[str, list[Timing]] = {}
    for problem in problems:
        row = {"jaxflopt": _time(problem, lambda: partial(solve, problem, jit=True))}  # noqa: B023
        row |= {name: _best_tuned(problem, peer) for name, peer in _SLSQP.items()}
        for name, peer in others.items():
            with contextlib.suppress(ImportError):
                row[name] = peer(problem)
        for name, timing in row.items():
            timings.setdefault(name, []).append(timing)
    return timings


def _summarise(timings: dict[str, list[Timing]]) -> None:
    first, times = (
        {name: np.array([timing[part] for timing in column]) for name, column in timings.items()}
        for part in (0, 1)
    )
    times["the faster correct SLSQP"] = np.minimum(*(times[name] for name in _SLSQP))
    ours, rows = times["jaxflopt"], []
    for name, theirs in times.items():
        both = np.isfinite(ours) & np.isfinite(theirs)
        rows.append(
            [
                name,
                f"{np.isfinite(theirs).sum()} of {len(theirs)}",
                duration(float(np.nanmedian(first[name]))) if name in first else "",
                duration(geometric_mean(theirs[np.isfinite(theirs)])),
                f"{geometric_mean(theirs[both] / ours[both]):.1f}",
                np.sum(theirs[both] < ours[both]),
            ]
        )
    header = ["Solver", "Correct", "Compiling, median", "Warm, mean", "jaxflopt's lead"]
    table([*header, "Quicker on"], rows)
    saved = times["the faster correct SLSQP"][both] - ours[both]
    extra = (first["jaxflopt"] - first["NLopt SLSQP"])[both]
    even = np.median(np.where(saved > 0, extra / saved, np.inf))
    print(f"Compilation has paid for itself after {even:.0f} solves (median).\n")


def single() -> None:
    """The 25 problems, one solve at a time."""
    others = {
        "CasADi SQP": _best_casadi,
        "NumPy baseline": _as_it_is(peers.numpy_baseline),
        "Optimistix BFGS": _as_it_is(peers.optimistix_bfgs),
    }
    timings = _compare(list(LUKSAN_VLCEK.values()), others)
    _summarise(timings)
    table(
        ["Problem", *timings],
        (
            [name, *(duration(t.warm) for t in row)]
            for name, *row in zip(LUKSAN_VLCEK, *timings.values(), strict=True)
        ),
    )
    _draw_profile(timings)


def constrained() -> None:
    """The problems from the literature that have constraints."""
    _summarise(_compare([p for p in LITERATURE.values() if p.ineq or p.eq], {}))


def _draw_profile(timings: dict[str, list[Timing]]) -> None:
    """Dolan and Moré's profile: the share of problems solved within a factor of the best time."""
    from matplotlib.figure import Figure

    times = np.array([[timing.warm for timing in column] for column in timings.values()])
    factors = np.logspace(0, 3.3, 400)
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, ratios in zip(timings, times / times.min(axis=0), strict=True):
        shares = (ratios[:, None] <= factors).mean(axis=0)
        axes.semilogx(factors, shares, label=name, linewidth=2.5 if name == "jaxflopt" else 1.3)
    axes.set(xlabel="Warm time, as a multiple of the fastest", ylabel="Share of the 25 solved")
    axes.set(xlim=(1, factors[-1]), ylim=(0, 1.03))
    axes.legend(loc="lower right", fontsize="small")
    PROFILE.parent.mkdir(exist_ok=True)
    figure.savefig(PROFILE, dpi=110)


def batches() -> None:
    """4096 starts within 20 % of the standard one, beside a loop over the faster SLSQP."""
    rows, ratios = [], []
    for name in ("CB2", "PBC3", "Transformer", "Wong1"):
        problem = LUKSAN_VLCEK[name]
        starts = jf.sample_starts(problem.x0, _STARTS, spread=0.2)
        ours = partial(jf.multistart, problem.function, starts, absolute=problem.absolute, jit=True)
        result, first = once(ours)
        solved = np.mean([check.solved(problem, x) for x in np.asarray(result.solutions.x)])
        runs = [peer(problem, tol) for peer in _SLSQP.values() for tol in _TOLERANCES]
        loops = [_loop(problem, run, starts[:_PEER_STARTS]) for run in runs]
        (loop, their_share), time = min(loops), warm(ours, 1)
        ratios.append(loop / time)
        shares = f"{solved:.1%}", f"{their_share:.1%}"
        rows.append([name, *map(duration, (first, time, loop)), *shares, f"{ratios[-1]:.0f}"])
    rows.append(["geometric mean", *[""] * 5, f"{geometric_mean(ratios):.0f}"])
    header = ["Problem", "First call", "Warm", "SLSQP loop", "Solved", "SLSQP solved"]
    table([*header, "Times as fast"], rows)


def _loop(problem: Problem, run: peers.Solve, starts: np.ndarray) -> tuple[float, float]:
    """The time for all the starts, infinite unless 95 % are solved, and the share solved."""
    outcomes, seconds = once(lambda: [run(start).x for start in starts])
    share = float(np.mean([check.solved(problem, x) for x in outcomes]))
    return seconds * _STARTS / len(starts) if share >= 0.95 else np.inf, share


def derivatives() -> None:
    """The transformer's optimum and its gradient by the load, against the solve alone."""

    def errors(x: jax.Array, load: jax.Array) -> jax.Array:
        return reflection(x, FREQUENCIES, load)

    def solution(load: jax.Array) -> jf.Solution:
        return jf.minimax(errors, LUKSAN_VLCEK["Transformer"].x0, (load,))

    programs = {
        "value": lambda load: solution(load).value,
        "value and its gradient": jax.value_and_grad(lambda load: solution(load).value),
        "x and its derivative": lambda load: jax.jvp(lambda a: solution(a).x, (load,), (1.0,)),
    }
    runs = {name: partial(jax.jit(program), 10.0) for name, program in programs.items()}
    for run in runs.values():
        once(run)
    times = {name: warm(run, 1) for name, run in runs.items()}
    table(
        ["Under jit", "Warm", "Times the solve"],
        ([name, duration(time), f"{time / times['value']:.2f}"] for name, time in times.items()),
    )
