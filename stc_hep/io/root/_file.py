"""Opening local ROOT files and finding the objects in them.

Each folder of a file is indexed only once, and errors name both the file and the object. ROOT keeps
the earlier versions of an object that was written several times. These versions are called cycles,
and ``"top;2"`` names the second cycle of ``top``.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from stc_hep.common import InputError, PathType, StcError, nearest, note_input
from stc_hep.io.histograms import Grid, as_grid, count_variances
from stc_hep.model.templates import contents, root_axis

from ._th1 import Th1, decode_th1, zoom_of

_MAGIC = b"root\0"
_HISTOGRAM = re.compile(r"TH1[CSILFD]")
_ANY_HISTOGRAM = re.compile(r"TH[123][CSILFD]")
_FOLDERS = ("TDirectory", "TDirectoryFile")
_MAX_DEPTH = 100
_MAX_RECORD = 1 << 30
"""ROOT cannot write an object of more bytes than this."""


def is_root_file(path: PathType) -> bool:
    """Return whether a file starts with the bytes that mark a ROOT file.

    The answer is False for a file that cannot be read, or that cannot be rewound, such as a pipe.
    """
    try:
        if not Path(path).is_file():
            return False
        with open(path, "rb") as stream:
            return stream.read(len(_MAGIC)) == _MAGIC
    except (OSError, ValueError):
        return False


def is_table(kind: str) -> bool:
    """Return whether the ROOT class of this name holds events, as a TTree or RNTuple does."""
    return kind in ("TTree", "TNtuple", "TNtupleD") or kind.endswith("RNTuple")


class RootFile:
    """An open ROOT file. Objects are named by their path, as in ``"folder/name"``.

    The file's path is taken literally: it is never a URL, a glob or a ``file:object`` pair.
    """

    def __init__(self, path: PathType) -> None:
        import uproot

        self.path = Path(path)
        self._listings: dict[str, dict[str, list[Any]]] = {}
        with ExitStack() as stack, self.reading("it"):
            stream = stack.enter_context(_open(self.path))
            file = stack.enter_context(
                uproot.ReadOnlyFile(stream, object_cache=None, array_cache=None, use_threads=False)
            )
            size = self.size = self.path.stat().st_size
            if size < file.fEND:
                raise InputError(
                    f"{self.path} is truncated: it has {size} of {file.fEND} bytes. Copy it again."
                )
            self._top = file.root_directory
            if self._top.fSeekKeys == 0:
                raise InputError(
                    f"{self.path} has no list of contents: the program that wrote it did not "
                    "close it. Write it again."
                )
            self._close = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._close()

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
            return key.get()

    def kind(self, name: str) -> str:
        """Return the ROOT class of an object."""
        return str(self._key(name, first_cycle=False).fClassName)

    def record(self, name: str) -> tuple[str, bytes, int]:
        """Return an object's class, its decompressed bytes, and the length of its key."""
        key = self._key(name, first_cycle=False)
        return key.fClassName, *self._unpacked(key, repr(name))

    def record_at(self, place: int, what: str) -> tuple[bytes, int]:
        """Return the decompressed bytes of the record at a position, and the length of its key."""
        import uproot

        file = self._top.file
        with self.reading(what):
            chunk = file.chunk(place, min(place + 64, self.size))
            key = uproot.reading.ReadOnlyKey(chunk, uproot.Cursor(place), {}, file, file)
        return self._unpacked(key, what)

    def streamer_record(self) -> tuple[bytes, int]:
        """Return the record in which the file describes its classes, as `record_at` does."""
        return self.record_at(self._top.file.fSeekInfo, "the description of its classes")

    def _unpacked(self, key: Any, what: str) -> tuple[bytes, int]:
        if not (0 <= key.fObjlen <= _MAX_RECORD and 0 < key.fNbytes <= self.size):
            raise InputError(
                f"{self.path} is damaged: {what} claims {key.fObjlen} bytes, stored in "
                f"{key.fNbytes}, which ROOT cannot have written."
            )
        with self.reading(what):
            chunk, cursor = key.get_uncompressed_chunk_cursor()
            return chunk.remainder(cursor.index, cursor, {})[: key.fObjlen].tobytes(), key.fKeylen

    def is_newest(self, name: str) -> bool:
        """Return whether a name with a cycle, such as ``"top;2"``, refers to the newest cycle."""
        return self._key(name, False) is self._key(name.rpartition(";")[0], False)

    def grid(self, name: str) -> Grid:
        """Return a histogram of up to three dimensions, with its underflow and overflow bins."""
        if self._key(name, first_cycle=False).fClassName.startswith(("TH2", "TH3")):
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
        if not _HISTOGRAM.fullmatch(key.fClassName):
            raise InputError(f"{self.path}: {name!r} is {_describe(key.fClassName)}.")
        with self.reading(repr(name)):
            chunk, cursor = key.get_uncompressed_chunk_cursor()
            found = decode_th1(key.fClassName, chunk.remainder(cursor.index, cursor, {}).tobytes())
            if found is not None:
                return found
            source = key.get()
            try:
                values, sumw2, (axis,) = contents(source)
            except InputError as error:
                raise InputError(f"{self.path}, histogram {name!r}: {error}.") from None
            zoom = zoom_of(*(source.axis().member(key) for key in ("@fBits", "fFirst", "fLast")))
            return Th1(values, sumw2, source.axis().edges(), axis.label, axis.bin_labels, zoom)

    def _key(self, name: str, first_cycle: bool) -> Any:
        """Return the key of one cycle of an object, or raise an error if there is none."""
        keys = self._keys(name)
        if keys:
            return keys[0] if first_cycle else max(keys, key=lambda key: abs(key.fCycle))
        for outer in self._keys(re.split("[:/]", name)[0]):
            if outer.fClassName.startswith("Roo"):
                raise InputError(f"{self.path}: {name!r} is in {_describe(outer.fClassName)}.")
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

    def _keys(self, name: str) -> list[Any]:
        """Return the keys of all cycles of an object, in the order in which the file lists them."""
        folder, _, leaf = "/".join(filter(None, name.split("/"))).rpartition("/")
        listing = self._listing(folder)
        if leaf in listing:
            return listing[leaf]
        leaf, _, cycle = leaf.rpartition(";")
        return [key for key in listing.get(leaf, []) if str(key.fCycle) == cycle]

    def _listing(self, folder: str) -> dict[str, list[Any]]:
        """Return the keys in a folder by name, or an empty dict if there is no such folder."""
        if folder not in self._listings:
            if folder.count("/") >= _MAX_DEPTH:
                raise InputError(f"{self.path}: folders nest more than {_MAX_DEPTH} deep.")
            listing: dict[str, list[Any]] = {}
            with self.reading(f"the folder {folder!r}"):
                found = (
                    [k for k in self._keys(folder) if k.fClassName in _FOLDERS] if folder else []
                )
                directory = found[0].get() if found else None if folder else self._top
                # uproot has no public way to list the keys in the order of the file.
                for key in () if directory is None else directory._keys:  # noqa: SLF001
                    listing.setdefault(key.fName, []).append(key)
            self._listings[folder] = listing
        return self._listings[folder]

    def _walk(self, folder: str) -> Iterator[tuple[str, str]]:
        """Yield the path and class of each object in a folder and its subfolders."""
        for leaf, keys in self._listing(folder).items():
            name = f"{folder}/{leaf}" if folder else leaf
            kind = max(keys, key=lambda key: abs(key.fCycle)).fClassName
            if kind in _FOLDERS:
                yield from self._walk(name)
            else:
                yield name, kind


def _open(path: Path) -> Any:
    """Open a ROOT file as a stream, or raise an error that says why it cannot be read.

    uproot is given the stream and not the name, which it might interpret as more than a path.
    """
    if path.is_file() and not is_root_file(path):
        try:
            with open(path, "rb") as stream:
                start = stream.read(40)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        if not start:
            raise InputError(f"{path} is empty. Write or copy it again.")
        if start.startswith(b"version https://git-lfs"):
            raise InputError(f"{path} is a Git LFS pointer. Fetch the file with 'git lfs pull'.")
        raise InputError(f"{path} is not a ROOT file: it starts with {start[:12]!r}.")
    if path.is_file():
        note_input(path)
        return open(path, "rb")
    if path.exists():
        raise InputError(f"{path} is a folder or a device. Give a ROOT file.")
    if re.match(r"\w{2,}:/", str(path)):
        raise InputError(f"{path} is not a local file. Copy it here first, with xrdcp or curl.")
    siblings = [other.name for other in path.parent.glob("*.root")]
    hint = nearest(path.name, siblings, 3) if siblings else "Check the path."
    raise InputError(f"The ROOT file {path} does not exist. {hint}")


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
