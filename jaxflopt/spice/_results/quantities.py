"""What a name in a specification means: which results of a run, and from which of its plots."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxflopt.spice._reading import expressions
from jaxflopt.spice._reading.expressions import Tree
from jaxflopt.spice._results.output import Output, Vector

_ALLOWED = re.compile(r"""[\w .+\-*/^(),@\[\]#:"]{1,500}""", re.ASCII)  # no $ ` ; < > | or line end
_PLOT = re.compile(r"(?<![\w.@])((?:ac|dc|tran|noise|op|sp|spect)\d*)\.(?=[a-z@_])")
_NODES = re.compile(r"(?<![\w.])(v(?:db|p|m|r|i|g)?)\(([^()]*)\)")
_OF_SWEEP = re.compile(
    r"\b(?:vecm(?:ax|in)|m(?:ax|in)imum|mean|avg|stddev|length|integ|deriv|norm)\(|\) ?\["
)
_ALIKE = 1e-3  # ngspice's own relative tolerance, within which two results are the same
_SCALES = {"tran": "time (s)"} | dict.fromkeys(("ac", "noise", "sp"), "frequency (Hz)")
_UNITS = {"vdb": "dB", "db": "dB", "v": "V", "vm": "V", "i": "A"}
ANY_PLOT = ".*"


class Ambiguous(ValueError):
    """A name could mean two things."""


class Quantity(NamedTuple):
    """An expression in ngspice's words. One such as ``tran.v(out)`` also names its plots."""

    name: str  # as it was typed
    expression: str
    plots: str  # a pattern

    @classmethod
    def of(cls, name: str, text: str | None = None, plots: str = ANY_PLOT) -> "Quantity":
        """``text`` is the part of the name that is for ngspice, if not all."""
        text = (name if text is None else text).strip(" ").lower()
        if (
            not _ALLOWED.fullmatch(text)
            or text.count("(") != text.count(")")
            or text.count('"') % 2
            or "//" in text
        ):
            raise ValueError(
                f"{name!r} is not a name or an expression of ngspice, which here may hold letters, "
                "digits, spaces, paired brackets and quotes, and _ . + - * / ^ , @ # :"
            )
        if len(prefixes := set(_PLOT.findall(text))) == 1:
            (prefix,), text = prefixes, _PLOT.sub("", text)
            plots = prefix + r"\d*" * prefix.isalpha()
        return cls(name, _NODES.sub(_quoted, text), plots)


class Term(NamedTuple):
    """What ngspice is asked for: a quantity, or one term of a sum."""

    quantity: Quantity
    is_declared: bool = False  # by a meas or a let
    part: str = ""  # if it is one: its name, with .param or .value
    is_node: bool = False  # whether that part has the name of a node

    @property
    def expressions(self) -> list[str]:
        return [self.part] * bool(self.part) + [self.quantity.expression] * self._reads_results

    @property
    def _reads_results(self) -> bool:
        return self.is_node or not self.part

    def vectors(self, output: Output) -> dict[str, Vector]:
        """One such as ``vdb(out)`` is of an AC analysis, if there is any."""
        if not self._reads_results:
            return {}
        expression = self.quantity.expression
        found = output.vectors[expression]
        plots = [
            plot for plot in {**output.makers, **found} if re.fullmatch(self.quantity.plots, plot)
        ]
        if any(form != "v" for form, _ in _NODES.findall(expression)):
            plots = list(filter(is_ac, plots)) or plots
        if _OF_SWEEP.search(expression) and not self.is_declared:
            plots = [plot for plot in plots if not plot.startswith(("op", "tf", "const"))] or plots
        is_constant = self.is_declared or not (output.makers and re.search("[@(]", expression))
        return {p: own for p, own in found.items() if p in plots and (is_constant or p != "const")}

    def traces(self, output: Output) -> dict[str, Vector]:
        return {plot: own for plot, own in self.vectors(output).items() if len(own.scale)}

    def number(self, output: Output) -> complex | None:
        """None if the run has no such number, and NaN if the attempt to get it has failed."""
        if self.part:
            return self._of_part(output)
        found, expression = self._numbers(output), self.quantity.expression
        if not found:
            is_plain = self.quantity.plots == ANY_PLOT and not output.vectors[expression]
            is_seen = is_plain and not self.is_declared
            return output.printed.get(expression.replace(" ", "")) if is_seen else None
        *_, last = found.values()
        makers = {output.makers.get(plot, plot) for plot in found}
        is_one = len(makers) == 1 or expression in output.updated  # as in a loop
        if not (is_one or all(are_alike(own, last) for own in found.values())):
            names = " or ".join(f"'{plot}.{expression}'" for plot in sorted(found))
            raise Ambiguous(
                f"{self.quantity.name!r} is a result of several analyses; write {names}"
            )
        return last

    def _numbers(self, output: Output) -> dict[str, complex]:
        """A node or a device is taken at the operating point. Without one, a parameter of a device
        counts if it stays the same throughout a sweep."""
        vectors = self.vectors(output)
        found = {plot: own for plot, own in vectors.items() if len(own.values) == 1}
        if not found and "@" in self.quantity.expression:
            found = {p: own for p, own in vectors.items() if np.all(own.values == own.values[0])}
        found = {plot: own for plot, own in found.items() if plot != "const"} or found
        if not self.is_declared:
            found = {plot: own for plot, own in found.items() if not own.is_complex} or found
            found = {plot: own for plot, own in found.items() if plot.startswith("op")} or found
        return {plot: own.values[0] for plot, own in found.items()}

    def _of_part(self, output: Output) -> complex | None:
        own, name = output.vectors[self.part].get("const"), self.quantity.expression
        others = [
            v for plot, v in self.vectors(output).items() if not (is_ac(plot) or plot == "const")
        ]
        if own and not all(are_alike(other.values, own.values[0]) for other in others):
            raise Ambiguous(
                f"{name!r} is both a node and a part; write 'v({name})' or {self.part!r}"
            )
        return own.values[0] if own else None


class Formula(NamedTuple):
    """A quantity as one netlist understands it. ngspice cannot add up ``.meas`` results, or those
    of different analyses, or parts. So we do, if it has any such term."""

    quantity: Quantity
    tree: Tree
    terms: tuple[tuple[str, Term], ...]  # by their texts in the tree

    @property
    def expressions(self) -> list[str]:
        return [expression for _, term in self.terms for expression in term.expressions]

    def number(self, output: Output) -> complex | None:
        values = {text: term.number(output) for text, term in self.terms}
        return None if None in values.values() else expressions.evaluated(self.tree, values.get)

    def traces(self, output: Output) -> dict[str, Vector]:
        """By plot. Each of its terms is a trace of that plot, or else a number."""
        is_alone = isinstance(self.tree, str)
        traces = {
            t: term.traces(output) if is_alone or not term.part else {} for t, term in self.terms
        }
        found = {}
        for plot, scale in {p: v.scale for own in traces.values() for p, v in own.items()}.items():
            values = {
                text: traces[text][plot].values if plot in traces[text] else term.number(output)
                for text, term in self.terms
                if plot in traces[text] or not traces[text]
            }
            if len(values) == len(traces) and not any(own is None for own in values.values()):
                total = expressions.evaluated(self.tree, values.get)
                found[plot] = Vector(scale, total, np.iscomplexobj(total))
        return found


def is_ac(plot: str) -> bool:
    return plot.startswith(("ac", "sp"))


def scale_label(plot: str) -> str:
    """Of the axis along which that plot is swept."""
    return _SCALES.get(plot.rstrip("0123456789"), "sweep")


def unit_of(expression: str) -> str | None:
    """If its form tells."""
    form = re.fullmatch(r"(\w+)\([^()]*\)|(db)\(.*\)", expression)
    return _UNITS.get(form[1] or form[2]) if form else None


def are_alike(values: complex | np.ndarray, other: complex) -> bool:
    return bool(np.allclose(values, other, _ALIKE, 0, equal_nan=True))


def real(value: complex | None) -> float:
    """NaN if there is none, or it is complex."""
    return math.nan if value is None or np.imag(value) else float(np.real(value))


def _quoted(match: re.Match[str]) -> str:
    """ngspice would take a node such as KiCad's ``/out``, or ``3v3``, for a sum."""
    nodes = [node.strip() for node in match[2].split(",")]
    nodes = [own if re.fullmatch(r'[a-z_][\w.#:]*|\d*|.*".*', own) else f'"{own}"' for own in nodes]
    return f"{match[1]}({','.join(nodes)})"
