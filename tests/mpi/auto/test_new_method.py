"""A method joins `auto` with no change to any other."""

import new_method
import numpy as np
import scipy.sparse as sp
import systems as s
from systems import WORLD, norm, random

from fastgmres_mpi import solve
from fastgmres_mpi.auto.methods import METHODS


def test_one_file_and_one_line_add_a_method(monkeypatch):
    n = 24**3
    A = sp.kron(s.cube(24), [[1, 0], [0.3, 0.01]]) + sp.kron(sp.identity(n), [[0, 0], [0, 1]])
    b, fields = random(2 * n), np.arange(2 * n) % 2
    monkeypatch.setitem(METHODS, "two_stage", new_method.propose)

    result = solve(A, b, fields=fields, comm=WORLD)
    assert result.recipe == {"version": 1} | new_method.RECIPE and result.matvecs < 25
    assert norm(b - A @ result.x) <= 1e-6 * norm(b)
    assert solve(A, b, fields=fields, exclude="two_stage", comm=WORLD).pc != result.pc
    assert solve(s.cube(24), b[:n], comm=WORLD).recipe != result.recipe
