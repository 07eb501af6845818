"""Reading the histograms of a card from CSV tables."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from stc_hep.common import InputError, nearest, plain_typography, read_text
from stc_hep.io.datacard.syntax import Notes, is_number, located, number
from stc_hep.model.templates import Template

_DELIMITERS = ",;\t|"
_USUAL = ("channel", "process", "systematic", "bin")
_VALUES = "sum_w:sum_ww"
_SUMS = ("total", "sum", "all")
"""The bin labels which suggest that a row is the sum of the others."""

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
"""Matches a number whose commas may separate thousands, such as ``1,234``."""

_Row = tuple[int, list[str]]
"""The line number of a row in the file, and its cells."""

_Bins = tuple[str, list[tuple[str, str]]]
"""A histogram's name, and for each of its bins the place in the file and the label."""


class ShapeTable:
    """A CSV table with a row for each bin, whose leading columns say which histogram it is in.

    A histogram is named by the labels in those columns, as in ``"channel:process:systematic"``. The
    name may end with the titles of the columns that hold the contents and the variances, as in
    ``",sum_w:sum_ww"``.
    """

    def __init__(self, path: Path, notes: Notes) -> None:
        self.path, self._notes = path, notes
        self._header, self._rows = _read_rows(path)
        self._titles = [title.lower() for title in self._header]
        self._indexes: dict[tuple[int, ...], dict[tuple[str | float, ...], list[_Row]]] = {}
        self._decimal_commas: dict[tuple[int, ...], bool] = {}

    def close(self) -> None:
        """Free the memory that the rows take."""
        self._rows, self._indexes = [], {}

    def __contains__(self, name: str) -> bool:
        return bool(self._select(_labels(name))[0])

    def template(self, name: str, errors: bool) -> Template:
        """Return a histogram, with its bins in the file's order and, if ``errors``, variances."""
        labels, columns = _labels(name), self._value_columns(name)
        rows, bin_column = self._select(labels)
        if not rows:
            known = {":".join(cells[: len(labels)]) for _, cells in self._rows[:20_000]}
            wanted = ":".join(labels)
            raise InputError(
                f"{self.path} has no rows with {':'.join(self._header[: len(labels)])} = "
                f"{wanted!r}. {nearest(wanted, known, 3)}"
            )
        if bin_column not in columns:
            self._check_bins(name, rows, bin_column)
        commas = self._has_decimal_commas(columns)
        values, *variances = (
            np.array([self._number(row, i, commas) for row in rows]) for i in columns[: 1 + errors]
        )
        return Template(values, variances[0] if errors else None)

    def _select(self, labels: list[str]) -> tuple[list[_Row], int]:
        """Return the rows with these labels, and the index of the column that labels their bins.

        The labels are matched to the columns by position, as in Combine. If that finds nothing,
        they are matched to the columns with the usual titles.
        """
        orders = [tuple(range(len(labels) + 1))]
        if len(labels) == 3 and set(_USUAL) <= set(self._titles):
            orders.append(tuple(map(self._titles.index, _USUAL)))
        for *keys, bin_column in orders if len(labels) < len(self._header) else ():
            if rows := self._index(tuple(keys)).get(tuple(map(_key, labels))):
                return rows, self._titles.index("bin") if "bin" in self._titles else bin_column
        return [], 0

    def _index(self, keys: tuple[int, ...]) -> dict[tuple[str | float, ...], list[_Row]]:
        """Return the rows, grouped by their labels in the columns ``keys``."""
        if keys not in self._indexes:
            index = self._indexes[keys] = {}
            for row in self._rows:
                index.setdefault(tuple(_key(row[1][i]) for i in keys), []).append(row)
            # Merged cells in a spreadsheet leave the first label empty. So may a row of units, but
            # that has no numbers and needs no warning.
            blank = [n for n, row in self._rows if not row[keys[0]] and is_number(row[-1])]
            if blank:
                message = (
                    f"rows that leave {self._header[keys[0]]} empty belong to no histogram, "
                    "as in Combine. Repeat the labels on every row."
                )
                self._notes.add("blank label", f"{self.path}, line {blank[0]}", message)
        return self._indexes[keys]

    def _value_columns(self, name: str) -> tuple[int, ...]:
        """Return the indices of the columns that hold a histogram's contents and variances."""
        wanted = (name.partition(",")[2] or _VALUES).lower().split(":")
        if len(wanted) != 2 or not set(wanted) <= set(self._titles):
            raise InputError(
                f"{self.path} needs the columns {' and '.join(wanted)} (contents and variances), "
                f"but its header has {', '.join(self._header):.200}."
            )
        for title in wanted:
            if self._titles.count(title) > 1:
                message = f"there are several columns {title!r}. The first counts, as in Combine."
                self._notes.add("column twice", str(self.path), message)
        return tuple(map(self._titles.index, wanted))

    def _check_bins(self, name: str, rows: list[_Row], column: int) -> None:
        """Compare a histogram's bin labels with those of the first histogram of its channel.

        Combine pairs bins by the order of their rows. A warning is noted if the labels would pair
        them differently, and an error is raised if the numbers of rows differ.
        """
        path = str(self.path)
        bins = name.partition(",")[0], [(f"{path}, line {n}", cells[column]) for n, cells in rows]
        first = self._notes.first_rows = self._notes.first_rows or bins
        if found := _row_problem(bins, first, self._header[column]):
            where, problem = found
            if len(rows) != len(first[1]):
                raise InputError(f"{where}: {problem}. Give each histogram one row for each bin.")
            message = (
                f"{problem}. As in Combine, each row is a bin, and bins are paired by their order "
                "and not by their labels. Give all histograms of a channel the same rows."
            )
            self._notes.add("rows", where, message)

    def _has_decimal_commas(self, columns: tuple[int, ...]) -> bool:
        """Return whether the commas in these columns can only be decimal marks.

        That is so if no cell has a point, and if some comma cannot separate thousands.
        """
        if columns not in self._decimal_commas:
            cells = [row[i] for _, row in self._rows for i in columns]
            self._decimal_commas[columns] = not any("." in cell for cell in cells) and any(
                "," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells
            )
        return self._decimal_commas[columns]

    def _number(self, row: _Row, column: int, decimal_commas: bool) -> float:
        text = row[1][column]
        with located(f"{self.path}, line {row[0]}"):
            return number(text.replace(",", ".") if decimal_commas else text, self._header[column])


