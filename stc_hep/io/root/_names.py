"""Reading channel, process and systematic from the names of histograms."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from stc_hep.common import InputError, advice, listed, warn
from stc_hep.io.histograms import matching, split_variation

_FIELD = re.compile(r"\{(channel|process|systematic)\}")
_Fields = dict[str, str]


@dataclass(frozen=True)
class Place:
    """What a histogram is. ``label`` is None for a nominal one."""

    channel: str
    process: str
    label: str | None = None


@dataclass(frozen=True)
class _Pattern:
    """Literal text and the names of fields, in turn."""

    parts: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> "_Pattern":
        parts = _FIELD.split(text.strip("/"))
        fields = parts[1::2]
        if any(re.search(r"[{}$]", literal) for literal in parts[::2]) or "process" not in fields:
            raise InputError(
                f"The pattern {text!r} must have {{process}}, and may have {{channel}} and "
                "{systematic}, as in '{channel}/{process}_{systematic}'."
            )
        if "" in parts[2:-1:2] or fields.count("systematic") > 1:
            raise InputError(
                f"The pattern {text!r} needs a separator between its fields, and at most one "
                "{systematic}."
            )
        return cls(tuple(parts))

    def without_systematic(self) -> "_Pattern":
        """The pattern of nominal names: without that field and the separator beside it."""
        if "systematic" not in self.parts[1::2]:
            return self
        at = 2 * self.parts[1::2].index("systematic") + 1
        before, after = self.parts[at - 1], self.parts[at + 1]
        if at == 1 or (before.endswith("/") and after):
            joined = before + after.lstrip("_-./")
        else:
            joined = before.rstrip("_-./") + after
        return _Pattern((*self.parts[: at - 1], joined, *self.parts[at + 2 :]))

    def name(self, fields: _Fields) -> str:
        return "".join(fields[part] if i % 2 else part for i, part in enumerate(self.parts))

    def readings(self, name: str, at: int = 0, known: _Fields | None = None) -> Iterator[_Fields]:
        """Every way to split a name into the fields, none of which holds a slash."""
        known = known or {}
        if not name.startswith(self.parts[at]):
            return
        name = name[len(self.parts[at]) :]
        if at + 1 == len(self.parts):
            if not name:
                yield known
            return
        field, following = self.parts[at + 1 : at + 3]
        limit = len(name.partition("/")[0])
        ends = range(1, limit + 1) if following else [len(name)]
        for end in ends:
            value = name[:end]
            fits = 0 < end <= limit and name.startswith(following, end)
            if fits and known.get(field, value) == value:
                yield from self.readings(name[end:], at + 2, {**known, field: value})


def by_pattern(
    names: Collection[str], text: str, wanted: Sequence[str], nominal: Collection[str]
) -> dict[str, Place]:
    """The place of each histogram that fits a pattern.

    Underscores make names ambiguous. A variation belongs to the longest nominal name that exists,
    and a nominal name is split where that gives a process that was asked for.
    """
    full = _Pattern.of(text)
    bare, known = full.without_systematic(), set(names)
    nominals: dict[str, list[_Fields]] = {}
    varied: dict[str, tuple[str, str]] = {}
    for name in names:
        readings = list(full.readings(name)) if bare is not full else []
        if labelled := [r for r in readings if r["systematic"] in nominal]:
            nominals[name] = labelled
        elif parents := _parents(readings, full, bare, known, nominal):
            varied[name] = max(parents, key=lambda pair: (-len(pair[1]), pair[0]))
        elif readings := list(bare.readings(name)):
            nominals[name] = readings
    places = _resolve(nominals, wanted)
    if not places:
        raise InputError(
            f"No histogram fits the pattern {text!r}. There are {listed(list(names))}."
        )
    for name, (parent, label) in varied.items():
        if parent in places:
            places[name] = Place(places[parent].channel, places[parent].process, label)
    return places


def _parents(
    readings: list[_Fields],
    full: _Pattern,
    bare: _Pattern,
    names: Collection[str],
    nominal: Collection[str],
) -> list[tuple[str, str]]:
    """The nominal histograms of which a name may be a variation, each with the label."""
    parents = []
    for reading in readings:
        label = reading["systematic"]
        labelled = (full.name({**reading, "systematic": other}) for other in nominal if other)
        parents += [(name, label) for name in labelled if name in names]
        if bare.name(reading) in names and split_variation(label, _Siblings(full, reading, names)):
            parents.append((bare.name(reading), label))
    return parents


@dataclass(frozen=True)
class _Siblings:
    """The labels that exist for one channel and process."""

    pattern: _Pattern
    reading: _Fields
    names: Collection[str]

    def __contains__(self, label: object) -> bool:
        return self.pattern.name({**self.reading, "systematic": str(label)}) in self.names


def _resolve(nominals: Mapping[str, list[_Fields]], wanted: Sequence[str]) -> dict[str, Place]:
    options = {
        name: list(dict.fromkeys(Place(r.get("channel", "main"), r["process"]) for r in readings))
        for name, readings in nominals.items()
    }
    asked = set(matching(wanted, {p.process for places in options.values() for p in places}))
    for name, places in options.items():
        exact = [place for place in places if place.process in wanted]
        longest = sorted(exact, key=lambda place: len(place.process))[-1:]
        options[name] = longest or [place for place in places if place.process in asked] or places
    channels = {places[0].channel for places in options.values() if len(places) == 1}
    resolved = {}
    for name, places in options.items():
        likely = [place for place in places if place.channel in channels]
        if not likely and places[0].process in asked:
            raise InputError(
                f"{name!r} may be process {places[0].process!r} or {places[1].process!r}. Name "
                "one process of its channel in full, without a glob."
            )
        resolved[name] = max(likely or places, key=lambda place: len(place.channel))
    return resolved


def without_variations(
    chosen: Sequence[str], named: Collection[str], names: Collection[str]
) -> list[str]:
    """Drop the variations that a glob has caught, which would be stacked as processes."""

    def is_variation(name: str) -> bool:
        return name not in named and split_variation(name.rpartition("/")[2], leaves) is not None

    leaves = {name.rpartition("/")[2] for name in names}
    if caught := [name for name in chosen if is_variation(name)]:
        warn(
            f"Left out, as they look like variations and not processes: {listed(caught)}. To use "
            "them as systematics, give a pattern that fits, such as "
            f"{advice('pattern=', stc='--pattern ')}'{{process}}_{{systematic}}'."
        )
    dropped = set(caught)
    return [name for name in chosen if name not in dropped]
