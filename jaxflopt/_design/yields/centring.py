"""Raising the yield, by the gradient of a smoothed count.

A fixed set of builds moves with the design. Each counts as a product of sigmoids, one for each
specification, of its margin over a *width*. The solver maximises the logarithm of their mean, which
has a slope even where no build passes. The widths then shrink, and it goes again.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.search import warm
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.search.exchange import Exchange
from jaxflopt._design.statement.request import read_request
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.statement.violation import Violation
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.family import Family, families
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.yields import importance, sampling
from jaxflopt._solve import progress
from jaxflopt._solve.solution import Solution

_BUILDS, _SIMULATED_BUILDS = 8192, 32  # powers of 2, as Sobol's sequence wants
_SAMPLED = 2048  # of those in a stage. More outgrow the cache, and each then costs twice as much.
_WIDTHS = (0.3, 0.1, 0.03)  # of the margins' deviation; at the last, some hundred builds count
_FEW_PASS = 0.1  # of the builds
_FACTORS = (1, 2, 0.5, 4, 0.25)  # on the start
_POINTS, _FREE_POINTS = 24, 96  # of each grid; a simulator's sweep gives more for nothing
_SHARPNESS = 10.0  # of the smooth maximum over those, beside the sigmoid
_TOL = 1e-4  # of the logarithm: far below the error of the samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Loss:
    families: tuple[Family, ...]
    grids: tuple[Numeric, ...]  # by family and member, as are the widths
    widths: tuple[Numeric, ...]
    sample: importance.Sample

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        """1 less the logarithm of the smoothed yield. The 1 lets ``tol`` hold near 100 %."""

        def log_passes(violation: Violation, own: tuple[Array, Array]) -> Array:
            grid, width = own
            errors = sampling.by_point(violation, args, x, grid, self.sample.signs) / width
            errors = jnp.clip(jnp.nan_to_num(errors, nan=1e9), -1e9, 1e9)
            return jax.nn.log_sigmoid(-logsumexp(_SHARPNESS * errors, axis=(0, 2)) / _SHARPNESS)

        members = zip(self.families, self.grids, self.widths, strict=True)
        logs = sum(family.map(log_passes, tuple(own)).sum(axis=0) for family, *own in members)
        return 1 - logsumexp(logs + jnp.log(self.sample.shares))


def centre(evaluator: Evaluator, builds: sampling.Builds) -> tuple[PyTree, Solution]:
    """The best centre, and the last solve."""
    request, simulated, effort = evaluator.request, evaluator.simulated, Effort(evaluator)
    signs = _quasi_random(builds._replace(number=_SIMULATED_BUILDS if simulated else _BUILDS))
    x, stages = _start(evaluator, signs), _WIDTHS[: 1 if simulated else None]
    bounds, tol, memory = request.given_bounds, _TOL * (100 if simulated else 1), None
    for stage, share in enumerate(stages, 1):
        loss = _loss(evaluator.responses, x, signs, share, is_near=stage > 1)
        memory = None if simulated else warm.fitted(memory, flat(x), bounds)
        solution = effort.solve("minimize", loss, x, bounds, memory, tol=tol)
        x, memory = jax.tree.map(np.asarray, solution.x), warm.memory_of(solution)
        if request.options.progress:
            smoothed = 100 * np.exp(1 - float(solution.value))
            progress.say(f"stage {stage} of {len(stages)}: smoothed yield {smoothed:.2f} %")
    return x, solution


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
    nominal = Evaluator(read_request(request.specs, x0, request.args, options), evaluator.session)
    judge = Judge(nominal, Aim.most_margin(request))
    exchange, found = Exchange(judge, Effort(nominal)), []
    with nominal.running():
        for factor in _FACTORS[: 1 if evaluator.simulated else None]:
            start = request.tree(np.clip(factor * flat(x0), *request.bounds))
            found.append(exchange.run(start).best)
            if found[-1].feasible and judge.value(found[-1]) < 0:
                break
    best = min(found, key=judge.order)
    return best.z if best.finite else x0


def _loss(
    responses: list[Response], x: PyTree, signs: np.ndarray, share: float, is_near: bool
) -> _Loss:
    """Where x ``is_near`` the answer, it is known which builds will matter."""
    grids, deviations, margins = [], [], []
    for response in responses:
        pilot = response.scan(x, signs[: sampling.PILOT])
        heights = sampling.worst_by_sample(response, pilot)
        count = _FREE_POINTS if response.simulated and not response.is_costly else _POINTS
        grids.append(response.domain.grid[sampling.telling_samples(response, heights, count)])
        deviations.append(_deviation(heights.max(axis=1)))
        if is_near:
            worst = sampling.Screen.of(response, pilot).rough_violations(x, signs)
            margins.append(-worst / deviations[-1])
    sample = importance.first(signs, _SAMPLED)
    if is_near:
        sample = importance.near_limits(signs, np.min(margins, axis=0), _SAMPLED)
    groups = families(dict(enumerate(responses)), lambda place: grids[place].shape)
    return _Loss(
        tuple(Family.of([responses[place] for place in group]) for group in groups),
        tuple(np.array([grids[place] for place in group]) for group in groups),
        tuple(share * np.array(deviations)[group] for group in groups),
        sample,
    )


def _deviation(worst: np.ndarray) -> float:
    worst = worst[np.isfinite(worst)] if np.isfinite(worst).any() else np.zeros(1)
    return float(worst.std() or np.abs(worst).max() or 1)
