"""Lines of a netlist that would undo a value that we set, with no word from ngspice."""

import itertools
import re

from jaxflopt.spice._netlist import Card, Edit, Netlist
from jaxflopt.spice._slots import VALUE_KEYS, Slot, Slots

_ALTER = re.compile(r"alter(?:mod)?\s+@?([\w.]+)(?:\[(\w+)\]|\s+([a-z]\w*))?[=\s][^@]*", re.I)
_ALTERPARAM = re.compile(r"alterparam\s+(?:(\w+)\s+)?(\w+)\s*=.*", re.I)
_WAVEFORM = re.compile(r"[vi]\S*+(?:\s++\S++){2}.*?\s(?:sine?|pulse|pwl|exp|sffm|am)[\s(]", re.I)
_TEMP = re.compile(r"(?<!\S)temp\s*=\s*(\S+)", re.I)


def undone(netlist: Netlist, slots: Slots, analyses: set[str]) -> dict[Slot, str]:
    """The values that no analysis would see, each with the reason. An ``alter`` after the first
    analysis, or one that reads the circuit, leaves the value some say."""
    found: dict[Slot, str] = {}
    commands = (card for card in netlist.cards if card.is_command)
    for card in itertools.takewhile(lambda own: own.word not in {"run", *analyses}, commands):
        if slot := _altered(card, slots):
            found[slot] = f"{_quoted(card)} replaces it before any analysis; remove that line"
    if analyses != {"tran"}:
        return found
    for card in (own for own in netlist.cards if _WAVEFORM.match(own.text)):
        if (slot := slots.outermost(card.word)) and card.start <= slot.start < card.end:
            found[slot] = (
                f"a transient follows the waveform of {_quoted(card)}, and not its DC value; "
                "write a .param in the waveform, and set that"
            )
    return found


def _altered(card: Card, slots: Slots) -> Slot | None:
    if match := _ALTERPARAM.fullmatch(card.text):
        return slots.for_condition(".".join(filter(None, match.groups())))
    if not (match := _ALTER.fullmatch(card.text)):
        return None
    name, key = match[1].lower(), (match[2] or match[3] or "").lower()
    is_value = not key or key in VALUE_KEYS.get(name[0], ())
    return slots.outermost(name if is_value else f"{name}.{key}")


def without_temperature(netlist: Netlist) -> list[Edit]:
    """For a condition that has its own. Commands that step through several cannot give way."""
    lines = [netlist.replaced(card) for card in netlist.cards if card.word == ".temp"]
    setters = [c for c in netlist.cards if c.is_command and c.word in ("set", "option", "options")]
    found = [(card, match) for card in setters for match in _TEMP.finditer(card.text)]
    if len(values := {match[1] for _, match in found}) > 1 or "$" in "".join(values):
        raise ValueError(
            f'a condition has a "temp", but {netlist.path} sets its own temperatures, as by '
            f"{_quoted(found[-1][0])}; leave that to the conditions"
        )
    for card in dict.fromkeys(card for card, _ in found):
        rest = _TEMP.sub("", card.text).split()
        lines.append(netlist.replaced(card, " ".join(rest) if rest[1:] else "*"))
    return lines


def _quoted(card: Card) -> str:
    return repr(" ".join(card.text.split())[:80])
