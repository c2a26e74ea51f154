"""Which ``.lib`` lines the ``"lib"`` of a condition switches, and to what."""

import re
from collections.abc import Iterator
from typing import Any

from jaxflopt._problem.by_name import nearest
from jaxflopt.spice._includes import Includes, Reference
from jaxflopt.spice._slots import defined_by

Switch = tuple[str, str, str]  # a file of the scratch folder, a line of it, and the new line


def switches(includes: Includes, given: Any) -> tuple[Switch, ...]:
    """``given`` names sections, each as ``new`` or ``old=new``."""
    lines, path = list(_choosing(includes, includes.main)), includes.path_of(includes.main)
    if not lines:
        raise ValueError(f'a condition has a "lib", but {path} has no .lib line')
    words = re.findall(r"[^\s,]+", given.lower()) if isinstance(given, str) else []
    found: dict[Reference, str] = {}
    for old, _, new in (word.rpartition("=") for word in words or [repr(given)]):
        able = [own for own in lines if new in map(str.lower, includes.sections[own.name])]
        if not able:
            known = [name for own in lines for name in includes.sections[own.name]]
            raise ValueError(f"no library of {path} has a section {new!r}; {nearest(new, known)}")
        if old and not (able := [own for own in able if own.section.lower() == old]):
            raise ValueError(f"no .lib line of {path} has {old!r} from a file that has {new!r}")
        for name in dict.fromkeys(own.name for own in able):
            rivals = [own for own in able if own.name == name]
            found |= dict.fromkeys(_replaced(includes, rivals, new), new)
    return tuple((own.owner, own.line(), own.line(new)) for own, new in found.items())


def _choosing(includes: Includes, name: str) -> Iterator[Reference]:
    """Those of that file and of all that it includes. One within a section is part of a choice."""
    for own in includes.references.get(name, ()):
        if not own.is_in_section:
            yield from [own] if own.section else _choosing(includes, own.name)


def _replaced(includes: Includes, lines: list[Reference], new: str) -> list[Reference]:
    """A file may have sections for transistors, others for resistors, and a line for each kind.
    The new one takes the place of that which defines the same things."""
    sections, name = {own.section.lower() for own in lines}, lines[0].name
    if len(sections) == 1:
        return lines
    if new in sections:
        return []
    wanted = _defined(includes, name, new)
    alike = {own for own in sections if wanted & _defined(includes, name, own)}
    if len(alike) != 1:
        forms = " or ".join(f"'{own}={new}'" for own in sorted(alike or sections))
        raise ValueError(
            f"several sections of {includes.path_of(name)} are in use, and it is not clear which "
            f'{new!r} replaces; for "lib" write {forms}'
        )
    return [own for own in lines if own.section.lower() in alike]


def _defined(includes: Includes, name: str, section: str) -> set[str]:
    """With what it takes from other sections and files."""
    found, pending, seen = set[str](), [(name, section)], {(name, section)}
    while pending:
        name, section = pending.pop()
        cards = includes.read(name).section(section)
        found, starts = found | defined_by(cards), {card.start for card in cards}
        taken = (own for own in includes.references.get(name, ()) if own.card.start in starts)
        pending += (fresh := {(own.name, own.section.lower()) for own in taken} - seen)
        seen |= fresh
    return found
