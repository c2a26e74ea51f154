"""Raising the yield, by the gradient of a smoothed count.

The solver maximises the ``smoothed`` yield. The widths then shrink, and it goes again. A
simulator's builds are counted on models; where there can be none, ``by_distance.py`` takes over.
"""

import contextlib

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
_TOL = 1e-4  # of the yield's logarithm, and of a nominal design: far below the error of the samples
_INFEASIBLE = "No nearby design keeps the constraints. Ease them, or try another start."
_STUCK = (
    "New builds did not come out as the earlier runs predicted. Look for noise or failed runs in "
    "the simulator."
)


class Centring:
    """Its ``x`` is the best centre so far. Each search returns why it fell short, if it did."""

    def __init__(self, evaluator: Evaluator, builds: sampling.Builds, allowed: Allowed) -> None:
        self.evaluator, self.budget = evaluator, Budget(evaluator)
        self.x, self._allowed = evaluator.request.x0, allowed
        self._is_discrete = any(own is not None for own in allowed)
        self._deviates = builds.quasi_random(_BUILDS)

    def run(self) -> str:
        evaluator, request = self.evaluator, self.evaluator.request
        self.x = _start(evaluator, self._deviates[: evaluator.allowance.first_builds])
        if not evaluator.simulated:
            shortfall = self._by_solves()
            return self._among_values_by_count() if self._is_discrete else shortfall
        has_only_parts = not (request.variation.num_draws or request.variables.whole_steps.any())
        has_models = has_only_parts and evaluator.suits_models
        if not (problem := has_models and YieldProblem.of(evaluator, self.x, self._deviates)):
            return [*map(self._take, by_distance.centres(evaluator, self.x, self._allowed))][-1]
        return self._among_values(problem) if self._is_discrete else self._on_models(problem)

    def _take(self, outcome: Outcome) -> str:
        self.x = outcome.best.z
        return "" if outcome.status == Status.CONVERGED else outcome.message

    def _by_solves(self) -> str:
        evaluator, budget, memory = self.evaluator, self.budget, None
        responses, bounds = evaluator.responses, evaluator.request.variables.given_bounds
        for stage, share in enumerate(_WIDTHS, 1):
            loss = smoothed.loss(responses, self.x, self._deviates, share, _SAMPLED, stage > 1)
            memory = warm.fitted(memory, flat(self.x), bounds)
            solution = budget.solve(
                budget.posed("minimize", loss, self.x, bounds, memory, tol=_TOL)
            )
            self.x, memory = jax.tree.map(np.asarray, solution.x), warm.memory_of(solution)
            evaluator.report.line(_standing(stage, float(solution.value)))
        return "" if solution.success else solution.message

    def _among_values_by_count(self) -> str:
        responses = self.evaluator.responses
        loss = smoothed.loss(responses, self.x, self._deviates, _WIDTHS[1], _SAMPLED, False)
        return self._take(among_values.by_count(self.evaluator, self.x, loss, self._allowed))

    def _on_models(self, problem: YieldProblem, is_rough: bool = False) -> str:
        for stage, share in enumerate(_WIDTHS[:1] if is_rough else _WIDTHS, 1):
            problem.pose(self.budget, self.x, share, is_near=stage > 1)
            is_tilted = stage == 1 and not is_rough
            searching = on_models.search_with_tilts if is_tilted else on_models.search
            for search in searching(problem, flat(self.x)):
                self.x = self.evaluator.request.variables.tree(search.centre.x)
                self.evaluator.report.state(_standing(stage, search.centre.value))
        if search.merit - search.centre.value > on_models.LOSS_NOISE:
            return _INFEASIBLE
        return _STUCK if search.ending else ""

    def _among_values(self, problem: YieldProblem) -> str:
        """The centre with any values is only a start, so it gets at most half of a budget."""
        evaluator, session = self.evaluator, self.evaluator.session
        with contextlib.suppress(Spent), session.sparing_half():
            self._on_models(problem, is_rough=True)
        responses = evaluator.on(problem.models).responses
        builds = among_values.RigidBuilds(evaluator, responses, self.x, self._deviates[:_SAMPLED])
        with session.sparing(min(_NEIGHBOURS * len(self._allowed), session.calls_left / 4)):
            shortfall = self._take(builds.with_most_margin(self._allowed))
        for better in builds.better_neighbours(self.x, self._allowed):
            self.x = better
        return shortfall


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


def _standing(stage: int, loss: float) -> str:
    return f"stage {stage} of {len(_WIDTHS)}: yield about {100 * np.exp(1 - loss):.2f} %"


def _start(evaluator: Evaluator, pilot: np.ndarray) -> PyTree:
    """If few builds pass, the nominal design with the most margin, which far fewer evaluations find
    than the smoothed count would take. If that misses the limits, other sizes of part are tried."""
    request, x0 = evaluator.request, evaluator.request.x0
    if request.variation.netlist_draws:
        evaluator.touch_mean(x0)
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
