"""A damaged workspace gives a model or an `InputError`, and nothing else.

The decompressed bytes are changed too, since a checksum catches most changes to the file itself.
"""

import shutil
import struct
from contextlib import suppress
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.io import inspect_root
from stc_hep.io.root import RootFile
from tests.reference import CARDS

NAMES = sorted(card.stem for card in (CARDS / "roofit").glob("*.txt"))
WORDS = [struct.pack(">I", n) for n in (0, 1, 2, 255, 0x40000000, 0x7FFFFFFF, 0xFFFFFFFF)]
WORDS += [struct.pack(">d", x) for x in (0, -1, 1e300, 1e-300, float("nan"), float("inf"))]
CHANGES = st.lists(
    st.tuples(st.integers(0, 2**32), st.sampled_from(WORDS) | st.binary(min_size=1, max_size=2)),
    min_size=1,
    max_size=30,
)


def changed(data, changes):
    data = bytearray(data)
    for place, new in changes:
        start = place * 2654435761 % len(data)
        data[start : start + len(new)] = new
    return bytes(data)


def read_damaged(card, method, change):
    """Read a card and list its file, with the bytes that a method of `RootFile` returns changed."""
    original = getattr(RootFile, method)

    def damaged(*arguments):
        *kind, data, key_length = original(*arguments)
        return *kind, change(data), key_length

    with mock.patch.object(RootFile, method, damaged):
        with suppress(stc.InputError):
            stc.read_datacard(card, mass=125).nll()
        with suppress(stc.InputError):
            inspect_root(card.with_suffix(".root"))


@settings(max_examples=4 * settings().max_examples)
@given(st.sampled_from(NAMES), st.sampled_from(["record", "record", "streamer_record"]), CHANGES)
def test_damaged_objects(name, method, changes):
    read_damaged(CARDS / "roofit" / f"{name}.txt", method, lambda data: changed(data, changes))


@given(CHANGES)
def test_damaged_files(tmp_path, changes):
    card, source = tmp_path / "card.txt", CARDS / "roofit" / "unbinned.root"
    shutil.copy(source.with_suffix(".txt"), card)
    (tmp_path / source.name).write_bytes(changed(source.read_bytes(), changes[:3]))
    with suppress(stc.InputError):
        stc.read_datacard(card, mass=125)


def test_an_oversized_workspace_is_refused_by_the_name_of_its_file(tmp_path):
    source = CARDS / "roofit" / "unbinned.root"
    with RootFile(source) as file:
        size = struct.pack(">I", len(file.record("w")[1]))
    (tmp_path / source.name).write_bytes(source.read_bytes().replace(size, b"\x7f\xff\xff\xff"))
    with pytest.raises(stc.InputError, match=r"unbinned\.root is damaged.*2147483647 bytes"):
        stc.read_datacard(shutil.copy(source.with_suffix(".txt"), tmp_path))
