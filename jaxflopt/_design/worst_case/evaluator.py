"""The user's functions in a request, traced and ready to be evaluated at any design."""

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from jaxflopt._core.arrays import irregular
from jaxflopt._core.types import PyTree
from jaxflopt._design.statement import labels
from jaxflopt._design.statement.request import Request
from jaxflopt._design.statement.variables import flat, nominal
from jaxflopt._design.worst_case import admission
from jaxflopt._design.worst_case.allowance import FOR_JAX, FOR_SIMULATORS
from jaxflopt._design.worst_case.box import Box
from jaxflopt._design.worst_case.goals import Goals
from jaxflopt._design.worst_case.response import Response
from jaxflopt._external.managed import Fidelity, Managed, Varying
from jaxflopt._external.oracle import Calls, FromLedger, Oracle, distinct
from jaxflopt._external.session import Session, Spent
from jaxflopt._simulated.restarts import NO_MODELS
from jaxflopt._solve.progress import Report

_RECENT = 8  # points whose calls are remembered
_NUDGE = 0.01  # of each variable, so that no two are equal by chance
_HELD = (
    "{} were held at their means, so mismatch is not counted. For a design that yields, give sigma."
)
_NOTHING_DRAWN = (
    "sigma has no effect, since nothing is drawn: a tolerance is taken at its corners, unless it "
    "is a Tolerance with a distribution."
)

Item = TypeVar("Item")


