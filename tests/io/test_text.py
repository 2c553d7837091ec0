import gzip
import os
import stat

import pytest

from gpuloc import InputError, load
from gpuloc.io import sniff
from gpuloc.io.output import atomic_path, check_writable
from gpuloc.io.text import MAX_BYTES, expanded_size, read_chunks, read_text

TEXT = "Ångström units\n1.0 -2.0\n"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, end, zipped):
    data = TEXT.replace("\n", end).encode(encoding)
    (tmp_path / "f").write_bytes(gzip.compress(data) if zipped else data)
    assert read_text(tmp_path / "f") == TEXT


def test_chunks_end_with_whole_lines(tmp_path):
    (tmp_path / "f").write_text(TEXT * 50, encoding="utf-8")
    chunks = list(read_chunks(tmp_path / "f", size=7))
    assert "".join(chunks) == TEXT * 50
    assert len(chunks) > 50 and all(chunk.endswith("\n") for chunk in chunks)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "f", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 8 GiB"):
        sniff(tmp_path / "f")


def test_the_limit_holds_after_decompression(tmp_path):
    (tmp_path / "f").write_bytes(gzip.compress(b"1\n" * 5000))
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "f", limit=1000)
    with pytest.raises(InputError, match="limit"):
        expanded_size(tmp_path / "f", limit=1000)
    assert expanded_size(tmp_path / "f") == 10_000


@pytest.mark.parametrize(
    "head", [b"Number of atoms   I   3\n", b"[Molden Format]\n", b"\x89HDF\r\n\x1a\n"]
)
def test_gzipped_padding_is_refused_early_and_is_never_held(tmp_path, monkeypatch, head):
    monkeypatch.setattr("gpuloc.io.text._ALWAYS_READ", 2**22)
    (tmp_path / "f").write_bytes(gzip.compress(head) + gzip.compress(b"\n" * 2**22) * 2560)
    with pytest.raises(InputError, match=r"expands \d+-fold"):
        load(tmp_path / "f")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        # The time would make the test's name differ between pytest's workers.
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "gzip data is cut off"),
        (TEXT.encode("utf-16")[:-1], "utf-16 text is cut off"),
        (b"[Molden Format]\n\n\0\0\0", "line 3: binary"),
        (b"PK\x03\x04rest", "zip archive"),
        (b" Entering Gaussian System\n", "formchk"),
        (b"Dear colleague,\n", "not Molden, fchk"),
    ],
)
def test_an_unreadable_file_is_refused_with_its_name_and_the_cause(tmp_path, content, cause):
    (tmp_path / "thing").write_bytes(content)
    with pytest.raises(InputError, match=f"thing: .*{cause}"):
        sniff(tmp_path / "thing")


def test_a_missing_file_a_directory_and_a_pipe_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("absent", "No such file"), (".", "directory"), ("pipe", "pipe")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("1\n[Molden Format]\nH 0 0 0\n", "xyz"),
        ("\n2\n\n8 0 0 0\n1 0 0 1D0\n", "xyz"),
        ("REMARK 1\nATOM      1  N   ALA A   1       0.000   0.000   0.000\n", "pdb"),
        ("12\nSP RHF STO-3G\nNumber of atoms     I     3\n", "fchk"),
        ("# a comment\ndata_1ABC\n#\n_entry.id 1ABC\nATOM 1 N N\n", "mmcif"),
        ("data_run3\nSP RHF STO-3G\nNumber of atoms     I     3\n", "fchk"),
        ("\n [MOLDEN FORMAT]\n", "molden"),
    ],
)
def test_the_content_tells_the_format_whatever_the_name(tmp_path, text, kind):
    (tmp_path / "a.wfx").write_text(text)
    assert sniff(tmp_path / "a.wfx") == kind


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "out") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_write_follows_a_link_and_keeps_the_mode(tmp_path):
    (tmp_path / "out").touch(0o600)
    (tmp_path / "link").symlink_to("out")
    with atomic_path(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "out").read_text() == "new"
    assert stat.S_IMODE((tmp_path / "out").stat().st_mode) == 0o600


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_never_an_output_under_any_name(tmp_path, link):
    (tmp_path / "in").touch()
    link(tmp_path / "in", tmp_path / "out")
    with pytest.raises(InputError, match="overwrite the input"):
        check_writable(tmp_path / "out", inputs=[tmp_path / "in"])


@pytest.mark.parametrize("name", ["absent/out", ".", "x" * 300])
def test_an_impossible_output_is_caught_beforehand(tmp_path, name):
    with pytest.raises(InputError, match="can't be written"):
        check_writable(tmp_path / name)
