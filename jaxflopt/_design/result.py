"""What a design returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._design.exchange import Round
from jaxflopt._problem.status import Status
from jaxflopt._solve.solution import format_tree


class Curves(NamedTuple):
    """A specification on its grid, for plots."""

    w: np.ndarray
    nominal: np.ndarray
    least: np.ndarray  # over the corners
    greatest: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    active_w: np.ndarray  # of the peaks that set the design's value
    active_response: np.ndarray
    log: bool


@dataclasses.dataclass(frozen=True, eq=False)
class SpecResult:
    """How a design stands against one specification.

    Attributes:
        name: The specification's own, or ``"spec 1"`` and so on.
        band: Its band.
        margin: Minus its worst weighted violation, so positive if it is met.
        met: Whether the margin is at least 0, but for rounding, at the interior samples too.
        w: The frequency at which it is worst.
        side: Which limit is worst there: ``"upper"`` or ``"lower"``.
        response: The response there.
        corner: Shaped like ``x``: 1 where a variable is at the top of its tolerance there, -1 at
            the bottom, and 0 if it has none. None without tolerances.
        interior_margin: The least margin at samples inside the tolerance box, or None.
    """

    name: str
    band: tuple[float, float]
    margin: float
    met: bool
    w: float
    side: str
    response: float
    corner: Any
    interior_margin: float | None
    _corner_text: str = dataclasses.field(repr=False)
    _curves: Curves = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DesignResult:
    """The result of ``design``. Print it for a table of margins.

    Attributes:
        x: The nominal design, shaped like ``x0``. After a failure it is the best one surveyed.
        value: The worst weighted violation over the bands and corners. Negative is margin.
        met: Whether ``x`` meets every specification and constraint.
        success: Whether the last solve converged and no point of a band is worse than it saw.
        status: A ``Status``.
        message: What happened and what to try.
        violation: The worst violation of ``ineq`` and ``eq``.
        num_evals: The evaluations of the working set, over all solves.
        history: A row for each round: ``value``, ``working_value``, ``evaluations``, ``corners``.
        specs: A ``SpecResult`` for each specification, in order.
        corners_hold: Whether no sample inside the tolerance box is worse than the corners, for any
            specification. None without tolerances.
    """

    x: Any
    value: float
    met: bool
    success: bool
    status: Status
    message: str
    violation: float
    num_evals: int
    history: tuple[Round, ...]
    specs: tuple[SpecResult, ...]
    corners_hold: bool | None

    def __repr__(self) -> str:
        rows = {
            "status": self.status.name,
            "met": "yes" if self.met else "no",
            "value": f"{self.value:.10g}",
            "x": format_tree(self.x),
            **({"violation": f"{self.violation:.2g}"} if self.violation else {}),
            "evaluations": self.num_evals,
        }
        summary = [f"{name:12} {text}" for name, text in rows.items()]
        notes = ["No sample inside the tolerance box is worse than its corners."]
        return "\n".join(
            [*self._table(), "", *summary, self.message, *(notes if self.corners_hold else [])]
        )

    def _table(self) -> list[str]:
        rows = [["spec", "band", "result", "margin", "worst at", "limit", "response"]]
        rows += [
            [
                spec.name,
                " to ".join(f"{end:.6g}" for end in dict.fromkeys(spec.band)),
                "PASS" if spec.met else "FAIL",
                f"{spec.margin:.6g}",
                f"{spec.w:.6g}",
                spec.side,
                f"{spec.response:.6g}",
            ]
            for spec in self.specs
        ]
        if self.corners_hold is not None:
            rows[0] += ["corner", "interior margin"]
            for row, spec in zip(rows[1:], self.specs, strict=True):
                row += [spec._corner_text, f"{spec.interior_margin:.6g}"]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
