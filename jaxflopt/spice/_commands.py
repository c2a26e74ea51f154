"""The commands of a run: which of the user's are skipped, and which are added."""

import re
from collections.abc import Sequence

from jaxflopt.spice._includes import is_ending
from jaxflopt.spice._netlist import Card

MARK = "jaxflopt_"  # begins each name that is ours

ANALYSES = {"ac", "dc", "op", "tran", "noise", "tf", "pz", "sens", "disto", "sp", "pss"}
_PICTURES = {"plot", "iplot", "asciiplot", "gnuplot", "hardcopy", "pyplot"}
_FILES = {"write", "wrdata", "wrs2p"}  # which would be thrown away, or land among the user's
_RUN_IF_IDLE = ["if $#plots = 1", "run", "end"]  # the user's commands may be under "if $?batchmode"


def idle(cards: list[Card]) -> list[Card]:
    """Those that are of no use here, or would end the run or its results too soon."""
    commands = [card for card in cards if card.is_command]
    unwanted = _PICTURES | (set() if any(card.word == "load" for card in commands) else _FILES)
    last = max((card.start for card in commands if card.word in ANALYSES | {"run"}), default=0)
    tidying = [c for c in commands if c.word in ("destroy", "remcirc", "reset") and c.start > last]
    foreign = [card for card in cards if card.word == ".backanno"]  # LTspice ends a netlist with it
    skipped = [card for card in commands if card.word in unwanted]
    return [*filter(is_ending, cards), *skipped, *tidying, *foreign]


def analyses(cards: list[Card]) -> tuple[list[str], list[str]]:
    """The dot lines and the commands that run what the user's own commands do not.

    ``run`` takes the ``.meas`` lines of its last analysis alone. So any other that has some is made
    again as a command, which gets its parameters from ``.csparam`` lines.
    """
    commands = {card.word for card in cards if card.is_command}
    dots = [
        card
        for card in cards
        if not card.is_command and card.word[1:] in ANALYSES and card.word[0] == "."
    ]
    kinds = {card.word[1:] for card in dots}
    measured = {
        "".join(card.text.lower().split()[1:2]) for card in cards if card.word.startswith(".meas")
    }
    measured -= (
        kinds if len(kinds) == 1 else {"tran"} if kinds <= {"ac", "dc", "op", "tran"} else set()
    )
    params: list[str] = []

    def variable(match: re.Match[str]) -> str:
        params.append(f".csparam {MARK}p{len(params)}={match[0]}")
        return f"$&{MARK}p{len(params) - 1}"

    wanted = set() if "run" in commands else kinds - commands
    repeated = measured & kinds if "run" in commands or wanted == kinds else set()
    lines = ["run"] if wanted and wanted == kinds else _RUN_IF_IDLE * bool(kinds)
    for card in dots:
        if (kind := card.word[1:]) in repeated or (kind in wanted and wanted != kinds):
            lines.append(re.sub(r"\{[^{}]*\}|'[^']*'", variable, card.text[1:]))
            lines += ["destroy $curplot"] * (kind in repeated)
    return params, lines


def saves(expressions: Sequence[str], saves_some: bool) -> list[str]:
    """Unless a device's parameter is saved, only its last value is known. If the netlist
    ``saves_some`` vectors, ngspice drops the rest, among which may be those that are asked for."""
    names = {name for own in expressions for name in re.findall(r"@[\w.:]+\[\w+\]", own)}
    is_needed = bool(names) or (saves_some and any("(" in own for own in expressions))
    return [" ".join([".save all", *sorted(names)])] * is_needed


def writing(expressions: Sequence[str], lists_vectors: bool) -> list[str]:
    """Each expression in each plot. The unknown command parts the user's errors from ours."""
    lines = [f"{MARK}end", "set filetype=binary", "unset appendwrite", f"foreach {MARK}plot $plots"]
    lines += [f"setplot ${MARK}plot", f"echo {MARK}plot ${MARK}plot", *["display"] * lists_vectors]
    for number, expression in enumerate(expressions):
        name = f"{MARK}{number}"
        lines += [
            f"let {name} = {expression}",
            f"display {name}",
            f"write {{${MARK}plot}}.{number} {name}",
        ]
        lines.append(f"unlet {name}")  # or one among the constants would be seen from every plot
    return [*lines, "end"]
