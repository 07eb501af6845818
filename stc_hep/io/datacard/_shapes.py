"""Finding the histograms and the RooFit objects that a card's ``shapes`` lines point at."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from stc_hep.common import Array, InputError, advice, nearest
from stc_hep.io.datacard.syntax import FAKE, Card, Column, ShapeRule, Variable, located
from stc_hep.io.roofit import Binned, Unbinned, as_binned, dataset, tree_events
from stc_hep.io.roofit.stream import RooObject, Workspace
from stc_hep.io.root import RootFile, Th1, is_table
from stc_hep.model import TemplateWithUnknownErrors
from stc_hep.model.shapes import Observable
from stc_hep.model.templates import Template, as_template

from ._table import ShapeTable

_MAX_OPEN_FILES = 100
_NOTABLE_FLOW = 1e-3
"""Underflow and overflow get a warning if they exceed this fraction of a histogram's yield."""

_OTHER_TABLES = (".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")
"""The suffixes of the table formats that Combine reads and stc-hep does not."""


@dataclass(frozen=True)
class Histogram:
    """A template, with the bin labels and the zoom of the TH1 that it came from.

    A TH1 may have been saved with its axis zoomed to some of its bins. ``visible`` is the sum of
    those bins, and is None if there is no zoom. ``sumw2`` holds its variances, even if the template
    has no use for them.
    """

    template: Template
    bin_labels: tuple[str, ...] | None = None
    visible: float | None = None
    sumw2: Array | None = None

    @property
    def integral(self) -> float:
        """The value of ROOT's ``TH1::Integral``, which counts only the bins that a zoom shows.

        Combine uses it for rates, and for the change of the yield under a shape variation.
        """
        return self.template.total if self.visible is None else self.visible


