"""A netlist as the user saved it. It is only ever edited in place, so its lines are not parsed
further than their words."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxflopt._core.encodings import decoded, unmarked

Edit = tuple[int, int, str]  # from where to where, and the new text

_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|\Z)")
_COMMENT = re.compile(r";|//|(?<![^\s,])\$|\$\s")
_CONTROL_COMMENT = re.compile(r";|\$\s")  # where a dollar sign also begins a variable


class Card(NamedTuple):
    """One line with its continuations. In its ``text``, comments and line ends are spaces."""

    start: int
    text: str
    is_command: bool  # of a ``.control`` block

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def word(self) -> str:
        """The first, in lower case."""
        return self.text.split(None, 1)[0].lower()


class Netlist(NamedTuple):
    path: Path
    text: str
    encoding: str
    cards: list[Card]

    @classmethod
    def of(cls, path: Path, data: bytes, has_title: bool) -> "Netlist":
        text, encoding = decoded(data)
        return cls(path, text, encoding, list(_cards(text, has_title)))

    def section(self, name: str) -> list[Card]:
        """The cards of the ``.lib`` section of that lower-case name, or for "", those of none."""
        found, current = [], ""
        for card in self.cards:
            if card.word == ".endl":
                current = ""
            elif card.word == ".lib" and len(words := card.text.split()) == 2:
                current = words[1].lower()
            elif current == name:
                found.append(card)
        return found

    def edited(self, edits: Iterable[Edit]) -> str:
        parts, done = [], 0
        for start, end, new in sorted(edits):
            parts += [self.text[done:start], new]
            done = end
        return "".join([*parts, self.text[done:]])

    def replaced(self, card: Card, new: str = "*") -> Edit:
        """The lines after it keep their numbers, which ngspice's messages quote."""
        lines = len(re.findall(r"\r*\n|\r", self.text[card.start : card.end]))
        return card.start, card.end, new + "\n*" * lines


def read_file(path: Path, most: int) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"there is no netlist {path}; check its name and folder")
    if not path.is_file():
        raise ValueError(f"{path} is not a plain file")
    if path.stat().st_size > most:
        raise ValueError(f"{path} is larger than the limit of {most // 10**6} MB")
    return path.read_bytes()


def _cards(text: str, has_title: bool) -> Iterator[Card]:
    start, end, parts, in_control, goes_on = 0, 0, list[str](), False, False
    for number, line in enumerate(_LINE.finditer(text, len(text) - len(unmarked(text)))):
        kept = (_CONTROL_COMMENT if in_control else _COMMENT).split(line[1], 1)[0].rstrip("\x1a")
        first = line.start() + len(kept) - len(kept.lstrip())
        kept = kept.strip()
        is_title = has_title and not number and not kept.lower().startswith((".inc", ".lib"))
        if is_title or not kept or kept[0] in "*#":
            continue
        joins, goes_on = bool(parts) and (goes_on or kept[0] == "+"), kept.endswith("\\\\")
        kept = kept[:-2] + "  " if goes_on else kept
        if joins:
            parts += [" " * (first - end), " " + kept[1:] if kept[0] == "+" else kept]
        elif kept.strip():
            if parts:
                yield Card(start, "".join(parts), in_control and parts[0][0] != ".")
            start, parts = first, [kept]
            word = kept.split(None, 1)[0].lower()
            in_control = word == ".control" or (in_control and word != ".endc")
        else:
            continue
        end = first + len(kept)
    if parts:
        yield Card(start, "".join(parts), in_control and parts[0][0] != ".")
