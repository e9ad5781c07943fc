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


BAND = scipy.sparse.diags([-1.25, 4.5, -0.75], [-1, 0, 1], (6, 6)).toarray()
BAND_ROWS = BAND.tolist()


def band(form, base=1):
    entries = enumerate(zip(*np.nonzero(BAND), strict=True), 1)
    return "".join(form.format(i + base, j + base, BAND[i, j], k) + "\n" for k, (i, j) in entries)


def square(between, zero="0", end=""):
    return "".join(between.join(str(v or zero) for v in row) + end + "\n" for row in BAND_ROWS)


def without_last_line(text):
    return "".join(text.splitlines(keepends=True)[:-1])


def printed(start, entry):
    rows = ((start.format(i), np.flatnonzero(row)) for i, row in enumerate(BAND))
    return "".join(
        head + "".join(entry.format(j, BAND[i, j]) for j in columns) + "\n"
        for i, (head, columns) in enumerate(rows)
    )


TRIPLETS, CSR = band("{} {} {}"), scipy.sparse.csr_matrix(BAND)
OCTAVE = "# Created by Octave 9.1.0\n# name: note\n# type: string\n# elements: 1\n# length: 1\nx\n"
OCTAVE += "\n\n# name: K\n# type: {}\n# rows: 6\n# columns: 6\n"
ROWS = printed("row {}:", " ({}, {})")
UNDERSTOOD = {
    "sizes as reals": "6.0e+00 6.0e+00 1.6e+01\n" + band("{:e} {:e} {:e}"),
    "sizes with decimal commas": "6,0;6,0;16,0\n" + band("{};{};{}").replace(".", ","),
    "sizes under titles": "rows,cols,nnz\n6,6,16\n" + band("{},{},{}"),
    "backwards": "".join(reversed(TRIPLETS.splitlines(keepends=True))),
    "a zero for the shape": "6 6 0\n" + TRIPLETS,
    "column first": "Column Index,Row Index,Value\n" + band("{1},{0},{2}"),
    "in German": "Spalte;Zeile;Wert\n" + band("{1};{0};{2}"),
    "as in Fortran": "a jcn irn\n" + band("{2} {1} {0}"),
    "a counter first": "entry,row,col,value\n" + band("{3},{0},{1},{2}"),
    "a counter last": "row_id\tcol_id\tK\tline\n" + band("{}\t{}\t{}\t{}"),
    "the imaginary part first": "i,j,imag,real\n" + band("{},{},0,{}"),
    "prose in a comment": "# my own matrix\n" + TRIPLETS,
    "empty cells": square(",", ""),
    "empty cells under titles": "a;b;c;d;e;f\n" + square(";", "").replace(".", ","),
    "a Python list": str(BAND_ROWS),
    "NumPy's print": np.array2string(BAND, max_line_width=30),
    "NumPy's repr": f"A = {BAND!r}\n",
    "a script": "A = [" + square(", ", end="; % a row") + "];\n",
    "a transposed script": f"A = [\n{str(BAND.T).replace('[', '').replace(']', '')}\n]';\n",
    "Octave, sparse": OCTAVE.format("sparse matrix\n# nnz: 16") + TRIPLETS,
    "Octave, dense": OCTAVE.format("matrix") + square(" "),
    "Octave, complex": OCTAVE.format("sparse complex matrix\n# nnz: 16") + band("{} {} ({},-0)"),
    "PETSc, indented": "Mat Object:\n  type: mpiaij\n" + printed("  row {}:", "   ({}, {}) "),
    "PETSc, wrapped": ROWS.replace(" (5,", "\n(5,"),
    "PETSc, in a log": f"Assembling (be patient)\n{ROWS}  0 KSP Residual norm 1.0e+00\n",
    "MFEM": printed("[row {}]", "\n ({},{})"),
    "CSR's arrays": saved(np.savez, data=CSR.data, indices=CSR.indices, indptr=CSR.indptr),
    "no field": "%%MatrixMarket matrix coordinate general\n6 6 16\n" + TRIPLETS,
}


@pytest.mark.parametrize("data", UNDERSTOOD.values(), ids=UNDERSTOOD)
def test_every_token_is_understood(tmp_path, data):
    assert_array_equal(matrix(tmp_path, data), BAND)
    if isinstance(data, str):
        assert_array_equal(matrix(tmp_path, data.replace("\n", "\r\n").encode("utf-16")), BAND)


