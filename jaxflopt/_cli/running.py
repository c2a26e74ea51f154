"""Running a job so that Ctrl-C leaves the best so far."""

from argparse import Namespace
from typing import Any, NamedTuple

import jax

from jaxflopt._api.multistart import summarise
from jaxflopt._api.report import printouts
from jaxflopt._api.starts import sample_starts
from jaxflopt._cli.files import Mistake
from jaxflopt._cli.jobs import Job, start_of
from jaxflopt._design import api, production, trading
from jaxflopt._design.results.result import ToleranceResult, YieldResult
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.saved_batch import SavedBatch
from jaxflopt._runs.staged import Staged
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup

_DESIGN_CALLS: dict[str, Any] = {
    "design": api.design,
    "check_design": api.check_design,
    "estimate_yield": production.estimate_yield,
    "maximize_yield": production.maximize_yield,
    "assign_tolerances": production.assign_tolerances,
    "trade_off": trading.trade_off,
}


class Printout(NamedTuple):
    every: int
    inputs: bool
    detail: int


class Outcome(NamedTuple):
    result: Any  # None if the run was interrupted before it had one
    interrupted: bool = False
    sampled: YieldResult | None = None  # the yield of that result


def run(job: Job, flags: Namespace, printout: Printout | None) -> Outcome:
    if job.solver in _DESIGN_CALLS:
        return _design(job, flags)
    if flags.require_met or flags.with_yield:
        raise Mistake("--require-met and --yield work with specs, and not with errors or objective")
    return _single(job, flags, printout) if flags.starts is None else _many(job, flags)


def _single(job: Job, flags: Namespace, printout: Printout | None) -> Outcome:
    # A line that is redrawn in place would cut into the tables.
    progress = flags.progress and not printout
    call = read_call(job.solver, job.function, job.x0, progress=progress, **job.keywords)
    staged = Staged(call, Setup.of(call, session_for(flags.checkpoint)), flags.checkpoint)
    try:
        for text in printouts(staged, *printout) if printout else ():
            print(text, flush=True)
        return Outcome(staged.advance().solution)
    except KeyboardInterrupt:
        staged._pause()
        return Outcome(staged.solution if staged.snapshot.evals else None, interrupted=True)


def _many(job: Job, flags: Namespace) -> Outcome:
    x0, bounds = start_of(job), job.keywords.get("bounds")
    starts = sample_starts(x0, flags.starts, bounds=bounds, seed=flags.seed or 0)
    call = read_call(job.solver, job.function, x0, progress=flags.progress, **job.keywords)
    setup = Setup.of(call, session_for(flags.checkpoint), starts)
    batch = SavedBatch(call, setup, starts, flags.checkpoint)
    try:
        return Outcome(summarise(batch.finish(), starts))
    except KeyboardInterrupt:
        solutions = batch.solutions
        if solutions is None:
            return Outcome(None, interrupted=True)
        starts = jax.tree.map(lambda leaf: leaf[: len(solutions.value)], starts)
        return Outcome(summarise(solutions, starts), interrupted=True)


def _design(job: Job, flags: Namespace) -> Outcome:
    keywords = job.keywords | {"seed": flags.seed or 0}
    sampling = {"samples": flags.samples, "distribution": flags.distribution or "uniform"}
    if job.solver != "check_design":
        keywords["progress"] = flags.progress or None
    if job.solver == "trade_off":
        keywords |= {"spec": flags.spec, "limits": flags.limits}
    if job.solver in ("design", "trade_off"):
        keywords |= {"starts": flags.starts, "checkpoint": flags.checkpoint}
        keywords["until_met"] = flags.until_met or keywords.get("until_met", False)
    if job.solver.endswith("yield"):
        keywords |= sampling
    varies = job.solver == "assign_tolerances" or keywords.keys() & {"tolerances", "abs_tolerances"}
    if flags.with_yield and not varies:
        raise Mistake("--yield needs parts that vary; define tolerances or abs_tolerances")
    result = _DESIGN_CALLS[job.solver](job.function, job.x0, **keywords)
    if not flags.with_yield:
        return Outcome(result)
    names = ("args", "conditions", "tolerances", "abs_tolerances", "seed", "progress")
    shared: Any = {name: keywords[name] for name in names if name in keywords} | sampling
    if isinstance(result, ToleranceResult):
        shared["tolerances"] = result.tolerances
    return Outcome(result, sampled=production.estimate_yield(job.function, result, **shared))
