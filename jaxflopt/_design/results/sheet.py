"""Tables and sentences, as plain text or as HTML in which all text stays text."""

import functools
import html
from typing import NamedTuple

_STYLE = "text-align: left; white-space: pre"  # notebooks set a table's cells to the right


class Marked(str):
    """A cell that a page shows as passing or failing."""

    mark: str

    @classmethod
    def of(cls, text: str, passes: bool) -> "Marked":
        cell = cls(text)
        cell.mark = "pass" if passes else "fail"
        return cell


class Table(NamedTuple):
    head: tuple[str, ...]  # empty for a list of facts
    rows: list[tuple[str, ...]]

    @classmethod
    def of(cls, columns: dict[str, list[str]]) -> "Table":
        """Less the columns that are empty."""
        kept = {name: column for name, column in columns.items() if any(column)}
        return cls(tuple(kept), list(zip(*kept.values(), strict=True)))

    def only(self, *names: str) -> "Table":
        columns = zip(self.head, zip(*self.rows, strict=True), strict=True)
        return Table.of({head: list(column) for head, column in columns if head in names})

    def without(self, name: str) -> "Table":
        return self.only(*(head for head in self.head if head != name))

    def text(self) -> str:
        rows = [[_on_one_line(cell) for cell in row] for row in (self.head, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def html(self) -> str:
        def line(tag: str, row: tuple[str, ...]) -> str:
            cells = (
                f'<{tag} class="{getattr(text, "mark", "")}" style="{_STYLE}">'
                f"{html.escape(text)}</{tag}>"
                for text in row
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line('th', self.head)}</thead>" if self.head else ""
        return (
            f"<table>{head}<tbody>{''.join(line('td', row) for row in self.rows)}</tbody></table>"
        )


class Sheet(NamedTuple):
    verdict: str
    tables: dict[str, Table]  # by what they show
    notes: list[str]

    def text(self) -> str:
        tables = [table.text() for table in self.tables.values()]
        notes = "\n".join(map(_on_one_line, self.notes))
        return "\n\n".join(filter(None, [_on_one_line(self.verdict), *tables, notes]))

    def html(self) -> str:
        """The classes keep a notebook from reading dollar signs as mathematics."""
        parts = [f"<p><strong>{html.escape(self.verdict)}</strong></p>"]
        parts += [table.html() for table in self.tables.values()]
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _on_one_line(text: str) -> str:
    """A control character in a name would break the table, or speak to the terminal."""
    return "".join(own if own.isprintable() or own > "\x9f" else repr(own)[1:-1] for own in text)


@functools.singledispatch
def sheet_of(result: object) -> Sheet:
    """``data_sheet.py`` says how, for each kind of result."""
    raise TypeError(f"{type(result).__name__} has no data sheet")
