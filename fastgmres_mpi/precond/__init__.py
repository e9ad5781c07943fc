"""Our own preconditioners, one module for each. They know rows, and nothing of PETSc or Krylov."""

from .base import Preconditioner
from .factored import Factored
from .jacobi import Jacobi, Unpreconditioned
from .multilevel.hierarchy import Hierarchy

PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    "ilu": Factored,
    "jacobi": Jacobi,
    "none": Unpreconditioned,
    "multilevel": Hierarchy,
}
"""By the names that `--pc` takes."""
