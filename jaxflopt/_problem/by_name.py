"""Settings that name the parts of a dict, exactly or by patterns such as ``"R*"``."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

import jax

from jaxflopt._core.types import PyTree

_WILDCARDS = re.compile(r"\*|\?|\[[^]]*\]")
_MOST_LISTED = 12  # names, in a message


def names_parts(given: Any, x: PyTree) -> bool:
    return isinstance(given, Mapping) and isinstance(x, dict)


def by_part(given: Mapping[Any, Any], x: PyTree, setting: str) -> list[tuple[Any, Any, PyTree]]:
    """The name, setting and value of each part, in JAX's order. One that is left out gets None."""
    places = jax.tree.leaves_with_path(x, is_leaf=lambda node: node is not x)
    parts = {place[0].key: part for place, part in places}
    matched = {key: matching(key, parts) for key in given}
    for key, names in matched.items():
        if not names:
            raise ValueError(
                f"{setting} names {key!r}, which matches no part of x0; {nearest(key, parts)}"
            )

    def setting_of(name: Any) -> Any:
        return closest({key: given[key] for key in given if name in matched[key]}, name, setting)

    return [(name, setting_of(name), part) for name, part in parts.items()]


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
