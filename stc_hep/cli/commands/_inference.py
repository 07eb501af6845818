"""The commands for tests, limits, fits and intervals, and ``stc merge``."""

import argparse
import math
from dataclasses import dataclass
from typing import Any

from stc_hep.cli.commands.options import (
    add_bayesian,
    add_command,
    add_cross_sections,
    add_level,
    add_toys,
    bayesian_from,
    client_from,
    count,
    method_from,
    model_from,
    number,
    numbers,
    report,
    save_plot,
)
from stc_hep.common import InputError, check_level, warn
from stc_hep.inference import (
    DEFAULT_TOYS,
    feldman_cousins,
    fit,
    hypotest,
    mass_scan,
    significance,
    upper_limit,
)
from stc_hep.inference.analysis import ONE_SIGMA
from stc_hep.inference.bayes import credible_interval
from stc_hep.inference.results import MassScanResult, interval_text
from stc_hep.inference.toys import Toys, merge_toys
from stc_hep.model import Model, spec_of

_SIMPLE = ("t", "ttilde", "lep", "tevatron")
"""The test statistics that every command with ``--statistic`` offers, besides its own."""

_LEVEL = "the confidence level (default: %(default).4g)"


def register(subparsers: Any) -> None:
    """Add the commands for tests, limits, fits and intervals, and ``merge``, to the parser."""

    def command(name: str, summary: str, run: Any, cl: float | None, *statistics: str) -> Any:
        parser = add_command(subparsers, name, summary, run, positional=run is not _mass_scan)
        add_level(parser, cl, _LEVEL if cl else "has no effect on a significance")
        add_toys(parser)
        if statistics:
            choices = (*statistics, *_SIMPLE)
            parser.add_argument(
                "--statistic", choices=choices, default=choices[0], help="default: %(default)s"
            )
        if run in (_limit, _mass_scan):
            parser.add_argument(
                "--criterion",
                type=str.lower,
                choices=("cls", "clsb"),
                default="cls",
                help="default: cls",
            )
        return parser

    parser = command("limit", "the upper limit and its expected band", _limit, 0.95, "qtilde", "q")
    parser.add_argument(
        "--grid", type=numbers, metavar="MU,MU,...", help="draw toys at these mu only"
    )
    add_bayesian(parser)
    command("significance", "the significance of an excess", _significance, None, "q0")
    parser = command("hypotest", "CLs at one signal strength", _hypotest, 0.95, "qtilde", "q")
    parser.add_argument("--mu", type=number, default=1.0, help="the strength to test (default: 1)")
    parser = command("fit", "the best fit, with intervals and pulls", _fit, ONE_SIGMA)
    parser.add_argument("--correlation-plot", metavar="FILE", help="plot the correlation matrix")
    parser = command("interval", "the Feldman-Cousins interval, or a Bayesian one", _interval, 0.9)
    add_bayesian(parser).add_argument(
        "--central", action="store_true", help="equal tails, in place of the shortest interval"
    )
    parser = command("mass-scan", "limits and p-values against mass", _mass_scan, 0.95)
    parser.add_argument("mass_points", nargs="+", metavar="MASS=MODEL", help="such as 200=card.txt")
    parser.add_argument("--p-value-plot", metavar="FILE", help="plot the local p-values")
    parser.add_argument(
        "--global-toys", type=count, metavar="N", help="for the global significance, with N toys"
    )
    add_cross_sections(parser)
    parser = subparsers.add_parser("merge", help="pool the toys that separate jobs saved")
    parser.add_argument("files", nargs="+", metavar="FILE", help="files written by --save-toys")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the merged file")
    parser.set_defaults(run=_merge)


def _tested_model(args: argparse.Namespace) -> Model:
    """Return the model for a test, and warn if the flags set, freeze or bound the signal strength.

    Such flags have no effect, since a test controls the signal strength itself.
    """
    model = model_from(args)
    poi = spec_of(model).parameters[model.poi]
    if (
        poi.kind == "poi"
        and (poi.fixed or (poi.start, poi.low, poi.high) != (1, 0, math.inf))
        and (args.set or args.freeze or args.bound)
    ):
        how = "To inject a signal, use --asimov MU."
        how += " To limit its range, use --prior-range." * getattr(args, "bayesian", False)
        warn(
            f"Limits and significances always let {poi.name} float from 0 up, whatever it is set, "
            f"frozen or bounded to. {how}"
        )
    return model


def _limit(args: argparse.Namespace) -> None:
    model = _tested_model(args)
    options = {key: getattr(args, key) for key in ("statistic", "criterion", "blind", "grid")}
    if bayesian := bayesian_from(args):
        report(args, upper_limit(model, args.cl, method=bayesian, **options), "posterior")
        return
    with method_from(args) as method:
        report(args, upper_limit(model, args.cl, method=method, **options), "limit_scan")


