"""`Solver`, which keeps its set-up from one solve to the next."""

import dataclasses
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..driver.result import Result, combined
from ..driver.solve import Driver
from ..errors import InputError
from ..fields.hints import Hints, own_part
from ..petsc.rows import take_values
from . import operands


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
        rtol: float = 1e-6,
        atol: float = 0.0,
        max_it: int = 10000,
        pc: str = "auto",
        comm: Any = None,
        ritz_values: bool = False,
        fields: Any = None,
        coordinates: Any = None,
        gradient: Any = None,
        estimate_error: bool = False,
        **options: Any,
    ) -> None:
        self._extras: dict[str, Any] = {
            "ritz_values": ritz_values,
            "estimate_error": estimate_error,
        }
        hints = Hints(fields, coordinates, gradient)
        self._driver: Driver | None = None
        self._A = operands.matrix(A, MPI.COMM_SELF if comm is None else operands.mpi(comm))
        self._ours = self._A is not A
        try:
            hints = own_part(hints, self._A) if self._ours else hints
            self._driver = Driver(
                self._A, pc=pc, rtol=rtol, atol=atol, max_it=max_it, hints=hints, **options
            )
        except BaseException:
            self.close()
            raise

    def solve(self, b: Any, x0: Any = None, transpose: bool = False) -> Result:
        """Solve A x = b, or A^T x = b without conjugation. b and x0 are as for `solve`."""
        driver, A = self._open(), self._A
        block = operands.Columns(b, A, "b")
        guess = None if x0 is None else operands.Columns(x0, A, "x0")
        if guess and guess.count not in (1, block.count):
            raise InputError(f"x0 has {guess.count} columns, but b has {block.count}")
        results, solutions = [], []
        for k in range(block.count):
            with ExitStack() as cleanup:
                cleanup.callback((rhs := block.vector(k)).destroy)
                x = guess.vector(k % guess.count) if guess else rhs.duplicate()
                if not guess:
                    x.zeroEntries()
                if not isinstance(b, PETSc.Vec):
                    cleanup.callback(x.destroy)
                left = block.count - k
                result = driver.solve(
                    rhs, x, transposed=bool(transpose), solves=left, **self._extras
                )
                if isinstance(b, PETSc.Vec):
                    return result
                solutions.append(x.getArray(readonly=True).copy())
                results.append(dataclasses.replace(result, x=None))
        return dataclasses.replace(combined(results), x=block.like(np.stack(solutions, axis=1)))

    def update(self, A: Any) -> None:
        """Take a new A of the same size. On the same pattern, more of the set-up is kept."""
        driver, old = self._open(), self._A
        new = operands.matrix(A, operands.mpi(old.getComm()))
        ours = new is not A
        if not np.array_equal(new.getOwnershipRanges(), old.getOwnershipRanges()):
            message = f"A must keep its {old.getSize()[0]} rows, and their distribution"
            if ours:
                new.destroy()
            raise InputError(message)
        if ours and self._ours and take_values(old, new):
            new.destroy()
            return
        driver.replace_matrix(new)
        if self._ours:
            old.destroy()
        self._A, self._ours = new, ours

    def close(self) -> None:
        """Free the set-up, on all ranks together. It may be called more than once."""
        if self._driver:
            self._driver.destroy()
        if self._ours:
            self._A.destroy()
        self._driver, self._A, self._ours = None, PETSc.Mat(), False

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _open(self) -> Driver:
        if not self._driver:
            raise InputError("the solver has been closed")
        return self._driver
