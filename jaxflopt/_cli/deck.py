"""The report's input cards, in fixed columns or free form."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._cli.files import Mistake, read_bytes
from jaxflopt._core.encodings import unmarked, wide_encoding
from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2

_INTEGER_WIDTH, _REAL_WIDTH, _PER_CARD = 5, 16, 5
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+\.?\d*|\.\d+))(?:(?:[EDQ]|(?=[+-]))(?P<sign>[+-]?) *(?P<power>\d+))?",
    re.IGNORECASE | re.ASCII,
)
_SPLIT_EXPONENT = re.compile(r"(?<=[\d.])([EDQ][+-]?) +(\d+)(?=$|[ ,;])", re.IGNORECASE)
_COMMENT = re.compile(r"^[C*](?![\d.]).*|[#!].*", re.IGNORECASE)
_REPEAT = re.compile(r"([1-9]\d{0,5})\*(.+)")


class Field(NamedTuple):
    value: float
    place: str  # for messages: the file, the line and the field's name

    def require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise Mistake(f"{self.place}: must be {rule}, not {self.value:g}")


class Card(NamedTuple):
    path: str
    line: int
    text: str

    def words(self) -> list[str]:
        """The card in free form. Nothing between two commas is 0."""
        words = []
        for item in re.split("[,;]", _SPLIT_EXPONENT.sub(r"\1\2", self.text).rstrip(" ,;")):
            for word in item.split() or ["0"]:
                repeat = _REPEAT.fullmatch(word)
                words += [repeat[2]] * int(repeat[1]) if repeat else [word]
        return words if self.text else []

    def columns(self, width: int) -> list[str]:
        """The card in fixed columns. A blank field is 0."""
        return [self.text[at : at + width].strip() or "0" for at in range(0, len(self.text), width)]

    def items(self, width: int, expected: int | None = None) -> list[str]:
        """Words if they are all numbers and none is missing; else columns, if those make sense."""
        words, columns = self.words(), self.columns(width)
        if _all_numbers(words) and expected in (None, len(words)):
            return words
        if _all_numbers(columns) and len(columns) <= (expected or _PER_CARD):
            return columns
        # Neither fits. Blame the reading that has fewer faults.
        faults = [sum(not _NUMBER.fullmatch(item) for item in items) for items in (columns, words)]
        return columns if faults[0] < faults[1] else words

    def read(self, names: Sequence[str], items: list[str]) -> list[Field]:
        """Fields left off the end are 0, as blank columns are."""
        fields = []
        padded = items + ["0"] * len(names)
        for number, (name, item) in enumerate(zip(names, padded, strict=False), 1):
            place = f"{self.path}, line {self.line}, field {number} ({name})"
            parts = _NUMBER.fullmatch(item)
            if not parts:
                raise Mistake(f"{place}: {item[:40]!r} is not a number")
            value = float(f"{parts['digits']}e{parts['sign'] or ''}{parts['power'] or 0}")
            if not math.isfinite(value):
                raise Mistake(f"{place}: {item[:40]!r} is too large")
            fields.append(Field(value, place))
        if len(items) > len(names):
            hint = "; write decimals with a point" if re.search(r"\d,\d", self.text) else ""
            raise Mistake(
                f"{self.path}, line {self.line}, field {len(names) + 1}: the card should end "
                f"after {names[-1]}, but goes on with {items[len(names)][:40]!r}{hint}"
            )
        return fields

    def reals(self, *names: str) -> list[Field]:
        return self.read(names, self.items(_REAL_WIDTH, len(names)))

    def integers(self, *names: str) -> list[Field]:
        fields = self.read(names, self.items(_INTEGER_WIDTH, len(names)))
        for field in fields:
            field.require(field.value.is_integer(), "a whole number")
            field.require(abs(field.value) < 2**31, "below 2147483648")
        return fields


class Deck(NamedTuple):
    """What the cards say: the start, the method, and the arguments of ``report``."""

    x: np.ndarray
    method: Flopt2 | FiaccoMcCormick
    every: int
    inputs: bool
    detail: int


def read_deck(path: str, size: int, base: Flopt2 | FiaccoMcCormick, uses_p: bool = True) -> Deck:
    """The deck for a problem of ``size`` variables. What cards cannot hold comes from ``base``."""
    cards = _cards(path, size)
    most, every, inputs, reduces = cards[0].integers("MAX", "IPT", "ID", "IREDU")
    estimate, eta, p0, factor = cards[1].reals("EST", "ETA", "P0", "FACTOR")
    x, eps = _vectors(cards, size)
    extrapolates, order, detail = cards[-1].integers("IEX", "JORDER", "JPRINT")

    most.require(most.value >= 1, "at least 1")
    for flag in (inputs, reduces, extrapolates):
        flag.require(flag.value in (0, 1), "0 or 1")
    order.require(0 <= order.value < 100, "from 0 to 99")
    detail.require(detail.value in (0, 1, 2), "0, 1 or 2")
    for field in eps:
        field.require(field.value > 0, f"positive (the problem has {size} variables)")
    settings: dict[str, Any] = {
        "max_iter": int(most.value),
        "estimate": estimate.value,
        "eps": np.array([field.value for field in eps]),
        "order": int(order.value * extrapolates.value),
    }
    if not extrapolates.value and factor.value in (0, 1):
        settings["cycles"] = 1
    else:
        factor.require(factor.value > 1, "greater than 1, or 1 with IEX = 0 for a single cycle")
        settings["factor"] = factor.value
    if isinstance(base, Flopt2):
        settings["eta"] = eta.value * reduces.value
        eta.require(0 <= settings["eta"] < 1, "at least 0 and less than 1")
        if uses_p:
            p0.require(p0.value >= 1, "at least 1")
            settings["p0"] = p0.value
    return Deck(
        x=np.array([field.value for field in x]),
        method=dataclasses.replace(base, **settings),
        every=abs(int(every.value)),
        inputs=bool(inputs.value),
        detail=int(detail.value),
    )


def _all_numbers(items: list[str]) -> bool:
    return all(map(_NUMBER.fullmatch, items))


def _cards(path: str, size: int) -> list[Card]:
    """Without comments, and without blank lines unless they are needed as cards of zeros."""
    data = read_bytes(path, "deck")
    text = unmarked(data.decode(wide_encoding(data) or "utf-8", errors="replace"))
    text = unicodedata.normalize("NFKC", text.rstrip("\x1a")).replace("\N{MINUS SIGN}", "-")
    cards = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        kept = _COMMENT.sub("", line).expandtabs().rstrip()
        if kept or not line.strip():
            cards.append(Card(path, number, kept))
    written = [card for card in cards if card.text]
    if written:
        cards = [card for card in cards if written[0].line <= card.line <= written[-1].line]
        if len(cards) == 3 + 2 * math.ceil(size / _PER_CARD) and not _are_whole(written, size):
            return cards
    if len(written) < 5:
        raise Mistake(
            f"{path}, line {written[-1].line if written else 1}: the deck ends after "
            f"{len(written)} cards, and needs five or more: MAX IPT ID IREDU; EST ETA P0 FACTOR; "
            "X; EPS; IEX JORDER JPRINT (write 0 0 0 for a blank last card)"
        )
    return written


def _are_whole(cards: list[Card], size: int) -> bool:
    """Whether every X and EPS is written out, in which case a card may hold any number of them."""
    return sum(len(card.items(_REAL_WIDTH)) for card in cards[2:-1]) == 2 * size


def _vectors(cards: list[Card], size: int) -> tuple[list[Field], list[Field]]:
    middle = cards[2:-1]
    fields: list[Field] = []
    names = [f"{name}({i})" for name in ("X", "EPS") for i in range(1, size + 1)]
    in_fives = len(middle) == 2 * math.ceil(size / _PER_CARD)
    free = (_are_whole(cards, size) and all(card.text for card in middle)) or not in_fives
    for card in middle:
        # EPS begins on a new card.
        left = names[len(fields) : size if len(fields) < size else None]
        if not left:
            raise Mistake(
                f"{card.path}, line {card.line}: with {size} variables this should be the last "
                f"card (IEX, JORDER, JPRINT), but the deck goes on to line {cards[-1].line}"
            )
        if free:
            items = card.items(_REAL_WIDTH)
            fields += card.read(left[: len(items)], items)
        else:
            fields += card.reals(*left[:_PER_CARD])
    if len(fields) < len(names):
        raise Mistake(
            f"{cards[-1].path}, line {cards[-1].line}: this is the last card, but "
            f"{names[len(fields)]} has not been given; the problem has {size} variables"
        )
    return fields[:size], fields[size:]
