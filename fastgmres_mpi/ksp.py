"""The Python KSP: PETSc's hooks, and nothing numerical."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from . import native
from .adapters import options as known
from .adapters.engine import Engine
from .adapters.pc import PythonPC
from .auto.runner import Runner
from .errors import InputError, named_in_c
from .krylov.records import Step
from .petsc import compat, failures, internals, registry
from .petsc.events import events
from .petsc.vectors import write

# Rows a rank, up to which making the workspace is a noticeable share of a short solve.
_SMALL = 50_000


class FastGMRES:
    """Select it with `-ksp_type python -ksp_python_type fastgmres_mpi.FastGMRES`.

    After `fastgmres_mpi.register()`, `-ksp_type fastgmres` is enough.

    Or from Python, where each keyword is a `-ksp_fastgmres_` option without that prefix:

        ksp = PETSc.KSP().createPython(FastGMRES(max_vectors=150), comm)

    One iteration is one outer step. A positive reason means that the residual, recomputed from x,
    passed the KSP's convergence test. `ksp.getPythonContext()` returns this object.
    """

    def __init__(self, **options: Any) -> None:
        self._options: dict[str, Any] = {}
        self._engine: Engine | None = None
        self._solving = self._tells_reason = False
        self._prefix: str | None = None
        self.set_options(**options)

    def set_options(self, **options: Any) -> None:
        """Change options for the solves that follow."""
        chosen = self._options | known.parse(options, self._prefix)
        self._wanted = known.resolve(chosen, PETSc.ScalarType, self._prefix)
        self._options = chosen

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force. `max_vectors` is "auto" until a solve has chosen it."""
        values = dict(vars(self._wanted))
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
            return self._engine.workspace.space.ritz_values()

    # PETSc calls the rest.

    def create(self, ksp: PETSc.KSP) -> None:
        events()
        registry.allow_no_norm(ksp)
        internals.supply_solution_vector(ksp)
        compat.live_ksps[id(self)] = ksp.handle

    @named_in_c
    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._prefix = ksp.getOptionsPrefix()
        database, start = PETSc.Options(), (self._prefix or "") + known.PREFIX
        if database.hasName("help"):
            PETSc.Sys.Print(known.help_text(self._prefix), comm=ksp.getComm())
        reason = (self._prefix or "") + "ksp_converged_reason"
        # With a file after its first colon, PETSc's line goes elsewhere.
        viewer = database.getString(reason, "") if database.hasName(reason) else None
        self._tells_reason = viewer is not None and not viewer.partition(":")[2].partition(":")[0]
        given = [name.lower() for name in database.getAll()]
        ours = [name[len(start) :] for name in given if name.startswith(start.lower())]
        # getAll finds misspelt names, but it splits text and can be misled by an odd value.
        ours = [name for name in (*known.OPTIONS, *ours) if database.hasName(start + name)]
        self.set_options(**{name: database.getString(start + name, "") for name in ours})

    @named_in_c
    def setUp(self, ksp: PETSc.KSP) -> None:
        """The workspace waits to see what memory the preconditioner leaves.

        It need not wait with a small system, unless a preconditioner of ours is to ask for room.
        """
        A = ksp.getOperators()[0]
        compat.set_up_layouts(A)
        is_small = A.getSize()[0] <= _SMALL * ksp.getComm().size
        ours = PythonPC.preconditioner_of(ksp.getPC())
        if isinstance(ours, Runner):
            ours.serves_fastgmres = True
        if is_small and not ours:
            x, b = A.createVecs()
            self._engine_for(ksp, b, x)
            x.destroy()
            b.destroy()

    @named_in_c
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    @named_in_c
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=True)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        if not x:
            raise InputError("with this PETSc, KSPBuildSolution needs a vector")
        if self._engine and self._solving:
            with np.errstate(all="ignore"):
                write(self._engine.workspace.iterates.current(), x)
        elif x != ksp.getSolution():
            ksp.getSolution().copy(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        lines = self._outcome(ksp) + [f"{name}: {value}" for name, value in self.settings.items()]
        lines.append(f"kernel: {native.describe()}")
        if self._engine:
            budget = self._engine.workspace.budget
            lines.append(f"restart after {budget.cycle} outer steps, keeping {budget.keep}")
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
        engine, self._solving = self._engine_for(ksp, b, x), True
        try:
            engine.solve(ksp, b, x, transposed, self._options)
        finally:
            self._solving = False
        if engine.diagnosis and self._tells_reason:
            PETSc.Sys.Print(f"  fastGMRES: {engine.diagnosis}", comm=ksp.getComm())
        if engine.diagnosis:
            failures.add_to_error(ksp, engine.diagnosis)

    def _outcome(self, ksp: PETSc.KSP) -> list[str]:
        ours = PythonPC.preconditioner_of(pc := ksp.getPC())
        titles = [M.title for depth, M in ours.walk() if depth < 2] if ours else [pc.getType()]
        chosen = f"{titles[-1]}, chosen by auto" if titles[0] == "auto" != titles[-1] else titles[0]
        lines = [f"preconditioner: {chosen}"]
        if self._engine and self._engine.ending:
            reason, norm = compat.reason_name(ksp.getConvergedReason()), ksp.getResidualNorm()
            lines.append(
                f"last solve: {len(self.steps)} outer steps, {self.matvecs} matvecs, "
                f"{self.reductions} reductions; {reason}, residual norm {norm:.2e}"
            )
            lines += [f"diagnosis: {self._engine.diagnosis}"] if self._engine.diagnosis else []
        if titles[0] == "auto" and ksp.getPCSide() == PETSc.PC.Side.LEFT:
            lines.append("side: right, with the norm of b - A x; auto ignores the side shown below")
        return lines

    def _engine_for(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> Engine:
        if not (self._engine and self._engine.serves(b, x, self._wanted)):
            self.reset(ksp)
            self._engine = Engine(ksp, b, x, self._wanted)
        return self._engine
