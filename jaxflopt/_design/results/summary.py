"""From the end of a run to the result that the user gets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import Numeric, PyTree
from jaxflopt._design.results import curves
from jaxflopt._design.results.curves import Axis, Curves, Spread
from jaxflopt._design.results.result import DesignResult, Part, SpecResult, ToleranceResult
from jaxflopt._design.search.effort import Effort
from jaxflopt._design.search.plan import Search
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.tolerances import Toleranced, Widths, flat, nominal
from jaxflopt._design.worst_case import survey as _survey
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Candidate, Judge
from jaxflopt._design.worst_case.response import Response
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._solve.layout import unravel

_INTERIOR, _SIMULATED_INTERIOR = 128, 8  # samples inside the tolerance box
_DRAWN_CORNERS = 64  # between the bands
_TIED = 1e3  # a peak within this many slacks of the worst is drawn as active
_CORNERS_FAIL = (
    " But a sample inside the tolerance box is worse than every corner, so the true margins are "
    "smaller than the corners'; see interior_margin."
)
_UNMET = " No design near x can meet every specification, and x is the nearest."


def result(
    judge: Judge,
    effort: Effort,
    best: Candidate,
    status: Status | None,
    message: str,
    accuracy: float | None = None,
    search: Search | None = None,
) -> DesignResult:
    evaluator, slacks = judge.evaluator, judge.slacks(best)
    drawn = _curves(evaluator, best)
    specs = tuple(
        _spec_result(judge, best, place, slacks[place], drawn[place]) for place in range(len(drawn))
    )
    toleranced, is_listed = evaluator.box.count > 1, evaluator.box.listed and best.complete
    corners_hold = all(
        spec.interior_margin is not None and spec.interior_margin >= spec.margin - slack
        for spec, slack in zip(specs, slacks, strict=True)
    )
    tried = all(spec.interior_margin is not None for spec in specs)
    message += _UNMET * (status == Status.CONVERGED and bool(np.any(best.values > slacks)))
    message += _CORNERS_FAIL * (tried and best.finite and not corners_hold)
    fields: dict[str, Any] = dict(
        x=jax.tree.map(jnp.asarray, nominal(best.z)),
        value=judge.value(best),
        met=best.feasible and all(spec.met for spec in specs),
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        violation=best.violation,
        num_evals=effort.evaluations,
        history=tuple(effort.history),
        specs=specs,
        corners_hold=corners_hold if toleranced and tried else None,
        corner_method=("listed" if is_listed else "searched") if toleranced else None,
        objective=best.objective,
        search=search,
        accuracy=accuracy,
        _parts=parts(evaluator.request.widths, best.z),
    )
    if not isinstance(best.z, Toleranced):
        return DesignResult(**fields)
    tolerances = jax.tree.map(jnp.asarray, best.z.tolerances)
    return ToleranceResult(**fields, tolerances=tolerances, cost=fields["objective"])


def parts(widths: Widths, z: PyTree) -> tuple[Part, ...]:
    relative = flat(z.tolerances) if isinstance(z, Toleranced) else widths.relative
    absolute = np.zeros(len(relative)) if widths.absolute is None else widths.absolute
    numbers = (column.tolist() for column in (flat(nominal(z)), relative, absolute))
    return tuple(map(Part, labels.part_names(nominal(z)), *numbers))


def _spec_result(
    judge: Judge, best: Candidate, place: int, slack: float, drawn: Curves
) -> SpecResult:
    evaluator, response, survey = (
        judge.evaluator,
        judge.evaluator.responses[place],
        best.surveys[place],
    )
    worst, signs = survey.peaks[0], evaluator.box.signs(survey.peaks.corner[:1])
    terms = response.at(best.z, survey.peaks[:1].places(signs))
    limit = float((terms.upper if worst.side > 0 else terms.lower)[0])
    interior = (
        _interior_margin(evaluator, response, best.z, int(worst.corner))
        if evaluator.box.count > 1
        else None
    )
    element = tuple(map(int, np.unravel_index(worst.element, response.shape)))
    hard = place in judge.aim.hard
    active = survey.peaks[survey.peaks.error >= (0 if hard else judge.value(best)) - _TIED * slack]
    on_axes = _on_axes(response, drawn, worst.w[None])[0]
    where = ", ".join(map(Axis.text, drawn.axes, on_axes))
    return SpecResult(
        name=str(response.spec.name),
        band=response.spec.band,
        margin=0.0 - survey.value,
        met=bool(survey.value <= slack and (interior is None or interior >= -slack)),
        w=response.domain.point(worst.w),
        side="upper" if worst.side > 0 else "lower",
        response=float(worst.response),
        corner=unravel(evaluator.request.x0, signs[0].astype(int))
        if evaluator.box.count > 1
        else None,
        interior_margin=interior,
        limit=limit,
        clearance=float(worst.side) * (limit - float(worst.response)),
        element=element if response.size > 1 else None,
        hard=hard or bool(response.spec.hard),
        _where=where + f", element {list(element)}" * (response.size > 1),
        _signs=signs[0],
        _curves=drawn._replace(
            active_w=_on_axes(response, drawn, active.w), active_response=active.response
        ),
    )


def _on_axes(response: Response, drawn: Curves, w: np.ndarray) -> np.ndarray:
    return drawn.axes[0].values[w.astype(int)] if response.domain.is_table else w


def _interior_margin(
    evaluator: Evaluator, response: Response, z: PyTree, worst: int
) -> float | None:
    count = _SIMULATED_INTERIOR if response.simulated else _INTERIOR
    signs = evaluator.box.interior(worst, count, evaluator.request.options.seed)
    try:
        return -_survey.survey(
            response, z, np.arange(count), signs.__getitem__, evaluator.num_peaks
        ).value
    except Spent:
        return None


def _curves(evaluator: Evaluator, best: Candidate) -> list[Curves]:
    """Between the bands, the range is over the corners that are worst within them."""
    box, worst = evaluator.box, np.concatenate([survey.peaks.corner for survey in best.surveys])
    corners = (
        np.arange(box.count) if box.count <= _DRAWN_CORNERS and box.listed else np.unique(worst)
    )

    def scan(response: Response, signs: np.ndarray, grid: Numeric = None) -> np.ndarray:
        try:
            return response.scan(best.z, signs, grid)
        except Spent:
            return np.full((1, response.size, len(response.domain.grid)), np.nan)

    def between(response: Response, grid: np.ndarray) -> Spread:
        values = scan(response, box.signs(corners[:: -(-len(corners) // _DRAWN_CORNERS)]), grid)
        centre = scan(response, np.zeros((1, box.size)), grid)[0]
        return Spread(centre, np.fmin.reduce(values), np.fmax.reduce(values))

    spreads = [
        Spread(scan(response, np.zeros((1, box.size)))[0], survey.least, survey.greatest)
        for response, survey in zip(evaluator.responses, best.surveys, strict=True)
    ]
    return curves.of(evaluator.responses, spreads, between)