def _significance(args: argparse.Namespace) -> None:
    model = _tested_model(args)
    if args.cl is not None:
        warn(f"--cl {check_level(args.cl):g} has no effect on a significance.")
    with method_from(args, plots_toys=True) as method:
        result = significance(model, method=method, statistic=args.statistic, blind=args.blind)
    report(args, result, "distribution")


def _hypotest(args: argparse.Namespace) -> None:
    model, cl = _tested_model(args), check_level(args.cl)
    with method_from(args, plots_toys=True) as method:
        result = hypotest(model, args.mu, method=method, statistic=args.statistic, blind=args.blind)
    verdict = "excluded" if result.cls <= 1 - cl else "not excluded"
    too_close = abs(result.cls - (1 - cl)) < 2 * (result.cls_error or 0.0)
    if too_close or (result.bounds and result.cls > 1 - cl):
        verdict = "undecided with these toys"
    report(
        args,
        result,
        "distribution",
        verdict=f"{model.poi} = {args.mu:g} is {verdict} at {100 * cl:g}% CL.",
    )


def _fit(args: argparse.Namespace) -> None:
    model, extra = model_from(args), {}
    with method_from(args) as method:
        result = fit(model, cl=args.cl, blind=args.blind)
        if isinstance(method, Toys):
            extra["feldman_cousins"] = feldman_cousins(
                model, args.cl, method=method, blind=args.blind
            )
    report(args, result, "pulls", **extra)
    if args.correlation_plot is not None:
        save_plot(args, result, "correlation", args.correlation_plot)


def _interval(args: argparse.Namespace) -> None:
    if bayesian := bayesian_from(args):
        if args.toys is not None:
            raise InputError(
                "A Bayesian interval draws no toys. Give --draws N in place of --toys."
            )
        options = {"kind": "central" if args.central else "shortest", "blind": args.blind}
        result = credible_interval(_tested_model(args), args.cl, method=bayesian, **options)
        report(args, result, "posterior")
        return
    model = model_from(args)
    with method_from(args, DEFAULT_TOYS) as method:
        assert isinstance(method, Toys)
        report(args, feldman_cousins(model, args.cl, method=method, blind=args.blind), "interval")


def _mass_scan(args: argparse.Namespace) -> None:
    if args.mass is not None:
        raise InputError("mass-scan takes its masses from MASS=MODEL, not from --mass.")
    models = {}
    for point in args.mass_points:
        text, _, path = point.partition("=")
        try:
            mass = float(text)
        except ValueError:
            mass = math.nan
        if not (path and math.isfinite(mass)) or mass in models:
            raise InputError(
                f"Give each mass once as MASS=MODEL, such as 200=card.txt, not {point!r}."
            )
        models[mass] = model_from(args, path, mass)
    curves = {key: args.drawing[key] for key in ("scale", "theory") if key in args.drawing}
    if lacking := sorted(models.keys() - curves.get("scale", models).keys()):
        raise InputError(f"--cross-sections has no value at the mass {lacking[0]:g}.")
    with method_from(args) as method:
        options = {"method": method, "criterion": args.criterion, "blind": args.blind}
        if args.global_toys is not None:
            options |= {"global_toys": args.global_toys, "seed": args.seed}
        if isinstance(method, Toys):
            result = mass_scan(models, args.cl, **options)
        else:
            with client_from(args) as client:
                result = mass_scan(models, args.cl, workers=args.workers, client=client, **options)
    report(args, result, "brazil", **({"excluded": _Excluded.of(result, curves)} if curves else {}))
    if args.p_value_plot is not None:
        save_plot(args, result, "p_values", args.p_value_plot)


@dataclass(frozen=True)
class _Excluded:
    """The ranges of mass that a scan excludes, or None where it lacks a limit."""

    observed: list[tuple[float, float]] | None
    expected: list[tuple[float, float]] | None

    @classmethod
    def of(cls, scan: MassScanResult, curves: dict[str, Any]) -> "_Excluded":
        columns = zip(*((own.observed, own.expected[2]) for own in scan.limits), strict=True)
        ranges = (
            None if None in limits else scan.excluded(expected=bool(at), **curves)
            for at, limits in enumerate(columns)
        )
        return cls(*ranges)

    def __str__(self) -> str:
        return "\n".join(
            f"Excluded masses, {name}: {', '.join(map(interval_text, ranges)) or 'none'}"
            for name, ranges in vars(self).items()
            if ranges is not None
        )


def _merge(args: argparse.Namespace) -> None:
    print(f"{merge_toys(args.files, args.output)} toys are in {args.output}.")
