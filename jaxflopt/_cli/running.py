"""Running a job so that Ctrl-C leaves the best so far."""

from argparse import Namespace
from typing import Any, NamedTuple

import jax

from jaxflopt._api.multistart import summarise
from jaxflopt._api.report import printouts
from jaxflopt._api.starts import sample_starts
from jaxflopt._cli.files import Mistake
from jaxflopt._cli.jobs import Job, start_of
from jaxflopt._design.api import design
from jaxflopt._runs.journal import session_for
from jaxflopt._runs.saved_batch import SavedBatch
from jaxflopt._runs.staged import Staged
from jaxflopt._solve.call import read_call
from jaxflopt._solve.setup import Setup


class Printout(NamedTuple):
    every: int
    inputs: bool
    detail: int


class Outcome(NamedTuple):
    result: Any  # None if the run was interrupted before it had one
    interrupted: bool = False


def run(job: Job, flags: Namespace, printout: Printout | None) -> Outcome:
    if job.solver == "design":
        return _design(job, flags)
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
    for flag in ("starts", "checkpoint"):
        if getattr(flags, flag) is not None:
            raise Mistake(f"--{flag} works with errors or objective, but not with specs")
    seed = flags.seed or 0
    return Outcome(design(job.function, job.x0, progress=flags.progress, seed=seed, **job.keywords))
