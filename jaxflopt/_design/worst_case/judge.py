"""How good a design is, for one aim."""

from typing import NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.request import Request
from jaxflopt._design.worst_case import survey as _survey
from jaxflopt._design.worst_case.corner_search import worst_corners
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.points import Points
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.worst_case.survey import Survey, rank
from jaxflopt._external.oracle import Oracle

FEW_CORNERS = 256  # up to which listing them all takes no longer than a search
_FLOOR = 1e-4  # a value below this fraction of the violation's spread counts as 0


class Aim(NamedTuple):
    """The cases, by their places, whose worst violation is minimised, and those that must
    hold. With none of the first, it is the objective that is minimised."""

    soft: tuple[int, ...]
    hard: tuple[int, ...]

    @classmethod
    def of(cls, request: Request) -> "Aim":
        every = cls.most_margin(request).soft
        soft = tuple(place for place, case in enumerate(request.cases) if not case.spec.hard)
        if request.options.objective is not None or request.options.cost is not None:
            return cls((), every)
        return cls(soft, tuple(p for p in every if p not in soft)) if soft else cls(every, ())

    @classmethod
    def most_margin(cls, request: Request) -> "Aim":
        """On every specification, whatever is hard and whatever the objective."""
        return cls(tuple(range(len(request.cases))), ())


class Candidate(NamedTuple):
    """A design and its surveys."""

    z: PyTree
    surveys: list[Survey]
    objective: float | None
    violation: float  # of the constraints
    feasible: bool
    complete: bool  # whether its check was finished

    @property
    def values(self) -> np.ndarray:
        return np.array([survey.value for survey in self.surveys])

    @property
    def finite(self) -> bool:
        return bool(np.all(self.values < np.inf) and (self.objective or 0) < np.inf)

    @property
    def meets(self) -> bool:
        return self.finite and self.feasible and bool(np.all(self.values <= 0))


class Judge:
    def __init__(self, evaluator: Evaluator, aim: Aim) -> None:
        self.evaluator, self.aim = evaluator, aim
        self.eps = eps = max(response.eps for response in evaluator.responses)
        self.tol = max(float(evaluator.request.options.tol or evaluator.allowance.tol), eps**0.6)
        self._guard = max(eps**0.5, evaluator.allowance.tol)  # more than a solve may leave

    def on(self, oracle: Oracle) -> "Judge":
        """The same, with any simulators answered by that oracle."""
        return Judge(self.evaluator.on(oracle), self.aim)

    def candidate(
        self,
        z: PyTree,
        earlier: list[Points] | None = None,
        quick: bool = False,
        feasible: bool = False,
    ) -> Candidate:
        """A search for corners also starts from the ``earlier`` points of each specification. If it
        is to be ``quick``, many corners are searched though they could be listed."""
        box, kept, corners = self.evaluator.box, self.evaluator.num_peaks, []
        searches = not box.listed or (quick and box.count > FEW_CORNERS)
        for place, response in enumerate(self.evaluator.responses):
            points = earlier[place][:kept] if earlier else response.points()
            corners.append(
                worst_corners(response, z, box, points, kept) if searches else np.arange(box.count)
            )
        return self.over(corners, box.deviates, z, feasible)

    def nominal(self, z: PyTree) -> Candidate:
        """Without its tolerances."""
        corners = [np.zeros(1, int)] * len(self.evaluator.responses)
        return self.over(corners, self.evaluator.box.centre, z)

    def over(
        self,
        corners: list[np.ndarray],
        deviates: _survey.Deviates,
        z: PyTree,
        feasible: bool = False,
    ) -> Candidate:
        """Some corners for each specification."""
        evaluator, box = self.evaluator, self.evaluator.box

        def cases(own: Evaluator) -> list[tuple[Response, np.ndarray]]:
            return list(zip(own.responses, corners, strict=True))

        evaluator.side_by_side(
            lambda own: [r.scan(z, deviates(c)) for r, c in cases(own) if r.simulated]
        )
        surveys = [
            _survey.survey(r, z, c, deviates, evaluator.num_peaks) for r, c in cases(evaluator)
        ]
        objective, violation = evaluator.goals.objective_and_violation(z)
        complete = not box.listed or all(len(own) == box.count for own in corners)
        return Candidate(z, surveys, objective, violation, feasible or violation <= 0, complete)

    def thorough(self, candidate: Candidate) -> Candidate:
        """A search goes on from its own peaks, which have moved off the grid, until they hold."""
        peaks = [survey.peaks for survey in candidate.surveys]
        again = self.candidate(candidate.z, peaks, feasible=candidate.feasible)
        rose = not self.evaluator.box.listed and np.any(
            again.values > candidate.values + self.slacks(again)
        )
        return self.thorough(again) if rose else again

    def value(self, candidate: Candidate) -> float:
        """The worst violation, less that of hard specifications if there are others."""
        return float(np.max(candidate.values[list(self.aim.soft or self.aim.hard)]))

    @property
    def goal_name(self) -> str:
        return "worst violation" if self.aim.soft else "objective"

    def goal_text(self, goal: float) -> str:
        return f"a margin of {-goal:.6g}" if self.aim.soft else f"an objective of {goal:.6g}"

    def goal(self, candidate: Candidate) -> float:
        """What is minimised."""
        return self.value(candidate) if self.aim.soft else float(candidate.objective or 0)

    def guard_bands(self, candidate: Candidate) -> np.ndarray:
        """The margin that a hard specification is solved for, so that it holds after rounding."""
        pairs = zip(self.evaluator.responses, candidate.surveys, strict=True)
        return self._guard * np.array([s.spread + _survey.magnitude(r, s.peaks) for r, s in pairs])

    def excess(self, candidate: Candidate) -> float:
        """By how much the hard specifications are broken, if by more than their guard bands."""
        hard = list(self.aim.hard)
        values = rank(candidate.values[hard])
        return float(np.max(values[values > self.guard_bands(candidate)[hard]], initial=0))

    def order(self, candidate: Candidate) -> tuple[bool, float, float, float]:
        """The lower, the better."""
        shortfall = 0.0 if candidate.feasible else float(rank(np.array(candidate.violation)))
        if not candidate.finite:
            return True, shortfall, np.inf, np.inf
        return False, shortfall, self.excess(candidate), self.goal(candidate)

    def slacks(self, candidate: Candidate) -> np.ndarray:
        """For each specification, the change of its worst violation that counts as none."""
        if not np.isfinite(value := self.value(candidate)):
            return np.zeros(len(candidate.surveys))
        size, spread = abs(value), candidate.surveys[np.argmax(candidate.values == value)].spread
        # A constant in the violation must not loosen the test, nor a value of 0 make it impossible.
        scale = np.clip(size, _FLOOR * spread, spread if spread > _FLOOR * size else size)
        roundings = [
            _survey.rounding(response, candidate.z, peak, self.evaluator.box.deviates(peak.corner))
            for response, survey in zip(self.evaluator.responses, candidate.surveys, strict=True)
            for peak in [survey.peaks[:1]]
        ]
        is_hard = np.isin(np.arange(len(roundings)), self.aim.hard)
        return np.where(is_hard, self.guard_bands(candidate), self.tol * scale) + roundings
