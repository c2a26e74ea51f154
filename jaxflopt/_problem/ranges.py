"""Finite bounds as a box to search: its centre, and its coordinates from 0 to 1."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import ArrayModule, Numeric, PyTree
from jaxflopt._problem.by_name import one_by_one
from jaxflopt._problem.inputs import as_arrays, read_bounds
from jaxflopt._problem.names import element_names

# The ratio of the ends of a positive range, above which it is searched in logarithms. Below it the
# two ways hardly differ.
_WIDE = 4


class Ranges(NamedTuple):
    """The coordinate u of a variable runs from 0 at its lower bound to 1 at its upper. It is even
    in logarithms if the range is positive and wide, so that each decade gets the same share."""

    lower: Numeric
    upper: Numeric
    is_log: Numeric
    origin: Numeric  # of the variable, or of its logarithm
    width: Numeric

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray) -> "Ranges":
        is_log = (lower > 0) & (upper / _WIDE > lower)
        low, high = (np.log(end, out=end.copy(), where=is_log) for end in (lower, upper))
        return cls(lower, upper, is_log, low, high - low)

    @property
    def sizes(self) -> Numeric:
        """Below which a variable's own magnitude is no guide to what a small change of it is."""
        return np.where(self.is_log, self.lower, self.width)

    def point(self, u: Numeric, numpy: ArrayModule = np) -> Numeric:
        x = self.origin + u * self.width
        x = numpy.where(self.is_log, numpy.exp(numpy.where(self.is_log, x, 0)), x)
        return numpy.clip(x, self.lower, self.upper)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        x = np.clip(x, self.lower, self.upper)
        offset = np.log(x, out=x, where=self.is_log) - self.origin
        return np.clip(offset / np.where(self.width > 0, self.width, 1), 0, 1)


def finite_ranges(bounds: tuple[Numeric, Numeric] | None, x: PyTree) -> Ranges:
    """From flat bounds that have been read for ``x``."""
    if bounds is None:
        raise ValueError("exploring needs bounds: give a (low, high) pair for each variable")
    lower, upper = map(np.asarray, bounds)
    if not (is_finite := np.isfinite(lower) & np.isfinite(upper)).all():
        k = int(np.argmin(is_finite))
        raise ValueError(
            f"exploring needs finite bounds, but {element_names('x', x, len(lower))[k]} runs from "
            f"{lower[k]} to {upper[k]}; give it the widest range that makes sense"
        )
    return Ranges.of(lower, upper)


def centre(bounds: Any) -> PyTree:
    """The middle of the box, for a call with no x0. The bounds give it its shape."""
    x = None if bounds is None else _zeros_like(bounds)
    if x is not None and not sum(map(np.size, jax.tree.leaves(x))):
        raise ValueError("bounds is empty: there is no variable to optimise")
    flat = finite_ranges(None if x is None else read_bounds(bounds, x), x).point(0.5)
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(x)])
    parts = iter(np.split(flat, ends[:-1]))
    return jax.tree.map(lambda leaf: next(parts).reshape(leaf.shape), x)


def _zeros_like(bounds: Any) -> PyTree:
    if isinstance(bounds, Mapping):
        bounds = one_by_one(bounds, (), "bounds")
        for key in (key for key in bounds if isinstance(key, str) and {"*", "?"} & set(key)):
            raise ValueError(
                f"bounds has the pattern {key!r}, but with no start there are no names for it to "
                'match; name the parts, as in "R1, R2"'
            )
        return {name: _zeros_like((None, None) if b is None else b) for name, b in bounds.items()}
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = (bounds.lb, bounds.ub)
    if _is_row(bounds) and all(_is_row(pair) and len(pair) == 2 for pair in bounds):
        ends = [end for pair in bounds for end in pair]
        if not any(_is_row(end) or isinstance(end, Mapping) for end in ends):
            return np.zeros(len(bounds))
    if not _is_row(bounds) or len(bounds) != 2:
        raise ValueError(
            "with no x0, bounds must be a dict of (low, high) pairs, a list of such pairs, or "
            f"(lower, upper), and not {bounds!r:.80}"
        )
    return _zeros_between(*bounds)


def _zeros_between(lower: Any, upper: Any) -> PyTree:
    """Either end may be one number for many variables."""
    if isinstance(lower, Mapping) and isinstance(upper, Mapping):
        return {
            name: _zeros_between(lower.get(name), upper.get(name)) for name in {**lower, **upper}
        }
    ends = [_zeros(end) for end in (lower, upper)]
    return max(ends, key=lambda end: sum(a.size + a.ndim for a in jax.tree.leaves(end)))


def _zeros(end: Any) -> PyTree:
    if type(end) is tuple and not any(map(_is_row, end)):
        end = list(end)
    return jax.tree.map(lambda a: np.zeros(np.shape(a)), as_arrays(0 if end is None else end))


def _is_row(value: Any) -> bool:
    return isinstance(value, tuple | list) or bool(getattr(value, "ndim", 0))
