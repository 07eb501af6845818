"""The sections of a report's page, with their figures and tables, and the files behind those."""

import base64
import hashlib
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import stc_hep.plot as plot
from stc_hep.common import Table, make_folder, visible, write_text
from stc_hep.inference.results import (
    Number,
    YieldsResult,
    exact,
    header_of,
    measured,
    number,
    numeric_columns,
    plain_number,
    tables_of,
    to_csv,
    to_latex,
    to_markdown,
)

from ._study import TITLES, Study, quoted

_MOST_CHANNELS = 40
"""With more channels than this, they stand side by side in one figure."""

_FORMATS = {"tex": to_latex, "md": to_markdown, "csv": to_csv}


@dataclass
class Section:
    """A heading of the page, and what stands under it. Files are named from the report's folder."""

    key: str
    title: str
    texts: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)
    tables: list[tuple[str, Sequence[Table]]] = field(default_factory=list)

    @property
    def is_beside(self) -> bool:
        """Whether all tables fit into one column, beside a single narrow figure."""
        is_narrow = [figure["class"] for figure in self.figures] == [""]
        return is_narrow and not any(_is_wide(tables[0]) for _, tables in self.tables)


def _is_wide(table: Table) -> bool:
    """Return whether a table needs the whole width of the page."""
    columns = zip(header_of(table), *table.rows, strict=True)
    widths = (max(10 if isinstance(x, Number) else len(x) for x in own) + 4 for own in columns)
    return sum(widths) > 68


