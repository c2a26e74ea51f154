"""The values that variables may take: the preferred numbers of IEC 60063, or the user's own."""

import bisect
import difflib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxflopt._core.types import PyTree, TreeDef
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.steps import Multiples, read_steps
from jaxflopt._design.statement.tolerance import Tolerance, widths
from jaxflopt._design.statement.variables import Bounds
from jaxflopt._problem.by_name import by_part, names_parts

Values = np.ndarray | Multiples  # in rising order
Allowed = list[Values | None]  # for each variable, with None if it may take any value

_ON_VALUE = 1e-6  # of the gap to the next: a part this near an allowed value is taken to have it
_DECADES = 9  # on each side of the start, if no bound comes first
_ROUNDING = 1e-12  # by which a value may lie beyond a bound that was meant to be that value
_E24 = (
    10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91
)  # fmt: skip
_E192 = tuple({919: 920}.get(n, n) for n in (round(100 * 10 ** (k / 192)) for k in range(192)))
SERIES = {
    **{f"E{24 // step}": _E24[::step] for step in (8, 4, 2, 1)},
    **{f"E{192 // step}": _E192[::step] for step in (4, 2, 1)},
}


def read_allowed(given: Any, x: PyTree, bounds: Bounds, name: str, names: list[str]) -> Allowed:
    """``given`` is one choice for all variables, or a pytree like ``x`` of them."""
    starts = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
    allowed: Allowed = []
    for choice, start, low, high, part in zip(
        choices_by_part(given, x, name), starts, *bounds, names, strict=True
    ):
        if choice is None:
            allowed.append(None)
            continue
        values = (
            _series(choice, start, high, part) if isinstance(choice, str) else _listed(choice, name)
        )
        values = np.unique(values.astype(starts.dtype))
        slack = max(_ROUNDING, 4 * float(np.finfo(starts.dtype).eps)) * np.abs(values)
        if not (within := (values + slack >= low) & (values - slack <= high)).any():
            raise ValueError(
                f"no allowed value of {part} lies within its bounds, {low:.6g} to {high:.6g}; "
                f"widen those, or give it other {name}"
            )
        allowed.append(values[within])
    return allowed


def with_steps(allowed: Allowed, values: Any, steps: PyTree, x: PyTree, bounds: Bounds) -> Allowed:
    """``allowed`` was read from ``values``. If those are for all parts, a step overrules them."""
    are_for_all = isinstance(values, str) or _is_numbers(values)
    found = read_steps(steps, x, bounds)
    for listed, multiples, part in zip(allowed, found, labels.part_names(x), strict=True):
        if multiples and listed is not None and not are_for_all:
            raise ValueError(f"{part} has both values and a step; give it one or the other")
    return [multiples or listed for listed, multiples in zip(allowed, found, strict=True)]


def nearest_allowed(
    allowed: Sequence[Values | None], z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest allowed values; and the relative moves to them, and to the next nearest."""
    nearest, moves = z.copy(), np.zeros((2, len(z)))
    for part, values in enumerate(allowed):
        if values is not None:
            place = bisect.bisect(values, z[part])
            near = np.array(
                [values[k] for k in range(place - 2, place + 2) if 0 <= k < len(values)]
            )
            distances = np.abs(near - z[part])
            nearest[part], two = near[distances.argmin()], np.sort(distances)[:2]
            if len(values) > 1 and two[0] > _ON_VALUE * two.sum():
                moves[:, part] = two / max(abs(z[part]), two.sum())
    return nearest, moves


def hull(allowed: Allowed, bounds: Bounds) -> Bounds:
    """The bounds, drawn in to the outermost allowed values."""
    lower, upper = (np.array(own) for own in bounds)
    for part, values in enumerate(allowed):
        if values is not None:
            lower[part], upper[part] = outermost(values, lower[part], upper[part])
    return lower, upper


def outermost(values: Values, low: float, high: float) -> tuple[float, float]:
    """Of those that were read for these bounds. Multiples end only where the bounds do."""
    is_endless = isinstance(values, Multiples) & np.isinf([low, high])
    return low if is_endless[0] else values[0], high if is_endless[1] else values[-1]


def choices_by_part(given: Any, part: PyTree, name: str) -> list[Any]:
    if names_parts(given, part):
        named = by_part(given, part, name)
        return [choice for _, own, value in named for choice in choices_by_part(own, value, name)]
    if given is None or isinstance(given, str) or _is_numbers(given):
        return [given] * sum(np.size(leaf) for leaf in jax.tree.leaves(part))
    if isinstance(part, np.ndarray | np.generic):
        part = np.asarray(part)
        if part.ndim and isinstance(given, list | tuple | np.ndarray) and len(given) == len(part):
            return [
                choice
                for pair in zip(given, part, strict=True)
                for choice in choices_by_part(*pair, name)
            ]
    else:
        structure: TreeDef
        parts, structure = jax.tree.flatten(part, is_leaf=lambda node: node is not part)
        if (
            isinstance(part, tuple | list)
            and isinstance(given, tuple | list)
            and len(given) == len(parts)
        ):
            given = structure.unflatten(given)
        try:
            pairs = list(zip(structure.flatten_up_to(given), parts, strict=True))
        except (ValueError, TypeError):
            pairs = None
        if pairs is not None:
            return [choice for pair in pairs for choice in choices_by_part(*pair, name)]
    raise ValueError(
        f"{name} must be a series such as 'E24', an array of numbers, or a pytree shaped like x0 "
        f"of those and None, not {given!r:.200}"
    )


def _is_numbers(given: Any, axes: int = 1) -> bool:
    if isinstance(given, list | tuple | set | range):
        return all(_is_numbers(item, axes - 1) for item in given) and axes > 0
    array = np.asarray(given)
    return isinstance(given, Tolerance) or (array.ndim <= axes and array.dtype.kind in "iuf")


def _listed(choice: Any, name: str) -> np.ndarray:
    """A ``Tolerance`` that is on sale counts as half its width."""
    items = np.array([*choice] if isinstance(choice, set) else choice, object).ravel()
    if name != "choices" and any(isinstance(own, Tolerance) for own in items):
        raise TypeError(f"{name} must be numbers; a Tolerance goes in tolerances or choices")
    values = np.array(
        [widths(own)[0] if isinstance(own, Tolerance) else own for own in items], float
    )
    if not values.size or not np.isfinite(values).all():
        raise ValueError(f"a list of {name} must be finite and not empty, not {choice!r:.200}")
    return values


def _series(name: str, start: float, high: float, part: str) -> np.ndarray:
    if (digits := SERIES.get(name.strip().upper())) is None:
        near = difflib.get_close_matches(name.upper(), SERIES, 1)
        guess = f"; is {near[0]} meant?" if near else ""
        raise ValueError(f"unknown series {name!r}: there are {', '.join(SERIES)}{guess}")
    if start <= 0 < high:
        raise ValueError(
            f"the values of {name} are positive, so start {part} at one, not at {start}"
        )
    middle = int(np.log10(start)) - 1 if start > 0 else 0
    decades = range(middle - _DECADES, middle + _DECADES + 1)
    return np.array([float(f"{number}e{decade}") for decade in decades for number in digits])
