"""Running a job so that Ctrl-C leaves the best so far."""

from argparse import Namespace
from typing import Any, NamedTuple

import jax

from jaxflopt._api.explore import Exploration
from jaxflopt._api.multistart import summarise
from jaxflopt._api.report import printouts
from jaxflopt._api.starts import sample_starts
from jaxflopt._cli.files import Mistake
from jaxflopt._cli.jobs import Job, start_of
from jaxflopt._cli.streams import say
from jaxflopt._design import api, production, trading
from jaxflopt._design.results.result import ToleranceResult, YieldResult
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.spec import read_specs
from jaxflopt._explore.clock import Clock
from jaxflopt._explore.stopping import Ending
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.linear_starts import as_first_sampled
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
    if flags.sigma is not None:
        raise Mistake("--sigma works with specs, and not with errors or objective")
    if explores(job, flags):
        return _explore(job, flags)
    return _single(job, flags, printout) if flags.starts is None else _many(job, flags)


def explores(job: Job, flags: Namespace) -> bool:
    return job.x0 is None or flags.explore or flags.max_time is not None


def _explore(job: Job, flags: Namespace) -> Outcome:
    if job.solver == "least_pth":
        raise Mistake("exploring seeks the least maximum; remove p from the file, or use --starts")
    if flags.starts is not None:
        raise Mistake("exploring chooses its own starts, so leave out --starts")
    clock, call = Clock(), read_call(job.solver, job.function, start_of(job), **job.keywords)
    settings = flags.max_time, flags.seed or 0, flags.progress or None, flags.checkpoint
    exploration = Exploration(call, clock, None, *settings)
    try:
        return Outcome(exploration.result(exploration.search()))
    except KeyboardInterrupt:
        result = exploration.result(Ending.INTERRUPTED) if exploration.has_a_point else None
        return Outcome(result, interrupted=True)


def _single(job: Job, flags: Namespace, printout: Printout | None) -> Outcome:
    # A line that is redrawn in place would cut into the tables.
    progress = flags.progress and not printout
    call = read_call(job.solver, job.function, job.x0, progress=progress, **job.keywords)
    staged = Staged(call, Setup.of(call, session_for(flags.checkpoint)), flags.checkpoint)
    try:
        for text in printouts(staged, *printout) if printout else ():
            say(text)
        return Outcome(staged.advance().solution)
    except KeyboardInterrupt:
        staged._pause()
        return Outcome(staged.solution if staged.snapshot.evals else None, interrupted=True)


def _many(job: Job, flags: Namespace) -> Outcome:
    x0, bounds = start_of(job), job.keywords.get("bounds")
    starts = sample_starts(x0, flags.starts, bounds=bounds, seed=flags.seed or 0)
    starts = as_first_sampled(flags.checkpoint, starts, bounds)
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


def _varies(job: Job) -> bool:
    """A condition's library section may switch on a netlist's draws, which the yield call sees."""
    if job.solver == "assign_tolerances" or job.keywords.keys() & {
        "tolerances",
        "abs_tolerances",
        "draws",
    }:
        return True
    probes = (spec.response for spec in read_specs(job.function))
    return any(isinstance(own, Adaptive) and own.may_have_draws for own in probes)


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
        keywords["explore"] = flags.explore or keywords.get("explore", False)
        keywords["max_time"] = flags.max_time or keywords.get("max_time")
    if job.solver.endswith("yield"):
        keywords |= sampling
    if flags.sigma is not None:
        keywords["sigma"] = flags.sigma
    if flags.with_yield and not _varies(job):
        raise Mistake("--yield needs parts that vary; define tolerances, abs_tolerances or draws")
    names = ("args", "conditions", "tolerances", "abs_tolerances", "draws", "seed")
    shared: Any = {name: keywords[name] for name in names if name in keywords}
    try:
        result = _DESIGN_CALLS[job.solver](job.function, job.x0, **keywords)
    except KeyboardInterrupt as error:
        if not hasattr(error, "x"):  # which exploring has found
            raise
        checked = api.check_design(job.function, error.x, sigma=keywords.get("sigma"), **shared)
        return Outcome(checked, interrupted=True)
    if not flags.with_yield:
        return Outcome(result)
    shared |= sampling | {"progress": keywords.get("progress", False)}
    if isinstance(result, ToleranceResult):
        shared["tolerances"] = result.tolerances
    return Outcome(result, sampled=production.estimate_yield(job.function, result, **shared))
