"""What the method needs to know of a linear system."""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..sparse.packed import PackedOperator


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
    strong: bool
    """Whether the preconditioner is known to finish most solves in a few dozen applications."""

    def residual(self, x: NDArray | None, r: NDArray) -> None:
        """r = L (b - A x), where None stands for zero."""

    def apply(self, z: NDArray, w: NDArray) -> None:
        """w = L A z"""

    def precondition(self, y: NDArray, z: NDArray) -> None:
        """z = R y"""

    def apply_preconditioned(self, y: NDArray, w: NDArray) -> None:
        """w = L A R y"""

    def let_vary(self, allowed: bool) -> None:
        """Whether R may differ from one application to the next. At first it may not."""

    def phase(self, name: str) -> AbstractContextManager:
        """Marks a stretch of work for a profiler."""

    def packing_cost(self) -> float:
        """Products in which `packed` would repay itself: infinite if it can't be made."""

    def packed(self, horizon: float) -> PackedOperator | None:
        """A cheap copy of L A R, if one can be made that repays itself in `horizon` products."""
