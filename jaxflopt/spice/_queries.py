"""What is taken from each run, in a shape that is the same for all of them."""

import re
from typing import NamedTuple

import numpy as np

from jaxflopt._problem.by_name import nearest
from jaxflopt.spice import _arithmetic
from jaxflopt.spice._output import Output, Vector

_ALLOWED = re.compile(r"""[\w .+\-*/^(),@\[\]#:"]{1,500}""", re.ASCII)  # no $ ` ; < > | or line end
_PLOT = re.compile(r"(?<![\w.@])((?:ac|dc|tran|noise|op|sp|spect)\d*)\.(?=[a-z@_])")
_OF_AC = re.compile(r"\b(?:[vi](?:db|p|m|r|i|g)|db|ph|cph|real|imag|group_delay)\(")
_NODES = re.compile(r"(?<![\w.])(v(?:db|p|m|r|i|g)?)\(([^()]*)\)")
_SLACK = 1e-6  # of its size, by which the end of a sweep may miss the one that was asked for


class Quantity(NamedTuple):
    """An expression in ngspice's words. One such as ``tran.v(out)`` also names its plots."""

    name: str  # as it was typed
    expression: str
    plots: str  # a pattern

    @classmethod
    def of(cls, name: object) -> "Quantity":
        if not isinstance(name, str):
            raise TypeError(f'a circuit is indexed by a name, such as "v(out)", not by {name!r}')
        text = name.strip(" ").lower()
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
        first, *others = _PLOT.findall(text) or [".*"]
        text = _PLOT.sub("", text) if set(others) <= {first} else text
        return cls(name, _NODES.sub(_quoted, text), first + r"\d*" * first.isalpha())

    def vectors(self, output: Output) -> dict[str, Vector]:
        """One such as ``vdb(out)`` is of an AC analysis, if there is any."""
        plots = [plot for plot in output.listed if re.fullmatch(self.plots, plot)]
        if any(form != "v" for form, _ in _NODES.findall(self.expression)):
            plots = list(filter(_is_ac, plots)) or plots
        return {plot: own for plot, own in output.vectors[self.expression].items() if plot in plots}

    def scalar(self, output: Output, dot_meas: frozenset[str]) -> float | None:
        own = output._replace(vectors={self.expression: self.vectors(output)})
        value = own.scalar(self.expression, self.expression in dot_meas)
        if value is None and self.names & dot_meas:
            return _arithmetic.value_of(self.expression, output.printed)
        return value

    @property
    def names(self) -> set[str]:
        return _arithmetic.names_in(self.expression)

    def traces(self, output: Output) -> dict[str, Vector]:
        return {plot: own for plot, own in self.vectors(output).items() if len(own.scale)}

    def plot_for(self, output: Output, band: tuple[float, float] | None) -> str:
        """The one in which it is a real trace over that band."""
        traces = self.traces(output)
        if _OF_AC.search(self.expression) and any(map(_is_ac, traces)):
            traces = {plot: own for plot, own in traces.items() if _is_ac(plot)}
        covering = {
            p: own for p, own in traces.items() if band is None or covers(p, own.scale, *band)
        }
        real = [plot for plot, own in covering.items() if not own.is_complex]
        if len(real) > 1:
            names = " or ".join(f"'{plot}.{self.expression}'" for plot in real)
            raise ValueError(f"{self.name!r} is a trace of several analyses; write {names}")
        if not real and (covering or all(own.is_complex for own in traces.values())):
            raise self.complex_error()
        if not real:
            assert band
            sweeps = "; ".join(
                f"{p} goes from {own.scale.min():.6g} to {own.scale.max():.6g}"
                for p, own in traces.items()
            )
            raise ValueError(
                f"the band of {self.name!r}, {band[0]:.6g} to {band[1]:.6g}, goes beyond its "
                f"sweep: {sweeps}. Widen the sweep, or narrow the band"
            )
        if len(set(np.sign(np.diff(traces[real[0]].scale))) - {0}) > 1:
            raise ValueError(
                f"{self.name!r} comes from a nested sweep; make the outer source a condition"
            )
        return real[0]

    def complex_error(self) -> ValueError:
        node = re.fullmatch(r"v\((.*)\)", self.expression)
        forms = ("vdb", "vm", "vp", "vr", "vi") if node else ("db", "mag", "ph", "real", "imag")
        names = ", ".join(f"{form}({node[1] if node else self.expression})" for form in forms)
        return ValueError(f"{self.name!r} is complex; use one of {names}")

    def unknown_error(self, output: Output, declared: list[str], path: object) -> ValueError:
        """With the nearest names, in the form that was used."""
        vectors = {
            name for plot, names in output.listed.items() if plot != "const" for name in names
        }
        nodes = [
            name
            for name in vectors - {*declared, "time", "frequency"}
            if re.fullmatch(r"[^#@(]+|v\(.*", name)
        ]
        form = re.match(r"v\w{0,2}(?=\()|", self.expression)[0] or "v"  # type: ignore[index]
        names = [
            name if "noise" in name else f"{form}({name.removeprefix('v(').rstrip(')')})"
            for name in sorted(nodes)
        ]
        names += [
            f"i({name.removesuffix('#branch')})" for name in sorted(vectors) if "#branch" in name
        ]
        if set(output.listed) <= {"const"}:
            return ValueError(
                f"{path} runs no analysis, so there is no {self.name!r}. {output.errors}".strip()
            )
        if self.expression.replace('"', "") in names:
            return ValueError(
                f"ngspice cannot work out {self.name!r} for {path}, as happens in decibels where "
                "it is 0. Has a source an AC value, and does that reach the node?"
            )
        return ValueError(
            f"{path} gives no {self.name!r}; {nearest(self.name, [*declared, *names])}"
        )


