"""``diffNuisances.py``: the nuisance parameters after both fits, beside their pre-fit values."""

import argparse
import datetime
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stc_hep.cli.combine.job import FlagParser, number
from stc_hep.common import InputError, listed, nearest, reserve_output, visible, warn
from stc_hep.inference.results import FitResult, ParameterEstimate
from stc_hep.io.roofit.results import RooFitResult, Variable, read_fit_result, read_variables
from stc_hep.io.root import RootFile, Stored, graph, histogram, new_root_file, write_objects

from ._formats import FORMATS, Kind, Line, table
from ._pulls import DEFINITIONS, UNDEFINED, Errors, pull


def _parser() -> FlagParser:
    parser = FlagParser(
        prog="diffNuisances.py",
        description="Compares the nuisance parameters in a fitDiagnostics file with their pre-fit "
        "values. Shifts are in units of the pre-fit error, and errors are ratios to it.",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="the output of -M FitDiagnostics")
    add("--vtol", "--val-tolerance", type=number, default=0.3, help="list larger shifts (0.3)")
    add(
        "--stol", "--sig-tolerance", type=number, default=0.1, help="list errors changed more (0.1)"
    )
    add("--vtol2", "--val-tolerance2", type=number, default=2.0, help="stress larger shifts (2)")
    add("--stol2", "--sig-tolerance2", type=number, default=0.5, help="stress such errors (0.5)")
    add("-a", "--all", action="store_true", help="list all parameters")
    add(
        "-A", "--abs", "--absolute", action="store_true", help="also give values and errors as such"
    )
    add("-p", "--poi", default="r", help="the parameter for correlations and impacts (r)")
    add("-f", "--format", choices=list(FORMATS), default="text", help="the markup (text)")
    add("-g", "--histogram", metavar="FILE", help="save the pulls in a ROOT file, and plot them")
    add("--pullDef", choices=["", *DEFINITIONS], default="", help="list all pulls, defined thus")
    add("--skipFitS", action="store_true", help="repeat fit_b in place of fit_s")
    add("--skipFitB", action="store_true", help="repeat fit_s in place of fit_b")
    add("--sortBy", choices=("correlation", "impact"), default="correlation", help="the order")
    add("--regex", default=".*", help="list only names that start with a match of this")
    return parser


class _Nuisance(NamedTuple):
    """A parameter before the fits, if it has a constraint, and in fit_b and fit_s."""

    variable: Variable
    prefit: Errors | None
    fits: tuple[Errors | None, Errors]


def diff_nuisances(words: list[str]) -> None:
    """Run ``diffNuisances.py`` with these arguments."""
    args = _parser().parse_args(words)
    if args.skipFitS and args.skipFitB:
        raise InputError("--skipFitS and --skipFitB leave no fit to show. Give only one.")
    try:
        pattern = re.compile(args.regex)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"--regex {args.regex!r} is not a regular expression: {error}.") from None
    outputs = _outputs(args.histogram)
    fit_b, fit_s, before = _read(args)
    if args.pullDef and args.abs:
        print(
            "Pulls are always defined as absolute, will modify --absolute_values to False for you"
        )
    if args.regex != ".*":
        print(f"Including only nuisance parameters following this regex query:\n{args.regex}")
    kind: Kind = "pulls" if args.pullDef else "absolute" if args.abs else "shifts"
    background = {v.name: Errors.of(v).as_fitted() for v in fit_b.final}
    nuisances = [
        _Nuisance(v, before.get(v.name), (background.get(v.name), Errors.of(v).as_fitted()))
        for v in fit_s.final
        if pattern.match(v.name)
        if v.name in before or kind == "absolute" or args.pullDef == "unconstPullAsym"
    ]
    lines = sorted(_lines(nuisances, fit_s, kind, args))
    if not args.skipFitS:
        lines.sort(key=lambda n: abs(float(getattr(n, args.sortBy))))
        lines.reverse()
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
    options = {name: value for name, value in vars(args).items() if name != "file"}
    print(f"diffNuisances run on {args.file}, at {now} with the following options ... {options}\n")
    head, *rest = table(args.format, kind, lines)
    if args.skipFitB and args.format != "html":
        print(" option '--skipFitB' set true. The b-only columns repeat the s+b fit.")
    if args.skipFitS and args.format != "html":
        print(" option '--skipFitS' set true. The s+b columns repeat the b-only fit.")
    print(head)
    if args.skipFitS:
        print(" option '--skipFitS' set true. There are no correlations or impacts to sort by.")
    print(*rest, sep="\n", end="\n" * bool(rest))
    if outputs:
        _save([each for each in nuisances if each.prefit], args, *outputs)