class ShapeFiles:
    """The ROOT files and CSV tables of one card, each of which is opened when first needed."""

    def __init__(self, card: Card, mass: float | None, keywords: Mapping[str, str]) -> None:
        self._card = card
        self._keywords = dict(keywords)
        if mass is not None:
            self._keywords["MASS"] = str(int(mass)) if mass % 1 == 0 else str(mass)
        self._files: dict[str, RootFile | ShapeTable] = {}
        self._workspaces: dict[tuple[Path, str], Workspace] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._files.values():
            file.close()

    def is_counted(self, column: Column) -> bool:
        """Return whether a column is a plain count, with no histogram."""
        return not self._card.shapes or self._rule(column).file == FAKE

    def has_variation(self, column: Column, variation: str) -> bool:
        """Return whether a column has a histogram for a variation such as ``"jesUp"``."""
        if self.is_counted(column) or not self._rule(column).systematic:
            return False
        with located(self.place(column)):
            file, name = self._find(column, variation)
            outer, inner = _parts(file, name)
            if isinstance(file, RootFile) and inner and file.kind(outer) == "RooWorkspace":
                return self._workspace(file, outer).find(inner) is not None
            return outer in file

    def is_stored(self, column: Column) -> bool:
        """Return whether a column names an object inside another, as in ``workspace:pdf``."""
        if self.is_counted(column) or ":" not in self._rule(column).nominal:
            return False
        with located(self.place(column)):
            return bool(_parts(*self._find(column, ""))[1])

    def stored(self, column: Column, variation: str = "") -> RooObject | Binned | Unbinned | None:
        """Return the pdf or dataset that a column names as ``outer:inner``, and otherwise None.

        The outer object may be a workspace, or a TH1 or TTree with the name of its observable.
        """
        if not self.is_stored(column):
            return None
        with located(self.place(column)):
            file, name = self._find(column, variation)
            outer, inner = _parts(file, name)
            if not inner or isinstance(file, ShapeTable):
                return None
            if is_table(file.kind(outer)):
                return tree_events(file, outer, inner)
            if file.kind(outer).startswith("TH1"):
                th1 = file.th1(outer, first_cycle=False)
                variances = None if th1.sumw2 is None else th1.sumw2[1:-1]
                axis = Observable(inner, np.asarray(th1.edges), th1.label)
                return Binned((axis,), th1.values[1:-1], variances)
            found = _object(self._workspace(file, outer), inner)
            return dataset(found, file) if found.is_a("RooAbsData") else found

    def norm(self, column: Column) -> RooObject | None:
        """Return the object ``<pdf>_norm`` beside a column's pdf, if there is one."""
        if not isinstance(pdf := self.stored(column), RooObject):
            return None
        with located(self.place(column)):
            file, name = self._find(column, "")
            assert isinstance(file, RootFile)
            return self._workspace(file, _parts(file, name)[0]).nodes.get(f"{pdf.name}_norm")

    def variable(self, variable: Variable) -> RooObject:
        """Return the object in a workspace that an extArg or rateParam names."""
        assert variable.workspace is not None
        path, name = variable.workspace
        file = self._file(_expand(path, self._keywords), variable.where)
        if not isinstance(file, RootFile):
            raise InputError(f"{path} is a table, and holds no workspace.")
        workspace = self._workspace(file, name)
        return workspace.nodes.get(variable.name) or _object(workspace, variable.name)

    def _workspace(self, file: RootFile, name: str) -> Workspace:
        key = file.path.absolute(), name
        if key not in self._workspaces:
            self._workspaces[key] = Workspace(file, name)
        return self._workspaces[key]

    def histogram(self, column: Column, variation: str = "", *, errors: bool = False) -> Histogram:
        """Return the nominal histogram of a column, or that of a variation.

        The variances are read only if ``errors`` is true, so that invalid variances do no harm
        where nothing uses them.
        """
        stored = self.stored(column, variation)
        with located(self.place(column)):
            file, name = self._find(column, variation)
            if stored is not None:
                rate = self._card.rates[column[0]].get(column[1], 1.0)
                found = Histogram(_template(stored, rate, errors))
            elif isinstance(file, ShapeTable):
                found = Histogram(file.template(name, errors))
            else:
                found = self._th1(file, name, errors, is_nominal=not variation)
            as_template(found.template, f"{file.path}, histogram {name!r}")
            return found

    def plain_variations(
        self, column: Column, variations: Sequence[str]
    ) -> Iterator[tuple[list[str], Array, Th1]]:
        """Read a column's variations at once, in groups as `RootFile.th1s` gives them.

        The rows have no flow bins. Whatever needs a warning or an error, or is no TH1 in the file
        of the nominal histogram, is left out, for `histogram` to read.
        """
        if not variations or self.is_counted(column):
            return
        rule = self._rule(column)
        if ":" in rule.nominal or "$SYSTEMATIC" in rule.file or not rule.systematic:
            return
        with located(self.place(column)):
            file, pattern = self._find(column, "\0")
        names = {pattern.replace("\0", variation): variation for variation in variations}
        for found, rows, first in file.th1s(list(names)) if isinstance(file, RootFile) else ():
            if first.zoom is None and np.isfinite(rows[:, 1:-1]).all():
                yield [names[name] for name in found], rows[:, 1:-1], first

    def place(self, column: Column) -> str:
        """Return the line, channel and process of a column, for a message."""
        return f"{self._rule(column).where}: channel {column[0]!r}, process {column[1]!r}"

    def _rule(self, column: Column) -> ShapeRule:
        rule = self._card.shape_rule(*column)
        if rule is None:
            raise InputError(
                f"{self._card.source}: no shapes line covers process {column[1]!r} in channel "
                f"{column[0]!r}. For a counting channel, add 'shapes * {column[0]} FAKE'."
            )
        return rule

    def _find(self, column: Column, variation: str) -> tuple[RootFile | ShapeTable, str]:
        """Return the open file that should hold a histogram, and the histogram's name in it."""
        rule = self._rule(column)
        if variation and not rule.systematic:
            raise InputError(
                f"the variation {variation!r} needs a second pattern on the shapes line, such as "
                "$PROCESS_$SYSTEMATIC."
            )
        words = {"PROCESS": column[1], "CHANNEL": column[0], "SYSTEMATIC": variation}
        words = self._keywords | words
        file = self._file(_expand(rule.file, words), rule.where)
        return file, _expand(rule.systematic if variation else rule.nominal, words)

    def _file(self, path: str, where: str) -> RootFile | ShapeTable:
        if path not in self._files:
            if len(self._files) >= _MAX_OPEN_FILES:
                self._files.pop(next(iter(self._files))).close()
            self._files[path] = self._open(path, where)
        return self._files[path]

    def _open(self, name: str, where: str) -> RootFile | ShapeTable:
        """Open a shape file from the working directory or else beside the card, as Combine does."""
        suffix = Path(name.removesuffix(".gz").partition(":")[0]).suffix.lower()
        if suffix in _OTHER_TABLES:
            raise InputError(
                f"{name} is a {suffix} table. Save it as CSV, or as TH1s in a ROOT file."
            )
        here = os.path.expanduser(os.path.expandvars(name))
        beside = os.path.join(self._card.folder, here)
        path = Path(here if os.path.exists(here) or "://" in here else beside)
        if (unset := re.search(r"\$\{?(\w+)", here)) and not os.path.exists(path):
            raise InputError(
                f"{name} depends on ${unset[1]}, which is not set. Set that environment variable, "
                "give it as a keyword, or write the path out."
            )
        if os.path.exists(beside) and not os.path.samefile(path, beside):
            message = (
                f"{here} is read from the working directory, as in Combine, not from {beside}."
            )
            self._card.notes.add("working directory", where, message)
        try:
            return ShapeTable(path, self._card.notes) if suffix == ".csv" else RootFile(path)
        except OSError as error:
            raise InputError(f"cannot read {name!r:.100}: {error.strerror}.") from None

    def _th1(self, file: RootFile, name: str, errors: bool, is_nominal: bool) -> Histogram:
        """Read a TH1 as Combine does, and note what that ignores: newer cycles and flow bins."""
        found = file.th1(name, first_cycle=True)
        values, outside = found.values[1:-1], abs(found.values[0]) + abs(found.values[-1])
        if is_nominal and outside > _NOTABLE_FLOW * abs(values.sum()):
            message = f"{name!r} has {outside:.4g} events in its underflow and overflow bins."
            self._card.notes.add("flow", str(file.path), f"{message} As in Combine, they are lost.")
        if f"{name};2" in file and not np.array_equal(
            found.values, file.th1(name, first_cycle=False).values
        ):
            message = f"{name!r} was written twice; the older one is read, as in Combine."
            self._card.notes.add("cycles", str(file.path), message)
        variances = found.sumw2[1:-1] if errors and found.sumw2 is not None else None
        template = Template(values, variances, found.edges, found.label)
        if variances is not None and (unknown := ~(variances >= 0)).any():
            first = int(unknown.argmax())
            self._card.notes.add(
                "unknown errors",
                str(file.path),
                f"{name!r}, bin {first}: the sum of squared weights is {variances[first]:g}, which "
                "is impossible. As in Combine, that bin loses its MC uncertainty, usually that "
                "of all processes, so the result may be too strong. Repair its errors.",
            )
            template = TemplateWithUnknownErrors(
                values, np.where(unknown, 0.0, variances), found.edges, found.label, unknown=unknown
            )
        visible = None if found.zoom is None else float(found.values[found.zoom].sum())
        if visible is not None and math.isclose(visible, template.total, rel_tol=1e-9):
            visible = None
        sumw2 = None if found.sumw2 is None else found.sumw2[1:-1]
        return Histogram(template, found.bin_labels, visible, sumw2)


