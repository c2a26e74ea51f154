"""Where a result's numbers came from: its conditions, its netlists, and their waveforms."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.labels import Label, function_name
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._external.managed import Managed, Source, Waveform


class Provenance:
    """What takes time is worked out only when it is asked for."""

    def __init__(self, evaluator: Evaluator, z: PyTree) -> None:
        self._subject: Any = evaluator, z
        self.is_simulated = evaluator.simulated
        objective: Any = evaluator.request.options.objective
        self.objective = (
            objective.name if isinstance(objective, Adaptive) else function_name(objective)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no waveforms, since compiled code cannot be pickled."""
        known = {"conditions": self.conditions, "sources": self.sources}
        return vars(self) | known | {"_subject": None}

    @functools.cached_property
    def conditions(self) -> dict[str, dict[str, str]]:
        """For each condition, the text of each value that it sets."""
        conditions = self._subject[0].request.conditions
        return {own.name: _texts(own.args[0]) for own in conditions if own.args}

    @functools.cached_property
    def sources(self) -> list[Source]:
        simulators = (own.simulator.fn for own in self._subject[0].session.ledger.signatures)
        return [own.source() for own in dict.fromkeys(filter(_is_managed, simulators))]

    def waveforms(self, names: Sequence[str | None]) -> dict[str | None, list[Waveform]]:
        """Of the nominal design under the conditions with those names. Each takes one more run of
        each netlist."""
        if not (self._subject and self.sources):
            return {}
        conditions = self._subject[0].request.conditions
        return {
            own.name: list(self._under(place))
            for place, own in enumerate(conditions)
            if own.name in names
        }

    def _under(self, condition: int) -> Iterator[Waveform]:
        evaluator, z = self._subject
        for signature, inputs in evaluator.calls(z, None, condition):
            if _is_managed(simulator := signature.simulator.fn) and np.isfinite(inputs).all():
                yield from simulator.waveforms(*signature.arguments(inputs)[0])


def _is_managed(simulator: object) -> bool:
    return isinstance(simulator, Managed)


def _texts(value: Any) -> dict[str, str]:
    value = getattr(value, "_asdict", lambda: value)()
    entries = value if isinstance(value, Mapping) else {"value": value}
    return {str(key): _text(own) for key, own in entries.items()}


def _text(value: Any) -> str:
    is_array = hasattr(value, "dtype")
    if isinstance(value, bool) or not (is_array or isinstance(value, int | float)):
        return str(value)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        return np.array2string(np.asarray(value), threshold=8, precision=6)
    return Label.of("").number(float(value))
