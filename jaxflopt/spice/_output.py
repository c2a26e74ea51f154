"""What a run has given: vectors from raw files, and the numbers that it printed.

Each raw file is one that our own commands wrote, with one vector and its scale, so reading it
takes less than a library would. The best-kept one, spicelib, is under the GPL.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxflopt.spice._commands import MARK
from jaxflopt.spice._ngspice import RunFailed

_LONGEST = 4 * 10**6  # bytes at each end of a log, that are read
_MOST_QUOTED = 12  # lines
_PRINTED = re.compile(
    r"^[ \t]*(\S+?)[ \t]*=[ \t]*([-+]?[0-9.]+(?:e[-+]?[0-9]+)?|failed)(?!\S)", re.M
)
_LISTED = re.compile(r"^\s+(\S+)\s*: .*, (real|complex), ([0-9]+) long", re.M)
_CHATTER = re.compile(r"Note:|\s*Reference value|\s*$|.*No compatibility mode")
_ABORTED = re.compile(r"simulation\(s\) (aborted|interrupted)")
_MISWRITTEN = re.compile(
    r"^Error.*(?:bad syntax|no such vector as [vi]\().*\n\s*\.?meas\w* \w+ (\S+) .*", re.M
)
_ROUNDING = 1e-6  # of the vector that ``meas`` makes, beside what it prints


class Rejected(RunFailed):
    """ngspice would not read the netlist."""


class Vector(NamedTuple):
    scale: np.ndarray  # empty for a single number
    values: np.ndarray
    is_complex: bool


class Output(NamedTuple):
    vectors: dict[str, dict[str, Vector]]  # by expression, and by plot from the first made
    printed: dict[str, float]
    listed: dict[str, list[str]]  # the names in each plot, if they were asked for
    errors: str
    miswritten: dict[str, str]  # ngspice's words on each measurement that can never work

    @classmethod
    def read(cls, expressions: Sequence[str], folder: Path) -> "Output":
        out, *plots = _log(folder / "out").split(f"\n{MARK}plot ")
        complaints = _log(folder / "err").partition(f"{MARK}end")[0]
        lines = complaints.splitlines()
        errors = "\n".join(
            [line.rstrip() for line in lines if not _CHATTER.match(line)][:_MOST_QUOTED]
        )
        if not plots:
            raise Rejected(errors or "It gave no message.")
        if any(map(_ABORTED.search, lines)):
            raise RunFailed(errors)
        vectors: dict[str, dict[str, Vector]] = {expression: {} for expression in expressions}
        listed = {}
        for plot, _, text in (own.partition("\n") for own in plots):
            kinds = {name: (kind, int(size)) for name, kind, size in _LISTED.findall(text)}
            listed[plot] = [name for name in kinds if not name.startswith(MARK)]
            for number, expression in enumerate(expressions):
                if (kind := kinds.get(f"{MARK}{number}")) and (
                    path := folder / f"{plot}.{number}"
                ).exists():
                    vectors[expression][plot] = _vector(
                        path.read_bytes(), kind[0] == "complex", kind[1]
                    )
        printed = {name.lower(): _number(text) for name, text in _PRINTED.findall(out)}
        vectors = {own: _genuine(own, found) for own, found in vectors.items()}
        miswritten = {match[1].lower(): match[0] for match in _MISWRITTEN.finditer(complaints)}
        return cls(vectors, printed, listed, errors, miswritten)

    def scalar(self, expression: str, is_dot_meas: bool) -> float | None:
        """A ``.meas`` line only prints its result. Any other is taken at the operating point, if it
        is known there, and otherwise as it stood last."""
        shown = self.printed.get(expression.replace(" ", ""))
        found = {
            plot: own
            for plot, own in self.vectors[expression].items()
            if len(own.values) == 1 and not (own.is_complex and own.values.imag.any())
        }
        if is_dot_meas or not found:
            return shown if is_dot_meas or not self.vectors[expression] else None
        plots = (
            [plot for plot in found if plot.startswith("op")]
            if "(" in expression or "@" in expression
            else []
        )
        value = float(found[(plots or list(found))[-1]].values[0].real)
        return (
            shown if shown is not None and math.isclose(shown, value, rel_tol=_ROUNDING) else value
        )


def _genuine(expression: str, found: dict[str, Vector]) -> dict[str, Vector]:
    """Where there is no node c, e or i, ngspice takes ``v(e)`` for one of its constants."""
    if "const" not in found or not re.search(r"\b[vi]\w{0,2}\(", expression):
        return found
    return {
        plot: own
        for plot, own in found.items()
        if not np.array_equal(own.values.real, found["const"].values.real)
    }


def _vector(raw: bytes, is_complex: bool, size: int) -> Vector:
    head, _, body = raw.partition(b"\nBinary:\n")
    count = int(re.findall(rb"^No\. Variables: (\d+)", head, re.M)[-1])
    table = np.frombuffer(body, complex if b"\nFlags: complex" in head else float).reshape(
        -1, count
    )
    values = table[:size, -1] if is_complex else table[:size, -1].real
    return Vector(table[:, 0].real if size == len(table) > 1 else np.zeros(0), values, is_complex)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _log(path: Path) -> str:
    with open(path, "rb") as file:
        head = file.read(_LONGEST)
        file.seek(max(path.stat().st_size - _LONGEST, len(head)))
        return "\n" + (head + file.read()).decode(errors="replace").replace("\r", "\n")
