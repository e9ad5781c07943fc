"""The Python PC: PETSc's hooks, and nothing numerical."""

from petsc4py import PETSc

from .petsc import compat
from .petsc.events import events
from .petsc.multilevel import Cycles

# PETSc's KSPs that let a preconditioner vary, and those that need it Hermitian.
_FLEXIBLE = {"fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"}
_SYMMETRIC = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr"),
}


class Multilevel:
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Multilevel`.

    Or from Python, with `pc.setType("python")` and `pc.setPythonContext(Multilevel())`. It has no
    options: it reads the matrix's block size and near-null space, and suits its cycle to the KSP.
    """

    # PETSc calls all of these.

    def create(self, pc: PETSc.PC) -> None:
        events()
        self._cycles = Cycles(pc)
        compat.live_pcs[id(self)] = pc.handle

    def setUp(self, pc: PETSc.PC) -> None:
        self._cycles.set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """With `preonly`, as in a fieldsplit, the real solve is an unknown one further out."""
        kind = ksp.getType()
        self._cycles.flexible, self._cycles.symmetric = kind in _FLEXIBLE, kind in _SYMMETRIC
        if kind != "preonly":
            self._cycles.begin_solve(pc)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycles.flexible = self._cycles.symmetric = False

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycles.apply(pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        cycles, hierarchy = self._cycles, self._cycles.hierarchy
        if viewer.getType() != PETSc.Viewer.Type.ASCII or not hierarchy:
            return
        nbytes = pc.getComm().tompi4py().allreduce(hierarchy.nbytes)
        lines = [
            f"{len(hierarchy.facts)} levels, block size {hierarchy.block}, {nbytes / 1e6:.3g} MB",
            f"set-ups: {cycles.builds} with new aggregates, {cycles.refreshes} with kept ones",
        ]
        for depth, level in enumerate(cycles.levels):
            facts = ", ".join(f"{name} {value}" for name, value in level.items())
            lines.append(f"level {depth}: {facts}")
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._cycles.free()

    def destroy(self, pc: PETSc.PC) -> None:
        compat.live_pcs.pop(id(self), None)
        self.reset(pc)
