"""What may steer a solve beyond what a KSP offers: a driver, and a PC that chooses another."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray
from petsc4py import PETSc

from ..krylov.observer import Ending
from ..krylov.records import Step

CONTROLS, CHOOSER = "fastgmres_controls", "fastgmres_chooser"


@dataclass
class Controls:
    """The attribute CONTROLS of a KSP."""

    wishes: Callable[[], tuple[bool, bool]] | None = None
    """This rank's wishes to stop and to save."""
    on_step: Callable[[Step], None] = lambda step: None
    save: Callable[[], None] = lambda: None
    directions: Iterable[NDArray] | None = None
    setting_up: Callable[[str], AbstractContextManager] = nullcontext
    """Around a set-up that may be long, which it names."""
    seconds_left: Callable[[], float] = lambda: math.inf
    weigh: Callable[[NDArray], NDArray | None] = lambda x: None
    """Shown an x that has passed, it may ask for weights on the residual's rows, and go on."""
    engine: Any = None
    """Set by the solve, for the driver to look into."""

    @contextmanager
    def steering(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Inside the block, fastGMRES finds these on the KSP."""
        ksp.setAttr(CONTROLS, self)
        try:
            yield
        finally:
            ksp.setAttr(CONTROLS, None)


class Chooser(Protocol):
    """The attribute CHOOSER of a PC that picks another, and may change its mind in a solve."""

    pc: PETSc.PC | None
    steering: bool
    """While this holds, its own PC is the identity, so that PETSc's norms are those of b - A x."""
    owes_step: bool
    singular: bool
    """Whether a factorisation has shown A to be so."""

    @property
    def failure(self) -> Ending | None:
        """How the solve must end if there is no preconditioner."""

    def begin(self, outer: PETSc.PC, controls: Controls, transposed: bool) -> None: ...

    def restless(self, products: int, norm: float, tol: float) -> bool: ...

    def move_on(self, ending: Ending, relative: float, make_room: Callable[[], None]) -> bool:
        """Told the residual over b's. False if it has nothing more to try."""

    def end(self) -> None: ...
