"""Parsing the ``autoMCStats`` lines of a card."""

import fnmatch
from dataclasses import replace

from stc_hep.common import InputError, nearest
from stc_hep.model.spec import McStats

from . import _fields as fields
from ._card import Card, Line, is_shape


class McLines:
    """Reads ``autoMCStats`` lines into a card, and remembers which applies to each channel."""

    def __init__(self, card: Card) -> None:
        self._card = card
        self._lines: dict[str, Line] = {}

    def read(self, line: Line) -> None:
        """Read one line, which replaces any earlier ones for the channels that it matches."""
        card, pattern = self._card, line.words[0]
        settings = self._settings(line)
        is_glob = "*" in pattern and pattern not in card.rates
        if not is_glob and pattern not in card.rates:
            raise InputError(f"no channel matches {pattern!r}. {nearest(pattern, card.rates)}")
        channels = fnmatch.filter(card.rates, pattern) if is_glob else [pattern]
        if not channels:
            message = f"autoMCStats matches no channel with {pattern!r}, and so does nothing."
            card.notes.add("idle autoMCStats", line.where, message)
        for channel in channels:
            old = self._lines.get(channel, line).words[0]
            is_exception = "*" in old and old != pattern and (old == "*" or not is_glob)
            if card.mc_stats.get(channel, settings) != settings and not is_exception:
                message = f"this replaces the autoMCStats of channel {channel!r}, as in Combine."
                card.notes.add("autoMCStats again", line.where, message)
            card.mc_stats[channel], self._lines[channel] = settings, line

    def _settings(self, line: Line) -> McStats:
        words = line.words[2:]
        if not 1 <= len(words) <= 3:
            raise InputError(
                "expected 'channel autoMCStats threshold [include-signal] [hist-mode]'."
            )
        words += ["0", "1"][len(words) - 1 :]
        threshold = fields.number(words[0], "the threshold")
        flag = fields.integer(words[1], "include-signal")
        mode = fields.integer(words[2], "the hist-mode")
        if mode not in (0, 1, 2):
            raise InputError(f"the hist-mode must be 1 or 2, not {mode}.")
        if flag not in (0, 1):
            message = f"{flag} is not the hist-mode or a threshold, but means 'include-signal'."
            self._card.notes.add("include-signal", line.where, message)
        return McStats(threshold, bool(flag), mode)

    def finish(self) -> None:
        """Replace hist-mode 0 by 1 in channels without shapes, where it makes no difference.

        In a channel with shapes it raises an error, since Combine cannot morph in that mode.
        """
        for channel, settings in self._card.mc_stats.items():
            if settings.mode == 0:
                shapes = (line for line in self._card.nuisances if is_shape(line.kind))
                if any(column[0] == channel for line in shapes for column in line.entries):
                    raise InputError(
                        f"{self._lines[channel].where}: the hist-mode must be 1 or 2 in channel "
                        f"{channel!r}, since it has shape nuisances."
                    )
                self._card.mc_stats[channel] = replace(settings, mode=1)
