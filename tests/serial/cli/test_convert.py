"""`fastgmres convert`: round trips, and the public sample files."""

import csv
import re
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from io_samples import FORMATS, HARWELL, MARKET, A, B, needs_shared, petsc_bytes, put, random_values
from numpy.testing import assert_allclose, assert_array_equal

from fastgmres_mpi.cli.main import parse
from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io.reading import read_whole


def convert(*words):
    args = parse(["convert", *map(str, words)])
    assert args.module.run(args) == 0


def dense(array):
    return array.toarray() if scipy.sparse.issparse(array) else array


INDEPENDENT = {
    "npz": scipy.sparse.load_npz,
    "mtx": scipy.io.mmread,
    "mtx.gz": scipy.io.mmread,
    "mat": lambda path: scipy.io.loadmat(path)["A"],
    "npy": np.load,
    "txt": lambda path: np.loadtxt(path, complex),
    "csv": lambda path: np.loadtxt(path, complex, delimiter=","),
    "tsv.xz": lambda path: np.loadtxt(path, complex),
    "petsc": None,
    "bin.bz2": None,
}


@pytest.mark.parametrize("extension", INDEPENDENT)
def test_round_trips_lose_no_digit(tmp_path, extension):
    rng = np.random.default_rng(5)
    out = str(tmp_path / f"out.{extension}")
    for trial in range(16):
        shape = tuple(rng.integers(1, 6, 2))
        expected = random_values(rng, shape, trial % 2) * (rng.random(shape) < 0.7)
        if trial % 4 < 2:
            source = tmp_path / "in.npy"
            np.save(source, expected)
        else:
            source = tmp_path / "in.npz"
            scipy.sparse.save_npz(source, scipy.sparse.csr_matrix(expected))
        convert(source, out)
        assert_array_equal(dense(read_whole(out)[0]), expected)
        if reader := INDEPENDENT[extension]:
            assert_array_equal(dense(reader(out)).reshape(shape), expected)


@pytest.mark.parametrize("bits", [32, 64])
def test_petsc_output_byte_for_byte(tmp_path, bits):
    convert(put(tmp_path, HARWELL), tmp_path / "A.petsc", "--petsc-indices", bits)
    expected = petsc_bytes(A, B, [1, 2, 3], index=f">i{bits // 8}")
    assert (tmp_path / "A.petsc").read_bytes() == expected


def test_vectors_travel_with_the_matrix_or_are_named(tmp_path, capsys):
    source = put(tmp_path, HARWELL)
    for name in ("A.npz", "A.mat"):
        convert(source, tmp_path / name)
        convert(tmp_path / name, tmp_path / "b.npy", "--variable", "b")
        assert_array_equal(np.load(tmp_path / "b.npy"), B)
    convert(source, tmp_path / "A.mtx")
    assert "no place for x0" in capsys.readouterr().err


def test_a_refusal_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="truncated"):
        convert(put(tmp_path, MARKET[:-10]), tmp_path / "A.npz")
    with pytest.raises(InputError, match=r"Use one of \.npz"):
        convert(put(tmp_path, MARKET), tmp_path / "A.rua")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def samples():
    if not FORMATS.is_dir():
        return
    with open(FORMATS / "index.tsv") as index:
        for row in csv.DictReader(index, delimiter="\t"):
            shapes, counts = row["expected_shape"].split(";"), row["expected_nnz"].split(";")
            for shape, count in zip(shapes, counts, strict=True):
                variable = shape.split()[0] if len(shapes) > 1 else None
                sizes = tuple(map(int, shape.split()[-1].split("x")))
                yield row["file"], variable, sizes, int(count.split()[-1])


def from_market(text):
    """A slow, plain reading of a sample's coordinate or general array file."""
    banner, *lines = (line.split() for line in text.lower().splitlines() if line.strip())
    sizes, *body = (
        [float(word.replace("d", "e")) for word in line] for line in lines if line[0][0] != "%"
    )
    shape = int(sizes[0]), int(sizes[1])
    if banner[2] == "array":
        return np.reshape(body, shape, order="F")
    i, j = np.array(body)[:, :2].T.astype(int) - 1
    values = [complex(*(line[2:] or [1])) for line in body]
    return mirrored(scipy.sparse.coo_matrix((values, (i, j)), shape), banner[4][:2])


