"""Tables as LaTeX, Markdown and CSV, in which the names that a model holds stay plain text."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence

from stc_hep.common import Table, visible

from ._cells import Number

Renames = Mapping[str, str] | None

_ROWS, _COLUMNS = 45, 9
"""The most rows and columns of one LaTeX tabular, so that it fits on a page."""

_LONGEST = 200
"""A longer cell is cut in LaTeX, which cannot set boxes of any width."""

_FORMULA = re.compile(r"(\$[^\s$](?:[^$]*[^\s$])?\$)")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)

_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[]*'`"},
    "\\": r"$\backslash$",
    "~": r"\~{}",
    "^": r"\^{}",
    '"': r"\texttt{\char34}",
    "ß": r"\ss{}",
    "±": r"$\pm$",
    "\xd7": r"$\times$",
    "→": r"$\to$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "\u2212": "$-$",
    "\u2113": r"$\ell$",
    "\xb5": r"$\mu$",
    "ø": r"\o{}",
    "…": r"\ldots{}",
    **{
        unicodedata.lookup(
            f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER "
            + name.upper().replace("LAMBDA", "LAMDA")
        ): f"$\\{name}$"
        for name in _GREEK.split()
    },
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", "`'^~\"vc", strict=True))


def _latex_letter(letter: str) -> str:
    """Return a character for a LaTeX without packages. One that it lacks is given by its number."""
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _latex_text(text: str) -> str:
    text = text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, visible(text))))


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|~#$!]", r"\\\g<0>", visible(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _with_math(cell: str, names: Renames, escape: Callable[[str], str]) -> str:
    """Return a name as plain text, or else its entry in ``names``, which may hold ``$math$``."""
    if not names or cell not in names:
        return escape(cell)
    parts = _FORMULA.split(names[cell])
    return "".join(part if at % 2 else escape(part) for at, part in enumerate(parts))


def _latex_number(cell: Number) -> str:
    if (own := cell.rounded()) is None:
        return "--"
    forms = ("{}", r"{} \pm {}", "{}_{{-{}}}^{{+{}}}")
    text = forms[len(own.errors)].format(own.value, *own.errors).replace("inf", r"\infty")
    if own.power:
        text = (f"({text})" if own.errors else text) + rf" \times 10^{{{own.power}}}"
    return f"${cell.bound}{text}$"


def plain_number(cell: Number) -> str:
    """Return a rounded number as one line of text, such as ``1.20 ± 0.34``."""
    if (own := cell.rounded()) is None:
        return ""
    text = ("{0}", "{0} ± {1}", "{0} +{2}/-{1}")[len(own.errors)].format(own.value, *own.errors)
    if own.power:
        text = (f"({text})" if own.errors else text) + f"e{own.power}"
    return f"{cell.bound} {text}".strip()


def header_of(table: Table) -> Sequence[str]:
    """Return the header of a table. One of labels and values gets a header if it has none."""
    return table.header or ("", *["value"] * (len(table.rows[0]) - 1))


def numeric_columns(table: Table) -> list[bool]:
    """Return for each column whether it holds numbers."""
    return [any(isinstance(x, Number) for x in own) for own in zip(*table.rows, strict=True)]


def to_latex(tables: Sequence[Table], names: Renames) -> str:
    """Return tabulars that need no package, with the titles and notes as comments."""

    def line(cells: Sequence[str], columns: Sequence[int]) -> str:
        texts = (
            _latex_number(x) if isinstance(x, Number) else _with_math(x, names, _latex_text)
            for x in (cells[at] for at in columns)
        )
        return "  " + " & ".join(texts) + r" \\"

    def tabulars(table: Table) -> Iterator[str]:
        header, numeric = header_of(table), numeric_columns(table)
        for left in range(1, max(len(header), 2), _COLUMNS - 1):
            columns = [0, *range(left, min(left + _COLUMNS - 1, len(header)))]
            begin = rf"\begin{{tabular}}{{{''.join('lr'[numeric[at]] for at in columns)}}}"
            for top in range(0, len(table.rows), _ROWS):
                body = (line(row, columns) for row in table.rows[top : top + _ROWS])
                head = (begin, r"  \hline", line(header, columns), r"  \hline")
                yield "\n".join([*head, *body, r"  \hline", r"\end{tabular}"])

    def comment(text: str) -> str:  # TeX reads ^^M as the end of a line, even in a comment.
        return (
            "% " + visible(text).replace("^^", "^ ^").encode("ascii", "backslashreplace").decode()
        )

    blocks = (comment(t.title) + "\n" + "\n\n".join(tabulars(t) if t.rows else ()) for t in tables)
    return "\n\n".join(block.rstrip() for block in blocks) + "\n"


def to_markdown(tables: Sequence[Table], names: Renames) -> str:
    """Return tables as GitHub and GitLab show them, each under its title."""

    def line(cells: Sequence[str]) -> str:
        texts = (
            plain_number(x).replace("<", "&lt;")
            if isinstance(x, Number)
            else _with_math(x, names, _markdown_text)
            for x in cells
        )
        return f"| {' | '.join(texts)} |"

    blocks = []
    for table in tables:
        title = _markdown_text(table.title)
        blocks.append(f"**{title}**" if table.rows else title)
        if table.rows:
            rule = "|" + "".join("--:|" if x else "---|" for x in numeric_columns(table))
            blocks.append("\n".join([line(header_of(table)), rule, *map(line, table.rows)]))
    return "\n\n".join(blocks) + "\n"


def _csv_text(text: str, names: Renames) -> str:
    """Return a text that no spreadsheet takes for a formula, even one that splits at semicolons."""
    text = visible((names or {}).get(text, text))
    if _DECIMAL.fullmatch(text):
        return text
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])", r"\1'", text)


def _csv_columns(head: str, cells: Sequence[str], names: Renames) -> Iterator[tuple[str, ...]]:
    """Yield a column with its header, and then any columns for its errors."""
    found = [cell.rounded() if isinstance(cell, Number) else None for cell in cells]
    count = max(len(own.errors) if own else 0 for own in found)
    rows = [[_csv_text(head, names)]]
    rows[0] += [f"{rows[0][0]} error{x}".strip() for x in ([], [""], [" down", " up"])[count]]
    for cell, own in zip(cells, found, strict=True):
        if not isinstance(cell, Number):
            rows.append([_csv_text(cell, names)])
        elif own is None:
            rows.append([""])
        else:
            ending = f"e{own.power}" * bool(own.power)
            texts = (own.value, *(own.errors * 2)[:count])
            rows.append([x if "inf" in x else x + ending for x in texts])
            rows[-1][0] = (cell.bound + rows[-1][0]).replace("-inf", "'-inf")
    yield from zip(*(row + [""] * (count + 1 - len(row)) for row in rows), strict=True)


def to_csv(tables: Sequence[Table], names: Renames) -> str:
    """Return the rows under their header. Of several tables, each follows a row with its title."""
    stream, filled = io.StringIO(), [table for table in tables if table.rows]
    writer = csv.writer(stream, lineterminator="\n")
    for at, table in enumerate(filled):
        if filled[1:]:
            writer.writerows([*[[]] * bool(at), [_csv_text(table.title, None)]])
        pairs = zip(header_of(table), zip(*table.rows, strict=True), strict=True)
        columns = (own for head, cells in pairs for own in _csv_columns(head, cells, names))
        writer.writerows(zip(*columns, strict=True))
    return stream.getvalue()
