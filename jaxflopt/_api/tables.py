"""Plain-text tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Columns of numbers are aligned right, and columns of text left."""
    rows = list(rows)
    is_text = [isinstance(cell, str) for cell in (rows[0] if rows else heads)]
    lines = [list(heads), *([cell_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(line, widths, is_text, strict=True)
        ).rstrip()
        for line in lines
    )


def cell_text(cell: Any) -> str:
    return cell if isinstance(cell, str) else f"{np.asarray(cell).item():.8g}"
