"""Files read and written by all ranks together."""

import gzip
import os
from itertools import pairwise

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from io_samples import FORMATS, MARKET, A, needs_shared, petsc_bytes, random_values, saved
from numpy.testing import assert_array_equal

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import (
    atomic,
    distribute,
    formats,
    read_system,
    read_vectors,
    source,
    write_vectors,
)


@pytest.fixture
def folder(comm, tmp_path):
    yield comm.bcast(tmp_path)
    comm.Barrier()


def put(comm, folder, data):
    comm.Barrier()
    if comm.rank == 0:
        (folder / "file").write_bytes(data)
    comm.Barrier()
    return folder / "file"


def whole(comm, system):
    parts = comm.allgather((system.start, system.rows))
    assert [start for start, _ in parts] == [
        sum(rows.shape[0] for _, rows in parts[:k]) for k in range(comm.size)
    ]
    return scipy.sparse.vstack([rows for _, rows in parts]).toarray()


def uneven_rows(n=120):
    """Symmetric, with most of its entries in the first rows."""
    rng = np.random.default_rng(6)
    weights = np.linspace(1, 0, n) ** 2
    lower = np.tril(rng.integers(1, 99, (n, n)) * (rng.random((n, n)) < np.outer(weights, weights)))
    return (lower + lower.T) / 8


def market(matrix, symmetry):
    return saved(scipy.io.mmwrite, matrix, symmetry=symmetry)


ENCODERS = {
    "market": lambda m: market(scipy.sparse.coo_matrix(m), "general"),
    "market-symmetric": lambda m: market(scipy.sparse.coo_matrix(m), "symmetric"),
    "market-array": lambda m: market(m, "symmetric"),
    "petsc": petsc_bytes,
    "npy": lambda m: saved(np.save, m),
    "gzip": lambda m: gzip.compress(petsc_bytes(m)),
    "mat": lambda m: saved(scipy.io.savemat, {"A": scipy.sparse.csc_matrix(m)}),
}


@pytest.mark.parametrize("name", ENCODERS)
def test_rows_are_right_and_nonzeros_balance(comm, folder, monkeypatch, name):
    monkeypatch.setattr(distribute, "_FEW_OWNERS", 1 if name == "petsc" else 4)
    expected = uneven_rows()
    system = read_system(put(comm, folder, ENCODERS[name](expected)), comm)
    assert_array_equal(whole(comm, system), expected)
    assert system.rows.has_canonical_format
    assert system.nnz == np.count_nonzero(expected)
    assert abs(system.rows.nnz - system.nnz / comm.size) <= len(expected)
    tiny = read_system(put(comm, folder, ENCODERS[name](np.array([[3.0]]))), comm)
    assert_array_equal(whole(comm, tiny), [[3]])


@pytest.mark.parametrize("name", ["market", "petsc", "npy"])
def test_each_rank_reads_only_its_share(comm, folder, monkeypatch, name):
    data, sizes = ENCODERS[name](uneven_rows() + 1), []
    read = source.Source.read
    monkeypatch.setattr(formats, "HEAD", 512)
    monkeypatch.setattr("fastgmres_mpi.io.formats.matrix_market.HEAD", 512)

    def counting(*args):
        sizes.append(len(found := read(*args)))
        return found

    monkeypatch.setattr(source.Source, "read", counting)
    read_system(put(comm, folder, data), comm)
    assert 0.9 < sum(sizes) / (len(data) / comm.size) < 1.1


