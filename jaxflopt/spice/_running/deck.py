"""What ngspice is given for one run: the resolved circuit with some new numbers, and a script."""

import functools
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxflopt.spice._reading import numbers
from jaxflopt.spice._reading.effects import analysis_of
from jaxflopt.spice._reading.netlist import Variant
from jaxflopt.spice._reading.slots import Slot
from jaxflopt.spice._reading.source import Card, Edit
from jaxflopt.spice._results.output import MARK, Asked
from jaxflopt.spice._running import draws, sweeps
from jaxflopt.spice._running.cut import Cutter, Line
from jaxflopt.spice._running.script import Script

NAME = "deck.cir"

# ngspice reads this many characters of definitions in about the time that it takes to start. A
# smaller circuit is left whole, since there is nothing to gain.
_WORTH_CUTTING = 50_000
_TEMPERATURE = re.compile(r"(?<!\S)temp\s*=\s*(\S+)", re.I)
_FOREIGN = (".backanno",)  # LTspice ends a netlist with it


class Contents(NamedTuple):
    files: dict[str, Path | str]  # for the scratch folder: a text, or a file to link to
    asked: Asked


class Deck:
    def __init__(self, variant: Variant) -> None:
        self._variant, circuit = variant, variant.circuit
        functions = {name for scope in variant.usage.scopes for name in scope.functions}
        self._held = functools.partial(draws.at_their_means, own_functions=functions)
        size = sum(card.end - card.start for card in circuit.cards if card.word[0] == ".")
        is_split = any(card.word[0] == "+" for card in circuit.cards)  # a card, over two files
        self.can_be_cut = size > _WORTH_CUTTING and not is_split
        self._links = {
            card: f"{k}{path.suffix}" for k, (card, (_, path)) in enumerate(circuit.links.items())
        }
        options = " ".join(card.line for card in circuit.cards if card.word.startswith(".opt"))
        self._has_seed = bool(re.search(r"\bseed ?= ?\d", options))

    @functools.cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self._variant, self._held)

    @functools.cached_property
    def draws(self) -> draws.Draws:
        return draws.Draws(self._variant)

    def edits(
        self,
        values: Sequence[tuple[Slot, float]],
        factors: Mapping[str, float],
        normals: Mapping[str, float],
    ) -> dict[Card, list[Edit]]:
        """For new ``values``, ``factors`` on some parts, and the numbers of some draws."""
        found = self.draws.edits(normals) if normals else {}
        given = {slot.place: (slot, value) for slot, value in values}
        changes = []
        for name, factor in factors.items():
            slot = self._variant.slots.named(name)
            assert slot
            if (value := given.get(slot.place, (slot, slot.value))[1]) is None:
                changes.append((slot.card, slot.scaled(factor)))
            else:
                given[slot.place] = slot, value * factor
        for card, more in [*changes, *((own.card, own.edit(v)) for own, v in given.values())]:
            found[card] = [*found.get(card, []), *more]
        return found

    def contents(
        self,
        edits: Mapping[Card, list[Edit]],
        temperature: float | None,
        expressions: Sequence[str],
        parts: Mapping[str, Slot],
        level: int,
        is_whole: bool,
        lists_vectors: bool,
    ) -> Contents:
        """Among the ``expressions``, some stand for the values of ``parts``."""
        variant, edits = self._variant, dict(edits)
        added = [] if temperature is None else [f".temp {numbers.spelt(temperature)}"]
        if temperature is not None:
            edits |= _without_temperature(variant)
        spelt = {name: f"{MARK}part{k}" for k, name in enumerate(parts)}
        added += [f".csparam {spelt[n]}={{{self._value(s, edits)}}}" for n, s in parts.items()]

        def text_of(card: Card) -> str:
            text = card.edited(edits.get(card, [])).strip()
            if card in self._links:
                return f"{card.word} {self._links[card]}"
            return text if card.is_command else self._held(" ".join(text.split()))

        script = Script(variant, expressions, spelt, level, lists_vectors, text_of)
        added += [*script.dot_lines, *self._saves(expressions)]
        if self.can_be_cut and not is_whole:
            lines = self._cutter.lines(edits, " ".join([*added, *expressions]))
        else:
            lines = [(card, text_of(card)) for card in variant.circuit.cards if not card.is_command]
        lines = [
            (card, sweeps.finer(text, level)[-1] if level and analysis_of(card) else text)
            for card, text in lines
            if card.word not in _FOREIGN
        ]
        files = variant.circuit.files.startup.files
        files |= {name: variant.circuit.links[card][1] for card, name in self._links.items()}
        commands = [*["setseed 1"] * (not self._has_seed), *script.commands]
        main = [*self._laid_out(lines, files), *added, ".control", *commands, ".endc", ".end", ""]
        return Contents(files | {NAME: "\n".join(main)}, script.asked)

    def _value(self, slot: Slot, edits: Mapping[Card, list[Edit]]) -> str:
        """As an expression for ngspice."""
        start, end = (own - slot.card.start for own in (slot.start, slot.end))
        text = slot.card.edited(edits.get(slot.card, []), start, end)
        number = numbers.read(text)
        return self._held(text.strip("{}'")) if number is None else repr(number)

    def _saves(self, expressions: Sequence[str]) -> list[str]:
        """Unless a device's parameter is saved, only its last value is known; a model's cannot be,
        and does not change. If the netlist saves
        some vectors, ngspice drops the rest, among which may be those that are asked for."""
        names = {name for own in expressions for name in re.findall(r"@[\w.:]+\[\w+\]", own)}
        models = {model for scope in self._variant.usage.scopes for model in scope.models}
        names = {own for own in names if re.split(r"[@:\[]", own)[-2] not in models}
        is_needed = bool(names) or (self._saves_some and any("(" in own for own in expressions))
        return [" ".join([".save all", *sorted(names)])] * is_needed

    @functools.cached_property
    def _saves_some(self) -> bool:
        return any(card.word in (".save", "save") for card in self._variant.circuit.cards)

    def _laid_out(self, lines: list[Line], files: dict[str, Path | str]) -> Iterator[str]:
        """Each line of the netlist keeps its number, which ngspice's messages quote. The others
        stay in included files, since some modes read only those as PSpice or LTspice would."""
        main, count = self._variant.circuit.main, 1
        yield "* " + main.title.lstrip("* ")
        for is_main, group in itertools.groupby(lines, lambda line: line[0].source is main):
            if not is_main:
                files[name := f"included-{len(files)}"] = "\n".join(
                    ["*", *(t for _, t in group), ""]
                )
                count += 1
                yield f".include {name}"
                continue
            for card, text in group:
                gap = max(main.line_numbers[card] - count - 1, 0)
                count += gap + 1 + text.count("\n")
                yield "*\n" * gap + text


def _without_temperature(variant: Variant) -> dict[Card, list[Edit]]:
    """For a condition that has its own. Commands that step through several cannot give way."""
    setters = [c for c in variant.circuit.commands if c.word in ("set", "option", "options")]
    found = [(card, match) for card in setters for match in _TEMPERATURE.finditer(card.text)]
    if len(values := {match[1] for _, match in found}) > 1 or "$" in "".join(values):
        raise ValueError(
            f'a condition has a "temp", but {found[-1][0].source.path} sets its own temperatures, '
            f"as by {found[-1][0]}; leave that to the conditions"
        )
    changes = {c: [(c.start, c.end, "*")] for c in variant.top.cards if c.word.startswith(".temp")}
    for card, _ in found:
        rest = _TEMPERATURE.sub("", card.text).split()
        changes[card] = [(card.start, card.end, " ".join(rest) if rest[1:] else "*")]
    return changes
