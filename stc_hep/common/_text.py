"""The reading of text files, whichever editor, operating system or spreadsheet saved them."""

import codecs
import gzip
import io
import os
import zlib
from pathlib import Path

from ._errors import InputError, nearest
from ._files import note_input
from ._types import PathType

MAX_BYTES = 500_000_000
"""The size of the largest text file that is read, after decompression."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""Byte-order marks. UTF-32 comes first, because its little-endian mark starts with UTF-16's."""

_NOT_TEXT = {
    b"root\0": "a ROOT file",
    b"PK\3\4": "a zip archive, such as a spreadsheet or a saved model",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"\xfd7zXZ": "compressed with xz, not gzip",
    b"BZh9": "compressed with bzip2, not gzip",
    b"version https://git-lfs": "a Git LFS pointer",
}
"""The first bytes of files that are not plain text, and what to call each in the error."""

_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
"""The Windows-1252 character for each byte that ``surrogateescape`` marks as invalid UTF-8."""

_TYPOGRAPHY = {
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63\uff0d", "-"),
    **dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", ""),
    **dict.fromkeys("\u00a0\u2007\u2009\u202f", " "),
    **dict.fromkeys("\u2028\u2029", "\n"),
}


def read_text(path: PathType, *, limit: int = MAX_BYTES) -> str:
    """Return the text of a file, which may be gzipped, with Unix line ends and no byte-order mark.

    UTF-16 and UTF-32 are recognised. Bytes that are not valid UTF-8 are read as Windows-1252, the
    Windows variant of Latin-1.
    """
    note_input(path)
    data = _read_bytes(Path(path), limit)
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} is {what}. Give a plain text file.")
    try:
        text = _decode(data).lstrip("\ufeff").rstrip("\0\x1a")
    except UnicodeError:
        raise InputError(f"{path} is damaged or truncated text. Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} holds binary data. Give a plain text file.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def plain_typography(text: str) -> str:
    """Replace typographic dashes and spaces with ASCII ones, and remove invisible characters."""
    if not text.isascii():
        for fancy, plain in _TYPOGRAPHY.items():
            text = text.replace(fancy, plain)
    return text


def _read_bytes(path: Path, limit: int) -> bytes:
    """Return the contents of a file, decompressed if it is gzipped, up to ``limit`` bytes."""
    too_large = InputError(f"{path} holds more than the limit of {limit / 1e6:g} MB of text.")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with open(path, "rb") as stream:
            data = _read_up_to(stream, limit)
        if data.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                data = _read_up_to(unpacked, limit)
    except FileNotFoundError:
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        hint = nearest(path.name, siblings, 3) if 0 < len(siblings) < 5000 else "Check the path."
        raise InputError(f"The file {path} does not exist. {hint}") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or truncated gzip file. Copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise too_large
    return data


def _read_up_to(stream: io.BufferedIOBase, limit: int) -> bytes:
    """Read a stream in pieces, and stop as soon as more than ``limit`` bytes have been read."""
    data = io.BytesIO()
    while data.tell() <= limit and (piece := stream.read(1 << 22)):
        data.write(piece)
    return data.getvalue()


def _decode(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-16 if the zero bytes suggest it, else as UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400].rstrip(b"\0")
    for zeros, letters, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > len(head) / 4 and 0 not in head[letters::2]:
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError:  # Byte by byte, since one file may mix both encodings.
        return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
