"""Opening local ROOT files and finding the objects in them.

Each folder of a file is indexed only once, and errors name both the file and the object. ROOT keeps
the earlier versions of an object that was written several times. These versions are called cycles,
and ``"top;2"`` names the second cycle of ``top``.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from stc_hep.common import Array, InputError, PathType, StcError, nearest
from stc_hep.model.templates import contents, root_axis

from ._records import Key, Records, open_stream
from ._th1 import Th1, decode_alike, decode_th1, zoom_of

if TYPE_CHECKING:
    from stc_hep.io.histograms import Grid

_HISTOGRAM = re.compile(r"TH1[CSILFD]")
_ANY_HISTOGRAM = re.compile(r"TH[123][CSILFD]")
_FOLDERS = ("TDirectory", "TDirectoryFile")
_MAX_DEPTH = 100
_MAX_RECORD = 1 << 30
"""ROOT cannot write an object of more bytes than this."""


def is_table(kind: str) -> bool:
    """Return whether the ROOT class of this name holds events, as a TTree or RNTuple does."""
    return kind in ("TTree", "TNtuple", "TNtupleD") or kind.endswith("RNTuple")


class RootFile:
    """An open ROOT file. Objects are named by their path, as in ``"folder/name"``.

    The file's path is taken literally: it is never a URL, a glob or a ``file:object`` pair.
    """

    def __init__(self, path: PathType) -> None:
        self.path = Path(path)
        self._listings: dict[str, dict[str, list[Key]]] = {}
        with ExitStack() as stack, self.reading("it"):
            self._stream = stack.enter_context(open_stream(self.path))
            records = self._records = Records(self._stream)
            size = self.size = records.size
            if size < records.end:
                raise InputError(
                    f"{self.path} is truncated: it has {size} of {records.end} bytes. "
                    "Copy it again."
                )
            if not records.list_of(records.top)[0]:
                raise InputError(
                    f"{self.path} has no list of contents: the program that wrote it did not "
                    "close it. Write it again."
                )
            self._listing("")
            self._opened = stack.pop_all()

    @cached_property
    def _uproot(self) -> Any:
        """The top folder in uproot. It gets the stream, as it takes a name for more than a path."""
        import uproot

        options = {"object_cache": None, "array_cache": None, "use_threads": False}
        file = self._opened.enter_context(uproot.ReadOnlyFile(self._stream, **options))
        return file.root_directory

    def _uproot_key(self, key: Key) -> Any:
        import uproot

        file, cursor = self._uproot.file, uproot.Cursor(key.place)
        chunk = file.chunk(key.place, min(key.place + key.length + 8, self.size))
        return uproot.reading.ReadOnlyKey(chunk, cursor, {}, file, self._uproot, read_strings=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._opened.close()

    def __contains__(self, name: str) -> bool:
        """Return whether the file has an object of this name, of any class."""
        return bool(self._keys(name))

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn the errors that uproot and the decompressors raise on damage into `InputError`."""
        try:
            yield
        except (StcError, Warning):
            raise
        except Exception as error:
            cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
            raise InputError(
                f"{self.path} is damaged or truncated: {what} cannot be read ({cause})."
            ) from error

    @cached_property
    def classes(self) -> dict[str, str]:
        """The ROOT class of each object other than a folder, by path and in the file's order."""
        return dict(self._walk(""))

    def names(self, *, any_dimension: bool = False) -> list[str]:
        """Return the paths of all TH1s, and with ``any_dimension`` also of the TH2s and TH3s."""
        wanted = _ANY_HISTOGRAM if any_dimension else _HISTOGRAM
        return [name for name, kind in self.classes.items() if wanted.fullmatch(kind)]

    def get(self, name: str) -> Any:
        """Return the newest cycle of an object, as uproot reads it."""
        key = self._key(name, first_cycle=False)
        with self.reading(repr(name)):
            return self._uproot_key(key).get()

    def kind(self, name: str) -> str:
        """Return the ROOT class of an object."""
        return self._key(name, first_cycle=False).kind

    def record(self, name: str) -> tuple[str, bytes, int]:
        """Return an object's class, its decompressed bytes, and the length of its key."""
        key = self._key(name, first_cycle=False)
        return key.kind, self._unpacked(key, repr(name)), key.length

    def record_at(self, place: int, what: str) -> tuple[bytes, int]:
        """Return the decompressed bytes of the record at a position, and the length of its key."""
        with self.reading(what):
            key = self._records.key_at(place)
        return self._unpacked(key, what), key.length

    def only_basket(self, branch: str) -> bytes | None:
        """Return a branch's bytes without uproot, if the file has just one basket of its name."""
        try:
            (key,) = self._records.baskets(branch)
        except (ValueError, IndexError, struct.error):
            return None
        return self._unpacked(key, repr(branch))

    def streamer_record(self) -> tuple[bytes, int]:
        """Return the record in which the file describes its classes, as `record_at` does."""
        return self.record_at(self._records.streamers, "the description of its classes")

    def _unpacked(self, key: Key, what: str) -> bytes:
        with self.reading(what):
            return self._bytes(key, what)

    def _bytes(self, key: Key, what: str) -> bytes:
        if not (0 <= key.size <= _MAX_RECORD and 0 < key.stored <= self.size):
            raise InputError(
                f"{self.path} is damaged: {what} claims {key.size} bytes, stored in "
                f"{key.stored}, which ROOT cannot have written."
            )
        if (data := self._records.unpacked(key)) is not None:
            return data
        chunk, cursor = self._uproot_key(key).get_uncompressed_chunk_cursor()
        return bytes(chunk.remainder(cursor.index, cursor, {})[: key.size])

    def is_newest(self, name: str) -> bool:
        """Return whether a name with a cycle, such as ``"top;2"``, refers to the newest cycle."""
        return self._key(name, False) is self._key(name.rpartition(";")[0], False)

    def grid(self, name: str) -> "Grid":
        """Return a histogram of up to three dimensions, with its underflow and overflow bins."""
        from stc_hep.io.histograms import Grid, as_grid, count_variances

        if self._key(name, first_cycle=False).kind.startswith(("TH2", "TH3")):
            with self.reading(repr(name)):
                return as_grid(self.get(name), f"{self.path}, histogram {name!r}")
        found = self.th1(name)
        # Some real files have NaN in the Sumw2 of their data. Such errors are unknown, not zero.
        known = found.sumw2 is not None and (found.sumw2 >= 0).all()
        variances = found.sumw2 if known else count_variances(found.values)
        axis = root_axis("xaxis", found.label, found.edges, found.bin_labels)
        return Grid(found.values, variances, (axis,))

    def th1(self, name: str, *, first_cycle: bool = False) -> Th1:
        """Return a TH1 with the contents that ROOT would read, without checking them.

        If there are several cycles, the newest is read. With ``first_cycle``, the first key listed
        in the file is read instead, as Combine does. A name such as ``"top;2"`` selects one cycle.
        """
        key = self._key(name, first_cycle)
        if not _HISTOGRAM.fullmatch(key.kind):
            raise InputError(f"{self.path}: {name!r} is {_describe(key.kind)}.")
        with self.reading(repr(name)):
            found = decode_th1(key.kind, self._bytes(key, repr(name)))
            if found is not None:
                return found
            source = self.get(name)
            try:
                values, sumw2, (axis,) = contents(source)
            except InputError as error:
                raise InputError(f"{self.path}, histogram {name!r}: {error}.") from None
            zoom = zoom_of(*(source.axis().member(key) for key in ("@fBits", "fFirst", "fLast")))
            return Th1(values, sumw2, source.axis().edges(), axis.label, axis.bin_labels, zoom)

    def th1s(self, names: Sequence[str]) -> Iterator[tuple[list[str], Array, Th1]]:
        """Read many TH1s at once, and yield them in groups that have the same axis.

        A group is the names, their contents as rows, and the first of its histograms. Whatever is
        missing, damaged, unusual or written twice is left out, for `th1` to read or to explain.
        """

        def records() -> Iterator[tuple[str, str, bytes]]:
            for name in names:
                folder, _, leaf = name.rpartition("/")
                try:
                    (key,) = self._listings.get(folder, {}).get(leaf) or self._keys(name)
                    if key.cycle == 1 and key.kind.startswith("TH1"):
                        yield name, key.kind, self._bytes(key, name)
                except Exception:
                    continue

        return decode_alike(records())

    def _key(self, name: str, first_cycle: bool) -> Key:
        """Return the key of one cycle of an object, or raise an error if there is none."""
        keys = self._keys(name)
        if keys:
            return keys[0] if first_cycle else max(keys, key=lambda key: abs(key.cycle))
        for outer in self._keys(re.split("[:/]", name)[0]):
            if outer.kind.startswith("Roo"):
                raise InputError(f"{self.path}: {name!r} is in {_describe(outer.kind)}.")
        raise InputError(f"{self.path} has no {name!r}. {nearest(name, self._similar(name))}")

    def _similar(self, name: str, count: int = 300) -> list[str]:
        """Return the names that share the most letter pairs with ``name``.

        This shortlist keeps `nearest` quick in a file with many objects.
        """
        text = name.lower()
        pairs = {text[i : i + 2] for i in range(min(len(text), 100))}

        def distance(other: str) -> int:
            other = other.lower()
            return abs(len(other) - len(text)) - 2 * sum(pair in other for pair in pairs)

        return sorted(self.classes, key=distance)[:count]

    def _keys(self, name: str) -> list[Key]:
        """Return the keys of all cycles of an object, in the order in which the file lists them."""
        folder, _, leaf = "/".join(filter(None, name.split("/"))).rpartition("/")
        listing = self._listing(folder)
        if leaf in listing:
            return listing[leaf]
        leaf, _, cycle = leaf.rpartition(";")
        return [key for key in listing.get(leaf, []) if str(key.cycle) == cycle]

    def _listing(self, folder: str) -> dict[str, list[Key]]:
        """Return the keys in a folder by name, or an empty dict if there is no such folder."""
        if folder not in self._listings:
            if folder.count("/") >= _MAX_DEPTH:
                raise InputError(f"{self.path}: folders nest more than {_MAX_DEPTH} deep.")
            with self.reading(f"the folder {folder!r}" if folder else "it"):
                found = [k for k in self._keys(folder) if k.kind in _FOLDERS] if folder else []
                places = [k.place + k.length for k in found] if folder else [self._records.top]
                self._listings[folder] = self._records.keys(places[0]) if places else {}
        return self._listings[folder]

    def _walk(self, folder: str) -> Iterator[tuple[str, str]]:
        """Yield the path and class of each object in a folder and its subfolders."""
        for leaf, keys in self._listing(folder).items():
            name = f"{folder}/{leaf}" if folder else leaf
            kind = max(keys, key=lambda key: abs(key.cycle)).kind
            if kind in _FOLDERS:
                yield from self._walk(name)
            else:
                yield name, kind


def _describe(kind: str) -> str:
    """Say what an object of this class is, and how to get a TH1 from it, for an error message."""
    if kind.startswith("Roo"):
        return f"a RooFit object ({kind}). Name its shapes in a datacard, as workspace:object"
    if kind in _FOLDERS:
        return "a folder. Name a histogram in it"
    if kind.startswith(("TH2", "TH3")):
        return f"a {kind}, not a TH1. Project it, or unroll it in Python with stc_hep.prepare"
    if is_table(kind):
        return f"a {kind}, not a TH1. Fill histograms from it in Python with stc_hep.fill_templates"
    return f"a {kind}, not a TH1 of event counts"
