"""What ngspice is given: the user's netlist with some numbers changed, and a last block of commands
that writes out the results. Each line of the user's keeps its number."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._problem.by_name import nearest
from jaxflopt.spice import _commands, _numbers, _overrides
from jaxflopt.spice._includes import Includes, init_of, plain, plain_name
from jaxflopt.spice._libraries import Switch, switches
from jaxflopt.spice._netlist import Edit, Netlist, read_file
from jaxflopt.spice._slots import Slot, Slots

LARGEST = 10**7  # bytes
_SETTINGS = "set num_threads=1\nset numdgt=17\n"  # threads only fight with those of other runs
_DECLARED = re.compile(r"\.?meas\w*\s+\w+\s+([\w.]+)|let\s+(\w+)", re.I)


class Setting(NamedTuple):
    """What a run changes, but for the numbers."""

    targets: tuple[Slot | str, ...]  # a text is the start of a line that is added
    num_parts: int  # which come before those of the condition
    switches: tuple[Switch, ...]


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
        self._always = [  # the edits that every run has
            *map(self.netlist.replaced, _commands.idle(self.netlist.cards)),
            *(self.netlist.replaced(r.card, r.line()) for r in self.includes.references[self.name]),
        ]
        self._analyses = _commands.analyses(cards)
        self._saves_some = any(card.word in (".save", "save") for card in cards)
        kinds = {card.word.lstrip(".") for card in cards if card.is_command or card.word[0] == "."}
        self._undone = _overrides.undone(self.netlist, self.slots, kinds & _commands.ANALYSES)
        contents = self.netlist.text, self.includes.digest, self.init
        self.digest = hashlib.sha256(repr(contents).encode()).hexdigest()
        self._targets: dict[str, Slot | str] = {}  # of the keys of conditions
        self._switches: dict[str, tuple[Switch, ...]] = {}  # for each "lib" of theirs

    def setting(self, x: Any, condition: Any) -> tuple[Setting, list[Any], list[Any]]:
        """With the numbers of the parts, and those of the condition."""
        if not isinstance(x, Mapping):
            raise TypeError(f"the parts of a circuit are a dict, as from .values(), not {x!r:.80}")
        if not isinstance(condition, Mapping | None):
            raise TypeError(
                f'a condition here is a dict, such as {{"temp": 125}}, not {condition!r:.80}'
            )
        others = {str(key).lower(): value for key, value in (condition or {}).items()}
        switched = self._switched(others.pop("lib")) if "lib" in others else ()
        parts, settings = sorted(x), sorted(others)
        targets = [*map(self.slots.sizable, parts), *map(self._target, settings)]
        values = [*(x[name] for name in parts), *(others[name] for name in settings)]
        for place, (name, value) in enumerate(zip(parts + settings, values, strict=True)):
            if np.shape(value) or np.dtype(getattr(value, "dtype", type(value))).kind not in "iuf":
                raise TypeError(f"{name} must be one real number, not {value!r:.80}")
            if targets[place] in targets[:place]:
                raise ValueError(f"{name} is set twice, among the parts or by the condition")
        setting = Setting(tuple(targets), len(parts), switched)
        return setting, values[: len(parts)], values[len(parts) :]

    def check_effect(self, slots: Sequence[Slot]) -> None:
        """Refuse them if no analysis would see any."""
        if slots and all(slot in self._undone for slot in slots):
            raise ValueError(
                f"setting {slots[0].name} in {self.netlist.path} would do nothing: "
                f"{self._undone[slots[0]]}"
            )

    def _target(self, key: str) -> Slot | str:
        if key not in self._targets:
            self._targets[key] = ".temp " if key == "temp" else self._found(key)
        return self._targets[key]

    def _found(self, key: str) -> Slot | str:
        """A ``.param`` of an included file, or of several branches, gets a line of ours. It comes
        before a part of the same name, as in ``Vdd vdd 0 {vdd}``."""
        slot, is_name = self.slots.for_condition(key), re.fullmatch(r"[a-z_]\w*", key, re.ASCII)
        if is_name and not (slot and slot.is_param) and self.includes.defines(key):
            return f".param {key}="
        if not (slot := slot or self.slots.named(key)) or not slot.is_certain:
            raise ValueError(
                f"a condition sets {key!r}, which is neither a .param of {self.netlist.path} nor a "
                f"value written there; {nearest(key, [*self.slots.names, 'temp', 'lib'])}"
            )
        self.check_effect([slot])
        return slot

    def _switched(self, given: Any) -> tuple[Switch, ...]:
        if repr(given) not in self._switches:
            self._switches[repr(given)] = switches(self.includes, given)
        return self._switches[repr(given)]

    def _added(self, setting: Setting, values: Sequence[float]) -> Iterator[str]:
        """The last definition of a ``.param`` counts, and an included file may have one too."""
        pairs = list(zip(setting.targets, map(float, values), strict=True))
        for target, value in pairs[setting.num_parts :]:
            if isinstance(target, str):
                yield target + _numbers.spelt(value)
            param = self.slots.for_condition("temp") if target == ".temp " else target
            if isinstance(param, Slot) and param.is_param:
                name = param.name.removesuffix(".param")
                yield from [f".param {name}={_numbers.spelt(value)}"] * ("." not in name)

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
        netlist, edits = self.netlist, self._always + self.changes(setting.targets, values)
        if ".temp " in setting.targets:
            edits += _overrides.without_temperature(netlist)
        dot_lines, commands = self._analyses
        lines = [
            *self._added(setting, values),
            *dot_lines,
            *_commands.saves(expressions, self._saves_some),
            ".control",
            *commands,
            *_commands.writing(expressions, lists_vectors),
            "quit",
            ".endc",
            ".end",
        ]
        text = "\n".join([plain(netlist.edited(edits)), *lines, ""])
        files = self.includes.files | {self.name: text, ".spiceinit": f"{self.init}\n{_SETTINGS}"}
        for name, old, new in setting.switches:
            files[name] = new.join(re.split(rf"{re.escape(old)}(?!\S)", str(files[name])))
        return files
