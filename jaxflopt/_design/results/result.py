"""What the design calls return."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.results.blame import Blame
from jaxflopt._design.results.curves import Curves
from jaxflopt._design.results.on_demand import OnDemand
from jaxflopt._design.results.provenance import Provenance
from jaxflopt._design.results.sheet import sheet_of
from jaxflopt._design.search.budget import Round
from jaxflopt._design.search.plan import Search
from jaxflopt._design.statement.tolerance import Tolerance
from jaxflopt._design.statement.variables import flat
from jaxflopt._problem.status import Status
from jaxflopt._solve.layout import unravel


class Part(NamedTuple):
    name: str
    value: float
    relative: float  # tolerance
    absolute: float
    start: float
    lower: float
    upper: float
    at_bound: int
    tolerance: Tolerance | None = None  # if it was given as one


class Varies(NamedTuple):
    """What varies, beside the parts of x."""

    others: tuple[Part, ...]  # of a netlist
    corner: tuple[str, ...]  # the name of each deviate of one
    draws: int
    sigma: float | None


class Under(NamedTuple):
    """A spec under one condition, where it is worst."""

    response: float
    is_missed: bool


class _Shown:
    """As its data sheet."""

    def __repr__(self) -> str:
        return sheet_of(self).text()

    def _repr_html_(self) -> str:
        return sheet_of(self).html()


class _Blamed:
    """A simulator is run for these if the call has not needed them: about once for each draw."""

    _blame: Blame
    _number: int

    @property
    def sigma(self) -> float | None:
        """The distance, in standard deviations, to the nearest draws at which it fails. If it fails
        at their mean, it is minus that to the nearest at which it passes. None if nothing is drawn.
        """
        return self._blame.sigma(self._number, True)

    @property
    def contributions(self) -> dict[str, float]:
        """The shares of its variance where it is nearest to failing, from the greatest down: by
        toleranced part, by lot, and by draw or device."""
        return self._blame.contributions(self._number, True) or {}


@dataclasses.dataclass(frozen=True, eq=False)
class SpecResult(_Blamed):
    """How a design stands against one specification.

    Attributes:
        name: The specification's own, or ``"spec 1"`` and so on.
        band: Its band, or None if it has points.
        margin: Minus its worst weighted violation, so positive if it is met.
        met: Whether the margin is at least 0, but for rounding, at the interior samples too.
            False if the budget ended before the check of the corners did.
        w: The frequency or point at which it is worst, as the response gets it.
        side: Which limit is worst there: ``"upper"`` or ``"lower"``.
        response: The response there.
        corner: Shaped like ``x``: 1 where a variable is at the top of its tolerance there, -1 at
            the bottom, and 0 if it has none. None without tolerances.
        interior_margin: The least margin of the builds that were tried inside the tolerances.
        limit: That limit there.
        clearance: The margin in the response's own units: its distance from that limit.
        element: The index of the worst element of an array response, or None.
        hard: Whether the limits had to hold.
        condition: The name of the condition under which it is worst, or None.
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
    condition: str | None
    _is_undecided: bool = dataclasses.field(repr=False)  # no fault yet, in an unfinished check
    _under: dict[str | None, Under] = dataclasses.field(repr=False)  # each of its conditions
    _where: str = dataclasses.field(repr=False)
    _limits: tuple[float, float] = dataclasses.field(repr=False)  # lower and upper, there
    _signs: np.ndarray = dataclasses.field(repr=False)
    _curves: Curves = dataclasses.field(repr=False)
    _on_demand: OnDemand = dataclasses.field(repr=False)
    _blame: Blame = dataclasses.field(repr=False)
    _number: int = dataclasses.field(repr=False)
    _x: PyTree = dataclasses.field(repr=False)

    @property
    def _is_fit(self) -> bool:
        """A target is not expected to be hit, unless it is hard. What is left is its residual."""
        return self._curves.is_target and not self.hard and bool(np.isfinite(self.margin))

    @property
    def price(self) -> float:
        """The fall of the design's ``value``, or objective, for each unit by which these limits
        are eased. NaN if there is none, and the printed result says why."""
        return self._on_demand.price(self._number, True)

    @property
    def sensitivities(self) -> PyTree:
        """Shaped like ``x``: the change of the response, where it is worst, for each 1 % added to
        a part. A simulator is run again if the runs so far do not show them well enough."""
        return self._sensitivities(True)

    def _sensitivities(self, may_simulate: bool) -> PyTree:
        found = self._on_demand.sensitivities(self._number, may_simulate)
        return unravel(self._x, np.nan * flat(self._x) if found is None else found.copy())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DesignResult(_Shown):
    """The result of ``design`` and ``check_design``. Print it for a table of margins.

    Attributes:
        x: The nominal design, shaped like ``x0``. After a failure it is the best one checked.
        value: The worst weighted violation over the bands and corners. Negative is margin. Hard
            specifications count only if there are no others.
        met: Whether ``x`` meets every specification and constraint, in a check that was finished.
        success: Whether no nearby design is better, which need not mean that this one is ``met``;
            with ``values``, also whether the search was complete. ``check_design`` optimises
            nothing, so there it is False.
        status: A ``Status``; None from ``check_design``.
        message: What happened and what to try.
        violation: The worst violation of ``ineq`` and ``eq``.
        num_evals: The runs of a simulator, or without one, the evaluations in all the solves.
        history: A row for each round: ``value``, ``working_value``, ``evaluations``, ``corners``.
        specs: A ``SpecResult`` for each specification, in order.
        corners_hold: Whether no build that was tried inside the tolerances is worse than the
            corners. None without tolerances.
        corner_method: ``"listed"`` if every corner was checked, ``"searched"`` if there were too
            many, and None without tolerances.
        objective: The value of ``objective``, or None.
        search: With ``values``: whether it was ``complete``, its ``nodes``, and the ``bound`` that
            no choice beats. Otherwise None.
        accuracy: With a simulator, how far above the optimum its noise allows the value of a
            success to be, or the objective. Otherwise None.
        at_bounds: Shaped like ``x``: -1 for a part at its lower bound, 1 at its upper, or else 0.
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
    at_bounds: PyTree
    _parts: tuple[Part, ...]
    _varies: Varies = dataclasses.field(kw_only=True)
    _provenance: Provenance = dataclasses.field(kw_only=True)
    _is_feasible: bool = dataclasses.field(kw_only=True)  # whether ``ineq`` and ``eq`` hold
    # Whether the search went far enough for the advice to ease a spec that is missed.
    _may_ease: bool = dataclasses.field(default=True, kw_only=True)

    _is_design: ClassVar[bool] = True
    _objective_name: ClassVar[str] = "objective"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ToleranceResult(DesignResult):
    """The result of ``assign_tolerances``: a ``DesignResult`` with two more fields.

    Attributes:
        tolerances: Relative, and shaped like ``x``. One that was on sale as a ``Tolerance`` is
            that.
        cost: Of those.
    """

    tolerances: PyTree
    cost: float

    _objective_name: ClassVar[str] = "cost"


@dataclasses.dataclass(frozen=True, eq=False)
class SpecYield(_Blamed):
    """The share of builds that meet one specification, with its 95 % interval."""

    name: str
    value: float
    interval: tuple[float, float]
    _margins: np.ndarray = dataclasses.field(repr=False)  # of the first builds
    _curves: Curves = dataclasses.field(repr=False)
    _blame: Blame = dataclasses.field(repr=False)
    _number: int = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class YieldResult(_Shown):
    """The result of ``estimate_yield`` and ``maximize_yield``. Print it for a table.

    Attributes:
        x: The nominal design.
        value: The share of builds that meet every specification.
        interval: The 95 % interval for it: Wilson's, unless failures were rare.
        specs: For each specification, its ``name``, ``value``, ``interval``, ``sigma`` and
            ``contributions``.
        samples: The number of builds.
        distribution: The name of that of the call, such as ``"uniform"``.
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
    _varies: Varies
    _provenance: Provenance

    _is_design: ClassVar[bool] = True


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TradeOff(_Shown):
    """The result of ``trade_off``. Print it for a table.

    Attributes:
        spec: The name of the specification whose limit was changed.
        limits: As they were given.
        values: The objective of each design if there is one, and otherwise its ``value``. Whether
            that design meets its limits, ``results`` says.
        results: A ``DesignResult`` for each limit.
    """

    spec: str
    limits: np.ndarray
    values: np.ndarray
    results: tuple[DesignResult, ...]
    _number: int  # of that specification
