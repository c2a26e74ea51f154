"""From a tally of builds to the result that the user gets."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.results import curves, summary
from jaxflopt._design.results.blame import Blame
from jaxflopt._design.results.curves import Spread
from jaxflopt._design.results.provenance import Provenance
from jaxflopt._design.results.result import SpecYield, YieldResult
from jaxflopt._design.statement.tolerance import distribution_name
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.yields import sampling
from jaxflopt._design.yields.estimate import estimate, is_worth_a_study
from jaxflopt._design.yields.sampling import Builds

_DRAWN_BUILDS, _IN_HISTOGRAM = 30, 2000
_FEWER = " max_evals allowed only {} builds."
_RARE = (
    " Failures are rare, so {} of the builds were drawn where they are likeliest, and each was "
    "weighted by its true chance. About 1 build in {:.3g} fails."
)


def result(
    evaluator: Evaluator, x: PyTree, builds: Builds, success: bool | None, message: str
) -> YieldResult:
    request, (shares, tally, plain) = evaluator.request, estimate(evaluator, x, builds)
    message += _FEWER.format(tally.count) * (tally.count < builds.number)
    if plain < tally.count and shares[-1][0] < 1:
        message += _RARE.format(tally.count - plain, 1 / (1 - shares[-1][0]))
    message += "".join(f" {own}" for own in evaluator.remarks if own not in message)
    builds = builds._replace(number=plain)
    drawn = _curves(evaluator, x, builds.first())
    blame = Blame(evaluator, x, builds=builds.first(_IN_HISTOGRAM))
    if builds.are_drawn and is_worth_a_study(evaluator, tally.count):
        blame.work_out()
    specs = tuple(
        SpecYield(str(spec.name), *shares[k], tally.margins[k], drawn[k], blame, k)
        for k, spec in enumerate(request.specs)
    )
    return YieldResult(
        x=jax.tree.map(jnp.asarray, x),
        value=shares[-1][0],
        interval=shares[-1][1],
        specs=specs,
        samples=tally.count,
        distribution=distribution_name(request.options.distribution),
        failures=tally.failures,
        success=success,
        message=message,
        _parts=summary.parts(request, x),
        _varies=summary.what_varies(request),
        _provenance=Provenance(evaluator, x),
    )


def _curves(evaluator: Evaluator, x: PyTree, deviates: np.ndarray) -> list[curves.Curves]:
    nominal = evaluator.request.variation.nominal()

    def spread(place: int, grid: np.ndarray | None) -> Spread:
        response = evaluator.responses[place]
        values = sampling.scan_pilot(response, x, deviates, grid)
        centre, drawn = response.scan(x, nominal, grid)[0], values[:_DRAWN_BUILDS]
        return Spread(centre, np.fmin.reduce(values), np.fmax.reduce(values), builds=drawn)

    return curves.of(evaluator, spread)
