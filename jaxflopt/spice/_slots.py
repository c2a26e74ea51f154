"""The numbers in a netlist that can be sized, and their names.

A part or a ``.param`` goes by its own name, and an instance's parameter by one such as ``M1.W``.
Within a subcircuit or a model, the name of that comes first, as in ``stage.Ra``.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxflopt._problem.by_name import matching, nearest
from jaxflopt.spice import _numbers
from jaxflopt.spice._netlist import Card, Netlist

_GROUP = r"""\{[^{}]*\}|'[^']*'|"[^"]*\""""
_WORD = re.compile(_GROUP + r"""|[^\s=(),{}'"]+|[=(]""")
_ASSIGNMENT = re.compile(_GROUP + r"|(?<![\w.])([A-Za-z_]\w*+)\s*+=(?!=)")
_VALUE_AT = {"r": 3, "c": 3, "l": 3, "v": 3, "i": 3, "k": 3, "f": 4, "h": 4, "e": 5, "g": 5}
VALUE_KEYS = {
    "r": ("r", "resistance"),
    "c": ("c", "capacitance"),
    "l": ("l", "inductance"),
    "v": ("dc",),
    "i": ("dc",),
}
_SPELLINGS = re.compile(r"@?([^\[\]:@]+)(?:\[(\w+)\]|:(\w+))")  # of M1.W: @m1[w] and M1:W
_OPENERS, _CLOSERS = (".if", ".lib"), (".endif", ".endl")


class Slot(NamedTuple):
    name: str
    start: int
    end: int
    text: str
    value: float | None  # if that is a number
    is_param: bool
    is_certain: bool = True  # whether it counts whichever section or branch is taken


class Slots:
    def __init__(self, netlist: Netlist) -> None:
        self._path, kinds = netlist.path, dict[tuple[str, bool], Slot]()
        for slot in _slots(netlist.cards):
            key = slot.name.lower(), slot.is_param
            is_ambiguous = key in kinds and not (slot.is_param and slot.is_certain)
            kinds[key] = slot._replace(is_certain=not is_ambiguous)  # the last .param counts
        self._by_name: dict[str, Slot] = {}
        for (name, is_param), slot in kinds.items():
            twin = kinds.get((name, not is_param))
            if twin and (slot.value is None) == (twin.value is None) and slot.value is not None:
                slot = slot._replace(name=slot.name + (".param" if is_param else ".value"))
            elif twin and slot.value is None and (twin.value is not None or not is_param):
                continue  # as for Cc a b {Cc}
            self._by_name[slot.name.lower()] = slot

    def named(self, key: str) -> Slot | None:
        """One within a subcircuit may go by its own name, if no other has that."""
        name = key.strip().lower()
        if name not in self._by_name and (match := _SPELLINGS.fullmatch(name)):
            name = f"{match[1]}.{match[2] or match[3]}"
        within = [slot for own, slot in self._by_name.items() if own.endswith(f".{name}")]
        return self._by_name.get(name) or (within[0] if len(within) == 1 else None)

    def for_condition(self, key: str) -> Slot | None:
        """Even one that is an expression."""
        slot = self._by_name.get(f"{key.lower()}.param") or self._by_name.get(key.lower())
        return slot if slot and slot.is_certain else None

    def outermost(self, name: str) -> Slot | None:
        """A part or an instance's parameter, as a command names it."""
        slot = self._by_name.get(f"{name}.value") or self._by_name.get(name)
        return slot if slot and not slot.is_param else None

    def sizable(self, key: str) -> Slot:
        if not isinstance(key, str):
            raise TypeError(f"the name of a part must be a string, not {key!r}")
        if (slot := self.named(key)) is None:
            names = [own.name for own in self._by_name.values() if own.value is not None]
            longer = [own for own in names if key.lower() in own.lower().split(".")]
            hint = (
                f"is {' or '.join(map(repr, longer[:4]))} meant?" if longer else nearest(key, names)
            )
            raise ValueError(f"{self._path} has no value or .param named {key!r}; {hint}")
        if not slot.is_certain:
            raise ValueError(
                f"{self._path} defines {slot.name} more than once, so it cannot be sized"
            )
        if slot.value is None:
            raise ValueError(
                f"{slot.name} in {self._path} is {slot.text[:80]}, which is no plain number; "
                "write one such as 4.7k, or size the .param that it comes from"
            )
        return slot

    def matching(self, pattern: str) -> list[Slot]:
        """Those with the fewest dots, so that ``R*`` leaves alone the inside of a subcircuit."""
        slots = {
            own.name: own
            for own in self._by_name.values()
            if own.value is not None and own.is_certain
        }
        names = matching(pattern, slots, str.lower) or matching(f"*.{pattern}", slots, str.lower)
        if not names:
            raise ValueError(
                f"nothing in {self._path} matches {pattern!r}; {nearest(pattern, slots)}"
            )
        fewest = min(map(_depth, names))
        return [slots[name] for name in names if _depth(name) == fewest]

    @property
    def names(self) -> list[str]:
        return [slot.name for slot in self._by_name.values()]


