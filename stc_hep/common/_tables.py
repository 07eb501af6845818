"""Tables that print in a terminal and in a notebook."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

from ._visible import visible


@dataclass(frozen=True)
class Table:
    """Rows of text under an optional title and header. Control characters are spelt out."""

    title: str
    rows: Sequence[Sequence[str]] = ()
    header: Sequence[str] = ()

    def text(self) -> str:
        """Return the table as plain text, with aligned columns indented under the title."""
        given = [self.header, *self.rows] if self.header else self.rows
        rows = [[visible(cell) for cell in row] for row in given]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([visible(self.title), *lines] if self.title else lines)

    def html(self) -> str:
        """Return the table as HTML, with all text escaped."""

        def line(cells: Sequence[str], tag: str) -> str:
            inner = (f'<{tag} style="text-align:left">{_markup(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(inner)}</tr>"

        body = line(self.header, "th") if self.header else ""
        body += "".join(line(row, "td") for row in self.rows)
        title = f"<p><b>{_markup(self.title)}</b></p>" if self.title else ""
        return f"{title}<table>{body}</table>" if body else title


def _markup(text: str) -> str:
    return html.escape(visible(text))


class Printable:
    """A base class that builds ``str``, ``repr`` and the notebook view from a list of tables."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())
