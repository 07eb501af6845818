"""Reading events one chunk at a time, from files, uproot objects and arrays."""

import glob
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from stc_hep.common import InputError, nearest
from stc_hep.io.root import RootFile, is_table


class LazyEvents:
    """A chunk of a TTree or RNTuple, whose branches are read when they are first used.

    As with an awkward array of records, ``events["pt"]`` and ``events.pt`` give a branch, and
    ``events[mask]`` selects events.
    """

    def __init__(self, read: Callable[[str], Any], fields: list[str], size: int) -> None:
        self._read, self.fields, self._size = cache(read), fields, size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._read(key)
        rows = ak.Array(np.arange(self._size))[key]
        return LazyEvents(lambda name: self._read(name)[rows], self.fields, len(rows))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._read(name)


def no_branch(name: str, known: list[str]) -> InputError:
    """Return the error to raise when the events have no branch of this name."""
    hint = "" if name.isidentifier() else " Text is never evaluated: give a function of the events."
    return InputError(f"There is no branch {name!r}. {nearest(name, known)}{hint}")


def chunks(source: Any, tree: str | None, step: int) -> Iterator[Any]:
    """Yield the events of a source, or of a list of sources, about ``step`` at a time."""
    seen: set[Path] = set()
    for item in _expanded(source):
        if isinstance(item, Path):
            if item.resolve() in seen:
                raise InputError(f"{item} is listed twice, so its events would count twice.")
            seen.add(item.resolve())
            with RootFile(item) as file:
                yield from _table_chunks(_table(file, tree), step, file)
        elif hasattr(item, "num_entries"):
            yield from _table_chunks(item, step, None)
        else:
            events = _records(item)
            yield from (events[start : start + step] for start in range(0, len(events), step))


def _expanded(source: Any) -> Iterator[Any]:
    """Yield the sources one by one, with each glob replaced by the files that it matches."""
    items = source if isinstance(source, list | tuple) else [source]
    if not items:
        raise InputError("The list of files is empty.")
    for item in items:
        if not isinstance(item, str | os.PathLike):
            yield item
        elif os.path.exists(item):
            yield Path(item)
        else:
            yield from map(Path, sorted(glob.glob(os.fspath(item))) or [os.fspath(item)])


def _table(file: RootFile, name: str | None) -> Any:
    """Return the named TTree or RNTuple of a file; by default the only one, or ``Events``."""
    tables = [key for key, kind in file.classes.items() if is_table(kind)]
    if name is None and (len(tables) == 1 or "Events" in tables):
        name = "Events" if "Events" in tables else tables[0]
    if name not in tables:
        wanted = "Name one with tree=." if name is None else f"None is called {name!r}."
        raise InputError(f"{file.path} has the TTrees and RNTuples {tables[:10]}. {wanted}")
    return file.get(name)


def _table_chunks(table: Any, step: int, file: RootFile | None) -> Iterator[LazyEvents]:
    def reading(what: str) -> Any:
        return nullcontext() if file is None else file.reading(what)

    with reading("the list of branches"):
        fields, starts = list(table.keys()), _starts(table, step)

    def chunk(start: int, stop: int) -> LazyEvents:
        def read(name: str) -> Any:
            # Look the branch up by name only, since uproot passes expressions and cuts to eval.
            with reading(f"the branch {name!r}"):
                try:
                    branch = table[name]
                except KeyError:
                    raise no_branch(name, fields) from None
                return branch.array(entry_start=start, entry_stop=stop, array_cache=None)

        return LazyEvents(read, fields, stop - start)

    yield from map(chunk, starts, [*starts[1:], int(table.num_entries)])


def _starts(table: Any, step: int) -> list[int]:
    """Return the first entry of each chunk. An RNTuple can only be read in whole clusters."""
    if not hasattr(table, "cluster_summaries"):
        return list(range(0, table.num_entries, step))
    starts: list[int] = []
    for cluster in table.cluster_summaries:
        end = int(cluster.num_first_entry + cluster.num_entries)
        if cluster.num_entries and (not starts or end - starts[-1] > step):
            starts.append(int(cluster.num_first_entry))
    return starts


def _records(source: Any) -> Any:
    """Convert events in memory, such as a dict or a data frame, to an awkward array of records."""
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        columns = {name: source[name] for name in source}
        if len(lengths := {np.size(c) if np.isscalar(c) else len(c) for c in columns.values()}) > 1:
            raise InputError(f"The columns differ in length: {sorted(lengths)}.")
        source = {n: c.to_numpy() if hasattr(c, "iloc") else c for n, c in columns.items()}
    try:
        events = source if isinstance(source, ak.Array) else ak.Array(source)
    except (TypeError, ValueError):
        events = None
    if events is None or not events.fields:
        raise InputError(
            "Expected a ROOT file, a TTree or RNTuple, an awkward array of records or a dict of "
            f"columns, not {type(source).__name__}."
        )
    return events
