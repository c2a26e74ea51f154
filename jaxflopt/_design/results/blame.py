"""Who is to blame for a specification's spread, and how far that is from its limits.

Like prices, these are worked out when they are asked for, unless a call has had them in view.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.sigmas.study import Standing, Study
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.survey import Survey
from jaxflopt._external.session import Spent


class Shares(dict[str, float]):
    """By name. The name of an array of draws or of a subcircuit gives the sum of its members."""

    def __missing__(self, name: str) -> float:
        within = [own for key, own in self.items() if key.startswith((f"{name}.", f"{name}["))]
        if not within:
            raise KeyError(name)
        return sum(within)


class Histogram(NamedTuple):
    """Of some builds: the response if that is one number, and otherwise the least margin."""

    values: np.ndarray
    lower: float
    upper: float
    is_margin: bool


class Blame:
    """Unless it ``may_simulate``, it answers from the runs that have been made, or with None."""

    def __init__(
        self,
        evaluator: Evaluator,
        z: PyTree,
        surveys: list[Survey] | None = None,
        builds: np.ndarray | None = None,
    ) -> None:
        """The ``builds`` are those of a yield, as deviates."""
        self._subject: Any = evaluator, z, surveys, builds
        self._known: dict[tuple[str, int], Any] = {}
        self.study: Study | None = None
        self.is_shown = False  # whether the printout and the pictures have it

    def __getstate__(self) -> dict[str, Any]:
        """A copy has only what has been worked out, since compiled code cannot be pickled."""
        return vars(self) | {"_subject": None, "study": None}

    def work_out(self) -> None:
        """All of it, as far as the budget allows."""
        self.is_shown = True
        for number in range(len(self._subject[0].request.specs)):
            for part in (self.sigma, self.contributions, self.histogram):
                part(number, True)

    def sigma(self, number: int, may_simulate: bool) -> float | None:
        def distance(study: Study) -> float | None:
            has_any = study.evaluator.request.variation.num_random
            return self._standing(study, number).sigma if has_any else None

        return self._answer("sigma", number, may_simulate, distance)

    def contributions(self, number: int, may_simulate: bool) -> Shares | None:
        def shares(study: Study) -> Shares:
            return Shares(study.shares(*self._standing(study, number)[1:]))

        return self._answer("contributions", number, may_simulate, shares)

    def histogram(self, number: int, may_simulate: bool) -> Histogram | None:
        def histogram(study: Study) -> Histogram:
            scatter, builds = study.scatters[self._standing(study, number).place], self._subject[3]
            if builds is None and scatter.tested < study.most_sampled(number).tested:
                scatter = study.most_sampled(number)
            rows = scatter.rows
            heights = scatter.builds[: scatter.tested] if builds is None else rows.of_builds(builds)
            if rows.response.size * len(rows.response.domain.grid) > 1:
                return Histogram(-rows.violations(heights).max(axis=1), 0.0, np.inf, True)
            upper, lower, _ = (float(own[0, 0]) for own in rows.response.profiles)
            return Histogram(rows.side[0] * heights[:, 0], lower, upper, False)

        return self._answer("histogram", number, may_simulate, histogram)

    def _standing(self, study: Study, number: int) -> Standing:
        if ("standing", number) not in self._known:
            self._known["standing", number] = study.standing(number)
        return self._known["standing", number]

    def _answer(
        self, name: str, number: int, may_simulate: bool, work: Callable[[Study], Any]
    ) -> Any:
        if (name, number) not in self._known and self._subject:
            evaluator, z, surveys, _ = self._subject
            limit = contextlib.nullcontext() if may_simulate else evaluator.session.without_calls()
            with contextlib.suppress(Spent), limit, np.errstate(all="ignore"):
                if self.study is None:
                    study = evaluator.study.copy() if evaluator.study else Study()
                    study.move_to(evaluator, z, surveys)
                    self.study = study
                self._known[name, number] = work(self.study)
        return self._known.get((name, number))
