"""The Python KSP: PETSc's hooks, and nothing numerical."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from . import native
from .errors import InputError
from .krylov.records import Step
from .petsc import compat
from .petsc import options as known
from .petsc.engine import Engine
from .petsc.events import events
from .petsc.vectors import write


class FastGMRES:
    """Select it with `-ksp_type python -ksp_python_type fastgmres_mpi.FastGMRES`.

    Or from Python, where each keyword is a `-ksp_fastgmres_` option without that prefix:

        ksp = PETSc.KSP().createPython(FastGMRES(max_vectors=150), comm)

    One iteration is one outer step. A positive reason means that the residual, recomputed from x,
    passed the KSP's convergence test. `ksp.getPythonContext()` returns this object.
    """

    def __init__(self, **options: Any) -> None:
        self._options: dict[str, Any] = {}
        self._engine: Engine | None = None
        self._solving: PETSc.KSP | None = None
        """Held only while it solves."""
        self._on_left = True
        self._prefix: str | None = None
        self.set_options(**options)

    def set_options(self, **options: Any) -> None:
        """Change options for the solves that follow."""
        chosen = self._options | known.parse(options, self._prefix)
        known.resolve(chosen, PETSc.ScalarType, self._prefix)
        self._options = chosen

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force. `max_vectors` is "auto" until a solve has chosen it."""
        values = dataclasses.asdict(known.resolve(self._options, PETSc.ScalarType))
        if self._engine and not values["max_vectors"]:
            values["max_vectors"] = self._engine.settings.max_vectors
        return values | {name: values[name] or "auto" for name in ("batch", "max_vectors")}

    @property
    def steps(self) -> list[Step]:
        """The outer steps of the last solve."""
        return list(self._engine.steps) if self._engine else []

    @property
    def matvecs(self) -> int:
        """Operator products in the last solve."""
        return self._engine.system.products if self._engine else 0

    @property
    def reductions(self) -> int:
        """Collectives that the last solve called itself."""
        return self._engine.reducer.count if self._engine else 0

    def ritz_values(self) -> NDArray:
        """Collective. The eigenvalues of Z^+ A Z for the current search space, smallest first.

        With a left preconditioner, A is the preconditioned operator.
        """
        if not self._engine:
            return np.empty(0, complex)
        with np.errstate(all="ignore"), self._engine.system.phase("Deflate"):
            return self._engine.solver.space.ritz_values()

    # PETSc calls the rest.

    def create(self, ksp: PETSc.KSP) -> None:
        events()
        compat.live_ksps[id(self)] = ksp.handle

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._prefix = ksp.getOptionsPrefix()
        database, start = PETSc.Options(), (self._prefix or "") + known.PREFIX
        if database.hasName("help"):
            PETSc.Sys.Print(known.help_text(self._prefix), comm=ksp.getComm())
        given = [name.lower() for name in database.getAll()]
        ours = [name[len(start) :] for name in given if name.startswith(start.lower())]
        # getAll finds misspelt names, but it splits text and can be misled by an odd value.
        ours = [name for name in (*known.OPTIONS, *ours) if database.hasName(start + name)]
        self.set_options(**{name: database.getString(start + name, "") for name in ours})

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=True)

    @property
    def buildSolution(self) -> Callable[[PETSc.KSP, PETSc.Vec], None] | None:
        """Looked up each time that PETSc wants the iterate, which goes into the solution vector.

        A hook can't answer a C caller who passes no vector. PETSc's default can, but it applies
        any right preconditioner again, so it is left to serve the left side only.
        """
        on_left = self._on_left
        if self._engine and self._solving:
            on_left = self._solving.getPCSide() == PETSc.PC.Side.LEFT
            with np.errstate(all="ignore"):
                write(self._engine.solver.current(), self._solving.getSolution())
        return None if on_left else _copy_solution

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        lines = [f"{name}: {value}" for name, value in self.settings.items()]
        lines.append(f"kernel: {native.describe()}")
        if self._engine:
            budget = self._engine.solver.budget
            lines.append(f"restart after {budget.cycle} outer steps, keeping {budget.keep}")
            lines.append(
                f"last solve: {len(self.steps)} outer steps, {self.matvecs} matvecs, "
                f"{self.reductions} reductions"
            )
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, ksp: PETSc.KSP) -> None:
        if self._engine:
            self._engine.destroy()
        self._engine = None

    def destroy(self, ksp: PETSc.KSP) -> None:
        compat.live_ksps.pop(id(self), None)
        self.reset(ksp)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        wanted = known.resolve(self._options, PETSc.ScalarType)
        if not (self._engine and self._engine.serves(b, x, wanted)):
            self.reset(ksp)
            self._engine = Engine(ksp, b, x, wanted)
        self._solving, self._on_left = ksp, ksp.getPCSide() == PETSc.PC.Side.LEFT
        try:
            monitor = self._options.get("monitor", False)
            self._engine.solve(ksp, b, x, transposed, monitor)
        finally:
            self._solving = None


def _copy_solution(ksp: PETSc.KSP, x: PETSc.Vec) -> None:
    if not x:
        raise InputError(
            "with a right or symmetric preconditioner, PETSc lets a Python KSP build its solution "
            "only in the caller's vector: pass one to KSPBuildSolution"
        )
    ksp.getSolution().copy(x)
