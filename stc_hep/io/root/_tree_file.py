"""A ROOT file that holds one small tree, written without uproot.

Most runs of ``stc-combine`` write nothing else, and uproot's import would take longer than their
fits. The file is a header and five records: the top folder, the tree, the streamer infos, the
folder's list of keys, and the list of free space. The format is described in ROOT's manual, under
"ROOT files".
"""

import struct
import time
import uuid
import zlib
from collections.abc import Mapping

import numpy as np

from stc_hep.common import PathType, atomic_path

from ._bytes import object_list, string
from ._wide_tree import wide_tree
from ._writing import new_root_file, write_columns

_BEGIN = 100
"""The position of the first record."""

_MOST_BYTES = 2**20
"""A larger tree is left to uproot, which stores it in baskets."""


def write_tree_file(path: PathType, name: str, columns: Mapping[str, np.ndarray]) -> None:
    """Write a file whose only object is a tree of floats and 32-bit integers."""
    if (
        not 0
        < sum(values.nbytes for values in columns.values())
        < _MOST_BYTES - 1000 * len(columns)
    ):
        with new_root_file(path) as file:
            write_columns(file, name, columns)
        return
    now, identifier = time.localtime(), b"\0\1" + uuid.uuid4().bytes
    date = (now.tm_year - 1995) << 26 | now.tm_mon << 22 | now.tm_mday << 17 | now.tm_hour << 12
    date |= now.tm_min << 6 | now.tm_sec
    records = bytearray(_BEGIN)

    def add(kind: str, label: str, title: str, data: bytes, *, pack: bool = False) -> bytes:
        """Append a record, and return its key."""
        texts, stored = (
            string(kind) + string(label) + string(title),
            _packed(data) if pack else data,
        )
        length, folder = 26 + len(texts), _BEGIN * (len(records) > _BEGIN)
        numbers = length + len(stored), 4, len(data), date, length, 1, len(records), folder
        key = struct.pack(">ihiIhhii", *numbers) + texts
        records.extend(key + stored)
        return key

    top, tree = ("TFile", "file", ""), wide_tree(name, columns)
    names = string(top[1]) + string(top[2])
    name_size = len(add(*top, names + bytes(60))) + len(names)
    tree_key, infos_at = add("TTree", name, name, tree.data, pack=True), len(records)
    infos = object_list([info for _, info, _, _ in tree.streamers])
    add("TList", "StreamerInfo", "", infos, pack=True)
    keys_at = len(records)
    add(*top, (1).to_bytes(4) + tree_key)
    free_at = len(records)
    add(*top, bytes(10))
    end = len(records)
    records[-10:] = struct.pack(">hii", 1, end, 2_000_000_000)
    folder = 5, date, date, free_at - keys_at, name_size, _BEGIN, 0, keys_at
    struct.pack_into(">hIIiiiii18s", records, _BEGIN + name_size, *folder, identifier)
    head = b"root", 62400, _BEGIN, end, free_at, end - free_at, 1, name_size, 4, 101, infos_at
    struct.pack_into(">4s7iB3i18s", records, 0, *head, keys_at - infos_at, identifier)
    with atomic_path(path) as scratch:
        scratch.write_bytes(records)


def _packed(data: bytes) -> bytes:
    """Return bytes as one of ROOT's compressed blocks, unless that is no shorter."""
    packed = zlib.compress(data, 1)
    block = b"ZL\x08" + len(packed).to_bytes(3, "little") + len(data).to_bytes(3, "little") + packed
    return block if len(block) < len(data) else data
