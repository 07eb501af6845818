"""The MODEL argument of ``stc``, and the flags that build or change the model."""

import argparse
import os
from collections.abc import Iterator
from typing import Any

from stc_hep.common import InputError, PathType, warn
from stc_hep.io import Format, format_of
from stc_hep.io.datacard import read_datacard
from stc_hep.io.datacard.syntax import MASS
from stc_hep.io.root import RootFile
from stc_hep.io.stored import foreign_workspace, load_model
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Parameter

from ._values import count_or_edges, fraction, number

_NAME_LISTS = ("signal", "background", "data", "channels", "systematics")
"""The flags that take any number of names."""

_PARAMETER_FLAGS = (
    "set",
    "freeze",
    "freeze_group",
    "bound",
    "poi",
    "split_signals",
    "scale",
    "new_poi",
    "mask",
)

_FLAGS: dict[Format, tuple[str, ...]] = {
    "datacard": ("class",),
    "ROOT file": (
        *_NAME_LISTS,
        *("pattern", "symmetrize", "signal_uncertainty", "background_uncertainty"),
        *("mc_stats", "rebin", "flow", "unroll", "observable", "nominal"),
    ),
    "workspace": ("measurement", "patchset", "patch"),
    "saved model": (),
}
"""The flags that apply to only one kind of file, and are passed on to its reader."""


def add_model_arguments(parser: argparse.ArgumentParser, *, positional: bool = True) -> None:
    """Add the flags that build or change a model and, if ``positional``, the argument MODEL."""
    if positional:
        parser.add_argument(
            "model",
            metavar="MODEL",
            help="a datacard, a ROOT file of histograms, HistFactory JSON or XML, or a saved model",
        ).required = False  # argparse may read it as part of a list; see `model_path`.
    parser.add_argument("--mass", type=number, help="the value of $MASS and MH in a datacard")
    parser.add_argument(
        "--class",
        action="append",
        metavar="NAME=FORMULA",
        help="the formula of a RooFit class of your own, in terms of its members",
    )
    _add_root_flags(parser.add_argument_group("if MODEL is a ROOT file").add_argument)
    add = parser.add_argument_group("if MODEL is a workspace").add_argument
    add("--measurement", metavar="NAME", help="the measurement (default: the first)")
    add("--patchset", metavar="FILE", help="a patch set")
    add("--patch", metavar="NAME", help="a patch in the patch set, or else a JSON patch file")
    _add_parameter_flags(parser.add_argument_group("parameters, by name, glob or rgx{...}"))


def _add_root_flags(add: Any) -> None:
    names = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add("--signal", **names, help="the signal histograms, or processes; globs are allowed")
    add("--background", **names, help="the backgrounds; '*' is all that is not signal or data")
    add("--data", **names, help="the data; without any, results are expected ones")
    for what in ("signal", "background"):
        add(
            f"--{what}-uncertainty",
            type=fraction,
            metavar="DELTA",
            help=f"a relative lognormal uncertainty on the {what}, such as 0.2 or 20%%",
        )
    add("--pattern", help="how histograms are named, such as '{channel}/{process}_{systematic}'")
    add("--channels", **names, help="the channels to use (default: all)")
    add("--systematics", **names, help="the shape systematics to use (default: all)")
    add("--nominal", metavar="LABEL", help="what stands for the systematic in nominal histograms")
    add("--symmetrize", action="store_true", default=None, help="mirror lone variations")
    add("--mc-stats", action="store_true", default=None, help="add MC statistics (autoMCStats 0)")
    add(
        "--rebin",
        type=count_or_edges,
        metavar="N|EDGE,EDGE,...",
        help="merge every N bins, or keep only these edges",
    )
    add("--unroll", action="store_true", default=None, help="lay 2D and 3D histograms out in a row")
    add("--observable", type=_axis, metavar="AXIS", help="project them on this axis: 0, 1 or 2")
    add("--flow", choices=("drop", "fold", "keep"), help="what to do with under- and overflow")


def _axis(text: str) -> int | str:
    return int(text) if text in ("0", "1", "2") else text


def _add_parameter_flags(group: Any) -> None:
    def add(flag: str, metavar: str, help: str) -> None:
        group.add_argument(flag, action="append", metavar=metavar, help=help)

    add("--set", "NAME=VALUE", "change a start value; a fit still moves it unless it is frozen")
    add("--freeze", "NAME[=VALUE]", "fix a parameter")
    add("--freeze-group", "GROUP", "fix a group of parameters")
    add("--bound", "NAME=LOW,HIGH", "change the bounds of a parameter")
    add("--poi", "NAME", "the parameters of interest; the first is tested")
    add("--new-poi", "NAME=START[,LOW,HIGH]", "a new parameter of interest, for --scale")
    add("--scale", "[CHANNEL/]PROCESS=FORMULA", "scale a process, in place of the signal strength")
    add("--mask", "CHANNEL", "leave a channel out of the likelihood")
    group.add_argument(
        "--split-signals",
        action="store_true",
        default=None,
        help="give each signal process its own strength",
    )


def model_path(args: argparse.Namespace) -> str:
    """Return the path that was given as MODEL.

    In ``--background a b file.root``, argparse reads the file as one more name. It is then taken
    back from the end of that list.
    """
    if args.model is None:
        lists = [getattr(args, flag) or [] for flag in _NAME_LISTS]
        last = [names for names in lists if len(names) > 1 and os.path.isfile(names[-1])]
        if len(last) != 1:
            raise InputError("Give MODEL: a datacard, a ROOT file, a workspace or a saved model.")
        args.model = last[0].pop()
    return str(args.model)


