"""Text as editors save it."""

import codecs
import re


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or, without one, by where the zero bytes are. Each
    names its byte order, so the mark stays in the text."""
    marks = {
        codecs.BOM_UTF32_LE: "utf-32-le",
        codecs.BOM_UTF32_BE: "utf-32-be",
        codecs.BOM_UTF16_LE: "utf-16-le",
        codecs.BOM_UTF16_BE: "utf-16-be",
    }
    marked = next((name for mark, name in marks.items() if data.startswith(mark)), None)
    if marked or b"\0" not in data[:2]:
        return marked
    return "utf-16-le" if data[0] else "utf-16-be"


def decoded(data: bytes) -> tuple[str, str]:
    """The text, with any byte-order mark, and the encoding that gives the same bytes again."""
    try:
        return data.decode(encoding := wide_encoding(data) or "utf-8"), encoding
    except UnicodeDecodeError:
        return data.decode("latin-1"), "latin-1"


def unmarked(text: str) -> str:
    return text.removeprefix("\ufeff").removeprefix(codecs.BOM_UTF8.decode("latin-1"))


def tidied(text: str) -> str:
    """With plain line ends and spaces, and neither a byte-order mark nor DOS's mark of the end."""
    return re.sub(r"\r+\n?", "\n", unmarked(text)).rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
