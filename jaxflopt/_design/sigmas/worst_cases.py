"""The worst cases of a design over the draws: which to seek, how closely, and when to seek again.

Runs go where they count. A case that is far from holding the design is not run at all, one that is
slight beside the others is found roughly, and slopes are taken again only if they have misled.
"""

import dataclasses

import numpy as np

from jaxflopt._design.sigmas.back_offs import TURNING, BackOffs, scaling_at
from jaxflopt._design.sigmas.study import Study
from jaxflopt._design.statement.extremes import Ascent, BackOff, Extremes
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Candidate

ACCURACY = 2e-3  # of a back-off; a hard case is solved for that much more, so that it holds
AGREED = 2.5 * ACCURACY  # between a back-off and its prediction

_SPARE = (
    0.15  # of a back-off: a search that stops once the specs are met leaves room for this error
)
_ROUGH = 10.0  # times the usual error in a worst-case point, while the parts still move far
# A hard case's back-off is resolved up to ten times less finely if another's is much larger, since
# a margin of that size costs little.
_SLIGHT = 0.1
_NEAR, _FAR = 0.5, 1.5  # back-offs below the level: a case may soon hold the design; or cannot
_NEGLIGIBLE, _MAJOR = 0.05, 0.25  # of the largest back-off: it counts as constant; or must be right
_MISLED = 0.05  # of a back-off, for each unit by which the scaled parts have moved
# The move of a scaled part after which a major case's slopes are taken again. They take runs for
# each part, so with more parts they must serve longer: by the first for each, up to the second.
_STALE = (0.05, 0.5)


