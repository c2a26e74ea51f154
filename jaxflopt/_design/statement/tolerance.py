"""A tolerance as the user writes it, and the distributions of the quantities that vary."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from jaxflopt._design.statement.labels import percent

DISTRIBUTIONS = ("uniform", "normal")
STANDARD = "standard normal"  # the distribution of a draw

_DEVIATIONS = 3  # in a tolerance whose distribution is "normal"


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """A relative tolerance that is lopsided, is shared by a lot, or has its own distribution.

    Attributes:
        own: By which each part varies on its own: a number, such as 0.05 for ±5 %; or
            ``(below, above)``, such as ``(-0.2, 0.8)``.
        lot: A further tolerance, by which all the parts of this entry vary together. The two
            multiply.
        distribution: Of both: ``"uniform"``; ``"normal"``, with the ends of the tolerance three
            standard deviations from its middle; or a frozen one of ``scipy.stats``, on which -1
            and 1 are those ends. By default it is that of the yield call. With one, ``sigma``
            counts the tolerance among the draws, and does not take its corners.

    >>> print(Tolerance((-0.2, 0.8)), "|", Tolerance(0.001, lot=0.01, distribution="normal"))
    -20 % to +80 % | ±0.1 %, lot ±1 %, normal
    """

    own: Any
    _: dataclasses.KW_ONLY
    lot: Any = 0
    distribution: Any = None
    # Entries with the same one are a single lot, as when a pattern has been spelt out.
    _entry: Any = dataclasses.field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("own", "lot"):
            object.__setattr__(self, name, _read_ends(name, getattr(self, name)))
        if self.distribution is not None:
            check_distribution(self.distribution)

    def __str__(self) -> str:
        own, lot = (
            f"±{percent(given)}"
            if isinstance(given, float)
            else f"{percent(given[0])} to +{percent(given[1])}"
            for given in (self.own, self.lot)
        )
        texts = [own, *[f"lot {lot}"] * bool(self.lot), distribution_name(self.distribution)]
        return ", ".join(filter(None, texts))


def as_tolerance(given: Any) -> Tolerance:
    return given if isinstance(given, Tolerance) else Tolerance(given)


def widths(tolerance: Tolerance) -> tuple[float, ...]:
    """The half-width and the middle of its own range, and then those of its lot's."""
    ends = [
        (-own, own) if isinstance(own, float) else own for own in (tolerance.own, tolerance.lot)
    ]
    return tuple(number for low, high in ends for number in ((high - low) / 2, (high + low) / 2))


def _read_ends(name: str, given: Any) -> float | tuple[float, float]:
    given = given.tolist() if hasattr(given, "tolist") else given
    ends = given if isinstance(given, tuple | list) else [given]
    are_numbers = all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in ends)
    if not are_numbers or (ends is given and len(ends) != 2):
        raise TypeError(
            f"{name} of a Tolerance must be a number, or (below, above), not {given!r:.80}"
        )
    if ends is not given:
        if not 0 <= given < 1:
            raise ValueError(
                f"{name} of a Tolerance is relative (0.02 for 2 %) and must be at least 0 and "
                f"below 1, not {given}"
            )
        return float(given)
    below, above = map(float, ends)
    if not -1 < below <= 0 <= above < math.inf:
        raise ValueError(
            f"{name} of a Tolerance is (below, above), as in (-0.2, 0.8) for -20 % to +80 %; below "
            f"must be between -1 and 0, and above at least 0, not {tuple(given)}"
        )
    return above if above == -below else (below, above)


def check_distribution(given: Any) -> None:
    is_frozen = hasattr(given, "ppf") and hasattr(given, "dist")
    if not (given in DISTRIBUTIONS if isinstance(given, str) else is_frozen):
        raise ValueError(
            "distribution must be 'uniform' or 'normal', or a frozen one such as "
            f"scipy.stats.triang(0.5, -1, 2), not {given!r:.80}"
        )
    if is_frozen and not (np.shape(given.ppf(0.5)) == () and np.isfinite(given.ppf(0.5))):
        raise ValueError(f"the distribution {distribution_name(given)} has no single median")


def distribution_name(distribution: Any) -> str:
    return distribution.dist.name if hasattr(distribution, "dist") else distribution or ""


def from_normals(distribution: Any, normals: np.ndarray) -> np.ndarray:
    """The deviates that are as likely to be exceeded as those standard normal numbers are."""
    if distribution in (STANDARD, "normal"):
        return normals / (_DEVIATIONS if distribution == "normal" else 1)
    from scipy.special import ndtr  # slow to import

    if distribution == "uniform":
        return 2 * ndtr(normals) - 1
    tails = ndtr(-np.abs(normals))
    return np.where(normals < 0, distribution.ppf(tails), distribution.isf(tails))


def variance(distribution: Any) -> float:
    """Of a deviate."""
    named = {STANDARD: 1.0, "normal": _DEVIATIONS**-2.0, "uniform": 1 / 3}
    return named[distribution] if isinstance(distribution, str) else float(distribution.var())