class Evaluator:
    """A ``Response`` for each case; the objective and the constraints; and the corners."""

    def __init__(
        self,
        request: Request,
        session: Session | None = None,
        report: Report | None = None,
        earlier: "Evaluator | None" = None,
    ) -> None:
        """One that shares the ``report`` of another runs within that. An ``earlier`` one, whose
        request differs only in limits and start, shares its compiled code."""
        self.request, self.session = request, session or Session()
        self.session.fidelity = request.options.fidelity
        ledger, self._is_outermost = self.session.ledger, report is None
        self.report = report or Report(request.options.progress, lambda: len(ledger.results))
        self.oracle: Oracle = self.session
        self._ledger, self._recent = FromLedger(self.session), dict[Any, Calls]()
        self._repeating: set[int] = set()
        # Only their traces show which netlists the responses run, and so all that varies.
        traced = [own.plain for own in earlier.responses] if earlier else self._responses([])
        self.netlists: list[Varying] = earlier.netlists if earlier else _netlists(self.session)
        self.request = request = request.with_variation(self.netlists)
        _check_variation(request)
        self.responses: list[Response] = (
            self._responses(traced) if earlier or self.netlists else traced
        )
        if request.options.sigma and request.variation.num_random:
            self.responses = self._responses(earlier.responses if earlier else [], self.responses)
        self.study: Any = earlier and earlier.study  # of its worst-case points, once there is one
        self.goals: Goals = earlier.goals if earlier else Goals(request, self.session)
        self.version = [*(response.version for response in self.responses), *self.goals.version]
        swept = any(response.simulated for response in self.responses)
        self.simulated = swept or self.goals.simulated
        if swept:
            _refuse_fractions(request)
        self.allowance = FOR_SIMULATORS if self.simulated else FOR_JAX
        # The objective and the constraints are not taken at the corners.
        most_listed = (FOR_SIMULATORS if swept else FOR_JAX).listed_parts
        samples = sum(len(response.domain.grid) for response in self.responses)
        self.box = Box(request.variation, samples, most_listed)
        # An optimum rests on up to one more peak than there are variables; others need room too.
        self.num_peaks = (2 * request.num_parts + 12) * (2 if self.box.count > 1 else 1)

    def _responses(self, earlier: list[Response], plain: Sequence[Response] = ()) -> list[Response]:
        request, session, found = self.request, self.session, []
        twins = {admission.key(request, own.case): own for own in earlier}
        admitted = {admission.key(request, own.case): own.admitted for own in plain or earlier}
        admitted = admitted or admission.admitted(request, session)
        for case, own in itertools.zip_longest(request.cases, plain):
            key = admission.key(request, case)
            twins[key] = Response(case, request, session, admitted[key], twins.get(key), own)
            found.append(twins[key])
        return found

    @property
    def remarks(self) -> list[str]:
        """Sentences on what was asked, for the message of a result."""
        request, variation, options = self.request, self.request.variation, self.request.options
        are_drawn = bool(options.sigma or options.distribution)
        varies = variation.relative > 0
        toleranced = [
            *itertools.compress([*labels.part_names(request.x0), *variation.others], varies)
        ]
        found = [own for netlist in self.netlists for own in netlist.remarks(toleranced, are_drawn)]
        whose = "The netlist's own random draws" if variation.netlist_draws else "The draws"
        found += [_HELD.format(whose)] * (variation.num_draws > 0 and not are_drawn)
        found += [_NOTHING_DRAWN] * bool(options.sigma and not variation.num_random)
        return list(dict.fromkeys([*request.remarks, *found]))

    def note_moving(self, models: Any, z: PyTree) -> None:
        """Tell the models of the inputs that a tolerance moves, though no variable does."""
        variation = self.request.variation
        if variation.others:
            count = variation.size or len(variation.quantities)
            builds = np.zeros((1, count)), irregular(count, float)[None]
            touches = (functools.partial(Evaluator.touch, z=z, deviates=own) for own in builds)
            models.note_moving(*map(self._calls_of, touches))

    def on(self, oracle: Oracle) -> "Evaluator":
        """The same, with any simulators answered by that oracle. By default they are run."""
        other = copy.copy(self)
        other.oracle, other.goals = oracle, self.goals.on(oracle)
        other.responses = [response.on(oracle) for response in self.responses]
        return other

    def like(self, request: Request) -> "Evaluator":
        """One within this, for a request that differs only in its numbers."""
        other = Evaluator(request, self.session, self.report, self)
        other.box = self.box
        other._begin()
        return other

    def at(self, fidelity: Fidelity, z: PyTree) -> "Evaluator":
        """One that takes over from this, within its budget. It is adapted at ``z``."""
        request = self.request.adapted(nominal(z), fidelity)
        self.session.steps = None  # which were measured on other outputs
        other = Evaluator(
            request._replace(options=request.options._replace(explore=False)),
            self.session,
            self.report,
        )
        other._begin()
        return other

    def aside(self, fidelity: Fidelity, z: PyTree) -> "Evaluator":
        """One for a look at ``z`` alone, with a session of its own and the same corners."""
        request = self.request.adapted(nominal(z), fidelity)
        request = request._replace(variables=request.variables._replace(start=z))
        other = Evaluator(request, report=self.report)
        other.box = self.box
        other._begin()
        return other

    def show(self, text: str) -> None:
        """Beside the count of a simulator's runs, on the line of progress."""
        if self.simulated:
            self.report.state(text)

    def by_spec(self, items: Sequence[Item]) -> list[list[Item]]:
        """From one for each case."""
        groups: list[list[Item]] = [[] for _ in self.request.specs]
        for response, item in zip(self.responses, items, strict=True):
            groups[response.case.number].append(item)
        return groups

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within the budget, if it is one of calls. It begins with a look at the start."""
        budget = self.request.options.max_evals
        with self.session.within(math.inf if budget is None else budget):
            try:
                if self.simulated:
                    self.session.ledger.on_change = self.report.refresh
                    self.report.refresh()
                self._begin()
                if self.simulated and self.request.options.explore and not self.suits_models:
                    raise TypeError(NO_MODELS)
                yield
            except Spent:
                raise ValueError(
                    f"max_evals is {budget}, which is too few calls even to check the start"
                ) from None
            finally:
                if self._is_outermost:
                    self.report.close()
                    self.session.ledger.on_change = lambda: None

    def _begin(self) -> None:
        """The first condition shows any mistake in a response. The rest can go side by side."""
        z, groups = self.request.variables.start, self.by_spec(self.responses)
        for first, *_ in groups:
            first.begin(z, self._ledger)
        self._repeating = self._find_repeating() if self.simulated else set()
        self.side_by_side(lambda own: own.touch(z))
        for _, *others in groups:
            for response in others:
                response.begin(z, self._ledger)

    def _find_repeating(self) -> set[int]:
        """The cases that make only calls which an earlier one makes under the same condition, as
        all the measurements of one netlist do. They are compared at a point of no special kind."""
        variables, variation = self.request.variables, self.request.variation
        z = flat(variables.start)
        z = variables.tree(z + _NUDGE * irregular(len(z), z.dtype) * np.where(z != 0, z, 1))
        seen, found = set[tuple[Any, ...]](), set()
        for place, response in enumerate(self.responses):
            scan = lambda own, r=response: r.on(own).scan(z, variation.nominal())  # noqa: E731
            calls = self._ledger.calls_of(scan) if response.simulated else []
            keys = {(response.case.condition, own, inputs.tobytes()) for own, inputs in calls}
            is_chained = any(np.isnan(inputs).any() for _, inputs in calls)
            found |= {place} if keys <= seen and not is_chained else set()
            seen |= keys
        return found

    def side_by_side(self, evaluate: Callable[["Evaluator"], object]) -> None:
        """Make together the calls that ``evaluate`` would make one condition at a time."""
        if self.simulated and len(self.request.conditions) > 1 and self.oracle.is_simulating:
            calls = self._calls_of(evaluate)  # NaN where one simulator waits for another
            self.session.simulate([call for call in calls if not np.isnan(call[1]).any()])

    def _calls_of(self, evaluate: Callable[["Evaluator"], object]) -> Calls:
        return self._ledger.calls_of(lambda oracle: evaluate(self.on(oracle)))

    def touch(
        self, z: PyTree, deviates: np.ndarray | None = None, condition: int | None = None
    ) -> None:
        """Make every call that these builds of a design need; by default the nominal one, under
        every condition."""
        deviates = self.request.variation.nominal() if deviates is None else deviates
        for place, response in enumerate(self.responses):
            is_wanted = len(deviates) and condition in (None, response.case.condition)
            if response.simulated and is_wanted and place not in self._repeating:
                response.scan(z, deviates)
        self.goals.rows(z, condition)

    def touch_mean(self, z: PyTree) -> None:
        """The first call with a netlist's draws must not fail, since it shows what they give."""
        self.touch(z, np.zeros((1, len(self.request.variation.quantities))))

    def calls(
        self, z: PyTree, deviates: np.ndarray | None = None, condition: int | None = None
    ) -> Calls:
        """Those, without making them. A search asks often about its last few points."""
        key = flat(z).tobytes(), None if deviates is None else deviates.tobytes(), condition
        if (found := self._recent.pop(key, None)) is None:
            found = distinct(self._calls_of(lambda own: own.touch(z, deviates, condition)))
        self._recent = dict(
            [*self._recent.items(), (key, found)][-_RECENT * len(self.request.conditions) :]
        )
        return found

    @functools.cached_property
    def _calls(self) -> Calls:
        return self.calls(self.request.variables.start)

    @property
    def calls_per_build(self) -> int:
        return len(self._calls) if self.simulated else 0

    @property
    def suits_models(self) -> bool:
        """A peak between the samples would be a call that no model stands for."""
        costly = any(r.is_costly and r.domain.is_continuous for r in self.responses)
        if not self.simulated or costly or self.request.options.method is not None:
            return False
        return not any(signature.simulator.jacobian for signature, _ in self._calls)


def _netlists(session: Session) -> list[Varying]:
    return [
        function.varying(*own.arguments(np.zeros(sum(own.inputs.sizes)))[0])
        for own in session.ledger.outputs
        for function in [cast(object, own.simulator.fn)]
        if isinstance(function, Managed)
    ]


def _check_variation(request: Request) -> None:
    options, advice = request.options, "give tolerances, abs_tolerances or draws"
    if not request.variation.quantities and (options.sigma or options.distribution):
        raise ValueError(
            f"{'sigma' if options.sigma else 'a yield'} needs parts that vary: {advice} to this "
            "call, since none are taken from an earlier result. For a foundry's mismatch, choose "
            "the section of its library that has it, such as tt_mm"
        )


def _refuse_fractions(request: Request) -> None:
    """A tolerance would give a simulator a fraction of a whole step."""
    variation = request.variation
    for part, step in enumerate(request.variables.whole_steps[: request.num_parts]):
        if step and max(variation.own[part], variation.lots[part]) >= 0:
            raise ValueError(
                f"{labels.part_names(request.x0)[part]} has a step of {step:g}, so the simulator "
                "gets only whole numbers for it, and it cannot have a tolerance; name the other "
                "parts in tolerances, or list this one's values in place of its step"
            )
