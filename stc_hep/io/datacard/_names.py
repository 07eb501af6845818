"""Replacing the names that Combine would reject, or would confuse with other names."""

import re
from collections.abc import Collection, Mapping

from stc_hep.io.datacard.syntax import POI, Notes

_VALID = re.compile(r"[A-Za-z_][A-Za-z0-9_.+-]*")
_COMBINES_OWN = re.compile(
    rf"{POI}|MH|CMS_(th1x|channel|fakeObs|fakeWeight)|model_[sb]|nuisancePdf|data_obs|ONE"
    r"|(n_obs_|n_exp_|pdf_)bin.*[^_]"
)


def taken_by_combine(parameters: Collection[str]) -> set[str]:
    """Return the names of Combine's own objects with which these parameters could clash."""
    made = {f"{name}_{suffix}" for name in parameters for suffix in ("In", "Pdf")}
    return {POI, "MH", *made, *filter(_COMBINES_OWN.fullmatch, parameters)}


def clashing_channels(processes: Mapping[str, Collection[str]]) -> set[str]:
    """Return the channels whose templates Combine would confuse with an earlier channel's.

    Combine joins names with ``_``, so process ``b`` in channel ``c_a`` gets the same name as
    process ``b_c`` in channel ``a``.
    """
    owners: dict[str, str] = {}
    return {
        channel
        for channel, names in processes.items()
        for process in names
        for key in (f"{process}_{channel}", f"{channel}_{process}_morph")
        if owners.setdefault(key, channel) != channel
    }


class Names:
    """The names that a model's channels, processes, parameters or groups have in a card.

    Each of ``names`` is kept if possible. Otherwise it is replaced by a similar name that is free,
    and a warning is added to ``notes``. ``given`` holds replacements that are already decided, and
    ``reserved`` the names that nothing else may take.
    """

    def __init__(
        self,
        what: str,
        names: Collection[str],
        notes: Notes,
        *,
        given: Mapping[str, str] | None = None,
        reserved: Collection[str] = (),
    ) -> None:
        self._prefix = {"channel": "bin", "parameter": "theta"}.get(what, what)
        self._names = {n: n for n in names if _VALID.fullmatch(n) and n not in reserved}
        self._names |= given or {}
        self._taken = {*reserved, *self._names.values()}
        for name in names:
            if name not in self._names:
                self._names[name] = self.fresh(name)
                message = f"it is {self._names[name]!r} in the card, to suit Combine."
                notes.add(f"{what} name", f"The {what} {name!r}", message)

    def __getitem__(self, name: str) -> str:
        return self._names[name]

    def fresh(self, wish: str) -> str:
        """Reserve and return a valid, unused name that resembles ``wish``."""
        name = re.sub(r"[^A-Za-z0-9_]+", "_", wish).rstrip("_")
        name = name if _VALID.fullmatch(name) else f"{self._prefix}{name}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name
