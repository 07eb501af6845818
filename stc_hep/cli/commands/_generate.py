"""The command ``generate``, which saves Asimov or toy datasets in a file."""

import argparse
from typing import Any

from stc_hep.cli.commands.options import add_model_arguments, count, number, read_model
from stc_hep.common import InputError, resolve_seed
from stc_hep.inference import asimov, toy_datasets


def register(subparsers: Any) -> None:
    """Add the command ``generate`` to the parser."""
    parser = subparsers.add_parser(
        "generate",
        help="save the Asimov dataset or toy datasets, for --dataset",
        description="Save the Asimov dataset or toy datasets. Other commands take one of them, "
        "with this model or another, by --dataset FILE[:N].",
    )
    add_model_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="the file to write")
    add("--mu", type=number, default=0.0, help="the signal strength to inject (default: 0)")
    add("--postfit", action="store_true", help="first fit the nuisances to the data, at that mu")
    add("--toys", type=count, metavar="N", help="the number of toys (default: the Asimov dataset)")
    add("--seed", type=count, help="reproduce a run (default: draw one, and report it)")
    add(
        "--kind",
        choices=("frequentist", "hybrid", "statistical"),
        help="toys draw the global observables (default), the nuisances, or only the counts",
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from stc_hep.io.stored import save_datasets

    model = read_model(args)
    if args.toys is None:
        if args.seed is not None or args.kind:
            raise InputError("--seed and --kind are for toys: add --toys N.")
        save_datasets(asimov(model, args.mu, postfit=args.postfit), args.output)
        print(f"Wrote the Asimov dataset with {model.poi} = {args.mu:g} to {args.output}.")
        return
    kind: Any = args.kind or "frequentist"
    seed = resolve_seed(args.seed)
    if args.postfit and not (kind == "frequentist" and model.has_data):
        raise InputError("--postfit needs a model with data, and frequentist toys.")
    source = model if args.postfit else model.with_data(None)
    save_datasets(toy_datasets(source, args.toys, mu=args.mu, seed=seed, kind=kind), args.output)
    print(
        f"Wrote {args.toys} {kind} toys of seed {seed}, with {model.poi} = {args.mu:g}, to "
        f"{args.output}."
    )
