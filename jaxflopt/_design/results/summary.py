"""From the end of a run to the result that the user gets."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.results import curves
from jaxflopt._design.results.blame import Blame
from jaxflopt._design.results.curves import Axis, Curves, Spread
from jaxflopt._design.results.on_demand import OnDemand, Subject
from jaxflopt._design.results.provenance import Provenance
from jaxflopt._design.results.result import (
    DesignResult,
    Part,
    SpecResult,
    ToleranceResult,
    Under,
    Varies,
)
from jaxflopt._design.search.budget import Budget
from jaxflopt._design.search.confirmation import Answer
from jaxflopt._design.search.plan import Search
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.labels import Label
from jaxflopt._design.statement.reading_variation import Entry
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.tolerance import Tolerance, widths
from jaxflopt._design.statement.variables import Toleranced, flat, nominal
from jaxflopt._design.worst_case import survey as _survey
from jaxflopt._design.worst_case.allowance import FOR_JAX, FOR_SIMULATORS
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Candidate, Judge
from jaxflopt._design.worst_case.points import joined
from jaxflopt._design.worst_case.response import Response
from jaxflopt._external.session import Spent
from jaxflopt._problem.status import Status
from jaxflopt._simulated.models.models import Models
from jaxflopt._solve.layout import unravel

_MOST_TOLD = 4  # numbers of a point
_DRAWN_CORNERS = 64  # between the bands
_TIED = 1e3  # a peak within this many slacks of the worst is drawn as active
_CORNERS_FAIL = (
    " But a build inside the tolerances is worse than any with its parts at their ends, so the "
    "true margins are smaller; see interior_margin."
)
_UNCHECKED = (
    " The check of the tolerances was not finished, so the true margins may be smaller than these."
)
_AT_BOUND = 1e-7  # of a part's size: the report's methods come no nearer
_UNMET = " No nearby design can meet every spec, and this one comes nearest."
_ELSEWHERE = " A quite different design may do better. Before you ease a spec, "


def of_answer(answer: Answer, is_discrete: bool) -> DesignResult:
    plan, outcome, search = answer
    models = plan.exchange.solver.models
    return result(plan.judge, plan.budget, *outcome, search, models, is_discrete)


def result(
    judge: Judge,
    budget: Budget,
    best: Candidate,
    status: Status | None,
    message: str,
    accuracy: float | None = None,
    search: Search | None = None,
    models: Models | None = None,
    is_discrete: bool = False,
) -> DesignResult:
    """The ``models`` are those that led the search."""
    evaluator, slacks = judge.evaluator, judge.slacks(best)
    groups = evaluator.by_spec(range(len(slacks)))
    worst = [cases[int(np.argmax(_survey.rank(best.values[cases])))] for cases in groups]
    blame, study = Blame(evaluator, best.z, best.surveys), None
    if evaluator.study and best.finite and best.complete:
        blame.work_out()
        study = blame.study
    subject = Subject(judge, best, worst, status, accuracy, models, is_discrete, study)
    on_demand = OnDemand(subject)
    specs = tuple(
        _spec_result(judge, best, place, cases, slacks, drawn, on_demand, blame)
        for place, cases, drawn in zip(worst, groups, _curves(evaluator, best), strict=True)
    )
    listed = parts(evaluator.request, best.z)
    toleranced, is_listed = evaluator.box.count > 1, evaluator.box.listed and best.complete
    corners_hold = all(
        spec.interior_margin is not None and spec.interior_margin >= spec.margin - slack
        for spec, slack in zip(specs, slacks[worst], strict=True)
    )
    tried = all(spec.interior_margin is not None for spec in specs)
    # A search on models that has come to its end has also looked from afar.
    may_ease = not evaluator.simulated or (models is not None and status != Status.MAX_EVALS)
    message += _UNCHECKED * (not best.complete)
    is_missed = any(
        np.any(best.values[cases] > slacks[cases]) and not spec._is_fit
        for spec, cases in zip(specs, groups, strict=True)
    )
    message += _UNMET * (status == Status.CONVERGED and is_missed)
    message += _CORNERS_FAIL * (tried and best.finite and not corners_hold)
    if status is not None and best.finite and is_missed:
        message += _elsewhere(evaluator, may_ease)
    fields: dict[str, Any] = dict(
        x=jax.tree.map(jnp.asarray, nominal(best.z)),
        value=judge.value(best),
        met=best.feasible and all(spec.met for spec in specs),
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        violation=best.violation,
        num_evals=budget.evaluations,
        history=tuple(budget.history),
        specs=specs,
        corners_hold=corners_hold if toleranced and tried else None,
        corner_method=("listed" if is_listed else "searched") if toleranced else None,
        objective=best.objective,
        search=search,
        accuracy=accuracy,
        at_bounds=unravel(evaluator.request.x0, np.array([part.at_bound for part in listed])),
        _parts=listed,
        _varies=what_varies(evaluator.request),
        _provenance=Provenance(evaluator, best.z),
        _is_feasible=bool(best.feasible),
        _may_ease=may_ease,
    )
    if not isinstance(best.z, Toleranced):
        return DesignResult(**fields)
    tolerances = jax.tree.map(jnp.asarray, best.z.tolerances)
    if any(part.tolerance for part in listed):
        chosen = np.array([part.tolerance or part.relative for part in listed], object)
        tolerances = jax.tree.map(np.ndarray.tolist, unravel(best.z.x, chosen))
    return ToleranceResult(**fields, tolerances=tolerances, cost=fields["objective"])


def _elsewhere(evaluator: Evaluator, may_ease: bool) -> str:
    """For a design that misses its specifications, which may only be in a poor local optimum."""
    request = evaluator.request
    if request.options.explore or request.options.cost is not None:
        return " To meet the specs, ease the limits, tolerances or bounds." * may_ease
    if evaluator.simulated and not evaluator.suits_models:
        return f"{_ELSEWHERE}try other starts, with starts= or --starts."
    has_ranges = np.isfinite(request.variables.bounds).all()
    give_ranges = "" if has_ranges else "give every part finite bounds, and "
    return f"{_ELSEWHERE}{give_ranges}search all of the bounds with explore=True or --explore."


def parts(request: Request, z: PyTree) -> tuple[Part, ...]:
    variation, x, start = request.variation, flat(nominal(z)), flat(request.x0)
    relative = variation.half_widths(z)[: len(x)]
    absolute = np.zeros(len(x)) if variation.absolute is None else variation.absolute[: len(x)]
    lower, upper = request.bounds_of_parts

    def is_at(bound: np.ndarray) -> np.ndarray:
        size = np.minimum(np.abs(np.where(bound == 0, start, x)), upper - lower)
        return np.abs(x - bound) <= _AT_BOUND * size

    columns = (
        x,
        relative,
        absolute,
        start if request.has_start else x,
        lower,
        upper,
        np.select([is_at(lower), is_at(upper)], [-1, 1]),
    )
    chosen = map(_chosen, request.entries, relative)
    names = labels.part_names(nominal(z))
    return tuple(map(Part, names, *(own.tolist() for own in columns), chosen))


def _chosen(entry: Entry | None, half_width: float) -> Tolerance | None:
    if entry is None:
        return None
    nearest = min(entry.tolerances, key=lambda own: abs(widths(own)[0] - half_width))
    is_plain = isinstance(nearest.own, float) and not (nearest.lot or nearest.distribution)
    return None if is_plain else dataclasses.replace(nearest, _entry=entry.lot)


def what_varies(request: Request) -> Varies:
    variation, first = request.variation, request.num_parts
    others = (
        Part(name, np.nan, half, 0, np.nan, -np.inf, np.inf, 0, _chosen(entry, half))
        for name, half, entry in zip(
            variation.others, variation.relative[first:], request.entries[first:], strict=True
        )
    )
    corner = tuple(own.name for own in variation.quantities[: variation.size])
    return Varies(tuple(others), corner, variation.num_draws, request.options.sigma)


def _spec_result(
    judge: Judge,
    best: Candidate,
    place: int,
    cases: Sequence[int],
    slacks: np.ndarray,
    drawn: Curves,
    on_demand: OnDemand,
    blame: Blame,
) -> SpecResult:
    """It is worst in the case at that ``place``."""
    evaluator, survey, slack = judge.evaluator, best.surveys[place], slacks[place]
    response, has_corners = evaluator.responses[place], evaluator.box.count > 1
    worst, deviates = survey.peaks[0], evaluator.box.deviates(survey.peaks.corner[:1])
    signs = evaluator.request.variation.by_part(deviates[0])[: evaluator.request.num_parts]
    terms = response.at(best.z, survey.peaks[:1].places(deviates))
    limit = float((terms.upper if worst.side > 0 else terms.lower)[0])
    interior = _interior_margin(evaluator, best, cases) if has_corners and best.complete else None
    plain = response.plain
    element = tuple(map(int, np.unravel_index(worst.element % plain.size, plain.shape)))
    has_elements, hard = plain.size > 1 and not drawn.is_range, place in judge.aim.hard
    peaks = joined(*(best.surveys[case].peaks for case in cases))
    active = peaks[peaks.error >= (0 if hard else judge.value(best)) - _TIED * slack]
    is_missed = not (survey.value <= slack and (interior is None or interior >= -slack))
    where = [*_where(response, drawn, worst.w), *[f"element {list(element)}"] * has_elements]
    return SpecResult(
        name=str(response.spec.name),
        band=response.spec.band,
        margin=0.0 - survey.value,
        met=bool(best.complete and not is_missed),
        w=response.domain.point(worst.w),
        side="upper" if worst.side > 0 else "lower",
        response=float(worst.response),
        corner=unravel(evaluator.request.x0, signs.astype(int)) if has_corners else None,
        interior_margin=interior,
        limit=limit,
        clearance=float(worst.side) * (limit - float(worst.response)),
        element=element if has_elements else None,
        hard=hard or bool(response.spec.hard),
        condition=response.condition.name,
        _is_undecided=not (best.complete or is_missed),
        _under={
            evaluator.responses[case].condition.name: Under(
                float(best.surveys[case].peaks[0].response), not best.values[case] <= slacks[case]
            )
            for case in cases
        },
        _where=", ".join(where),
        _limits=(float(terms.lower[0]), float(terms.upper[0])),
        _signs=deviates[0],
        _curves=drawn._replace(
            active_w=_on_axes(response, drawn, active.w), active_response=active.response
        ),
        _on_demand=on_demand,
        _blame=blame,
        _number=response.case.number,
        _x=nominal(best.z),
    )


def _where(response: Response, drawn: Curves, w: np.ndarray) -> list[str]:
    """A point of a table is told by what it holds, if that is a few numbers."""
    domain = response.domain
    if domain.is_table and drawn.axes[0].values is domain.axes[0]:
        point = jax.tree.map(np.asarray, domain.coordinates(w))
        stem = labels.argument_name(response.spec.response)
        names = [re.sub(r"^x\b", stem, name) for name in labels.part_names(point)]
        if len(names) <= _MOST_TOLD and flat(point).dtype.kind != "c":
            return [
                f"{name} = {Label.of('').number(float(own))}"
                for name, own in zip(names, flat(point), strict=True)
            ]
        return [f"{stem} = at[{w[0]:.0f}]"]
    return list(map(Axis.text, drawn.axes, _on_axes(response, drawn, w[None])[0]))


def _on_axes(response: Response, drawn: Curves, w: np.ndarray) -> np.ndarray:
    return drawn.axes[0].values[w.astype(int)] if response.domain.is_table else w


def _interior_margin(evaluator: Evaluator, best: Candidate, cases: Sequence[int]) -> float | None:
    def margin_about(response: Response, corner: int) -> float:
        count = (FOR_SIMULATORS if response.spends_calls else FOR_JAX).interior_builds
        builds = evaluator.box.interior(corner, count, evaluator.request.options.seed)
        every, kept = np.arange(count), evaluator.num_peaks
        return -_survey.survey(response, best.z, every, builds.__getitem__, kept).value

    def margin(place: int) -> float:
        response, peaks = evaluator.responses[place], best.surveys[place].peaks
        # Of corners that tie, a checkpoint has the runs about whichever was taken for the worst.
        for corner in peaks.corner[peaks.error == peaks.error[0]] if session.has_inherited else ():
            with contextlib.suppress(Spent), session.without_calls():
                return margin_about(response, int(corner))
        return margin_about(response, int(peaks.corner[0]))

    session = evaluator.session
    try:
        return float(np.min([margin(place) for place in cases]))
    except Spent:
        return None


def _curves(evaluator: Evaluator, best: Candidate) -> list[Curves]:
    """Between the bands, the range is over the corners that are worst within them."""
    box, worst = evaluator.box, np.concatenate([survey.peaks.corner for survey in best.surveys])
    corners = (
        np.arange(box.count) if box.count <= _DRAWN_CORNERS and box.listed else np.unique(worst)
    )

    z0, centre = evaluator.request.variables.start, evaluator.request.variation.nominal()
    has_moved = evaluator.request.has_start and not np.array_equal(
        flat(nominal(z0)), flat(nominal(best.z))
    )

    def spread(place: int, grid: np.ndarray | None) -> Spread:
        response, survey = evaluator.responses[place], best.surveys[place]

        def scan(own: Response, z: PyTree, deviates: np.ndarray) -> np.ndarray:
            try:
                return own.scan(z, deviates, grid)
            except Spent:
                return np.full((1, own.size, len(own.domain.grid)), np.nan)

        plain, values = response.plain, np.array([survey.least, survey.greatest])
        if grid is not None:
            chosen = corners[:: -(-len(corners) // _DRAWN_CORNERS)]
            values = scan(response, best.z, box.deviates(chosen))
        values, middle = (
            values.reshape(-1, plain.size, values.shape[-1]),
            scan(plain, best.z, centre),
        )
        if plain is not response:  # whose extremes may all be on one side
            values = np.concatenate([values, middle])
        start = scan(plain, z0, centre)[0] if has_moved else None
        return Spread(middle[0], np.fmin.reduce(values), np.fmax.reduce(values), start)

    return curves.of(evaluator, spread)