def mirrored(stored, symmetry):
    below = scipy.sparse.tril(stored, -1).T
    return stored + {"sy": below, "sk": -below, "he": below.conj()}.get(symmetry, 0)


def from_harwell(text):
    """By the header's counts of lines, which the package's reader doesn't use."""
    lines = text.splitlines()
    cards = [*map(int, lines[1].split()[1:]), 0]
    kind, m, n, count = lines[2].upper().split()[:4]
    widths = [int(width) for width in re.findall(r"[IED](\d+)", lines[3].upper())]
    at, parts = 4 + bool(cards[3]), []
    for length, width in zip(cards[:3], widths, strict=False):
        block = [line.replace("D", "E") for line in lines[at : at + length]]
        fields = [line[k : k + width].strip() for line in block for k in range(0, 80, width)]
        parts.append(np.array([float(field.replace("E ", "E+")) for field in fields if field]))
        at += length
    values = np.ones(int(count)) if kind[0] == "P" else parts[2]
    values = values.view(complex) if kind[0] == "C" else values
    arrays = (
        values[: int(count)],
        parts[1][: int(count)].astype(int) - 1,
        parts[0][: int(n) + 1].astype(int) - 1,
    )
    stored = scipy.sparse.csc_matrix(arrays, (int(m), int(n)))
    return mirrored(stored, {"S": "sy", "Z": "sk"}.get(kind[1]))


def from_hdf5(path, variable, shape):
    with pytest.importorskip("h5py").File(path) as file:
        group = file[variable or next(iter(file))]
        if "data" not in group:
            return np.zeros(shape)
        data = group["data"][()]
        data = data["real"] + 1j * data["imag"] if data.dtype.names else data
        return scipy.sparse.csc_matrix((data, group["ir"][()], group["jc"][()]), shape)


def from_petsc(path, shape, count):
    index = np.dtype(">i8" if "int64" in path.name else ">i4")
    scalar = ">c16" if "complex" in path.name else ">f4" if "float32" in path.name else ">f8"
    integers = np.fromfile(path, index, 4 + shape[0] + count).astype(int)
    values = np.fromfile(path, scalar, count, offset=len(integers) * index.itemsize)
    starts = np.cumsum([0, *integers[4:-count]])
    return scipy.sparse.csr_matrix((values.astype(complex), integers[-count:], starts), shape)


def reference(path, variable, shape, count):
    if path.name.endswith(".tar.gz"):
        stem = path.name.removesuffix(".tar.gz")
        with tarfile.open(path) as archive:
            member = next(m for m in archive if m.name.endswith((f"{stem}.rb", f"{stem}.mtx")))
            text = archive.extractfile(member).read().decode()
        return from_market(text) if text.startswith("%") else from_harwell(text)
    if path.suffix == ".gz" or path.name == "array_hermitian.mtx":
        return scipy.io.mmread(path)
    if path.suffix == ".mat" and b"7.3" in path.read_bytes()[:12]:
        return from_hdf5(path, variable, shape)
    if path.suffix == ".mat":
        *_, value = scipy.io.loadmat(path, simplify_cells=True).values()
        return value["A"] if isinstance(value, dict) else value
    if not path.suffix:
        return from_petsc(path, shape, count)
    return (from_market if path.suffix == ".mtx" else from_harwell)(path.read_text())


@needs_shared
@pytest.mark.parametrize(("name", "variable", "shape", "count"), list(samples()), ids=str)
def test_public_samples(tmp_path, name, variable, shape, count):
    expected = scipy.sparse.csr_matrix(reference(FORMATS / name, variable, shape, count))
    convert(FORMATS / name, tmp_path / "A.npz", *(["--variable", variable] if variable else []))
    found = scipy.sparse.load_npz(tmp_path / "A.npz")
    assert (found.shape, found.nnz) == (shape, count)
    assert (found != expected).nnz == 0


@needs_shared
def test_a_samples_right_hand_side_fits_its_solution():
    matrix, vectors, _ = read_whole(str(FORMATS / "test1.rua"))
    assert_allclose(matrix @ np.ones(10), vectors["b"][:, 0], rtol=1e-9)
