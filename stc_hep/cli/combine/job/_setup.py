"""The model of a run: a card or a saved model, with Combine's flags applied to its parameters."""

import argparse
import math
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from stc_hep.common import InputError, names_matching, nearest, select, warn
from stc_hep.io.datacard.syntax import MASS, POI
from stc_hep.model import Model, spec_of, with_parameters

from ._workspace import Workspace, from_card, is_saved, open_workspace, pair

R_MAX = 20.0
"""Combine's default upper bound on r.

Here it is not a bound of fits. It only sets the end of a scan, and the start value after
``--rMin``.
"""


@dataclass(frozen=True)
class Job:
    """One run of ``stc-combine``.

    ``model`` has the flags applied, and ``workspace`` is what was read. ``toy`` is the number of
    the dataset that ``model`` has. Whatever is put into ``parcels`` is stored in the output file,
    under its name there. Each of the ``objects`` is called with that file, to write something else.
    ``snapshots`` collects the fits that ``--saveWorkspace`` keeps.
    """

    model: Model
    workspace: Workspace
    args: argparse.Namespace
    seed: int
    toy: int = 0
    parcels: dict[str, list[bytes]] = field(default_factory=dict)
    objects: list[Callable[[Any], None]] = field(default_factory=list)
    snapshots: dict[str, tuple[Model, Mapping[str, float]]] = field(default_factory=dict)

    @property
    def original(self) -> Model:
        """The model before the flags were applied."""
        return self.workspace.model

    @property
    def has_shapes(self) -> bool:
        """Whether the model is not that of a counting card."""
        return self.workspace.has_shapes


def _workspace(args: argparse.Namespace) -> Workspace:
    """Read the card or the saved model, which may be given with or without ``-d``."""
    if (args.card is None) == (args.datacard is None):
        raise InputError("Give one datacard, as in 'stc-combine -M AsymptoticLimits card.txt'.")
    path = str(args.card or args.datacard)
    if is_saved(path):
        if args.text2workspace:
            warn("As in Combine, --text2workspace has no effect on a model that is saved already.")
        return open_workspace(path, args.workspaceName)
    try:
        words = shlex.split(args.text2workspace)
    except ValueError as error:
        raise InputError(f"--text2workspace {args.text2workspace!r}: {error}.") from None
    keywords = [f"--keyword-value={text}" for text in args.keyword_value]
    path = f"./{path}" if path.startswith("-") else path
    return from_card([path, f"--mass={args.mass!r}", *keywords, *words])[0]


def load(args: argparse.Namespace) -> Job:
    """Read the model, and apply the flags in Combine's order."""
    if args.toys < -1:
        raise InputError(
            f"-t takes a number of toys, or -1 for the Asimov dataset; not {args.toys}."
        )
    workspace = _workspace(args)
    model = _with_signal_range(_at_mass(workspace, args), args)
    model, masked = _restored(workspace, model, args)
    bounded = _with_ranges(model, args)
    values, masked = _values(bounded, args.setParameters, masked, workspace.has_masks)
    _note_moved(model, bounded, {POI, *values})
    model = bounded.set(values)
    if args.redefineSignalPOIs:
        model = model.with_pois(split(args.redefineSignalPOIs), drop_constraints=True)
    model = _with_floated(model.release(model.pois), args.floatParameters)
    if args.floatAllNuisances:
        model = model.release(nuisances(model))
    frozen = _named(model, "--freezeParameters", args.freezeParameters)
    model = model.freeze(frozen)
    if not args.systematics:
        model = model.freeze(nuisances(model))
    for group in split(args.freezeNuisanceGroups):
        names = select(group.removeprefix("^"), model.groups, "group")
        if names != [group.removeprefix("^")]:
            warn(f"--freezeNuisanceGroups: {group} is a pattern here, but Combine refuses it.")
        members = {member for name in names for member in model.groups[name]}
        outside = [nuisance for nuisance in nuisances(model) if nuisance not in members]
        model = model.freeze(outside) if group.startswith("^") else model.freeze(groups=group)
    if MASS in spec_of(model).parameters and (args.snapshotName or MASS in values):
        args.tree_mass = spec_of(model).parameters[MASS].start
    if masked:
        print(f">>> {len(masked)} out of {len(model.channels)} channels masked\n")
    return Job(model.mask(masked) if masked else model, workspace, args, args.seed % 2**32)


def _at_mass(workspace: Workspace, args: argparse.Namespace) -> Model:
    """Return the model with all its channels, and with MH at the value of ``-m``."""
    model = workspace.model.unmask()
    mass = spec_of(model).parameters.get(MASS)
    if mass is None or mass.start == args.mass:
        return model
    if "mass" not in args.typed and not args.snapshotName:
        warn(
            f"As in Combine, {MASS} is set to 120, the default of -m, although the model was made "
            f"with {mass.start:g}. Give -m {mass.start:g} to keep that."
        )
    if not (mass.fixed or mass.low <= args.mass <= mass.high):
        warn(f"-m {args.mass:g} is outside the range of {MASS}, which starts at the nearer end.")
    return model.set({MASS: min(max(args.mass, mass.low), mass.high)})


