"""How a driver steers a solve, beyond what a KSP offers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from numpy.typing import NDArray
from petsc4py import PETSc

from ..convergence.check import ConvergenceCheck
from ..krylov.records import Step

CONTROLS = "fastgmres_controls"


@dataclass
class Controls:
    """The attribute CONTROLS of a KSP."""

    requests: Callable[[], tuple[bool, bool]] | None = None
    """Returns whether this rank wants to stop, and whether it wants to save."""
    on_step: Callable[[Step], None] = lambda step: None
    save: Callable[[], None] = lambda: None
    directions: Iterable[NDArray] | None = None
    check: ConvergenceCheck | None = None
    """In place of the one that the KSP would make for itself."""
    auxiliary: bool = False
    """Whether the solve only serves the last one, and must leave the preconditioner alone."""

    @contextmanager
    def steering(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Inside the block, fastGMRES finds these on the KSP."""
        ksp.setAttr(CONTROLS, self)
        try:
            yield
        finally:
            ksp.setAttr(CONTROLS, None)
