"""The responses of a circuit: as the user gets them, and as they are fitted to a design."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxflopt._core.types import PyTree
from jaxflopt._design.statement.adaptive import Adaptive, Job
from jaxflopt._design.statement.spec import Spec, is_measurement
from jaxflopt._external.managed import Fidelity
from jaxflopt.spice import _asking, _names
from jaxflopt.spice._asking import Asking
from jaxflopt.spice._bench import Bench, current_fidelity, is_tracing
from jaxflopt.spice._reading import expressions
from jaxflopt.spice._results.checks import NotGiven
from jaxflopt.spice._results.output import names_in
from jaxflopt.spice._results.quantities import Quantity, scale_label, unit_of
from jaxflopt.spice._results.queries import Query
from jaxflopt.spice._running.settings import Condition, inputs_of, read_condition, read_parts

_OF_TRANSIENT = 1e-3  # ngspice's own tolerance, within which the choice of time steps shows


class Probe(Adaptive):
    """``probe(x)`` for a number, and ``probe(x, w)`` for a trace. A condition may follow."""

    def __init__(
        self, circuit: Sequence[Bench], benches: Sequence[Bench], quantity: Quantity
    ) -> None:
        """It is sought in those ``benches`` of the ``circuit``."""
        self.circuit, self.benches, self.quantity = circuit, benches, quantity
        for bench in benches:
            bench.formula(quantity)  # so that the first survey has it

    @property
    def may_have_draws(self) -> bool:  # type: ignore[override]
        return any(bench.draws.shapes for bench in self.benches)

    def __repr__(self) -> str:
        names = ", ".join(bench.netlist.path.name for bench in self.benches)
        return f"{names}[{self.quantity.name!r}]"

    def __call__(self, x: PyTree, *rest: PyTree) -> Array:
        points = rest[:-1] if rest and isinstance(rest[-1], Mapping | str | None) else rest
        x, condition = read_parts(x), read_condition(rest[-1] if rest[len(points) :] else None)
        _names.check(self.circuit, _names.neighbours(self.circuit), x, condition)
        if len(points) > 1:
            raise self._not_a_condition(points[-1])
        outputs = []

        def query_of(bench: Bench, quantity: Quantity, must_work: bool) -> Query:
            formula = bench.formula(quantity)
            outputs.append(output := bench.output_for(formula, x, condition, must_work))
            if not points or output is None or (output.has_aborted and not formula.traces(output)):
                return _asking.for_number(bench, formula, output)
            if not formula.traces(output) and formula.number(output) is not None:
                raise self._not_a_condition(points[0])
            w = None if isinstance(points[0], jax.core.Tracer) else points[0]
            is_fixed = not is_tracing(x, condition) or _asking.has_fixed_sweeps(
                bench, x, [condition]
            )
            return _asking.for_call(bench, formula, output, w, is_fixed)

        askings = self.askings(query_of, is_number=not points)
        if None in outputs and not is_tracing(x, condition):
            return jnp.full(jnp.shape(points[0]) if points else (), jnp.nan)
        for bench, query in askings.values():
            bench.verify(query, x, condition)
        fitted = Fitted(self, askings, {}, current_fidelity() or Fidelity())
        return fitted.at(x, jnp.asarray(points[0], float) if points else None, condition)

    def _not_a_condition(self, given: Any) -> TypeError:
        return TypeError(
            f"{self.quantity.name!r} was given {given!r:.80}, which is no point of its sweep; a "
            'condition is a dict, such as {"temp": 125}'
        )

    def askings(
        self, query_of: Callable[[Bench, Quantity, bool], Query], is_number: bool
    ) -> dict[str, Asking]:
        """One for the whole; or if no one bench gives that, one for each term that is no part."""

        def asking(quantity: Quantity) -> Asking:
            return _asking.among(
                self.benches, quantity, lambda b, many: query_of(b, quantity, many)
            )

        whole = self.quantity.expression
        terms = [*expressions.terms(expressions.parsed(whole))] if is_number else []
        measured = [text for text in terms if not self.bench_with_part(text)]
        if terms and not measured:
            return {}
        try:
            return {whole: asking(self.quantity)}
        except NotGiven:
            if len(self.benches) == 1 or len(terms) < 2:
                raise
        return {text: asking(Quantity.of(text)) for text in measured}

    def bench_with_part(self, text: str) -> Bench | None:
        """If that term can be nothing but a part whose value is a plain number."""
        if any(text in {*own.declared, *own.netlist.nominal.nodes} for own in self.benches):
            return None
        slots = ((bench, bench.part(text)) for bench in self.benches)
        return next((bench for bench, slot in slots if slot and slot.value is not None), None)

    def adapt(self, job: Job) -> Job:
        """All the responses of all circuits are fitted at once, so that one run answers many."""
        specs = [*job.specs, job.objective]
        functions = [*(spec.response for spec in job.specs), job.objective]
        probes = {k: _probe_of(own) for k, own in enumerate(functions) if _probe_of(own)}
        x = read_parts(job.x)
        conditions = {name: read_condition(own) for name, own in job.conditions.items()}
        remarks = _checked_names([*probes.values()], x, conditions, job.has_functions)

        def fit(probe: Probe, spec: Spec | None) -> dict[str, Asking]:
            own = [
                c
                for n, c in conditions.items()
                if not (spec and spec.conditions) or n in spec.conditions
            ]
            is_number = spec is None or is_measurement(spec)

            def query_of(bench: Bench, quantity: Quantity, must_work: bool) -> Query:
                formula = bench.formula(quantity)
                fidelity = job.fidelity._replace(level=job.fidelity.level * (not is_number))
                output = bench.survey([formula], x, own[0], fidelity, must_work or not is_number)
                if spec is None or is_number:
                    return _asking.for_number(bench, formula, output)
                assert output
                return _asking.for_spec(
                    bench, formula, output, spec, _asking.has_fixed_sweeps(bench, x, own)
                )

            return probe.askings(query_of, is_number)

        askings = {
            k: fit(probe, specs[k] if k < len(job.specs) else None) for k, probe in probes.items()
        }
        groups: dict[Bench, tuple[Query, ...]] = {}
        for bench, query in (asking for own in askings.values() for asking in own.values()):
            groups[bench] = (*groups.get(bench, ()), query)
        for k, probe in probes.items():
            fitted = Fitted(probe, askings[k], groups, job.fidelity)
            specs[k] = _labelled(specs[k], fitted) if k < len(job.specs) else fitted
        return job._replace(specs=tuple(specs[:-1]), objective=specs[-1], remarks=tuple(remarks))


class Fitted(Adaptive):
    """The response of one specification. Each bench is asked for all of its group together."""

    def __init__(
        self,
        probe: Probe,
        askings: Mapping[str, Asking],
        groups: Mapping[Bench, tuple[Query, ...]],
        fidelity: Fidelity,
    ) -> None:
        self.probe, self._askings, self._groups, self._fidelity = probe, askings, groups, fidelity
        self.name, whole = probe.quantity.name, askings.get(probe.quantity.expression)
        self.query = whole.query if whole else None
        self.is_range = bool(self.query and self.query.is_range)
        if self.query and (self.query.plot or "").startswith("tran"):
            self.precision = _OF_TRANSIENT
        if any("tran" in own.bench.netlist.nominal.effects.analyses for own in askings.values()):
            self.cure_for_noise = _SMALLER_STEPS

    @property
    def definition(self) -> str:  # type: ignore[override]
        """The expression, and the netlist's own line for each name in it, with its bench."""
        lines = []
        for text, (bench, _) in self._askings.items():
            declared = bench.netlist.nominal.declared
            cards = [declared[name][-1] for name in sorted(names_in(text)) if name in declared]
            own = [" ".join(card.text.split()) for card in cards]
            line = "; ".join(own if text in declared else [text, *own])
            lines.append(line + f" (in {bench.netlist.path.name})" * (len(self.probe.circuit) > 1))
        return "; ".join(lines if self.query else [self.name, *lines])

    def adapt(self, job: Job) -> Job:
        return self.probe.adapt(job)

    def __call__(self, x: PyTree, *rest: PyTree) -> Array:
        """After any w come the design's ``args``, which are of no use here, and its condition."""
        has_condition = bool(rest) and isinstance(rest[-1], Mapping)
        return self.at(
            x, rest[0] if rest else None, read_condition(rest[-1] if has_condition else None)
        )

    def at(self, x: Mapping[str, Any], w: Any, condition: Condition) -> Array:
        def ask(text: str) -> Array:
            bench, query = self._askings[text]
            return bench.ask(query, self._groups.get(bench, ()), x, condition, self._fidelity)

        def value_of(text: str) -> Any:
            return ask(text)[0] if text in self._askings else self._part(text, x, condition)

        if (query := self.query) is None:
            tree = expressions.parsed(self.probe.quantity.expression)
            assert tree is not None
            return jnp.asarray(expressions.evaluated(tree, value_of, jnp), float)
        values = ask(self.probe.quantity.expression)
        if len(values) == 1:
            return values[0]
        if query.is_range:
            cell = jnp.searchsorted(query.edges[1:-1], w, method="compare_all")
            return values.reshape(-1, 2)[cell]
        return jnp.interp(w, query.grid, values)

    def _part(self, text: str, x: Mapping[str, Any], condition: Condition) -> Any:
        """It takes no run, and has exact derivatives."""
        bench = self.probe.bench_with_part(text)
        assert bench
        setting, parts, others = inputs_of(bench.netlist, x, condition)
        variant = bench.netlist.variant(setting.sections)
        slot = variant.slots.sizable(text)
        given = {own.place: value for own, value in setting.values(variant, parts + others)}
        return given.get(slot.place, slot.value)


