"""What ngspice is given: the user's netlist with some numbers changed, and a last block of commands
that writes out the results. Each line of the user's keeps its number."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._problem.by_name import nearest
from jaxflopt.spice import _numbers, _overrides
from jaxflopt.spice._includes import Includes, init_of, is_ending, plain, plain_name
from jaxflopt.spice._netlist import Card, Edit, Netlist, read_file
from jaxflopt.spice._slots import Slot, Slots

LARGEST = 10**7  # bytes
MARK = "jaxflopt_"  # begins each name that is ours

_ANALYSES = {"ac", "dc", "op", "tran", "noise", "tf", "pz", "sens", "disto", "sp", "pss"}
_PICTURES = {"plot", "iplot", "asciiplot", "gnuplot", "hardcopy", "pyplot"}
_FILES = {"write", "wrdata", "wrs2p"}  # which would be thrown away, or land among the user's
_SETTINGS = "set num_threads=1\nset numdgt=17\n"  # threads only fight with those of other runs
_RUN_IF_IDLE = ["if $#plots = 1", "run", "end"]  # the user's commands may be under "if $?batchmode"
_DECLARED = re.compile(r"\.?meas\w*\s+\w+\s+([\w.]+)|let\s+(\w+)", re.I)


class Setting(NamedTuple):
    """What a run changes, but for the numbers."""

    targets: tuple[Slot | str, ...]  # a text is the start of a line that is added
    section: str | None


class Deck:
    def __init__(self, path: Path) -> None:
        self.netlist = Netlist.of(path, read_file(path, LARGEST), has_title=True)
        if not self.netlist.cards:
            raise ValueError(f"{path} holds no circuit; its first line counts as the title")
        self.name, self.slots = f"0-{plain_name(path.name)}", Slots(self.netlist)
        self.includes, self.init = Includes(self.netlist, self.name), init_of(path.parent)
        cards = [*self.netlist.cards, *self.includes.cards]
        matches = filter(None, (_DECLARED.match(card.text) for card in cards))
        self.declared = list(dict.fromkeys((own[1] or own[2]).lower() for own in matches))
        self.dot_meas = frozenset(
            "".join(c.text.lower().split()[2:3]) for c in cards if c.word.startswith(".meas")
        )
        self.home = path.parent.resolve()
        self._idle = [self.netlist.replaced(card) for card in _idle(self.netlist.cards)]
        self._analyses = _analyses(cards)
        self._saves_some = any(card.word in (".save", "save") for card in cards)
        kinds = {card.word.lstrip(".") for card in cards if card.is_command or card.word[0] == "."}
        self._undone = _overrides.undone(self.netlist, self.slots, kinds & _ANALYSES)
        contents = self.netlist.text, self.includes.digest, self.init
        self.digest = hashlib.sha256(repr(contents).encode()).hexdigest()
        self._targets: dict[str, Slot | str] = {}  # of the keys of conditions

    def setting(self, x: Any, condition: Any) -> tuple[Setting, list[Any], list[Any]]:
        """With the numbers of the parts, and those of the condition."""
        if not isinstance(x, Mapping):
            raise TypeError(f"the parts of a circuit are a dict, as from .values(), not {x!r:.80}")
        if not isinstance(condition, Mapping | None):
            raise TypeError(
                f'a condition here is a dict, such as {{"temp": 125}}, not {condition!r:.80}'
            )
        others = {str(key).lower(): value for key, value in (condition or {}).items()}
        section = self._section(others.pop("lib")) if "lib" in others else None
        parts, settings = sorted(x), sorted(others)
        targets = [*map(self.slots.sizable, parts), *map(self._target, settings)]
        values = [*(x[name] for name in parts), *(others[name] for name in settings)]
        for place, (name, value) in enumerate(zip(parts + settings, values, strict=True)):
            if np.shape(value) or np.dtype(getattr(value, "dtype", type(value))).kind not in "iuf":
                raise TypeError(f"{name} must be one real number, not {value!r:.80}")
            if targets[place] in targets[:place]:
                raise ValueError(f"{name} is set twice, among the parts or by the condition")
        return Setting(tuple(targets), section), values[: len(parts)], values[len(parts) :]

    def check_effect(self, slots: Sequence[Slot]) -> None:
        """Refuse them if no analysis would see any."""
        if slots and all(slot in self._undone for slot in slots):
            raise ValueError(
                f"setting {slots[0].name} in {self.netlist.path} would do nothing: "
                f"{self._undone[slots[0]]}"
            )

    def _target(self, key: str) -> Slot | str:
        if key not in self._targets:
            found = ".temp " if key == "temp" else self.slots.for_condition(key)
            is_name = re.fullmatch(r"[a-z_]\w*", key, re.ASCII)
            if not found and not (
                is_name and (self.slots.named(key) or self.includes.defines(key))
            ):
                names = [*self.slots.names, "temp", "lib"]
                raise ValueError(
                    f"a condition sets {key!r}, which is no .param of {self.netlist.path}; "
                    f"{nearest(key, names)}"
                )
            self.check_effect([found] if isinstance(found, Slot) else [])
            self._targets[key] = found or f".param {key}="  # the last definition counts
        return self._targets[key]

    def _section(self, given: Any) -> str:
        libraries = [own for own in self.includes.references if own.section]
        if not libraries:
            raise ValueError(f'a condition has a "lib", but {self.netlist.path} has no .lib line')
        known = [name for own in libraries for name in self.includes.sections[own.name]]
        if not isinstance(given, str) or given.lower() not in map(str.lower, known):
            raise ValueError(
                f"no library of {self.netlist.path} has a section {given!r}; "
                f"{nearest(given, known)}"
            )
        return given.lower()

    def changes(self, targets: Iterable[Slot | str], values: Iterable[float]) -> list[Edit]:
        """A value that is as it was keeps its spelling."""
        pairs = zip(targets, map(float, values), strict=True)
        return [
            (own.start, own.end, _numbers.spelt(value))
            for own, value in pairs
            if isinstance(own, Slot) and value != own.value
        ]

    def files(
        self,
        setting: Setting,
        values: Sequence[float],
        expressions: Sequence[str],
        lists_vectors: bool,
    ) -> dict[str, Path | str]:
        netlist, edits = self.netlist, self._idle + self.changes(setting.targets, values)
        for reference in self.includes.references:
            sections = [own.lower() for own in self.includes.sections.get(reference.name, ())]
            section = setting.section if reference.section and setting.section in sections else None
            edits.append(netlist.replaced(reference.card, reference.line(section)))
        if ".temp " in setting.targets:
            edits += _overrides.without_temperature(netlist)
        pairs = zip(setting.targets, values, strict=True)
        added = [own + _numbers.spelt(float(value)) for own, value in pairs if isinstance(own, str)]
        dot_lines, commands = self._analyses
        lines = [
            *added,
            *dot_lines,
            *_saves(expressions, self._saves_some),
            ".control",
            *commands,
            *_writing(expressions, lists_vectors),
            "quit",
            ".endc",
            ".end",
        ]
        text = "\n".join([plain(netlist.edited(edits)), *lines, ""])
        return self.includes.files | {self.name: text, ".spiceinit": f"{self.init}\n{_SETTINGS}"}


def _idle(cards: list[Card]) -> list[Card]:
    """Those that are of no use here, or would end the run or its results too soon."""
    commands = [card for card in cards if card.is_command]
    unwanted = _PICTURES | (set() if any(card.word == "load" for card in commands) else _FILES)
    last = max((card.start for card in commands if card.word in _ANALYSES | {"run"}), default=0)
    tidying = [c for c in commands if c.word in ("destroy", "remcirc", "reset") and c.start > last]
    foreign = [card for card in cards if card.word == ".backanno"]  # LTspice ends a netlist with it
    skipped = [card for card in commands if card.word in unwanted]
    return [*filter(is_ending, cards), *skipped, *tidying, *foreign]


def _analyses(cards: list[Card]) -> tuple[list[str], list[str]]:
    """The dot lines and the commands that run what the user's own commands do not.

    ``run`` takes the ``.meas`` lines of its last analysis alone. So any other that has some is made
    again as a command, which gets its parameters from ``.csparam`` lines.
    """
    commands = {card.word for card in cards if card.is_command}
    dots = [
        card
        for card in cards
        if not card.is_command and card.word[1:] in _ANALYSES and card.word[0] == "."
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


def _saves(expressions: Sequence[str], saves_some: bool) -> list[str]:
    """Unless a device's parameter is saved, only its last value is known. If the netlist
    ``saves_some`` vectors, ngspice drops the rest, among which may be those that are asked for."""
    names = {name for own in expressions for name in re.findall(r"@[\w.:]+\[\w+\]", own)}
    is_needed = bool(names) or (saves_some and any("(" in own for own in expressions))
    return [" ".join([".save all", *sorted(names)])] * is_needed


def _writing(expressions: Sequence[str], lists_vectors: bool) -> list[str]:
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