def flags_in_use(args: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that build or change a model and were given, with their values."""
    every = [flag for flags in (*_FLAGS.values(), _PARAMETER_FLAGS) for flag in flags]
    return {flag: getattr(args, flag) for flag in every if getattr(args, flag) is not None}


def _reader_options(args: argparse.Namespace, path: PathType, kind: Format) -> dict[str, Any]:
    """Return the flags for this kind of file, and raise an error for a flag of another kind."""
    given = flags_in_use(args)
    for other, flags in _FLAGS.items():
        for flag in flags:
            if other != kind and flag in given:
                raise InputError(
                    f"--{flag.replace('_', '-')} is for a {other}, but {path} is read as a {kind}."
                )
    given |= {flag: list(split_names(given[flag])) for flag in _NAME_LISTS if flag in given}
    return {flag: given[flag] for flag in _FLAGS[kind] if flag in given}


def read_model(
    args: argparse.Namespace, path: PathType | None = None, mass: float | None = None
) -> Model:
    """Read MODEL, or ``path`` in its place, and apply the flags."""
    path = model_path(args) if path is None else path
    kind = format_of(path)
    options = _reader_options(args, path, kind)
    if kind == "datacard":
        classes = dict(map(_class_formula, options.get("class", ())))
        model = read_datacard(path, mass=args.mass if mass is None else mass, classes=classes)
    elif kind == "saved model":
        model = _saved(path, args.mass if mass is None else mass, is_typed=mass is None)
    elif kind == "workspace":
        from stc_hep.io.histfactory import read_histfactory

        model = read_histfactory(path, **options)
    else:
        from stc_hep.io.root import read_root

        if not {"signal", "background"} <= options.keys():
            with RootFile(path) as file:  # This reports a missing or broken file first.
                if "RooWorkspace" in file.classes.values() and not file.names():
                    raise InputError(foreign_workspace(path))
            raise InputError(
                f"{path} is a ROOT file, so --signal and --background must name its histograms. "
                "'stc inspect' lists them."
            )
        model = read_root(path, **options)
    return _adjusted(model, args)


def _saved(path: PathType, mass: float | None, *, is_typed: bool) -> Model:
    """Return a saved model, with MH at the mass if it has that parameter."""
    model = load_model(path)
    if not isinstance(model, Model):
        raise InputError(f"{path} holds a marginalised model. Load it in Python, with load_model.")
    if mass is not None and MASS in spec_of(model).parameters:
        return model.set({MASS: mass})
    if mass is not None and is_typed:
        warn(f"--mass has no effect: the templates in {path} were chosen when it was saved.")
    return model


def _new_parameter(text: str) -> Parameter:
    name, _, values = text.rpartition("=")
    if not name or values.count(",") not in (0, 2):
        raise InputError(f"--new-poi takes NAME=START or NAME=START,LOW,HIGH, not {text!r}.")
    start, low, high = (*values.split(","), "", "")[:3]
    numbers = (_value("--new-poi", x, text) for x in (start, low or "-inf", high or "inf"))
    return Parameter(name.strip(), next(numbers), next(numbers), next(numbers))


def _scale(text: str) -> tuple[str, str]:
    pattern, _, formula = (part.strip() for part in text.partition("="))
    if not (pattern and formula):
        raise InputError(f"--scale takes PROCESS=FORMULA, as in 'ggH=k^2', not {text!r}.")
    return pattern, formula


def _class_formula(text: str) -> tuple[str, str]:
    name, _, formula = (part.strip() for part in text.partition("="))
    if not (name and formula):
        raise InputError(f"--class takes NAME=FORMULA, as in 'RooMyPdf=exp(c*x)', not {text!r}.")
    return name, formula


def _adjusted(model: Model, args: argparse.Namespace) -> Model:
    """Apply the flags that change parameters, such as ``--set`` and ``--freeze``."""
    if args.split_signals:
        model = model.with_signal_strengths()
    if args.scale or args.new_poi:
        new = [_new_parameter(text) for text in args.new_poi or ()]
        model = model.with_scales(dict(map(_scale, args.scale or ())), new)
    if args.poi:
        model = model.with_pois(list(split_names(args.poi)))
    for text in args.bound or ():
        name, _, ends = text.rpartition("=")
        if not name or ends.count(",") != 1:
            raise InputError(f"--bound takes NAME=LOW,HIGH, not {text!r}.")
        low, high = ends.split(",")
        limits = _value("--bound", low or "-inf", text), _value("--bound", high or "inf", text)
        model = model.bound({name.strip(): limits})
    for text in split_names(args.set):
        model = model.set(_assignment("--set", text))
    for text in split_names(args.freeze):
        model = model.freeze(_assignment("--freeze", text) if "=" in text else text)
    if args.freeze_group:
        model = model.freeze(groups=list(split_names(args.freeze_group)))
    return model.mask(list(split_names(args.mask))) if args.mask else model


def split_names(texts: list[str] | None) -> Iterator[str]:
    """Yield the entries of a repeated flag, split at the commas outside braces and brackets."""
    for text in texts or ():
        depth, start = 0, 0
        for end, letter in enumerate(text):
            depth += (letter in "{[") - (letter in "}]")
            if letter == "," and depth == 0:
                yield text[start:end].strip()
                start = end + 1
        yield text[start:].strip()


def _assignment(flag: str, text: str) -> dict[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise InputError(f"{flag} takes NAME=VALUE, with a decimal point, not {text!r}.")
    return {name.strip(): _value(flag, value, text)}


def _value(flag: str, typed: str, text: str) -> float:
    try:
        return number(typed, finite=False)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{flag} {text}: {error}.") from None
