"""All that the trust region keeps from one iteration to the next."""

import dataclasses
import enum

import numpy as np

from jaxflopt._simulated.history import History, Point
from jaxflopt._simulated.models.model import power
from jaxflopt._simulated.problem import ModelProblem
from jaxflopt._simulated.scaling import Scaling
from jaxflopt._simulated.trust_region.accuracy import Accuracy
from jaxflopt._simulated.trust_region.region import Region
from jaxflopt._simulated.trust_region.subproblem import Step, Subproblem

INITIAL_RADIUS = 0.1  # a tenth of each variable, over which most responses are nearly straight
# In tolerances: the model error that counts as none, since noise in the fitted points brings it.
SMALL_ERROR = 3.0

_SPACING = 0.02  # of the radius: the difference of two points that are nearer is mostly noise
_SPACING_FOR_A_GUIDE = 0.2  # far from an answer they may also lie on the two sides of a jump
_LITTLE = 0.1  # of the merit: at that rate it would take ten times as many steps to reach 0
_RESUMING = 10.0  # multiplies the radius on reopening, since the criticality step has shrunk it
_LEAST_CURVATURE = 1e-6  # of the value's variation, in the Hessian that is handed on


class Ending(enum.Enum):
    CONVERGED = enum.auto()  # it has passed the criticality step
    NOISY = enum.auto()  # the same, but with so much noise that this says little
    INFEASIBLE = enum.auto()  # no move lessens the violation
    HIDDEN_CONSTRAINT = enum.auto()  # there are better values beyond where the simulator works
    SMOOTH = enum.auto()  # the models predict no reduction, and differences can test that better
    STUCK = enum.auto()


@dataclasses.dataclass(eq=False)
class State:
    problem: ModelProblem
    scaling: Scaling
    accuracy: Accuracy
    history: History
    subproblem: Subproblem
    centre: Point  # the iterate
    quantisation: np.ndarray  # the scaled step of each variable; 0 for one that is not quantised
    has_models: bool  # or the initial interpolation points are yet to be simulated
    radius: float = INITIAL_RADIUS
    widest_radius: float = 0.0  # to which it may grow even near the start
    iterations: int = 0
    ending: Ending | None = None
    is_coarse: bool = False  # see ``Stop``

    step: Step | None = None  # the latest solution of the subproblem
    is_worth_a_run: bool = False  # that step
    was_rejected: bool = False  # the latest trial point, and the models have not been improved yet
    failures_in_a_row: int = 0  # of trial points that gave no result
    # How far the models' prediction was out at each new point; and for each rejected step, its
    # length and that error.
    model_errors: list[float] = dataclasses.field(default_factory=lambda: [np.inf])
    rejections: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    possible_reduction: float = np.inf  # of the value, as far as the last iteration has shown

    # For ``criticality.py``.
    may_restart: bool = True
    initial_points: list[tuple[int, Point]] = dataclasses.field(default_factory=list)  # by axis
    has_sought_jumps: bool = False  # in every variable
    sought_jumps_at: Point | None = None  # the last centre, for any variable
    tried_neighbours_at: Point | None = None  # the same, for the steps of integer variables
    improvements: int = 0  # of the models, in a row

    remainders: np.ndarray | float = 0.0  # for ``integers.py``: what rounding has left over

    # For ``hidden_constraints.py``, of the trials beyond the plane that cuts off failed runs.
    failures_beyond: int = 0
    first_failed_at: Point | None = None  # the centre when the first of those failed
    last_passed_at: Point | None = None  # and when one last gave a result, but no better one

    @classmethod
    def at(
        cls,
        problem: ModelProblem,
        scaling: Scaling,
        x: np.ndarray,
        tol: float | None,
        has_models: bool = False,
    ) -> "State":
        """Unless it ``has_models`` already, ``x`` must have been simulated."""
        centre, accuracy = problem.point(x), Accuracy(problem, tol and float(tol))
        history, subproblem = History(centre, accuracy.violation), Subproblem(problem)
        return cls(
            problem, scaling, accuracy, history, subproblem, centre, np.zeros(len(x)), has_models
        )

    @property
    def merit(self) -> float:
        """At the centre."""
        return self.step.merit.at(self.centre) if self.step else self.centre.value

    @property
    def is_settling(self) -> bool:
        """Whether it has gained little in as many steps as a new start's initial points take."""
        reductions, count = self.accuracy.reductions, len(self.centre.x) + 1
        return len(reductions) >= count and sum(reductions[-count:]) < _LITTLE * abs(self.merit)

    def has_gained(self, since: Point | None) -> bool:
        """More than the tolerance."""
        assert self.step is not None
        before = since and self.problem.point(since.x)
        return self.step.merit.at(before) - self.merit > self.accuracy.tolerance

    def scaled_steps(self, x: np.ndarray) -> np.ndarray:
        """Of the integer variables, upwards from ``x``; 0 for the others."""
        return self.scaling.u(x + self.problem.steps) - self.scaling.u(x)

    def region(
        self,
        share: float = 1,
        centre: Point | None = None,
        is_cut: bool = True,
        longest: float = 0.5,
    ) -> Region:
        """With that ``share`` of the radius. If it ``is_cut``, it keeps to hidden constraints.

        An integer variable is held if its step is more than ``longest`` times the radius, since
        rounding would undo its moves; unless that leaves no variable to move."""
        x, problem, radius = (centre or self.centre).x, self.problem, share * self.radius
        lower, upper = bounds = problem.bounds
        is_held = self.scaled_steps(x) > longest * radius
        if np.any(~is_held & (lower < upper)):
            bounds = np.where(is_held, x, lower), np.where(is_held, x, upper)
        region = Region.around(self.scaling, x, bounds, problem.models.metric, radius)
        return region.avoiding(self.history.failures, self.history.successes) if is_cut else region

    def refit(self, *others: np.ndarray) -> None:
        """Fit the models about the centre, and any other points."""
        share = _SPACING_FOR_A_GUIDE if self.problem.is_guide else _SPACING
        spacing = max(share * self.radius, min(self.quantisation.max(), self.radius / 3))
        self.problem.refit([self.centre.x, *others], spacing)
        self.centre = self.problem.point(self.centre.x)

    def reopen(self) -> None:
        """To go on, after rows have been added to the problem."""
        if self.ending:
            self.ending, self.radius = None, min(_RESUMING * self.radius, INITIAL_RADIUS)
        self.was_rejected = False
        self.accuracy.carry_noise_to_rows(self.centre.x)

    def take_over(self, earlier: "State") -> None:
        """From a search that has ended here, on a problem that differs only slightly. What its
        test has learnt of the simulator need not be learnt again."""
        self.radius = min(_RESUMING * earlier.radius, INITIAL_RADIUS)
        self.quantisation, self.has_sought_jumps = earlier.quantisation, earlier.has_sought_jumps
        self.sought_jumps_at = earlier.sought_jumps_at and self.centre
        self.accuracy.take_noise_from(earlier.accuracy, self.centre)

    def curvature(self) -> np.ndarray | None:
        """As the warm start of a solve by differences, if the models have converged."""
        if self.ending != Ending.SMOOTH or not self.accuracy.variation:
            return None
        x, free = self.centre.x, np.less(*self.problem.bounds)
        least = _LEAST_CURVATURE * self.accuracy.variation * np.eye(len(x))
        hessian = self.subproblem.hessian * np.outer(free, free) + least
        slopes = self.scaling.slopes(x)
        factor = (free * slopes)[:, None] * power(hessian, -0.5) * free
        return np.vstack([factor, slopes]).astype(x.dtype)