def _read(args: argparse.Namespace) -> tuple[RooFitResult, RooFitResult, dict[str, Errors]]:
    """Return fit_b, fit_s and the pre-fit values, after the flags have replaced either fit."""
    names = "fit_s" if args.skipFitB else "fit_b", "fit_b" if args.skipFitS else "fit_s"
    advice = {"fit_b": "add --skipFitB", "fit_s": "add --skipFitS"}
    with RootFile(args.file) as file:
        for name in ("nuisances_prefit", *names):
            if name not in file:
                how = advice.get(name, "give the fitDiagnostics file of -M FitDiagnostics")
                raise InputError(f"{args.file} has no {name}. To go on, {how}.")
        before = {v.name: _prefit(v) for v in read_variables(file, "nuisances_prefit")}
        return read_fit_result(file, names[0]), read_fit_result(file, names[1]), before


def _prefit(variable: Variable) -> Errors:
    errors = Errors.of(variable)
    return errors._replace(error=errors.up) if errors.down == 0 else errors


def _lines(
    nuisances: list[_Nuisance], fit_s: RooFitResult, kind: Kind, args: argparse.Namespace
) -> Iterator[Line]:
    places = {v.name: at for at, v in enumerate(fit_s.final)}
    if not args.skipFitS and args.poi not in places:
        raise InputError(f"fit_s has no free {args.poi!r}. Set --poi. {nearest(args.poi, places)}")
    correlations = None if args.skipFitS else fit_s.correlation[places[args.poi]]
    shows_all, undefined = args.all or bool(args.pullDef), []
    for variable, prefit, fits in nuisances:
        cells, levels = [], []
        if kind == "absolute":
            cells.append(_prefit_cell(variable, prefit))
        for fit in fits:
            text, level = _cell(variable, prefit, fit, args)
            cells.append(text)
            levels.append(level)
        if args.pullDef and any(f"{UNDEFINED:.2f}" in cell for cell in cells):
            undefined.append(variable.name)
        numbers = "-1", "-1"
        if correlations is not None:
            rho = correlations[places[variable.name]]
            impact = fits[1].error * rho * fit_s.final[places[args.poi]].error
            numbers = f"{rho:+4.2f}", f"{impact:+4.3f}"
        if shows_all or any(levels):
            marks = [level if shows_all or level == 2 else 0 for level in levels]
            yield Line(visible(variable.name), cells, marks, *numbers)
    if undefined:
        warn(f"An error of 999 means that this kind of pull has no value: {listed(undefined)}.")


def _prefit_cell(variable: Variable, prefit: Errors | None) -> str:
    if prefit is None:
        return f"[{variable.low:.2f}, {variable.high:.2f}]"
    if prefit.is_symmetric:
        return f"{prefit.value:.6f} +/- {prefit.error:.6f}"
    return f"{prefit.value:.6f} +{prefit.up:.6f} {-prefit.down:.6f}"


def _width(variable: Variable, prefit: Errors) -> float:
    """Return the pre-fit error. Without one, it is half of the parameter's range."""
    half = (variable.high - variable.low) / 2
    return prefit.error or (half if 0 < half < np.inf else 1.0)


def _shown(prefit: Errors | None, fit: Errors, definition: str) -> tuple[float, float, float]:
    """Return the fitted value or its pull, with the errors down and up."""
    fit = fit._replace(down=fit.error) if fit.is_symmetric else fit
    return pull(definition, fit, prefit) if definition and prefit else (fit.value, fit.down, fit.up)


