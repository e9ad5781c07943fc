"""The Python PCs that users select by name."""

from petsc4py import PETSc

from .adapters.pc import PythonPC
from .auto.selector import Selector
from .errors import named_in_c
from .precond.multilevel.multigrid import Multigrid


class Multilevel(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Multilevel`.

    Or from Python, with `pc.setType("python")` and `pc.setPythonContext(Multilevel())`. It has no
    options: it reads the matrix's block size and near-null space, and suits its cycle to the KSP.
    """

    def __init__(self) -> None:
        super().__init__(Multigrid())


class Auto(PythonPC):
    """Select it with `-pc_type python -pc_python_type fastgmres_mpi.Auto`.

    Under fastGMRES it chooses a preconditioner, and changes it when another would finish sooner. On
    either side, the norm is that of b - A x. Under another KSP it keeps its first choice.
    """

    _M: Selector
    _only_direct = False

    def __init__(self) -> None:
        super().__init__(Selector(self._only_direct))

    @named_in_c
    def setUp(self, pc: PETSc.PC) -> None:
        self._M.prefix = pc.getOptionsPrefix()
        super().setUp(pc)

    def reset(self, pc: PETSc.PC) -> None:
        super().reset(pc)
        self._M.preferred = ""


class Direct(Auto):
    """What `--pc direct` selects: the same, with factorisations alone."""

    _only_direct = True
