"""The report: from a model to one page with its results, its checks, and what to look into."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stc_hep._version import __version__
from stc_hep.common import (
    InputError,
    Names,
    PathType,
    Printable,
    Table,
    check_level,
    check_workers,
    check_writable,
    checked,
    is_read_only,
    make_folder,
    nearest,
    resolve_seed,
    warn,
    whole_number,
    write_text,
)
from stc_hep.inference.results import (
    MassScanResult,
    Number,
    Result,
    measured,
    number,
    plain_data,
    plain_number,
)
from stc_hep.model import Model, blinded, spec_of
from stc_hep.plot import Label

from ._findings import Finding, of_results
from ._hepdata import hepdata_files
from ._sections import Sections, render
from ._study import TITLES, ImpactsKind, Study
from ._template_findings import of_templates

_FORMAT = "stc-hep report"
_OWN_FILE = re.compile(r"(figures|tables|hepdata)/[\w+-]+\.\w+|hepdata\.tar\.gz")
_STACK = ("groups", "colors", "signal_scale", "xlabel", "log", "density")


@dataclass(frozen=True, repr=False)
class Report(Printable):
    """What `write_report` has found and written. It prints as a summary.

    Attributes:
        path: The page, ``index.html``.
        findings: Each `Finding` that the page opens with.
        results: The result of each part, by its key in ``results.json``, such as ``"limit"``.
        failures: The reason why each part that has no result has failed.

    Examples:
        >>> from pathlib import Path
        >>> import stc_hep as stc
        >>> stc.Report(Path("index.html"), findings=(), results={}, failures={})
        No findings.
        The report is index.html.
    """

    path: Path
    findings: tuple[Finding, ...]
    results: Mapping[str, Result]
    failures: Mapping[str, str]

    def _tables(self) -> list[Table]:
        rows = [(name, plain_number(cell)) for name, cell in _headline(self.results)]
        lines = [f"Finding: {finding}" for finding in self.findings] or ["No findings."]
        lines += _failures(self.failures)
        summary = [Table("Results", rows)] if rows else []
        return [*summary, *map(Table, lines), Table(f"The report is {self.path}.")]


@checked
def write_report(
    model: Model,
    folder: PathType,
    *,
    blind: bool = False,
    cl: float = 0.95,
    toys: int = 2000,
    seed: int | None = None,
    workers: int = 1,
    impacts: ImpactsKind = "auto",
    groups: Names | Mapping[str, Names] | None = None,
    mass_scan: MassScanResult | Callable[[], MassScanResult] | None = None,
    figures: bool = True,
    title: str = "Statistical report",
    notes: Sequence[str] = (),
    names: Mapping[str, str] | None = None,
    label: Label | None = None,
    stack: Mapping[str, Any] | None = None,
) -> Report:
    """Make the results and checks of an analysis note, and write them as one HTML page.

    The page opens with what a reviewer would raise. It then shows the limit and the significance,
    the likelihood scan, distributions and yields, pulls, impacts, correlations, the uncertainty by
    group and the goodness of fit. A part that fails says so there, and gives a warning.

    Args:
        model: The model. Without data, the report is blind.
        folder: The folder to write into, which is made if it does not exist. It gets
            ``index.html``, ``results.json``, and the folders ``figures``, ``tables`` and
            ``hepdata``. The files of an earlier report there are removed.
        blind: Whether to drop the data before anything is calculated.
        cl: The confidence level of the limit.
        toys: The most toys for each hypothesis in the goodness of fit and in the check of the
            asymptotic formulas. With 0, no toys are drawn.
        seed: The seed of the toys. If it is None, one is drawn and shown on the page.
        workers: The number of local processes for toys and impacts.
        impacts: ``"full"`` or ``"linear"``, as the ``kind`` of `impacts`. By default they are full
            unless the model is large.
        groups: The groups of nuisance parameters, as for `uncertainty_breakdown`.
        mass_scan: A result of `mass_scan`, to include in the page and in the HEPData tables. It
            may be a function that returns one, whose failure is then that of one part.
        figures: Whether to draw the figures, which take most of the time.
        title: The heading of the page.
        notes: Remarks of your own, to show at its end.
        names: The text to show in figures and exported tables for some processes, channels or
            parameters, with ``$...$`` as math.
        label: The experiment, luminosity and energy to write above the figures.
        stack: Further arguments for `plot.stack`: ``groups``, ``colors``, ``signal_scale``,
            ``xlabel``, ``log`` and ``density``.

    Returns:
        The findings, the result of each part, and the reasons for any failures.

    Raises:
        InputError: If an argument is invalid, the folder cannot be written, or a blind report is
            given a mass scan that is not blind.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> report = stc.write_report(builder.add_data(110).build(), "report", figures=False)
        >>> report.path.name, report.findings, round(report.results["limit"].observed, 2)
        ('index.html', (), 0.97)
    """
    if unknown := [key for key in stack or () if key not in _STACK]:
        raise InputError(f"stack cannot take {unknown[0]!r}. {nearest(unknown[0], _STACK)}")
    numbers = check_level(cl), whole_number("toys", toys, 0, 10**8), resolve_seed(seed)
    study = Study(
        blinded(model) if blind else model, *numbers, check_workers(workers), groups, impacts
    )
    target = make_folder(folder)
    page, record = (check_writable(target / name) for name in ("index.html", "results.json"))
    scan = study.attempt("mass_scan", mass_scan) if callable(mass_scan) else mass_scan
    if blind and scan and any(limit.observed is not None for limit in scan.limits):
        raise InputError("A blind report needs a blind mass scan. Make it with blind=True.")
    study.run()
    findings = [
        *of_results(study),
        *(study.attempt("templates", lambda: [*of_templates(study.model)]) or ()),
    ]
    if scan is not None:
        study.results["mass_scan"] = scan
    _remove_earlier(record)
    parts = Sections(study, target, names or {}, label, stack or {}, figures)
    sections = list(parts)
    hepdata = study.attempt("hepdata", lambda: _hepdata(study, target, names, label)) or []
    about = {
        "title": title,
        "stc_hep": __version__,
        "blind": not study.model.has_data,
        "data": spec_of(study.model).data_label if study.model.has_data else "none",
        "model_hash": study.model.digest,
        "seed": study.seed,
        "findings": findings,
        "notes": list(notes),
    }
    written = {"failures": study.failures, "files": [*parts.files, *hepdata]}
    document = {"format": _FORMAT, "version": 1, **about, **written, **_numbers(study)}
    write_text(record, json.dumps(plain_data(document), allow_nan=False) + "\n")
    shown = {"headline": list(_headline(study.results)), "failures": _failures(study.failures)}
    write_text(page, render(**about, **shown, sections=sections, has_hepdata=bool(hepdata)))
    for text in _failures(study.failures):
        warn(text)
    return Report(page, tuple(findings), study.results, study.failures)


def _failures(failures: Mapping[str, str]) -> list[str]:
    titles = {key: TITLES.get(key) or key.replace("figures/", "The figure ") for key in failures}
    return [f"{titles[key]} failed. {reason}" for key, reason in failures.items()]


def _headline(results: Mapping[str, Any]) -> Iterator[tuple[str, Number]]:
    """Yield the few numbers that stand at the top."""
    if limit := results.get("limit"):
        what = f"{100 * limit.cl:g}% CL limit on {limit.poi}"
        if limit.observed is not None:
            yield f"Observed {what}", number(limit.observed)
        band = limit.expected[1:4]
        yield f"Expected {what}", number(band[1]) if None in band else measured(*band)
    if test := results.get("significance"):
        kind = "Significance" if test.data == "observed" else f"Significance ({test.data})"
        yield kind, Number("", test.z, last=-2)
    if best := results.get("fit"):
        kind = f"Best fit of {best.poi}" + f" ({best.data})" * (best.data != "observed")
        yield kind, measured(best.mu_interval[0], best.mu_hat, best.mu_interval[1])


def _numbers(study: Study) -> dict[str, Any]:
    """Return all results, and the numbers on the page that are derived from them."""
    found = {**study.results, "injected": study.injected, "other_minima": study.minima}
    if best := study.results.get("fit"):
        own = best.parameters.items()
        found["pulls"] = {name: {"pull": p.pull, "constraint": p.constraint} for name, p in own}
    if free := study.free_fit:
        found["correlations"] = {"names": free.covariance_names, "matrix": free.correlation}
    return found


def _hepdata(
    study: Study, folder: Path, names: Mapping[str, str] | None, label: Label | None
) -> list[str]:
    """Write the submission, and return the names of its files."""
    keys = ("limit", "mass_scan", "scan", "prefit", "postfit", "impacts")
    results = [study.results[key] for key in keys if key in study.results]
    results += [study.free_fit] if study.free_fit else []
    written = hepdata_files(
        results, folder / "hepdata", names or {}, label.energy if label else None
    )
    return [path.relative_to(folder).as_posix() for path in written]


def _remove_earlier(record: Path) -> None:
    """Remove the files that an earlier report lists, so that none of its numbers outlive it."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        earlier = json.loads(record.read_text(encoding="utf-8"))
        for name in earlier["files"] if earlier["format"] == _FORMAT else ():
            if _OWN_FILE.fullmatch(name) and not is_read_only(record.parent / name):
                (record.parent / name).unlink(missing_ok=True)
