"""`Solver`, which keeps its set-up from one solve to the next."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..driver.configuration import Arguments
from ..driver.result import Result, changed, combined
from ..driver.solve import Driver
from ..errors import InputError, on_all_ranks
from ..fields.hints import NAMES, Hints, own_part, require_on_all_ranks
from ..machine.collectives import totals
from ..petsc import compat, vectors
from ..petsc.algebra import Owner
from ..petsc.rows import take_values
from . import operands
from .agreement import require_same
from .interrupts import Interrupts
from .lifetime import LOCK, Resources
from .operands import Columns


class Solver:
    """Solves with one matrix again and again, as SciPy's `splu` does. It takes `solve`'s keywords.

    The set-up is made in the first solve. With `pc="auto"`, a method with a more expensive set-up
    takes over once the solves have become many enough to repay it.

    >>> with Solver([[4.0, 1.0], [2.0, 3.0]]) as solver:
    ...     solver.solve([8.0, 7.0], transpose=True).x.real.round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        A: Any,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        max_it: int = 10000,
        pc: str | dict[str, Any] = "auto",
        exclude: Any = None,
        comm: Any = None,
        ritz_values: bool = False,
        fields: Any = None,
        coordinates: Any = None,
        gradient: Any = None,
        components: Any = None,
        block_size: int | None = None,
        near_nullspace: Any = None,
        estimate_error: bool = False,
        **options: Any,
    ) -> None:
        self._extras: dict[str, Any] = {
            "ritz_values": bool(ritz_values),
            "estimate_error": bool(estimate_error),
        }
        self._is_copy = not isinstance(A, PETSc.Mat)
        self._properties = operands.Properties(block_size, near_nullspace)
        self._driver: Driver | None = None
        with LOCK:
            ranks = MPI.COMM_SELF if comm is None else operands.mpi(comm)
            mat = operands.matrix(A, ranks, self._properties)
            self._comm = operands.mpi(mat.getComm())
            self._resources = Resources(self, self._comm)
            self._matrices = matrices = [mat]
            """The one in use, in a list that outlives a solver that is dropped."""
            self._resources.callback(lambda: _destroy(matrices.pop()))
            try:
                arguments = self._agreed(Arguments(pc, rtol, atol, max_it, options, exclude))
                hints = self._own_hints(Hints(fields, coordinates, gradient, components))
                self._driver = Driver(mat, hints=hints, owns_options=False, **arguments)
                self._resources.callback(self._driver.destroy)
            except BaseException:
                self.close()
                raise

    def solve(self, b: Any, x0: Any = None, transpose: bool = False) -> Result:
        """Solve A x = b, or A^T x = b without conjugation. b and x0 are as for `solve`."""
        with LOCK, Interrupts() as interrupts:
            driver = self._open()
            if not self._is_copy:
                operands.check_assembled(driver.operator.A)
                driver.operator.notice_silent_changes()
            block, guess = self._columns(b, x0, bool(transpose))
            X = np.empty((driver.operator.A.getLocalSize()[0], block.count), PETSc.ScalarType)
            results: list[Result] = []
            while len(results) < block.count:
                first = len(results)
                found = self._solve_next(block, guess, first, bool(transpose), interrupts)
                X[:, first : first + len(found)] = np.array([each.x for each in found]).T
                results += [changed(each, x=None) for each in found]
            return changed(combined(results), x=block.like(X))

    def update(self, A: Any) -> None:
        """Take a new A. On the same pattern, more of the set-up is kept."""
        with LOCK:
            driver, old = self._open(), self._matrices[0]
            is_copy = not isinstance(A, PETSc.Mat)
            require_same(self._comm, {"whether A is a Mat": not is_copy})
            with Owner() as own:
                new = own(operands.matrix(A, self._comm, self._properties))
                if MPI.Comm.Compare(operands.mpi(new.getComm()), self._comm) > MPI.CONGRUENT:
                    raise InputError("A must be on the ranks that the solver was made on")
                if not (is_copy and self._is_copy and take_values(old, new)):
                    driver.replace_matrix(operands.held(new, "A"))
                    self._matrices[0], self._is_copy = driver.operator.A, is_copy
                    _destroy(old)

    def close(self) -> None:
        """Free the set-up, on all ranks together. It may be called more than once."""
        with LOCK:
            self._driver = None
            self._resources.close()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _open(self) -> Driver:
        if not self._driver:
            raise InputError("the solver has been closed")
        return self._driver

    def _agreed(self, given: Arguments) -> dict[str, Any]:
        """Return them as the driver's keywords, if they are sound and alike on all ranks."""
        with on_all_ranks(self._comm):
            arguments = given.checked()._asdict()
        settings = arguments.pop("settings")
        require_same(self._comm, arguments | self._extras | {"the other keywords": settings})
        return arguments | settings

    def _own_hints(self, hints: Hints) -> Hints:
        """Return this rank's part of each."""
        comm = self._comm
        require_on_all_ranks(totals(comm, *hints.presence), comm)
        if not hints.given:
            return hints
        with on_all_ranks(comm):
            hints = Hints(*map(operands.held, hints, NAMES))
            return own_part(hints, self._matrices[0]) if self._is_copy else hints

    def _columns(self, b: Any, x0: Any, transpose: bool) -> tuple[Columns, Columns | None]:
        A = self._matrices[0]
        with on_all_ranks(self._comm):
            block = Columns(b, A, self._comm, "b")
            guess = None if x0 is None else Columns(x0, A, self._comm, "x0")
            if guess and guess.count not in (1, block.count):
                raise InputError(f"x0 has {guess.count} columns, but b has {block.count}")
        forms = {
            "the type of b": block.kind,
            "the number of columns of b": block.count,
            "the type of x0": guess and guess.kind,
            "the number of columns of x0": guess and guess.count,
        }
        require_same(self._comm, forms | {"transpose": transpose})
        for columns in filter(None, (block, guess)):
            columns.require_same_on_all_ranks()
        return block, guess

    def _solve_next(
        self, block: Columns, guess: Columns | None, first: int, transpose: bool, hooks: Interrupts
    ) -> list[Result]:
        """Solve for one column or more. Each x has this rank's entries."""
        driver, wants_extras = self._open(), any(self._extras.values())
        width = 0 if wants_extras else driver.block_width(block.count - first, transpose)
        found: list[Result | None] = [None]
        if width:
            X0 = guess.rows(first, width) if guess else None
            found = driver.solve_block(block.rows(first, width), X0, hooks, transpose)
        return [
            result or self._solve_alone(block, guess, k, transpose, hooks)
            for k, result in enumerate(found, first)
        ]

    def _solve_alone(
        self, block: Columns, guess: Columns | None, k: int, transpose: bool, hooks: Interrupts
    ) -> Result:
        with Owner() as own:
            b = own(block.vector(k))
            x = own(guess.vector(k % guess.count) if guess else b.duplicate())
            if not guess:
                x.zeroEntries()
            result = self._open().solve(
                b, x, hooks=hooks, transposed=transpose, solves=block.count - k, **self._extras
            )
            if result.reason == "STOPPED":  # perhaps by Ctrl-C on another rank
                raise KeyboardInterrupt
            return changed(result, x=vectors.local(x))


def _destroy(A: PETSc.Mat) -> None:
    compat.destroy_garbage(A)
    A.destroy()
