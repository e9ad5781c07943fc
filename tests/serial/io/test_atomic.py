"""A file is replaced whole or not at all."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import atomic, check_output, write_vectors
from fastgmres_mpi.io.ranks import ALONE


def by_stream(path):
    with atomic.replacing(path) as stream:
        stream.write(b"new")


def by_ranges(path):
    atomic.write_ranges(path, ALONE, [(1, b"ew"), (0, b"n")])


both_ways = pytest.mark.parametrize("write", [by_stream, by_ranges])


@both_ways
def test_a_link_stays_and_its_target_keeps_its_mode(tmp_path, write):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("the old one")
    target.chmod(0o640)
    link.symlink_to(target)
    write(link)
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
    assert sorted(os.listdir(tmp_path)) == ["link", "target"]


@both_ways
def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch, write):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / "x").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="x: can't be written: No space"):
        write(tmp_path / "x")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@both_ways
def test_a_pipe_is_written_and_not_replaced(tmp_path, write):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write(tmp_path / "pipe")
    assert os.read(reader, 9) == b"new"
    os.close(reader)


def test_redirected_output_keeps_what_was_printed(tmp_path):
    code = (
        "import sys; from fastgmres_mpi.io import atomic\n"
        "print('before')\n"
        "with atomic.replacing('/dev/stdout') as stream: stream.write(b'file\\n')\n"
        "print('loaded:', [m for m in ('mpi4py', 'petsc4py') if m in sys.modules])"
    )
    with open(tmp_path / "log", "w") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True, timeout=60)
    assert (tmp_path / "log").read_text() == "before\nfile\nloaded: []\n"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing/x.npy", "does not exist"),
        ("", "directory"),
        ("x.xlsx", r"can't write the format \.xlsx"),
        ("x", "no extension"),
        ("x" * 300 + ".npy", "too long"),
    ],
    ids=lambda value: value[:14],
)
def test_unwritable_outputs_are_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, ALONE, vectors=True)
    assert not os.listdir(tmp_path)


def test_a_read_only_file_is_refused(tmp_path, monkeypatch):
    (tmp_path / "x.npy").touch()
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anything
    with pytest.raises(InputError, match="Permission denied"):
        check_output(tmp_path / "x.npy", ALONE, vectors=True)


def test_checking_leaves_nothing_and_a_single_vector_is_flat(tmp_path):
    check_output(tmp_path / "x.npy", ALONE, vectors=True)
    check_output(os.devnull, ALONE, vectors=True)
    assert not os.listdir(tmp_path)
    write_vectors(tmp_path / "x.npy", ALONE, np.ones((3, 1)), 3, 0)
    assert np.load(tmp_path / "x.npy").shape == (3,)
