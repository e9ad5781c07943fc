"""Our own preconditioners, one module for each. They know rows, and nothing of PETSc or Krylov."""

from .base import Packable
from .ilu import ILU
from .jacobi import Jacobi, Unpreconditioned

PRECONDITIONERS: dict[str, type[Packable]] = {
    "ilu": ILU,
    "jacobi": Jacobi,
    "none": Unpreconditioned,
}
"""By the names that `--pc` takes, in the order in which `auto` tries them."""
