"""The Python PCs: PETSc's hooks, and nothing numerical."""

from petsc4py import PETSc

from .adapters.hooks import CHOOSER, Controls
from .auto.candidates import iterative
from .auto.selector import Ladder
from .errors import named_in_c
from .petsc import compat
from .petsc.events import events
from .petsc.multilevel import Cycles
from .petsc.registry import NAME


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

    @named_in_c
    def setUp(self, pc: PETSc.PC) -> None:
        self._cycles.set_up(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycles.begin_solve(pc, ksp.getType())

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycles.end_solve()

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


class Auto:
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Auto`.

    Under fastGMRES it chooses a preconditioner, and changes it when another would finish sooner. On
    either side, the norm is that of b - A x. Under another KSP it keeps its first choice.
    """

    _only_direct = False

    # PETSc calls all of these.

    def create(self, pc: PETSc.PC) -> None:
        from .auto.direct import direct

        self._ladder = Ladder([direct] if self._only_direct else [iterative, direct])
        pc.setAttr(CHOOSER, self._ladder)
        compat.live_pcs[id(self)] = pc.handle

    def setUp(self, pc: PETSc.PC) -> None:
        self._ladder.follow(pc)

    @named_in_c
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        chosen = self._ladder.pc if ksp.getType() in ("python", NAME) else self._chosen(pc, False)
        if chosen and (cycles := Cycles.of(chosen)):
            cycles.begin_solve(chosen, ksp.getType())

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._ladder.pc and (cycles := Cycles.of(self._ladder.pc)):
            cycles.end_solve()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y) if self._ladder.steering else self._chosen(pc, False).apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y) if self._ladder.steering else self._chosen(pc, True).applyTranspose(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        for note in self._ladder.notes:
            viewer.printfASCII(f"  {note}\n")
        if (chosen := self._ladder.pc) and Cycles.of(chosen):
            chosen.getPythonContext().view(chosen, viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._ladder.free()

    def destroy(self, pc: PETSc.PC) -> None:
        compat.live_pcs.pop(id(self), None)
        pc.setAttr(CHOOSER, None)
        self.reset(pc)

    def _chosen(self, pc: PETSc.PC, transposed: bool) -> PETSc.PC:
        try:
            self._ladder.begin(pc, Controls(), transposed)
        finally:
            self._ladder.end()
        return self._ladder.pc


class Direct(Auto):
    """What `--pc direct` selects: the same, with factorisations alone."""

    _only_direct = True
