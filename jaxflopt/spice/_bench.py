"""A *bench*: one netlist with its analyses. It finds what there is, and asks for it in one call."""

import dataclasses
import re
import warnings
import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflopt._external import host, managed
from jaxflopt._external.managed import Fidelity
from jaxflopt._external.session import Session, while_tracing
from jaxflopt._external.wrapper import external
from jaxflopt._problem.inputs import is_traced
from jaxflopt.spice._ngspice import RunFailed
from jaxflopt.spice._reading import expressions
from jaxflopt.spice._reading.netlist import Netlist
from jaxflopt.spice._reading.slots import Slot
from jaxflopt.spice._results.output import Output, Rejected, names_in
from jaxflopt.spice._results.quantities import ANY_PLOT, Formula, Quantity, Term
from jaxflopt.spice._results.queries import Query
from jaxflopt.spice._running.draws import Draws
from jaxflopt.spice._running.runner import Order, Runner
from jaxflopt.spice._running.settings import Condition, inputs_of

_MOST_DECLARED = 50  # names that a survey collects in case they are asked for
# The greatest or least of a sweep. A transient chooses its own steps, to follow what happens in it.
_EXTREME = re.compile(
    r"\b(?:vecm(?:ax|in)|m(?:ax|in)imum)\(|meas\w* (?!tran)\w+ \S+ (?:max|min|pp) "
)


