"""A result as a data sheet."""

from typing import Any

import numpy as np

from jaxflopt._design.results import advice, verdicts
from jaxflopt._design.results.blame import Histogram
from jaxflopt._design.results.curves import Curves
from jaxflopt._design.results.result import DesignResult, Part, SpecResult, TradeOff, YieldResult
from jaxflopt._design.results.sheet import Marked, Sheet, Table, sheet_of
from jaxflopt._design.results.verdicts import yield_text
from jaxflopt._design.sigmas.distance import FARTHEST
from jaxflopt._design.statement.labels import Label, percent
from jaxflopt._problem.by_name import listed

_MOST_PARTS = 40  # in a printed table, beside those at a bound
MOST_BLAMED, LEAST_BLAMED = 4, 0.02  # names for each specification, and the share that one needs
_CELLS, _HEIGHTS = 24, "_.:*#"  # of a histogram in text
_INSIDE = "No build that was sampled inside the tolerances is worse than the worst corner."
HISTOGRAM = "builds, with limits as |"  # the head of a column
_CORNERS = {
    "listed": "all {} corners were checked",
    "searched": "the worst of 2^{} corners were searched for, since they are too many to check",
}

number = Label.of("").number


@sheet_of.register
def of_design(result: DesignResult) -> Sheet:
    fits = [spec for spec in result.specs if verdicts.of_spec(spec) == verdicts.FIT]
    limited = [spec for spec in result.specs if spec not in fits]
    tables = {"specs": _specs(result, limited)} if limited else {}
    tables |= {"fits": _fits(fits)} if fits else {}
    tables |= {**_spreads(result), "parts": parts_table(result)}
    if result.corner_method:
        tables["corners"] = _worst_corners(result)
    tables["facts"] = _facts(_of_search(result, has_margin=not fits))
    notes = [result.message, *advice.on_failure(result)]
    notes += advice.on_prices(result) if limited else []
    notes += [_INSIDE] * bool(result.corners_hold)
    return Sheet(verdicts.sentence(result), tables, notes)


def _of_search(result: DesignResult, has_margin: bool) -> dict[str, Any]:
    toleranced = len(result._varies.corner)
    count = 2**toleranced if result.corner_method == "listed" else toleranced
    has_objective = result.objective is not None
    within = f", to within {result.accuracy:.1g}" if result.success and result.accuracy else ""
    return {
        "least margin": has_margin and not has_objective and f"{0.0 - result.value:.6g}{within}",
        result._objective_name: has_objective and f"{result.objective:.10g}{within}",
        "constraints broken by": not result._is_feasible and f"{result.violation:.2g}",
        "tolerances": result.corner_method and _CORNERS[result.corner_method].format(count),
        "random draws": result._varies.draws,
        "sigma": result._varies.sigma and f"{result._varies.sigma:g}",
        "search": result.status is not None and result.status.name,
        "simulator runs" if result._provenance.is_simulated else "evaluations": result.num_evals,
    }


def _specs(result: DesignResult, specs: list[SpecResult]) -> Table:
    has_prices = not specs[0]._on_demand.prices(False).why_none
    interior = [spec.interior_margin for spec in specs if result.corners_hold is False]
    return Table.of(
        {
            "spec": [spec.name for spec in specs],
            "result": [_result(verdicts.of_spec(spec), " (hard)" * spec.hard) for spec in specs],
            "band": [band_text(spec._curves) for spec in specs],
            "limit": [limit_text(spec._curves, *spec._limits) for spec in specs],
            "worst": [spec._curves.quantity(spec.response) for spec in specs],
            "at": [spec._where for spec in specs],
            "condition": [spec.condition or "" for spec in specs],
            "clearance": [spec._curves.quantity(spec.clearance, 3) for spec in specs],
            "margin": [f"{spec.margin:.3g}" for spec in specs],
            "interior margin": [f"{margin:.3g}" for margin in interior],
            "price": [_price(spec) for spec in specs if has_prices],
        }
    )


def _result(verdict: str, more: str = "") -> str:
    if verdict not in (verdicts.PASS, verdicts.FAIL):
        return verdict + more
    return Marked.of(verdict + more, verdict == verdicts.PASS)


