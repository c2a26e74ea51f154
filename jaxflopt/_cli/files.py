"""Reading the user's files as editors save them."""

from pathlib import Path

NETLIST_SUFFIXES = (".cir", ".net", ".sp", ".spice", ".ckt")


class Mistake(Exception):
    """A wrong call or file. Its message is all that the user is shown."""


def read_bytes(path: str, what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise Mistake(f"there is no {what} {path}; check its name and folder") from None
    except OSError as error:
        raise Mistake(f"cannot read the {what} {path}: {error.strerror}") from None