class WorstCases:
    def __init__(self, evaluator: Evaluator, request: Request) -> None:
        self._aim, self._variables = Aim.of(request), request.variables
        self._study = evaluator.study = evaluator.study or Study()
        self._cases = request.cases
        self._spare = _SPARE * bool(request.options.until_met and self._aim.soft)
        self._extremes = [own.violation.extremes for own in evaluator.responses]
        self._back_offs: dict[int, BackOffs] = {}  # of the cases that call a simulator
        self._expected: dict[int, float] = {}  # their violations, before they were measured
        self.is_rough, self.step = False, np.inf  # the last move of the scaled parts
        self.is_fine = False  # whether slopes in the parts are taken by short steps

    def extremes(self, is_for_solve: bool) -> dict[tuple[int, int], Extremes]:
        """For a request: to be solved, or else to judge the present design."""
        found = {}
        for place, (case, blank) in enumerate(zip(self._cases, self._extremes, strict=True)):
            assert blank
            own = self._back_offs.get(place)
            guard = (
                max(self._guard(place), self._spare * self.is_rough * own.size)
                if own and is_for_solve
                else 0.0
            )
            found[case.number, case.condition] = (
                own.extremes(guard, not is_for_solve) if own else blank
            )
        return found

    # How the cases stand.

    def violation(self, place: int) -> float:
        own = self._back_offs.get(place)
        return own.violation if own else self._found.surveys[place].value

    @property
    def worst_violation(self) -> float:
        return max(map(self.violation, range(len(self._cases))))

    @property
    def goal(self) -> float:
        return self._level(self._aim.soft[0]) if self._aim.soft else self._found.objective or 0.0

    @property
    def accuracy(self) -> float:
        """Of that, as the back-offs limit it. An area goes as the inverse square of one."""
        sizes = [self._back_offs[place].size for place in self._holding if place in self._aim.soft]
        return AGREED * (max(sizes, default=0) if self._aim.soft else 2 * abs(self.goal))

    @property
    def lost(self) -> list[int]:
        """The cases that have no value at a worst-case point."""
        return [place for place, own in self._back_offs.items() if own.is_lost]

    @property
    def are_modelled(self) -> bool:
        """Even those that are lost."""
        return all(own.violation < np.inf for own in self._back_offs.values())

    @property
    def sizes(self) -> list[float]:
        """Of the back-offs, by specification; but none is less than the middle one."""
        sizes = np.zeros(self._cases[-1].number + 1)
        for place, own in self._back_offs.items():
            sizes[self._cases[place].number] = max(sizes[self._cases[place].number], own.size)
        return np.maximum(sizes, np.quantile(sizes[sizes > 0], 0.5, method="lower")).tolist()

    def _level(self, place: int) -> float:
        """That a case's violation must reach to hold the design."""
        return max(map(self.violation, self._aim.soft)) if place in self._aim.soft else 0.0

    def _is_below(self, place: int, back_offs: float) -> bool:
        own = self._back_offs[place]
        return own.violation + back_offs * own.size < self._level(place)

    @property
    def _holding(self) -> list[int]:
        """The cases that may hold the design, from the worst down."""
        places = [place for place in self._back_offs if not self._is_below(place, _NEAR)]
        return sorted(places, key=lambda place: self._level(place) - self.violation(place))

    def _scale(self, place: int) -> float:
        """Against which an error in that case's back-off counts."""
        is_soft = place in self._aim.soft
        rivals = [k for k in self._holding if (k in self._aim.soft) == is_soft]
        largest = max((self._back_offs[k].size for k in rivals), default=0)
        size = self._back_offs[place].size
        return max(
            size, largest if is_soft else min(largest / 2, size / _SLIGHT), largest * _SLIGHT / 2
        )

    def _guard(self, place: int) -> float:
        return ACCURACY * self._scale(place) * (place in self._aim.hard)

    def _laxity(self, place: int) -> float:
        """See ``Scatter``. The error must leave no doubt of whether the case is met."""
        own = self._back_offs[place]
        allowed = max(ACCURACY * self._scale(place), (self._level(place) - own.violation) / 3)
        allowed = min(allowed, max(abs(own.violation) / 3, self._guard(place)))
        return max(allowed / (ACCURACY * own.size), _ROUGH * min(self.step, 1) * self.is_rough, 1.0)

    def distance(self, x: np.ndarray | None) -> float:
        """From the present design: the greatest move of a scaled part."""
        if x is None:
            return np.inf
        return float(np.max(np.abs(scaling_at(flat(self._found.z), self._variables).u(x))))

    def _miss(self, place: int) -> float:
        """Of its prediction, if the case holds the design or was thought to."""
        ends, scale = (self.violation(place), self._expected[place]), self._scale(place)
        counts = max(ends) + self._guard(place) + 4 * AGREED * scale >= self._level(place)
        return abs(ends[0] - ends[1]) / scale if counts else 0.0

    @property
    def miss(self) -> float:
        return max(map(self._miss, self._back_offs), default=0.0)

    @property
    def agree(self) -> bool:
        """With their predictions; and so closely that no hard case is broken by the difference."""
        hard = (place for place in self._back_offs if place in self._aim.hard)
        is_broken = any(self.violation(k) > max(self._found.surveys[k].value, 0) for k in hard)
        return self.miss <= AGREED and not is_broken

    # Measuring.

    @np.errstate(all="ignore")
    def move_to(self, evaluator: Evaluator, found: Candidate) -> None:
        """Measure the back-offs of a new design, by the worst-case points as they stand."""
        study, self._found = self._study, found
        study.move_to(evaluator, found.z, found.surveys)
        for place, blank in enumerate(self._extremes):
            if isinstance(blank, BackOff) and place not in self._back_offs:
                self._back_offs[place] = BackOffs(study.scatters[place], blank, self._variables)
        for place, own in self._back_offs.items():
            own.predict()
            self._expected[place] = own.violation
        for place, own in self._back_offs.items():
            if own.measured_at is None or not self._is_below(place, _FAR):
                own.measure(study.radius, False, study.most_peaks)

    @np.errstate(all="ignore")
    def _seek(self, places: list[int], builds: int = 0, is_final: bool = False) -> None:
        """Their worst-case points anew, if those may have turned since they were found, or if that
        many random ``builds`` cast doubt on them."""
        study = self._study
        for place in places:
            own, scatter = self._back_offs[place], study.scatters[place]
            scatter.laxity = self._laxity(place)
            moved, before = self.distance(own.checked_at), own.direction
            is_wanted = (own.turning * moved) ** 2 / 2 > ACCURACY * scatter.laxity
            if is_final:  # then it is certain that a case is met, however fast its point turns
                is_wanted |= 0 <= -own.violation < moved**2 / 2 * own.size
            if builds and not is_wanted:
                is_wanted = scatter.is_doubted(study.radius, study.most_peaks, builds)
            if is_wanted:
                study.refresh(scatter, builds)
                own.measure(study.radius, True, study.most_peaks)
                own.checked_at = flat(self._found.z)
                if 0 < moved < np.inf:
                    angle = np.arccos(min(abs(before @ own.direction), 1))
                    own.turning = max(angle / moved, own.turning / 2, TURNING)

    def _worst_of_each_spec(self, places: list[int]) -> list[int]:
        worst: dict[int, int] = {}
        for place in sorted(places, key=lambda place: self._level(place) - self.violation(place)):
            worst.setdefault(self._cases[place].number, place)
        return list(worst.values())

    def seek_turned(self) -> None:
        """Those that count, and whose worst-case points were last sought far from here."""
        self._seek(self._holding + self._worst_of_each_spec([*self._back_offs]))

    def misled(self, step: float) -> list[int]:
        """The cases whose slopes have shown themselves wrong over that step, or that have none."""
        holding, least = self._holding, max(AGREED, _MISLED * step)
        places = [place for place in holding if self._miss(place) > least]
        return self._worst_of_each_spec(
            places
            + [
                place
                for place in self._worst_of_each_spec(holding)
                if not self._back_offs[place].has_slopes
                and self._back_offs[place].size > _NEGLIGIBLE * self._scale(place)
            ]
        )

    @property
    def stale(self) -> list[int]:
        """The major cases whose slopes were taken far from here."""
        worst = self._worst_of_each_spec(self._holding)
        largest = max((self._back_offs[place].size for place in worst), default=0)
        major = (place for place in worst if self._back_offs[place].size > _MAJOR * largest)
        most = min(_STALE[0] * len(self._variables.whole_steps), _STALE[1])
        return [k for k in major if self.distance(self._back_offs[k].sloped_at) > most]

    @np.errstate(all="ignore")
    def take_slopes(self, places: list[int]) -> None:
        """In the parts. Each is lent to the same specification under conditions that have none."""
        self._seek(places)
        for place in (place for place in places if self.violation(place) < np.inf):
            own = self._back_offs[place]
            reached = own.scatter.rows.violations(own.worst + _NEAR * own.rises)
            own.take_slopes(reached >= min(self._level(place), own.violation), self.is_fine)
            for other, sibling in self._back_offs.items():
                is_alike = self._cases[other].number == self._cases[place].number
                if is_alike and other != place and sibling.sloped_at is None:
                    sibling.borrow_slopes(own)

    @np.errstate(all="ignore")
    def confirm(self) -> bool:
        """Run every worst-case point, and test the search for them on more random builds. False if
        the ascent in a JAX function has missed one, from which it will then start."""
        study = self._study
        for own in self._back_offs.values():
            if self.distance(own.measured_at):
                own.measure(study.radius, False, study.most_peaks)
        self.seek_turned()
        self._seek(self._holding, is_final=True)
        for place in self._worst_of_each_spec([*self._back_offs]):
            self._seek([place], study.scatters[place].effort.confirming)
        ascents = [place for place in range(len(self._cases)) if place not in self._back_offs]
        return all([*map(self._confirm_ascent, ascents)])

    def _confirm_ascent(self, place: int) -> bool:
        study, scatter, ascent = self._study, self._study.scatters[place], self._extremes[place]
        assert isinstance(ascent, Ascent)
        rows, found = scatter.rows, self._found.surveys[place].value
        study.refresh(scatter, scatter.effort.confirming)
        heights = rows.each_at_its_corner(rows.at_mean) + study.radius * scatter.spreads
        for row in rows.peaks(rows.violations(heights), 2):
            top = scatter.tops(row, study.radius, True)[0]
            size = rows.weight[row] * (abs(top.height) + abs(rows.limit[row]))
            excess = rows.weight[row] * (top.height - rows.limit[row]) - found
            if excess > 10 * scatter.effort.tol * size or (top.height == np.inf > found):
                starts = np.array([ascent.starts[0], top.normals])
                self._extremes[place] = dataclasses.replace(ascent, starts=starts)
                return False
        return True
