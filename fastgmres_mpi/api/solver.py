"""`Solver`, which keeps its set-up from one solve to the next."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..driver.configuration import Arguments, check_tolerances
from ..driver.result import Result, changed, combined, of_both_parts, with_notes
from ..driver.solve import Driver
from ..errors import InputError, on_all_ranks
from ..fields.hints import NAMES, Hints, in_real_form, own_part, require_on_all_ranks
from ..machine.collectives import anywhere, totals
from ..notes import Note
from ..petsc import compat, vectors
from ..petsc.algebra import Owner
from ..petsc.real_form import Form
from ..petsc.rows import take_values
from ..precond.function import UserFunction
from . import operands, watch
from .agreement import require_same
from .lifetime import LOCK, Resources
from .operands import Columns
from .watch import Watch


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
        pc: str | dict[str, Any] | Callable[[Any], Any] = "auto",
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
        time_limit: float | None = None,
        callback: Callable[[float], Any] | None = None,
        **options: Any,
    ) -> None:
        self._extras: dict[str, Any] = {
            "ritz_values": bool(ritz_values),
            "estimate_error": bool(estimate_error),
        }
        self._time_limit, self._callback = time_limit, callback
        self._function = UserFunction(pc) if callable(pc) else None
        self._unused_hints: list[Note] = []
        self._is_copy = not isinstance(A, PETSc.Mat)
        self._properties = operands.Properties(block_size, near_nullspace)
        self._driver: Driver | None = None
        with LOCK:
            ranks = MPI.COMM_SELF if comm is None else operands.mpi(comm)
            mat, form = operands.matrix(A, ranks, self._properties)
            self._take_form(form)
            self._comm = operands.mpi(mat.getComm())
            self._resources = Resources(self, self._comm)
            self._matrices = matrices = [mat]
            """The one in use, in a list that outlives a solver that is dropped."""
            self._resources.callback(lambda: _destroy(matrices.pop()))
            try:
                chosen: Any = self._function or pc
                arguments = self._agreed(Arguments(chosen, rtol, atol, max_it, options, exclude))
                hints = self._own_hints(Hints(fields, coordinates, gradient, components))
                self._driver = Driver(mat, hints=hints, owns_options=False, **arguments)
                self._resources.callback(self._driver.destroy)
            except BaseException:
                self.close()
                raise

    def solve(
        self, b: Any, x0: Any = None, transpose: bool = False, *, rtol: float | None = None
    ) -> Result:
        """Solve A x = b, or A^T x = b without conjugation. b and x0 are as for `solve`.

        An `rtol` takes the place of the solver's own, for this call.
        """
        with LOCK, Watch(self._time_limit, self._callback) as hooks:
            driver, transpose = self._open(), bool(transpose)
            if not self._is_copy:
                operands.check_assembled(driver.operator.A)
                driver.operator.notice_silent_changes()
            block, guess = self._columns(b, x0, transpose, rtol)
            is_split = block.form is Form.TWO_COLUMNS
            driver.set_tolerances(rtol, math.sqrt(0.5) if is_split else 1)
            # The transpose of a real form is the real form of the adjoint.
            is_conjugated = transpose and block.form is Form.TWO_ROWS
            for columns in filter(None, (block, guess)) if is_conjugated else ():
                columns.conjugate()
            with compat.unwrapping() if self._function else nullcontext():
                X, results = self._solve_all(block, guess, transpose, hooks)
            if is_split:
                norms, pairs = block.norms(), range(0, block.count, 2)
                results = [of_both_parts(results[k : k + 2], norms[k : k + 2]) for k in pairs]
            x = block.like(X)
            result = changed(combined(results), x=x.conj() if is_conjugated else x)
            return with_notes(result, block.form.notes + self._unused_hints)

    def update(self, A: Any) -> None:
        """Take a new A. On the same pattern, more of the set-up is kept."""
        with LOCK:
            driver, old = self._open(), self._matrices[0]
            is_copy = not isinstance(A, PETSc.Mat)
            require_same(self._comm, {"whether A is a Mat": not is_copy})
            with Owner() as own:
                new, form = operands.matrix(A, self._comm, self._properties, self._form)
                own(new)
                if MPI.Comm.Compare(operands.mpi(new.getComm()), self._comm) > MPI.CONGRUENT:
                    raise InputError("A must be on the ranks that the solver was made on")
                if not (is_copy and self._is_copy and take_values(old, new)):
                    driver.replace_matrix(operands.held(new, "A"))
                    self._matrices[0], self._is_copy = driver.operator.A, is_copy
                    _destroy(old)
                self._take_form(form)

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
            watch.check(self._time_limit, self._callback)
        settings = arguments.pop("settings")
        others = {"the other keywords": settings}
        if self._function:  # which has another address on each rank
            others["pc"] = given.pc_name
        require_same(self._comm, arguments | self._extras | others)
        self._has_callback = anywhere(self._comm, self._callback)
        return arguments | settings

    def _take_form(self, form: Form) -> None:
        self._form = form
        if self._function:
            self._function.form = form

    def _own_hints(self, hints: Hints) -> Hints:
        """Return this rank's part of each."""
        comm = self._comm
        require_on_all_ranks(totals(comm, *hints.presence), comm)
        if not hints.given:
            return hints
        with on_all_ranks(comm):
            hints = Hints(*map(operands.held, hints, NAMES))
            if self._form is Form.TWO_ROWS:
                hints, self._unused_hints = in_real_form(hints)
            return own_part(hints, self._matrices[0]) if self._is_copy else hints

    def _columns(
        self, b: Any, x0: Any, transpose: bool, rtol: Any
    ) -> tuple[Columns, Columns | None]:
        A = self._matrices[0]
        with on_all_ranks(self._comm):
            if rtol is not None:
                check_tolerances(rtol, 0, 0)
            block = Columns(b, A, self._comm, "b", self._form)
            guess = None if x0 is None else Columns(x0, A, self._comm, "x0", block.form)
            if guess and guess.given_count not in (1, block.given_count):
                raise InputError(
                    f"x0 has {guess.given_count} columns, but b has {block.given_count}"
                )
        forms = {
            "the type of b": block.kind,
            "whether b is complex": block.form is Form.TWO_COLUMNS,
            "the number of columns of b": block.count,
            "the type of x0": guess and guess.kind,
            "the number of columns of x0": guess and guess.count,
        }
        require_same(self._comm, forms | {"transpose": transpose, "rtol": rtol and float(rtol)})
        for columns in filter(None, (block, guess)):
            columns.require_same_on_all_ranks()
        return block, guess

    def _solve_all(
        self, block: Columns, guess: Columns | None, transpose: bool, hooks: Watch
    ) -> tuple[NDArray, list[Result]]:
        """Return this rank's rows of the solutions, and their results without x."""
        X = np.empty((self._matrices[0].getLocalSize()[0], block.count), PETSc.ScalarType)
        results: list[Result] = []
        while len(results) < block.count:
            first = len(results)
            found = self._solve_next(block, guess, first, transpose, hooks)
            X[:, first : first + len(found)] = np.array([each.x for each in found]).T
            results += [changed(each, x=None) for each in found]
        return X, results

    def _solve_next(
        self, block: Columns, guess: Columns | None, first: int, transpose: bool, hooks: Watch
    ) -> list[Result]:
        """Solve for one column or more. Each x has this rank's entries."""
        driver, wants_extras = self._open(), self._has_callback or any(self._extras.values())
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
        self, block: Columns, guess: Columns | None, k: int, transpose: bool, hooks: Watch
    ) -> Result:
        with Owner() as own:
            b = own(block.vector(k))
            x = own(guess.vector(k % guess.count) if guess else b.duplicate())
            if not guess:
                x.zeroEntries()
            result = self._open().solve(
                b, x, hooks=hooks, transposed=transpose, solves=block.count - k, **self._extras
            )
            result = hooks.concluded(result, self._comm, self._has_callback)
            return changed(result, x=vectors.local(x))


def _destroy(A: PETSc.Mat) -> None:
    compat.destroy_garbage(A)
    A.destroy()
