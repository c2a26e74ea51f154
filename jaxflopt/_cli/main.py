"""The command's flags, its setting up of the process, and its exit status."""

import argparse
import importlib.metadata
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn, TextIO

import jax

from jaxflopt._cli import blame, jobs, output, running
from jaxflopt._cli.files import Mistake

CONVERGED, NOT_CONVERGED, WRONG_CALL = 0, 1, 2

_EXITS = "exit status: 0 converged, 1 not converged or interrupted, 2 a wrong call or file"
_FILE_FORM = """\
A problem file is Python, written with jax.numpy:

    import jax.numpy as jnp

    x0 = [2.0, 2.0]

    def errors(x):
        return [x[0]**2 + x[1]**4, (2 - x[0])**2 + (2 - x[1])**2, 2 * jnp.exp(x[1] - x[0])]

It defines x0, the start, and one of
    errors(x, *args)      to minimise the largest of them
    objective(x, *args)   to minimise one smooth number
    specs                 a list of jaxflopt.Spec, to design over continuous bands
and it may define
    args                  a tuple of further arguments for the functions
    bounds                (lower, upper), each a number, None, or shaped like x0
    ineq, eq              functions that must be >= 0, and 0
    absolute              True to minimise the largest magnitude of the errors
    p                     to minimise the least pth objective of the errors
    tolerances            relative, for the worst case of specs
    method, tol, max_evals
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Mistake(f"{message}\nSee '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else list(argv)
    json_stream = None
    try:
        flags = _parser().parse_args(argv)
        json_stream = _reserve_stdout() if flags.json else None
        return _command(flags, json_stream)
    except Mistake as mistake:
        print(f"jaxflopt: {mistake}", file=sys.stderr)
        if "--json" in argv:
            print(output.mistake_as_json(mistake), file=json_stream)
        return WRONG_CALL
    except BrokenPipeError:  # as from "| head"; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NOT_CONVERGED
    finally:
        if json_stream:
            json_stream.close()


def _command(flags: argparse.Namespace, json_stream: TextIO | None) -> int:
    jax.config.update("jax_enable_x64", True)
    _use_compilation_cache()
    try:
        job, (result, interrupted) = _solve(flags)
    except KeyboardInterrupt:
        result, interrupted = None, True
    except (Mistake, BrokenPipeError):
        raise
    except Exception as error:
        raise Mistake(blame.explain(error, flags.problem)) from None

    if interrupted:
        note = "before there was a result" if result is None else "and this is the best so far"
        again = " Run the same command to go on." if flags.checkpoint else ""
        print(f"\nInterrupted, {note}.{again}", file=sys.stderr)
    if json_stream:
        print(output.as_json(result, interrupted), file=json_stream, flush=True)
    elif result is not None:
        print(output.as_text(result, job, flags.verbose), flush=True)
    if flags.plot and result is not None:
        try:
            output.save_plot(result, flags.plot)
        except Mistake as mistake:  # the result is out already, and must stay the only JSON
            print(f"jaxflopt: {mistake}", file=sys.stderr)
            return WRONG_CALL
    converged = not interrupted and getattr(result, "best", result).success
    return CONVERGED if converged else NOT_CONVERGED


def _solve(flags: argparse.Namespace) -> tuple[jobs.Job, running.Outcome]:
    if flags.plot is not None:
        output.check_plot(flags.plot)
    job = (jobs.example if flags.command == "example" else jobs.from_file)(flags.problem)
    if flags.seed is not None and flags.starts is None and job.solver != "design":
        raise Mistake("--seed chooses the starts of a multi-start; add --starts N")
    printout = running.Printout(every=10, inputs=True, detail=2) if flags.verbose else None
    if flags.deck is not None:
        job, deck = jobs.with_deck(job, flags.deck)
        asked = running.Printout(deck.every, deck.inputs, deck.detail)
        if flags.verbose:
            printout = running.Printout(deck.every or 10, inputs=True, detail=2)
        elif any(asked) and not flags.json:
            printout = asked
    if not flags.json:
        print(job.title, end="\n\n", flush=True)
    return job, running.run(job, flags, printout)


def _parser() -> _Parser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="jaxflopt",
        description="Minimax and least pth optimisation. Try: jaxflopt example transformer",
        epilog=f"{_FILE_FORM}\n{_EXITS}",
        formatter_class=layout,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxflopt {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, epilog in (
        ("example", "run an example of the FLOPT2 report, with its settings", _EXITS),
        ("solve", "solve the problem in a Python file", f"{_FILE_FORM}\n{_EXITS}"),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=layout,
            allow_abbrev=False,
        )
        add = command.add_argument
        if name == "example":
            add("problem", metavar="NAME", choices=list(jobs.EXAMPLE_METHODS), help="%(choices)s")
        else:
            add("problem", metavar="FILE.py", help="the problem, in the form below")
        add("--json", action="store_true", help="print one JSON object; all else goes to stderr")
        add("--deck", metavar="FILE", help="take the start and settings from the report's cards")
        add("--checkpoint", metavar="FILE", help="save as the run goes; go on from it if it exists")
        add("--starts", metavar="N", type=_at_least(1), help="solve from N starts")
        add("--seed", metavar="N", type=_at_least(0), help="for the starts (default 0)")
        add("--plot", metavar="FILE", help="save a picture: .png, .svg or .pdf")
        add("--progress", action="store_true", help="show live progress on stderr")
        add("-v", "--verbose", action="store_true", help="print the report's tables as it goes")
    return parser


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}, not {text!r}")
        return int(text)

    return count


def _version() -> str:
    try:
        return importlib.metadata.version("jaxflopt")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _reserve_stdout() -> TextIO:
    """The only way left to stdout. What anything else prints, even from C, goes to stderr."""
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return reserved


def _use_compilation_cache() -> None:
    """Compiling takes most of the time of a small problem, so keep it from run to run."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        folder = str(_user_cache() / "jaxflopt") if folder is None else folder
        if folder and "://" not in folder:
            os.makedirs(folder, mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home directory
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME"):
        return Path(folder)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home())
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