DOUBTFUL = {
    "cut under sizes": ("6 6 16\n" + without_last_line(TRIPLETS), "truncated"),
    "cut under titles": ("i,j,v\n6,6,16\n" + without_last_line(band("{},{},{}")), "truncated"),
    "too many lines": ("6 6 11\n" + TRIPLETS, "overlong"),
    "sizes at the end": (TRIPLETS + "6 6 16\n", "last line"),
    "unknown titles": ("to,from,weight\n" + band("{1},{0},{2}"), "'to' and 'from'"),
    "one title known": ("col,other,value\n" + band("{1},{0},{2}"), "'col' and 'other'"),
    "two values": ("row,col,K,M\n" + band("{0},{1},{2},{2}"), "'K', 'M'"),
    "an untitled counter": (band("{3} {0} {1} {2}"), "column 1 may only number"),
    "the same at the end": (band("{} {} {} {}"), "column 4 may only number"),
    "an empty cell beside zeros": (square(",").replace("-0.75", "", 1), "a cell is empty"),
    "labels round an empty corner": (",1,2,3\n1,4,5,6\n2,7,8,9\n3,1,2,3\n", "a cell is empty"),
    "a factor": (f"A = [\n{square(' ')}] * 2;\n", "only arrays of numbers"),
    "a later change": (f"A = [\n{square(' ')}];\nA(1,1) = 3;\n", "'A(1,1) = 3;'"),
    "set twice": (f"A = [\n{square(' ')}];\n" * 2, "twice"),
    "NumPy's summary": (np.array2string(BAND, threshold=4, edgeitems=2), "malformed"),
    "Octave, cut": (without_last_line(UNDERSTOOD["Octave, sparse"]), "truncated"),
    "Octave, diagonal": (OCTAVE.format("diagonal matrix") + "1\n" * 6, "'diagonal matrix'"),
    "an interrupted row": (ROWS.replace(" (5,", "\nWarning\n(5,", 1), "in no row"),
    "a misspelt row": (ROWS.replace("row 5", "Row 5"), "'Row 5: "),
    "a number after a row": (ROWS.replace("-0.75)\n", "-0.75) 7\n", 1), "(1, -0.75) 7"),
    "a last row of words": (ROWS + "row 6: unknown\n", "'row 6: unknown'"),
    "no field, and complex": (
        "%%MatrixMarket matrix coordinate general\n6 6 16\n" + band("{} {} {} 1"),
        "line 3",
    ),
}


@pytest.mark.parametrize(("data", "cause"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_guess_that_the_file_does_not_confirm_is_refused(tmp_path, data, cause):
    assert cause in refusal(matrix, tmp_path, data)


def test_hypres_rows_may_start_anywhere_and_lie_in_another_ranks_file(tmp_path):
    lines = band("{} {} {}", 10).splitlines(keepends=True)
    put(tmp_path, "10 12 10 12\n" + "".join(lines[:11]), "A.00000")
    put(tmp_path, "13 15 13 15\n" + "".join(lines[11:]), "A.00001")
    assert_array_equal(read_system(tmp_path / "A", ALONE).rows.toarray(), BAND)


SQUARE = "K = [4 1; 1 3];\n"


@pytest.mark.parametrize(
    "text",
    [
        "%{\nA = [9 0; 0 9];\n%}\n" + SQUARE,
        SQUARE + " %{ \n%{\n%}\nK = [9 0; 0 9];\n %}\n",
        "%{ this is a line comment\n" + SQUARE,
        SQUARE + "x = [1; 2];\nx = [3; 4];\n",
        "name,ux,uy\nux,4,1\nuy,1,3\n",
        "p;4;1\nT;1;3\n",
        "[row 0] \n (0,4) (1,1) \n[row 1] \n (0,1) (1,3) \n",
    ],
)
def test_comments_names_and_blanks_change_nothing(tmp_path, text):
    assert_array_equal(read_system(put(tmp_path, text), ALONE).rows.toarray(), [[4, 1], [1, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE + "rhs = [9; 9];\nrhs = [1; 2];\n", "sets rhs twice"),
        (SQUARE + "b = [9; 9];\nb = zeros(2,1);\n", "sets b twice"),
        (SQUARE + SQUARE, "sets K twice"),
        (SQUARE + "%{\nb = [9; 9];\n", "not closed"),
        ("Mat Object:\n type: seqaij\nrow 0: (0, 4.)  (1, 1.) \nrow 1: (0, 1.) ", "truncated"),
        ("[row 0]\n (0,4) (1,1)\n[row 1]\n (0,1)", "truncated"),
    ],
)
def test_a_value_in_doubt_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_system(put(tmp_path, text), ALONE)


def test_the_matrices_that_were_not_used_are_named(tmp_path):
    path = put(tmp_path, saved(scipy.io.savemat, {"A": SPARSE, "M": SPARSE.T, "b": B}))
    assert any("not used: M (3 x 3)" in note for note in read_system(path, ALONE).notes)
