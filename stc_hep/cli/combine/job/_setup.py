"""The model of a run: the datacard, with Combine's flags applied to its parameters."""

import argparse
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from stc_hep.common import InputError, names_matching, nearest, select, warn
from stc_hep.io.datacard import MASS, build_model
from stc_hep.io.datacard.syntax import POI, parse_card
from stc_hep.io.root import is_root_file
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import FLAT_KINDS

R_MAX = 20.0
"""Combine's default upper bound on r.

Here it is not a bound of fits. It only sets the end of a scan, and the start value after
``--rMin``.
"""


@dataclass(frozen=True)
class Job:
    """One run of ``stc-combine``.

    ``model`` has the flags applied, and ``original`` is the model as the card defines it.
    ``has_shapes`` is false for a counting card. ``toy`` is the number of the dataset that ``model``
    has. Whatever is put into ``parcels`` is stored in the output file, under its name there.
    """

    model: Model
    original: Model
    args: argparse.Namespace
    has_shapes: bool
    seed: int
    toy: int = 0
    parcels: dict[str, list[bytes]] = field(default_factory=dict)


def _card_path(args: argparse.Namespace) -> str:
    """Return the path of the datacard, which may be given with or without ``-d``."""
    if (args.card is None) == (args.datacard is None):
        raise InputError("Give one datacard, as in 'stc-combine -M AsymptoticLimits card.txt'.")
    path = str(args.card or args.datacard)
    if is_root_file(path):
        raise InputError(
            f"{path} is a ROOT file. Only ROOT can read a workspace from text2workspace.py: give "
            "the text datacard that it was made from."
        )
    return path


def load(args: argparse.Namespace) -> Job:
    """Read the card, and apply the flags in Combine's order."""
    if args.toys < -1:
        raise InputError(
            f"-t takes a number of toys, or -1 for the Asimov dataset; not {args.toys}."
        )
    card = parse_card(_card_path(args))
    keywords = dict(_pair("--keyword-value", text) for text in args.keyword_value)
    original = build_model(card, args.mass, keywords)
    model = _with_ranges(original, args)
    values = _values(model, args)
    _note_moved(original, model, {POI, *values})
    model = model.set(values)
    if args.redefineSignalPOIs:
        names = split(args.redefineSignalPOIs)
        model = model.with_pois(names, drop_constraints=True)
    model = _with_floated(model, args.floatParameters)
    model = model.freeze(_named(model, "--freezeParameters", args.freezeParameters))
    for group in split(args.freezeNuisanceGroups):
        names = select(group.removeprefix("^"), model.groups, "group")
        if names != [group.removeprefix("^")]:
            warn(f"--freezeNuisanceGroups: {group} is a pattern here, but Combine refuses it.")
        members = {member for name in names for member in model.groups[name]}
        outside = [nuisance for nuisance in _nuisances(model) if nuisance not in members]
        model = model.freeze(outside) if group.startswith("^") else model.freeze(groups=group)
    return Job(model, original, args, bool(card.shapes), args.seed % 2**32)


def split(text: str, separator: str = ",") -> list[str]:
    """Split a list into its entries. A separator inside ``rgx{...}`` belongs to the pattern."""
    entries = re.findall(rf"(?:\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}|[^{separator}])+", text)
    return [entry.strip() for entry in entries if entry.strip()]


def _nuisances(model: Model) -> list[str]:
    """Return what Combine counts as nuisances: all but the POIs, rateParams and extArgs."""
    return [
        name
        for name, p in spec_of(model).parameters.items()
        if (p.constraint is not None or p.kind in FLAT_KINDS) and name not in model.pois
    ]


def _pair(flag: str, text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name:
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    return name.strip(), value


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
    for pattern, text in (_pair(flag, entry) for entry in entries):
        if pattern != MASS or MASS in spec_of(model).parameters:
            regular = re.sub(r"^var\{", "rgx{", pattern)
            names = select(regular, spec_of(model).parameters, f"parameter in {flag}")
            if names != [pattern] and not pattern.startswith("rgx{"):
                _note_pattern(flag, pattern)
            yield from ((name, text) for name in names)


def _note_pattern(flag: str, pattern: str) -> None:
    warn(f"{flag}: {pattern} is matched here, but Combine passes over it. Both know rgx{{...}}.")


def _with_ranges(model: Model, args: argparse.Namespace) -> Model:
    """Apply ``--rMin``, ``--rMax`` and ``--setParameterRanges``.

    The first two also move the start value of r to the middle of its range.
    """
    if args.rMin is not None or args.rMax is not None:
        low, high = args.rMin or 0.0, math.inf if args.rMax is None else args.rMax
        middle = max(low, (low + (R_MAX if args.rMax is None else high)) / 2)
        model = model.bound({POI: (low, high)}).set({POI: middle})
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


def _values(model: Model, args: argparse.Namespace) -> dict[str, float]:
    """Return the values of ``--setParameters``, or raise an error if one is out of range."""
    pairs = _assignments(model, "--setParameters", split(args.setParameters))
    values = {name: to_number("--setParameters", text) for name, text in pairs}
    for name, value in values.items():
        low, high = spec_of(model).parameters[name].low, spec_of(model).parameters[name].high
        if not low <= value <= high:
            raise InputError(
                f"--setParameters {name}={value:g} is outside the range [{low:g}, {high:g}]. "
                f"Widen it with --setParameterRanges {name}=LOW,HIGH."
            )
    return values


def _named(model: Model, flag: str, text: str) -> list[str]:
    """Return the parameters in a list. ``rgx{}`` matches only nuisances, and ``var{}`` any."""
    known, constrained, found = spec_of(model).parameters, _nuisances(model), []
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
        names = names_matching(re.sub(r"^var\{", "rgx{", pattern), known)
        if not names and pattern != MASS:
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
    return any(_pair("--setParameters", entry)[0] == POI for entry in split(args.setParameters))


def released(model: Model, names: Iterable[str], cause: str) -> Model:
    """Let the named parameters float, as Combine does, and warn if any of them was frozen."""
    frozen = [name for name in names if spec_of(model).parameters[name].fixed]
    if frozen:
        warn(
            f"As in Combine, {cause} lets {', '.join(frozen)} float, although --freezeParameters "
            "or --freezeNuisanceGroups freezes it."
        )
    return model.release(frozen)
