"""What every preconditioner offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..sparse.halo import Halo
from ..sparse.packed import PackedOperator
from ..sparse.rows import Rows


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
    work: float
    """Stored entries that one application reads on this rank."""
    nbytes: int
    """Held on this rank."""

    @abstractmethod
    def refresh(self, rows: Rows) -> None:
        """Follow new values on the same pattern."""

    @abstractmethod
    def apply(self, v: NDArray, z: NDArray) -> None:
        """z = M^-1 v, for the rank's rows in double precision."""


@dataclass(frozen=True)
class Original:
    """The user's own preconditioner, which a Packable is to stand in for."""

    apply: Callable[[NDArray], NDArray]
    reducer: Reducer
    horizon: float
    """Products that the copy is expected to serve."""


class Packable(Preconditioner):
    """A copy of one of PETSc's preconditioners, for packed inner solves."""

    pays_after: ClassVar[int]
    """Products in which packing repays itself."""
    from_pmat: ClassVar[bool] = False
    """Whether its rows are those of the KSP's second matrix, and not the operator's."""

    @abstractmethod
    def __init__(self, rows: Rows, original: Original) -> None: ...

    @abstractmethod
    def packed(self, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        """A with this preconditioner on one side."""
