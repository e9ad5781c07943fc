"""Systems as people dump them from their own tools, and the b that they bring along."""

import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from io_samples import MARKET, A, B, matrix, put, refusal, saved, system, vectors
from numpy.testing import assert_array_equal

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import read_system, read_vectors
from fastgmres_mpi.io.ranks import ALONE
from fastgmres_mpi.io.reading import read_whole

ENTRIES = [(i, j, float(A[i, j])) for i, j in zip(*np.nonzero(A), strict=True)]
SPARSE, COO = scipy.sparse.csc_matrix(A), scipy.sparse.coo_matrix(A)


def listed(form, base=0, rows=range(3)):
    return "".join(form.format(i + base, j + base, v) + "\n" for i, j, v in ENTRIES if i in rows)


def dense(form):
    return "".join(form.format(k, *row) + "\n" for k, row in enumerate(A.tolist()))


def viewed(row):
    return f"row {row}:" + "".join(f" ({j}, {v}) " for i, j, v in ENTRIES if i == row) + "\n"


SCRIPT = "% Size = 3 3\nzzz = zeros(6,3);\nzzz = [\n" + listed("{} {}  {}", 1)
SCRIPT += "];\n Mat_0x1_0 = spconvert(zzz);\n"
SCRIPT_B = "%Vec Object: 1 MPI process\nVec_0x1_1 = [\n5.0e-01\n-4.0e+00\n1.25e+03\n];\n"
MATRICES = {
    "from 1": listed("{} {} {}", 1),
    "from 0": listed("{},{},{}"),
    "all reals": listed("   {:.7e}   {:.7e}   {:.7e}", 1),
    "spconvert's last line": listed("{}\t{}\t{}", 1) + "3\t3\t0\n",
    "a line of sizes": "3 3 6\n" + listed("{} {} {}", 1),
    "titled": "row;col;value\n" + listed("{};{};{}", 1).replace(".", ","),
    "column first": "data,col,row\n" + listed("{2},{1},{0}"),
    "pandas triplets": ",row,col,data\n" + listed("7,{},{},{}"),
    "as MATLAB prints": listed("   ({},{})      {}", 1),
    "as SciPy prints": "  Coords\tValues\n" + listed("  ({}, {})\t{}"),
    "MATLAB's find": saved(scipy.io.savemat, {"i": COO.row + 1.0, "j": COO.col + 1, "s": COO.data}),
    "the parts of a COO": saved(np.savez, data=COO.data, row=COO.row, col=COO.col, shape=A.shape),
    "dense": dense("{1},{2},{3}"),
    "pandas": ",0,1,2\n" + dense("{},{},{},{}"),
    "pandas, no index": "0,1,2\n" + dense("{1},{2},{3}"),
    "R": '"","V1","V2","V3"\n' + dense('"{}",{},{},{}'),
    "MATLAB 4": saved(scipy.io.savemat, {"A": SPARSE}, format="4"),
    "MATLAB 4, dense": saved(scipy.io.savemat, {"K": A}, format="4"),
    "hypre": "0 2 0 2\n" + listed("{} {} {}"),
    "hypre from 1": "1 3 1 3\n" + listed("{} {} {}", 1),
    "-mat_view": "Mat Object: 2 MPI processes\n  type: mpiaij\n" + "".join(map(viewed, range(3))),
    "ascii_matlab": SCRIPT,
}


