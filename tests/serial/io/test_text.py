"""Matrix Market, Harwell-Boeing and plain text, as programs and people save them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from io_samples import HARWELL, MARKET, A, B, matrix, refusal, saved, system, vectors
from numpy.testing import assert_array_equal

from fastgmres_mpi import native
from fastgmres_mpi.io.formats import matrix_market
from fastgmres_mpi.native.numbers import parse_lines

SAVINGS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.replace("title", "tïtlé").replace("mm", "µ").encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper": str.upper,
    "lower": str.lower,
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "trailing blanks": lambda text: text.replace("\n", "  \n"),
    "dos end mark": lambda text: text + "\x1a",
    "title": lambda text: "Results of 3 May\n" + text,
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_ways_of_saving_give_the_clean_result(tmp_path, save):
    assert_array_equal(matrix(tmp_path, save(MARKET)), A)
    assert_array_equal(matrix(tmp_path, save(HARWELL)), A)
    assert_array_equal(vectors(tmp_path, save("0.5\n-4\n1.25e3\n")), B[:, None])


@pytest.fixture(params=["numpy", "c"])
def parser(request, monkeypatch):
    monkeypatch.setattr(native, "compiled", request.param == "c")


@pytest.mark.parametrize(
    "line",
    [
        *("2 2 1.25D+02", "2\t2\t+125.", "2 2 12500.0-002", "2,2,125", "2 2 125,0", "2;2;125"),
        *("2.0 2e0 125", "2 2 100\n% more\n", "2 2 125 % why", "2 2 " + "0" * 200 + "125"),
    ],
)
def test_spellings_of_an_entry(tmp_path, parser, line):
    text = MARKET.replace("2 2 125", line)
    if "100" in line:
        text = text.replace("3 3 6", "3 3 7") + "2 2 25\n"
    assert_array_equal(matrix(tmp_path, text), A)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *((f"2 2 {word}", "malformed") for word in ("1.2.5", "12x", "1e", "1-2", ".", "1_0", "-")),
        ("2 2 1\0", "malformed"),
        ("2 2 nan", "not a finite"),
        ("2 2 1e999", "too large"),
        ("2 2 1,250", "ambiguous"),
        ("2 2.5", "incomplete"),
        ("2 2 125 1", "has 4"),
        ("2 2.5 1", "whole number"),
        ("2 4 125", "column index 4 is out of the range"),
        ("0 2 125", "counts from 1"),
        ("4294967298 2 125", "out of the range"),
    ],
)
def test_a_bad_entry_is_refused_with_its_line(tmp_path, parser, line, cause):
    message = refusal(matrix, tmp_path, MARKET.replace("2 2 125", line))
    assert cause in message
    assert message.startswith(", line 6: ")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MARKET.replace("3 3 6", "3 3 7"), "truncated: it has 6 of the 7"),
        (MARKET.replace("3 3 6", "3 3 5"), "overlong"),
        (MARKET.replace("3 3 6", "3 4 6"), "not square"),
        (MARKET.replace("3 3 6", f"{10**15} {10**15} 6"), "line 3: too large"),
        (MARKET.replace("general", "symmetric"), "both sides of the diagonal"),
        (MARKET.replace("general", "banded"), "unknown symmetry"),
        (MARKET.replace("2.5", "1e308").replace("1 3 -1", "1 1 1e308"), "add up"),
        ("3 3 4\n1 1 2.5\n2 2 1\n3 1 7\n3 3 1\n", "may be symmetric"),
        (HARWELL[:-60], "truncated"),
        (HARWELL[:-2], "truncated"),
        (HARWELL + "1.0\n", "line 12: overlong"),
        (HARWELL.replace("132123", "132124"), "line 7: index 4 is out of the range"),
        (HARWELL.replace("1  3  4  7", "1  4  3  7"), "pointers must rise"),
        (HARWELL.replace("RUA", "RUE"), "elemental"),
        (HARWELL.replace("0.70000D+01", "          7"), "ambiguous"),
        ("", "empty"),
        ("<html>Not found</html>", "web page"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_files_are_refused(tmp_path, text, cause):
    assert cause in refusal(matrix, tmp_path, text)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
def test_every_kind_that_scipy_writes(tmp_path, parser, monkeypatch, symmetry, form):
    monkeypatch.setattr(matrix_market, "BLOCK", 40)
    rng = np.random.default_rng(1)
    whole, imaginary = rng.integers(-9, 9, (2, 5, 5))
    for m in (whole, whole / 8, whole + 1j * imaginary):
        # Hermitian files are complex, and SciPy 1.10 writes complex skew arrays wrongly.
        if symmetry != ("skew-symmetric" if np.iscomplexobj(m) else "hermitian"):
            mirrors = {"symmetric": m.T, "skew-symmetric": -m.T, "hermitian": m.conj().T}
            m = m + mirrors.get(symmetry, 0)
            data = saved(scipy.io.mmwrite, form(m), symmetry=symmetry)
            assert_array_equal(matrix(tmp_path, data), m)


def test_harwell_boeing_vectors_and_scale_factor(tmp_path):
    found = system(tmp_path, HARWELL)
    assert_array_equal(found.b[:, 0], B)
    assert_array_equal(found.x0[:, 0], [1, 2, 3])
    assert_array_equal(vectors(tmp_path, HARWELL, role="x0"), found.x0)


def test_harwell_boeing_as_scipy_writes_it(tmp_path):
    expected = scipy.sparse.csc_matrix(np.random.default_rng(2).standard_normal((12, 12)))
    scipy.io.hb_write(str(tmp_path / "A.rua"), expected)
    assert_array_equal(matrix(tmp_path, (tmp_path / "A.rua").read_bytes()), expected.toarray())


@pytest.mark.parametrize(("indices", "reals"), [(2, 0), (2, 1), (2, 2), (0, 1)])
def test_the_c_parser_agrees_with_its_twin(monkeypatch, indices, reals):
    rng = np.random.default_rng(3)
    outcomes = set()
    for _ in range(500):
        values = rng.standard_normal((6, reals)) * 10.0 ** rng.integers(-9, 9, (6, reals))
        rows = [[*rng.integers(1, 999, indices).tolist(), *row] for row in values.tolist()]
        text = "\n".join(" ".join(map(str, row)) for row in rows)
        at = rng.integers(len(text))
        text = text[:at] + rng.choice(list("1 .-+eED\t\r\nx/:")) + text[at + rng.integers(2) :]
        found = []
        for compiled in (True, False):
            monkeypatch.setattr(native, "compiled", compiled)
            arrays = parse_lines(text.encode(), (999, 999)[:indices], reals)
            found.append(arrays and [array.tolist() for array in arrays])
        assert found[0] == found[1], text
        outcomes.add(found[0] is None)
    assert outcomes == {True, False}


def test_the_c_parser_rounds_as_python_does():
    rng = np.random.default_rng(4)
    values = (rng.standard_normal(20000) * 10.0 ** rng.integers(-30, 30, 20000)).tolist()
    words = [form.format(value) for value in values for form in ("{!r}", "{:.18e}", "{:.22f}")]
    ties = [2**53 + 1 + 2 * i for i in range(50)] + [2**63 + 1024 + i for i in (-1, 0, 1)]
    words += [*map(str, ties), "-0.0", "5e-324", "1e-400", "1.7976931348623157e308", "0" * 30 + "7"]
    found = parse_lines("\n".join(words).encode(), (), 1)[1]
    assert found.tobytes() == np.array([float(word) for word in words]).tobytes()


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -4 1250",
        "0.5, -4, 1250,\n",
        "0,5;-4;1250\n",
        "0,5 -4 1250\n",
        "0,5\n-4\n1250\n",
        '"0,5"\n"-4,0"\n"1250,0"\n',
        "# made today\nload (N)\n5D-1\n\n\u22124 # odd\n1250\n",
        "sep=;\nb;\n0,500;\n-4,000;\n1250,000;\n;\n",
        ",0\n0,0.5\n1,-4.0\n2,1250.0\n",
        "name,load,unit\ntop,0.5,kN\nmiddle,-4,\nfoot,1250,kN\n",
        '"","x"\n"1",0.5\n"2",-4\n"3",1250\n',
        "Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n0.5\nProcess [1]\n-4.\n1250.\n",
        "%%MatrixMarket matrix coordinate real general\n1 3 3\n1 3 1250\n1 1 .5\n1 2 -4\n",
    ],
)
def test_spellings_of_a_vector(tmp_path, text):
    assert_array_equal(vectors(tmp_path, text), B[:, None])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("b1,b2\n5,2\n3,4\n", [[5, 2], [3, 4]]),
        ("5,-2\n3,4\n", [[5, -2], [3, 4]]),
        ("1,5\t2\n3\t4,5\n", [[1.5, 2], [3, 4.5]]),
        ("1 + 2i\n3 - 4e-1i\n", [[1 + 2j], [3 - 0.4j]]),
        (" (1.0+2.0j)\n (0-4j)\n", [[1 + 2j], [-4j]]),
        ("( 1.0, -2.0)\n(3.0D0,4.0)\n", [[1 - 2j], [3 + 4j]]),
    ],
)
def test_columns_and_complex_values(tmp_path, text, expected):
    assert_array_equal(vectors(tmp_path, text, n=2), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5\n3,5\n", "line 1: '1,5' is ambiguous"),
        ("1\n2\n3,000\n", "line 3: '3,000' is ambiguous"),
        ('1.5\n2\n"3,000"\n', "line 3: '3,000' is ambiguous"),
        ("1\n2\n3 000\n", "line 3: 2 columns"),
        ("1\xa0000\n2\xa0000\n3\xa0000\n", "line 1: malformed"),
        ("1;2\n;4\n5;6\n", "line 2: a cell is empty"),
        ("NaN\n1\n2\n3\n", "line 1: 'NaN' is not a finite"),
        ("#N/A\n1\n2\n3\n", "line 1: malformed"),
        ("1.5x\n1\n2\n3\n", "line 1: malformed"),
        ("1.5abc\n1\n2\n3\n", "line 1: malformed"),
        ("~1.5\n1\n2\n3\n", "line 1: malformed"),
        (",0.5\n1,2\n3,4\n", "line 1: a cell is empty"),
        ("1.5,2\n3,4\n5,lost\n", "line 3: malformed"),
        ("about 1\n2\n3\n", "needs 3 rows; skipped the heading 'about 1'"),
        ("1\n2\n", "has 2 values, but the matrix needs 3"),
        (MARKET, "not a vector"),
    ],
)
def test_bad_vectors_are_refused(tmp_path, text, cause):
    assert cause in refusal(vectors, tmp_path, text)
