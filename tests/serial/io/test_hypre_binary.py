"""hypre's binary IJ files, as its PrintBinary functions lay them out."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp

from fastgmres_mpi.errors import InputError
from fastgmres_mpi.io import read_system, read_vectors
from fastgmres_mpi.io.ranks import ALONE

A = (sp.random(12, 12, 0.3, random_state=0) + sp.identity(12)).astype(np.float32).tocsr()
B = np.arange(12.0) / 4


def write(folder, bounds, index="i8", value="f8", base=0):
    for rank, (first, end) in enumerate(pairwise(bounds)):
        part, limits = A[first:end].tocoo(), [first + base, end - 1 + base]
        sizes = [np.dtype(kind).itemsize for kind in (index, value)]
        header = np.array([1, *sizes, 12, 12, A.nnz, part.nnz, *limits, *limits], "i8")
        rows, columns = (part.row + first + base).astype(index), (part.col + base).astype(index)
        arrays = header, rows, columns, part.data.astype(value)
        (folder / f"A.{rank:05}.bin").write_bytes(b"".join(map(np.ndarray.tobytes, arrays)))
        header = np.array([1, sizes[1], first, end, 12, end - first, 1, 0], "i8")
        data = header.tobytes() + B[first:end].astype(value).tobytes()
        (folder / f"b.{rank:05}.bin").write_bytes(data)


@pytest.mark.parametrize("bounds", [(0, 12), (0, 4, 8, 12), (0, 0, 5, 12)], ids=str)
@pytest.mark.parametrize("kinds", [("i8", "f8", 0), ("i4", "f8", 1), ("i4", "f4", 0)], ids=str)
def test_the_files_of_all_ranks_are_read(tmp_path, bounds, kinds):
    write(tmp_path, bounds, *kinds)
    for suffix in ("", ".00000.bin", f".{len(bounds) - 2:05}.bin"):
        assert not (read_system(f"{tmp_path}/A{suffix}", ALONE).rows != A).nnz
        assert np.array_equal(read_vectors(f"{tmp_path}/b{suffix}", ALONE, 12, 0, 12)[0][:, 0], B)


@pytest.mark.parametrize(
    ("rank", "kept", "cause"),
    [(2, None, "8 of 12 rows"), (1, None, "4 of 12 rows"), (1, -8, "truncated"), (2, 40, "header")],
)
def test_a_file_that_is_missing_or_cut_is_named(tmp_path, rank, kept, cause):
    write(tmp_path, (0, 4, 8, 12))
    path = tmp_path / f"A.{rank:05}.bin"
    path.write_bytes(path.read_bytes()[:kept]) if kept else path.unlink()
    with pytest.raises(InputError, match=cause):
        read_system(tmp_path / "A", ALONE)
