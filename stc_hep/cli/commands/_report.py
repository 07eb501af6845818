"""``stc report``: the results and checks for an analysis note, as one HTML page."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from stc_hep.cli.commands.options import (
    add_groups,
    add_label,
    add_level,
    add_model_command,
    add_stack_flags,
    count,
    groups_from,
    label_from,
    model_from,
    model_path,
    numbers,
    plot_options,
)
from stc_hep.cli.console import seen
from stc_hep.common import CalculationError, InputError, resolve_seed


def register(subparsers: Any) -> None:
    """Add the command ``report`` to the parser."""
    summary = "one HTML page with the results, figures, tables and checks for an analysis note"
    parser = add_model_command(subparsers, "report", summary, _run)
    add_level(parser, 0.95, "the confidence level of the limit (default: 0.95)")
    add_groups(parser)
    add = parser.add_argument
    add("--impacts", choices=("auto", "full", "linear"), default="auto", help="default: by size")
    add("--masses", type=numbers, metavar="MASS,MASS,...", help="add a scan of these masses")
    add = parser.add_argument_group("toys").add_argument
    add("--toys", type=count, default=2000, metavar="N", help="the most for each check (2000)")
    add("--global-toys", type=count, metavar="N", help="with --masses: for the global significance")
    add("--seed", type=count, help="reproduce a run (default: draw one, and report it)")
    add("--workers", type=count, default=1, metavar="N", help="the number of local processes")
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", required=True, metavar="FOLDER", help="where to write")
    group.add_argument("--json", action="store_true", help="print results.json, and nothing else")
    group.add_argument("--title", help="the heading of the page (default: the name of MODEL)")
    group.add_argument("--no-figures", action="store_true", help="only findings and tables")
    add_label(group)
    add_stack_flags(parser)


def _run(args: argparse.Namespace) -> None:
    if args.global_toys is not None and args.masses is None:
        raise InputError("--global-toys needs --masses.")
    import matplotlib

    matplotlib.use("Agg")
    from stc_hep.inference import mass_scan
    from stc_hep.model import blinded
    from stc_hep.report import write_report

    label, stack, seed = label_from(args), plot_options(args), resolve_seed(args.seed)
    model, scan = model_from(args), None
    # The warnings of a reader may tell of the data, so they stay out of a blind report.
    notes, groups = [] if args.blind else sorted(seen), groups_from(args, model)
    shared = {"cl": args.cl, "blind": args.blind, "workers": args.workers}
    if args.masses is not None:
        models = {mass: model_from(args, None, mass) for mass in args.masses}
        if args.blind:  # The hash of a model would depend on its data.
            models = {mass: blinded(own) for mass, own in models.items()}
        toys = {"global_toys": args.global_toys, "seed": seed} if args.global_toys else {}
        scan = partial(mass_scan, models, **shared, **toys)
    report = write_report(
        model,
        args.output,
        toys=args.toys,
        seed=seed,
        impacts=args.impacts,
        groups=groups,
        mass_scan=scan,
        figures=not args.no_figures,
        title=args.title or Path(model_path(args)).name,
        notes=notes,
        names=stack.pop("names", None),
        label=label,
        stack=stack,
        **shared,
    )
    print(report.path.with_name("results.json").read_text().rstrip() if args.json else report)
    if {"limit", "significance", "fit"} <= report.failures.keys():
        raise CalculationError(f"There is no limit, significance or fit. {report.path} says why.")
