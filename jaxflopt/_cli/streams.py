"""Printing that loses no work, whatever the encoding, and whether or not anyone still reads."""

import codecs
import io
import os
import sys
from typing import TextIO

_HANDLER = "jaxflopt-spelt-out"
_SPELLINGS = {"\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u", "±": "+/-", "°": "deg"}
_SPELLINGS |= {"\N{GREEK CAPITAL LETTER OMEGA}": "ohm", "\N{OHM SIGN}": "ohm"}


def allow_any_text() -> None:
    """Output that is redirected on Windows has an encoding that lacks many characters."""
    codecs.register_error(_HANDLER, _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(own, ascii(own)[1:-1]) for own in lacking), error.end


def say(text: str, stream: TextIO | None = None) -> None:
    """If the reader has gone, as ``head`` does, the rest is thrown away and the run goes on."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        discard(stream)


def warn(text: str) -> None:
    say(text, sys.stderr)


def discard(stream: TextIO) -> None:
    """All that is written to it from now on. Python would otherwise complain on its way out."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def reserve_stdout() -> TextIO:
    """The only way left to stdout. What anything else prints, even from C, goes to stderr."""
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return reserved