def _parts(file: RootFile | ShapeTable, name: str) -> tuple[str, str]:
    """Split a name such as ``workspace:pdf``. The second part is empty for a plain histogram."""
    if isinstance(file, ShapeTable) or ":" not in name or name in file:
        return name, ""
    outer, _, inner = name.partition(":")
    return outer, inner


def _object(workspace: Workspace, name: str) -> RooObject:
    found = workspace.find(name)
    if found is None:
        known = [*workspace.datasets, *workspace.nodes][:5000]
        raise InputError(f"{workspace.where} has no {name!r}. {nearest(name, known)}")
    return found


def _template(stored: RooObject | Binned | Unbinned, rate: float, errors: bool) -> Template:
    """Return a histogram from a workspace, with its bins in a row, or the total of some events.

    A RooHistPdf has no yield of its own, so it is scaled to the rate, and so are its variations.
    """
    if isinstance(stored, Unbinned):
        return Template(np.array([stored.weights.sum()]))
    found = as_binned(stored) if isinstance(stored, RooObject) else stored
    if found is None:
        raise InputError(f"{stored!r} stands where a histogram is needed.")
    values, (first, *others) = found.values.ravel(), found.observables
    if isinstance(stored, RooObject):
        if not values.sum() > 0:
            raise InputError(f"{stored!r} is empty. Write a rate of 0 to leave it out.")
        values = values * (rate / values.sum())
    variances = found.variances.ravel() if errors and found.variances is not None else None
    return Template(values, variances, None if others else first.edges, first.label)


def _expand(pattern: str, words: Mapping[str, str]) -> str:
    """Replace the placeholders in a pattern, such as ``$PROCESS``, with their values."""
    if "$MASS" in pattern and "MASS" not in words:
        how = advice("mass=", stc="--mass", combine="--mass")
        raise InputError(f"{pattern!r} depends on the mass. Give it with {how}.")
    known = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    return re.sub(rf"\$({known})", lambda match: words[match[1]], pattern) if words else pattern
