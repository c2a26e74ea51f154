"""A simulator that knows more about itself than a plain function does, as ngspice's runner."""

import contextlib
import contextvars
import enum
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Fidelity(NamedTuple):
    """How closely a simulator is to look. A search begins at the lowest."""

    level: int = 0  # each makes its sweeps finer
    is_whole: bool = False  # whether it must leave out nothing, however little that should matter


class Verdict(enum.Enum):
    """Of a call that has been made again, as the user would make it."""

    SAME = enum.auto()
    NEEDS_WHOLE = enum.auto()  # it differs, since something was left out
    RANDOM = enum.auto()  # it differs each time
    DIFFERENT = enum.auto()  # for no known cause


class Source(NamedTuple):
    """What a simulator runs, for the head of a review. Files go by their names, with no folder."""

    file: str
    title: str
    includes: tuple[str, ...]
    program: str  # with its version


class Waveform(NamedTuple):
    """A trace of one run, from which a result was taken."""

    file: str
    analysis: str
    xlabel: str
    ylabel: str
    x: np.ndarray
    y: np.ndarray
    result: str  # its name


class Varying:
    """What can vary in a simulator, beside the parts that a design gives it."""

    def draws(self) -> dict[str, str]:
        """The names of its own, each with that of its device."""
        raise NotImplementedError

    def parts_named(self, key: str, chosen: Sequence[str]) -> list[str]:
        """By a name or a pattern, but for those that the design has ``chosen``."""
        raise NotImplementedError

    def remarks(self, toleranced: Sequence[str], are_drawn: bool) -> list[str]:
        """Sentences on what varies otherwise than the user may think."""
        raise NotImplementedError


class Build(NamedTuple):
    """How those vary in one call."""

    names: tuple[str, ...]  # first of parts, and then of draws
    num_parts: int
    numbers: Any  # a factor on each part, and a standard normal number for each draw


build = contextvars.ContextVar[Build | None]("build", default=None)  # that is being traced


@contextlib.contextmanager
def building(own: Build | None) -> Iterator[None]:
    token = build.set(own)
    try:
        yield
    finally:
        build.reset(token)


class Managed:
    """In each method, ``args`` are those of one call."""

    timeout: float | None  # seconds, which it keeps to by itself

    def stop(self) -> None:
        """End the calls that are under way in this process. They raise an error."""

    def output_names(self, *args: Any) -> list[str]:
        """Of each number in the vector that the call gives, if it works."""
        raise NotImplementedError

    def part_names(self, *args: Any) -> list[str]:
        """Of its first inputs, which are those that a design may choose."""
        raise NotImplementedError

    def identity(self, *args: Any, stored: Collection[str] = ()) -> str:
        """A digest of all that decides the call, but for its numbers. If an earlier version would
        have given one of those that are ``stored`` in a checkpoint, it is that."""
        raise NotImplementedError

    def varying(self, *args: Any) -> Varying:
        raise NotImplementedError

    def is_swept(self, *args: Any) -> bool:
        """Whether a higher level of fidelity might show what the call has missed."""
        raise NotImplementedError

    def verify(self, *args: Any, result: np.ndarray, always: bool) -> Verdict:
        """Unless ``always``, only if it leaves something out, and has never been verified."""
        raise NotImplementedError

    def remarks(self, *args: Any) -> list[str]:
        """Sentences for the message of a result."""
        raise NotImplementedError

    def source(self) -> Source:
        raise NotImplementedError

    def usual_value(self, key: str) -> float | str | None:
        """Of that key of a condition, where a condition leaves it out. None if it is not known."""
        raise NotImplementedError

    def waveforms(self, *args: Any) -> list[Waveform]:
        """Makes the call again, for the traces behind its results. If that fails there are none."""
        raise NotImplementedError
