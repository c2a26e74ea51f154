"""What the design calls return, and their tables."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.results.curves import Curves
from jaxflopt._design.search.effort import Round
from jaxflopt._design.search.plan import Search
from jaxflopt._design.statement.labels import Label, columns, percent
from jaxflopt._problem.status import Status
from jaxflopt._solve.solution import format_tree

_MOST_PARTS = 40  # in a table
_CORNERS = {
    "listed": "all {} were listed",
    "searched": "searched, by slopes and a local search; 2^{} are too many to list",
}


class Part(NamedTuple):
    name: str
    value: float
    relative: float
    absolute: float

    @property
    def tolerance(self) -> str:
        both = [percent(self.relative)] * (self.relative > 0)
        both += [Label.of("").number(self.absolute, 4)] * (self.absolute > 0)
        return " ".join(f"±{text}" for text in both)


@dataclasses.dataclass(frozen=True, eq=False)
class SpecResult:
    """How a design stands against one specification.

    Attributes:
        name: The specification's own, or ``"spec 1"`` and so on.
        band: Its band, or None if it has points.
        margin: Minus its worst weighted violation, so positive if it is met.
        met: Whether the margin is at least 0, but for rounding, at the interior samples too.
        w: The frequency or point at which it is worst, as the response gets it.
        side: Which limit is worst there: ``"upper"`` or ``"lower"``.
        response: The response there.
        corner: Shaped like ``x``: 1 where a variable is at the top of its tolerance there, -1 at
            the bottom, and 0 if it has none. None without tolerances.
        interior_margin: The least margin at samples inside the tolerance box, or None.
        limit: That limit there.
        clearance: The margin in the response's own units: its distance from that limit.
        element: The index of the worst element of an array response, or None.
        hard: Whether the limits had to hold.
    """

    name: str
    band: Any
    margin: float
    met: bool
    w: PyTree
    side: str
    response: float
    corner: PyTree
    interior_margin: float | None
    limit: float
    clearance: float
    element: tuple[int, ...] | None
    hard: bool
    _where: str = dataclasses.field(repr=False)
    _signs: np.ndarray = dataclasses.field(repr=False)
    _curves: Curves = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DesignResult:
    """The result of ``design`` and ``check_design``. Print it for a table of margins.

    Attributes:
        x: The nominal design, shaped like ``x0``. After a failure it is the best one surveyed.
        value: The worst weighted violation over the bands and corners. Negative is margin. Hard
            specifications count only if there are no others.
        met: Whether ``x`` meets every specification and constraint.
        success: Whether the last solve converged and no point of a band is worse than it saw;
            with ``values``, also whether the search was complete. ``check_design`` optimises
            nothing, so there it is False.
        status: A ``Status``; None from ``check_design``.
        message: What happened and what to try.
        violation: The worst violation of ``ineq`` and ``eq``.
        num_evals: The evaluations of the working set, over all solves; or a simulator's calls.
        history: A row for each round: ``value``, ``working_value``, ``evaluations``, ``corners``.
        specs: A ``SpecResult`` for each specification, in order.
        corners_hold: Whether no sample inside the tolerance box is worse than the corners, for any
            specification. None without tolerances.
        corner_method: ``"listed"`` if every corner was surveyed, ``"searched"`` if there were too
            many, and None without tolerances.
        objective: The value of ``objective``, or None.
        search: With ``values``: whether it was ``complete``, its ``nodes``, and the ``bound`` that
            no choice beats. Otherwise None.
        accuracy: With a simulator, how far above the optimum its noise allows the value of a
            success to be, or the objective. Otherwise None.
    """

    x: PyTree
    value: float
    met: bool
    success: bool
    status: Status | None
    message: str
    violation: float
    num_evals: int
    history: tuple[Round, ...]
    specs: tuple[SpecResult, ...]
    corners_hold: bool | None
    corner_method: str | None
    objective: float | None
    search: Search | None
    accuracy: float | None
    _parts: tuple[Part, ...]

    _is_design: ClassVar[bool] = True
    _objective_name: ClassVar[str] = "objective"

    def __repr__(self) -> str:
        toleranced = sum(bool(part.tolerance) for part in self._parts)
        count = 2**toleranced if self.corner_method == "listed" else toleranced
        rows = {
            "status": self.status is not None and self.status.name,
            "met": "yes" if self.met else "no",
            self._objective_name: self.objective is not None and f"{self.objective:.10g}",
            "value": f"{self.value:.10g}",
            "x": format_tree(self.x),
            "violation": self.violation and f"{self.violation:.2g}",
            "corners": self.corner_method and _CORNERS[self.corner_method].format(count),
            "evaluations": self.num_evals,
            "accuracy": self.success and self.accuracy and f"{self.accuracy:.1g}",
        }
        lines = [*self._table(), "", *self._worst_corners()]
        if self.corner_method or self.search:
            lines += [*parts_table(self._parts), ""]
        lines += [*summary(rows), self.message]
        if self.corners_hold:
            lines.append("No sample inside the tolerance box is worse than its corners.")
        return "\n".join(lines)

    def _table(self) -> list[str]:
        rows = [["spec", "band", "result", "margin", "worst at", "limit", "response", "clearance"]]
        for spec in self.specs:
            unit = spec._curves.ylabel
            rows.append(
                [
                    spec.name,
                    band_text(spec._curves),
                    ("PASS" if spec.met else "FAIL") + " (hard)" * spec.hard,
                    f"{spec.margin:.6g}",
                    spec._where,
                    f"{spec.side} {unit.quantity(spec.limit)}",
                    unit.quantity(spec.response),
                    unit.quantity(spec.clearance, 4),
                ]
            )
        if self.corner_method:
            margins = [spec.interior_margin for spec in self.specs]
            texts = ["not tried" if margin is None else f"{margin:.6g}" for margin in margins]
            for row, text in zip(rows, ["interior margin", *texts], strict=True):
                row.append(text)
        return columns(rows)

    def _worst_corners(self) -> list[str]:
        def named(signs: np.ndarray, sign: int) -> str:
            return ", ".join(
                part.name for part, s in zip(self._parts, signs, strict=True) if s == sign
            )

        rows = [
            [spec.name, named(spec._signs, 1) or "none", named(spec._signs, -1) or "none"]
            for spec in self.specs
        ]
        return (
            [*columns([["worst corner", "high", "low"], *rows]), ""] if self.corner_method else []
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ToleranceResult(DesignResult):
    """The result of ``assign_tolerances``: a ``DesignResult`` with two more fields.

    Attributes:
        tolerances: Relative, and shaped like ``x``.
        cost: Of those.
    """

    tolerances: PyTree
    cost: float

    _objective_name: ClassVar[str] = "cost"


@dataclasses.dataclass(frozen=True, eq=False)
class SpecYield:
    """The share of builds that meet one specification, with its 95 % interval."""

    name: str
    value: float
    interval: tuple[float, float]
    _margins: np.ndarray = dataclasses.field(repr=False)  # of the first builds
    _curves: Curves = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class YieldResult:
    """The result of ``estimate_yield`` and ``maximize_yield``. Print it for a table.

    Attributes:
        x: The nominal design.
        value: The share of builds that meet every specification.
        interval: Wilson's 95 % interval for it.
        specs: For each specification, its ``name``, ``value`` and ``interval``.
        samples: The number of builds.
        distribution: ``"uniform"`` or ``"normal"``.
        failures: The builds at which a response was NaN. They count as missing it.
        success: From ``maximize_yield``, whether its last solve converged. Otherwise None.
        message: What happened.
    """

    x: PyTree
    value: float
    interval: tuple[float, float]
    specs: tuple[SpecYield, ...]
    samples: int
    distribution: str
    failures: int
    success: bool | None
    message: str
    _parts: tuple[Part, ...]

    _is_design: ClassVar[bool] = True

    def __repr__(self) -> str:
        def row(name: str, band: str, share: Any) -> list[str]:
            return [name, band, percent(share.value), " to ".join(map(percent, share.interval))]

        rows = [row(spec.name, band_text(spec._curves), spec) for spec in self.specs]
        rows = [["spec", "band", "yield", "95 % interval"], *rows, row("all", "", self)]
        facts = {"builds": f"{self.samples}, {self.distribution}", "not finite": self.failures}
        return "\n".join(
            [*columns(rows), "", *parts_table(self._parts), "", *summary(facts), self.message]
        )


def summary(rows: dict[str, Any]) -> list[str]:
    return [f"{name:12} {text}" for name, text in rows.items() if text]


def band_text(curves: Curves) -> str:
    if not curves.continuous and (count := curves.upper.shape[1]) > 1:
        return f"{count} points"
    ends = [map(axis.label.number, dict.fromkeys(axis.values[[0, -1]])) for axis in curves.axes]
    return ", ".join(" to ".join(texts) for texts in ends)


def parts_table(parts: tuple[Part, ...]) -> list[str]:
    rows = [[part.name, Label.of("").number(part.value), part.tolerance] for part in parts]
    more = [f"and {len(rows) - _MOST_PARTS} more"] * (len(rows) > _MOST_PARTS)
    return [*columns([["part", "value", "tolerance"], *rows[:_MOST_PARTS]]), *more]
