"""The traces that a result was taken from, such as ``vdb(out)`` for ``meas ac gain max vdb(out)``.

They are found by reading the lines that define the result, and those that these lines name.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxflopt._external.managed import Waveform
from jaxflopt.spice._reading.source import Card
from jaxflopt.spice._results.output import Output, Vector, names_in
from jaxflopt.spice._results.quantities import Quantity, Term, are_alike, scale_label, unit_of
from jaxflopt.spice._results.queries import Query

Declared = Mapping[str, Sequence[Card]]  # the lines that give each name its value

_SIGNAL = re.compile(r"(?<![\w.])[vi]\w{0,2}\([^()]*\)|@[\w.:]+\[\w+\]")
_REDUCING = re.compile(r"\b(?:vecm(?:ax|in)|m(?:ax|in)imum|mean|avg|stddev)\(")
_HEAD = re.compile(r"\.?meas\w* \w+ \S+ |(?:let|compose) [^= ]+")  # up to what the line reads
_KEYWORDS = {"find", "when", "at", "from", "to", "trig", "targ", "val", "td", "max", "min", "pp"}
_KEYWORDS |= {"rise", "fall", "cross", "last", "avg", "rms", "integ", "deriv", "param", "pi"}
_KEYWORDS |= {"max_at", "min_at", "time", "frequency"}


def candidates(queries: Sequence[Query], declared: Declared) -> list[str]:
    """What a run must give for ``behind`` to choose from."""
    found = [text for query in queries for text in query.formula.expressions]
    for text in found:  # which grows
        found += [own for own in _read_by(text, declared) if own not in found]
    return found


def behind(
    queries: Sequence[Query], declared: Declared, output: Output, bench: str
) -> list[Waveform]:
    found = []
    for query in queries:
        name = query.formula.quantity.name
        if query.plot:
            traces = query.formula.traces(output).items()
            shown = [(query.formula.quantity.expression, *own) for own in traces]
            shown = [own for own in shown if own[1] == query.plot]
        else:
            terms = (term for _, term in query.formula.terms if not term.part)
            shown = [own for term in terms for own in _sources(term, declared, output, set())]
        found += [_waveform(bench, *own, name) for own in shown]
    return [own for own in found if np.isfinite(own.y).any()]


def _sources(
    term: Term, declared: Declared, output: Output, seen: set[str]
) -> Iterator[tuple[str, str, Vector]]:
    """The expression, plot and values of each. Only the analysis that gave the number counts, so
    a current at the operating point has no trace, though a sweep has one by that name."""
    plots = _plots_of(term, declared, output)
    for read in _read_by(term.quantity.expression, declared):
        inner = Term(Quantity.of(read), is_declared=read in declared)
        if traces := inner.traces(output):
            yield from ((read, plot, own) for plot, own in traces.items() if plot in plots)
        elif inner.is_declared and read not in seen:
            yield from _sources(inner, declared, output, seen | {read})


def _plots_of(term: Term, declared: Declared, output: Output) -> list[str]:
    """The one in which that number was made. A ``print`` can make it show in a later one too."""
    numbers = {p: own.values for p, own in term.vectors(output).items() if not len(own.scale)}
    if numbers:
        *_, last = numbers.values()
        return [plot for plot, own in numbers.items() if are_alike(own, last[0])][:1]
    # A .meas line that fails leaves no number, and its trace shows why.
    lines = [card.line.split() for card in declared.get(term.quantity.expression, [])]
    kinds = tuple(words[1] for words in lines if "meas" in words[0])
    return [plot for plot in output.makers if plot.startswith(kinds)]


def _read_by(text: str, declared: Declared) -> list[str]:
    """The expressions that a declared name is worked out from, or that any other is made of."""
    lines = [_HEAD.sub("", card.line, 1) for card in declared.get(text, [])] or [text]
    found = []
    for line in lines:
        reduced = [_argument(line, match.end()) for match in _REDUCING.finditer(line)]
        for argument in reduced:
            line = line.replace(argument, "")
        for own in [*reduced, *_SIGNAL.findall(line), *sorted(names_in(line) - _KEYWORDS)]:
            with contextlib.suppress(ValueError):  # it has characters that ngspice is never given
                found.append(Quantity.of(own).expression)
    return [own for own in dict.fromkeys(found) if own != text]


def _argument(line: str, start: int) -> str:
    """From ``start`` to the bracket that closes the one before it."""
    depth = 1
    for end in range(start, len(line)):
        depth += (line[end] == "(") - (line[end] == ")")
        if not depth:
            return line[start:end]
    return line[start:]


def _waveform(bench: str, text: str, plot: str, trace: Vector, result: str) -> Waveform:
    values, unit = trace.values, unit_of(text)
    if trace.is_complex:
        with np.errstate(divide="ignore"):
            text, values, unit = f"|{text}|", 20 * np.log10(np.abs(values)), "dB"
    label = f"{text} ({unit})" if unit else text
    return Waveform(bench, plot, scale_label(plot), label, trace.scale, values, result)
