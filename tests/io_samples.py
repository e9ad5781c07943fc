"""One small system, and files that hold it, made without the package's own writers."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import read_system, read_vectors
from fastgmres_mpi.io.ranks import ALONE

FORMATS = Path(__file__).resolve().parents[2] / "shared" / "formats"
needs_shared = pytest.mark.skipif(not FORMATS.is_dir(), reason="../shared/formats is missing")

A = np.array([[2.5, 0, -1], [0, 125, 0.25], [7, 0, -3e-7]])
B = np.array([0.5, -4, 1250])
MARKET = """\
%%MatrixMarket matrix coordinate real general
% a comment
3 3 6
1 1 2.5
1 3 -1
2 2 125
2 3 0.25
3 1 7
3 3 -3e-7
"""
HARWELL = """\
A title                                                                 KEY
             7             1             1             2             2
RUA                        3             3             6             0
(4I3)           (6I1)           (3D12.5)            (1P,3E12.4)
FGN                        1             0
  1  3  4  7
132123
 0.25000D+01 0.70000D+01 0.12500D 03
-0.10000D+01 0.25000D+00-0.30000-006
  5.0000E-01 -4.0000E+00  12500.0000
  1.0000E+00  2.0000E+00  3.0000E+00
"""


def saved(save, *args, **kwargs):
    stream = BytesIO()
    save(stream, *args, **kwargs)
    return stream.getvalue()


def petsc_bytes(matrix, *vectors, index=">i4", scalar=">f8"):
    parts = []
    if matrix is not None:
        csr = scipy.sparse.csr_matrix(matrix)
        integers = [1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices]
        parts += [np.array(integers, index), csr.data.astype(scalar)]
    for vector in vectors:
        parts += [np.array([1211214, len(vector)], index), np.array(vector, scalar)]
    return b"".join(part.tobytes() for part in parts)


def random_values(rng, shape, is_complex):
    """With all their digits, over the whole range of exponents."""
    values = rng.standard_normal(shape) * 10.0 ** rng.integers(-300, 300, shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def put(folder, data, name="file"):
    path = folder / name
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def system(folder, data, **options):
    return read_system(put(folder, data), ALONE, **options)


def matrix(folder, data, **options):
    return system(folder, data, **options).rows.toarray()


def vectors(folder, data, n=3, **options):
    return read_vectors(put(folder, data), ALONE, n, 0, n, **options)[0]


def refusal(reader, folder, data, **options):
    """The message, after the file's name with which it must start."""
    with pytest.raises(InputError) as caught:
        reader(folder, data, **options)
    message = str(caught.value)
    assert message.startswith(str(folder / "file"))
    assert "\n" not in message
    return message.removeprefix(str(folder / "file"))
