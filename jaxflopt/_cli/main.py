"""The command's course, and its exit status."""

import argparse
import sys
from collections.abc import Sequence
from typing import TextIO

import jax

from jaxflopt._cli import blame, disk_cache, jobs, output, running, saving, streams
from jaxflopt._cli.files import NETLIST_SUFFIXES, Mistake
from jaxflopt._cli.flags import parser
from jaxflopt._cli.streams import say, warn
from jaxflopt._problem.status import Status

CONVERGED, NOT_CONVERGED, WRONG_CALL = 0, 1, 2

_CALLS = {
    "solve": "design",
    "check": "check_design",
    "yield": "estimate_yield",
    "tolerances": "assign_tolerances",
    "trade-off": "trade_off",
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    json_stream = None
    streams.allow_any_text()
    try:
        flags = parser().parse_args(argv)
        json_stream = streams.reserve_stdout() if flags.json else None
        return _command(flags, json_stream)
    except Mistake as mistake:
        warn(f"jaxflopt: {mistake}")
        if "--json" in argv:
            say(output.mistake_as_json(mistake), json_stream)
        return WRONG_CALL
    except BrokenPipeError:  # in a print of the user's own file
        streams.discard(sys.stdout)
        return NOT_CONVERGED
    finally:
        if json_stream:
            json_stream.close()


def _command(flags: argparse.Namespace, json_stream: TextIO | None) -> int:
    jax.config.update("jax_enable_x64", True)
    disk_cache.use()
    try:
        job, (result, interrupted, sampled) = _solve(flags)
    except KeyboardInterrupt:
        result, interrupted, sampled = None, True, None
    except (Mistake, BrokenPipeError):
        raise
    except Exception as error:
        raise Mistake(blame.explain(error, flags.problem)) from None

    if interrupted:
        note = "before there was a result" if result is None else "and this is the best so far"
        again = " Run the same command to go on." if flags.checkpoint else ""
        warn(f"\nInterrupted, {note}.{again}")
    failures: list[str] = []
    try:  # the files come first, since they matter more than the table
        if result is not None:
            failures += saving.save(result, sampled, job, flags)
    except KeyboardInterrupt:
        failures.append("interrupted before all the files were saved")
    finally:
        if json_stream:
            failures += _print(output.as_json(result, interrupted, sampled), json_stream)
        elif result is not None:
            failures += _print(output.as_text(result, sampled, job, flags.verbose), sys.stdout)
    for failure in failures:  # no ``Mistake``, since the result must stay the only JSON
        warn(f"jaxflopt: {failure}")
    if failures:
        return WRONG_CALL
    if interrupted or (flags.require_met and not result.met):
        return NOT_CONVERGED
    if getattr(result, "status", None) is Status.MET and result.met:
        return CONVERGED
    if job.solver in ("check_design", "estimate_yield"):
        return CONVERGED
    results = result.results if job.solver == "trade_off" else [getattr(result, "best", result)]
    return CONVERGED if all(own.success for own in results) else NOT_CONVERGED


def _print(text: str, stream: TextIO) -> list[str]:
    """Returns a message if it fails, as on a full disk."""
    try:
        say(text, stream)
    except OSError as error:
        streams.discard(stream)
        return [f"cannot print the result: {error.strerror}"]
    return []


def _solve(flags: argparse.Namespace) -> tuple[jobs.Job, running.Outcome]:
    if (flags.samples or flags.distribution) and not (flags.with_yield or flags.command == "yield"):
        raise Mistake("--samples and --distribution are for a yield; add --yield")
    job = _job(flags)
    saving.check(job, flags)
    is_random = job.has_specs or flags.starts is not None or running.explores(job, flags)
    if flags.seed is not None and not is_random:
        raise Mistake("--seed chooses the starts of a multi-start; add --starts N or --explore")
    if flags.until_met and job.solver != "design":
        raise Mistake("--until-met is for a file with specs")
    printout = running.Printout(every=10, inputs=True, detail=2) if flags.verbose else None
    if flags.deck is not None:
        job, deck = jobs.with_deck(job, flags.deck)
        asked = running.Printout(deck.every, deck.inputs, deck.detail)
        if flags.verbose:
            printout = running.Printout(deck.every or 10, inputs=True, detail=2)
        elif any(asked) and not flags.json:
            printout = asked
    if job.title and not flags.json:
        say(f"{job.title}\n")
    return job, running.run(job, flags, printout)


def _job(flags: argparse.Namespace) -> jobs.Job:
    if flags.command == "example":
        if path := jobs.NETLIST_EXAMPLES.get(flags.problem):
            return jobs.from_netlist([str(path)], "design", None, flags.workers)
        return jobs.example(flags.problem)
    call = "maximize_yield" if flags.maximize else _CALLS[flags.command]
    paths = [path for path in (flags.problem, flags.second) if path is not None]
    if any(path.lower().endswith(".toml") for path in paths):
        return jobs.from_netlist(paths, call, flags.values, flags.workers)
    if paths[1:] or flags.problem.lower().endswith(NETLIST_SUFFIXES):
        raise Mistake("give one Python file, or a netlist and a TOML file of its parts and specs")
    return jobs.from_file(flags.problem, call, flags.values, flags.conditions)
