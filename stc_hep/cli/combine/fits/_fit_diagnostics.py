"""``-M FitDiagnostics``: the fits with and without a signal, and ``fitDiagnostics.root``."""

import argparse
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from stc_hep.cli.combine.job import (
    R_MAX,
    Add,
    Job,
    Method,
    Row,
    Rows,
    Rules,
    count,
    datasets,
    number,
    pseudo_data,
    released,
    run_job,
    toy_numbers,
    with_tracked,
)
from stc_hep.common import CalculationError, InputError, reserve_output, warn, whole_number
from stc_hep.inference.diagnostics.predictions import channel_yields, data_of
from stc_hep.inference.results import YieldsResult
from stc_hep.io.post_fit import MOST_DRAWS, Contents, FitDiagnostics, Plan, binnings
from stc_hep.io.stored import NamedDatasets
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.spec import used_by

from ._intervals import TUNING, idle_level, interval_flags, one_sigma, without_gaussian_bounds


def _calculate(job: Job) -> Rows:
    """Fit each dataset, write the file, and return the rows of the ``limit`` tree."""
    args, numbers, path = job.args, toy_numbers(job), _path(job.args)
    first, others = _datasets(job)
    if args.trackErrors:  # They need a fit of each dataset on its own.
        others = list(others)
    model = without_gaussian_bounds(replace(job, model=first), [])
    model = _with_range_if_unseen(released(model, [model.poi], "-M FitDiagnostics"))
    plan, contents = _plan(job, model), _contents(job, has_file=path is not None)
    study = FitDiagnostics(model, plan, contents, (batch.batch(model) for batch in others))
    failed = np.isnan((study.fits.fixed if plan.levels is None else study.fits.free).nll)
    if path is not None:
        study.write(path)
        if args.plots:
            _draw(study, model, path.parent)
    if failed.all():
        raise CalculationError(study.failure or "The fit failed.")
    if len(failed) > 1:
        _note_failures(study, plan)
    if args.toys > 1 and contents.norms:
        warn("The shapes and normalisations are those of the first toy, as are fit_s and fit_b.")
    models = itertools.chain([model], (each for batch in others for each in batch.models(model)))
    rows: Rows = []
    for at, toy in enumerate(numbers):
        if toy > 0:
            print(f"Generate toy {toy}/{args.toys}")
        found = [] if failed[at] else _rows(study, plan, at, args)
        if args.trackErrors:
            own = replace(job, model=next(models))
            found = found and with_tracked(own, found)
        rows += [(toy, row) for row in found]
    return rows


def _datasets(job: Job) -> tuple[Model, Iterable[NamedDatasets]]:
    """Return the model with the first dataset, and the other datasets in batches."""
    if job.args.toys <= 0:
        return next(datasets(job))[1], ()
    model, given = pseudo_data(job)
    batches = (
        batch.part(start, start + 256) for batch in given for start in range(0, len(batch), 256)
    )
    first = next(batches)
    return next(first.models(model)), filter(len, itertools.chain([first.part(1, 256)], batches))


def _with_range_if_unseen(model: Model) -> Model:
    """Give the POI Combine's range if only masked channels depend on it.

    Scripts fit the control regions alone in this way, and then read only ``fit_b``.
    """
    spec, poi = spec_of(model), model.parameters[model.poi]
    if not model.masked or poi.name in used_by(spec, spec.channels, spec.penalties):
        return model
    return model.bound({poi.name: (poi.low, R_MAX if poi.high == np.inf else poi.high)})


def _path(args: argparse.Namespace) -> Path | None:
    """Return and reserve the name of the file, unless the flags ask for none."""
    if args.justFit or args.out == "none":
        return None
    stem = f"fitDiagnostics{args.name}"
    if args.method_name == "MaxLikelihoodFit":  # Its versions of Combine left the default name out.
        stem = "mlfit" + args.name * ("name" in args.typed)
    return reserve_output(Path(args.out, f"{stem}.root"))


