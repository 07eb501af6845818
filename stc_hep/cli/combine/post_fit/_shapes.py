"""CombineHarvester's ``PostFitShapesFromWorkspace``: the shapes of a model, at a stored fit."""

import argparse
import math
import os
from collections.abc import Mapping

import numpy as np

from stc_hep.cli.combine.job import (
    FlagParser,
    boolean,
    count,
    from_card,
    number,
    open_workspace,
    split,
    to_number,
    with_dataset_named,
)
from stc_hep.common import Array, InputError, nearest, reserve_output, warn, whole_number
from stc_hep.io.post_fit import MOST_DRAWS, HarvestOptions, Integrals, harvest
from stc_hep.io.roofit.results import RooFitResult, read_fit_result
from stc_hep.io.root import RootFile
from stc_hep.model import Model, spec_of


def _parser() -> FlagParser:
    parser = FlagParser(
        prog="PostFitShapesFromWorkspace",
        description="Writes the histograms of each channel before and after a fit that was made "
        "earlier, perhaps of another model with the same parameters.",
    )
    add = parser.add_argument
    add("-w", "--workspace", required=True, help="the output of text2workspace.py")
    add("-o", "--output", required=True, help="the ROOT file to write")
    add("-f", "--fitresult", metavar="FILE:NAME", help="such as fitDiagnosticsTest.root:fit_s")
    add("-d", "--datacard", help="the model's card, to restore the edges of the bins")
    add("-m", "--mass", type=number, help="the value of $MASS in that card")
    add("--dataset", default="data_obs", help="the data to store, as from -M ModifyDataSet")
    add("--samples", type=count, default=2000, help="draws for the post-fit errors (2000)")
    add("--freeze", default="", metavar="A,B=1", help="parameters that the fit is not to move")
    add("--reverse-bins", nargs="+", default=[], metavar="CHANNEL", help="reverse their bins")
    for flag, text in {
        "postfit": "add the shapes after the fit",
        "sampling": argparse.SUPPRESS,
        "no-sampling": "ignore the fit's correlations",
        "print": "print the background's uncertainty, and the scale factors",
        "covariance": "add the covariance and correlation of each channel's processes",
        "skip-prefit": "leave out the shapes before the fit",
        "skip-proc-errs": "give single processes no errors",
        "total-shapes": "add the sums over all channels",
    }.items():
        add(f"--{flag}", type=boolean, nargs="?", const=True, default=False, metavar="1", help=text)
    return parser


def post_fit_shapes(words: list[str]) -> None:
    """Run ``PostFitShapesFromWorkspace`` with these arguments."""
    args = _parser().parse_args(words)
    if args.skip_prefit and not args.postfit:
        raise InputError("--skip-prefit leaves nothing to write. Add --postfit.")
    if args.fitresult and not args.postfit:
        warn("No effect without --postfit: --fitresult.")
    if args.no_sampling:
        warn("--no-sampling ignores the fit's correlations, so the post-fit errors are not right.")
    if args.covariance and (args.no_sampling or not args.postfit):
        warn("No effect without --postfit, or with --no-sampling: --covariance.")
    path, samples = (
        reserve_output(args.output),
        whole_number("--samples", args.samples, 2, MOST_DRAWS),
    )
    model = open_workspace(args.workspace, "w").model.unmask()
    model, held = _frozen(with_dataset_named(model, args.dataset, args.workspace), args.freeze)
    options = HarvestOptions(
        prefit=not args.skip_prefit,
        draws=0 if args.no_sampling else samples,
        held=held,
        edges=_edges(args, model) if args.datacard else {},
        reverse=args.reverse_bins,
        totals=args.total_shapes,
        covariance=args.covariance,
        process_errors=not args.skip_proc_errs,
    )
    found = harvest(model, _fit(args.fitresult) if args.postfit else None, path, options)
    if args.print:
        _print_factors(found, has_prefit=options.prefit)


def _fit(text: str | None) -> RooFitResult:
    path, _, name = (text or "").rpartition(":")
    if not (path and name):
        raise InputError("--postfit needs -f FILE:NAME, such as -f fitDiagnosticsTest.root:fit_s.")
    with RootFile(path) as file:
        return read_fit_result(file, name)


def _frozen(model: Model, text: str) -> tuple[Model, list[str]]:
    """Return the model with the values of ``--freeze``, and the names in that flag."""
    known, names = spec_of(model).parameters, []
    for name, has_value, value in (entry.partition("=") for entry in split(text)):
        if name not in known:
            raise InputError(f"--freeze: there is no parameter {name!r}. {nearest(name, known)}")
        if has_value:
            unbounded = model.bound({name: (-math.inf, math.inf)})
            model = unbounded.set({name: to_number("--freeze", value)})
        names.append(name)
    return model, names


def _edges(args: argparse.Namespace, model: Model) -> dict[str, Array]:
    """Return the edges of the bins in the card of ``-d``."""
    words = ["--X-allow-no-signal", "--X-allow-no-background", os.path.join(".", args.datacard)]
    words += [] if args.mass is None else [f"--mass={args.mass!r}"]
    channels = {c.name: c for c in spec_of(from_card(words)[0].model).channels}
    if missing := [name for name in model.channels if name not in channels]:
        raise InputError(
            f"{args.datacard} has no channel {missing[0]!r}. Give the card that the model was made "
            "from, or leave out -d."
        )
    found = {name: channels[name].edges for name in model.channels}
    return {name: e for name, e in found.items() if e is not None and np.isfinite(e).all()}


def _print_factors(found: Mapping[str, Integrals], *, has_prefit: bool) -> None:
    rule = "-" * 58
    for stage, channels in found.items():
        if stage == "postfit" or has_prefit:
            title = f"Total relative bkg uncert. ({stage})"
            print("\n" * (stage == "postfit") + f"{'Bin':<25} {title:<32}\n{rule}")
            for name, own in channels.items():
                total, error = own["TotalBkg"]
                print(f"{name:<25} {error / total if total > 0 else 0.0:<10.5f}")
    if "postfit" in found:
        print(f"\n{'Bin':<25} {'Process':<20} {'Scale factor':<10}\n{rule}")
        for name, own in found["postfit"].items():
            for process in (
                key for key in own if key not in ("TotalBkg", "TotalSig", "TotalProcs")
            ):
                before = found["prefit"][name][process][0]
                factor = own[process][0] / before if before > 0 else 1.0
                print(f"{name:<25} {process:<20} {factor:<10.5f}")
