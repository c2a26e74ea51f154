"""The numbers in a circuit that can be sized, and their names.

A part or a ``.param`` goes by its own name, and an instance's parameter by one such as ``M1.W``.
Within a subcircuit or a model, the name of that comes first, as in ``stage.Ra``. A name is sought
in the netlist itself, then in the files that it includes, and last in its libraries.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxflopt._problem.by_name import matching, nearest
from jaxflopt.spice._reading import numbers
from jaxflopt.spice._reading.resolved import Origin, Resolved
from jaxflopt.spice._reading.scopes import WORD, Assignment, Scope, assignments, is_param
from jaxflopt.spice._reading.source import Card, Edit
from jaxflopt.spice._reading.usage import Usage

_VALUE_AT = {"r": 3, "c": 3, "l": 3, "v": 3, "i": 3, "k": 3, "f": 4, "h": 4, "e": 5, "g": 5}
VALUE_KEYS = {
    "r": ("r", "resistance"),
    "c": ("c", "capacitance"),
    "l": ("l", "inductance"),
    "v": ("dc",),
    "i": ("dc",),
}
_SPELLINGS = re.compile(r"@?([^\[\]:@]+)(?:\[(\w+)\]|:(\w+))")  # of M1.W: @m1[w] and M1:W


class Slot(NamedTuple):
    name: str
    card: Card
    start: int  # in the card's file
    end: int
    text: str
    value: float | None  # if that is a number
    scope: Scope
    param: str = ""  # its own name in lower case, if it is a parameter of that scope
    is_certain: bool = True  # whether it counts whichever branch of an .if is taken

    @property
    def place(self) -> tuple[Card, int]:
        """Equal for two names of one number."""
        return self.card, self.start

    def edit(self, value: float) -> list[Edit]:
        """A value that is as it was keeps its spelling."""
        return [(self.start, self.end, numbers.spelt(value))] * (value != self.value)

    def scaled(self, factor: float) -> list[Edit]:
        """Of an expression, whose braces or quotes are replaced."""
        marks = int(self.text[:1] + self.text[-1:] in ("{}", "''"))
        first, last = (self.start, self.start + marks), (self.end - marks, self.end)
        return [(*first, "{("), (*last, f")*{factor!r}}}")]


class _Table:
    """Some slots by their names."""

    def __init__(self, slots: Iterator[Slot]) -> None:
        kinds: dict[tuple[str, bool], Slot] = {}
        for slot in slots:
            key = slot.name.lower(), bool(slot.param)
            is_repeated = key in kinds and kinds[key].place != slot.place
            kinds[key] = slot._replace(is_certain=slot.is_certain and not is_repeated)
        self.explicit = {name + (".param" if p else ".value"): s for (name, p), s in kinds.items()}
        self.by_name: dict[str, Slot] = {}
        for (name, is_of_param), slot in kinds.items():
            twin = kinds.get((name, not is_of_param))
            if twin and slot.value is not None and twin.value is not None:
                slot = slot._replace(name=slot.name + (".param" if is_of_param else ".value"))
            elif twin and slot.value is None and (twin.value is not None or not is_of_param):
                continue  # as for Cc a b {Cc}
            self.by_name[slot.name.lower()] = slot
        self._by_ending: dict[str, list[Slot]] = {}
        for name, slot in self.by_name.items():
            for dot in re.finditer(r"\.", name):
                self._by_ending.setdefault(name[dot.end() :], []).append(slot)

    def named(self, name: str) -> Slot | None:
        """One within a subcircuit may go by its own name, if no other has that."""
        if name not in self.by_name and (match := _SPELLINGS.fullmatch(name)):
            name = f"{match[1]}.{match[2] or match[3]}"
        within = self._by_ending.get(name, [])
        own = self.by_name.get(name) or self.explicit.get(name)
        return own or (within[0] if len(within) == 1 else None)


class Slots:
    def __init__(self, circuit: Resolved, top: Scope, usage: Usage) -> None:
        self._circuit, self._top, self._usage, self._path = circuit, top, usage, circuit.main.path
        self._tables: dict[Origin, _Table] = {}

    def table(self, farthest: Origin) -> _Table:
        """A library has so many numbers that they are listed only if a name is not found before."""
        if farthest not in self._tables:
            self._tables[farthest] = _Table(self._slots(self._top, farthest))
        return self._tables[farthest]

    def named(self, key: str, farthest: Origin = Origin.LIBRARY) -> Slot | None:
        """For ``Vdd vdd 0 {vdd}`` it is the ``.param``, wherever that is."""
        first, name = None, key.strip().lower()
        for origin in (own for own in Origin if own <= farthest):
            if (slot := self.table(origin).named(name)) and slot.value is not None:
                return slot
            first = first or slot
            if first and name not in self._top.params:
                break
        return first

    def definitions(self, name: str) -> list[Slot]:
        """Every one of a ``.param`` outside the subcircuits."""
        return [self._of_param(own, self._top) for own in self._top.params.get(name, [])]

    def sizable(self, key: str) -> Slot:
        if (slot := self.named(key)) is None:
            raise ValueError(f"{self._path} has no value or .param named {key!r}; {self.hint(key)}")
        path = slot.card.source.path
        if not slot.is_certain:
            raise ValueError(f"{path} defines {slot.name} more than once, so it cannot be sized")
        if slot.value is None:
            raise ValueError(
                f"{slot.name} in {path} is {slot.text[:80]}, which is no plain number; "
                "write one such as 4.7k, or size the .param that it comes from"
            )
        return slot

    def hint(self, key: str, *others: str) -> str:
        """For a name that is not found."""
        slots = self.table(Origin.INCLUDED).by_name.values()
        names = [own.name for own in slots if own.value is not None]
        if longer := [own for own in names if key.lower() in own.lower().split(".")]:
            return f"is {' or '.join(map(repr, longer[:4]))} meant?"
        return nearest(key, [*names, *others])

    def matching(self, pattern: str, farthest: Origin) -> list[Slot]:
        """Those with the fewest dots, so that ``R*`` leaves alone the inside of a subcircuit. Of
        the ``.param``s of included files, it leaves alone those that only a library reads."""
        slots = {
            own.name: own
            for own in self.table(farthest).by_name.values()
            if own.value is not None and own.is_certain
        }
        names = matching(pattern, slots, str.lower) or matching(f"*.{pattern}", slots, str.lower)
        if farthest == Origin.INCLUDED:
            names = [name for name in names if not self._serves_a_library(slots[name])]
        fewest = min(map(_depth, names), default=0)
        return [slots[name] for name in names if _depth(name) == fewest]

    def devices(self, key: str) -> list[Slot]:
        """The one of that name; or the values of devices that match it, expressions included."""
        if slot := self.named(key):
            return [slot] * slot.is_certain
        table = self.table(Origin.INCLUDED).by_name.values()
        slots = {own.name: own for own in table if own.is_certain and not own.param}
        return [
            slots[name] for name in matching(key, slots, str.lower) if "." in key or "." not in name
        ]

    def _serves_a_library(self, slot: Slot) -> bool:
        is_included = self._circuit.origins[slot.card] != Origin.NETLIST
        is_outer = bool(slot.param) and slot.scope is self._top
        return is_included and is_outer and slot.param not in self._usage.read_outside_libraries

    def _slots(self, scope: Scope, farthest: Origin) -> Iterator[Slot]:
        """Of a library, only what the circuit uses is listed."""
        origins, prefix = self._circuit.origins, _prefix(scope)
        for card in [*filter(None, [scope.header]), *scope.body]:
            if isinstance(card, Scope):
                assert card.header
                origin = origins[card.header]
                if origin <= farthest and (origin < Origin.LIBRARY or card in self._usage.scopes):
                    yield from self._slots(card, farthest)
            elif origins[card] > farthest:
                continue
            elif card is scope.header or is_param(card):
                for own in assignments(card):
                    yield self._of_param(scope.params[own.name.lower()][-1], scope)
            elif card.word == ".model":
                if origins[card] < Origin.LIBRARY or self._usage.is_sole_model(card):
                    stem = prefix + _defined(card)
                    yield from (_assigned(stem + own.name, own, scope) for own in assignments(card))
            elif card.word[0].isalpha():
                yield from _of_instance(prefix, card, scope)

    def _of_param(self, own: Assignment, scope: Scope) -> Slot:
        name = own.name.lower()
        is_certain = len(scope.params[name]) == 1 or own.card not in scope.doubtful
        slot = _assigned(_prefix(scope) + own.name, own, scope)
        return slot._replace(param=name, is_certain=is_certain)


def _prefix(scope: Scope) -> str:
    return _defined(scope.header) if scope.header else ""


def _defined(card: Card) -> str:
    """The name of a subcircuit or a model as it is spelt, with a dot."""
    return "".join(f"{name}." for name in WORD.findall(card.text)[1:2])


def _depth(name: str) -> int:
    return name.removesuffix(".param").removesuffix(".value").count(".")


def _of_instance(prefix: str, card: Card, scope: Scope) -> Iterator[Slot]:
    words = list(WORD.finditer(card.text))
    name, kind, texts = prefix + words[0][0], card.word[0], [word[0].lower() for word in words]
    has_value = False
    for own in assignments(card):
        is_value = own.name.lower() in VALUE_KEYS.get(kind, ())
        has_value |= is_value
        yield _assigned(name if is_value else f"{name}.{own.name}", own, scope)
    if not has_value and (place := _place_of_value(kind, texts)):
        yield _slot(name, card, *words[place].span(), scope)


def _place_of_value(kind: str, words: list[str]) -> int | None:
    """Among the words of a device's line, if its value stands there without a name."""
    place = _VALUE_AT.get(kind, len(words))
    if kind in "vi" and "dc" in words[place:]:
        place = words.index("dc", place) + 1
        place += words[place : place + 1] == ["("]  # as in dc(10)
        return place if place < len(words) else None
    if kind in "rcl" and words[place:] and words[place][0].isalpha():  # the name of a model
        place += bool(words[place + 1 :]) and words[place + 1][0] in "0123456789.{'"
    if not words[place:] or (kind in "vi" and words[place] == "ac"):
        return None
    end = place + 2 if words[place][0].isalpha() else place + 1
    return None if {"=", "("} & set(words[:end]) else place


def _assigned(name: str, own: Assignment, scope: Scope) -> Slot:
    return _slot(name, own.card, own.value_start, own.end, scope)


def _slot(name: str, card: Card, start: int, end: int, scope: Scope) -> Slot:
    """A number may stand in braces or quotes, which stay."""
    text = card.text[start:end]
    inner = text[1:-1].strip() if text[:1] + text[-1:] in ("{}", "''") else text
    if (value := numbers.read(inner)) is not None:
        start, text = start + text.index(inner), inner
    return Slot(name, card, card.start + start, card.start + start + len(text), text, value, scope)
