"""Warnings about cards that Combine accepts, but that probably do not say what was meant."""

import re
from collections import defaultdict

from stc_hep.io.datacard.syntax import (
    DATA,
    FAKE,
    LOG_KINDS,
    Card,
    Column,
    Entry,
    Nuisance,
    Penalty,
    ShapeRule,
    Variable,
    describe_column,
    is_shape,
)

from ._shapes import ShapeFiles

_BACKGROUND = re.compile(r"(bkg|bkgd|bg|background)s?", re.I)


def note_doubts(card: Card, files: ShapeFiles, present: set[Column], in_use: set[str]) -> None:
    """Add a warning to the card's notes for each likely mistake.

    ``present`` holds the columns that have events, and ``in_use`` the names that workspaces use.
    """
    for line in card.nuisances:
        _note_sizes(card, line, files, present)
    _note_idle_lines(card, in_use)
    _note_roles(card, present)
    _note_patterns(card, present)


def _note_sizes(card: Card, line: Nuisance, files: ShapeFiles, present: set[Column]) -> None:
    """Note an entry that looks like a percentage, or like an entry for another type of line."""
    for value in dict.fromkeys(line.entries.values()):
        kind = "lnN" if line.kind.endswith("?") else line.kind
        if not (problem := _odd_size(kind, value)):
            continue
        for column in (c for c, v in line.entries.items() if v == value and c in present):
            template = f"{line.template_names.get(column, line.name)}Up"
            if kind == line.kind or not files.has_variation(column, template):
                shown = "/".join(f"{x:g}" for x in (value if isinstance(value, tuple) else [value]))
                message = f"the {line.kind} entry {shown} of {line.name!r} {problem}"
                card.notes.add(f"size of {kind}", line.where, message)
                return


def _odd_size(kind: str, value: Entry) -> str:
    """Say why the size of an entry looks mistaken, or return an empty string if it does not."""
    sides = value if isinstance(value, tuple) else (value,)
    low, high = min(sides), max(sides)
    if kind in LOG_KINDS:
        # A computed factor has many digits, and a percentage that someone typed has few.
        if high < 0.3 or (high <= 0.5 and round(high, 1) == high and kind == "lnN"):
            shares = list(sides)
        elif low > 2 and all(round(x, 1) == x for x in sides) and kind == "lnN":
            shares = [x / 100 for x in sides]
        else:
            return ""
        down = f"{1 - shares[0]:g}/" if len(shares) == 2 and shares[0] < 1 else ""
        return (
            f"is a factor, as in Combine. If you mean {100 * shares[-1]:g}%, write "
            f"{down}{1 + shares[-1]:g}."
        )
    if kind in ("trG", "gmM") and high > 1:
        return f"is a relative width of {high:.0%}, as in Combine. For 5%, write 0.05."
    if is_shape(kind) and 1 < high < 1.5:
        return "scales the templates, as in Combine, and is not an lnN factor."
    return ""


def _note_idle_lines(card: Card, in_use: set[str]) -> None:
    """Note a param or rateParam that acts on nothing, or a rateParam with a nuisance's name.

    A parameter that acts on nothing is often the result of a misspelt name or column.
    """
    variables = card.variables
    formulas: list[Variable | Penalty] = [*variables, *card.penalties.values()]
    arguments = in_use.union(*(each.arguments for each in formulas))
    with_entries = {line.name: line for line in card.nuisances if line.entries}
    used = arguments.union(with_entries, (variable.name for variable in variables))
    params = {line.name for line in card.nuisances if line.kind == "param"}
    for line in card.nuisances:
        if line.name in params and line.name not in used:
            message = (
                f"the param {line.name!r} constrains nothing, since no rateParam, formula, "
                "nuisance or variable of a pdf has that name. Check its spelling."
            )
            card.notes.add("idle param", line.where, message)
    placed = arguments.union(
        variable.name
        for (channel, process), listed in card.rate_params.items()
        for variable in listed
        if process in card.rates[channel]
    )
    for column, listed in card.rate_params.items():
        for variable in listed:
            other = with_entries.get(variable.name)
            if variable.name not in placed:
                message = (
                    f"{variable.name!r} acts on nothing: there is no {describe_column(column)}."
                )
                card.notes.add("idle rateParam", variable.where, message)
            elif other and other.kind not in ("gmN", "gmM") and variable.name not in params:
                message = (
                    f"{variable.name!r} is also the name of a {other.kind} line. As in Combine, "
                    f"that nuisance itself multiplies {describe_column(column)}, and the value "
                    "given here is ignored. Rename one of them."
                )
                card.notes.add("rateParam is nuisance", variable.where, message)


def _note_roles(card: Card, present: set[Column]) -> None:
    """Note if the data have a column, or if a process named like a background is a signal."""
    for process in sorted({process for _, process in present}):
        if process == DATA:
            message = f"{DATA!r} has a column, so the data count as one of the expected processes."
            card.notes.add("data as process", card.place("rate"), message)
        elif process in card.signals and _BACKGROUND.fullmatch(process):
            message = f"process {process!r} is a signal, since its id is 0 or less. Check the ids."
            card.notes.add("background as signal", card.place("rate"), message)


def _note_patterns(card: Card, present: set[Column]) -> None:
    """Note ``shapes`` lines that point at the same histogram where different ones are meant."""
    users: dict[tuple[str, ...], list[tuple[Column, ShapeRule]]] = defaultdict(list)
    data = [(channel, DATA) for channel in card.observations or ()]
    for column in [*(column for column in card.columns if column in present), *data]:
        rule = card.shape_rule(*column)
        if rule is not None and rule.file != FAKE:
            histogram = (
                pattern.replace("$CHANNEL", column[0]).replace("$PROCESS", column[1])
                for pattern in (rule.file, rule.nominal)
            )
            # Channels may borrow a template from each other, but not their data.
            users["" if column[1] == DATA else column[0], *histogram].append((column, rule))
    for (channel, _, name), ((first, rule), *others) in users.items():
        if others and (others[0][1] is rule or not channel):
            message = (
                f"the histogram {name!r} is read for {describe_column(first)} and again for "
                f"{describe_column(others[0][0])}, as in Combine, so its events count twice."
            )
            card.notes.add("shared histogram", others[0][1].where, message)
    constant = [r for r in card.shapes.values() if "$SYSTEMATIC" not in r.file + r.systematic]
    for line in (line for line in card.nuisances if is_shape(line.kind) and constant):
        for rule in (card.shape_rule(*column) for column in line.entries if column in present):
            if rule in constant and rule.systematic and rule.file != FAKE:
                message = (
                    f"the pattern {rule.systematic!r} has no $SYSTEMATIC, so {line.name!r} reads "
                    "the same histogram for up and for down, as in Combine."
                )
                card.notes.add("no $SYSTEMATIC", rule.where, message)
                break
