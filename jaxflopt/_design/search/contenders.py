"""Which builds of a design are simulated at a point: the corners and conditions that might be the
worst. The models answer for the rest."""

from typing import NamedTuple

import numpy as np

NOMINAL = -1  # in place of a corner, for the objective

_ASTRAY = 0.5  # of the change that a model foretells since its last run: how wrong it may be

Builds = dict[int, list[int]]  # the corners under each condition


class Kind(NamedTuple):
    """The rows of what is minimised, or those of the hard specifications."""

    conditions: np.ndarray
    corners: np.ndarray
    cases: np.ndarray  # which last, while the rows change with the working set


class Contenders:
    def __init__(self) -> None:
        self.kinds: list[Kind] = []
        self.active: list[tuple[int, int]] = []  # the builds with multipliers in the last proposal
        self._when_run: dict[tuple[int, int], float] = {}  # the height of each kind and case

    def note_multipliers(self, multipliers: tuple[np.ndarray, ...]) -> None:
        self.active = [
            build
            for kind, weights in zip(self.kinds, multipliers, strict=True)
            for build in _builds(kind, np.flatnonzero(weights[: len(kind.cases)] > 0))
        ]

    def note_run(self, rows: tuple[np.ndarray, ...], builds: Builds) -> None:
        for number, (kind, heights) in enumerate(zip(self.kinds, rows, strict=True)):
            for row in _highest(kind, heights):
                if kind.conditions[row] in builds:
                    self._when_run[number, kind.cases[row]] = heights[row]

    def at(self, rows: tuple[np.ndarray, ...], is_wary: bool) -> Builds:
        """The worst of each kind, those that hold the design, and the worst under any condition
        whose model may have gone astray by as much as its lead. If it ``is_wary``, any may."""
        worst, doubtful = [], []
        for number, (kind, heights) in enumerate(zip(self.kinds, rows, strict=True)):
            if not len(tops := _highest(kind, heights)):
                continue
            worst += _builds(kind, tops[[heights[tops].argmax()]])
            level = 0 if number else heights[tops].max()
            before = [self._when_run.setdefault((number, kind.cases[k]), heights[k]) for k in tops]
            with np.errstate(invalid="ignore"):
                is_safe = heights[tops] + _ASTRAY * np.abs(heights[tops] - before) < level
            doubtful += _builds(kind, tops[is_wary | ~(is_safe | (heights[tops] == -np.inf))])
        found: Builds = {}
        for condition, corner in dict.fromkeys(worst + self.active):
            found.setdefault(condition, []).append(corner)
        for condition, corner in doubtful:
            found.setdefault(condition, [corner])
        return found


def _builds(kind: Kind, rows: np.ndarray) -> list[tuple[int, int]]:
    return list(zip(kind.conditions[rows].tolist(), kind.corners[rows].tolist(), strict=True))


def _highest(kind: Kind, heights: np.ndarray) -> np.ndarray:
    """The row of each case. NaN comes first."""
    order = np.argsort(-np.nan_to_num(heights[: len(kind.cases)], nan=np.inf), kind="stable")
    return order[np.unique(kind.cases[order], return_index=True)[1]]
