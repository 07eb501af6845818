import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_hep import InputError
from stc_hep.common import read_text


@given(
    st.text(st.characters(exclude_categories=["Cc", "Cf", "Cs"])),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_text_survives_any_encoding(tmp_path, text, encoding, end, pack):
    (tmp_path / "file").write_bytes(pack(f"a{end}{text}{end}".encode(encoding)))
    assert read_text(tmp_path / "file") == f"a\n{text}\n"


def test_mixed_encodings(tmp_path):
    (tmp_path / "file").write_bytes("\u22121 ".encode() + "# d\xe9j\xe0".encode("latin-1"))
    assert read_text(tmp_path / "file") == "\u22121 # d\xe9j\xe0"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"x" * 1001, "limit"),
        (gzip.compress(b"x" * 100_000), "limit"),
        (gzip.compress(b"some text", mtime=0)[:-6], "truncated gzip"),
        ("text".encode("utf-16")[:-1], "truncated"),
        (b"root\0\0", "ROOT file"),
        (b"\1\2\0\0\0\7", "binary"),
    ],
)
def test_refusals(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "file", limit=1000)


def test_missing_file_and_folder(tmp_path):
    (tmp_path / "card.txt").touch()
    with pytest.raises(InputError, match=r"Nearest: 'card\.txt'"):
        read_text(tmp_path / "crad.txt")
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path)
