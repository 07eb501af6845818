"""What stands in for Combine's workspace: a model, made from a card or read from a ROOT file."""

import argparse
import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from stc_hep.common import InputError, PathType, warn
from stc_hep.io.datacard.syntax import Card
from stc_hep.io.root import is_root_file
from stc_hep.io.stored import is_model_archive, pack_model, read_saved
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Constraint, Parameter

from ._method import FlagParser, count, number
from ._physics import DEFAULT_MODEL, physics_from

_NO_EFFECT = """-b --binary -c --compiled --no-wrappers --use-histsum --no-optimize-pdfs
    --X-force-no-simpdf --X-no-optimize-templates --X-no-optimize-bound-nusances --X-pack-asympows
    --X-no-optimize-bins --X-no-jmax --X-no-check-norm --optimize-simpdf-constraints=
    --X-optimizeMHDependency= --poisson= -L= --LoadLibrary="""
"""The flags that only say how RooFit objects are made or checked. "=" marks those with a value."""

_ONLY_DEFAULTS = {
    "--default-morphing": "shape",
    "--use-HistPdf": "never",
    "--dataMapName": "data_obs",
    "-D": "data_obs",
}


@dataclass(frozen=True)
class Workspace:
    """A model, with what Combine would know about it from its workspace.

    Attributes:
        has_shapes: Whether its card has shapes lines.
        has_masks: Whether it was made with ``--channel-masks``.
        for_fits: Whether it was made without Combine's background-only model.
        mass: The mass that it was made for, if any.
        snapshots: For each snapshot, the parameters and the names of the masked channels.
    """

    model: Model
    has_shapes: bool = True
    has_masks: bool = False
    for_fits: bool = False
    mass: float | None = None
    snapshots: Mapping[str, tuple[Mapping[str, Parameter], tuple[str, ...]]] = field(
        default_factory=dict
    )

    def packed(self) -> bytes:
        """Return the parcel that holds this workspace in a ROOT file."""
        return pack_model(self.model, {f.name: getattr(self, f.name) for f in fields(self)[1:]})


def is_saved(path: PathType) -> bool:
    """Return whether a file is to be read as a saved model, and not as a card."""
    return is_root_file(path) or is_model_archive(path) or str(path).endswith(".root")


def open_workspace(path: PathType, name: str) -> Workspace:
    """Read the output of our ``text2workspace.py``, of ``--saveWorkspace`` or of `save_model`."""
    model, extras = read_saved(path, name)
    if not isinstance(model, Model):
        raise InputError(f"{path} holds a marginalised model, which Combine's methods do not take.")
    return Workspace(
        model, **{f.name: extras[f.name] for f in fields(Workspace) if f.name in extras}
    )


def card_parser() -> FlagParser:
    """Return the parser of the flags of ``text2workspace.py``."""
    parser = FlagParser(
        prog="text2workspace.py",
        description="Reads a datacard with its shapes, and saves the model in a ROOT file that "
        "stc-hep's combine loads quickly.",
    )
    add = parser.add_argument
    add("card", metavar="CARD", help="the text datacard")
    add("-o", "--out", metavar="FILE", help="default: the card's name, with .root")
    add("-m", "--mass", type=number, help="the value of $MASS and MH")
    add("--keyword-value", action="append", default=[], metavar="WORD=VALUE", help="for $WORD")
    add("-P", "--physics-model", default=DEFAULT_MODEL, help="or ...PhysicsModel:multiSignalModel")
    add("--PO", "--physics-option", action="append", default=[], help="such as map=.*/ggH:k[1,0,5]")
    add("--channel-masks", action="store_true", help="let --setParameters mask_CHANNEL=1 mask it")
    add("-s", "--stat", action="store_true", help="drop the nuisance lines")
    add("--X-exclude-nuisance", action="append", default=[], metavar="REGEX", help="drop these")
    add("--X-allow-no-signal", action="store_true", help="take a card without a signal")
    add("--X-allow-no-background", action="store_true", help="take channels without a background")
    add("--no-b-only", "--for-fits", action="store_true", help="-t always takes the whole model")
    add("--no-data", action="store_true", help="leave the observed data out")
    add("--just-check-physics-model", action="store_true", help="write nothing")
    add("--class", action="append", default=[], metavar="NAME=FORMULA", help="a RooFit class")
    add("-v", "--verbose", type=count, default=0, help=argparse.SUPPRESS)
    for flag, value in _ONLY_DEFAULTS.items():
        add(flag, choices=[value], help=argparse.SUPPRESS)
    for flag in _NO_EFFECT.split():
        action: Any = "append" if flag.endswith("=") else "store_true"
        add(flag.rstrip("="), action=action, dest=flag, help=argparse.SUPPRESS)
    return parser


