"""The registry of the methods that `auto` chooses among. A tie goes to the earlier one."""

from ..proposal import Method
from . import auxiliary_space, direct, multigrid, nodal, one_level, saddle_point

METHODS: dict[str, Method] = {
    "multilevel": multigrid.propose,
    "auxiliary_space": auxiliary_space.propose,
    "ilu": one_level.propose_ilu,
    "jacobi": one_level.propose_jacobi,
    "none": one_level.propose_none,
    "schur": saddle_point.propose,
    "block_ilu": nodal.propose_block_ilu,
    "cpr": nodal.propose_cpr,
    "superlu": direct.propose_superlu,
    "mumps": direct.propose_mumps,
}
"""By the names that `exclude` takes."""
FAMILIES = {"auxiliary_space": "multilevel", "superlu": "direct", "mumps": "direct"}
"""The names by which a result knows some of them. `exclude` takes those too."""
