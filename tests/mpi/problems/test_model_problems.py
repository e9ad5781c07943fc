"""Model problems, built rank by rank."""

import pytest
import scipy.sparse as sp
from commands import model_matrix

from fastgmres_mpi import problems
from fastgmres_mpi.errors import InputError


@pytest.mark.parametrize("spec", ["oseen:1", "oseen(7)", "convdiff3d:5"])
def test_the_ranks_rows_make_up_the_matrix(spec, comm):
    system = problems.build(spec, comm)
    whole = model_matrix(spec.replace("(", ":").rstrip(")"))
    parts = comm.allgather(system.rows)
    assert (sp.vstack(parts) != whole).nnz == 0
    assert system.start == sum(part.shape[0] for part in parts[: comm.rank])
    assert (system.n, system.nnz) == (whole.shape[0], whole.nnz)


@pytest.mark.parametrize("size", ["", "0", "-3", "2.5", "ten", "²", "9" * 5000, "1000000"])
def test_absurd_sizes_are_refused(size, comm):
    with pytest.raises(InputError, match="grid"):
        problems.build(f"convdiff3d:{size}", comm)
