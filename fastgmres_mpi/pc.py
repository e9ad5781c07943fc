"""The Python PCs that users select by name."""

from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from .adapters import pc_options
from .adapters.controls import CONTROLS
from .adapters.pc import PythonPC
from .auto.runner import Runner
from .auto.settings import Settings, excluded
from .errors import InputError, named_in_c
from .machine.collectives import totals
from .notes import Cause, Note
from .petsc import compat
from .petsc.algebra import diagonal_of
from .petsc.conversion import has_entries
from .precond.auxiliary import AuxiliarySpace
from .precond.base import Unfit
from .precond.block_ilu import NodalILU
from .precond.cpr import PressureResidual
from .precond.multilevel.multigrid import Multigrid
from .precond.schur.schur import BlockPreconditioner
from .recipes.building import checked, name_of, versioned


class Multilevel(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Multilevel`.

    Or from Python, with `pc.setType("python")` and `pc.setPythonContext(Multilevel())`. It has no
    options: it reads the matrix's block size and near-null space, and suits its cycle to the KSP.
    The keywords are those of `set_hints`.
    """

    def __init__(self, **hints: Any) -> None:
        super().__init__(Multigrid(), **hints)

    def _renew(self) -> None:
        wanted = Multigrid if self._hints.gradient is None else AuxiliarySpace
        if type(self._M) is not wanted:
            self._M = wanted()


class Schur(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Schur`.

    It finds the fields of a coupled system, and builds a block preconditioner for them. The
    keywords are those of `set_hints`.
    """

    def __init__(self, **hints: Any) -> None:
        super().__init__(BlockPreconditioner(), **hints)


class CPR(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.CPR`.

    It finds the cells of a reservoir's matrix, and their pressure. The keywords are those of
    `set_hints`.
    """

    def __init__(self, **hints: Any) -> None:
        super().__init__(PressureResidual(), **hints)


class BlockILU(PythonPC):
    """What `--pc block_ilu` selects."""

    def __init__(self) -> None:
        super().__init__(NodalILU())


class Auto(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Auto`.

    Under fastGMRES it chooses a preconditioner, and changes it when another would finish sooner. On
    either side, the norm is that of b - A x. Under another KSP it keeps one choice.

    With a `recipe` it builds exactly that. `exclude` names methods that it may not choose. The
    other keywords are those of `set_hints`.
    """

    _M: Runner
    _only_direct = False

    def __init__(self, *, recipe: Any = None, exclude: Any = None, **hints: Any) -> None:
        recipe = None if recipe is None else checked(recipe)
        settings = Settings(recipe, excluded(exclude), self._only_direct).checked()
        super().__init__(Runner(settings), **hints)
        self._monitors = False
        self._solves = 0
        self._state_of_A: tuple | None = None
        """At the last set-up, once A has taken the place of a separate P."""

    @property
    def recipe(self) -> dict[str, Any] | None:
        """The current choice, ready for JSON. It is None until there is one. All ranks must ask."""
        recipe = self._M.recipe()
        return versioned(recipe) if recipe else None

    @property
    def trials(self) -> list[dict[str, Any]]:
        """What became of each candidate, as in `Result.trials`."""
        return self._M.trials

    @named_in_c
    def setFromOptions(self, pc: PETSc.PC) -> None:
        settings, monitors = pc_options.read(pc, self._M.settings)
        self._monitors = monitors
        if settings != self._M.settings:
            self._M.configure(settings)
            self._structure = None

    @named_in_c
    def setUp(self, pc: PETSc.PC) -> None:
        self._M.configure(self._M.settings._replace(prefix=pc.getOptionsPrefix()))
        A, P = pc.getOperators()
        may_use_A = A != P and not self._M.settings.recipe and has_entries(A)
        # Another KSP may need just what P offers, as minres needs a definite preconditioner.
        is_free = may_use_A and self._M.serves_fastgmres
        uses_A = may_use_A and bool(self._state_of_A or (is_free and _is_of_no_use(P, A)))
        self._state_of_A = compat.state(A) if uses_A else None
        self._M.has_other_matrix = may_use_A and not uses_A
        super().setUp(pc)
        if uses_A and Note(Cause.OPERATOR) not in self._M.notes:
            self._M.remark(Note(Cause.OPERATOR))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        super().postSolve(pc, ksp, b, x)
        controls = ksp.getAttr(CONTROLS)
        if self._monitors and not (controls and controls.auxiliary):
            self._solves += 1
            PETSc.Sys.Print(pc_options.monitor_line(ksp, self._solves, self._M), comm=pc.getComm())

    def reset(self, pc: PETSc.PC) -> None:
        super().reset(pc)
        self._M.forget_choice()
        self._state_of_A = None

    def _turn_to_operator(self, pc: PETSc.PC) -> None:
        """Choose anew for A, in the middle of a solve that P has served badly."""
        self._state_of_A = compat.state(pc.getOperators()[0])
        self._structure, self._renews = None, True
        self.setUp(pc)
        self._M.begin_solve()

    def _matrix(self, pc: PETSc.PC) -> PETSc.Mat:
        return pc.getOperators()[0 if self._state_of_A else 1]

    def _is_stale(self, pc: PETSc.PC) -> bool:
        """PETSc follows only the changes of P."""
        return self._M.stale or self._state_of_A not in (None, compat.state(pc.getOperators()[0]))

    def _renew(self) -> None:
        self._M.forget_choice()

    def _serve_other_ksp(self) -> None:
        self._M.serve_other_ksp()

    def _refusal(self, unfit: Unfit) -> InputError:
        recipe = self._M.settings.recipe
        if not recipe:
            return super()._refusal(unfit)
        return InputError(f"the recipe for {name_of(recipe)} can't be used: {unfit}")


class Direct(Auto):
    """What `--pc direct` selects: the same, with factorisations alone."""

    _only_direct = True


def _is_of_no_use(P: PETSc.Mat, A: PETSc.Mat) -> bool:
    """A P that fills the zeros on A's diagonal is for a fieldsplit, and hides the saddle point."""
    if not has_entries(P):
        return True
    with compat.catching(), suppress(PETSc.Error):  # as not every type can give its diagonal
        in_A, in_P = totals(A.comm.tompi4py(), *(not diagonal_of(M).all() for M in (A, P)))
        return bool(in_A and not in_P)
    return False
