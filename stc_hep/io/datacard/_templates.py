"""Reading the templates of a card's columns, and checking and normalising them as Combine does.

The integral of a histogram must agree with the rate in the card,

    |integral - rate| <= 0.01 * max(1, rate),

and that of the data must agree with the observation to 0.5%. A rate or observation of -1 stands for
the integral. The template and its variations are then scaled so that the nominal yield is the rate,
except under ``autoMCStats``, where they are used as they are. These rules follow Combine's source.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.io.datacard.syntax import DATA, POI, Card, Column, Nuisance, located
from stc_hep.model.spec import Factor, Linear, LogNormal, Shape
from stc_hep.model.templates import Template, check_binning, labels_agree, root_axis, shown

from ._shapes import Histogram, ShapeFiles


@dataclass
class ColumnLines:
    """The shape lines that act on a column, and its gmN line if it has one."""

    shapes: list[Nuisance] = field(default_factory=list)
    control: Nuisance | None = None


class ChannelReader:
    """Reads the histograms of one channel, and puts them all on the same bin edges."""

    def __init__(self, card: Card, files: ShapeFiles, channel: str, processes: list[str]) -> None:
        self._card, self._files, self.channel = card, files, channel
        self.processes = processes
        self.left_out: list[str] = []
        self.unused_variances: dict[str, Array] = {}
        self._first: tuple[str, Template] | None = None
        self._first_labels: tuple[str, tuple[str, ...]] | None = None
        self.mc_stats = card.mc_stats.get(channel)
        if self.mc_stats and any(files.is_counted((channel, process)) for process in processes):
            message = f"autoMCStats does nothing in the counting channel {channel!r}."
            card.notes.add("counted autoMCStats", card.source, message)
            self.mc_stats = None

    def apart(self) -> "ChannelReader":
        """Return a reader for a histogram of this channel that has bins of its own."""
        return ChannelReader(self._card, self._files, self.channel, [])

    def data(self, count: float) -> Template:
        """Return the observed histogram, checked against the ``count`` on the observation line."""
        column, where = (self.channel, DATA), self._card.place("observation")
        what = f"the observation in channel {self.channel!r}"
        if self._files.is_counted(column):
            if count == -1:
                raise InputError(f"{where}: {what} is -1, but there is no histogram to add up.")
            return self._aligned(Histogram(Template(np.array([count]))), "the data")
        found = self._files.histogram(column)
        template = self._aligned(found, "the data")
        slack = 0.005 * count or 0.01
        if count != -1 and found.visible is not None and abs(found.visible - count) <= slack:
            message = f"{what} is {count:g}, but the histogram is used with all {template.total:g}"
            self._note_zoom("zoomed data", where, f"{message} events, as in Combine.")
        elif count != -1 and abs(template.total - count) > slack:
            mismatch = f"{what} is {count:g}, but its histogram holds {template.total:g}"
            if template.total != 0:
                raise InputError(f"{where}: {mismatch}. Write -1 to take the histogram's.")
            self._card.notes.add("no data", where, f"{mismatch} and is used, as in Combine.")
        return template

    def sample(
        self, process: str, lines: ColumnLines
    ) -> tuple[Template, list[Shape | Factor]] | None:
        """Return a process's template and the modifiers from its shape lines; None if empty."""
        column = self.channel, process
        rate, where = self._card.rates[self.channel][process], self._card.place("rate")
        what = f"process {process!r} in channel {self.channel!r}"
        if self._files.is_counted(column):
            if rate == -1:
                raise InputError(f"{where}: {what} has the rate -1, but no histogram to add up.")
            found = Histogram(Template(np.ones(1)))
            template = self._aligned(found, f"process {process!r}")
        else:
            found = self._files.histogram(column, errors=self.mc_stats is not None)
            template = self._aligned(found, f"process {process!r}")
            if rate == -1 and not template.values.any():
                self._card.notes.add("empty", where, f"{what} is empty, and is left out.")
                self.left_out.append(process)
                return None
            found = self._with_usable_zoom(found, rate, what)
            rate = self._checked_rate(rate, found.integral, what)
            if found.visible is not None and not self.mc_stats:
                self._note_zoom(
                    "zoomed rate",
                    where,
                    f"{what} has {template.total:g} events, of which {found.visible:g} are in the "
                    f"visible range. As in Combine, all its bins are scaled to a sum of {rate:g}.",
                )
        if lines.control is not None:
            rate = control_rate(lines.control, column, rate, what)
        scale = 1.0 if self.mc_stats else rate / template.total
        if not self.mc_stats and found.sumw2 is not None and np.isfinite(found.sumw2).all():
            self.unused_variances[process] = found.sumw2 * scale**2
        ready = self._plain_variations(column, lines.shapes, found, scale)
        modifiers = [self._modifier(line, column, found, scale, ready) for line in lines.shapes]
        acting: list[Shape | Factor] = [m for m in modifiers if m is not None]
        if scale < 0 and self._files.is_counted(column):
            # A template cannot be negative, so an interference term gets a constant factor of -1.
            return template.scaled(-scale), [*acting, Linear(POI, -1.0, 0.0)]
        return template.scaled(scale), acting

    def _note_zoom(self, topic: str, where: str, message: str) -> None:
        advice = "The histogram was saved with a zoomed axis: call GetXaxis()->SetRange() first."
        self._card.notes.add(topic, where, f"{message} {advice}")

    def _with_usable_zoom(self, found: Histogram, rate: float, what: str) -> Histogram:
        """Return the histogram, without its zoom if that would make Combine refuse the card."""
        if found.visible is None:
            return found
        if found.visible > 0 and (rate == -1 or _fits(rate, found.visible)):
            return found
        self._note_zoom(
            "unusable zoom",
            self._card.place("rate"),
            f"{what} has only {found.visible:g} events in the visible range, so Combine refuses "
            "this card. Here all bins count.",
        )
        return replace(found, visible=None)

    def _checked_rate(self, rate: float, integral: float, what: str) -> float:
        """Return the rate, or the integral for a rate of -1. Raise an error if they disagree."""
        where = self._card.place("rate")
        rate = integral if rate == -1 else rate
        mismatch = f"{what} has the rate {rate:g}, but its histogram holds {integral:g}"
        if integral == 0 or not _fits(rate, integral):
            advice = "Write -1 to take the histogram's." if integral else "Write 0 to leave it out."
            raise InputError(f"{where}: {mismatch}. {advice}")
        if rate and abs(integral - rate) > 2e-3 * abs(rate):
            used = "the histogram's, under autoMCStats" if self.mc_stats else "the rate"
            self._card.notes.add("rate", where, f"{mismatch}. As in Combine, {used} counts.")
        return rate

    def _plain_variations(
        self, column: Column, lines: list[Nuisance], nominal: Histogram, scale: float
    ) -> dict[str, Array]:
        """Return the scaled variations for which `_variation` would have nothing to say or do."""
        ready: dict[str, Array] = {}
        if nominal.visible is not None or self._first is None:
            return ready
        stems = [line.template_names.get(column, line.name) for line in lines]
        wanted = [stem + side for stem in stems for side in ("Down", "Up")]
        edges, labels = self._first[1].edges, self._first_labels and self._first_labels[1]
        for names, rows, first in self._files.plain_variations(column, wanted):
            same_edges = edges is not None and np.array_equal(first.edges, edges)
            if same_edges and first.bin_labels in (None, labels):
                ready.update(zip(names, rows * scale, strict=True))
        return ready

    def _modifier(
        self,
        line: Nuisance,
        column: Column,
        nominal: Histogram,
        scale: float,
        ready: dict[str, Array],
    ) -> Shape | LogNormal | None:
        """Return the modifier that a shape line gives a column, or None if it has no effect.

        A ``shape?`` line gives a lognormal factor where the column has no Up template. ``ready``
        holds the variations that have been read already.
        """
        value, name = line.entries[column], line.template_names.get(column, line.name)
        what = f"{line.name!r} on process {column[1]!r} in channel {column[0]!r}"
        down, up = ready.get(f"{name}Down"), ready.get(f"{name}Up")
        is_optional = line.kind.endswith("?")
        if is_optional and up is None and not self._files.has_variation(column, f"{name}Up"):
            if value == 1:
                message = f"{what} has no template, so it is an lnN of 1 and has no effect."
                self._card.notes.add("idle shape?", line.where, message)
                return None
            return log_normal(line.name, value)
        if up is None and self._files.is_counted(column):
            message = f"the shape {what} has no effect without histograms, as in Combine."
            self._card.notes.add("counted shape", line.where, message)
            return None
        if isinstance(value, tuple):
            raise InputError(f"{line.where}: {what} has templates, so it takes no down/up entry.")
        if is_optional and value != 1 and 0.7 < value < 1.5:
            message = f"{what} has templates, so {value:g} scales them and is not an lnN factor."
            self._card.notes.add("scaled shape?", line.where, message)
        if down is None:
            down = self._variation(line, column, f"{name}Down", nominal) * scale
        if up is None:
            up = self._variation(line, column, f"{name}Up", nominal) * scale
        return Shape(line.name, down, up, value, line.kind.startswith("shapeN"))

    def _variation(self, line: Nuisance, column: Column, name: str, nominal: Histogram) -> Array:
        """Return the contents of an Up or Down histogram.

        Combine takes the change of the yield from the visible bins alone. If an axis is zoomed, the
        contents are therefore rescaled so that the total changes by that ratio.
        """
        found, what = self._files.histogram(column, name), f"process {column[1]!r}, {name}"
        template = self._aligned(found, what)
        is_raw = self.mc_stats is not None and self.mc_stats.mode == 2
        totals = found.integral, nominal.integral, template.total, nominal.template.total
        if is_raw or (found.visible is None and nominal.visible is None) or min(totals) <= 0:
            return template.values
        seen, whole = totals[0] / totals[1], totals[2] / totals[3]
        if abs(seen / whole - 1) > 1e-6:
            self._note_zoom(
                "zoomed variation",
                line.where,
                f"channel {self.channel!r}, {what} changes the yield by {whole - 1:+.1%}, but "
                f"the {seen - 1:+.1%} of the visible range counts, as in Combine.",
            )
        return template.values * (seen / whole)

    def _note_labels(self, labels: tuple[str, ...], what: str) -> None:
        """Note a warning if a histogram's bin labels differ from the first ones in the channel."""
        if self._first_labels is None:
            self._first_labels = what, labels
        other, first = self._first_labels
        if not labels_agree(labels, first):
            at = next(i for i, (a, b) in enumerate(zip(labels, first, strict=True)) if a != b)
            self._card.notes.add(
                "labels",
                self._card.source,
                f"channel {self.channel!r}, {what} has the bin labels {shown(labels[at:])} where "
                f"{other} has {shown(first[at:])}. As in Combine, bins are matched by their "
                "number, so the result is probably wrong. Give all the same order of labels.",
            )

    def _aligned(self, found: Histogram, what: str) -> Template:
        """Return the template on the edges of the channel's first histogram.

        Combine matches bins by their number alone, so other edges or labels give only a warning.
        """
        template = found.template
        if self._first is None:
            self._first = what, template
        other, first = self._first
        where = f"channel {self.channel!r}, {what}"
        if len(template.values) != len(first.values):
            with located(self._card.source):
                check_binning(template, first, where, other)
        if found.bin_labels:
            self._note_labels(found.bin_labels, what)
        if self._first_labels is not None:  # Keep the labels, to match new data by them later.
            axis = root_axis("", first.label, first.edges, self._first_labels[1])
            template = replace(template, axes=(axis,))
        if np.array_equal(template.edges, first.edges):  # type: ignore[arg-type]
            return template
        try:
            check_binning(template, first, where, other)
        except InputError as error:
            message = f"{error} As in Combine, bins are matched by their number."
            self._card.notes.add("edges", self._card.source, message)
        return replace(template, edges=first.edges, label=first.label)


def _fits(rate: float, integral: float) -> bool:
    """Return whether a histogram's integral is within Combine's tolerance of the rate."""
    return abs(integral - rate) <= 0.01 * max(1, rate)


def log_normal(name: str, value: float | tuple[float, float]) -> LogNormal:
    """Return the factor that an lnN or lnU entry stands for."""
    return (
        LogNormal(name, *value) if isinstance(value, tuple) else LogNormal(name, 1 / value, value)
    )


def control_rate(line: Nuisance, column: Column, rate: float, what: str) -> float:
    """Return the yield that a gmN line puts in place of the rate, and check that the two agree.

    For a count of 0, this is the yield that one event in the control region would give.
    """
    count, weight = line.arguments[0], line.entries[column]
    assert not isinstance(weight, tuple)
    if abs(weight * count - rate) > max(0.05 * max(rate, 1), weight):
        raise InputError(
            f"{line.where}: {line.name!r} gives {count:g} x {weight:g} = {weight * count:g} events "
            f"for {what}, but its rate is {rate:g}."
        )
    return weight * (count or 1.0)
