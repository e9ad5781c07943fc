"""What the method needs to know of a linear system."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..sparse.packed import PackedOperator


class Change(IntEnum):
    """How the operators have changed since the last solve."""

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
    entries: float
    """About how many matrix entries L A R reads on a rank."""
    expensive: bool
    """Whether L A R is itself a solver or a user's model. `entries` may then be a guess."""
    matrix_free: bool
    """Whether a product with A runs the user's own code."""
    strong: bool
    """Whether the preconditioner is known to finish most solves in a few dozen applications."""
    pc_inverts: bool
    """Whether the preconditioner is known to be a factorisation of A itself."""
    linear: bool | None
    """Whether L A R is linear once R may not vary. None if that must be measured."""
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

    def packing_cost(self, horizon: float) -> float | None:
        """Return the cost of `packed`, or None if it would refuse so short a `horizon`."""

    def packed(self, horizon: float) -> PackedOperator | None:
        """Return a single-precision copy of L A R for about `horizon` products, if it has one."""
