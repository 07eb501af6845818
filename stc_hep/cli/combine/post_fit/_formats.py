"""The tables of ``diffNuisances.py``. Scripts parse them, so their layout is Combine's."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

Kind = Literal["shifts", "absolute", "pulls"]


class Line(NamedTuple):
    """One parameter. ``marks`` says for each fit whether to stress its cell: 0, 1 or 2."""

    name: str
    cells: list[str]
    marks: list[int]
    correlation: str
    impact: str


@dataclass(frozen=True)
class _Format:
    """A markup: its line and its heading for each kind of table, and how it writes and stresses."""

    lines: dict[Kind, str]
    heads: dict[Kind, str]
    marks: tuple[str, str]
    plus_minus: str = r"\1 &plusmn; \2"
    sigma: str = "&sigma;"
    foot: str = ""


def _line(start: str, between: str, end: str, *widths: int) -> str:
    return start + between.join(f"%{width}s" for width in widths) + end


_TEXT: dict[Kind, str] = {
    "shifts": "%-40s     %15s    %15s  %10s  %10s",
    "absolute": "%-40s     %15s    %30s    %30s  %10s  %10s",
    "pulls": "%-40s       %30s    %30s  %10s  %10s",
}
_LATEX: dict[Kind, str] = {
    "shifts": _line("%-40s &  ", " & ", r" \\", 15, 15, 6, 6),
    "absolute": _line("%-40s &  ", " & ", r" \\", 15, 30, 30, 6, 6),
    "pulls": _line("%-40s & ", " & ", r"  \\", 30, 30, 6, 6),
}
_WIKI_NAME = "| <verbatim>%-40s</verbatim>  | "
_WIKI: dict[Kind, str] = {
    "shifts": _WIKI_NAME + "%-15s  | %-15s | %-15s  | %-15s  |",
    "absolute": _WIKI_NAME + "%-15s  | %-30s  | %-30s   | %-15s  | %-15s  |",
    "pulls": _WIKI_NAME + "%-30s  | %-30s   | %-15s  | %-15s  |",
}
_WIDTHS: dict[Kind, tuple[int, ...]] = {
    "shifts": (-15, -15),
    "absolute": (-15, -30, -30),
    "pulls": (-30, -30),
}
_HTML = {
    kind: _line("<tr><td><tt>%-40s</tt> </td><td> ", " </td><td> ", " </td></tr>", *own, -15, -15)
    for kind, own in _WIDTHS.items()
}


def _titles(kind: Kind, background: str, signal: str) -> tuple[str, ...]:
    fits = (f"{name} fit{' pull' * (kind == 'pulls')}" for name in (background, signal))
    return *["pre fit"] * (kind == "absolute"), *fits


def _latex_head(kind: Kind) -> str:
    line, titles = _LATEX[kind], _titles(kind, "$b$-only", "$s+b$")
    head = r"\begin{tabular}{|l|" + "r|" * (len(titles) + 2) + "} \\hline \n"
    if kind == "shifts":
        head += line % ("", *titles, "", "") + "\n"
        inner = r"\sigma_{\text{in}}$"
        titles = (rf"$\Delta x/{inner}, $\sigma_{{\text{{out}}}}/{inner}",) * 2
    return (
        head + line % ("name", *titles, r"$\rho(\theta, \mu)$", r"$I(\theta, \mu)$") + r"  \hline"
    )


def _html_head(kind: Kind) -> str:
    ratios = "<br/>&Delta;x/&sigma;<sub>in</sub>, &sigma;<sub>out</sub>/&sigma;<sub>in</sub>"
    titles = [
        title + ratios * (kind == "shifts") for title in _titles(kind, "background", "signal")
    ]
    cells = "</th><th>".join(["nuisance", *titles, "&rho;(&mu;, &theta;)", "I(&mu;, &theta;)"])
    return (
        "<html><head><title>Comparison of nuisances</title>\n<style>\n"
        "th, td { padding: 0 1em; border-bottom: thin solid }\ntd { font-family: monospace }\n"
        "strong { color: red }\n</style>\n"
        f"</head><body><h1>Comparison of nuisances</h1>\n<table>\n<tr><th>{cells}</th></tr>"
    )


FORMATS = {
    "text": _Format(
        _TEXT,
        {
            k: _TEXT[k] % ("name", *_titles(k, "b-only", "s+b"), "rho", "approx impact")
            for k in _TEXT
        },
        ("*%s*", "!%s!"),
        plus_minus=r"\1 +/- \2",
        sigma="sig",
    ),
    "latex": _Format(
        _LATEX,
        {kind: _latex_head(kind) for kind in _LATEX},
        (r"\textbf{%s}", r"{{\color{red}\textbf{%s}}}"),
        plus_minus=r"$\1 \\pm \2$",
        sigma=r"$\sigma$",
        foot=" \\hline\n\\end{tabular}",
    ),
    "twiki": _Format(
        _WIKI,
        {
            k: "| *"
            + "* | *".join(["name", *_titles(k, "b-only", "s+b")])
            + "* | *corr.* | *approx. impact* |"
            for k in _WIKI
        },
        ("<b>%s</b>", "<b style='color:red;'>%s</b>"),
    ),
    "html": _Format(
        _HTML,
        {kind: _html_head(kind) for kind in _HTML},
        ("<b>%s</b>", "<strong>%s</strong>"),
        foot="</table></body></html>",
    ),
}

_LATEX_WORDS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def table(markup: str, kind: Kind, lines: Iterable[Line]) -> Iterator[str]:
    """Yield the text of a table, line by line."""
    own = FORMATS[markup]
    yield own.heads[kind]
    for line in lines:
        cells: Sequence[str] = [
            re.sub(r"(\S+) \+/- (\S+)", own.plus_minus, cell).replace("sig", own.sigma)
            for cell in line.cells
        ]
        fits = (
            ("%s", *own.marks)[mark] % c for mark, c in zip(line.marks, cells[-2:], strict=True)
        )
        name = _escaped(markup, line.name)
        yield own.lines[kind] % (name, *cells[:-2], *fits, line.correlation, line.impact)
    if own.foot:
        yield own.foot


def _escaped(markup: str, name: str) -> str:
    if markup == "latex":
        return re.sub(r"[\\~^_&%$#{}]", lambda m: _LATEX_WORDS.get(m[0], "\\" + m[0]), name)
    return name if markup == "text" else html.escape(name)
