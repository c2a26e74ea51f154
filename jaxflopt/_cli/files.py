"""Reading the user's files as editors save them."""

import codecs
from pathlib import Path


class Mistake(Exception):
    """A wrong call or file. Its message is all that the user is shown."""


def read_bytes(path: str, what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise Mistake(f"there is no {what} {path}; check its name and folder") from None
    except OSError as error:
        raise Mistake(f"cannot read the {what} {path}: {error.strerror}") from None


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or, without one, by where the zero bytes are."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return None
