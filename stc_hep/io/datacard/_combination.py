"""Merging several datacards into one, by the rules of Combine's ``combineCards.py``."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from stc_hep.common import InputError, PathType, check_writable, checked, protected_files
from stc_hep.io.datacard.syntax import (
    DATA,
    FAKE,
    Card,
    Editor,
    NoMatchError,
    Nuisance,
    ShapeRule,
    Variable,
    format_card,
    is_absolute,
    is_shape,
    located,
    parse_card,
    save_card,
)
from stc_hep.model import Model

from ._reader import build_model


@checked
def combine_cards(
    cards: Mapping[str, PathType] | Sequence[PathType],
    *,
    mass: float | None = None,
    keywords: Mapping[str, object] | None = None,
    classes: Mapping[str, str | Callable[..., Any]] | None = None,
    output: PathType | None = None,
) -> Model:
    """Combine datacards into one model, as ``combineCards.py name=card.txt ...`` does.

    Parameters of the same name are shared between the cards. If a card has one channel, that
    channel takes the card's name. If it has several, they become ``<name>_<channel>``. The name
    ``"."`` keeps the channels' names as they are. A single card need not have a signal, so a
    control region can have a card of its own.

    Args:
        cards: The paths of the cards by name, or a list of paths, which are then named ``ch1``,
            ``ch2``, ...
        mass: The value of ``$MASS`` in ``shapes`` lines and of ``MH`` in formulas.
        keywords: The values of your own ``$KEYWORDS`` in ``shapes`` lines.
        classes: Formulas or functions for RooFit classes of your own, as in `read_datacard`.
        output: Where to write the combined card, if you want one. It refers to the original shape
            files. It may not be one of those files, or one of the cards.

    Returns:
        The combined model, whose signal strength is ``r``.

    Raises:
        InputError: A card cannot be read, two channels get the same name, the cards disagree on the
            type of a nuisance parameter or on whether a process is a signal, or ``output`` would
            replace an input.

    Examples:
        >>> from pathlib import Path
        >>> import stc_hep as stc
        >>> card = '''
        ... bin          sr
        ... observation  {observed}
        ... bin          sr   sr
        ... process      sig  top
        ... process      0    1
        ... rate         8    20
        ... top_norm lnN -    1.1
        ... '''
        >>> _ = Path("ee.txt").write_text(card.format(observed=23))
        >>> _ = Path("mm.txt").write_text(card.format(observed=19))
        >>> model = stc.combine_cards({"ee": "ee.txt", "mm": "mm.txt"}, output="both.txt")
        >>> list(model.channels), list(model.parameters)
        (['ee', 'mm'], ['r', 'top_norm'])
        >>> round(stc.upper_limit(model).observed, 2)
        1.06
    """
    named = cards.items() if isinstance(cards, Mapping) else [(None, path) for path in cards]
    with protected_files():
        target = None if output is None else check_writable(output)
        card = merge_cards(list(named))
        model = build_model(card, mass, keywords, classes)
        if target is not None:
            save_card(target, format_card(card, target.parent))
    return model


def merge_cards(
    named: Sequence[tuple[str | None, PathType]], keep: Callable[[str], bool] = lambda _: True
) -> Card:
    """Parse the cards in a list of (name, path) pairs, and merge them into one `Card`.

    Only the channels whose name passes ``keep`` are included. The paths of the merged card's shape
    files are relative to the working directory.
    """
    if not named:
        raise InputError("There are no cards to combine.")
    cards = [parse_card(path) for _, path in named]
    merged = Card("The combined card", observations={})
    _share_global_edits(cards, merged)
    _reconcile_kinds(cards)
    has_shapes = any(card.shapes for card in cards)
    lines: dict[tuple[str, str, tuple[float, ...], int], Nuisance] = {}
    seen: dict[object, Card] = {}
    for position, ((label, _), card) in enumerate(zip(named, cards, strict=True), 1):
        names = _channel_names(f"ch{position}" if label is None else label, card, keep)
        _add_columns(merged, card, names)
        _note_copies(merged, card, names, seen)
        if has_shapes:
            _add_shape_rules(merged, card, names)
        _add_lines(lines, card, names)
        _add_the_rest(merged, card, names)
    if not merged.rates:
        raise InputError("No channel is left to combine.")
    merged.nuisances = sorted(lines.values(), key=lambda line: line.kind == "param")
    _check_roles(merged, cards)
    return merged


def _channel_names(label: str, card: Card, keep: Callable[[str], bool]) -> dict[str, str]:
    """Return the name in the combination of each channel of a card that is kept."""
    if not isinstance(label, str) or not re.fullmatch(r"\.|[A-Za-z_][^\s#*]*", label):
        raise InputError(
            f"{label!r} cannot name the channels of {card.source}: start with a letter, and use "
            "no spaces, '#' or '*'."
        )
    if label == ".":
        return {channel: channel for channel in card.rates if keep(channel)}
    if len(card.rates) == 1:
        return {channel: label for channel in card.rates if keep(label)}
    return {channel: f"{label}_{channel}" for channel in card.rates if keep(channel)}


def _share_global_edits(cards: list[Card], merged: Card) -> None:
    """Apply the edits that name no channel to the other cards as well.

    ``combineCards.py`` moves all edits to the end of the combined card, which has this effect.
    """
    edits = {tuple(line.words): line for card in cards for line in card.global_edits}
    for card in cards if edits else ():
        own, editor = {tuple(line.words) for line in card.global_edits}, Editor(card)
        for line in (line for words, line in edits.items() if words not in own):
            with located(line.where), suppress(NoMatchError):
                editor.run(line)
                message = f"the edit also acts on {card.source}, as with combineCards.py."
                merged.notes.add("shared edit", line.where, message)


def _reconcile_kinds(cards: list[Card]) -> None:
    """Give the type ``shape?`` to a nuisance that is lnN in one card and a shape in another.

    Any other disagreement on the type raises an error.
    """
    found: dict[str, dict[int, list[Nuisance]]] = defaultdict(lambda: defaultdict(list))
    for position, card in enumerate(cards):
        for line in card.nuisances:
            if line.entries:
                found[line.name][position].append(line)
    for name, by_card in found.items():
        if len({frozenset(line.kind for line in own) for own in by_card.values()}) == 1:
            continue
        lines = [line for own in by_card.values() for line in own]
        first = next(line for line in lines if line.kind != "lnN")
        base = first.kind.removesuffix("?")
        for line in lines:
            if line.kind not in (base, f"{base}?", "lnN" if is_shape(base) else base):
                raise InputError(
                    f"{line.where}: {name!r} is {line.kind} here, but {first.kind} in "
                    f"{first.where}. Give both one type, or rename one."
                )
        for line in lines:
            line.kind = f"{base}?"


def _add_columns(merged: Card, card: Card, names: dict[str, str]) -> None:
    """Add a card's rates, observations and autoMCStats settings, under the new channel names."""
    if card.observations is None and merged.observations is not None:
        message = "there is no observation line, so the combination has no data at all."
        merged.notes.add("no observation", card.source, message)
        merged.observations = None
    for old, new in names.items():
        if new in merged.rates:
            raise InputError(f"{card.source}: there is a channel {new!r} already. Rename the card.")
        merged.rates[new] = card.rates[old]
        if merged.observations is not None and card.observations is not None:
            merged.observations[new] = card.observations[old]
        if old in card.stand_ins:
            merged.stand_ins[new] = card.stand_ins[old]
        if old in card.mc_stats:
            merged.mc_stats[new] = card.mc_stats[old]
    merged.signals |= card.signals


