"""Complex systems, which a real PETSc solves in a real form."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from scipy.sparse.linalg import aslinearoperator
from systems import norm

from fastgmres_mpi import Solver, solve

RNG = np.random.default_rng(0)
A = sp.csr_matrix(systems.convection(30).real)
B = RNG.standard_normal((900, 5)) + 1j * RNG.standard_normal((900, 5))
MATRICES = {
    "real": A,
    "shifted": A - (0.2 - 0.1j) * sp.identity(900),
    "imaginary": 1j * A,
    "one entry": A + sp.diags(1j * (np.arange(900) == 899)),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
@pytest.mark.parametrize("transpose", [False, True])
def test_each_column_has_its_own_true_residual(comm, matrix, transpose):
    with Solver(matrix, rtol=1e-5, exclude="direct", comm=comm) as solver:
        result = solver.solve(B, np.full(900, 0.1j), transpose)
    R = B - (matrix.T if transpose else matrix) @ result.x
    reported = [each.relative_residual for each in result.solves]
    assert np.allclose(reported, np.linalg.norm(R, axis=0) / np.linalg.norm(B, axis=0), rtol=1e-3)
    assert result.converged and max(reported) <= 1e-5
    is_in_real_form = not systems.COMPLEX and matrix is not A
    assert any("complex PETSc is faster" in note for note in result.pc_notes) == is_in_real_form


def test_atol_bounds_both_parts_together(comm):
    for atol in np.logspace(-3, -2, 6):
        result = solve(A, B[:, 0], rtol=0, atol=atol, pc="jacobi", comm=comm)
        assert norm(B[:, 0] - A @ result.x) <= atol


def test_a_guess_that_solves_it_takes_no_step(comm):
    for matrix in (A, MATRICES["shifted"]):
        x = np.linalg.solve(matrix.toarray(), B)
        assert solve(matrix, B, x, rtol=1e-8, pc="ilu", comm=comm).outer_iterations == 0


def test_a_sweep_may_turn_complex_and_real_again(comm):
    with Solver(A, rtol=1e-9, comm=comm) as solver:
        for frequency in (0, 0.1, 0.2, 0):
            solver.update(matrix := A + 1j * frequency * sp.identity(900))
            assert norm(B.real - matrix @ solver.solve(B.real).x) <= 1e-9 * norm(B.real)


def test_hints_go_along_or_are_named(comm):
    matrix = MATRICES["shifted"]
    hints = {"fields": np.arange(900) % 2, "block_size": 2, "near_nullspace": np.ones(900)}
    result = solve(matrix, B[:, 0], comm=comm, coordinates=RNG.random((450, 2)), **hints)
    assert norm(B[:, 0] - matrix @ result.x) <= 1e-6 * norm(B[:, 0])
    assert systems.COMPLEX or any("coordinates was not used" in n for n in result.pc_notes)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_complex_linear_operator(transpose):
    matrix = A + 0.3j * sp.identity(900)
    with Solver(aslinearoperator(matrix), rtol=1e-8) as solver:
        x = solver.solve(B[:, 0], transpose=transpose).x
    assert norm(B[:, 0] - (matrix.T if transpose else matrix) @ x) <= 1e-8 * norm(B[:, 0])
