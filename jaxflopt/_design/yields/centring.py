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
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.search.exchange import Exchange
from jaxflopt._design.statement.request import read_request
from jaxflopt._design.statement.tolerances import flat
from jaxflopt._design.statement.violation import Violation
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Aim, Judge
from jaxflopt._design.worst_case.response import Response
from jaxflopt._design.yields import sampling
from jaxflopt._solve import progress
from jaxflopt._solve.solution import Solution

_BUILDS, _SIMULATED_BUILDS = 8192, 32  # powers of 2, as Sobol's sequence wants
_WIDTHS = (0.3, 0.1, 0.03)  # of the margins' deviation; at the last, some hundred builds count
_FEW_PASS = 0.1  # of the builds
_FACTORS = (1, 2, 0.5, 4, 0.25)  # on the start
_POINTS = 24  # of each grid
_SHARPNESS = 10.0  # of the smooth maximum over those, beside the sigmoid
_TOL = 1e-4  # of the logarithm: far below the error of the samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Loss:
    violations: tuple[Violation, ...]
    grids: tuple[Array, ...]
    widths: Array
    signs: Array

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        """1 less the logarithm of the smoothed yield. The 1 lets ``tol`` hold near 100 %."""
        logs: Numeric = 0
        for violation, grid, width in zip(self.violations, self.grids, self.widths, strict=True):
            errors = sampling.by_point(violation, args, x, grid, self.signs) / width
            errors = jnp.clip(jnp.nan_to_num(errors, nan=1e9), -1e9, 1e9)
            logs += jax.nn.log_sigmoid(-logsumexp(_SHARPNESS * errors, axis=(0, 2)) / _SHARPNESS)
        return 1 + np.log(len(self.signs)) - logsumexp(logs)


def centre(evaluator: Evaluator, builds: sampling.Builds) -> tuple[PyTree, Solution]:
    """The best centre, and the last solve."""
    request, simulated, effort = evaluator.request, evaluator.simulated, Effort(evaluator)
    signs = _quasi_random(builds._replace(number=_SIMULATED_BUILDS if simulated else _BUILDS))
    x, stages = _start(evaluator, signs), _WIDTHS[: 1 if simulated else None]
    for stage, share in enumerate(stages, 1):
        loss, tol = _loss(evaluator.responses, x, signs, share), _TOL * (100 if simulated else 1)
        solution = effort.solve("minimize", loss, x, request.given_bounds, tol=tol)
        x = jax.tree.map(np.asarray, solution.x)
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


def _heights(responses: list[Response], x: PyTree, signs: np.ndarray) -> list[np.ndarray]:
    """For each specification, by build of the pilot and by sample."""
    return [sampling.worst_by_sample(r, r.scan(x, signs[: sampling.PILOT])) for r in responses]


def _start(evaluator: Evaluator, signs: np.ndarray) -> PyTree:
    """If few builds pass, the nominal design with the most margin, which far fewer evaluations find
    than the smoothed count would take. If that misses the limits, other sizes of part are tried."""
    request, x0 = evaluator.request, evaluator.request.x0
    worst = np.max([h.max(axis=1) for h in _heights(evaluator.responses, x0, signs)], axis=0)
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


def _loss(responses: list[Response], x: PyTree, signs: np.ndarray, share: float) -> _Loss:
    grids, widths = [], []
    for response, heights in zip(responses, _heights(responses, x, signs), strict=True):
        free = response.simulated and not response.is_costly
        grids.append(
            response.domain.grid[
                sampling.telling_samples(response, heights, _POINTS * (1 + 3 * free))
            ]
        )
        worst = heights.max(axis=1)
        worst = worst[np.isfinite(worst)] if np.isfinite(worst).any() else np.zeros(1)
        widths.append(share * (worst.std() or np.abs(worst).max() or 1))
    violations = tuple(response.violation for response in responses)
    return _Loss(violations, tuple(grids), np.array(widths), signs)  # type: ignore[arg-type]
