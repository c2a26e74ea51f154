"""The commands and their flags."""

import argparse
import contextlib
import re
from collections.abc import Callable
from typing import Any, NoReturn

from jaxflopt._cli.files import Mistake
from jaxflopt._cli.jobs import NETLIST_EXAMPLES
from jaxflopt._core import versions
from jaxflopt._design.statement.tolerance import DISTRIBUTIONS
from jaxflopt.problems._settings import EXAMPLE_METHODS

_EXITS = """\
exit status: 0 converged, or with --until-met met; 2 a wrong call or file;
             1 not converged, interrupted, or with --require-met not met"""
_COMMANDS = {
    "example": "run an example of the FLOPT2 report with its settings, or size an op-amp",
    "solve": "solve the problem in a Python file, or size a netlist to a TOML file",
    "check": "show how the design stands against the specs, with nothing optimised",
    "yield": "estimate the share of builds that meet the specs, or maximise it",
    "tolerances": "find the loosest tolerances at which every corner meets the specs",
    "trade-off": "design to each of several limits of one spec",
}
_FILE_FORM = """\
A problem file is Python, written with jax.numpy:

    import jax.numpy as jnp

    x0 = [2.0, 2.0]

    def errors(x):
        return [x[0]**2 + x[1]**4, (2 - x[0])**2 + (2 - x[1])**2, 2 * jnp.exp(x[1] - x[0])]

It defines x0, the start, or else finite bounds to explore; and one of
    errors(x, *args)      to minimise the largest of them
    objective(x, *args)   to minimise one smooth number
    specs                 a list of jaxflopt.Spec, to design over continuous bands
and it may define
    args                  a tuple of further arguments for the functions
    bounds                (lower, upper), each a number, None, or shaped like x0; or pairs by name
    ineq, eq              functions that must be >= 0, and 0
    absolute              True to minimise the largest magnitude of the errors
    p                     to minimise the least pth objective of the errors
    method, tol, max_evals
and with specs
    objective(x, *args)   to minimise that, with every spec hard
    conditions            {"name": value}: each value is passed after args
    tolerances            relative, a number, by name, or shaped like x0; abs_tolerances likewise
    draws, sigma          {"vth": 4}: normal numbers, passed last; the specs hold to sigma of them
    values                a series such as "E24", or a pytree like x0 of those; max_nodes
    steps                 {"m": 1}: parts that are multiples of a step; read with --values file
    until_met             True to stop at the first design that meets every spec
    cost, choices         for the command tolerances

Or it is TOML, for a netlist that ngspice runs:

    netlist = "amp.cir"
    sigma = 3
    [parts]
    "W*" = ["1u", "200u"]
    fingers = { bounds = [1, 50], step = 1 }
    Cc = { bounds = ["0.3p", "10p"], values = "E12", tolerance = "5%" }
    "R*" = { tolerance = "0.1%", lot = "1%", distribution = "normal" }
    [specs]
    gain = { lower = 75 }
    flat = { of = "vdb(out)", band = ["1k", "10k"], lower = -1, upper = 1 }
    [conditions]
    slow = { lib = "ss", temp = 125, vdd = 3.0 }
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Mistake(f"{message}\nSee '{self.prog} --help'.")


def parser() -> _Parser:
    layout = argparse.RawDescriptionHelpFormatter
    whole = _Parser(
        prog="jaxflopt",
        description="Finds the design whose worst case is best. Try: jaxflopt example transformer",
        epilog=f"{_FILE_FORM}\n{_EXITS}",
        formatter_class=layout,
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=versions.named("jaxflopt"))
    commands = whole.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=_EXITS if name == "example" else f"{_FILE_FORM}\n{_EXITS}",
            formatter_class=layout,
            allow_abbrev=False,
        )
        command.set_defaults(**dict.fromkeys(("deck", "checkpoint", "starts", "values", "samples")))
        command.set_defaults(distribution=None, require_met=False, with_yield=False, maximize=False)
        command.set_defaults(until_met=False, conditions=False, second=None, write=None)
        command.set_defaults(explore=False, max_time=None, sigma=None)
        _add_flags(command.add_argument, name)
    return whole


def _add_flags(add: Callable[..., object], command: str) -> None:
    if command == "example":
        add(
            "problem",
            metavar="NAME",
            choices=[*EXAMPLE_METHODS, *NETLIST_EXAMPLES],
            help="%(choices)s",
        )
    else:
        add("problem", metavar="FILE", help="the problem, in a form below")
        add("second", metavar="NETLIST", nargs="?", help="for a TOML file that names none")
    add("--json", action="store_true", help="print one JSON object; all else goes to stderr")
    add("--plot", metavar="FILE", help="save a picture: .png, .svg or .pdf")
    add("--seed", metavar="N", type=_at_least(0), help="for starts and samples (default 0)")
    add("--progress", action="store_true", help="show live progress on stderr")
    add("-v", "--verbose", action="store_true", help="also print the steps of the search")
    if command in ("example", "solve"):
        add("--deck", metavar="FILE", help="take the start and settings from FLOPT2 cards")
    if command in ("example", "solve", "trade-off"):
        add("--checkpoint", metavar="FILE", help="save as the run goes; go on from it if it exists")
        add("--starts", metavar="N", type=_at_least(1), help="solve from N starts")
        add("--explore", action="store_true", help="search all of the bounds for the best design")
        add("--max-time", metavar="SECONDS", type=_seconds, help="explore for about that long")
    if command == "solve":
        add("--until-met", action="store_true", help="stop at a design that meets every spec")
    if command == "trade-off":
        add("--spec", metavar="NAME", required=True, help="the spec whose limit is changed")
        add("--limits", metavar="A,B,...", required=True, type=_limits, help="or LOW:HIGH,...")
    if command in ("solve", "check", "trade-off"):
        add("--sigma", metavar="N", type=float, help="meet the specs to N sigma of mismatch")
    if command in ("solve", "tolerances", "trade-off", "yield"):
        add("--values", metavar="SERIES", help="E6 to E192, or 'file' for the file's own values")
    if command in ("solve", "check", "tolerances"):
        add("--require-met", action="store_true", help="exit with 1 if a spec is missed")
        add("--yield", dest="with_yield", action="store_true", help="estimate the result's yield")
    if command == "yield":
        add("--maximize", action="store_true", help="choose the parts for the most yield")
    add("--review", metavar="FILE", help="write one HTML page about the design")
    add("--title", metavar="TEXT", help="the title of that page")
    add("--workers", metavar="N", type=_at_least(1), help="runs of a netlist, side by side")
    if command not in ("check", "trade-off"):
        add("--write", metavar="FILE", help="save the netlist with the values found")
    if command != "example":
        add(
            "--conditions",
            action="store_true",
            help="pass the file's conditions, though no response asks",
        )
    if command not in ("example", "trade-off"):
        add("--samples", metavar="N", type=_at_least(1), help="the number of builds for a yield")
        add(
            "--distribution",
            choices=DISTRIBUTIONS,
            help="of the parts within their tolerances (default uniform)",
        )


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}, not {text!r}")
        return int(text)

    return count


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (seconds := float(text)) < float("inf"):
            return seconds
    raise argparse.ArgumentTypeError(f"must be a number of seconds above 0, not {text!r}")


def _limits(text: str) -> list[Any]:
    try:
        rows = [
            [float(end) for end in item.split(":")]
            for item in re.split(r"[,\s]+", text.strip(", "))
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be numbers such as 1e6,2e6, or pairs such as 0:1,0:2, not {text!r}"
        ) from None
    return [row if row[1:] else row[0] for row in rows]
