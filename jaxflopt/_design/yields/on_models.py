"""Raising a simulator's yield: the trust region, on a smoothed count of modelled builds.

Along a valley that leaves the nominal response as it is, the yield can change too slowly for the
models to show its slope, and yet be points higher at the far end. So the search is also run with
the loss *tilted* by a plane that is several times as steep as the models can tell. That carries the
centre along any such valley, and hardly moves it otherwise.
"""

from collections.abc import Iterator

import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.yields import smoothed
from jaxflopt._external.oracle import Calls
from jaxflopt._problem.problem import Linear
from jaxflopt._simulated.history import Point
from jaxflopt._simulated.models.models import Models
from jaxflopt._simulated.problem import ModelProblem
from jaxflopt._simulated.scaling import Bounds, Scaling
from jaxflopt._simulated.trust_region.stages import Stop, minimise
from jaxflopt._simulated.trust_region.state import INITIAL_RADIUS, State

LOSS_NOISE = 1e-3  # by which the loss changes from one fit of the models to the next

_TOL = 1e-4  # of the loss: far below the error of the samples
_SAMPLED = (64, 1024)  # builds on the models: at least, and at most
_MOST_SLOPES = 2**21  # of all those, which take about a tenth of a second
_TILT = 10 * LOSS_NOISE  # as a variable moves by its size
_TILTS = 3  # each to both sides
_STRIDE = 3.0  # spreads of the builds, since a shorter tilted step tells the models nothing new
_MOST_CENTRES = 18  # for each variable and one more, after which no further tilt is tried


class YieldProblem(ModelProblem):
    """Thousands of builds are counted on the models. Each centre that is tried has a few builds of
    its own simulated, so the models come to know the whole tolerance box."""

    is_partly_modelled = is_sampled = True

    def __init__(self, evaluator: Evaluator, x: np.ndarray, builds: np.ndarray) -> None:
        self.evaluator, self._builds = evaluator, builds
        self.models, self.spacing = Models(evaluator.session), 0.0
        self.scaling, self.tilt = Scaling(x, self.bounds), np.zeros(len(x))
        self._batches: dict[bytes, int] = {}  # of the builds, by centre

    @classmethod
    def of(cls, evaluator: Evaluator, centre: PyTree, builds: np.ndarray) -> "YieldProblem | None":
        """With its first models, if they suit."""
        x = flat(centre)
        problem = cls(evaluator, x, builds)
        scaling, bounds = problem.scaling, problem.bounds
        evaluator.note_moving(problem.models, centre)
        if not problem.set_up(scaling, x):
            return None
        moves = np.diag(scaling.inwards(x, np.full(len(x), INITIAL_RADIUS), bounds))
        axes = [
            call for move in moves for call in problem.all_calls(scaling.moved(x, move, bounds))
        ]
        evaluator.session.simulate(problem.all_calls(x) + problem.calls(x) + axes)
        problem.models.allow_missing(problem.all_calls(x))
        with np.errstate(all="ignore"):
            problem.refit([x], 0)
        return problem

    def pose(self, budget: Budget, x: PyTree, share: float, is_near: bool) -> None:
        """See ``smoothed.loss``."""
        sampled = int(np.clip(_MOST_SLOPES // max(self.models.slopes_per_call, 1), *_SAMPLED))
        builds, sampled = self._builds[: 8 * sampled], sampled if is_near else sampled // 4
        responses = self.evaluator.on(self.models).responses
        loss = smoothed.loss(responses, x, builds, share, sampled, is_near)
        setup = budget.posed(
            "minimize", loss, x, self.evaluator.request.variables.given_bounds
        ).setup
        self.functions, self.run = setup.flatten()[0], setup.run_part

    def point(self, x: np.ndarray) -> Point:
        point = super().point(x)
        return point._replace(rows=point.rows + self.tilt @ self.scaling.u(x))

    def linearise(self, x: np.ndarray, width: Numeric = None) -> tuple[Linear, Linear]:
        (values, slopes), constraints = super().linearise(x, width)
        tilt, scaling = self.tilt, self.scaling
        return Linear(values + tilt @ scaling.u(x), slopes + tilt / scaling.slopes(x)), constraints

    @property
    def centres(self) -> int:
        """That have had builds of their own."""
        return len(self._batches)

    def stride(self, x: np.ndarray) -> float:
        """A few times the usual scaled distance of a build from its centre."""
        variation = self.evaluator.request.variation
        spans = np.abs(x) * variation.relative[: len(x)] + (
            0 if variation.absolute is None else variation.absolute[: len(x)]
        )
        moves = variation.by_part(self._builds)[:, : len(x)] * spans / self.scaling.slopes(x)
        return _STRIDE * float(np.sqrt(np.mean(np.sum(moves**2, axis=1))))

    def least_radius(self, x: np.ndarray) -> float:
        return self.stride(x) if self.tilt.any() else 0.0

    @property
    def bounds(self) -> Bounds:
        return self.evaluator.request.variables.bounds

    def all_calls(self, x: np.ndarray) -> Calls:
        return self.evaluator.calls(self.evaluator.request.variables.tree(x))

    def calls(self, x: np.ndarray) -> Calls:
        """Of one build more than a plane needs."""
        count, batch = len(x) + 2, self._batches.setdefault(x.tobytes(), len(self._batches))
        builds = self._builds.take(range(-count * (batch + 1), -count * batch), 0, mode="wrap")
        return self.evaluator.calls(self.evaluator.request.variables.tree(x), builds)


def search(problem: YieldProblem, x: np.ndarray) -> Iterator[State]:
    """Until the models predict its steps, or they bring nothing."""
    state = State.at(problem, problem.scaling, x, _TOL, has_models=True)
    return minimise(state, Stop(is_coarse=True, stall=LOSS_NOISE))


def search_with_tilts(problem: YieldProblem, x: np.ndarray) -> Iterator[State]:
    """It yields only searches that have no tilt, and the best of them last."""
    for best in search(problem, x):
        yield best
    tilts = _TILT * np.array([np.random.RandomState(k).normal(size=len(x)) for k in range(_TILTS)])
    misses = 0  # tilts in a row that have found no valley
    for tilt in (side * tilt for tilt in tilts for side in (1, -1)):
        if misses == 2 or problem.centres > _MOST_CENTRES * (len(x) + 1):
            break
        problem.tilt = tilt
        *_, away = search(problem, best.centre.x)
        problem.tilt = 0 * tilt
        distance = np.linalg.norm(
            problem.scaling.u(away.centre.x) - problem.scaling.u(best.centre.x)
        )
        misses = misses + 1 if distance < problem.stride(best.centre.x) else 0
        if not misses:
            *_, away = search(problem, away.centre.x)
            if away.merit < best.merit - LOSS_NOISE:
                yield (best := away)
    best.refit()