def _cell(
    variable: Variable, prefit: Errors | None, fit: Errors | None, args: argparse.Namespace
) -> tuple[str, int]:
    """Return the text for one fit, and how many of the two levels of tolerance it exceeds."""
    if fit is None:
        return " n/a ", 0
    value, down, up = _shown(prefit, fit, args.pullDef)
    errors = f"+/- {(down + up) / 2:.2f}" if fit.is_symmetric else f"+{up:.2f} {down:.2f}"
    text, shift, ratio = f"{value:+.2f} {errors}", value, 1.0
    if prefit is None:
        return text, 0
    if not args.pullDef:
        width = _width(variable, prefit)
        shift, ratio = (fit.value - prefit.value) / width, fit.error / width
        text += f" ({shift:+4.2f}sig, {ratio:4.2f})"
        text = text if args.abs else f" {shift:+4.2f}, {ratio:4.2f}"
    if abs(shift) > args.vtol2 or abs(ratio - 1) > args.stol2:
        return text, 2
    return text, int(abs(shift) > args.vtol or abs(ratio - 1) > args.stol)


def _outputs(name: str | None) -> tuple[Path, str] | None:
    """Reserve the file of ``-g``, and return it with the start of the names of its plots."""
    return None if name is None else (reserve_output(name), name.removesuffix(".root"))


def _save(nuisances: list[_Nuisance], args: argparse.Namespace, path: Path, stem: str) -> None:
    """Write the histograms and graphs that Combine draws on its canvases, and plot each fit."""
    import matplotlib

    matplotlib.use("Agg")
    import stc_hep.plot as plot

    rows = [(v, p, (b, s)) for v, p, (b, s) in nuisances if p and b]
    if not rows:
        raise InputError("There is no constrained parameter in both fits, so -g has none to show.")
    labels, edges = [v.name for v, _, _ in rows], np.arange(len(rows) + 1.0)
    centres, widths = np.transpose([(p.value, _width(v, p)) for v, p, _ in rows])
    objects: dict[str, Stored] = {}

    def add(name: str, title: str, *numbers: np.ndarray) -> None:
        objects[name] = histogram(name, title, edges, *numbers, labels=labels)

    add("prefit_nuisancs", "Pre-fit nuisances", centres, widths)
    pictures = []
    for at, (letter, title) in enumerate((("b", "B-only fit"), ("s", "S+B fit"))):
        values, errors, _, _ = np.transpose([fits[at] for _, _, fits in rows])
        shown, down, up = np.transpose([_shown(p, fits[at], args.pullDef) for _, p, fits in rows])
        add(f"fit_{letter}", title, values, errors)
        add(f"errors_{letter}", f"{title}: error / pre-fit error", errors / widths, 0 * errors)
        x, name = edges[1:] - 0.4 - 0.2 * at, f"fit_{letter}_g"
        objects[name] = graph(name, title, x, shown, (0 * x, 0 * x, down, up))
        if letter == "b":
            pulls = shown if args.pullDef else (values - centres) / widths
            counts, bins = np.histogram(pulls, 60, (-3, 3))
            objects["pulls"] = histogram("pulls", "Pulls", bins, counts)
        if not getattr(args, f"skipFit{letter.upper()}"):
            estimates = {
                name: ParameterEstimate(value=x, error=error or None, prefit=(c - w, c, c + w))
                for name, x, error, c, w in zip(
                    labels, values, errors, centres, widths, strict=True
                )
            }
            pictures.append(f"{stem}_fit_{letter}.pdf")
            plot.save(plot.pulls(_as_result(estimates, args.poi)), pictures[-1])
    with new_root_file(path) as file:
        write_objects(file, objects)
    warn(
        f"Canvases need ROOT, so {path} has their histograms and graphs instead. The pulls are "
        f"drawn in {' and '.join(pictures)}."
    )


def _as_result(estimates: Mapping[str, ParameterEstimate], poi: str) -> FitResult:
    """Return a result that has only what a plot of pulls needs."""
    return FitResult(
        poi=poi,
        mu_hat=0.0,
        mu_interval=(0.0, 0.0),
        cl=0.0,
        intervals={},
        parameters=estimates,
        covariance=np.zeros((0, 0)),
        covariance_names=(),
        nll=0.0,
        edm=0.0,
        method="",
        data="",
        model_hash="",
    )