def outer_params(cards: list[Card]) -> set[str]:
    """Those outside subcircuits, in lower case."""
    return {slot.name.lower() for slot in _slots(cards) if slot.is_param and "." not in slot.name}


def defined_by(cards: list[Card]) -> set[str]:
    """Parameters, models and subcircuits."""
    heads = (card.text.lower().split()[1:2] for card in cards if card.word in (".model", ".subckt"))
    return outer_params(cards).union(*heads)


def _depth(name: str) -> int:
    return name.removesuffix(".param").removesuffix(".value").count(".")


def _slots(cards: list[Card]) -> Iterator[Slot]:
    scopes, branches = list[str](), 0
    for card in cards:
        if card.is_command:
            continue
        word, words = card.word.partition("(")[0], list(_WORD.finditer(card.text))
        branches += (word in _OPENERS and (word == ".if" or len(words) == 2)) - (word in _CLOSERS)
        if word == ".subckt" and len(words) > 1:
            scopes.append(words[1][0] + ".")
        scope, found = "".join(scopes[-1:]), []
        if word in (".param", ".subckt"):
            found = [slot._replace(is_param=True) for slot in _assignments(card)]
        elif word == ".model" and len(words) > 1:
            scope, found = f"{scope}{words[1][0]}.", list(_assignments(card))
        elif word == ".ends":
            scopes = scopes[:-1]
        elif word[:1].isalpha():
            found = list(_of_instance(card, words))
        yield from (
            slot._replace(name=scope + slot.name, is_certain=branches <= 0) for slot in found
        )


def _of_instance(card: Card, words: list[re.Match[str]]) -> Iterator[Slot]:
    name, kind, texts = words[0][0], card.word[0], [word[0].lower() for word in words]
    for slot in _assignments(card):
        is_value = slot.name.lower() in VALUE_KEYS.get(kind, ())
        yield slot._replace(name=name if is_value else f"{name}.{slot.name}")
    place = _VALUE_AT.get(kind, len(words))
    if kind in "vi" and "dc" in texts[place:]:
        place = texts.index("dc", place) + 1
    elif kind in "rcl" and texts[place:] and texts[place][0].isalpha():  # the name of a model
        place += bool(texts[place + 1 :]) and texts[place + 1][0] in "0123456789."
    is_plain = texts[place:] and not {"=", "("} & set(
        texts[: place + 2 if texts[place][0].isalpha() else place + 1]
    )
    if is_plain and not (kind in "vi" and texts[place] == "ac"):
        yield _slot(name, card, *words[place].span())


def _assignments(card: Card) -> Iterator[Slot]:
    """A value ends at the next name, and may be followed by flags such as ``off``."""
    found = [match for match in _ASSIGNMENT.finditer(card.text) if match[1]]
    for match, end in zip(
        found, [*(own.start() for own in found[1:]), len(card.text)], strict=False
    ):
        rest = card.text[match.end() : end]
        start, value = match.end() + len(rest) - len(rest.lstrip()), rest.strip().rstrip(",) \t")
        first, *flags = value.split() or [""]
        value = first if all(flag.isalpha() for flag in flags) else value
        if value.count("(") > value.count(")"):
            value = rest.strip().rstrip(", \t")
        yield _slot(match[1], card, start, start + len(value))


def _slot(name: str, card: Card, start: int, end: int) -> Slot:
    """A number may stand in braces or quotes, which stay."""
    text = card.text[start:end]
    inner = text[1:-1].strip() if text[:1] + text[-1:] in ("{}", "''") else text
    if (value := _numbers.read(inner)) is not None:
        start, text = start + text.index(inner), inner
    return Slot(name, card.start + start, card.start + start + len(text), text, value, False)
