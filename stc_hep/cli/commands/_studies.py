"""The commands that compare models: ``f-test``, ``bias`` and ``compatibility``."""

import argparse
import os
from typing import Any

from stc_hep.cli.commands.options import (
    add_command,
    add_parallel,
    add_toys,
    client_from,
    count,
    fraction,
    method_from,
    model_from,
    number,
    read_model,
    report,
    split_names,
)
from stc_hep.common import InputError, warn
from stc_hep.inference.diagnostics import bias_study, channel_compatibility, f_test
from stc_hep.inference.toys import Toys
from stc_hep.model import Model


def register(subparsers: Any) -> None:
    """Add the commands that compare models to the parser."""
    summary = "how many parameters a background function needs"
    parser = add_command(subparsers, "f-test", summary, _f_test, positional=False)
    add = parser.add_argument
    add("models", nargs="+", metavar="MODEL", help="models of the same data, the simplest first")
    add("--alpha", type=fraction, default=0.05, help="the level of the test (default: 0.05)")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--mu", type=number, default=0.0, help="fix the signal strength here (default: 0)")
    add("--fit-signal", action="store_true", help="fit the signal strength instead")
    _add_toys(parser, None, "the toys for each step (default: none)")
    summary = "the bias of one model's fits to toys from another"
    parser = add_command(subparsers, "bias", summary, _bias, positional=False)
    add = parser.add_argument
    add("truth", metavar="TRUTH", help="the model to draw toys from")
    add("fitted", nargs="?", metavar="FITTED", help="the model to fit (default: the same file)")
    add("--mu", type=number, default=0.0, help="the signal strength to inject (default: 0)")
    for name in ("truth", "fitted"):
        text = f"fix a parameter, such as a discrete one, in {name.upper()} alone"
        add(f"--freeze-{name}", action="append", metavar="NAME=VALUE", help=text)
    _add_toys(parser, 1000, "the number of toys (default: 1000)")
    summary = "whether the channels agree on the signal strength"
    parser = add_command(subparsers, "compatibility", summary, _compatibility)
    add = parser.add_argument
    add(
        "--group",
        action="append",
        metavar="NAME=PATTERN,...",
        help="channels that share a strength",
    )
    add("--mu", type=number, help="compare the channels with this value, not with their best fit")
    add_toys(parser)


def _add_toys(parser: argparse.ArgumentParser, default: int | None, text: str) -> None:
    group = parser.add_argument_group("toys")
    group.add_argument("--toys", type=count, default=default, metavar="N", help=text)
    group.add_argument(
        "--seed", type=count, help="reproduce a run (default: draw one, and report it)"
    )
    add_parallel(group)


def _f_test(args: argparse.Namespace) -> None:
    if args.blind or any(x is not None for x in (args.asimov, args.postfit_asimov, args.toy_data)):
        raise InputError("The F-test compares fits to the data, so it takes no pseudo-data.")
    if args.seed is not None and args.toys is None:
        warn("--seed has no effect without --toys.")
    names = [os.path.basename(path) for path in args.models]
    names = names if len(set(names)) == len(names) else args.models
    if len(set(names)) < len(names):
        raise InputError("Give each model once, from the lowest order to the highest.")
    models = {name: model_from(args, path) for name, path in zip(names, args.models, strict=True)}
    options = {key: getattr(args, key) for key in ("alpha", "toys", "seed", "workers")}
    with client_from(args) as client:
        result = f_test(models, mu=None if args.fit_signal else args.mu, client=client, **options)
    report(args, result, "f_test")


def _bias(args: argparse.Namespace) -> None:
    truth = _frozen(model_from(args, args.truth), "--freeze-truth", args.freeze_truth)
    fitted = read_model(args, args.fitted or args.truth)
    fitted = _frozen(fitted, "--freeze-fitted", args.freeze_fitted)
    options = {key: getattr(args, key) for key in ("mu", "toys", "seed", "blind", "workers")}
    with client_from(args) as client:
        result = bias_study(truth, fitted, client=client, **options)
    report(args, result, "bias")


def _compatibility(args: argparse.Namespace) -> None:
    groups: dict[str, list[str]] = {}
    for text in args.group or ():
        name, _, patterns = text.partition("=")
        if not (name and patterns):
            raise InputError(
                f"--group takes NAME=PATTERN,PATTERN, such as 'ee=ee_*', not {text!r}."
            )
        groups.setdefault(name, []).extend(split_names([patterns]))
    model = model_from(args)
    with method_from(args) as method:
        toys = method if isinstance(method, Toys) else None
        result = channel_compatibility(model, groups, mu=args.mu, method=toys, blind=args.blind)
    report(args, result, "compatibility")


def _frozen(model: Model, flag: str, texts: list[str] | None) -> Model:
    """Return the model with the parameters of one flag fixed."""
    for text in split_names(texts):
        name, _, typed = text.rpartition("=")
        try:
            value = number(typed if name else "")
        except argparse.ArgumentTypeError:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.") from None
        model = model.freeze({name.strip(): value})
    return model