def _restored(
    workspace: Workspace, model: Model, args: argparse.Namespace
) -> tuple[Model, Sequence[str]]:
    """Apply ``--snapshotName``, and return the model with the names of the channels to mask.

    A snapshot sets the values and what is frozen. The ranges stay.
    """
    if not args.snapshotName:
        return model, workspace.model.masked
    if args.snapshotName == "clean":  # Combine's name for the state in which it saves a workspace.
        return workspace.model.unmask(), workspace.model.masked
    if args.snapshotName not in workspace.snapshots:
        raise InputError(
            f"The model has no snapshot {args.snapshotName!r}. Give the output file of "
            "'-M MultiDimFit --saveWorkspace', with --snapshotName MultiDimFit."
        )
    saved, masked = workspace.snapshots[args.snapshotName]
    parameters = dict(spec_of(model).parameters)
    for name, now in parameters.items():
        if name in saved and not (name == MASS and args.overrideSnapshotMass):
            ends = (
                (now.low, now.high) if name in model.pois else (saved[name].low, saved[name].high)
            )
            start = min(max(saved[name].start, ends[0]), ends[1])
            parameters[name] = replace(saved[name], start=start, low=ends[0], high=ends[1])
    return with_parameters(model, parameters), masked


def with_values(model: Model, text: str) -> Model:
    """Return the model with the values and channel masks of a list such as ``--setParameters``."""
    values, masked = _values(model.unmask(), text, model.masked, has_masks=True)
    model = model.set(values)
    return model if set(masked) == set(model.masked) else model.unmask().mask(masked)


def set_by(model: Model, text: str) -> Collection[str]:
    """Return the parameters to which such a list gives values."""
    return _values(model.unmask(), text, (), has_masks=True)[0].keys()


def split(text: str, separator: str = ",") -> list[str]:
    """Split a list into its entries. A separator inside ``rgx{...}`` belongs to the pattern."""
    entries = re.findall(rf"(?:\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}|[^{separator}])+", text)
    return [entry.strip() for entry in entries if entry.strip()]


def nuisances(model: Model) -> list[str]:
    """Return what Combine counts as nuisances: all but the POIs, rateParams and extArgs."""
    return spec_of(model).nuisances


