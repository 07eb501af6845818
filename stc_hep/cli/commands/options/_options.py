"""The flags that the calculating commands share, and the dataset and method that they select."""

import argparse
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stc_hep.common import InputError, warn
from stc_hep.inference import Method, asimov, toy_datasets
from stc_hep.inference.asymptotics import Asymptotic
from stc_hep.inference.bayes import Bayesian
from stc_hep.inference.toys import Toys
from stc_hep.model import Model

from ._model_arguments import add_model_arguments, read_model, split_names
from ._plots import add_label
from ._values import count, fraction, number, numbers

_NEED_TOYS = ("hybrid", "importance", "save_toys", "grid")
"""The flags that are an error unless toys are used."""


_WITH_HEPDATA = ("limit", "mass-scan", "scan", "yields", "fit", "impacts")


def add_model_command(
    subparsers: Any, name: str, summary: str, run: Any, *, positional: bool = True
) -> argparse.ArgumentParser:
    """Add a command with MODEL and the flags for pseudo-data, and return its parser."""
    parser: argparse.ArgumentParser = subparsers.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    parser.set_defaults(run=run)
    add_model_arguments(parser, positional=positional)
    add = (
        parser.add_argument_group("in place of the data")
        .add_mutually_exclusive_group()
        .add_argument
    )
    add("--blind", action="store_true", help="the pre-fit Asimov dataset; the data are never used")
    add("--asimov", type=number, metavar="MU", help="the pre-fit Asimov dataset with this signal")
    add("--postfit-asimov", type=number, metavar="MU", help="the same after fitting the data at MU")
    add("--toy-data", type=_toy_data, metavar="MU[,SEED]", help="one pre-fit toy with this signal")
    add("--dataset", metavar="FILE[:N]", help="dataset N, counted from 1, of 'stc generate'")
    return parser


def add_command(
    subparsers: Any, name: str, summary: str, run: Any, *, positional: bool = True
) -> argparse.ArgumentParser:
    """Add a command that gives one result, with the flags for output too, and return its parser."""
    parser = add_model_command(subparsers, name, summary, run, positional=positional)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object, and nothing else")
    add("-o", "--output", metavar="FILE", help="save the whole result, for load_result")
    add("--table", metavar="FILE", help="save the rounded table (.tex, .md, .csv)")
    parser.set_defaults(hepdata=None)
    if name in _WITH_HEPDATA:
        add("--hepdata", metavar="FOLDER", help="write a HEPData submission")
    group = parser.add_argument_group("plot")
    group.add_argument("--plot", metavar="FILE", help="save a plot (.png, .pdf, .svg)")
    add_label(group)
    group.add_argument("--ylabel", metavar="TEXT", help="the title of the y axis")
    return parser


def add_groups(parser: argparse.ArgumentParser) -> None:
    """Add the flag ``--group``, for the uncertainty by group."""
    text = "a group of nuisances for the uncertainty by group (default: the model's groups)"
    parser.add_argument("--group", action="append", metavar="NAME[=PATTERN,...]", help=text)


def groups_from(args: argparse.Namespace, model: Model) -> dict[str, Any] | None:
    """Return the groups that ``--group`` names or defines, or None without that flag."""
    groups = {}
    for text in args.group or ():
        name, _, patterns = text.partition("=")
        if not patterns and name not in model.groups:
            raise InputError(
                f"There is no group {name!r}; the model has {', '.join(model.groups) or 'none'}. "
                "Define one as --group NAME=PATTERN,PATTERN."
            )
        groups[name] = list(split_names([patterns])) if patterns else model.groups[name]
    return groups or None


def _toy_data(text: str) -> tuple[float, int | None]:
    mu, _, seed = text.partition(",")
    try:
        return number(mu), count(seed) if seed else None
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not MU or MU,SEED, such as 1,42") from None


def model_from(
    args: argparse.Namespace, path: str | None = None, mass: float | None = None
) -> Model:
    """Load the model, and replace its data with pseudo-data if the flags ask for that."""
    model = read_model(args, path, mass)
    if args.asimov is not None:
        return asimov(model, args.asimov)
    if args.postfit_asimov is not None:
        return asimov(model, args.postfit_asimov, postfit=True)
    if args.toy_data is not None:
        mu, seed = args.toy_data
        return next(toy_datasets(model.with_data(None), 1, mu=mu, seed=seed))
    return model if args.dataset is None else _with_saved(model, args.dataset)


def _with_saved(model: Model, text: str) -> Model:
    """Return the model with the dataset that ``--dataset`` names."""
    from stc_hep.io.stored import read_datasets

    path, _, typed = text.rpartition(":")
    if os.path.exists(text) or not re.fullmatch(r"-?[0-9]{1,12}", typed) or not path:
        path, typed = text, ""
    datasets = read_datasets(path)
    if not (1 <= int(typed) <= len(datasets) if typed else len(datasets) == 1):
        raise InputError(
            f"{path} holds {len(datasets)} dataset(s). Choose one, from {path}:1 to "
            f"{path}:{len(datasets)}."
        )
    datasets.check(model, path)
    return next(datasets.part(int(typed or 1) - 1, int(typed or 1)).models(model))


