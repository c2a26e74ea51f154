"""Raising the yield, by the gradient of a smoothed count.

The solver maximises the ``smoothed`` yield. The widths then shrink, and it goes again.
"""

import jax
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.search import warm
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.search.exchange import SPENT
from jaxflopt._design.search.modelled import exchange_for
from jaxflopt._design.statement.request import read_request
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._design.yields import ascent, sampling, smoothed
from jaxflopt._design.yields.builds_job import BuildsJob
from jaxflopt._external.session import Spent

_BUILDS, _SIMULATED_BUILDS = 8192, 32  # powers of 2, as Sobol's sequence wants
_SAMPLED = 2048  # of those in a stage. More outgrow the cache, and each then costs twice as much.
_WIDTHS = (0.3, 0.1, 0.03)  # of the margins' deviation; at the last, some hundred builds count
_FEW_PASS = 0.1  # of the builds
_FACTORS = (1, 2, 0.5, 4, 0.25)  # on the start
_TOL = 1e-4  # of the logarithm: far below the error of the samples
_INFEASIBLE = "No centre near x meets the constraints; relax them, or try another start."
_STUCK = "The models do not foretell new builds; look for noise or failed runs in the simulator."


class Centring:
    """Its ``x`` is the best centre so far."""

    def __init__(self, evaluator: Evaluator, builds: sampling.Builds) -> None:
        self.evaluator, self.effort, self._builds = evaluator, Effort(evaluator), builds
        self.x = evaluator.request.x0

    def run(self) -> str:
        """Returns why it fell short, if it did."""
        evaluator = self.evaluator
        signs = _quasi_random(self._builds._replace(number=_BUILDS))
        few = signs[:_SIMULATED_BUILDS] if evaluator.simulated else signs
        self.x = _start(evaluator, few)
        if evaluator.suits_models and (job := BuildsJob.of(evaluator, self.x, signs)):
            return self._on_models(job)
        return self._by_solves(few)

    def _by_solves(self, signs: np.ndarray) -> str:
        """Differences cost a simulator its builds for each variable, so it gets one rough stage."""
        evaluator, effort, simulated = self.evaluator, self.effort, self.evaluator.simulated
        bounds, tol, memory = evaluator.request.given_bounds, _TOL * (100 if simulated else 1), None
        stages = _WIDTHS[: 1 if simulated else None]
        for stage, share in enumerate(stages, 1):
            loss = smoothed.loss(evaluator.responses, self.x, signs, share, _SAMPLED, stage > 1)
            memory = None if simulated else warm.fitted(memory, flat(self.x), bounds)
            solution = effort.solve(effort.posed("minimize", loss, self.x, bounds, memory, tol=tol))
            self.x, memory = jax.tree.map(np.asarray, solution.x), warm.memory_of(solution)
            evaluator.report.line(_standing(stage, len(stages), float(solution.value)))
        return "" if solution.success else solution.message

    def _on_models(self, job: BuildsJob) -> str:
        for stage, share in enumerate(_WIDTHS, 1):
            job.pose(self.effort, self.x, share, is_near=stage > 1)
            for search in (ascent.with_excursions if stage == 1 else ascent.steps)(
                job, flat(self.x)
            ):
                self.x = self.evaluator.request.tree(search.centre.x)
                self.evaluator.report.state(_standing(stage, len(_WIDTHS), search.centre.value))
        if search.merit - search.centre.value > ascent.JITTER:
            return _INFEASIBLE
        return _STUCK if search.ending else ""


def centre(evaluator: Evaluator, builds: sampling.Builds) -> tuple[PyTree, str]:
    """The best centre, and why the search fell short if it did. Calls are kept for the builds."""
    centring, session = Centring(evaluator, builds), evaluator.session
    per_build = evaluator.calls_per_build
    try:
        with session.sparing(min(builds.number * per_build, session.calls_left / 2) + per_build):
            shortfall = centring.run()
    except Spent:
        shortfall = SPENT
    return centring.x, shortfall


def _standing(stage: int, stages: int, loss: float) -> str:
    return f"stage {stage} of {stages}: smoothed yield {100 * np.exp(1 - loss):.2f} %"


def _quasi_random(builds: sampling.Builds) -> np.ndarray:
    """Sobol's points, and so none of the pseudo-random ones of the final estimate."""
    from scipy.special import ndtri  # slow to import
    from scipy.stats import qmc

    unit = qmc.Sobol(builds.parts, rng=builds.seed + 1).random(builds.number)
    if builds.distribution == "uniform":
        return 2 * unit - 1
    return ndtri(np.clip(unit, 1e-9, 1 - 1e-9)) / 3


def _start(evaluator: Evaluator, signs: np.ndarray) -> PyTree:
    """If few builds pass, the nominal design with the most margin, which far fewer evaluations find
    than the smoothed count would take. If that misses the limits, other sizes of part are tried."""
    request, x0 = evaluator.request, evaluator.request.x0
    pilot = signs[: sampling.PILOT]
    heights = [sampling.worst_by_sample(r, r.scan(x0, pilot)) for r in evaluator.responses]
    worst = np.max([own.max(axis=1) for own in heights], axis=0)
    if np.mean(worst <= 0) > _FEW_PASS:
        return x0
    options = request.options._replace(tolerances=None, abs_tolerances=None, tol=_TOL)
    exact = read_request(request.specs, x0, request.args, options)
    nominal = Evaluator(exact, evaluator.session, evaluator.report)
    judge = Judge(nominal, Aim.most_margin(request))
    with nominal.running():
        exchange, found = exchange_for(judge, Effort(nominal)), []
        for factor in _FACTORS[: 1 if evaluator.simulated else None]:
            start = request.tree(np.clip(factor * flat(x0), *request.bounds))
            found.append(exchange.run(start).best)
            if found[-1].feasible and judge.value(found[-1]) < 0:
                break
    best = min(found, key=judge.order)
    return best.z if best.finite else x0