def _plan(job: Job, model: Model) -> Plan:
    args, poi = job.args, spec_of(model).parameters[model.poi]

    def within_range(value: float, what: str) -> float:
        if (moved := min(max(value, poi.low), poi.high)) != value:
            warn(f"As in Combine, {what} has {poi.name} = {moved:g}, the end of its range.")
        return moved

    fixed_mu = None
    if not (args.skipBOnlyFit or args.justFit):
        fixed_mu = within_range(poi.start * args.customStartingPoint, "the background-only fit")
    levels = [] if args.minos == "none" else [one_sigma(job), *[0.95] * args.do95]
    is_skipped = args.skipSBFit and not args.justFit
    mu = args.preFitValue if args.justFit else within_range(args.preFitValue, "the pre-fit model")
    is_drawn = args.toys > 0 and not (
        args.toysFile or args.toysFrequentist or args.toysNoSystematics
    )
    return Plan(mu, fixed_mu, None if is_skipped else levels, args.minos == "all", not is_drawn)


def _contents(job: Job, *, has_file: bool) -> Contents:
    args = job.args
    if not has_file:
        return Contents()
    shapes = args.saveShapes or args.saveOverallShapes
    draws = whole_number("--numToysForShapes", args.numToysForShapes, 1, MOST_DRAWS)
    return Contents(
        norms=shapes or args.saveNormalizations,
        shapes=shapes,
        overall=args.saveOverallShapes,
        draws=draws if args.saveWithUncertainties else 0,
        seed=job.seed,
        predictions=args.savePredictionsPerToy,
        correlations=args.plots,
        old_names=args.oldNormNames,
        only=args.filterString,
    )


def _note_failures(study: FitDiagnostics, plan: Plan) -> None:
    for table, asked, name in (
        (study.fits.free, plan.levels, "tree_fit_sb"),
        (study.fits.fixed, plan.fixed_mu, "tree_fit_b"),
    ):
        if asked is not None and (failed := np.isnan(table.nll).sum()):
            warn(
                f"The fits of {failed} of {len(table.nll)} toys failed. They have fit_status -1 in "
                f"{name}."
            )


def _rows(study: FitDiagnostics, plan: Plan, at: int, args: argparse.Namespace) -> list[Row]:
    """Print the best fit of one dataset, and return it as rows with Combine's quantiles."""
    fits = study.fits
    table = fits.fixed if plan.levels is None else fits.free
    best, nll, origin = float(table.theta[0, at]), float(table.nll[at]), float(fits.origin[at])
    values = None
    if args.trackParameters or not at:
        values = dict(
            zip(likelihood_of(fits.model).names, table.theta[:, at].tolist(), strict=True)
        )
    row = Row(
        best, extra={"nll": nll - origin, "nll0": origin} if args.saveNLL else {}, values=values
    )
    if plan.levels is None:
        return [row]
    print("\n --- FitDiagnostics ---")
    sides = [fits.sides(level, at).tolist() for level in range(max(len(plan.levels), 1))]
    for (down, up), start, percent in zip(sides, ("Best fit", " " * 8), (68, 95), strict=False):
        print(f"{start} {fits.model.poi}: {best:g}  {-down:g}/+{up:g}  ({percent}% CL)")
    ends = [(best, 0.5), (best - sides[0][0], 0.16), (best + sides[0][1], 0.84)]
    for down, up in sides[1:]:
        ends += [(best + up, 0.975), (best - down, 0.025)]
    rows = [replace(row, limit=end, quantile=quantile) for end, quantile in ends]
    if not at and (table.errors[0, at] > 1.01 * max(sides[0]) or not min(sides[0])):
        warn(
            f"limitErr in the tree is the longer side of the interval of {fits.model.poi}. Combine "
            "stores Minuit's parabolic error if that is larger, as it can be near a bound."
        )
    return [*rows * (not args.noErrors), replace(row, error=max(sides[0]))]