class Query(NamedTuple):
    """One number; or a trace at some ``points``; or its greatest and least value in the cell about
    each, so that no peak can hide between them."""

    quantity: Quantity
    plot: str | None = None
    points: bytes = b""  # in rising order
    is_range: bool = False

    @property
    def grid(self) -> np.ndarray:
        return np.frombuffer(self.points)

    @property
    def edges(self) -> np.ndarray:
        """Of the cells."""
        return np.r_[self.grid[0], (self.grid[1:] + self.grid[:-1]) / 2, self.grid[-1]]

    @property
    def size(self) -> int:
        return len(self.grid) * (1 + self.is_range) or 1

    def answer(self, output: Output, dot_meas: frozenset[str]) -> np.ndarray:
        """NaN for what this run lacks."""
        if self.plot is None:
            return np.array([self.quantity.scalar(output, dot_meas)], float)
        trace = self.quantity.traces(output).get(self.plot)
        if (
            trace is None
            or trace.is_complex
            or not covers(self.plot, trace.scale, *self.grid[[0, -1]])
        ):
            return np.full(self.size, np.nan)
        order = np.argsort(trace.scale, kind="stable")
        scale, values = trace.scale[order], trace.values[order]
        if not self.is_range:
            return np.interp(self.grid, scale, values)
        edges = self.edges
        at_edges, inside = np.interp(edges, scale, values), (scale > edges[0]) & (scale < edges[-1])
        cells = np.searchsorted(edges, scale[inside]) - 1
        ends = []
        for extreme in (np.maximum, np.minimum):
            ends.append(extreme(at_edges[:-1], at_edges[1:]))
            extreme.at(ends[-1], cells, values[inside])
        return np.column_stack(ends).ravel()


def covers(plot: str, scale: np.ndarray, low: float, high: float) -> bool:
    """A transient may begin one step late."""
    first, last = scale.min(), scale.max()
    slack = _SLACK * np.abs([first, last]) + _SLACK**2 * (last - first)
    late = np.diff(scale).max() if plot.startswith("tran") else 0
    return bool(low >= first - slack[0] - late and high <= last + slack[1])


def _quoted(match: re.Match[str]) -> str:
    """ngspice would take a node such as KiCad's ``/out``, or ``3v3``, for a sum."""
    nodes = [node.strip() for node in match[2].split(",")]
    nodes = [own if re.fullmatch(r'[a-z_][\w.#:]*|\d*|.*".*', own) else f'"{own}"' for own in nodes]
    return f"{match[1]}({','.join(nodes)})"


def _is_ac(plot: str) -> bool:
    return plot.startswith(("ac", "sp"))