def _note_copies(merged: Card, card: Card, names: dict[str, str], seen: dict[object, Card]) -> None:
    """Note a warning if an earlier card had a channel with the same name and the same numbers."""
    for old, new in names.items():
        rules = [card.shape_rule(old, process) for process in (DATA, *card.rates[old])]
        histograms = tuple(
            (os.path.realpath(_from_working_directory(rule.file, card.folder)), rule.nominal)
            for rule in rules
            if rule is not None and rule.file != FAKE
        )
        numbers = frozenset(card.rates[old].items()), (card.observations or {}).get(old), histograms
        others = [seen.setdefault((name, numbers), card) for name in (old, new)]
        if first := next((other for other in others if other is not card), None):
            message = (
                f"channel {old!r} was taken from {first.source} already, so its events count "
                "twice, as with combineCards.py. Give each card once."
            )
            merged.notes.add("card twice", card.source, message)


def _check_roles(merged: Card, cards: list[Card]) -> None:
    """Raise an error if a process is a signal in one card and a background in another."""
    for card in cards:
        for _, process in card.columns:
            if process in merged.signals and process not in card.signals:
                other = next(other for other in cards if process in other.signals)
                raise InputError(
                    f"Process {process!r} is a signal in {other.source} and a background in "
                    f"{card.source}. Give it two names."
                )


