"""Text that is longer than the part which shows its layout."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from io_samples import put

from fastgmres_mpi.io import read_system
from fastgmres_mpi.io.ranks import ALONE

N = 6000
A = sp.diags(np.random.default_rng(0).uniform(1, 2, (4, N)), [-70, -1, 0, 1], (N, N)).tocsr()
ENTRIES = list(zip(*(part.tolist() for part in sp.find(A)), strict=True))


def listed(form, base=0):
    return "".join(form.format(i + base, j + base, v) + "\n" for i, j, v in ENTRIES)


def viewed():
    rows = A.tolil()
    entries = (
        "".join(map(" ({}, {}) ".format, j, v)) for j, v in zip(rows.rows, rows.data, strict=True)
    )
    return "Mat Object:\n type: seqaij\n" + "".join(map("row {}:{}\n".format, range(N), entries))


CSV = "row,col,value\n" + listed("{},{},{}")
GERMAN = "Zeile;Spalte;Wert\n" + listed("{};{};{}").replace(".", ",")
WITH_WORDS = "row,col,value,kind\n" + listed('"{}","{}","{}",edge')
TEXTS = {
    "bare": listed("{} {} {}"),
    "titled": CSV,
    "decimal commas": GERMAN,
    "words": WITH_WORDS,
    "indented": listed(",{},{},{}"),
    "printed": listed("  ({}, {})\t{}"),
    "UTF-16": ("row\tcol\tvalue\r\n" + listed("{}\t{}\t{}\r")).encode("utf-16"),
    "view": viewed(),
    "script": "zzz = [\n" + listed("{} {} {}", 1) + "];\nM = spconvert(zzz);\n",
    "hypre": f"0 {N - 1} 0 {N - 1}\n" + listed("{} {} {}"),
    "Octave": f"# name: A\n# type: sparse matrix\n# nnz: {A.nnz}\n# rows: {N}\n# columns: {N}\n"
    + listed("{} {} {}", 1),
}


@pytest.mark.parametrize("name", TEXTS)
def test_it_is_read_in_200_bytes_a_nonzero(tmp_path, name):
    path = put(tmp_path, TEXTS[name])
    tracemalloc.start()
    try:
        rows = read_system(path, ALONE).rows
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not (rows != A).nnz and peak < 200 * A.nnz


@pytest.mark.parametrize(
    ("text", "last", "cause"),
    [
        (CSV, "5 6,,7", "2 columns|empty|malformed"),
        (CSV, "5,6,7,5", "4 columns"),
        (CSV, "5,6,#N/A", "malformed"),
        (GERMAN, "5;6;7.5", "both points and commas"),
        (WITH_WORDS, "5,6,7,8", "4 columns"),
        (listed(",{},{},{}"), "4,5,6,7", "4 columns"),
    ],
    ids=lambda value: value[:9],
)
def test_a_late_fault_is_refused_with_its_line(tmp_path, text, last, cause):
    line = text.count("\n") + 1
    with pytest.raises(ValueError, match=f"line {line}: .*({cause})"):
        read_system(put(tmp_path, f"{text}{last}\n"), ALONE)


def test_a_long_square_may_omit_its_zeros(tmp_path):
    dense = A[:400, :400].toarray()
    text = "".join(",".join(str(v or "") for v in row) + "\n" for row in dense.tolist())
    assert np.array_equal(read_system(put(tmp_path, text), ALONE).rows.toarray(), dense)
