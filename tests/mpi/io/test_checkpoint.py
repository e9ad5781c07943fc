"""The checkpoint file, written on all ranks and on one."""

import errno
import os
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import LocalSystem
from fastgmres_mpi.io.checkpoint import MAGIC, Checkpoint, State


class Case:
    """A whole system and state, of which any communicator can take its rows."""

    def __init__(self, n=7, dtype=float):
        rng = np.random.default_rng(n)
        self.A = sp.csr_matrix(np.triu(rng.standard_normal((n, n))))
        self.b = rng.standard_normal((n, 2))
        values = rng.standard_normal((n, 5)) * (1 + 2j if dtype is complex else 1)
        values[0] = 0
        self.x, self.deflation = values[:, :2].astype(dtype), values[:, 2:].T

    def rows(self, comm):
        n = len(self.b)
        return slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)

    def checkpoint(self, path, comm):
        rows = self.rows(comm)
        system = LocalSystem(len(self.b), self.A.nnz, rows.start, self.A[rows])
        return Checkpoint(str(path), comm, system, self.b[rows])

    def state(self, comm):
        def lent():
            buffer = np.empty_like(self.deflation[0, rows])
            for vector in self.deflation:
                comm.Barrier()
                buffer[:] = vector[rows]
                yield buffer

        rows = self.rows(comm)
        return State(self.x[rows], 1, "ilu", 1e-9, 0.0, len(self.deflation), lent())

    def save(self, path, comm):
        self.checkpoint(path, comm).save(self.state(comm))
        return path.read_bytes()


@pytest.fixture
def path(comm, tmp_path):
    yield Path(comm.bcast(str(tmp_path))) / "state"
    comm.Barrier()


def put(path, content, comm):
    comm.Barrier()
    if comm.rank == 0:
        path.write_bytes(content)
    comm.Barrier()


@pytest.mark.parametrize("n", [1, 7])
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_a_round_trip_and_the_same_bytes_as_on_one_rank(n, dtype, path, comm):
    case, rows = Case(n, dtype), Case(n).rows(comm)
    assert case.checkpoint(path, comm).load(dtype) is None
    comm.Barrier()
    assert not os.listdir(path.parent)
    comm.Barrier()
    assert case.save(path, comm) == case.save(path.with_name(f"alone{comm.rank}"), MPI.COMM_SELF)
    state = case.checkpoint(path, comm).load(dtype)
    assert (state.column, state.pc, state.rtol, state.deflation_count) == (1, "ilu", 1e-9, 3)
    np.testing.assert_array_equal(state.x, case.x[rows])
    np.testing.assert_array_equal(list(state.deflation), case.deflation[:, rows].astype(dtype))


def test_any_damage_is_refused(path, comm):
    case, rng = Case(), np.random.default_rng(0)
    good, checkpoint = case.save(path, comm), case.checkpoint(path, comm)
    damaged = [good[:length] for length in (0, 5, 25, 60, len(good) - 1)] + [good + b"\0"]
    damaged.append(good[:-24] + good[-16:-8] + good[-24:-16] + good[-8:])
    for place in range(0, len(good), 3):
        flipped = good[place] ^ (1 << int(rng.integers(8)))
        damaged.append(good[:place] + bytes([flipped]) + good[place + 1 :])
    for content in damaged:
        put(path, content, comm)
        with pytest.raises(InputError, match=r"damaged|version"):
            checkpoint.load(float)
        assert path.read_bytes() == content


def test_a_later_version_is_refused(path, comm):
    good = Case().save(path, comm)
    put(path, MAGIC + struct.pack("<I", 2) + good[len(MAGIC) + 4 :], comm)
    with pytest.raises(InputError, match="version 2"):
        Case().checkpoint(path, comm).load(float)


def nudged(A):
    A.data[-1] = np.nextafter(A.data[-1], 9)
    return A


@pytest.mark.parametrize(
    ("part", "change", "cause"),
    [
        ("A", nudged, "matrix"),
        ("A", lambda A: A.T.tocsr(), "matrix"),
        ("A", lambda A: A * 1j, "matrix"),
        ("b", lambda b: b[::-1], "right-hand side"),
        ("b", lambda b: b[:, ::-1], "right-hand side"),
        ("b", lambda b: b[:, :1], "column"),
    ],
)
def test_another_system_is_refused(part, change, cause, path, comm):
    case = Case()
    case.save(path, comm)
    setattr(case, part, change(getattr(case, part)))
    with pytest.raises(InputError, match=f"another system: .*{cause}"):
        case.checkpoint(path, comm).load(float)


def test_a_real_checkpoint_serves_a_complex_petsc_but_not_the_reverse(path, comm):
    case = Case()
    case.save(path, comm)
    case.b = case.b.astype(complex)
    np.testing.assert_array_equal(case.checkpoint(path, comm).load(complex).x, case.state(comm).x)
    Case(dtype=complex).save(path, comm)
    with pytest.raises(InputError, match="complex PETSc"):
        case.checkpoint(path, comm).load(float)


def test_a_failure_on_one_rank_keeps_the_previous_file(path, comm, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    case = Case()
    previous = case.save(path, comm)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(InputError, match="No space left"):
        case.checkpoint(path, comm).save(replace(case.state(comm), pc="none"))
    comm.Barrier()
    assert path.read_bytes() == previous and os.listdir(path.parent) == [path.name]
