"""A second look at a simulated design, as a sceptical designer would take.

A search finds whatever its simulator gets wrong, such as a resonance that falls between two points
of a sweep. So its answer is run again as the user would run it, and on finer sweeps. These few runs
are outside the budget, since a design that has used it all up must be checked too.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.worst_case import survey as _survey
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.judge import Candidate, Judge
from jaxflopt._external.managed import Fidelity, Managed, Verdict
from jaxflopt._external.oracle import Calls
from jaxflopt._external.session import Session
from jaxflopt._external.signature import Signature

_FINEST = 3  # level; a sweep then has some hundreds of times the points that the user gave it
_MATERIAL = 0.1  # of a margin or a violation: a finer sweep that takes less off it changes nothing
_CORNERS = 3  # of each case, the worst, that are run on the finer sweep
_STEP = 1.05  # by which a part is multiplied, to see whether it does anything

_SENTENCES = {
    Verdict.RANDOM: "The simulator gives other results each time, so these may be lucky ones.",
    Verdict.DIFFERENT: "The netlist as it would be written gives other results than these.",
}
_NOT_FINER = "A check on a finer sweep gave no result, so a peak may lie between two points."
_REFINED = (
    "The netlist's own sweep is too coarse to show the worst of {names}, so these results are from "
    "a finer one. Give it more points, or smaller time steps."
)


class Doubt(NamedTuple):
    """What the second look has found."""

    remarks: list[str]
    fidelity: Fidelity | None = None  # at which the design should be done again
    finer: tuple[Judge, Candidate] | None = None  # the design on the finer sweep, if that differs
    is_sound: bool = True


def can_verify(evaluator: Evaluator) -> bool:
    return evaluator.simulated and any(map(managed, evaluator.session.ledger.signatures))


def second_look(
    judge: Judge, found: Candidate, as_written: bool, is_nominal: bool = False
) -> Doubt:
    """Unless it is wanted ``as_written``, a run is repeated only if a library was cut down."""
    evaluator, fidelity = judge.evaluator, judge.evaluator.request.options.fidelity
    if not (can_verify(evaluator) and found.finite):
        return Doubt([])
    aside = evaluator.session.aside()
    worst = evaluator.responses[int(np.argmax(found.values))].case.condition
    calls = managed_calls(evaluator.calls(found.z, None, worst) + evaluator.calls(found.z))
    verdicts = set()
    for signature, inputs in {call[0].simulator: call for call in reversed(calls)}.values():
        (result,) = aside.results([(signature, inputs, False)])
        args = signature.arguments(inputs)[0]
        verdicts.add(managed(signature).verify(*args, result=result, always=as_written))
    remarks = [_SENTENCES[own] for own in _SENTENCES if own in verdicts]
    if Verdict.NEEDS_WHOLE in verdicts:
        return Doubt(remarks, fidelity._replace(is_whole=True))
    doubt = Doubt(remarks, is_sound=Verdict.DIFFERENT not in verdicts)
    is_swept = any(managed(own).is_swept(*own.arguments(inputs)[0]) for own, inputs in calls)
    if not is_swept or fidelity.level == _FINEST:
        return doubt
    return _on_finer_sweeps(judge, found, is_nominal, doubt)


def settled(
    evaluator: Evaluator, judged: Callable[[Evaluator], tuple[Judge, Candidate]], is_nominal: bool
) -> tuple[Judge, Candidate, str]:
    """For a design that is only checked: at the fidelity that it needs, with sentences on that."""
    remarks: list[str] = []
    while True:
        judge, found = judged(evaluator)
        evaluator = judge.evaluator
        doubt = second_look(judge, found, as_written=False, is_nominal=is_nominal)
        remarks += doubt.remarks
        if doubt.fidelity is None:
            return judge, found, sentences(evaluator, found, remarks)
        evaluator = evaluator.at(doubt.fidelity, found.z)


def sentences(evaluator: Evaluator, found: Candidate, remarks: list[str]) -> str:
    """All that the user should know of the runs, to follow a message."""
    remarks = [*evaluator.remarks, *remarks]
    if can_verify(evaluator):
        for signature, inputs in managed_calls(evaluator.calls(found.z)):
            remarks += managed(signature).remarks(*signature.arguments(inputs)[0])
        if found.finite:
            remarks += _on_equal_conditions(evaluator, found)
            remarks += _on_idle_parts(evaluator, found, " ".join(remarks))
    return "".join(f" {own}" for own in dict.fromkeys(remarks))


def _on_finer_sweeps(judge: Judge, found: Candidate, is_nominal: bool, doubt: Doubt) -> Doubt:
    evaluator, request = judge.evaluator, judge.evaluator.request
    fidelity = request.options.fidelity._replace(level=request.options.fidelity.level + 1)
    corners = [np.array([*dict.fromkeys(own.peaks.corner)][:_CORNERS]) for own in found.surveys]
    deviates = evaluator.box.centre if is_nominal else evaluator.box.deviates
    try:
        finer = Judge(evaluator.aside(fidelity, found.z), judge.aim)
        again = finer.over(corners, deviates, found.z, found.feasible)
    except ValueError:  # ngspice fails on it
        return doubt._replace(remarks=[*doubt.remarks, _NOT_FINER])
    names = []
    for response, coarse, fine in zip(
        evaluator.responses, found.surveys, again.values, strict=True
    ):
        # A function of the user's may read a transient, whose precision is the least.
        own = response.spec.response
        precision = own.precision if isinstance(own, Adaptive) else 1e-3
        size = coarse.spread + _survey.magnitude(response, coarse.peaks)
        if fine - coarse.value > max(precision * size, _MATERIAL * abs(coarse.value)):
            names.append(repr(response.spec.name))
    if not names:
        return doubt._replace(remarks=doubt.remarks + [_NOT_FINER] * (not again.finite))
    remark = _REFINED.format(names=" and ".join(dict.fromkeys(names)))
    return Doubt([*doubt.remarks, remark], fidelity, (finer, again), doubt.is_sound)


def _on_equal_conditions(evaluator: Evaluator, found: Candidate) -> Iterator[str]:
    seen: dict[tuple[bytes, ...], tuple[Any, list[Any]]] = {}
    for place, condition in enumerate(evaluator.request.conditions):
        calls = managed_calls(evaluator.calls(found.z, None, place))
        results = [evaluator.session.lookup(*call) for call in calls]
        if calls and not any(own is None for own in results):
            asked = [(signature, inputs.tobytes()) for signature, inputs in calls]
            key = tuple(np.asarray(own).tobytes() for own in results)
            first, its_calls = seen.setdefault(key, (condition.name, asked))
            if its_calls != asked:
                yield (
                    f"The conditions {first!r} and {condition.name!r} give the same results in "
                    "every digit, so what differs between them has no effect."
                )


def _on_idle_parts(evaluator: Evaluator, found: Candidate, said: str) -> Iterator[str]:
    """A part is suspected if two runs that differ in it have had the same results."""
    session, suspects = evaluator.session, dict[str, None]()
    firsts: dict[tuple[Signature, bytes], np.ndarray] = {}
    for signature, inputs, outputs in session.made(0):
        if managed(signature) and np.isfinite(outputs).any():
            differs = inputs != firsts.setdefault((signature, outputs.tobytes()), inputs)
            if differs.sum() == 1:
                suspects |= dict.fromkeys(
                    itertools.compress(_part_names(signature, inputs), differs)
                )
    calls, aside = managed_calls(evaluator.calls(found.z)), session.aside()
    for name in (own for own in suspects if f"{own} has no effect" not in said):
        if all(_is_idle(aside, name, *call) for call in calls):
            yield f"{name} has no effect on any result that the simulator is asked for."


def _is_idle(session: Session, name: str, signature: Signature, inputs: np.ndarray) -> bool:
    if name not in (names := _part_names(signature, inputs)):
        return True
    place, moved = names.index(name), inputs.copy()
    moved[place] = inputs[place] * _STEP or _STEP - 1
    here, there = session.results([(signature, own, False) for own in (inputs, moved)])
    return np.array_equal(here, there, equal_nan=True)


def _part_names(signature: Signature, inputs: np.ndarray) -> list[str]:
    return managed(signature).part_names(*signature.arguments(inputs)[0])


def managed(signature: Signature) -> Any:
    """Its simulator if that is ``Managed``, as ngspice's runner is; otherwise None."""
    function: object = signature.simulator.fn
    return function if isinstance(function, Managed) else None


def managed_calls(calls: Calls) -> Calls:
    """Those of such simulators, less any with an input that is not finite."""
    return [call for call in calls if managed(call[0]) and np.isfinite(call[1]).all()]