def from_card(words: Sequence[str]) -> tuple[Workspace, argparse.Namespace]:
    """Make a workspace as ``text2workspace.py`` with these arguments does, and return them too."""
    from stc_hep.io.datacard import build_model

    parser = card_parser()
    for flag in (word.partition("=")[0] for word in words):
        if parser.lacks(flag) and not {"-h", "--help"} & set(words):
            raise InputError(
                f"{flag} is not supported in text2workspace.py, and ignoring it could change the "
                f"result. {parser.suggest_flag(flag) or 'See its --help.'}"
            )
    args = parser.parse_intermixed_args(words)
    if idle := [f.rstrip("=") for f in _NO_EFFECT.split()[2:] if getattr(args, f)]:
        warn(f"Ignored, since no RooFit objects are made: {', '.join(idle)}.")
    if is_root_file(args.card):
        raise InputError(f"{args.card} is a ROOT file. Give the text datacard.")
    from stc_hep.io.datacard.syntax import parse_card

    card = parse_card(args.card)
    drop_nuisances(card, args.X_exclude_nuisance, everything=args.stat)
    card.may_lack |= {w for w in ("signal", "background") if getattr(args, f"X_allow_no_{w}")}
    physics = physics_from(args.physics_model, args.PO, card, args.mass)
    keywords = dict(pair("--keyword-value", text) for text in args.keyword_value)
    classes = dict(pair("--class", text, first=True) for text in getattr(args, "class"))
    model = build_model(card, args.mass, keywords, classes, physics)
    if args.channel_masks:  # The card may give a mask its value.
        masks = {f"mask_{name}": name for name in model.channels}
        model = model.mask([masks[v.name] for v in card.variables if v.name in masks and v.value])
    if args.no_data:
        model = model.unmask().with_data(None).mask(model.masked)
    made = Workspace(model, bool(card.shapes), args.channel_masks, args.no_b_only, args.mass)
    return made, args


def drop_nuisances(card: Card, patterns: Sequence[str], *, everything: bool = False) -> None:
    """Remove the nuisance lines whose names start with a match of a regular expression, or all."""
    names = {line.name for line in card.nuisances}
    dropped = set(names) if everything else set()
    for pattern in filter(None, patterns):
        try:
            found = set(filter(re.compile(pattern).match, names))
        except (re.error, OverflowError, RecursionError) as error:
            raise InputError(f"{pattern!r} is not a regular expression: {error}.") from None
        if not found:
            warn(f"No nuisance matches {pattern!r}, so none is excluded by it.")
        dropped |= found
    card.nuisances = [line for line in card.nuisances if line.name not in dropped]
    for members in card.groups.values():
        for name in dropped & members.keys():
            del members[name]


def pair(flag: str, text: str, *, first: bool = False) -> tuple[str, str]:
    """Split ``NAME=VALUE`` at its last equals sign or, with ``first``, at its first."""
    name, equals, value = text.partition("=") if first else text.rpartition("=")
    if not (name and equals):
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    return name.strip(), value


def with_snapshot(
    workspace: Workspace, name: str, model: Model, values: Mapping[str, float]
) -> Workspace:
    """Return the workspace with a snapshot of a model's parameters at the given values.

    Global observables that pseudo-data have moved become those of the constraints.
    """
    parameters, moved = dict(spec_of(model.unmask()).parameters), spec_of(model).observables
    for key, old in parameters.items():
        constraint = centred_on(old.constraint, moved[key]) if key in moved else old.constraint
        start = values.get(key, old.start)
        low, high = min(old.low, start), max(old.high, start)
        parameters[key] = replace(old, start=start, low=low, high=high, constraint=constraint)
    return replace(workspace, snapshots={**workspace.snapshots, name: (parameters, model.masked)})


def centred_on(constraint: Constraint | None, observed: float) -> Constraint | None:
    """Return a copy of a constraint with another global observable."""
    if (constraint := copy.copy(constraint)) is not None:
        object.__setattr__(constraint, "observed", observed)
    return constraint
