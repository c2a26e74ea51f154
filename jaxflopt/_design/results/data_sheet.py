"""A result as a data sheet."""

from typing import Any

import numpy as np

from jaxflopt._design.results import advice
from jaxflopt._design.results.blame import Histogram
from jaxflopt._design.results.curves import Curves
from jaxflopt._design.results.result import DesignResult, Part, SpecResult, TradeOff, YieldResult
from jaxflopt._design.results.sheet import Sheet, Table, sheet_of
from jaxflopt._design.sigmas.distance import FARTHEST
from jaxflopt._design.statement.labels import Label, percent

_MOST_PARTS = 40  # in a printed table, beside those at a bound
MOST_BLAMED, LEAST_BLAMED = 4, 0.02  # names for each specification, and the share that one needs
_CELLS, _HEIGHTS = 24, "_.:*#"  # of a histogram in text
_UNDECIDED = "NOT CHECKED"
_CORNERS = {
    "listed": "all {} were listed",
    "searched": "searched, by slopes and a local search; 2^{} are too many to list",
}

number = Label.of("").number


@sheet_of.register
def of_design(result: DesignResult) -> Sheet:
    toleranced = len(result._varies.corner)
    count = 2**toleranced if result.corner_method == "listed" else toleranced
    tables = {"specs": _specs(result), **_spreads(result), "parts": parts_table(result)}
    if result.corner_method:
        tables["corners"] = _worst_corners(result)
    tables["facts"] = _facts(
        {
            "status": result.status is not None and result.status.name,
            "met": "yes" if result.met else "not known" if is_undecided(result) else "no",
            result._objective_name: result.objective is not None and f"{result.objective:.10g}",
            "value": f"{result.value:.10g}",
            "violation": result.violation and f"{result.violation:.2g}",
            "corners": result.corner_method and _CORNERS[result.corner_method].format(count),
            "draws": result._varies.draws,
            "sigma": result._varies.sigma and f"{result._varies.sigma:g}",
            "evaluations": result.num_evals,
            "accuracy": result.success and result.accuracy and f"{result.accuracy:.1g}",
        }
    )
    inside = ["No sample inside the tolerance box is worse than its corners."]
    notes = [result.message, *advice.on_failure(result), *advice.on_prices(result)]
    return Sheet(tables, notes + inside * bool(result.corners_hold))


def _specs(result: DesignResult) -> Table:
    specs = result.specs
    prices = [spec._on_demand.price(spec._number, False) for spec in specs]
    has_prices = not specs[0]._on_demand.prices(False).why_none
    interior = [spec.interior_margin for spec in specs if result.corners_hold is False]
    return Table.of(
        {
            "spec": [spec.name for spec in specs],
            "band": [band_text(spec._curves) for spec in specs],
            "limit": [limit_text(spec._curves, *spec._limits) for spec in specs],
            "worst": [spec._curves.quantity(spec.response) for spec in specs],
            "at": [spec._where for spec in specs],
            "condition": [spec.condition or "" for spec in specs],
            "clearance": [spec._curves.quantity(spec.clearance, 3) for spec in specs],
            "margin": [f"{spec.margin:.6g}" for spec in specs],
            "interior margin": [f"{margin:.6g}" for margin in interior],
            "result": [verdict(spec) + " (hard)" * spec.hard for spec in specs],
            "price": [_price(*pair) for pair in zip(specs, prices, strict=True) if has_prices],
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
        "builds against | limits": [_bars(blame.histogram(k, False)) for k in numbers],
        "most of the variance": [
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


def verdict(spec: SpecResult) -> str:
    return "PASS" if spec.met else _UNDECIDED if spec._is_undecided else "FAIL"


def is_undecided(result: DesignResult) -> bool:
    """Whether its check was cut short before it had found any fault."""
    return all(spec._is_undecided for spec in result.specs)


def _price(spec: SpecResult, price: float) -> str:
    unit = spec._curves.ylabel.unit
    return "tied" if np.isnan(price) else f"{price:.3g}" + f" /{unit}" * bool(unit and price)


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


def _range(part: Part) -> str:
    ends = (("from", part.lower), ("to", part.upper))
    return " ".join(f"{word} {number(end)}" for word, end in ends if np.isfinite(end))


def _mark(part: Part) -> str:
    return "fixed" if part.lower == part.upper else ("", "at upper", "at lower")[part.at_bound]


def _worst_corners(result: DesignResult) -> Table:
    def named(signs: np.ndarray, sign: int) -> str:
        return ", ".join(result._varies.corner[k] for k in np.flatnonzero(signs == sign)) or "none"

    rows = [(spec.name, named(spec._signs, 1), named(spec._signs, -1)) for spec in result.specs]
    return Table(("worst corner", "high", "low"), list(rows))


def _facts(facts: dict[str, Any]) -> Table:
    return Table((), [(name, str(text)) for name, text in facts.items() if text])


@sheet_of.register
def of_yield(result: YieldResult) -> Sheet:
    shares: list[Any] = [*result.specs, result]
    specs = {
        "spec": [*(spec.name for spec in result.specs), "all"],
        "band": [*(band_text(spec._curves) for spec in result.specs), ""],
        "yield": [yield_text(share.value) for share in shares],
        "95 % interval": [" to ".join(map(yield_text, share.interval)) for share in shares],
    }
    every = result._parts + result._varies.others
    is_usual = any(
        _tolerance(own) and not (own.tolerance and own.tolerance.distribution) for own in every
    )
    facts = {
        "builds": f"{result.samples}" + f", {result.distribution}" * is_usual,
        "draws": result._varies.draws,
        "not finite": result.failures,
    }
    tables = {"specs": Table.of(specs), **_spreads(result), "parts": parts_table(result)}
    return Sheet(tables | {"facts": _facts(facts)}, [result.message])


def yield_text(share: float) -> str:
    """With at least two digits of what fails, so that it is 100 % only if nothing does."""
    if not 0.999 < share < 1:
        return percent(share)
    return f"{100 * share:.{int(1 - np.floor(np.log10(100 * (1 - share))))}f} %"


@sheet_of.register
def of_trade_off(curve: TradeOff) -> Sheet:
    results, specs = curve.results, [result.specs[curve._number] for result in curve.results]
    prices = [spec._on_demand.price(spec._number, False) for spec in specs]
    goal = "value" if results[0].objective is None else "objective"
    rows = [
        (
            limit_text(spec._curves, *spec._limits),
            f"{value:.6g}",
            "PASS" if result.met else _UNDECIDED if is_undecided(result) else "FAIL",
            "" if result.status is None else result.status.name,
            "" if np.isnan(price) else _price(spec, price),
            str(result.num_evals),
        )
        for spec, value, result, price in zip(specs, curve.values, results, prices, strict=True)
    ]
    head = (curve.spec, goal, "result", "status", "price", "evaluations")
    return Sheet({"limits": Table(head, list(rows))}, [])
