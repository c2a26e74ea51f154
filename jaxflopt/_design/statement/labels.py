"""Names and numbers as an engineer writes them."""

import inspect
import math
import re
from typing import NamedTuple

import jax
import numpy as np

from jaxflopt._core.types import PyTree, UserFunction
from jaxflopt._problem.names import element_names

_PREFIXES = dict(zip(range(-18, 16, 3), [*"afpnµm", "", *"kMGTP"], strict=True))
_UNIT = re.compile(r"(?P<name>.*?)\s*[(\[](?P<unit>[^()\[\]]+)[)\]]\s*", re.S)
# As in H(s), Vout(t) or S21(jω). A word, as in time(s), is no function's name.
_ARGUMENT = re.compile(r"(.*\W)?(?![a-z]{4}|[A-Z][a-z]{4})\w+\((\w|j\w|j?omega|out|in)\)\s*", re.S)
# Those that take a prefix. Any other unit, such as dB or GHz, is written after the plain number.
_SI = frozenset("Hz rad/s V/s s m V A W F H S Ω ohm ohms K J N Pa T eV".split())  # noqa: SIM905


class Label(NamedTuple):
    text: str  # as the user typed it
    unit: str

    @classmethod
    def of(cls, text: str) -> "Label":
        match = _UNIT.fullmatch(text)
        return cls(text, match["unit"] if match and not _ARGUMENT.fullmatch(text) else "")

    @property
    def takes_prefixes(self) -> bool:
        return not self.unit or self.unit in _SI

    def quantity(self, value: float, digits: int = 6) -> str:
        """A response with no unit is a ratio, and gets no prefix."""
        return self.number(value, digits) if self.unit else plain(value, digits)

    def number(self, value: float, digits: int = 6, like: float | None = None) -> str:
        """With no unit, it has a prefix if the number that it is ``like`` would."""
        number, prefix = plain(value, digits), ""
        has_scale = bool(self.unit) or needs_prefix(like or value, False)
        if self.takes_prefixes and has_scale and needs_prefix(value, True):
            power = 3 * math.floor(math.log10(abs(float(number))) / 3)
            if power in _PREFIXES:
                number, prefix = plain(float(number) / 10.0**power, digits), _PREFIXES[power]
        return f"{number} {prefix}{self.unit}" if self.unit else number + prefix


def plain(value: float, digits: int) -> str:
    """To two digits, 123 is 120 and not 1.2e+02."""
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def needs_prefix(value: float, has_unit: bool) -> bool:
    """A number with no unit may be a ratio, which reads better as 0.05 than as 50m."""
    least, most = (1, 1e3) if has_unit else (1e-2, 1e3)
    return 0 < abs(value) < least or most <= abs(value) < math.inf


def argument_name(function: UserFunction) -> str:
    """What the user's response calls its w."""
    try:
        names = list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        names = []
    return names[1] if len(names) > 1 and names[1].strip("_") not in ("", "args") else "point"


def function_name(function: UserFunction) -> str:
    name = getattr(function, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else ""


def part_names(x: PyTree) -> list[str]:
    """Such as ``L[1]`` for ``x['L'][1]``."""
    names = element_names("x", x, sum(np.size(leaf) for leaf in jax.tree.leaves(x)))
    return [re.sub(r"\['([^']*)'\]", r".\1", name).removeprefix("x.") for name in names]


def percent(share: float) -> str:
    return f"{100 * share:.4g} %"
