"""Raising the yield, by the gradient of a smoothed count.

The solver maximises the ``smoothed`` yield. The widths then shrink, and it goes again.
"""

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import warm
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.exchange import SPENT, Exchange, Outcome
from jaxflopt._design.statement.allowed import Allowed, nearest_allowed
from jaxflopt._design.statement.variables import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._design.yields import among_values, by_distance, on_models, sampling, smoothed
from jaxflopt._design.yields.on_models import YieldProblem
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status

_BUILDS = 8192  # that a search counts; a power of 2, as Sobol's sequence wants
_SAMPLED = 2048  # of those in a stage. More outgrow the cache, and each then costs twice as much.
_WIDTHS = (0.3, 0.1, 0.03)  # of the margins' deviation; at the last, some hundred builds count
_NEIGHBOURS = 6  # runs for each part, that are kept for three steps among allowed values
_FEW_PASS = 0.1  # of the builds
_TOL = 1e-4  # of the nominal design that serves as a start
_INFEASIBLE = "No centre near x meets the constraints; relax them, or try another start."
_STUCK = "The models do not predict new builds; look for noise or failed runs in the simulator."


class Centring:
    """Its ``x`` is the best centre so far."""

    def __init__(self, evaluator: Evaluator, builds: sampling.Builds, allowed: Allowed) -> None:
        self.evaluator, self.budget, self._builds = evaluator, Budget(evaluator), builds
        self.x, self._allowed = evaluator.request.x0, allowed
        self._is_discrete = any(own is not None for own in allowed)

    def run(self) -> str:
        """Returns why it fell short, if it did."""
        evaluator = self.evaluator
        deviates = self._builds.quasi_random(_BUILDS)
        few = deviates[: evaluator.allowance.search_builds]
        self.x = _start(evaluator, few)
        request, session = evaluator.request, evaluator.session
        is_whole = request.variables.whole_steps.any()
        if evaluator.simulated and (request.variation.num_draws or is_whole):
            return self._by_distance()
        spared = session.calls_left // 2 if self._is_discrete and session.calls_left < np.inf else 0
        problem = evaluator.suits_models and YieldProblem.of(evaluator, self.x, deviates)
        try:
            with session.sparing(spared):
                shortfall = self._on_models(problem) if problem else self._by_solves(few)
        except Spent:
            if not self._is_discrete:
                raise
        if not self._is_discrete:
            return shortfall
        count = _SAMPLED if problem or not evaluator.simulated else len(few)
        if not evaluator.simulated:
            loss = smoothed.loss(evaluator.responses, self.x, deviates, _WIDTHS[1], count, False)
            return self._take(among_values.by_count(evaluator, self.x, loss, self._allowed))
        responses = evaluator.on(problem.models).responses if problem else evaluator.responses
        builds = among_values.RigidBuilds(evaluator, responses, self.x, deviates[:count])
        with session.sparing(min(_NEIGHBOURS * len(self._allowed), session.calls_left / 4)):
            shortfall = self._take(builds.with_most_margin(self._allowed))
        for self.x in builds.better_neighbours(self.x, self._allowed):  # noqa: B020
            pass
        return shortfall

    def _take(self, outcome: Outcome) -> str:
        self.x = outcome.best.z
        return "" if outcome.status == Status.CONVERGED else outcome.message

    def _by_distance(self) -> str:
        return [*map(self._take, by_distance.centres(self.evaluator, self.x, self._allowed))][-1]

    def _by_solves(self, deviates: np.ndarray) -> str:
        evaluator, budget, memory = self.evaluator, self.budget, None
        bounds, tol = evaluator.request.variables.given_bounds, evaluator.allowance.search_tol
        stages = _WIDTHS[: evaluator.allowance.search_stages]
        for stage, share in enumerate(stages, 1):
            loss = smoothed.loss(evaluator.responses, self.x, deviates, share, _SAMPLED, stage > 1)
            memory = warm.fitted(memory, flat(self.x), bounds)
            solution = budget.solve(budget.posed("minimize", loss, self.x, bounds, memory, tol=tol))
            self.x, memory = jax.tree.map(np.asarray, solution.x), warm.memory_of(solution)
            evaluator.report.line(_standing(stage, len(stages), float(solution.value)))
        return "" if solution.success else solution.message

    def _on_models(self, problem: YieldProblem) -> str:
        """Among allowed values, it need only come near."""
        for stage, share in enumerate(_WIDTHS[: 1 if self._is_discrete else None], 1):
            problem.pose(self.budget, self.x, share, is_near=stage > 1)
            is_tilted = stage == 1 and not self._is_discrete
            searching = on_models.search_with_tilts if is_tilted else on_models.search
            for search in searching(problem, flat(self.x)):
                self.x = self.evaluator.request.variables.tree(search.centre.x)
                self.evaluator.report.state(_standing(stage, len(_WIDTHS), search.centre.value))
        if search.merit - search.centre.value > on_models.LOSS_NOISE:
            return _INFEASIBLE
        return _STUCK if search.ending else ""


def centre(evaluator: Evaluator, builds: sampling.Builds, allowed: Allowed) -> tuple[PyTree, str]:
    """The best centre, and why the search fell short if it did. Calls are kept for the builds."""
    centring, session = Centring(evaluator, builds, allowed), evaluator.session
    per_build = evaluator.calls_per_build
    try:
        with session.sparing(min(builds.number * per_build, session.calls_left / 2) + per_build):
            shortfall = centring.run()
    except Spent:
        shortfall = SPENT
    variables = evaluator.request.variables
    return variables.tree(nearest_allowed(allowed, flat(centring.x))[0]), shortfall


def _standing(stage: int, stages: int, loss: float) -> str:
    return f"stage {stage} of {stages}: smoothed yield {100 * np.exp(1 - loss):.2f} %"


def _start(evaluator: Evaluator, deviates: np.ndarray) -> PyTree:
    """If few builds pass, the nominal design with the most margin, which far fewer evaluations find
    than the smoothed count would take. If that misses the limits, other sizes of part are tried."""
    request, x0 = evaluator.request, evaluator.request.x0
    pilot = deviates[: sampling.PILOT]
    heights = [sampling.worst_by_sample(r, r.scan(x0, pilot)) for r in evaluator.responses]
    worst = np.max([own.max(axis=1) for own in heights], axis=0)
    if np.mean(worst <= 0) > _FEW_PASS:
        return x0
    nominal = evaluator.like(request._replace(options=request.options._replace(tol=_TOL)))
    judge = Judge(nominal, Aim.most_margin(request))
    exchange, found = Exchange(judge, Budget(nominal)), []
    for factor in evaluator.allowance.start_factors:
        start = request.variables.tree(np.clip(factor * flat(x0), *request.variables.bounds))
        found.append(exchange.run(start).best)
        if found[-1].feasible and judge.value(found[-1]) < 0:
            break
    best = min(found, key=judge.order)
    return best.z if best.finite else x0
