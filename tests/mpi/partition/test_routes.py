"""Messages between neighbours, from C, from Python, and between a rank of each kind."""

import numpy as np
import pytest
import scipy.sparse as sp
from systems import WORLD

from fastgmres_mpi import native
from fastgmres_mpi.machine.comms import private
from fastgmres_mpi.sparse.halo import Routes

RANGES = np.array([0, *np.cumsum([0 if rank == 1 else 50 for rank in range(WORLD.size)])])
N, OWN = RANGES[-1], slice(*RANGES[WORLD.rank : WORLD.rank + 2])


def ghosts_of(rank):
    return np.unique(np.random.default_rng(rank).integers(0, N, 30))


@pytest.fixture(params=["c", "python", "mixed"])
def routes(request, monkeypatch):
    in_c = {"c": True, "python": False, "mixed": WORLD.rank % 2 == 0}[request.param]
    monkeypatch.setattr(native, "compiled", in_c)
    return Routes(private(WORLD), ghosts_of(WORLD.rank), RANGES, terms=[1, WORLD.rank])


@pytest.mark.parametrize("dtype", [bool, np.int16, np.float32, np.int64, np.complex128])
@pytest.mark.parametrize("shape", [(), (3,), (2, 2)])
def test_values_reach_their_users_and_their_owners(routes, dtype, shape):
    whole = np.random.default_rng(0).integers(0, 3, (N, *shape)).astype(dtype, order="F")
    fetched = routes.ghost_values(whole[OWN])
    assert np.array_equal(fetched, whole[ghosts_of(WORLD.rank)])
    assert np.array_equal(routes.at_owners(fetched), whole[OWN][routes.send_rows])
    assert routes.totals == [WORLD.size, sum(range(WORLD.size))]


def test_rows_of_any_length_reach_them_too(routes):
    A = sp.random(N, 20, 0.1, "csr", random_state=0)
    own, wanted = A[OWN], A[ghosts_of(WORLD.rank)]
    fetched = routes.rows_to_users(own.indptr, own.indices, own.data)
    for found, M in ((fetched, wanted), (routes.rows_to_owners(*fetched), own[routes.send_rows])):
        expected = np.diff(M.indptr), M.indices, M.data
        assert all(map(np.array_equal, found, expected))
