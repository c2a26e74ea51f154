"""Settings that name the parts of a dict, exactly, by patterns such as ``"R*"``, or in lists."""

import difflib
import re
from collections.abc import Callable, Container, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

import jax

from jaxflopt._core.types import PyTree

_WILDCARDS = re.compile(r"\*|\?|\[[^]]*\]")
_MOST_LISTED = 12  # names, in a message
_AS_A_LIST = 'to name several parts, write them in one string, as in "R1, R2"'


def names_parts(given: Any, x: PyTree) -> bool:
    return isinstance(given, Mapping) and isinstance(x, dict)


def by_part(given: Mapping[Any, Any], x: PyTree, setting: str) -> list[tuple[Any, Any, PyTree]]:
    """The name, setting and value of each part, in JAX's order. One that is left out gets None."""
    places = jax.tree.leaves_with_path(x, is_leaf=lambda node: node is not x)
    parts = {place[0].key: part for place, part in places}
    given = one_by_one(given, parts, setting)
    matched = {key: matching(key, parts) for key in given}
    for key, names in matched.items():
        if not names:
            hint = _AS_A_LIST if isinstance(key, tuple) else nearest(key, parts)
            raise ValueError(f"{setting} names {key!r}, which matches no part of x0; {hint}")

    def setting_of(name: Any) -> Any:
        return closest({key: given[key] for key in given if name in matched[key]}, name, setting)

    return [(name, setting_of(name), part) for name, part in parts.items()]


def members(key: Any) -> list[Any]:
    """Of a key such as ``"Rin, Rfb"``. A comma within brackets belongs to a pattern."""
    if not isinstance(key, str) or "," not in key:
        return [key]
    return [own.strip() for own in re.split(r",(?![^[]*\])", key) if own.strip()] or [key]


def one_by_one(given: Mapping[Any, Any], names: Container[Any], setting: str) -> dict[Any, Any]:
    """With a key of its own for each member of a list, unless that list is itself a name."""
    found = {}
    for key, value in given.items():
        for member in [key] if key in names else members(key):
            if member in found:
                raise ValueError(f"{setting} names {member!r} twice")
            found[member] = value
    return found


def closest(offers: Mapping[Any, Any], name: Any, setting: str) -> Any:
    """Of the settings whose keys match that name: its own, or the closest pattern's, or None."""
    if name in offers:
        return offers[name]
    keys = sorted(offers, key=_specificity, reverse=True)
    for rival in keys[1:]:
        is_tie = _specificity(rival) == _specificity(keys[0])
        if is_tie and repr(offers[rival]) != repr(offers[keys[0]]):
            raise ValueError(
                f"{setting} has both {keys[0]!r} and {rival!r} for {name!r}; give that part a key "
                "of its own"
            )
    return offers[keys[0]] if keys else None


def matching(key: Any, names: Iterable[Any], fold: Callable[[str], str] = str) -> list[Any]:
    """A key that is a name is no pattern."""
    if not isinstance(key, str):
        return [name for name in names if name == key]
    texts = [name for name in names if isinstance(name, str)]
    exact = [name for name in texts if fold(name) == fold(key)]
    return exact or [name for name in texts if fnmatchcase(fold(name), fold(key))]


def nearest(key: Any, names: Iterable[Any]) -> str:
    """The end of a message about a name that is misspelt."""
    texts = {str(name).lower(): repr(name) for name in names}
    if close := difflib.get_close_matches(str(key).lower(), texts, 3):
        return f"is {' or '.join(texts[name] for name in close)} meant?"
    shown = list(texts.values())
    more = " and more" * (len(shown) > _MOST_LISTED)
    return f"there are {', '.join(shown[:_MOST_LISTED]) or 'none'}{more}"


def _specificity(pattern: str) -> int:
    """Of two patterns, the one that spells out more of a name wins."""
    return len(_WILDCARDS.sub("", pattern))


def listed(names: list[str], most: int = 8) -> str:
    """As in "R1, R2 and R3". More than ``most`` would not be read, so those are counted."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
