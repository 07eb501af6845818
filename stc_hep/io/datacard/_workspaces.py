"""The channels and parameters of a card that come from RooFit workspaces.

A process's yield is its rate, times the usual factors, times the workspace's ``<pdf>_norm`` if
there is one. The observables and their bins are those of the channel's data. Histograms on those
bins are read as any templates are, by `_templates.py`, and all other shapes become functions.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.io.datacard.syntax import DATA, Card, Column, describe_column, located
from stc_hep.io.roofit import (
    Binned,
    Graph,
    Unbinned,
    as_binned,
    centre_bias,
    histogram_function,
    intrinsic_bins,
    kernel_estimate,
    morphed_function,
    observable,
    scaled,
    shifted_bins,
    unnormalised,
    variable_names,
)
from stc_hep.io.roofit.stream import RooObject
from stc_hep.model import Draft, as_events
from stc_hep.model.shapes import Coordinate, Density, Histogram, Observable, axes_of
from stc_hep.model.spec import Domain, Factor, Linear, Shape
from stc_hep.model.templates import Template

from ._shapes import ShapeFiles
from ._templates import ChannelReader, ColumnLines, control_rate, log_normal

_BIN_NUMBER = "CMS_th1x"
"""The observable that Combine gives to TH1s. It counts their bins."""

_NOTABLE_BIAS = 0.03


def norm_name(card: Card, column: Column) -> str:
    """Return the name that Combine gives to the ``_norm`` term of a column."""
    return f"shape{'Sig' if column[1] in card.signals else 'Bkg'}_{column[1]}_{column[0]}__norm"


def adopt_objects(card: Card, files: ShapeFiles, graph: Graph) -> None:
    """Adopt the ``_norm`` terms, and the extArgs and rateParams that come from workspaces."""
    for column in card.columns if card.has_workspaces else ():
        if card.rates[column[0]][column[1]] and (norm := files.norm(column)) is not None:
            graph.adopt(norm, norm_name(card, column))
    for variable in card.variables:
        if variable.workspace is not None and variable.name not in graph.adopted:
            with located(variable.where):
                graph.adopt(files.variable(variable))


class WorkspaceChannel:
    """Adds a channel to a model, if any of its shapes or its data lie in a workspace."""

    def __init__(
        self, card: Card, files: ShapeFiles, graph: Graph, draft: Draft, reader: ChannelReader
    ) -> None:
        self._card, self._files, self._graph, self._draft = card, files, graph, draft
        self._reader, self._channel = reader, reader.channel
        self._stored = {p: files.stored((self._channel, p)) for p in reader.processes}
        self._data = self._find_data()
        self._observables = self._find_observables()
        self._functions: dict[str, Density] = {}

    def _find_data(self) -> Binned | Unbinned:
        """Return the data or, in a card without observations, a histogram with their bins."""
        column = self._channel, DATA
        if self._card.observations is None:
            with suppress(InputError):
                if isinstance(found := self._files.stored(column), Binned | Unbinned):
                    return found
            for each in self._stored.values():
                if isinstance(found := _histogram(each), Binned):
                    return found
        found = self._files.stored(column)
        if isinstance(found, RooObject):
            raise InputError(f"{self._files.place(column)}: the data cannot be {found!r}.")
        if found is not None:
            return found
        counts = np.ones(1) if self._files.is_counted(column) else self._values(column)
        return Binned((Observable(_BIN_NUMBER, np.arange(len(counts) + 1.0)),), counts)

    def _values(self, column: Column, variation: str = "") -> Array:
        return self._files.histogram(column, variation).template.values

    def _find_observables(self) -> tuple[Observable, ...]:
        """Return the data's observables. Events may have further variables, which no shape uses."""
        if isinstance(self._data, Binned):
            return self._data.observables
        shapes = self._stored.values()
        used = variable_names([each for each in shapes if isinstance(each, RooObject)])
        used |= {o.name for each in shapes if isinstance(each, Binned) for o in each.observables}
        variables = [each for each in self._data.variables if each.name in used]
        found = tuple(map(observable, variables or self._data.variables[:1]))
        pdfs = [each for each in shapes if isinstance(each, RooObject)]
        return (intrinsic_bins(pdfs, found[0]),) if len(found) == 1 else found

    def add_process(self, process: str, lines: ColumnLines) -> bool:
        """Add a process with its shape lines and its ``_norm``. Return whether it has events."""
        column, stored = (self._channel, process), self._stored[process]
        where, histogram = self._files.place(column), _histogram(stored)
        if isinstance(stored, RooObject):
            self._check_pdf(column, stored)
        is_on_bins = isinstance(self._data, Binned) and (
            histogram.has_bins_of(self._data) if histogram else stored is None
        )
        shape: Template | Density
        if is_on_bins or histogram:
            reader = self._reader if is_on_bins else self._reader.apart()
            if (sample := reader.sample(process, lines)) is None:
                return False
            (shape, modifiers), rate = sample, sample[0].total
            if histogram and not is_on_bins:
                with located(where):
                    shape, modifiers = histogram_function(histogram, self._observables, *sample)
        elif isinstance(stored, Unbinned):
            shape = self._smoothed(where, stored, lines)
            if (sample := self._reader.apart().sample(process, lines)) is None:
                return False
            rate, modifiers = sample[0].total, []
        elif isinstance(stored, RooObject):
            rate = self._card.rates[self._channel][process]
            if lines.control is not None:
                rate = control_rate(lines.control, column, rate, describe_column(column))
            shape, modifiers = self._function(column, stored, lines)
        else:
            raise InputError(f"{where}: a TH1 or a count cannot describe unbinned data.")
        self._add(column, shape, rate, modifiers)
        return True

    def _check_pdf(self, column: Column, pdf: RooObject) -> None:
        rate, where = self._card.rates[self._channel][column[1]], self._files.place(column)
        if pdf.kind == "RooExtendPdf":
            message = (
                f"{pdf!r} has a yield of its own, so Combine refuses it. Only its shape is used, "
                "and the yield is the rate, times any _norm."
            )
            self._card.notes.add("extended", where, message)
        if not pdf.is_a("RooAbsPdf"):
            raise InputError(f"{where}: {pdf!r} is neither a pdf nor a RooDataHist.")
        if rate < 0:
            raise InputError(
                f"{self._card.place('rate')}: {describe_column(column)} has the rate {rate:g}, but "
                f"{pdf!r} has no yield to take. Give the yield, or 1 if there is a _norm."
            )

    def _smoothed(self, where: str, events: Unbinned, lines: ColumnLines) -> Density:
        """Return the kernel estimate of a process that is a list of events."""
        x, *others = self._observables
        with located(where):
            if others or x.name not in events.columns or lines.shapes:
                raise InputError(
                    "a process that is a list of events needs the one observable of the data, and "
                    "takes no shape lines. Fill a histogram."
                )
            values, ends = events.columns[x.name], x.edges[[0, -1]]
            inside = (values >= ends[0]) & (values <= ends[1]) & (events.weights != 0)
            shape = kernel_estimate(values[inside], events.weights[inside], ends)
        message = (
            "the process is a list of events. Its shape is their kernel estimate, a RooKeysPdf as "
            "Combine makes it of a TTree, which widens narrow peaks."
        )
        self._card.notes.add("kernel estimate", where, message)
        return shape

    def _function(
        self, column: Column, pdf: RooObject, lines: ColumnLines
    ) -> tuple[Density, list[Shape | Factor]]:
        """Return a pdf as a function that its shape lines morph, and the factors on its yield."""
        shape, factors, varied = self._shape(column, pdf), list[Shape | Factor](), []
        for line in lines.shapes:
            size, name = line.entries[column], line.template_names.get(column, line.name)
            if line.kind.endswith("?") and not self._files.has_variation(column, f"{name}Up"):
                factors += [log_normal(line.name, size)] * (size != 1)
            elif isinstance(size, tuple):
                raise InputError(f"{line.where}: a shape of a pdf takes no down/up entry.")
            else:
                varied.append((line, size, (f"{name}Down", f"{name}Up")))
        if not varied:
            return shape, factors
        if isinstance(shape, Histogram) and pdf.kind == "RooParametricHist":
            shapes = [
                Shape(line.name, self._values(column, down), self._values(column, up), size)
                for line, size, (down, up) in varied
            ]
            with located(self._files.place(column)):
                shape, kappas = shifted_bins(shape, shapes, self._graph.value)
            return shape, [*factors, *kappas]

        def note(topic: str, message: str) -> None:
            self._card.notes.add(topic, self._files.place(column), f"morphing {pdf!r} {message}")

        variations = []
        for line, size, names in varied:
            sides = (self._shape(column, self._files.stored(column, name)) for name in names)
            down, up = (unnormalised(side, note) for side in sides)
            variations.append((scaled(line.name, size), down, up))
        way = -1 if varied[0][0].kind.startswith("shapeN") else 0
        region = min(1.0, *(size for _, size, _ in varied))
        return morphed_function(unnormalised(shape, note), variations, region, way), factors

    def _shape(self, column: Column, pdf: object) -> Density:
        with located(self._files.place(column)):
            if not isinstance(pdf, RooObject):
                raise InputError("the variations of a pdf must be pdfs too.")
            shape = self._graph.shape(pdf, self._observables)
            if not shape.axes:
                names = ", ".join(each.name for each in self._observables)
                raise InputError(f"{pdf!r} depends on none of the data's observables ({names}).")
        if pdf.kind == "RooAddPdf":
            total = sum(map(self._graph.value, shape.arguments[1::2]))
            if abs(total - 1) > 1e-4:
                message = (
                    f"the coefficients of {pdf!r} add up to {total:g}, which Combine refuses. They "
                    "are taken as shares, and the yield is the rate, times any _norm."
                )
                self._card.notes.add("sum of yields", self._files.place(column), message)
        return shape

    def _add(
        self, column: Column, shape: Template | Density, rate: float, factors: list[Shape | Factor]
    ) -> None:
        channel, process = column
        is_signal, norm = process in self._card.signals, None
        if norm_name(self._card, column) in self._graph.adopted:
            with located(self._files.place(column)):
                norm = self._graph.number(norm_name(self._card, column))
        if isinstance(shape, Density) and self._reader.mc_stats:
            message = (
                "autoMCStats gives no uncertainty to this shape, only to histograms with the bins "
                "of the data. Combine cannot run such a channel."
            )
            self._card.notes.add("autoMCStats of pdfs", self._files.place(column), message)
        if isinstance(shape, Density) and self._is_table(shape):
            # Free bins are far quicker as factors on a template of ones than as a function.
            contents, norm = self._graph.shares(shape.arguments[1:], norm, "/".join(column))
            factors = [*factors, *(Linear(name, bin=at) for at, name in enumerate(contents))]
            errors = np.zeros(len(contents)) if self._reader.mc_stats else None
            shape = Template(np.full(len(contents), rate), errors)
        if isinstance(shape, Template):
            self._draft.add_sample(channel, process, self._on_axis(shape), is_signal=is_signal)
        else:
            self._functions[process] = shape
            self._draft.add_sample(channel, process, shape, is_signal=is_signal, rate=float(rate))
        for factor in [*factors, Linear(norm)] if norm else factors:
            self._draft.attach(channel, process, factor)

    def _is_table(self, shape: Density) -> bool:
        """Return whether a shape is a list of contents, one for each bin of the data."""
        if type(shape) is not Histogram or shape.table is not None or len(shape.edges) > 1:
            return False
        bins = Binned((Observable("", shape.edges[0]),), np.diff(shape.edges[0]))
        return (
            isinstance(self._data, Binned)
            and bins.has_bins_of(self._data)
            and shape.arguments[0] == Coordinate(0)
            and not any(map(axes_of, shape.arguments[1:]))
        )

    def _on_axis(self, template: Template) -> Template:
        first, *others = self._observables
        edges = None if others or len(first.edges) != len(template.values) + 1 else first.edges
        return replace(template, edges=edges, label="" if others else first.label, axes=())

    def finish(self) -> Template | None:
        """Give the channel its observables and its events. Return its data if they are binned."""
        observations, data, where = self._card.observations, self._data, self._card.source
        domain = Domain(self._observables, isinstance(data, Unbinned), at_centres=True)
        if self._functions or domain.is_unbinned:
            self._note_ranges()
            self._draft.domains[self._channel] = domain
            self._note_bias(domain)
            self._note_namesakes()
        elif len(self._observables) == 1:
            self._draft.observables[self._channel] = self._observables[0].name
        if not all(_is_even(each.edges) for each in self._observables):
            message = (
                f"channel {self._channel!r} has bins of uneven width in a workspace. Combine "
                "mishandles the widths in morphed histograms and in its Asimov dataset, so its "
                "results may differ from these, which count each width once, as for TH1s."
            )
            self._card.notes.add("uneven", where, message)
        if observations is None:
            return None
        if isinstance(data, Binned):
            return self._on_axis(self._reader.data(observations[self._channel]))
        self._reader.apart().data(observations[self._channel])
        values = np.array([data.columns[each.name] for each in self._observables])
        ends = np.array([each.edges[[0, -1]] for each in self._observables])
        inside = ((values >= ends[:, :1]) & (values <= ends[:, 1:])).all(axis=0)
        if not inside.all():
            message = f"{(~inside).sum()} events of channel {self._channel!r} are out of range"
            self._card.notes.add("outside", where, f"{message}, and are left out.")
        events = as_events(values[:, inside], data.weights[inside], domain)
        self._draft.set_events(self._channel, events)
        return None

    def _note_ranges(self) -> None:
        """Note a warning if the channel before has an observable's name with another range."""
        other = next(reversed(self._draft.domains), "")
        theirs = self._draft.domains[other].observables if other else ()
        for own, its in product(self._observables, theirs):
            if own.name == its.name and not np.allclose(own.edges[[0, -1]], its.edges[[0, -1]]):
                message = (
                    f"{own.name!r} has different ranges in the channels {other!r} and "
                    f"{self._channel!r}. Each keeps its own, but Combine would use one for both."
                )
                self._card.notes.add("observable's ranges", self._card.source, message)

    def _note_namesakes(self) -> None:
        """Note a warning about pdfs of one name from several files. Combine keeps two apart."""
        pdfs = {each for each in self._stored.values() if isinstance(each, RooObject)}
        made_of_parts = sorted(pdf.name for pdf in pdfs if pdf.kind == "RooAddPdf")
        for name, count in Counter(made_of_parts).items():
            if count > 2:
                self._card.notes.add(
                    "namesakes",
                    self._card.source,
                    f"channel {self._channel!r} takes {count} pdfs named {name!r} from different "
                    "workspaces. Each keeps its own parts here, but Combine can mix up parts of "
                    "one name, so its results may differ. Give the parts different names.",
                )

    def _note_bias(self, domain: Domain) -> None:
        """Note a warning if a shape at the centres of the bins differs from its integrals."""
        biases = centre_bias(self._functions, domain.grid, self._graph.value)
        process = max(biases, key=biases.__getitem__, default="")
        if biases.get(process, 0.0) > _NOTABLE_BIAS:
            affected = "the expected results" if domain.is_unbinned else "the results"
            self._card.notes.add(
                "bin centres",
                self._card.source,
                f"the bins are too wide for {describe_column((self._channel, process))}. As in "
                f"Combine, its density is taken at their centres, which misplaces "
                f"{min(biases[process], 1):.0%} of its events and biases {affected}. Use finer "
                "bins.",
            )


def _histogram(stored: object) -> Binned | None:
    """Return a RooDataHist or a plain RooHistPdf as a histogram, and None for anything else."""
    if isinstance(stored, RooObject):
        return as_binned(stored)
    return stored if isinstance(stored, Binned) else None


def _is_even(edges: Array) -> bool:
    return bool(np.ptp(np.diff(edges)) <= 1e-4 * np.diff(edges).min())