def _labels(name: str) -> list[str]:
    """Return the labels in a histogram's name, with ``nominal`` if it has no systematic."""
    labels = name.partition(",")[0].split(":")
    return labels if len(labels) >= 3 else [*labels, "nominal"]


def _key(label: str) -> str | float:
    """Return a label in a form in which ``125`` and ``125.0`` are equal."""
    return float(label) if label[-1:].isdigit() and is_number(label) else label


def _bin_key(label: str) -> str:
    """Return a bin's label without the rounding error of an edge such as ``0.30000001``."""
    key = _key(label)
    return key if isinstance(key, str) else f"{key + 0.0:.{6 if key % 1 else 17}g}"


def _row_problem(bins: _Bins, first: _Bins, title: str) -> tuple[str, str] | None:
    """Return the place and description of the first problem with bin labels, or None.

    A label may be repeated, look like that of a sum, or differ from that of the ``first``
    histogram.
    """
    for name, rows in (bins, first):
        seen: dict[str, int] = {}
        for index, (where, label) in enumerate(rows):
            if seen.setdefault(_bin_key(label), index) != index:
                return where, f"{name!r} has a second row for {title} {label!r}"
            if label.lower() in _SUMS and len(rows) > 2:
                return where, f"{name!r} has a row for {title} {label!r}, which looks like a sum"
    (short, fewer), (full, more) = sorted((bins, first), key=lambda each: len(each[1]))
    known = {_bin_key(label) for _, label in fewer}
    for where, label in more if len(more) > len(fewer) else ():
        if _bin_key(label) not in known:
            return where, f"{full!r} has a row for {title} {label!r}, but {short!r} has none"
    for (where, label), (_, other) in zip(bins[1], first[1], strict=True):
        if _bin_key(label) != _bin_key(other):
            return where, f"{bins[0]!r} has {title} {label!r} where {first[0]!r} has {other!r}"
    return None


def _read_rows(path: Path) -> tuple[list[str], list[_Row]]:
    """Return a table's header and rows, without captions, blank rows and unnamed columns."""
    text = plain_typography(read_text(path))
    top = text[:100_000].split("\n")[:50]
    delimiter = max(_DELIMITERS, key=lambda d: sum(line.count(d) >= 3 for line in top))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
    rows = [row for row in rows if any(row[1]) and not row[1][0].startswith("#")]
    start = next((i for i, row in enumerate(rows) if sum(map(bool, row[1])) >= 4), None)
    if start is None:
        raise InputError(
            f"{path} has no header such as channel,process,systematic,bin,sum_w,sum_ww."
        )
    header = rows[start][1]
    named = [i for i, title in enumerate(header) if title]
    body = [row for row in rows[start + 1 :] if row[1] != header and sum(map(bool, row[1])) > 1]
    for line, cells in body:
        if len(cells) <= named[-1] or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} cells, but the header has "
                f"{len(header)}. Write decimals with a point, and quote cells with {delimiter!r}."
            )
    return [header[i] for i in named], [(line, [cells[i] for i in named]) for line, cells in body]