class Bench:
    def __init__(
        self, name: str, netlist: Netlist, workers: int | Executor, timeout: float | None
    ) -> None:
        self.name, self.netlist, self.runner = name, netlist, Runner(netlist, timeout)
        self.simulate = external(self.runner, workers=workers, failures=RunFailed)
        self.declared = list(netlist.nominal.declared)
        self.expressions = dict.fromkeys(self.declared[:_MOST_DECLARED])  # that have been named
        self.named_parts: set[tuple[Any, int]] = set()  # the places of those that a sum has
        self._has_warned = False  # that the whole library is needed
        self._asked = weakref.WeakKeyDictionary[Session, dict[Fidelity, tuple[Query, ...]]]()

    @property
    def draws(self) -> Draws:
        """With the library sections that the netlist itself names."""
        return self.runner.draws(inputs_of(self.netlist, {}, {}).setting)

    # What a name means here.

    def formula(self, quantity: Quantity) -> Formula:
        tree = expressions.parsed(quantity.expression)
        terms = {text: self._term(text, quantity) for text in expressions.terms(tree)}
        if tree is None or not any(term.is_declared or term.part for term in terms.values()):
            tree, terms = quantity.expression, {quantity.expression: Term(quantity)}
        formula = Formula(quantity, tree, tuple(terms.items()))
        self.expressions |= dict.fromkeys(formula.expressions)
        return formula

    def _term(self, text: str, whole: Quantity) -> Term:
        """A measurement comes before a part of its name."""
        is_alone, declared = text == whole.expression, self.netlist.nominal.declared
        own = whole if is_alone else Quantity.of(text, plots=whole.plots)
        if own.expression in declared:
            is_prefixed = re.search(rf"\w\.{re.escape(own.expression)}\b", whole.name.lower())
            return Term(own if is_prefixed else own._replace(plots=ANY_PLOT), is_declared=True)
        if not (slot := self.part(text)):
            return Term(own)
        self.named_parts.add(slot.place)
        name = slot.name.lower().removesuffix(".param").removesuffix(".value")
        is_node = text in self.netlist.nominal.nodes
        return Term(own, False, name + (".param" if slot.param else ".value"), is_node)

    def part(self, text: str) -> Slot | None:
        """That a term names, if it has one value. Within a subcircuit, an expression has many."""
        variant = self.netlist.nominal
        is_name = re.fullmatch(r"[a-z_][\w.:]*", text) and text not in variant.declared
        slot = variant.slots.named(text) if is_name else None
        is_known = (
            slot and slot.is_certain and (slot.value is not None or slot.scope is variant.top)
        )
        return slot if is_known else None

    def is_peak(self, formula: Formula) -> bool:
        """Whether it rests on the greatest or least point of a sweep."""
        texts, seen = [formula.quantity.expression], set[str]()
        for text in texts:
            seen |= (fresh := names_in(text) - seen)
            texts += [
                card.line for name in fresh for card in self.netlist.nominal.declared.get(name, [])
            ]
        has_sweeps = self.netlist.nominal.effects.analyses & {"ac", "dc", "noise", "sp"}
        return bool(has_sweeps) and any(map(_EXTREME.search, texts))

    # Runs.

    def survey(
        self,
        formulas: Sequence[Formula],
        x: Mapping[str, Any],
        condition: Condition,
        fidelity: Fidelity,
        must_work: bool = False,
    ) -> Output | None:
        """A run that shows what there is. Where the circuit fails it is None, or if it
        ``must_work``, one with the file's own values."""
        setting, parts, others = inputs_of(self.netlist, x, condition)
        needed = [expression for formula in formulas for expression in formula.expressions]
        order, values = Order(setting, self._needed(fidelity)), np.array(parts + others, float)
        try:
            output = self.runner.survey(order, values, needed, list(self.expressions))
            if not (output.has_aborted and must_work) or _has_sound_traces(formulas, output):
                return output
            failure = output.errors
        except Rejected as error:
            raise self._refusal("rejects", f"{error}{self._hint}") from None
        except RunFailed as error:
            if not must_work:
                return None
            failure = str(error)
        variant = self.netlist.variant(setting.sections)
        if not any(slot.edit(value) for slot, value in setting.values(variant, values.tolist())):
            raise self._refusal("fails on", failure)
        return self.survey(formulas, {}, {}, fidelity, must_work)

    def output_for(
        self, formula: Formula, x: Mapping[str, Any], condition: Condition, must_work: bool
    ) -> Output | None:
        """For a response that is called. Within a trace, any run that has it will do."""
        fidelity = self._needed(current_fidelity() or Fidelity())
        if is_tracing(x, condition):
            if output := self.runner.surveyed(formula.expressions, fidelity):
                return output
            x, condition = {}, {key: own for key, own in condition.items() if key == "lib"}
        return self.survey([formula], x, condition, fidelity, must_work)

    def verify(self, query: Query, x: Mapping[str, Any], condition: Condition) -> None:
        """Once, for calls outside a design, which has no answer to verify at its end."""
        if current_fidelity() is not None:
            return
        x, condition = ({}, {}) if is_tracing(x, condition) else (x, condition)
        setting, parts, others = inputs_of(self.netlist, x, condition)
        order = Order(setting, Fidelity(), (query,))
        args = np.array(parts, float), np.array(others, float), order
        if self.runner.is_unverified(order):
            if (output := self.survey([query.formula], x, condition, Fidelity())) is None:
                return
            self.runner.verify(*args, result=query.answer(output), always=False)
        if self.runner.needs_whole and not self._has_warned:
            self._has_warned = True
            warnings.warn(self.runner.remarks(*args)[-1], RuntimeWarning, stacklevel=3)

    def ask(
        self,
        query: Query,
        group: tuple[Query, ...],
        x: Mapping[str, Any],
        condition: Condition,
        fidelity: Fidelity,
    ) -> Array:
        """With all else that the solve has asked, so that they share a call. A finer sweep is only
        for what it may change; any other measurement stays as plain ngspice gives it."""
        level = fidelity.level
        fidelity = self._needed(fidelity._replace(level=level * query.is_swept))
        if not is_tracing(x, condition):
            output = self.survey([query.formula], x, condition, fidelity)
            return jnp.asarray(query.answer(output) if output else np.full(query.size, np.nan))
        setting, parts, others = inputs_of(self.netlist, x, condition)
        tracing = while_tracing.get()
        asked = self._asked.setdefault(tracing.session, {}) if tracing else {}
        key = fidelity._replace(level=level if query.is_swept else -level)
        group = tuple(own for own in group if not level or own.is_swept == query.is_swept)
        queries = asked[key] = tuple(dict.fromkeys([*asked.get(key, ()), *group, query]))
        order, numbers = self._in_build(Order(setting, fidelity, queries), jnp.array(others, float))
        found = self.simulate(jnp.array(parts, float), numbers, order)
        sizes = [own.size for own in queries]
        if found.shape != (sum(sizes),):
            raise ValueError(
                f"the checkpoint is of other specs, or {self.netlist.path} has changed"
            )
        first = sum(sizes[: queries.index(query)])
        return found[first : first + query.size]

    def _in_build(self, order: Order, numbers: Array) -> tuple[Order, Array]:
        """With all that varies in the build which is being traced, as far as this bench has it."""
        if (build := managed.build.get()) is None:
            return order, numbers
        slots, named = self.netlist.variant(order.setting.sections).slots, [*enumerate(build.names)]
        scaled = {name: k for k, name in named[: build.num_parts] if slots.named(name)}
        known = self.runner.draws(order.setting).shapes
        drawn = {name: k for k, name in named[build.num_parts :] if name in known}
        numbers = jnp.append(
            numbers, build.numbers[np.array([*scaled.values(), *drawn.values()], int)]
        )
        return dataclasses.replace(order, scaled=tuple(scaled), drawn=tuple(drawn)), numbers

    def _needed(self, fidelity: Fidelity) -> Fidelity:
        return fidelity._replace(is_whole=fidelity.is_whole or self.runner.needs_whole)

    def _refusal(self, verb: str, error: object) -> ValueError:
        return ValueError(f"ngspice {verb} {self.netlist.path}:\n{error}")

    @property
    def _hint(self) -> str:
        return "".join(
            f"\nngspice does not read {card}. Write .include in place of .lib, or put "
            "'set ngbehavior=ltpsa' in a file .spiceinit beside the netlist."
            for card in self.netlist.nominal.circuit.ignored[:1]
        )


def current_fidelity() -> Fidelity | None:
    """That of the design whose functions are being traced, if there is one."""
    return tracing.session.fidelity if (tracing := while_tracing.get()) else None


def is_tracing(x: Mapping[str, Any], condition: Condition) -> bool:
    return is_traced((dict(x), dict(condition))) or host.is_staging()


def _has_sound_traces(formulas: Sequence[Formula], output: Output) -> bool:
    """Whether they come from other analyses than one that has aborted."""
    traces = [own for formula in formulas for own in formula.traces(output).values()]
    return bool(traces) and not any(np.isnan(own.values).all() for own in traces)