def add_level(parser: argparse.ArgumentParser, default: float | None, text: str) -> None:
    """Add the flag ``--cl``, with ``text`` as its help."""
    parser.add_argument("--cl", type=fraction, default=default, help=text)


def add_parallel(group: Any) -> None:
    """Add the flags ``--workers`` and ``--scheduler``."""
    group.add_argument(
        "--workers", type=count, default=1, metavar="N", help="the number of local processes"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def add_toys(parser: argparse.ArgumentParser) -> None:
    """Add the flags that switch on toys and configure them."""
    group = parser.add_argument_group("toys")
    add = group.add_argument
    add("--toys", type=count, metavar="N", help="the toys for each hypothesis at each tested mu")
    add("--seed", type=count, help="reproduce a run (default: draw one, and report it)")
    add("--hybrid", action="store_true", help="draw the nuisances from their priors")
    add("--importance", action="store_true", help="weight the toys, to reach small p-values")
    add(
        "--precision",
        type=fraction,
        metavar="REL",
        help="stop at this relative error, such as 0.05 or 5%%; --toys is the most",
    )
    add("--save-toys", metavar="FILE", help="keep the toys here; resume or extend it if it exists")
    add("--from-toys", nargs="+", metavar="FILE", help="use saved toys, and draw no new ones")
    add_parallel(group)


def add_bayesian(parser: argparse.ArgumentParser) -> Any:
    """Add ``--bayesian`` and the flags that configure it, and return their group."""
    text = "--seed and --precision apply too. For a limit, --toys N makes the expected band."
    group = parser.add_argument_group("Bayesian", text)
    add = group.add_argument
    add("--bayesian", action="store_true", help="take the result from the posterior density")
    add("--prior", metavar="FORMULA", help="flat (default), or a formula such as '1/sqrt(mu)'")
    add("--prior-range", type=numbers, metavar="LOW,HIGH", help="its range (default: 0,inf)")
    add("--draws", type=count, metavar="N", help="from the posterior (default: as many as needed)")
    return group


def bayesian_from(args: argparse.Namespace) -> Bayesian | None:
    """Return the method that ``--bayesian`` and its flags ask for, or None without that flag."""

    def given(*flags: str) -> list[str]:
        values = {flag: getattr(args, flag.replace("-", "_"), None) for flag in flags}
        return [
            f"--{flag}" for flag, value in values.items() if not (value is None or value is False)
        ]

    if not args.bayesian:
        if flags := given("prior", "prior-range", "draws", "central"):
            raise InputError(f"{flags[0]} needs --bayesian.")
        return None
    if flags := given("hybrid", "importance", "save-toys", "from-toys", "grid"):
        raise InputError(f"{flags[0]} cannot be combined with --bayesian.")
    if flags := ["--workers"] * (args.workers != 1) + given("scheduler"):
        warn(f"{flags[0]} has no effect with --bayesian, which runs in one process.")
    low, *high = args.prior_range or Bayesian().bounds
    if len(high) != 1:
        raise InputError("--prior-range takes LOW,HIGH, such as 0,20 or 0,inf.")
    return Bayesian(
        args.draws,
        prior="flat" if args.prior is None else args.prior,
        bounds=(low, high[0]),
        precision=args.precision,
        toys=args.toys,
        seed=args.seed,
    )


@contextmanager
def client_from(args: argparse.Namespace) -> Iterator[Any]:
    """Yield a Dask client that is connected to ``--scheduler``, or None without that flag."""
    if args.scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install stc-hep with its 'dask' extra.") from None
    if not args.scheduler.strip():  # Dask would start a cluster of its own.
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786.")
    try:
        client = Client(args.scheduler, timeout=20, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {args.scheduler}: {error}") from None
    with client:
        yield client


@contextmanager
def method_from(
    args: argparse.Namespace, default_toys: int | None = None, *, plots_toys: bool = False
) -> Iterator[Method]:
    """Yield `Toys` if the flags or ``default_toys`` ask for toys, and otherwise `Asymptotic`.

    ``plots_toys`` says that the command's ``--plot`` shows toys, and so is an error without them.
    """
    drawing = args.toys is not None or args.precision is not None
    given = [f"--{flag.replace('_', '-')}" for flag in _NEED_TOYS if getattr(args, flag, None)]
    given += ["--plot"] * (plots_toys and args.plot is not None and not args.from_toys)
    if args.from_toys:
        if drawing or set(given) - {"--grid"} or args.seed is not None:
            raise InputError("--from-toys takes the toys and their options from the files alone.")
        yield Toys.from_files(args.from_toys)
    elif drawing or default_toys:
        with client_from(args) as client:
            yield Toys(
                args.toys if drawing else default_toys,
                seed=args.seed,
                kind="hybrid" if args.hybrid else "frequentist",
                workers=args.workers,
                client=client,
                importance=args.importance,
                precision=args.precision,
                output=args.save_toys,
            )
    elif given:
        raise InputError(f"{given[0]} needs toys: add --toys N.")
    else:
        if args.seed is not None and getattr(args, "global_toys", None) is None:
            warn("--seed has no effect without --toys.")
        yield Asymptotic()
