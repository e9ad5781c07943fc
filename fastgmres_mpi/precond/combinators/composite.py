"""What all combinators share: the transpose, the refresh and the freeing."""

from abc import abstractmethod

from petsc4py import PETSc

from ...facts.record import Facts
from ...petsc.algebra import Owner
from ..base import Maker, Preconditioner


class Composite(Preconditioner):
    """A subclass says in `_build` which part goes on which matrix, and applies them in `_solve`.

    `_build` runs again for new values. A part that it asks for again is refreshed, and one that it
    no longer asks for is freed.
    """

    def __init__(self) -> None:
        self._own = Owner()
        """Of PETSc objects that last until the next values."""
        self._lasting = Owner()
        """Of those that depend only on the pattern."""
        self._parts: dict[tuple, Preconditioner] = {}

    def set_up(self, P: PETSc.Mat) -> None:
        self._own.free()
        self.children = []
        self.facts = self.facts or Facts(P)
        self._build(P)
        for key, part in list(self._parts.items()):
            if part not in self.children:
                self._drop(key)

    def refresh(self, P: PETSc.Mat) -> None:
        Composite.set_up(self, P)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y, transposed=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y, transposed=True)

    def free(self) -> None:
        for key in list(self._parts):
            self._drop(key)
        self._own.free()
        self._lasting.free()
        self.children = ()

    @abstractmethod
    def _build(self, P: PETSc.Mat) -> None: ...

    @abstractmethod
    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None: ...

    def _part(
        self, make: Maker, A: PETSc.Mat, subject: str = "", facts: Facts | None = None
    ) -> Preconditioner:
        """Add a child for A, whose pattern must be the same whenever its subject is.

        Without a subject, A has the entries of P. A need not outlast this call.
        """
        key = make, subject
        kept = self._parts.get(key)
        part = self._parts[key] = kept or make()
        part.subject = subject
        part.facts = facts or (Facts(A) if subject else self.facts)
        part.set_usage(self.usage)
        if kept:
            part.refresh(A)
        else:
            part.set_up(A)
        self.children = [*self.children, part]
        return part

    def _drop(self, key: tuple) -> None:
        part = self._parts.pop(key)
        part.free()
        part.facts = None