def _draw(study: FitDiagnostics, model: Model, folder: Path) -> None:
    """Save our plots of the channels and of the correlations, under Combine's names."""
    import matplotlib

    matplotlib.use("Agg")
    import stc_hep.plot as plot

    def figures() -> Iterator[tuple[str, matplotlib.figure.Figure]]:
        about = {"method": "", "data": spec_of(model).data_label, "model_hash": ""}
        about["poi"] = model.poi
        for stage, estimate in study.estimates.items():
            channels = channel_yields(estimate, data_of(model), model.masked)
            kind = "prefit" if stage == "prefit" else "postfit"
            result = YieldsResult(stage=kind, mu=estimate.theta[0], channels=channels, **about)  # type: ignore[arg-type]
            axes = binnings(estimate.view)
            for (name, own), log in itertools.product(channels.items(), (False, True)):
                ending = stage + "_logy" * log
                for each in own.projections:
                    figure = plot.curves(result, name, observable=each.name, log=log)
                    yield f"{name}_{each.name}_{ending}", figure
                if not own.projections:
                    observable = axes[name].observable if name in axes else "bins"
                    yield f"{name}_{observable}_{ending}", plot.stack(result, name, log=log)
        for name, found in (("fit_b", study.fixed), ("fit_s", study.free)):
            if found is not None and len(found.result.covariance_names) > 1:
                yield f"covariance_{name}", plot.correlation(found.result)

    warn("--plots draws stc-hep's own pictures. The file holds no RooPlots, which need ROOT.")
    for name, figure in figures():
        plot.save(figure, folder / (re.sub(r"[/\\\0]", "_", name) + ".png"))
        matplotlib.pyplot.close(figure)


def _flags(add: Add) -> None:
    interval_flags(add)
    add(
        "--minos", choices=("poi", "all", "none"), default="poi", help="what gets an interval (poi)"
    )
    add("--out", default=".", metavar="FOLDER", help="for fitDiagnostics.root and plots; or none")
    add("--preFitValue", type=number, default=1.0, help="r in the pre-fit shapes and yields (1)")
    add("--numToysForShapes", type=count, default=2000, help="draws for the errors (2000)")
    add("--filterString", default="", help="save only the processes whose n_exp name holds this")
    for flag, text in {
        "saveNormalizations": "save the yield of each process",
        "saveShapes": "save those and the histograms of each channel",
        "saveOverallShapes": "save those and histograms of all channels together",
        "saveWithUncertainties": "give all these errors and covariances",
        "savePredictionsPerToy": "put the yields of each dataset into the trees",
        "oldNormNames": "name the yields as Combine's workspace does",
        "skipBOnlyFit": "leave out the background-only fit",
        "skipSBFit": "leave out the fit with a signal",
        "justFit": "make only the fit with a signal, and no fitDiagnostics.root",
        "customStartingPoint": "fix r at its start value in the background-only fit",
        "noErrors": "put only the best fit into the limit tree",
        "saveNLL": "store nll0 and nll, whose sum is the best NLL",
        "plots": "draw each channel before and after the fits",
    }.items():
        add(f"--{flag}", action="store_true", help=text)
    for flag in _ROOPLOT.split():
        add(f"--{flag}", help=argparse.SUPPRESS)


_ROOPLOT = "rebinFactor signalPdfNames backgroundPdfNames"
_SAVING = "saveShapes saveOverallShapes saveNormalizations"


def _idle(args: argparse.Namespace, typed: set[str]) -> Rules:
    if args.skipBOnlyFit and args.skipSBFit and not args.justFit:
        raise InputError("--skipBOnlyFit and --skipSBFit leave no fit to make. Give only one.")
    if args.minos == "none" and not args.skipSBFit:
        warn(
            "With --minos none, the interval is the best fit plus and minus its parabolic error. "
            "Combine gives the ends of the range."
        )
    yield from idle_level(args, typed, has_intervals=True)
    errors, saves = "saveWithUncertainties", not typed.isdisjoint(_SAVING.split())
    contents = f"{_SAVING} {errors} savePredictionsPerToy plots preFitValue"
    yield args.justFit or args.out == "none", contents, "without a fitDiagnostics file"
    yield args.justFit, "out skipSBFit", "with --justFit"
    yield not saves, f"{errors} oldNormNames", "without --saveShapes or --saveNormalizations"
    yield not (saves or args.savePredictionsPerToy), "filterString", "since no yields are saved"
    yield not args.saveWithUncertainties, "numToysForShapes", f"without --{errors}"
    yield args.justFit or args.skipBOnlyFit, "customStartingPoint", "without a background-only fit"
    yield args.minos == "none", "do95 robustFit", "with --minos none"
    yield True, _ROOPLOT, "on stc-hep's plots"


FIT_DIAGNOSTICS = Method(
    _flags,
    lambda args: run_job(args, _calculate),
    f"{TUNING} initFromBonly ignoreCovWarning",
    _idle,
)
