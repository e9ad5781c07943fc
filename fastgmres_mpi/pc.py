"""The Python PCs that users select by name."""

from typing import Any

from petsc4py import PETSc

from .adapters.pc import PythonPC
from .auto.selector import Selector
from .errors import named_in_c
from .precond.auxiliary import multigrid_for
from .precond.schur.schur import BlockPreconditioner


class Multilevel(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Multilevel`.

    Or from Python, with `pc.setType("python")` and `pc.setPythonContext(Multilevel())`. It has no
    options: it reads the matrix's block size and near-null space, and suits its cycle to the KSP.
    The keywords are those of `set_hints`.
    """

    def __init__(self, **hints: Any) -> None:
        super().__init__(multigrid_for(False), **hints)

    def _renew(self) -> None:
        if type(wanted := multigrid_for(self._hints.gradient is not None)) is not type(self._M):
            self._M = wanted


class Schur(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Schur`.

    It finds the fields of a coupled system, and builds a block preconditioner for them. The
    keywords are those of `set_hints`.
    """

    def __init__(self, **hints: Any) -> None:
        super().__init__(BlockPreconditioner(), **hints)


class Auto(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Auto`.

    Under fastGMRES it chooses a preconditioner, and changes it when another would finish sooner. On
    either side, the norm is that of b - A x. Under another KSP it keeps its first choice. The
    keywords are those of `set_hints`.
    """

    _M: Selector
    _only_direct = False

    def __init__(self, **hints: Any) -> None:
        super().__init__(Selector(self._only_direct), **hints)

    @named_in_c
    def setUp(self, pc: PETSc.PC) -> None:
        self._M.prefix = pc.getOptionsPrefix()
        super().setUp(pc)

    def reset(self, pc: PETSc.PC) -> None:
        super().reset(pc)
        self._M.earlier = ""

    def _renew(self) -> None:
        self._M.earlier = ""


class Direct(Auto):
    """What `--pc direct` selects: the same, with factorisations alone."""

    _only_direct = True
