"""What a packed copy offers, and what it needs of the preconditioner that it copies."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ...costs import COSTS, Cost
from ...machine.reductions import Reducer
from ...native.storage import noise_of
from ..factors import Factors
from ..halo import Halo
from ..layout import Layout
from ..matrix import PackedMatrix
from ..packed import PackedOperator
from ..rows import CSR, Rows
from ..triangles import Ways

# A copy that errs by more than this share of the largest entry is of another preconditioner.
_MISMATCH = 1e-3


class NotCopied(Exception):
    """A copy can't be made, or would not pay. All ranks raise it together."""

    def __init__(self, reason: str, pays_after: float = math.inf) -> None:
        super().__init__(reason)
        self.pays_after = pays_after
        """The number of products that would justify another try."""


class Original(Protocol):
    """The user's own preconditioner, which is to be copied."""

    reducer: Reducer
    transposed: bool
    horizon: float
    """Products that the copy is expected to serve."""

    @property
    def comm(self) -> Any:
        """For messages of our own."""

    def apply(self, v: NDArray) -> NDArray: ...

    def factors(self) -> Factors | None:
        """Return the factors of this rank's block, if it has any that can be read."""

    def inverses(self) -> CSR | None:
        """Return the block diagonal matrix that goes before them, or after their transpose."""

    def block(self) -> tuple[NDArray | None, Ways]:
        """Return the global rows of those factors, or None if they are the rank's own in order;
        and how other ranks' rows among them are exchanged."""


class Copy(ABC):
    """It is built from the rows of A. Every method is collective."""

    cost: ClassVar[Cost] = COSTS.pack_matrix
    layout: Layout
    original: Original

    @abstractmethod
    def __init__(self, rows: Rows, original: Original) -> None: ...

    @abstractmethod
    def refresh(self, rows: Rows) -> None:
        """Follow new values on the same pattern."""

    @abstractmethod
    def apply(self, v: NDArray, z: NDArray) -> None:
        """z = M^-1 v, for the rank's rows in double precision."""

    @abstractmethod
    def packed(self, matrix: PackedMatrix, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        """Fill `matrix` with A, and put this preconditioner on one side of it."""

    def matches_original(self) -> bool:
        """One comparison covers whatever variant of it we have overlooked."""
        v = noise_of(len(self.layout.place))
        exact = self.original.apply(v)
        ours = v.astype(exact.dtype)
        self.apply(ours, ours)
        size = np.abs(exact).max(initial=0)
        ours -= exact
        error = np.abs(ours).max(initial=0)
        return self.original.reducer.everywhere(bool(error <= _MISMATCH * size < math.inf))
