"""Working out the channel, process and systematic from the name of a histogram.

A pattern such as ``{channel}/{process}_{systematic}`` says how the names are built. Its parts in
braces are called fields. Since a field may itself contain the separator, one name can have several
readings: ``single_top_jesUp`` could belong to the process ``single`` or ``single_top``.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from stc_hep.common import InputError, advice, listed, warn
from stc_hep.io.histograms import matching, split_variation

_FIELD = re.compile(r"\{(channel|process|systematic)\}")
_Fields = dict[str, str]


@dataclass(frozen=True)
class Place:
    """The channel, process and variation of a histogram. ``label`` is None for the nominal one."""

    channel: str
    process: str
    label: str | None = None


@dataclass(frozen=True)
class _Pattern:
    """A parsed pattern, in whose ``parts`` literal text alternates with the names of fields."""

    parts: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> "_Pattern":
        """Parse a pattern, and raise an error if it is malformed."""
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
        """Return the pattern of nominal names, which lack ``{systematic}`` and its separator."""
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
        """Return the name of the histogram that has these values of the fields."""
        return "".join(fields[part] if i % 2 else part for i, part in enumerate(self.parts))

    def readings(self, name: str, at: int = 0, known: _Fields | None = None) -> Iterator[_Fields]:
        """Yield every way to split a name into the fields. No field may contain a slash."""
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
    """Return the channel, process and variation of each histogram whose name fits a pattern.

    Underscores make names ambiguous, so two rules decide. A variation belongs to the longest
    nominal name that exists. A nominal name is split at the point that gives one of the ``wanted``
    processes. ``nominal`` lists the labels that mark a nominal histogram.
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
    """Return (nominal name, label) for each histogram of which a name may be a variation."""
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
    """The variation labels that exist for one channel and process, to be tested with ``in``."""

    pattern: _Pattern
    reading: _Fields
    names: Collection[str]

    def __contains__(self, label: object) -> bool:
        return self.pattern.name({**self.reading, "systematic": str(label)}) in self.names


def _resolve(nominals: Mapping[str, list[_Fields]], wanted: Sequence[str]) -> dict[str, Place]:
    """Choose one reading of each nominal name.

    A reading that gives a ``wanted`` process is preferred, and then one whose channel is known from
    an unambiguous name.
    """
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
    """Return the chosen names without the variations that a glob matched, and warn about those.

    They would otherwise be stacked as processes. A name that the user has ``named`` in full stays.
    """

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
