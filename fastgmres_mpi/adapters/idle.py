"""Notices a time loop that stands still, because each guess passes the test as it is."""

from collections.abc import Callable

from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.reductions import Reducer
from ..notes import Cause, Note
from ..petsc.vectors import is_plain, local

# So many solves in a row must have taken no step.
_SEVERAL = 3
_SAMPLES = 251


class IdleSolves:
    """It compares b with the last one that took a step.

    A loop that stands still makes the same b again and again, and yet that b was never solved for.
    """

    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer
        self._solved_for: bytes | None = None
        self._count = 0

    def record(self, b: PETSc.Vec, was_idle: Callable[[], bool]) -> bool:
        """Collective. Return True once, after the solve that calls for a warning."""
        if self._count >= _SEVERAL:
            return False
        entries = b.getArray(readonly=True) if is_plain(b) else local(b)
        if not was_idle():
            self.note_solved(entries)
        elif not self._reducer.everywhere(_fingerprint(entries) == self._solved_for):
            self._count += 1
        return self._count == _SEVERAL

    def note_solved(self, b: NDArray) -> None:
        """A solve for these entries has taken a step."""
        if self._count < _SEVERAL:
            self._solved_for, self._count = _fingerprint(b), 0

    @staticmethod
    def note(ksp: PETSc.KSP, by_driver: bool) -> Note:
        dash = f"-{ksp.getOptionsPrefix() or ''}ksp_"
        remedy = (
            f"lower {dash}rtol and {dash}atol, or set {dash}converged_use_initial_residual_norm"
        )
        if by_driver:
            remedy = "lower rtol and atol, or leave them out so that the solver aims at the error"
        return Note(Cause.IDLE, (_SEVERAL, remedy))


def _fingerprint(b: NDArray) -> bytes:
    """A sample tells two right-hand sides apart, and their sum does so where they are sparse."""
    return b[:: len(b) // _SAMPLES | 1].tobytes() + b.sum().tobytes()
