"""PETSc, NumPy and MATLAB files, archives, limits on size, and damage of every format."""

import bz2
import gzip
import lzma
import os
import pickle
import sys
import tarfile
import threading
import zipfile
from io import BytesIO

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from io_samples import HARWELL, MARKET, A, B, matrix, petsc_bytes, refusal, saved, system, vectors
from numpy.testing import assert_array_equal

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import read_system
from fastgmres_mpi.io.ranks import ALONE
from fastgmres_mpi.machine import memory

SPARSE = scipy.sparse.csc_matrix(A)
MARKET_B = "%%MatrixMarket matrix array real general\n3 1\n0.5\n-4\n1250\n"


def tar_bytes(members):
    stream = BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as archive:
        for name, text in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(text)
            archive.addfile(info, BytesIO(text.encode()))
    return stream.getvalue()


def zip_bytes(members):
    stream = BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return stream.getvalue()


def v73_bytes():
    h5py = pytest.importorskip("h5py")
    stream = BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        group = file.create_group("Problem/A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=3)
        group["data"] = (SPARSE.data * 1j).view([("real", "f8"), ("imag", "f8")])
        group["ir"], group["jc"] = SPARSE.indices.astype("u8"), SPARSE.indptr.astype("u8")
        file["Problem/b"] = B[None]
        file["Problem/b"].attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


MEMBERS = {"m/m_b.mtx": MARKET_B, "m/README.txt": "words", "m/m.mtx": MARKET, "m/._m.mtx": "?"}
SYSTEMS = {
    "harwell-boeing": HARWELL.encode(),
    "petsc": petsc_bytes(A, B),
    "petsc-64": petsc_bytes(A, B, index=">i8"),
    "mat": saved(scipy.io.savemat, {"K": SPARSE, "b": B, "title": "words", "tol": 1e-6}),
    "mat-struct": saved(scipy.io.savemat, {"Problem": {"A": SPARSE, "b": B}}, do_compression=True),
    "npz": saved(np.savez, A=A, b=B),
    "tar": tar_bytes(MEMBERS),
    "zip": zip_bytes(MEMBERS),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("data", SYSTEMS.values(), ids=SYSTEMS)
def test_a_system_is_recognised_by_content(tmp_path, data, pack):
    found = system(tmp_path, pack(data))
    assert_array_equal(found.rows.toarray(), A)
    assert_array_equal(found.b, B[:, None])
    assert (found.n, found.nnz) == (3, 6)
    assert_array_equal(vectors(tmp_path, pack(data)), B[:, None])
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_sparse_formats(tmp_path, form):
    assert_array_equal(matrix(tmp_path, saved(scipy.sparse.save_npz, SPARSE.asformat(form))), A)


@pytest.mark.parametrize("array", [A, np.asfortranarray(A), A.astype(">f4"), A.astype(int), A * 1j])
def test_npy_layouts(tmp_path, array):
    assert_array_equal(vectors(tmp_path, saved(np.save, array)), array)


def test_matlab_73(tmp_path, monkeypatch):
    data = v73_bytes()
    found = system(tmp_path, data)
    assert_array_equal(found.rows.toarray(), A * 1j)
    assert_array_equal(found.b[:, 0], B)
    assert "truncated or damaged" in refusal(matrix, tmp_path, data[:-100])
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install h5py" in refusal(matrix, tmp_path, data)


def test_choosing_a_variable(tmp_path):
    data = saved(scipy.io.savemat, {"K": SPARSE, "M": 2 * SPARSE})
    assert "K (3 x 3), M (3 x 3). Name one with --variable" in refusal(matrix, tmp_path, data)
    assert "no variable 'Z'" in refusal(matrix, tmp_path, data, variable="Z")
    assert_array_equal(matrix(tmp_path, data, variable="M"), 2 * A)
    short_b = saved(scipy.io.savemat, {"A": SPARSE, "b": B[:2]})
    assert "sizes disagree" in refusal(matrix, tmp_path, short_b)
    assert system(tmp_path, short_b, variable="A").b is None
    two = tar_bytes({"K.mtx": MARKET, "M.mtx": MARKET.replace("125", "9")})
    assert "several files" in refusal(matrix, tmp_path, two)
    assert matrix(tmp_path, two, variable="M")[1, 1] == 9


def test_petsc_scalar_types(tmp_path):
    single = petsc_bytes(A * (1 + 1j), scalar=">c8")
    assert "--petsc-scalar complex64" in system(tmp_path, single).notes[0]
    found = system(tmp_path, single, petsc_scalar="complex64")
    assert_array_equal(found.rows.toarray(), (A * (1 + 1j)).astype("c8"))
    assert not found.notes
    assert "not of this scalar type" in refusal(matrix, tmp_path, single, petsc_scalar="float32")
    assert_array_equal(matrix(tmp_path, petsc_bytes(A * 1j, scalar=">c16")), A * 1j)
    # These two vectors are as long as one of doubles would be.
    pair = petsc_bytes(None, [1, 2], [3, 4], scalar=">f4")
    assert_array_equal(vectors(tmp_path, pair, n=2), [[1, 3], [2, 4]])
    quadruple = petsc_bytes(None, [0, 0])[:8] + bytes.fromhex("c0004".ljust(32, "0") + "0" * 32)
    assert_array_equal(vectors(tmp_path, quadruple, n=2, petsc_scalar="float128"), [[-2.5], [0]])


def test_a_petsc_count_that_overflowed_is_summed_from_the_rows(tmp_path):
    data = SYSTEMS["petsc"]
    found = system(tmp_path, data[:12] + (2**31 - 1).to_bytes(4, "big") + data[16:])
    assert_array_equal(found.rows.toarray(), A)
    assert_array_equal(found.b[:, 0], B)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Tripwire()])
    for data in (saved(np.save, objects), saved(np.savez, A=objects), pickle.dumps(objects)):
        assert "pickle" in refusal(matrix, tmp_path, data)


