"""What a search improves: a problem whose simulators are answered by models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxflopt._core import executor
from jaxflopt._core.types import Numeric
from jaxflopt._external.models.lifted import Given, Questions
from jaxflopt._external.models.models import Calls, Models
from jaxflopt._methods.rough.seen import Point
from jaxflopt._methods.trust_region.chart import Bounds, Chart
from jaxflopt._problem.problem import Linear, Problem

_MOST_VARIABLES = 50  # beyond which a fit holds too few points to show the curvature
_DRAWS = 4  # of noise, which give its effect to within a factor of about 1.5


class Job:
    """A point is simulated with all the calls that the problem makes there. In a job that
    ``is_partial``, as over corners or conditions, a few are simulated and the rest are modelled. If
    it also ``is_sampled``, those few are drawn by chance, and its value is always an estimate."""

    is_partial = is_sampled = False
    _known_for: Any = (None, None)  # the problem and models, of which points are ``_known``

    def __init__(self, problem: Problem, run: Callable[..., Any], models: Models) -> None:
        """``run(function, *args)`` compiles a part of the problem, and calls it."""
        self.problem, self.run, self.models = problem, run, models
        self.spacing = 0.0  # of the points in the last fit

    @property
    def bounds(self) -> Bounds:
        return np.asarray(self.problem.lower), np.asarray(self.problem.upper)

    def lay_out(self, chart: Chart, x: np.ndarray) -> bool:
        """Prepare the models, without a simulation. False if they do not suit this job."""
        return 0 < np.sum(np.less(*self.bounds)) <= _MOST_VARIABLES and self.models.lay_out(
            lambda move: self.touched(chart.moved(x, move)), len(x)
        )

    def touched(self, x: np.ndarray) -> Calls:
        """Calls of every kind, in an order that does not depend on ``x``."""
        return self.models.noted(partial(self._served, Problem.evaluate, x))

    def calls(self, x: np.ndarray) -> Calls:
        """Those on which the value near ``x`` rests."""
        return self.touched(x)

    def heeded(self, x: np.ndarray) -> Calls:
        """Those of ``touched`` whose noise matters just now."""
        return self.touched(x)

    def simulate(self, points: list[np.ndarray]) -> list[Calls]:
        """Side by side. Returns the calls for each."""
        calls = [self.calls(x) for x in points]
        self.models.simulate([call for own in calls for call in own])
        return calls

    def refit(self, points: list[np.ndarray], spacing: float) -> None:
        self.spacing = spacing
        self.models.refit([call for x in points for call in self.calls(x)], spacing)

    def revise(self, x: np.ndarray, multipliers: tuple[np.ndarray, ...], slack: float) -> bool:
        """Look at a proposal on the models. True if the problem has had to change, because it
        flattered that by more than ``slack``."""
        return False

    def point(self, x: np.ndarray) -> Point:
        """Simulated as far as the calls have been made, and modelled beyond."""
        if self._known_for[0] is not self.problem or self._known_for[1] != self.models.state:
            self._known_for = self.problem, self.models.state
            self._known: dict[bytes, tuple[np.ndarray, ...]] = {}
        if (key := x.tobytes()) not in self._known:
            with self.models.answering():
                errors, constraints = self._served(Problem.evaluate, x)
            with executor.stepped():
                rows = np.asarray(self.problem.objective_rows(errors))
            self._known[key] = errors, rows, constraints
        return Point(x, *self._known[key])

    def linearise(self, x: np.ndarray, width: Numeric = None) -> tuple[Linear, Linear]:
        """The objective's rows and the constraints'. For the ``width``, see ``least_pth``."""
        with self.models.answering():
            return self._served(Problem.linearise, x, self.problem.p, width)[1:]

    def noise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviations of both kinds of row."""

        def rows(draw: int | None) -> np.ndarray:
            self.models.draw = draw
            return np.concatenate(self.point(x)[2:])

        *disturbed, plain = map(rows, [*range(_DRAWS), None])
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(disturbed - plain, posinf=0, neginf=0)
        deviations, count = np.sqrt(np.mean(changes**2, axis=0)), self.problem.num_objectives
        return deviations[:count], deviations[count:]

    def _served(self, method: Any, *args: Any) -> Any:
        sites = [site for function in self.problem.functions for site in function.sites]

        def lifted(function: Callable[..., Any], *args: Any) -> Any:
            answers = self.models.answers(self.run(Questions(function), *args))
            return self.run(Given(function), answers, *args)

        def run(*part: Any) -> Any:
            return self.models.session.serve(sites, [partial(lifted, *part)])[0].output

        with executor.stepped(run):
            return method(self.problem, *args)
