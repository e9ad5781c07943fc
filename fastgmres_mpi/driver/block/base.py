"""What the block solvers share."""

import copy
from abc import ABC, abstractmethod
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import NDArray
from petsc4py import PETSc

from ...convergence.check import ConvergenceCheck, Criterion
from ...krylov.records import Step
from ...machine.reductions import Reducer
from ...notes import Note
from ...precond.base import Preconditioner
from ..history import plain_steps


class Column(NamedTuple):
    """One that has converged."""

    x: NDArray
    """This rank's rows."""
    b_norm: float
    norms: list[float]
    """Of its residual: at the start, and then after each step."""
    products: int
    backward_error: float | None
    error_estimate: float | None
    notes: tuple[Note, ...] = ()

    def fields(self, seconds: float) -> dict[str, Any]:
        """Return what its result has of its own."""
        history = [norm / self.b_norm for norm in self.norms]
        steps: partial[list[Step]] = partial(plain_steps, self.norms, seconds)
        return {
            "x": self.x,
            "relative_residual": history[-1],
            "history": history,
            "history_corrected": [],
            "steps": steps,
            "solves": [],
            "outer_iterations": len(history) - 1,
            "matvecs": self.products,
            "seconds": seconds,
            "backward_error": self.backward_error,
            "error_estimate": self.error_estimate,
        }


class BlockSolver(ABC):
    """It serves while A and the preconditioner M are as they were in the solve that `check` judged.

    Every method is collective. Making one costs nothing until it solves.
    """

    least: int
    most: int
    """The columns that it takes at once."""

    def __init__(self, M: Preconditioner, check: ConvergenceCheck) -> None:
        system = check.system
        self.M = M
        self.tolerances = system.tolerances
        self.reducer = Reducer(system.A.reducer.comm)
        self._entries: PETSc.Mat = system.A.entries
        self._transposed, self._order = system.A.transposed, system.order
        self._known = copy.copy(system.known)
        self._held = ExitStack()

    @abstractmethod
    def solve(self, B: NDArray, X0: NDArray | None, criteria: Criterion) -> list[Column | None]:
        """B and the guesses have this rank's rows of a column in each of their rows."""

    def free(self) -> None:
        self._held.close()