def _fits(specs: list[SpecResult]) -> Table:
    """A residual is the response less its target."""

    def rms(curves: Curves) -> str:
        residuals = curves.residuals[np.isfinite(curves.residuals)]
        return curves.quantity(np.sqrt(np.mean(residuals**2)), 3) if residuals.size > 1 else ""

    return Table.of(
        {
            "fit": [spec.name for spec in specs],
            "over": [band_text(spec._curves) for spec in specs],
            "largest residual": [
                own._curves.quantity(own.response - own.limit, 3) for own in specs
            ],
            "at": [spec._where for spec in specs],
            "condition": [spec.condition or "" for spec in specs],
            "target there": [spec._curves.quantity(spec.limit) for spec in specs],
            "RMS residual": [rms(spec._curves) for spec in specs],
        }
    )


def _spreads(result: DesignResult | YieldResult) -> dict[str, Table]:
    """No table, unless the call has worked them out."""
    specs, blame = result.specs, result.specs[0]._blame
    if not blame.is_shown:
        return {}
    numbers = range(len(specs))
    columns = {
        "spec": [spec.name for spec in specs],
        "sigmas": [sigmas_text(blame.sigma(k, False)) for k in numbers],
        HISTOGRAM: [_bars(blame.histogram(k, False)) for k in numbers],
        "what causes the spread": [
            ", ".join(most_to_blame(blame.contributions(k, False))) for k in numbers
        ],
    }
    return {"spreads": Table.of(columns)}


def sigmas_text(sigma: float | None) -> str:
    """No build is made beyond the farthest, so a greater distance is only a guess."""
    if sigma is None or abs(sigma) <= FARTHEST:
        return "" if sigma is None else f"{sigma:.2f}"
    return f"> {FARTHEST:g}" if sigma > 0 else f"< {-FARTHEST:g}"


def most_to_blame(shares: dict[str, float] | None) -> list[str]:
    first = list((shares or {}).items())[:MOST_BLAMED]
    return [f"{name} {100 * share:.0f} %" for name, share in first if share >= LEAST_BLAMED]


def _bars(histogram: Histogram | None) -> str:
    """In plain characters, which any terminal has."""
    if histogram is None or not len(values := histogram.values[np.isfinite(histogram.values)]):
        return ""
    limits = [own for own in (histogram.lower, histogram.upper) if np.isfinite(own)]
    low, high = min(values.min(), *limits), max(values.max(), *limits)

    def cell(value: Any) -> Any:
        return np.round((value - low) / ((high - low) or 1) * (_CELLS - 1)).astype(int)

    counts = np.bincount(cell(values), minlength=_CELLS)
    marks = [_HEIGHTS[k] for k in np.ceil(counts / counts.max() * (len(_HEIGHTS) - 1)).astype(int)]
    for limit in limits:
        marks[cell(np.float64(limit))] = "|"
    return "".join(marks)


def _price(spec: SpecResult, if_none: str = "tied") -> str:
    price, unit = spec._on_demand.price(spec._number, False), spec._curves.ylabel.unit
    return if_none if np.isnan(price) else f"{price:.3g}" + per(unit) * bool(price)


def per(unit: str) -> str:
    return f" /({unit})" if "/" in unit else f" /{unit}" * bool(unit)


def limit_text(curves: Curves, lower: float, upper: float) -> str:
    low, high = map(curves.quantity, (lower, upper))
    if np.isinf(lower) or np.isinf(upper):
        return f"<= {high}" if np.isinf(lower) else f">= {low}"
    return f"= {low}" if lower == upper else f"{low} to {high}"


def band_text(curves: Curves) -> str:
    if not curves.continuous and (count := curves.upper.shape[1]) > 1:
        return f"{count} points"
    ends = [map(axis.label.number, dict.fromkeys(axis.values[[0, -1]])) for axis in curves.axes]
    return ", ".join(" to ".join(texts) for texts in ends)


def parts_table(result: DesignResult | YieldResult, in_full: bool = False) -> Table:
    parts, value = (
        result._parts + result._varies.others,
        lambda own: "" if np.isnan(own) else number(own),
    )
    shown = [part for k, part in enumerate(parts) if in_full or k < _MOST_PARTS or part.at_bound]
    has_moved = any(part.start != part.value for part in result._parts)
    table = Table.of(
        {
            "part": [part.name for part in shown],
            "value": [value(part.value) for part in shown],
            "tolerance": [_tolerance(part) for part in shown],
            "varies with": [_lot(part, parts) for part in shown],
            "start": [value(part.start) for part in shown if in_full and has_moved],
            "range": [_range(part) for part in shown if in_full],
            "bound": [_mark(part) for part in shown],
        }
    )
    if more := len(parts) - len(shown):
        table.rows.append((f"and {more} more", *[""] * (len(table.head) - 1)))
    return table