def csr_npz(indices, indptr):
    parts = {"indices": indices, "indptr": indptr, "data": np.ones(len(indices))}
    return saved(np.savez, format=b"csr", shape=(2, 2), **parts)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (petsc_bytes(A)[:-3], "truncated"),
        (petsc_bytes(A, B)[:-3], "truncated"),
        (petsc_bytes(A) + b"more", "overlong"),
        (petsc_bytes(A * [1, np.nan, 1]), "NaN in row 1, column 2"),
        (petsc_bytes(A)[:31] + b"\7" + petsc_bytes(A)[32:], "column index 7"),
        (saved(np.save, A)[:-8], "truncated"),
        (saved(np.save, A) + b"0", "overlong"),
        (saved(np.save, np.ones((2, 2, 2))), "3 dimensions"),
        (csr_npz([0, 5], [0, 1, 2]), "damaged"),
        (csr_npz([0, 1], [0, 9, 0]), "damaged"),
        (gzip.compress(MARKET.encode())[:-6], "truncated or damaged gzip"),
        (SYSTEMS["mat"][:-9], "truncated"),
        (SYSTEMS["tar"][:1024], "truncated"),
        (tar_bytes({"m.mtx": MARKET[:-10]}), "(m.mtx): truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused(tmp_path, data, cause):
    assert cause in refusal(matrix, tmp_path, data)


def test_what_unpacks_beyond_memory_is_refused(tmp_path, monkeypatch):
    padded, zeros = MARKET + "\n" * 2**21, np.zeros(2**18)
    monkeypatch.setattr(memory, "available_bytes", lambda *_: 2**22)
    for data in (
        gzip.compress(padded.encode()),
        zip_bytes({"m.mtx": padded}),
        saved(np.savez_compressed, A=A, junk=zeros),
        saved(scipy.io.savemat, {"A": A, "junk": zeros}, do_compression=True),
    ):
        assert "too large" in refusal(matrix, tmp_path, data)


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_text, args=(MARKET,))
    writer.start()
    assert_array_equal(read_system(tmp_path / "pipe", ALONE).rows.toarray(), A)
    writer.join()


MUTATED = {
    **SYSTEMS,
    "tar": SYSTEMS["tar"][:5120],
    "market": MARKET.encode(),
    "market-array": saved(scipy.io.mmwrite, A + A.T),
    "market-digits": saved(scipy.io.mmwrite, SPARSE * (np.pi + 1e-40j)),
    "npy": saved(np.save, A),
    "sparse-npz": saved(scipy.sparse.save_npz, SPARSE, compressed=False),
    "table": b'b1,b2\n0.5,1\n"-4",2e1\n1250,1+2j\n',
}


def mutate(rng, data):
    at = rng.integers(len(data))
    new = rng.choice([rng.integers(256), *b'019 \n-.e,"\0\xff'], rng.integers(3))
    rest = data[at + rng.choice([0, len(new), len(new), len(new), len(data)]) :]
    return data[:at] + bytes(new.tolist()) + rest


@pytest.mark.parametrize("name", MUTATED)
def test_a_mutated_file_gives_a_result_or_a_refusal(tmp_path, monkeypatch, name):
    monkeypatch.setattr(memory, "available_bytes", lambda *_: 2**26)
    rng = np.random.default_rng(4)
    refused = 0
    for _ in range(150):
        try:
            found = (vectors if name == "table" else matrix)(tmp_path, mutate(rng, MUTATED[name]))
            assert np.isfinite(found).all()
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
            refused += 1
    assert refused