@dataclass
class Sections:
    """Makes the sections from a finished study, and lists the ``files`` that it writes for them."""

    study: Study
    folder: Path
    names: Mapping[str, str]
    label: plot.Label | None
    stack: Mapping[str, Any]
    has_figures: bool
    files: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[Section]:
        makers = (self._limit, self._masses, self._scan, self._yields, self._pulls, self._impacts)
        for make in (*makers, self._correlations, self._breakdown, self._goodness, self._checks):
            if (section := make()) is not None:
                yield section

    def _section(self, key: str, title: str, *parts: str) -> Section:
        """Return a section that tells of the failures and the warnings of some parts."""
        results, failures = self.study.results, self.study.failures
        notes = [text for part in parts if part in results for text in results[part].warnings]
        notes = [text for text in notes if not text.startswith("The precision of")]
        failed = [f"{TITLES[part]} failed. {failures[part]}" for part in parts if part in failures]
        return Section(key, title, failures=failed, warnings=list(dict.fromkeys(notes)))

    def _file(self, name: str) -> Path:
        self.files.append(name)
        return make_folder((self.folder / name).parent) / Path(name).name

    def _figure(
        self, section: Section, name: str, caption: str, draw: Callable[..., Figure]
    ) -> None:
        """Draw a figure, save it as a PDF, and put a copy of it into the page."""

        def work() -> dict[str, str]:
            with plt.ioff():
                figure = draw(label=self.label)
            try:
                figure.savefig(stream := io.BytesIO(), format="svg", metadata={"Date": None})
                figure.set_layout_engine("none")  # Laying it out again would double the time.
                plot.save(figure, self._file(f"figures/{name}.pdf"))
            finally:
                plt.close(figure)
            image = base64.b64encode(stream.getvalue()).decode()
            width = "wide" if figure.get_figwidth() > 9.5 else ""
            return {"image": image, "file": self.files[-1], "caption": caption, "class": width}

        if not self.has_figures:
            return
        if made := self.study.attempt(f"figures/{name}", work):
            section.figures.append(made)
        else:
            reason = self.study.failures[f"figures/{name}"]
            section.failures.append(f"The figure “{caption}” failed. {reason}")

    def _table(self, section: Section, name: str, tables: Sequence[Table] | None = None) -> None:
        """Add some tables, by default those of the part ``name``, and write them in each format."""
        if tables is None:
            tables = tables_of(self.study.results[name]) if name in self.study.results else ()
        if tables := [table for table in tables if table.rows]:
            for suffix, export in _FORMATS.items():
                write_text(self._file(f"tables/{name}.{suffix}"), export(tables, self.names))
            section.tables.append((name, tables))

    def _plot(self, section: Section, part: str, caption: str, draw: Any, **options: Any) -> None:
        """Add the figure of a part, if that part has a result."""
        if part in self.study.results:
            self._figure(section, part, caption, partial(draw, self.study.results[part], **options))

    def _limit(self) -> Section:
        section = self._section("limit", "Limit and significance", "limit", "significance")
        if not self.study.model.has_data:
            section.texts.append(
                "The limits are those expected without a signal, and the significance is that "
                "expected for a signal of strength 1."
            )
        self._plot(section, "limit", "CLs against the signal strength", plot.limit_scan)
        self._table(section, "limit")
        self._table(section, "significance")
        return section

    def _masses(self) -> Section | None:
        section = self._section("masses", "Against mass", "mass_scan")
        if (scan := self.study.results.get("mass_scan")) is None:
            return section if section.failures else None
        self._plot(section, "mass_scan", "Upper limits against mass", plot.brazil)
        self._figure(section, "p_values", "Local p-values", partial(plot.p_values, scan))
        self._table(section, "mass_scan")
        return section

    def _scan(self) -> Section:
        section = self._section("scan", "Likelihood scan", "scan")
        self._plot(
            section, "scan", "The profile likelihood", plot.likelihood_scan, names=self.names
        )
        self._table(section, "scan")
        return section

    def _yields(self) -> Section:
        section = self._section("yields", "Distributions and yields", "prefit", "postfit")
        results = self.study.results
        stages: dict[str, YieldsResult] = {
            k: results[k] for k in ("prefit", "postfit") if k in results
        }
        channels = next(iter(stages.values())).channels if stages else {}
        is_joint = all(len(own.total) == 1 and not own.projections for own in channels.values())
        if len(channels) > _MOST_CHANNELS and not is_joint:
            is_joint = True
            section.texts.append(
                f"The {len(channels)} channels stand side by side. To draw one of them, use "
                "stc yields with --plot-channel."
            )
        stack = dict(self.stack)
        if "signal_scale" in stack:
            stack.setdefault("signal_from", stages.get("prefit"))
        for place, channel in enumerate([None] if is_joint else channels, 1):
            plain = re.sub(r"[^A-Za-z0-9_-]+", "_", channel or "")[:40]
            options = {"names": self.names, **stack}
            for stage, result in stages.items():
                draw = partial(_distribution, result, channel, options)
                when = "before" if stage == "prefit" else "after"
                name = stage if channel is None else f"{stage}_{place}_{plain}"
                self._figure(section, name, f"{channel or 'The yields'} {when} the fit", draw)
        for stage in stages:
            self._table(section, stage)
        return section

    def _pulls(self) -> Section:
        section = self._section("pulls", "Pulls and constraints", "fit")
        best = self.study.results.get("fit")
        if best and best.parameters.keys() - best.intervals.keys():
            section.texts.append(
                "A pull is the shift of a parameter in the fit, and a constraint its error after "
                "the fit. Both are in units of its uncertainty before the fit."
            )
            self._plot(section, "fit", "Pulls and constraints", plot.pulls, names=self.names)
        self._table(section, "fit")
        return section

    def _signed_text(self) -> list[str]:
        """Return the remark that a section is from the fit with a negative signal, if it is."""
        if (free := self.study.results.get("signed_fit")) is None:
            return []
        best = plain_number(measured(free.mu_interval[0], free.mu_hat, free.mu_interval[1]))
        text = f"The bound at 0 would cut this short, so here {free.poi} may be negative."
        text += f" Its best fit is then {best}."
        model = self.study.model
        fitted, plain = (model.expected(free.values | x) for x in ({}, {free.poi: 0.0}))
        if any((fitted[name] < 0.01 * plain[name]).any() for name in plain):
            text += (
                " There it cancels the whole background of a bin, so take this as a rough guide."
            )
        return [text]

    def _impacts(self) -> Section:
        section = self._section("impacts", "Impacts", "impacts", "signed_fit")
        result = self.study.results.get("impacts")
        if result is None and not section.failures:
            section.texts.append("The model has no free nuisance parameters.")
        elif result is not None:
            section.texts.append(
                "These are linear impacts, from the covariance of the fit. For those from new "
                "fits, which take longer, ask for full ones (--impacts full)."
                if result.kind == "linear"
                else "These are full impacts: each nuisance parameter is fixed at both ends of its "
                "68% interval, and all others are fitted again."
            )
            section.texts += self._signed_text()
            self._plot(section, "impacts", "The largest impacts", plot.impacts, names=self.names)
            self._table(section, "impacts")
        return section

    def _correlations(self) -> Section:
        section, free = Section("correlations", "Correlations"), self.study.free_fit
        if free is None:
            return self._section(section.key, section.title, "fit")
        names, matrix = free.covariance_names, free.correlation
        if len(names) < 2:
            section.texts.append("Fewer than two parameters have an error, so there are none.")
            return section
        section.texts += self._signed_text()
        draw = partial(plot.correlation, free, names=self.names)
        self._figure(section, "correlations", "The correlation matrix", draw)
        pairs = [(matrix[i, j], names[j], names[i]) for i in range(len(names)) for j in range(i)]
        strongest = sorted(pairs, key=lambda pair: -abs(pair[0]))[:30]
        rows = [(first, second, Number("", x, last=-2)) for x, first, second in strongest]
        table = Table("The strongest correlations", rows, ("parameter", "with", "correlation"))
        self._table(section, "correlations", [table])
        return section

    def _breakdown(self) -> Section:
        section = self._section("breakdown", "Uncertainty by group", "breakdown")
        section.texts.append(
            "The groups are frozen one after another, and each one's part is what that removes in "
            "quadrature. What remains is the statistical part."
        )
        section.texts += self._signed_text()
        self._plot(
            section, "breakdown", "The uncertainty by group", plot.breakdown, names=self.names
        )
        self._table(section, "breakdown")
        return section

    def _goodness(self) -> Section:
        section = self._section("goodness", "Goodness of fit", "goodness_of_fit")
        result = self.study.results.get("goodness_of_fit")
        if not self.study.model.has_data:
            section.texts.append("This tests the data, so it is left out here.")
        elif result and result.settings.get("degrees_of_freedom", 1) < 1:
            section.texts.append(
                "There are no more bins than free parameters, so this says little."
            )
        elif result and result.toys:
            self._plot(section, "goodness_of_fit", "The data among toys", plot.distribution)
        self._table(section, "goodness_of_fit")
        return section

    def _checks(self) -> Section:
        study, results, poi = self.study, self.study.results, self.study.model.poi
        parts = ("toy_test", "toy_limit", "toy_significance", *study.injected)
        section = self._section("checks", "Checks with Asimov data and toys", *parts)
        section.warnings = [text for text in section.warnings if "toy" in text]
        fits = [
            (exact(mu), measured(found.mu_interval[0], found.mu_hat, found.mu_interval[1]))
            for key, mu in study.injected.items()
            if (found := results.get(key))
        ]
        rows = []
        if test := results.get("toy_test"):
            found = number(test.cls, test.cls_error, "<" * ("cls" in test.bounds))
            found = found if study.model.has_data else number(test.expected[2], test.cls_error)
            rows.append((f"CLs at {poi} = {test.mu:.3g}", exact(1 - study.cl), found))
        if limit := results.get("toy_limit"):
            error = limit.expected_error[2] if limit.observed is None else limit.observed_error
            rows.append(("limit", number(quoted(results["limit"])), number(quoted(limit), error)))
        if test := results.get("toy_significance"):
            found = number(test.z, test.z_error, ">" * test.is_bound)
            rows.append(("Z", number(results["significance"].z), found))
        if not study.toys:
            section.texts.append("No toys were drawn, so the asymptotic formulas are not checked.")
        self._plot(section, "toy_test", "The test statistic at the limit", plot.distribution)
        header = (f"injected {poi}", f"fitted {poi}")
        self._table(section, "injections", [Table("Fits of Asimov data", fits, header)])
        self._table(
            section, "toys", [Table("Asymptotics and toys", rows, ("", "asymptotic", "toys"))]
        )
        return section


def _distribution(
    result: YieldsResult, channel: str | None, options: dict[str, Any], label: plot.Label | None
) -> Figure:
    """Draw a channel, and record its scale in ``options``, so that its next figure has the same."""
    if channel is not None and result.channels[channel].projections:
        own = {key: options[key] for key in ("names", "log", "xlabel") if key in options}
        figure = plot.curves(result, channel, label=label, **own)
    else:
        figure = plot.stack(result, channel, label=label, **options)
    options["log"] = figure.axes[0].get_yscale() == "log"
    return figure


def render(**values: Any) -> str:
    """Return the page. Every value is escaped, and its control characters are spelt out."""
    import jinja2
    from markupsafe import Markup

    def spelt_out(value: Any) -> Any:
        return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value

    page = files("stc_hep.report") / "page"
    template, style, script = (
        (page / name).read_text(encoding="utf-8")
        for name in ("index.html", "style.css", "tables.js")
    )
    engine = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=spelt_out
    )
    engine.tests["number"] = lambda cell: isinstance(cell, Number)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    helpers = {"header_of": header_of, "numeric_columns": numeric_columns, "is_wide": _is_wide}
    return engine.from_string(template).render(
        **values, **helpers, digest=digest, style=Markup(style), script=Markup(script)
    )