def test_a_file_that_only_rank_0_sees(comm, folder):
    path = put(comm, folder, MARKET.encode())
    assert_array_equal(whole(comm, read_system(path if comm.rank == 0 else "absent", comm)), A)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (MARKET.replace("-3e-7", "-3e").encode(), "line 9: malformed"),
        (MARKET.replace("-3e-7", "x").replace("2.5", "y").encode(), "line 4: malformed"),
        (MARKET.replace("general", "symmetric").encode(), "both sides"),
        (gzip.compress(MARKET.encode()[:-10]), "truncated"),
        (petsc_bytes(A + np.diag([0, 0, np.inf])), "infinite value in row 3"),
        (saved(np.save, A + np.diag([0, 0, np.nan])), "NaN in row 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_rank_gets_the_same_refusal(comm, folder, data, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_system(put(comm, folder, data), comm)
    assert len(set(comm.allgather(str(caught.value)))) == 1


def my_rows(comm, n, rng):
    """Uneven ranges, some of them empty."""
    return list(pairwise([0, *sorted(rng.integers(0, n + 1, comm.size - 1)), n]))[comm.rank]


@pytest.mark.parametrize("extension", ["npy", "mtx", "txt", "csv", "petsc"])
def test_vectors_round_trip_between_different_splits(comm, folder, extension):
    rng, path = np.random.default_rng(7), folder / f"x.{extension}"
    for shape, is_complex in [((1,), False), ((5,), True), ((4, 3), False), ((2, 2), True)]:
        expected, n = random_values(rng, shape, is_complex), shape[0]
        start, stop = my_rows(comm, n, rng)
        write_vectors(path, comm, expected[start:stop], n, start)
        start, stop = my_rows(comm, n, rng)
        found, _ = read_vectors(path, comm, n, start, stop)
        assert_array_equal(found, expected.reshape(n, -1)[start:stop])


def test_petsc_itself_reads_and_writes_the_same_files(comm, folder):
    from petsc4py import PETSc

    path, expected = str(folder / "system.petsc"), uneven_rows(20).astype(PETSc.ScalarType)
    matrix = PETSc.Mat().createAIJ((20, 20), nnz=(20, 20), comm=comm)
    start, stop = matrix.getOwnershipRange()
    matrix[start:stop, :] = expected[start:stop]
    matrix.assemble()
    b = matrix.getDiagonal()
    viewer = PETSc.Viewer().createBinary(path, "w", comm=comm)
    matrix.view(viewer)
    b.view(viewer)
    viewer.destroy()
    comm.Barrier()
    system = read_system(path, comm)
    assert_array_equal(whole(comm, system), expected)
    assert_array_equal(np.vstack(comm.allgather(system.b))[:, 0], expected.diagonal())

    if comm.rank == 0:  # PETSc would add the options in it to the global ones
        os.remove(path + ".info")
    bits = 8 * np.dtype(PETSc.IntType).itemsize
    write_vectors(path, comm, 2 * system.b, 20, system.start, petsc_indices=bits)
    viewer = PETSc.Viewer().createBinary(path, "r", comm=comm)
    assert_array_equal(b.load(viewer).array, 2 * expected.diagonal()[start:stop])
    for thing in (viewer, b, matrix):
        thing.destroy()


def test_a_write_that_fails_on_one_rank_leaves_the_old_file(comm, folder):
    def ranges():
        yield comm.rank, b"x"
        if comm.rank == comm.size - 1:
            raise OSError(28, "No space left on device")

    path = put(comm, folder, b"old")
    with pytest.raises(InputError, match="No space"):
        atomic.write_ranges(path, comm, ranges())
    comm.Barrier()
    assert (os.listdir(folder), path.read_bytes()) == (["file"], b"old")


@needs_shared
def test_the_typed_samples(comm):
    typed = FORMATS / "typed"
    lines = (typed / "README.md").read_text().splitlines()
    stated = np.loadtxt([line for line in lines if line.startswith("    ")])
    start, stop = my_rows(comm, 4, np.random.default_rng(8))
    for path in sorted(typed.glob("A-*")):
        assert_array_equal(whole(comm, read_system(path, comm)), stated[:, :4], path.name)
    for path in sorted(typed.glob("b-*")):
        assert_array_equal(read_vectors(path, comm, 4, start, stop)[0], stated[start:stop, 4:])
    for path in sorted(typed.glob("refuse-*")):
        with pytest.raises(InputError, match=path.name):
            if "-A-" in path.name:
                read_system(path, comm)
            else:
                read_vectors(path, comm, 4, start, stop)