def to_number(flag: str, text: str) -> float:
    """Parse a number that is part of the value of ``flag``."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"{flag}: {text!r} is not a number.")
    return value


def _assignments(model: Model, flag: str, entries: list[str]) -> Iterator[tuple[str, str]]:
    """Yield each parameter that ``NAME=VALUE`` entries match, with the text of its value.

    An entry for MH is skipped if the model has no such parameter.
    """
    for pattern, text in (pair(flag, entry) for entry in entries):
        if pattern != MASS or MASS in spec_of(model).parameters:
            regular = re.sub(r"^var\{", "rgx{", pattern)
            names = select(regular, spec_of(model).parameters, f"parameter in {flag}")
            if names != [pattern] and not pattern.startswith("rgx{"):
                _note_pattern(flag, pattern)
            yield from ((name, text) for name in names)


def _note_pattern(flag: str, pattern: str) -> None:
    warn(f"{flag}: {pattern} is matched here, but Combine passes over it. Both know rgx{{...}}.")


def _with_signal_range(model: Model, args: argparse.Namespace) -> Model:
    """Apply ``--rMin`` and ``--rMax`` to the first POI, which then starts midway between them."""
    if args.rMin is None and args.rMax is None:
        return model
    old = spec_of(model).parameters[model.poi]
    low = old.low if args.rMin is None else args.rMin
    high = old.high if args.rMax is None else args.rMax
    middle = max(low, (low + (R_MAX if high == math.inf else high)) / 2)
    model = model.bound({model.poi: (low, high)})
    return model.set({model.poi: middle}) if math.isfinite(middle) else model


def _with_ranges(model: Model, args: argparse.Namespace) -> Model:
    """Apply ``--setParameterRanges``."""
    flag, bounds = "--setParameterRanges", {}
    for name, text in _assignments(model, flag, split(args.setParameterRanges, ":")):
        if text.count(",") != 1:
            raise InputError(f"{flag} takes NAME=LOW,HIGH with ':' between them, not {text!r}.")
        old, (first, second) = spec_of(model).parameters[name], text.split(",")
        ends = first or str(old.low), second or str(old.high)
        bounds[name] = to_number(flag, ends[0]), to_number(flag, ends[1])
    return model.bound(bounds)


def _note_moved(original: Model, bounded: Model, chosen: set[str]) -> None:
    """Warn if a new range has moved the start value of a parameter that is not in ``chosen``."""
    for name, parameter in spec_of(bounded).parameters.items():
        if name not in chosen and parameter.start != spec_of(original).parameters[name].start:
            warn(
                f"--setParameterRanges moves the start value of {name} to {parameter.start:g}. "
                "Combine leaves it outside the range, so expected results can differ. Choose one "
                f"with --setParameters {name}=VALUE."
            )


def _masks(model: Model) -> dict[str, str]:
    """Return the channels, by the names of their masks."""
    return {f"mask_{name}": name for name in (*model.channels, *model.masked)}


def _values(
    model: Model, text: str, masked: Sequence[str], has_masks: bool
) -> tuple[dict[str, float], list[str]]:
    """Return the values of ``--setParameters``, and the channels that are masked after it."""
    flag, masks, entries = "--setParameters", _masks(model), []
    is_masked = dict.fromkeys(masked, True)
    for entry in split(text):
        pattern, typed = pair(flag, entry)
        regular = re.sub(r"^var\{", "rgx{", pattern)
        found = names_matching(regular, masks) if has_masks or "mask" in pattern else []
        if found and not has_masks:
            warn(f"{pattern} masks channels here. Combine needs text2workspace.py --channel-masks.")
        if pattern.startswith("mask_") and not (found or pattern in spec_of(model).parameters):
            raise InputError(
                f"{flag}: no channel has the mask {pattern!r}. {nearest(pattern, masks)}"
            )
        is_masked |= {masks[name]: to_number(flag, typed) > 0 for name in found}
        entries += [entry] * bool(not found or names_matching(regular, spec_of(model).parameters))
    values = {name: to_number(flag, value) for name, value in _assignments(model, flag, entries)}
    for name, value in values.items():
        low, high = spec_of(model).parameters[name].low, spec_of(model).parameters[name].high
        if not low <= value <= high:
            raise InputError(
                f"--setParameters {name}={value:g} is outside the range [{low:g}, {high:g}]. "
                f"Widen it with --setParameterRanges {name}=LOW,HIGH."
            )
    return values, [name for name, is_set in is_masked.items() if is_set]


def _named(model: Model, flag: str, text: str) -> list[str]:
    """Return the parameters in a list. ``rgx{}`` matches only nuisances, and ``var{}`` any."""
    known, constrained, found = spec_of(model).parameters, nuisances(model), []
    for pattern in split(text):
        if pattern == "allConstrainedNuisances" or (pattern, flag) == ("all", "--floatParameters"):
            found += constrained
            continue
        if pattern == "all" and pattern not in known:
            warn(
                f"As in Combine, {flag} all freezes nothing. To freeze the constrained nuisances, "
                f"give {flag} allConstrainedNuisances."
            )
            continue
        names = names_matching(regular := re.sub(r"^var\{", "rgx{", pattern), known)
        if not (names or pattern == MASS or names_matching(regular, _masks(model))):
            warn(
                f"{flag}: there is no {pattern!r}, so it is passed over. {nearest(pattern, known)}"
            )
        if names not in ([], [pattern]) and not pattern.startswith(("rgx{", "var{")):
            _note_pattern(flag, pattern)
        if pattern.startswith("rgx{") and (left := set(names).difference(constrained, model.pois)):
            warn(f"{flag}: as in Combine, {pattern} leaves out {min(left)!r}. Use var{{...}}.")
        found += set(names).intersection(constrained) if pattern.startswith("rgx{") else names
    return found


def _with_floated(model: Model, text: str) -> Model:
    """Apply ``--floatParameters``, and warn where Combine would leave a parameter frozen."""
    names, frozen = _named(model, "--floatParameters", text), model.frozen
    # Combine v10.6.0 splits this list at the letter n in place of the comma.
    found = names if text == "all" else text.split("n")
    if missed := [name for name in names if name in frozen and name not in found]:
        warn(
            f"--floatParameters releases {', '.join(missed[:3])} here. Combine v10.6.0 does not, "
            "since it misreads lists, patterns and names with the letter n."
        )
    return model.release(names)


def sets_r(args: argparse.Namespace) -> bool:
    """Return whether ``--setParameters`` names r itself.

    When Combine chooses the signal of pseudo-data, a pattern that matches r does not count.
    """
    return any(pair("--setParameters", entry)[0] == POI for entry in split(args.setParameters))


def released(model: Model, names: Iterable[str], cause: str) -> Model:
    """Let the named parameters float, as Combine does, and warn if any of them was frozen."""
    frozen = [name for name in names if spec_of(model).parameters[name].fixed]
    if frozen:
        warn(
            f"As in Combine, {cause} lets {', '.join(frozen)} float, although --freezeParameters "
            "or --freezeNuisanceGroups freezes it."
        )
    return model.release(frozen)