def _probe_of(function: Any) -> Any:
    return (
        function.probe if isinstance(function, Fitted) else isinstance(function, Probe) and function
    )


def _checked_names(
    probes: Sequence[Probe],
    x: Mapping[str, Any],
    conditions: Mapping[Any, Condition],
    has_functions: bool,
) -> list[str]:
    """Returns a sentence on each part that has no effect."""
    benches = list(dict.fromkeys(bench for probe in probes for bench in probe.circuit))
    others = _names.neighbours(benches) * has_functions
    for condition in conditions.values():
        _names.check(benches, others, x, condition)
    return _names.idle_parts(benches, others, x)


def _labelled(spec: Spec, response: Fitted) -> Spec:
    """With the names and labels that the user has left out."""
    query, quantity = response.query, response.probe.quantity
    plot = (query and query.plot) or ""
    if query and spec.band is not None and (query.is_range or not _asking.limits_vary(spec)):
        response.grid = query.grid
    unit = unit_of(quantity.expression)
    return dataclasses.replace(
        spec,
        response=response,
        name=spec.name or quantity.name,
        xlabel=spec.xlabel or scale_label(plot),
        ylabel=spec.ylabel or (f"{quantity.name} ({unit})" if unit else None),
        log=spec.log or bool(query and plot and _asking.is_wide(plot, *query.grid[[0, -1]])),
    )


_SMALLER_STEPS = (
    "To smooth the noise of time steps, give .tran a smaller largest step, which is its fourth "
    'number, as in ".tran 10n 1m 0 2n"; or lower reltol in .options.'
)
