"""Any recipe on any matrix gives a true result or one clear error, on all ranks alike."""

import json
import os

import coupled_systems as c
import nodal_systems
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from systems import WORLD, norm, random

from fastgmres_mpi import InputError, Solver

CASES = int(os.environ.get("FASTGMRES_RANDOM_CASES", 40))
MATRICES = [
    s.convection(24),
    s.shuffled(s.poisson(24)),
    s.grid_laplacian(20),
    s.flow(10),
    c.stokes(2).A,
    c.control(4).A,
    nodal_systems.reservoir(6, wells=2).by_field().A,
    c.beam(2, 5).A,
    s.laplacian(2),
    sp.identity(30, format="csr"),
]


def random_recipe(rng, depth):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def part():
        return random_recipe(rng, depth - 1)

    if not depth:
        if rng.random() < 0.25:
            return {"type": "petsc", "pc": pick("sor", "asm", "bjacobi", "pbjacobi", "icc")}
        one_level = "none", "jacobi", "ilu", "block_ilu", "gauss_seidel"
        return {"type": pick(*one_level, "multilevel", "schur", "cpr", "direct")}
    groups = pick([[0], [1]], [["primal", "diagonal"], ["dual"]], [[1, 0]])
    return pick(
        {"type": "multilevel", pick("smoother", "coarse"): part(), "coarse_rows": pick(5, 100)},
        {"type": "schur", pick("primal", "dual", "dual_mass"): part()},
        {"type": pick("sum", "product"), "parts": [part(), part()]},
        {"type": "sum", "parts": [part(), {"type": "coarse_correction", "solver": part()}]},
        {"type": "fields", "groups": groups, "parts": [part() for _ in groups], "form": "upper"},
        {"type": "shifted", "shift": 0.1, "solver": part()},
        {"type": pick("reordered", "decoupled"), "solver": part()},
        {"type": "cpr", pick("pressure", "smoother"): part()},
    )


@pytest.mark.parametrize("seed", range(CASES))
def test_a_random_recipe(seed):
    rng = np.random.default_rng(seed)
    A, recipe = MATRICES[seed % len(MATRICES)], random_recipe(rng, rng.integers(1, 3))
    n = A.shape[0]
    counts = [n] + [0] * (WORLD.size - 1) if rng.random() < 0.2 else None
    mat = s.to_mat(A, counts=counts)
    fields = np.arange(*mat.getOwnershipRange()) % 2 if "[0]" in json.dumps(recipe) else None
    outcomes = []
    try:
        with Solver(mat, pc=recipe, fields=fields, max_it=30, rtol=1e-6) as solver:
            for factor in (1, 2):
                transpose = factor == 2 and "sor" not in json.dumps(recipe)  # which has none
                M = factor * (A.T if transpose else A)
                mat.scale(factor)
                result = solver.solve(b := M @ random(n), transpose=transpose)
                assert not result.converged or norm(b - M @ result.x) <= 1.001e-6 * norm(b)
                outcomes.append((result.reason, json.dumps(result.recipe)))
    except InputError as error:
        outcomes.append(str(error))
    assert WORLD.bcast(outcomes) == outcomes
    mat.destroy()
