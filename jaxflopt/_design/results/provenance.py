"""Where a result's numbers came from: its conditions, its netlists, and their waveforms."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.adaptive import Adaptive
from jaxflopt._design.statement.labels import Label, function_name, part_names
from jaxflopt._design.worst_case.evaluator import Evaluator
from jaxflopt._design.worst_case.verification import managed, managed_calls
from jaxflopt._external.managed import Managed, Source, Waveform

_LONGEST = 80  # characters of a value, which may be any object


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
        names = "conditions", "written_values", "sources", "definitions"
        known = {name: getattr(self, name) for name in names}
        return vars(self) | known | {"_subject": None}

    @functools.cached_property
    def conditions(self) -> dict[str, dict[str, str]]:
        """For each condition, the text of each value. One that it leaves out is the netlist's."""
        key_of = str.lower if self._simulators else str  # as a netlist's names ignore case
        given = {
            own.name: {key_of(key): text for key, text in _texts(own.args[0]).items()}
            for own in self._subject[0].request.conditions
            if own.args
        }
        usual = {key: _text(self._usual(key)) for values in given.values() for key in values}
        return {name: usual | values for name, values in given.items()}

    @functools.cached_property
    def written_values(self) -> dict[str, Any]:
        """Of the parts, in the user's own netlists."""
        return {name: self._usual(name) for name in part_names(self._subject[0].request.x0)}

    def _usual(self, key: str) -> Any:
        values = {own.usual_value(key) for own in self._simulators} - {None}
        return values.pop() if len(values) == 1 else "as in the netlist" * bool(self._simulators)

    @functools.cached_property
    def sources(self) -> list[Source]:
        return [own.source() for own in self._simulators]

    @property
    def _simulators(self) -> list[Managed]:
        signatures = self._subject[0].session.ledger.signatures
        return list(dict.fromkeys(filter(None, map(managed, signatures))))

    @functools.cached_property
    def definitions(self) -> list[str]:
        """How each spec is measured, as far as that is known."""
        responses = (spec.response for spec in self._subject[0].request.specs)
        return [own.definition if isinstance(own, Adaptive) else "" for own in responses]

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
        for signature, inputs in managed_calls(evaluator.calls(z, None, condition)):
            for found in managed(signature).waveforms(*signature.arguments(inputs)[0]):
                yield from (found._replace(result=own) for own in self._specs_of(found.result))

    def _specs_of(self, result: str) -> list[str]:
        """The names of the specs on that result of a simulator; or if there are none, its own."""
        specs = (
            own for own in self._subject[0].request.specs if isinstance(own.response, Adaptive)
        )
        return [own.name for own in specs if own.response.name == result] or [result]


def _texts(value: Any) -> dict[str, str]:
    value = getattr(value, "_asdict", lambda: value)()
    entries = value if isinstance(value, Mapping) else {"value": value}
    return {str(key): _text(own) for key, own in entries.items()}


def _text(value: Any) -> str:
    is_array = hasattr(value, "dtype")
    if isinstance(value, bool) or not (is_array or isinstance(value, int | float)):
        return f"{value!s:.{_LONGEST}}"
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        return np.array2string(np.asarray(value), threshold=8, precision=6)
    return Label.of("").number(float(value))
