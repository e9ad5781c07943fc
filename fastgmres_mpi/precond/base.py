"""The interface of every preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..facts.record import Facts
from ..notes import Cause, Note
from ..sparse.rows import CSR

Recipe = dict[str, Any]
"""A tree of plain data, which `recipes.building.build` makes into a preconditioner."""


class Unfit(Exception):
    """A preconditioner can't be set up for this matrix. All ranks raise it together."""

    def __init__(self, cause: Cause, *values: Any) -> None:
        super().__init__(cause, *values)
        self.note = Note(cause, values)

    def __str__(self) -> str:
        return str(self.note)


class Usage(NamedTuple):
    """What the Krylov method allows and needs of its preconditioner."""

    flexible: bool = False
    """Whether it may vary from one application to the next."""
    symmetric: bool = False
    """Whether it should be Hermitian if its matrix is."""


class ScaledPC(NamedTuple):
    """A PC of PETSc's own, which is applied after a product with this rank's `inverses`."""

    pc: PETSc.PC
    inverses: CSR


class Preconditioner(ABC):
    """M^-1 for a matrix P, which it reads only in `set_up` and `refresh`.

    Every method is collective. A composite preconditioner lists its parts in `children`, and its
    properties then follow from theirs. Making one costs nothing until it is set up.
    """

    title = "composite"
    subject = ""
    """The matrix that a composite has given it, in that one's notation."""
    children: Sequence["Preconditioner"] = ()
    usage = Usage()
    peak_bytes: tuple[float, float] = 0, 0
    """A bound on the memory of a set-up and a short solve, for each nonzero and each row of P."""
    facts: Facts | None = None
    """Of P. Its owner sets them before `set_up`, if it has them."""

    @abstractmethod
    def set_up(self, P: PETSc.Mat) -> None:
        """Build it, or raise Unfit. It is either new or freed."""

    def refresh(self, P: PETSc.Mat) -> None:
        """Follow new values on the same pattern, or raise Unfit."""
        self.free()
        self.set_up(P)

    @abstractmethod
    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M^-1 x"""

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M^-T x"""
        raise Unfit(Cause.NO_TRANSPOSE)

    def solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if transposed:
            self.apply_transpose(x, y)
        else:
            self.apply(x, y)

    def recipe(self) -> Recipe | None:
        """Return what builds it again, with all that its set-up has decided."""
        return None

    def free(self) -> None:
        for child in self.children:
            child.free()

    def begin_solve(self) -> None:
        for child in self.children:
            child.begin_solve()

    def set_usage(self, usage: Usage) -> None:
        self.usage = usage
        for child in self.children:
            child.set_usage(usage)

    @property
    def linear(self) -> bool | None:
        """Whether it is a fixed linear operator unless its usage is flexible. None if unknown."""
        known = {child.linear for child in self.children}
        return False if False in known else None if None in known else True

    @property
    def symmetric(self) -> bool:
        """Whether it keeps the symmetry of P, given that its parts do and its usage asks for it."""
        return True

    @property
    def strong(self) -> bool:
        """Whether it finishes most solves in a few dozen applications."""
        return any(child.strong for child in self.children)

    @property
    def is_inverse(self) -> bool:
        """Whether it is the inverse of P as that is now, but for rounding."""
        return False

    @property
    def stale(self) -> bool:
        """Whether it has degraded so far that it wants a `refresh`, even for the same values."""
        return any(child.stale for child in self.children)

    @property
    def cost(self) -> float | None:
        """The matrix entries that one application reads on this rank. None if unknown."""
        costs = [child.cost for child in self.children]
        return None if None in costs else sum(filter(None, costs))

    @property
    def nbytes(self) -> float:
        """The memory that it holds on this rank."""
        return sum(child.nbytes for child in self.children)

    @property
    def reductions(self) -> int:
        """The global reductions that its applications have made so far."""
        return sum(child.reductions for child in self.children)

    @property
    def cycles(self) -> float:
        """The multigrid cycles of the current solve, by the part that has taken the most."""
        return max((child.cycles for child in self.children), default=0)

    @property
    def petsc_pc(self) -> PETSc.PC | None:
        """The PC of PETSc's own that it amounts to, if any. Such a one may be packed."""
        return None

    @property
    def scaled_pc(self) -> ScaledPC | None:
        """The same with a block diagonal scaling. That too may be packed."""
        return None

    @property
    def shown_parts(self) -> Sequence["Preconditioner"]:
        """Those that a view lists. A named method leaves out the combinators that it is made of."""
        return self.children

    def describe(self) -> list[str]:
        """Return its own lines for `-ksp_view`."""
        return []

    def tree(self) -> dict[str, Any]:
        """Return it and its parts, as a report shows them."""
        own: dict[str, Any] = {"name": self.title} | ({"on": self.subject} if self.subject else {})
        return own | {"parts": [part.tree() for part in self.shown_parts]}

    def walk(self, depth: int = 0) -> Iterator[tuple[int, "Preconditioner"]]:
        """Yield it and all the descendants that are shown, each with its depth."""
        yield depth, self
        for part in self.shown_parts:
            yield from part.walk(depth + 1)


Maker = Callable[[], Preconditioner]
"""Makes a new preconditioner. A composite is given its parts in this form."""


def recipe_of(kind: str, **values: Any) -> Recipe:
    """Return a recipe without the values that are None. A part may be a preconditioner."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return value.recipe() if isinstance(value, Preconditioner) else value

    given = {name: plain(value) for name, value in values.items() if value is not None}
    return {"type": kind} | given