@pytest.mark.parametrize("data", MATRICES.values(), ids=MATRICES)
def test_a_dumped_matrix(tmp_path, data):
    assert_array_equal(matrix(tmp_path, data), A)
    whole = read_whole(str(tmp_path / "file"))[0]
    assert_array_equal(scipy.sparse.csr_matrix(whole).toarray(), A)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("1 1 2.0\n2 2 3.0\n3 3 4.0\n", "ambiguous"),
        (SCRIPT[:-30], "truncated"),
        (MATRICES["-mat_view"][:-5], "truncated"),
        (MATRICES["-mat_view"] * 2, "one matrix"),
        (MATRICES["MATLAB 4"][:-5], "truncated"),
        ("0 1 0 1\n" + listed("{} {} {}", rows=[0, 1]), "missing"),
        ("0 2 0 2\n" + listed("{} {} {}", rows=[0, 1]), "lacks some of its rows"),
    ],
    ids=lambda value: value if len(value) < 24 and " 1 " not in str(value) else "",
)
def test_a_doubtful_dump_is_refused(tmp_path, data, cause):
    assert cause in refusal(matrix, tmp_path, data)


def test_the_hint_for_three_triplets_works(tmp_path):
    lines = "1 1 2.0\n2 2 3.0\n3 3 4.0\n"
    assert_array_equal(matrix(tmp_path, "row col value\n" + lines), np.diag([2, 3, 4]))
    assert_array_equal(matrix(tmp_path, "p q r\n" + lines), [[1, 1, 2], [2, 2, 3], [3, 3, 4]])


@pytest.mark.parametrize("suffix", ["", ".00000", ".00002"])
def test_hypre_writes_a_file_for_each_rank(tmp_path, suffix):
    parts = {
        "A": [f"0 1 0 1\n{listed('{} {} {}', rows=[0, 1])}", "2 1 2 1\n"],
        "b": ["0 1\n0 0.5\n1 -4.0\n", "2 1\n", "2 2\n2 1250.0\n"],
    }
    parts["A"].append(f"2 2 2 2\n{listed('{} {} {}', rows=[2])}")
    for name, texts in parts.items():
        for rank, text in enumerate(texts):
            put(tmp_path, text, f"{name}.{rank:05}")
    assert_array_equal(read_system(tmp_path / f"A{suffix}", ALONE).rows.toarray(), A)
    assert_array_equal(read_vectors(tmp_path / f"b{suffix}", ALONE, 3, 0, 3)[0][:, 0], B)
    (tmp_path / "A.00001").unlink()
    with pytest.raises(InputError, match="missing"):
        read_system(tmp_path / f"A{suffix}", ALONE)


def column(form, labels=(101, 102, 103)):
    return "".join(form.format(k, v) + "\n" for k, v in zip(labels, B.tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "node,load\n" + column("{},{}"),
        "Load [kN];Node No.\n" + column("{1};{0}", (7, 2, 40)),
        "node,load\n-,kN\n" + column("{},{}", (7, 2, 40)),
        "Knoten\tKraft\n\tkN\n" + column("{}.0\t{}", (7, 2, 40)),
        *(f"{title},F\n" + column("{},{}", (7, 2, 40)) for title in ("id", "No.", "index", "Nœud")),
        column("{} 1 {}", (1, 2, 3)),
        "i,j,f\n" + column("{},{}", ("0,0", "0,1", "1,0")),
        "row,col,value\n2,0,1250\n0,0,0.5\n1,0,-4\n",
        "punto,carga\n" + column("{},{}"),
        "# node load\n" + column("{:e} {:e}"),
        "id,dof,name,f\n" + column("{0},1,wall,{1}"),
        column("{} {}"),
        column("{1} {0}"),
        "0\n" + column("{1}"),
        "0 2\n" + column("{} {}", range(3)),
        SCRIPT_B,
    ],
)
def test_labels_are_not_solved(tmp_path, text):
    assert_array_equal(vectors(tmp_path, text), B[:, None])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("node,load\n1,\n2,\n3,\n4,\n", "'load' is empty"),
        ("node;load;f\n1;;1.5\n2;;2\n3;;2\n4;;2\n", "'load' is empty"),
        ("node\n1\n2\n3\n4\n", "only numbers of rows"),
        ("Kraft,kN\n1,5\n2,25\n3,0\n4,5\n", "ambiguous"),
        ("1.0 0.5\n2.0 0.1\n3.0 0.7\n4.0 0.2\n", "ambiguous"),
        ("11 0.5\n14 0.1\n20 0.7\n21 0.2\n", "ambiguous"),
        ("bus,power\n14,0.5\n11,0.1\n20,0.7\n3,0.2\n", "ambiguous"),
        ("row,col,value\n5,1,0.5\n", "outside"),
        ("0\n1\n2\n3\n5\n", "sizes disagree"),
    ],
)
def test_doubtful_columns_are_refused(tmp_path, text, cause):
    assert cause in refusal(vectors, tmp_path, text, n=4)