def _add_shape_rules(merged: Card, card: Card, names: dict[str, str]) -> None:
    """Add a card's ``shapes`` lines for each channel, with ``$CHANNEL`` set to its old name."""
    for old, new in names.items():
        default = card.shape_rule(old, "*") if card.shapes else ShapeRule(FAKE)
        for process in ("*", DATA, *card.rates[old]):
            rule = default if process == "*" else card.shape_rule(old, process)
            if rule is not None and (process == "*" or rule is not default):
                file, nominal, systematic = (
                    pattern.replace("$CHANNEL", old)
                    for pattern in (rule.file, rule.nominal, rule.systematic)
                )
                file = _from_working_directory(file, card.folder)
                merged.shapes[new, process] = ShapeRule(file, nominal, systematic, rule.where)


def _from_working_directory(file: str, folder: Path) -> str:
    """Return the path from the working directory to a shape file of a card in ``folder``."""
    beside = str(folder / file)
    if file == FAKE or is_absolute(file) or (os.path.exists(file) and not os.path.exists(beside)):
        return file
    return beside


def _add_lines(
    lines: dict[tuple[str, str, tuple[float, ...], int], Nuisance],
    card: Card,
    names: dict[str, str],
) -> None:
    """Merge a card's nuisance lines into ``lines``. Several lines of one name remain separate."""
    repeats: dict[tuple[str, str], int] = defaultdict(int)
    for line in card.nuisances:
        repeats[line.name, line.kind] += 1
        is_param = line.kind == "param"
        key = (
            line.name,
            line.kind,
            () if is_param else line.arguments,
            repeats[line.name, line.kind],
        )
        target = lines.setdefault(key, replace(line, entries={}, template_names={}))
        if is_param and target.arguments[:3] != line.arguments[:3]:
            raise InputError(
                f"{line.where}: the param {line.name!r} differs from that in {target.where}."
            )
        for (channel, process), value in line.entries.items():
            if channel in names:
                target.entries[names[channel], process] = value
        for (channel, process), name in line.template_names.items():
            if channel in names:
                target.template_names[names[channel], process] = name


def _add_the_rest(merged: Card, card: Card, names: dict[str, str]) -> None:
    """Add a card's lines that have no entries for the columns, and its warnings."""

    def moved(variable: Variable) -> Variable:
        if variable.workspace is None:
            return variable
        file, name = variable.workspace
        return replace(variable, workspace=(_from_working_directory(file, card.folder), name))

    for (channel, process), variables in card.rate_params.items():
        if channel in names:
            merged.rate_params[names[channel], process] = [moved(each) for each in variables]
    for variable in card.ext_args.values():
        merged.define_ext_arg(moved(variable))
    for name, term in card.penalties.items():
        if merged.penalties.setdefault(name, term) != term:
            first = merged.penalties[name].where
            raise InputError(f"{term.where}: the constr {name!r} differs from that in {first}.")
    merged.discretes |= card.discretes
    merged.renamed |= card.renamed
    for group, members in card.groups.items():
        merged.groups.setdefault(group, {}).update(members)
    merged.flat_params |= card.flat_params
    merged.frozen |= card.frozen
    merged.places |= {topic: place for topic, place in card.places.items() if " " in topic}
    merged.notes.extend(card.notes)
