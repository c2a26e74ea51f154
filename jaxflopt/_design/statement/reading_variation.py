"""From the tolerances and draws of a call, and those of its netlists, to one ``Variation``."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.allowed import choices_by_part
from jaxflopt._design.statement.tolerance import STANDARD, Tolerance, as_tolerance, widths
from jaxflopt._design.statement.variation import Quantity, Variation
from jaxflopt._external.managed import Varying
from jaxflopt._problem.by_name import matching, members, names_parts, one_by_one
from jaxflopt._problem.inputs import check_count, spread_over


class Asked(NamedTuple):
    """What a call says of variation."""

    tolerances: PyTree
    abs_tolerances: PyTree
    draws: Any
    distribution: Any  # of a yield call, in which everything is random; otherwise None
    has_sigma: bool
    choices: Any  # that are on sale, if the tolerances are sought


class Entry(NamedTuple):
    """The ``Tolerance`` of a part, or those on sale for it."""

    tolerances: tuple[Tolerance, ...]
    lot: Hashable  # equal for the parts of one lot


def read_variation(
    x: PyTree, asked: Asked, netlists: Sequence[Varying] | None
) -> tuple[Variation, list[Entry | None]]:
    """With the entry of each part that has one. The ``netlists`` are None until the responses have
    been traced; until then, a tolerance may name a part that is not in x."""
    names = labels.part_names(x)
    tolerances, others = _with_others(x, asked.tolerances, netlists)
    relative, entries = _relative(x | others if others else x, tolerances)
    if others:  # which go last
        every = labels.part_names(x | others)
        order = [every.index(name) for name in [*names, *others]]
        relative, entries = relative[order], [entries[k] for k in order]
    if asked.choices is not None:
        entries[: len(names)] = _on_sale(x, asked.choices)
    absolute = np.append(_absolute(x, asked.abs_tolerances), np.zeros(len(others)))
    of_parts = _of_parts([*names, *others], relative + absolute > 0, entries)

    def is_random(key: Hashable) -> bool:
        return bool(asked.distribution or (asked.has_sigma and of_parts[key].distribution))

    keys = sorted(of_parts, key=is_random)
    places, usual = {key: k for k, key in enumerate(keys)}, asked.distribution or "uniform"
    draws = _read_draws(asked.draws)
    devices = {name: own for netlist in netlists or () for name, own in netlist.draws().items()}
    quantities = [
        *(of_parts[key]._replace(distribution=of_parts[key].distribution or usual) for key in keys),
        *(Quantity(name, name, STANDARD) for name in _names_of(draws)),
        *(Quantity(name, device, STANDARD) for name, device in devices.items()),
    ]
    variation = Variation(
        relative=relative,
        absolute=absolute if absolute.any() else None,
        widths=_widths(relative, entries, asked.choices is not None),
        own=tuple(places.get(part, -1) for part in range(len(entries))),
        lots=tuple(places.get(entry and ("lot", entry.lot), -1) for entry in entries),
        others=tuple(others),
        draws=draws,
        netlist_draws=tuple(devices),
        quantities=tuple(quantities),
        size=sum(not is_random(key) for key in keys),
    )
    return variation, entries


def _with_others(
    x: PyTree, given: PyTree, netlists: Sequence[Varying] | None
) -> tuple[PyTree, dict[str, np.ndarray]]:
    """A key that matches no part of x may name parts of a netlist, such as a resistor whose value
    is an expression. Those are returned too, each as a factor of 1."""
    if not names_parts(given, x):
        return given, {}
    lots = {key: _as_one_lot(value, key) for key, value in given.items() if members(key)[1:]}
    given = one_by_one({**given, **lots}, x, "tolerances")
    own = {key: value for key, value in given.items() if matching(key, x)}
    if netlists is None:
        return own, {}
    others: dict[str, np.ndarray] = {}
    for key in (key for key in given if key not in own):
        found = [name for netlist in netlists for name in netlist.parts_named(str(key), list(x))]
        others |= dict.fromkeys(found, np.ones(()))
        # The netlist's names ignore case, so each is spelt out. A later and closer key wins.
        value = _as_one_lot(given[key], key)
        is_name = len(found) == 1 and found[0].lower() == str(key).lower()
        own |= {name: value for name in found if is_name or name not in own} or {key: value}
    return own, others


def _as_one_lot(value: Any, key: Any) -> Any:
    """So that the parts of that key stay together once each has a key of its own."""
    is_unmarked = isinstance(value, Tolerance) and value._entry is None
    return dataclasses.replace(value, _entry=key) if is_unmarked else value


def _relative(x: PyTree, given: PyTree) -> tuple[np.ndarray, list[Entry | None]]:
    leaves, structure = jax.tree.flatten(given)
    listed = {k: own for k, own in enumerate(leaves, 1) if isinstance(own, Tolerance)}

    def spread(numbers: list[Any]) -> np.ndarray:
        tree = jax.tree.unflatten(structure, numbers) if listed else given
        return np.array(spread_over(x, tree, "tolerances", 0.0), float)

    relative = spread([0.0 if isinstance(own, Tolerance) else own for own in leaves])
    if not (sound := (relative >= 0) & (relative < 1)).all():
        raise ValueError(
            "tolerances are relative (0.02 for 2 %) and must be at least 0 and below 1, "
            f"not {relative[np.argmin(sound)]}"
        )
    entries: list[Entry | None] = [None] * len(relative)
    if listed:
        numbers = spread([k * (k in listed) for k in range(1, len(leaves) + 1)]).astype(int)
        for part in np.flatnonzero(numbers):
            own = listed[numbers[part]]
            relative[part] = widths(own)[0]
            entries[part] = Entry((own,), int(numbers[part]) if own._entry is None else own._entry)
    return relative, entries


def _on_sale(x: PyTree, choices: Any) -> list[Entry | None]:
    """Those that are told apart by their half-widths, which is what a search chooses."""
    entries: list[Entry | None] = []
    for listed in choices_by_part(choices, x, "choices"):
        leaves = jax.tree.leaves([*listed] if isinstance(listed, set) else listed)
        if not any(isinstance(own, Tolerance) for own in leaves):
            entries.append(None)
            continue
        found = {widths(own)[0]: own for own in map(as_tolerance, leaves)}
        if len(found) < len({*map(as_tolerance, leaves)}):
            raise ValueError(f"the choices for one part must differ in their own widths: {listed}")
        lot = next((own._entry for own in found.values() if own._entry is not None), id(listed))
        entries.append(Entry(tuple(found[width] for width in sorted(found)), lot))
    return entries


def _absolute(x: PyTree, given: PyTree) -> np.ndarray:
    if any(isinstance(own, Tolerance) for own in jax.tree.leaves(given)):
        raise TypeError("a Tolerance is relative, so it goes in tolerances, not in abs_tolerances")
    absolute = np.asarray(spread_over(x, given, "abs_tolerances", 0.0), float)
    if not (sound := (absolute >= 0) & (absolute < np.inf)).all():
        raise ValueError(
            f"abs_tolerances must be finite and at least 0, not {absolute[np.argmin(sound)]}"
        )
    return absolute


def _of_parts(
    names: list[str], varies: np.ndarray, entries: list[Entry | None]
) -> dict[Hashable, Quantity]:
    """The parts' own quantities by their places, and then the lots."""
    found: dict[Hashable, Quantity] = {}
    lots: dict[Hashable, list[int]] = {}
    kinds = [entry and entry.tolerances[0].distribution for entry in entries]
    for part, (name, entry) in enumerate(zip(names, entries, strict=True)):
        if varies[part]:
            found[part] = Quantity(name, name, kinds[part])
        if entry and any(own.lot for own in entry.tolerances):
            lots.setdefault(("lot", entry.lot), []).append(part)
    for key, parts in lots.items():
        first, last = names[parts[0]], names[parts[-1]]
        name = f"lot of {first}" + ("", f" and {last}", f" to {last}")[min(len(parts), 3) - 1]
        found[key] = Quantity(name, name, kinds[parts[0]])
    return found


def _widths(relative: np.ndarray, entries: list[Entry | None], are_sought: bool) -> Any:
    if not any(entries):
        return None
    rows = [
        [*map(widths, entry.tolerances)] if entry else [(half, 0, 0, 0)]
        for half, entry in zip(relative, entries, strict=True)
    ]
    most = max(map(len, rows))
    table = np.array([own + own[-1:] * (most - len(own)) for own in rows], float)
    return table if are_sought else table[:, 0]


def _read_draws(given: Any) -> tuple[tuple[str, int], ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f'draws must be a dict of names and counts, such as {{"vth": 4}}, not {given!r:.80}; a '
            "netlist brings its own"
        )
    for name, count in given.items():
        check_count(f"the count of the draws {name!r}", count, 1)
    return tuple((name, int(count)) for name, count in given.items())


def _names_of(draws: tuple[tuple[str, int], ...]) -> list[str]:
    return [name + f"[{k}]" * (count > 1) for name, count in draws for k in range(count)]