def test_the_hint_for_a_doubtful_column_works(tmp_path):
    lines = "11 0.5\n14 0.1\n20 0.7\n21 0.2\n"
    assert vectors(tmp_path, "index b\n" + lines, n=4).T.tolist() == [[0.5, 0.1, 0.7, 0.2]]
    assert vectors(tmp_path, "b b\n" + lines, n=4)[:, 0].tolist() == [11, 14, 20, 21]


def test_a_vector_of_triplets_may_leave_out_its_zeros(tmp_path):
    assert vectors(tmp_path, "4 1 2.5\n2 1 -1\n", n=5).T.tolist() == [[0, -1, 0, 2.5, 0]]


def test_titled_values_may_count_up(tmp_path):
    assert vectors(tmp_path, "b,b\n1,5\n2,1\n3,7\n").tolist() == [[1, 5], [2, 1], [3, 7]]


def zipped(members):
    def save(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            for name, text in {"m/K.mtx": MARKET, "m/README.txt": "words", **members}.items():
                archive.writestr(name, text)

    return saved(save)


TEXT_B = column("{1}")


@pytest.mark.parametrize(
    "data",
    [
        saved(scipy.io.savemat, {"K": SPARSE, "f": B, "x": 2 * B}),
        saved(scipy.io.savemat, {"A": SPARSE, "B": B, "weights": 2 * B}),
        saved(scipy.io.savemat, {"K": SPARSE, "F": B}, format="4"),
        saved(np.savez, A=A, Load=B),
        saved(np.savez, A=A, nodes=[7, 8, 9], f=B),
        saved(np.savez, row=COO.row, col=COO.col, data=COO.data, f=B),
        zipped({"m/b.txt": TEXT_B}),
        zipped({"m/RHS.csv": TEXT_B}),
        zipped({"m/K_rhs1.mtx": saved(scipy.io.mmwrite, B[:, None]), "m/K_x.txt": TEXT_B}),
        zipped({"m/force.npy": saved(np.save, B)}),
        SCRIPT + SCRIPT_B,
    ],
    ids=lambda _: "",
)
def test_the_only_likely_b_is_taken(tmp_path, data):
    assert_array_equal(system(tmp_path, data).b[:, 0], B)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (saved(scipy.io.savemat, {"K": SPARSE, "f": B, "g": 2 * B}), "f"),
        (saved(np.savez, A=A, loads=np.stack([B, B], 1)), "loads"),
        (saved(np.savez, A=A, x=B), "x"),
        (saved(np.savez, A=A, node_ids=B), "node_ids"),
        (zipped({"m/wind.txt": TEXT_B, "m/snow.txt": TEXT_B}), "m/snow.txt"),
    ],
    ids=lambda _: "",
)
def test_any_other_is_told_of_and_the_advice_works(tmp_path, data, name):
    found = system(tmp_path, data)
    assert found.b is None and name in found.passed_over and "--variable" in found.passed_over
    assert_array_equal(read_whole(str(tmp_path / "file"), variable=name)[0].T.ravel()[:3], B)


def test_an_archive_of_hypres_files_is_not_read_in_part(tmp_path):
    parts = {"m/A.00000": "0 0 0 0\n0 0 2.0\n", "m/A.00001": "1 1 1 1\n1 1 3.0\n"}
    assert "unpack it" in refusal(matrix, tmp_path, zipped(parts))
