"""Results as a submission to HEPData, the archive of the numbers behind published figures.

The format is described at https://hepdata-submission.readthedocs.io. The tables are written by
``hepdata_lib``, and the whole is checked by ``hepdata-validator``, without the network.
"""

import math
import os
import re
import tarfile
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stc_hep._version import __version__
from stc_hep.common import (
    CalculationError,
    InputError,
    PathType,
    atomic_path,
    checked,
    listed,
    make_folder,
    shown,
    visible,
    warn,
    whole_number,
)
from stc_hep.inference.results import (
    ChannelYields,
    FitResult,
    ImpactsResult,
    LimitResult,
    MassScanResult,
    Result,
    ScanResult,
    YieldsResult,
    most_correlated,
    scale_factors,
)
from stc_hep.plot.frame import split_unit

_RANGE = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?\s*-\s*[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
"""A name such as 2016-2018, which HEPData would refuse as a bin that is written wrongly."""

_MISSING = "-"
_MOST_CORRELATIONS = 40

_Table = tuple[str, str, list[Any]]
"""The name of a table, its description, and its variables."""

_Errors = Mapping[str, Sequence[Any]]
"""Uncertainties by their label: for each row a size, a signed (minus, plus) pair, or None."""


@checked
def write_hepdata(
    results: Result | Sequence[Result] | Mapping[str, Result],
    folder: PathType,
    *,
    names: Mapping[str, str] | None = None,
    xlabel: str = "Mass [GeV]",
    scale: float | Mapping[float, float] = 1.0,
    unit: str = "pb",
    energy: float | None = None,
    most_correlations: int = _MOST_CORRELATIONS,
    comment: str = "",
) -> Path:
    """Write results as a HEPData submission, and check it with ``hepdata-validator``.

    Args:
        results: One or more results of `mass_scan`, `upper_limit`, `likelihood_scan`, `yields`,
            `fit` or `impacts`. The keys of a dict go before the names of their tables.
        folder: The folder to write into, which is made if it does not exist.
        names: The text to show for some processes, channels or parameters, with ``$...$`` as math.
        xlabel: The name and the unit of the mass in a mass scan.
        scale: The cross section of the signal at a strength of 1, or one for each mass. The limits
            of a mass scan are then given as cross sections.
        unit: The unit of those cross sections.
        energy: The centre-of-mass energy in TeV.
        most_correlations: The most parameters in the correlation matrix of a fit. Of more, the
            parameters of interest and the most strongly correlated ones are kept.
        comment: The abstract of the submission.

    Returns:
        The archive to upload, which lies beside the folder and has its name with ``.tar.gz``. The
        folder holds the same files: ``submission.yaml``, and one for each table.

    Raises:
        InputError: If a result is of another kind, or the folder cannot be written.
        CalculationError: If the validator refuses the submission. Nothing is written then.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(110).build()
        >>> stc.write_hepdata([stc.upper_limit(model), stc.yields(model)], "hepdata").name
        'hepdata.tar.gz'
    """
    if energy is not None and not 0 < energy < math.inf:
        raise InputError(f"energy must be a positive number of TeV, not {energy!r}.")
    most = whole_number("most_correlations", most_correlations, 1, 300)
    writer = _Writer(names or {}, xlabel, scale, unit, most)
    if isinstance(results, Mapping):
        pairs = list(results.items())
    else:
        pairs = [("", own) for own in ([results] if isinstance(results, Result) else results)]
    if not pairs:
        raise InputError("Give at least one result to write.")
    return _write(pairs, folder, writer, energy, comment)[-1]


def hepdata_files(
    results: Sequence[Result], folder: Path, names: Mapping[str, str], energy: float | None
) -> list[Path]:
    """Write the submission of a report, and return all its files."""
    writer = _Writer(names, "Mass [GeV]", 1.0, "", _MOST_CORRELATIONS)
    return _write([("", result) for result in results], folder, writer, energy, "")


def _write(
    pairs: Sequence[tuple[str, Result]],
    folder: PathType,
    writer: "_Writer",
    energy: float | None,
    comment: str,
) -> list[Path]:
    """Write a submission, and return its files, of which the last is the archive."""
    import hepdata_lib
    import yaml

    head = {
        "comment": comment or f"Results of stc-hep {__version__}.",
        "data_license": hepdata_lib.Submission.get_license(),
    }
    with tempfile.TemporaryDirectory() as scratch:
        # Submission.create_files would write its archive into the current folder.
        Path(scratch, "submission.yaml").write_text(yaml.safe_dump(head, explicit_start=True))
        taken = {"submission"}
        for key, result in pairs:
            for name, description, variables in writer.tables(result):
                table = hepdata_lib.Table(_table_name(f"{key} {name}", taken))
                data = "" if result.data == "observed" else f" The data are: {_text(result.data)}."
                table.description, table.location = description + data, "Auxiliary material"
                table.keywords = {"cmenergies": [1000 * energy]} if energy else {}
                table.variables = variables
                table.write_yaml(scratch)
        _validate(scratch)
        target, files = make_folder(folder), sorted(Path(scratch).iterdir())
        for file in files:
            with atomic_path(target / file.name) as path:
                path.write_bytes(file.read_bytes())
        if others := sorted(set(os.listdir(target)) - {file.name for file in files}):
            warn(f"{target} also holds {listed(others)}, which the submission does not include.")
        # The validator refuses a folder with any other file in it, so the archive lies beside it.
        archive = Path(f"{target if target.name.strip('.') else target.resolve()}.tar.gz")
        with atomic_path(archive) as path, tarfile.open(path, "w:gz") as packed:
            for file in files:
                packed.add(file, file.name)
    return [*(target / file.name for file in files), archive]


def _validate(folder: str) -> None:
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    if not validator.validate(directory=folder):
        file, (first, *_) = next(iter(validator.get_messages().items()))
        raise CalculationError(f"HEPData would refuse {Path(file).name}: {first.message:.300}")


def _table_name(wanted: str, taken: set[str]) -> str:
    """Return a new name of at most 64 plain characters, which is that of the table's file too."""
    base = " ".join(re.sub(r"[^A-Za-z0-9_+-]", " ", wanted).split())[:56].strip()
    name, count = base, 1
    while (key := name.lower().replace(" ", "_")) in taken:
        count += 1
        name = f"{base} {count}"
    taken.add(key)
    return name


def _text(name: str) -> str:
    """Return a name that HEPData shows as it is, and takes for no math, markup or range."""
    text = visible(name).replace("$", r"\$").replace("<", "\u2039").replace(">", "\u203a")
    return text.replace("-", "\N{EN DASH}") if _RANGE.fullmatch(text) else text


def _independent(name: str, values: Iterable[Any], units: str = "", *, binned: bool = False) -> Any:
    from hepdata_lib import Variable

    made = Variable(name, is_binned=binned, units=units, values=list(values))
    made.digits = 10
    return made


def _dependent(
    name: str, values: Iterable[Any], units: str = "", errors: _Errors | None = None, **about: str
) -> Any:
    """Return a column of numbers, with ``about`` as its qualifiers. A missing number is a dash."""
    from hepdata_lib import Uncertainty, Variable

    def is_finite(value: Any) -> bool:
        return value is not None and bool(np.isfinite(value).all())

    numbers = [float(value) if is_finite(value) else _MISSING for value in values]
    options = {"is_independent": False, "is_binned": False, "zero_uncertainties_warning": False}
    made = Variable(name, units=units, values=numbers, **options)
    made.digits = 7
    for label, sizes in (errors or {}).items():
        is_symmetric = not any(isinstance(size, tuple) for size in sizes)
        error = Uncertainty(label, is_symmetric)
        nothing = 0.0 if is_symmetric else (0.0, 0.0)
        error.values = [size if is_finite(size) else nothing for size in sizes]
        made.add_uncertainty(error)
    for key, value in about.items():
        made.add_qualifier(key, value)
    return made


@dataclass
class _Writer:
    """Turns each kind of result into tables."""

    names: Mapping[str, str]
    xlabel: str
    scale: float | Mapping[float, float]
    unit: str
    most_correlations: int

    def text(self, name: str) -> str:
        return self.names[name] if name in self.names else _text(name)

    def tables(self, result: Result) -> Iterator[_Table]:
        if isinstance(result, MassScanResult):
            yield from self.masses(result)
        elif isinstance(result, LimitResult):
            axis = _independent("Parameter", [self.text(result.poi)])
            yield "Upper limit", self.about(result), [axis, *self.limits([result], [1.0], "")]
        elif isinstance(result, ScanResult):
            yield self.scan(result)
        elif isinstance(result, YieldsResult):
            yield from (self.yields(result, *pair) for pair in result.channels.items())
        elif isinstance(result, FitResult):
            yield from self.fit(result)
        elif isinstance(result, ImpactsResult):
            yield self.impacts(result)
        else:
            raise InputError(
                "HEPData tables are made of limits, mass scans, likelihood scans, yields, fits "
                f"and impacts, not of {shown(result)}."
            )

    def about(self, limit: LimitResult, quantity: str = "") -> str:
        kind = {"cls": "CL (CLs)", "clsb": "CL (CLs+b)", "posterior": "credibility"}[
            limit.criterion
        ]
        return (
            f"Upper limits on {quantity or self.text(limit.poi)} at {100 * limit.cl:g}% {kind}, "
            f"method: {limit.method}. Expected limits are for no signal."
        )

    def limits(self, limits: Sequence[LimitResult], factors: list[float], unit: str) -> list[Any]:
        """Return the observed limits, and the expected ones with complete bands as errors."""
        first = limits[0]
        name = f"{100 * first.cl:g}% CL upper limit" + f" on {self.text(first.poi)}" * (not unit)
        rows = np.array([(own.observed, *own.expected) for own in limits], dtype=float)
        observed, *expected = rows.T * factors
        columns = [_dependent(name, observed, unit, Limit="Observed")] * (
            first.observed is not None
        )
        usual = (0.025, 0.16, 0.5, 0.84, 0.975)
        is_usual = np.allclose(np.resize(first.quantiles, 5), usual, atol=5e-3)
        # A band that lacks an edge would be written as an error of 0.
        if is_usual and np.isfinite(expected).all():
            shifts = np.array(expected) - expected[2]
            bands = {f"{n} s.d.": list(zip(*shifts[[2 - n, 2 + n]], strict=True)) for n in (1, 2)}
            return [*columns, _dependent(name, expected[2], unit, bands, Limit="Expected")]
        pairs = zip(first.quantiles, expected, strict=True)
        return columns + [
            _dependent(name, x, unit, Limit=f"Expected, quantile {q:g}") for q, x in pairs
        ]

    def masses(self, result: MassScanResult) -> Iterator[_Table]:
        name, unit = split_unit(self.xlabel)
        axis, is_scaled = _independent(name, result.masses, unit), self.scale != 1
        factors = list(scale_factors(result.masses, self.scale).values())
        columns = self.limits(result.limits, factors, self.unit * is_scaled)
        about = self.about(result.limits[0], "the cross section" * is_scaled)
        yield "Limits against mass", about, [axis, *columns]
        tests, about = result.significances, "The local significance at each mass."
        if bounded := [f"{m:g}" for m, x in zip(result.masses, tests, strict=True) if x.is_bound]:
            about += f" At {', '.join(bounded)} the p-value is a 95% upper bound."
        if result.limits[0].observed is None:
            about += " It is that which is expected for a signal of strength 1."
        if found := result.global_significance:
            about += (
                f" The largest excess, at {found.mass:g}, has a global significance of "
                f"{'at least ' * found.is_bound}{found.z:.2f}."
            )
        errors = {"toys": [test.p_value_error for test in tests]}
        p_values = _dependent("Local p-value", [test.p_value for test in tests], errors=errors)
        z = _dependent("Local significance", [test.z for test in tests])
        yield "Local significance", about, [axis, p_values, z]

    def scan(self, result: ScanResult) -> _Table:
        names, grids = map(self.text, result.names), np.meshgrid(*result.axes, indexing="ij")
        axes = [_independent(n, grid.ravel()) for n, grid in zip(names, grids, strict=True)]
        about = f"The profile likelihood in {' and '.join(axis.name for axis in axes)}."
        rise = _dependent(r"$-2 \Delta \ln L$", 2 * result.delta_nll.ravel())
        return f"Likelihood scan {' '.join(result.names)}", about, [*axes, rise]

    def yields(self, result: YieldsResult, channel: str, own: ChannelYields) -> _Table:
        name, unit = split_unit(own.label)
        bins = list(zip(own.edges[:-1], own.edges[1:], strict=True))
        if len(bins) == 1:
            axis = _independent("Channel", [self.text(channel)])
        else:
            axis = _independent(
                _text(name).replace(r"\$", "$") or "Bin", bins, _text(unit), binned=True
            )
        columns = [
            _dependent("Events", x, errors={"total": list(own.errors[key])}, Process=self.text(key))
            for key, x in own.processes.items()
        ]
        errors = {"total": list(own.total_error)}
        columns.append(_dependent("Events", own.total, errors=errors, Process="Total"))
        if own.data is not None:
            source = "Data" if result.data == "observed" else _text(result.data)
            columns.insert(0, _dependent("Events", own.data, Process=source))
        stage = "Post-fit" if result.stage == "postfit" else "Pre-fit"
        about = (
            f"{stage} yields in {self.text(channel)}, at {self.text(result.poi)} = {result.mu:.4g}."
        )
        return f"{stage} yields {channel}", about, [axis, *columns]

    def fit(self, result: FitResult) -> Iterator[_Table]:
        if not result.parameters:
            return
        sides = {n: (-p.error, p.error) if p.error else None for n, p in result.parameters.items()}
        for name, (low, high) in result.intervals.items():
            if name in sides:
                sides[name] = low - result.values[name], high - result.values[name]
        values = [p.value for p in result.parameters.values()]
        column = _dependent("Best fit", values, errors={"fit": list(sides.values())})
        axis = _independent("Parameter", map(self.text, result.parameters))
        about = f"The best fit. Parameters of interest have {100 * result.cl:.4g}% intervals."
        yield "Fitted parameters", about, [axis, column]
        total = len(result.covariance_names)
        if not (chosen := most_correlated(result, self.most_correlations).tolist()):
            return
        names = [self.text(result.covariance_names[at]) for at in chosen]
        about = "The correlations of the fitted parameters."
        if len(chosen) < total:
            about += f" These are the {len(chosen)} most strongly correlated of {total}."
            warn(f"The HEPData correlations hold {len(chosen)} of the {total} fitted parameters.")
        first = _independent("First parameter", [name for name in names for _ in names])
        matrix = result.correlation[np.ix_(chosen, chosen)].round(4).ravel()
        second = _independent("Second parameter", names * len(names))
        yield "Correlations", about, [first, second, _dependent("Correlation", matrix)]

    def impacts(self, result: ImpactsResult) -> _Table:
        poi, rows = self.text(result.poi), result.impacts
        columns = [
            _dependent(f"Shift of {poi}", [row.poi[at] - row.poi[1] for row in rows], Parameter=end)
            for at, end in ((0, "-1 s.d."), (2, "+1 s.d."))
        ]
        axis = _independent("Parameter", [self.text(row.name) for row in rows])
        about = f"The impact of each nuisance parameter on {poi}, method: {result.method}."
        return "Impacts", about, [axis, *columns]
