"""What every preconditioner offers."""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..sparse.factors import Factors
from ..sparse.halo import Halo
from ..sparse.layout import Layout
from ..sparse.matrix import PackedMatrix
from ..sparse.packed import PackedOperator
from ..sparse.rows import Rows

# Of the largest entry: a copy that errs by more on a random vector is of something else.
_ALIKE = 1e-3


class Unfit(Exception):
    """A set-up can't be done, or won't pay, for the reason given. All ranks raise it together."""

    def __init__(self, reason: str, pays_after: float = math.inf) -> None:
        super().__init__(reason)
        self.pays_after = pays_after
        """Products that would justify another try."""


class NotFinite(Unfit):
    """No other preconditioner would do better."""


class Preconditioner(ABC):
    """M^-1 for one matrix. The constructor sets it up from rows. Every method is collective."""

    petsc_types: ClassVar[tuple[str, ...]]
    """The PC types that stand for it: the first on one rank, the last on several.

    A dotted name is that of a Python PC.
    """
    nbytes: int
    """Held on this rank."""

    @abstractmethod
    def refresh(self, rows: Rows) -> None:
        """Follow new values on the same pattern."""

    @abstractmethod
    def apply(self, v: NDArray, z: NDArray) -> None:
        """z = M^-1 v, for the rank's rows in double precision."""


class Original(Protocol):
    """The user's own preconditioner, which a Packable is to stand in for."""

    reducer: Reducer
    horizon: float
    """Products that the copy is expected to serve."""

    @property
    def comm(self) -> Any:
        """For messages of our own."""

    def apply(self, v: NDArray) -> NDArray: ...

    def factors(self) -> Factors | None:
        """Of this rank's block, if it has any that can be read."""

    def block(self) -> tuple[NDArray | None, bool]:
        """The global rows of those factors, unless they are the rank's own in order; and whether
        the solution in other ranks' rows is added to theirs."""


@cache
def _noise() -> NDArray:
    return np.random.default_rng(0).standard_normal(4099)


class Packable(Preconditioner):
    """A copy of one of PETSc's preconditioners, for packed inner solves. Its rows are A's."""

    cost: ClassVar[int]
    """Nanoseconds to pack an entry of A or of this, as in `krylov/prices.py`."""
    layout: Layout
    original: Original

    @abstractmethod
    def __init__(self, rows: Rows, original: Original) -> None: ...

    @abstractmethod
    def packed(self, matrix: PackedMatrix, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        """Fills `matrix` with A, and puts this preconditioner on one side of it."""

    def matches_original(self) -> bool:
        """One comparison covers whatever variant of it we have overlooked."""
        v = np.resize(_noise(), len(self.layout.place))
        exact = self.original.apply(v)
        ours = v.astype(exact.dtype)
        self.apply(ours, ours)
        size = np.abs(exact).max(initial=0)
        ours -= exact
        error = np.abs(ours).max(initial=0)
        return self.original.reducer.everywhere(bool(error <= _ALIKE * size < math.inf))

    def free(self) -> None:
        """What MPI holds for it."""
