"""How the command line watches, stops, saves and resumes a solve."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from ..krylov.records import Step


@dataclass(frozen=True)
class Snapshot:
    """What a solve needs in order to go on later. Arrays hold this rank's rows."""

    x: NDArray
    pc: str
    """The preconditioner in use, as `--pc` spells it."""
    deflation_count: int
    deflation: Iterable[NDArray]
    """Read once and in order, on all ranks together. Each array may overwrite the last."""
    error_estimate: float | None = None
    """Of x, once a solve that aims at the error has reached its aim."""

    def mapped(self, move: Callable[[NDArray], NDArray]) -> "Snapshot":
        """Return it with its rows in another order."""
        return replace(self, x=move(self.x), deflation=map(move, self.deflation))


class Hooks:
    """Does nothing; a subclass overrides what it needs."""

    def wants_stop(self) -> bool:
        """Asked before each reduction. If one rank says yes, all stop at the same step."""
        return False

    def wants_save(self) -> bool:
        """Asked likewise. If one rank says yes, `save` follows the outer step."""
        return False

    def seconds_left(self) -> float:
        """Asked before a set-up that nothing can interrupt. It is -inf after a signal to stop."""
        return math.inf

    def setting_up(self, title: str) -> AbstractContextManager:
        """Entered on all ranks, around a set-up that may be long."""
        return nullcontext()

    def save(self, snapshot: Snapshot) -> None:
        """Collective. Also called at the end of the solve if `saves` is true."""

    def progress(self, step: Step, relative_residual: float) -> None:
        """Called on all ranks after each outer step."""

    saves = False
