"""Our own preconditioners, one module for each. They know rows, and nothing of PETSc or Krylov."""

from ..sparse.copies.factored import Factored
from ..sparse.copies.jacobi import Jacobi, Unpreconditioned
from .base import Preconditioner
from .multilevel.hierarchy import Hierarchy

PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    "ilu": Factored,
    "jacobi": Jacobi,
    "none": Unpreconditioned,
    "multilevel": Hierarchy,
}
"""By the names that `--pc` takes."""