def _tolerance(part: Part) -> str:
    both = [str(part.tolerance or f"±{percent(part.relative)}")] * bool(
        part.tolerance or part.relative
    )
    return " ".join(both + [f"±{number(part.absolute, 4)}"] * (part.absolute > 0))


def _lot(part: Part, parts: tuple[Part, ...]) -> str:
    """The other parts of its lot."""
    if not (part.tolerance and part.tolerance.lot):
        return ""
    lot = part.tolerance._entry
    others = [
        own.name
        for own in parts
        if own is not part and own.tolerance and own.tolerance._entry == lot
    ]
    return listed(others, most=4) or "no other part"


def _range(part: Part) -> str:
    ends = (("from", part.lower), ("to", part.upper))
    return " ".join(f"{word} {number(end)}" for word, end in ends if np.isfinite(end))


def _mark(part: Part) -> str:
    return "fixed" if part.lower == part.upper else ("", "at upper", "at lower")[part.at_bound]


def _worst_corners(result: DesignResult) -> Table:
    def named(signs: np.ndarray, sign: int) -> str:
        return ", ".join(result._varies.corner[k] for k in np.flatnonzero(signs == sign)) or "none"

    specs = [spec for spec in result.specs if not np.isnan(spec.response)]
    rows = [(spec.name, named(spec._signs, 1), named(spec._signs, -1)) for spec in specs]
    return Table(("worst corner for", "parts that are high", "parts that are low"), list(rows))


def _facts(facts: dict[str, Any]) -> Table:
    return Table((), [(name, str(text)) for name, text in facts.items() if text])


@sheet_of.register
def of_yield(result: YieldResult) -> Sheet:
    shares: list[Any] = [*result.specs, result]
    specs = {
        "spec": [*(spec.name for spec in result.specs), "all"],
        "band": [*(band_text(spec._curves) for spec in result.specs), ""],
        "limit": [*(_whole_limit(spec._curves) for spec in result.specs), ""],
        "nominal": [
            *(_span(spec._curves, spec._curves.spread.nominal) for spec in result.specs),
            "",
        ],
        "yield": [yield_text(share.value) for share in shares],
        "95 % interval": [" to ".join(map(yield_text, share.interval)) for share in shares],
    }
    every = result._parts + result._varies.others
    is_usual = any(
        _tolerance(own) and not (own.tolerance and own.tolerance.distribution) for own in every
    )
    facts = {
        "builds": result.samples,
        "spread of the parts": is_usual and result.distribution,
        "random draws": result._varies.draws,
        "conditions": listed(list(result._provenance.conditions)),
        "builds with no result": result.failures,
    }
    tables = {"specs": Table.of(specs), **_spreads(result), "parts": parts_table(result)}
    return Sheet(verdicts.sentence(result), tables | {"facts": _facts(facts)}, [result.message])


def _whole_limit(curves: Curves) -> str:
    ends = [np.unique(own[curves.weight > 0]) for own in (curves.lower, curves.upper)]
    return limit_text(curves, *np.concatenate(ends)) if all(len(e) == 1 for e in ends) else "varies"


def _span(curves: Curves, values: np.ndarray) -> str:
    """From the least to the greatest, over the band and the conditions."""
    ends = (curves.quantity(own.reduce(values, axis=None), 4) for own in (np.fmin, np.fmax))
    return " to ".join(dict.fromkeys(ends))


@sheet_of.register
def of_trade_off(curve: TradeOff) -> Sheet:
    results, specs = curve.results, [result.specs[curve._number] for result in curve.results]
    has_objective = results[0].objective is not None
    rows = [
        (
            limit_text(spec._curves, *spec._limits),
            _result(verdicts.of_design(result)),
            f"{value if has_objective else 0.0 - value:.6g}",
            _price(spec, if_none=""),
            "" if result.status is None else result.status.name,
            str(result.num_evals),
        )
        for spec, value, result in zip(specs, curve.values, results, strict=True)
    ]
    goal = "objective" if has_objective else "least margin"
    spent = "runs" if results[0]._provenance.is_simulated else "evaluations"
    table = Table((curve.spec, "result", goal, "price", "search", spent), list(rows))
    return Sheet(verdicts.sentence(curve), {"limits": table}, [])
