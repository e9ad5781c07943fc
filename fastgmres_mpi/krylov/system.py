"""What the method needs to know of a linear system."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..sparse.packed import PackedOperator


class Change(IntEnum):
    """Of the operators, since the last solve."""

    NONE = 0
    VALUES = 1
    ALL = 2


class Maps(NamedTuple):
    """The methods of a System by the same names, as addresses of Maps for the C code."""

    precondition: int
    apply: int
    apply_preconditioned: int


class System(Protocol):
    """L A x = L b, solved as x = R y. Either preconditioner may be the identity.

    Arrays hold this rank's rows. Every method is collective.
    """

    size: int
    first: int
    """The global index of this rank's first row."""
    length: int
    dtype: np.dtype
    products: int
    compiled: bool
    """Whether every rank has the C kernels. What all compute alike must use them only then."""
    strong: bool
    """Whether the preconditioner is known to finish most solves in a few dozen applications."""
    chosen: bool
    """Whether it was chosen by a PC that may choose again."""
    entries: float
    """About how many L A R reads, for each row."""
    dear: bool
    """Whether that is only a guess, for L A R is itself a solver or a user's model."""
    preconditioned: bool
    on_left: bool
    """Whether L is a preconditioner, and R is none."""
    maps: Maps | None

    def residual(self, x: NDArray | None, r: NDArray) -> None:
        """r = L (b - A x), where None stands for zero."""

    def apply(self, z: NDArray, w: NDArray) -> None:
        """w = L A z"""

    def precondition(self, y: NDArray, z: NDArray) -> None:
        """z = R y"""

    def apply_preconditioned(self, y: NDArray, w: NDArray) -> None:
        """w = L A R y"""

    def call(self, function: Callable[..., int], *arguments: object) -> None:
        """Run C code that uses `maps`, and raise the error that it returns."""

    def let_vary(self, allowed: bool) -> None:
        """Whether R may differ from one application to the next. At first it may not."""

    def phase(self, name: str) -> AbstractContextManager:
        """Marks a stretch of work for a profiler."""

    def packing_cost(self) -> float:
        """Of `packed`, as a price: infinite if it can't be made, and zero if it is at hand."""

    def packed(self, horizon: float) -> PackedOperator | None:
        """A cheap copy of L A R, if one can be made that repays itself in `horizon` products."""
