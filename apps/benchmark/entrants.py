"""Our solver and PETSc's KSPs behind the same three methods, which the worker times."""

from contextlib import ExitStack

from job import RTOL, Run
from petsc4py import PETSc
from problem import COMM, Problem
from solvers import Solver

import fastgmres_mpi

_PREFIX = "raced_"
_MOST_STEPS = 10**6


class Ours:
    """This is `fastgmres_mpi.Solver` with its defaults."""

    def __init__(self, problem: Problem, A: PETSc.Mat, solver: Solver, cleanup: ExitStack) -> None:
        self._A = A
        self._cleanup = cleanup
        self._hints = problem.hints() if solver.given else {}
        self._rtol = RTOL if solver.has_tolerance else None
        self._has_guess = False

    def set_up(self) -> None:
        solver = fastgmres_mpi.Solver(self._A, rtol=self._rtol, **self._hints)
        self._solver = self._cleanup.enter_context(solver)

    def update(self) -> None:
        """Take note of new values in A. From now on, a solve starts from the x that it is given."""
        self._solver.update(self._A)
        self._has_guess = True

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Run:
        """Return what the solver says of its work."""
        result = self._solver.solve(b, x if self._has_guess else None)
        result.x.copy(x)
        result.x.destroy()
        estimates = [result.error_estimate, *(f.get("error_estimate") for f in result.fields)]
        estimate = max((value for value in estimates if value is not None), default=None)
        return Run(work=result.matvecs, pc=result.pc, estimate=estimate)


class Shell:
    """A matrix that shows no entries, and counts its products."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._A = A
        self.products = 0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.products += 1
        self._A.mult(x, y)


class ByOptions:
    """This is a KSP that a line of options describes. It sets up anew when A has changed."""

    def __init__(self, problem: Problem, A: PETSc.Mat, solver: Solver, cleanup: ExitStack) -> None:
        _insert_options(solver.options, cleanup)
        self._A = A
        self._properties: dict[int, bool] = {}
        if solver.needs:
            option = PETSc.Mat.Option
            self._properties = {option.SYMMETRIC: True, option.SPD: problem.positive}
        self._declare_properties()
        self._ksp = ksp = PETSc.KSP().create(COMM)
        cleanup.callback(ksp.destroy)
        operator = A
        self._shell = Shell(A) if solver.mat_type == "shell" else None
        if self._shell:
            operator = A = PETSc.Mat().createPython(A.getSizes(), self._shell, COMM)
            operator.setUp()
            cleanup.callback(operator.destroy)
        elif solver.mat_type:
            operator = A.convert(solver.mat_type, PETSc.Mat())
            cleanup.callback(operator.destroy)
        # Of the other formats, only BAIJ has factorisations of its own.
        ksp.setOperators(operator, operator if solver.mat_type == "baij" else A)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setTolerances(rtol=RTOL, atol=0, divtol=1e30, max_it=_MOST_STEPS)
        ksp.setFromOptions()
        self._recipe = problem.tell(ksp, solver.given, cleanup)

    def set_up(self) -> None:
        self._ksp.setUp()
        self._ksp.setUpOnBlocks()
        if self._recipe:
            self._recipe.install(self._ksp.getPC())

    def update(self) -> None:
        self._declare_properties()
        self._ksp.setInitialGuessNonzero(True)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Run:
        ksp = self._ksp
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            x.set(0)
        if self._shell:
            return Run(work=self._shell.products)
        return Run(work=ksp.getPythonContext().matvecs if ksp.getType() == "python" else ksp.its)

    def solve_anew(self, B: PETSc.Vec | PETSc.Mat) -> tuple[PETSc.Vec | PETSc.Mat, Run]:
        """A Mat goes to the preconditioner alone, as it does in KSPMatSolve under preonly."""
        X = B.duplicate()
        if isinstance(B, PETSc.Vec):
            return X, self.solve(B, X)
        self._ksp.getPC().matApply(B, X)
        return X, Run(work=B.getSize()[1])

    def _declare_properties(self) -> None:
        """PETSc forgets them whenever the matrix is assembled."""
        for option, holds in self._properties.items():
            self._A.setOption(option, holds)


class Lagged(ByOptions):
    """This KSP keeps the preconditioner of an earlier matrix until a solve takes too many steps."""

    def __init__(self, problem: Problem, A: PETSc.Mat, solver: Solver, cleanup: ExitStack) -> None:
        super().__init__(problem, A, solver, cleanup)
        self._ksp.setTolerances(max_it=solver.lag)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Run:
        pc = self._ksp.getPC()
        pc.setReusePreconditioner(True)
        self._ksp.solve(b, x)
        steps = self._ksp.its
        if self._ksp.getConvergedReason() < 0:
            pc.setReusePreconditioner(False)
            steps += super().solve(b, x).work
        return Run(work=steps)


def enter(problem: Problem, A: PETSc.Mat, solver: Solver, cleanup: ExitStack) -> Ours | ByOptions:
    """Return the entrant that a solver describes. None of this is timed."""
    if not solver.options:
        return Ours(problem, A, solver, cleanup)
    return (Lagged if solver.lag else ByOptions)(problem, A, solver, cleanup)


def _insert_options(line: str, cleanup: ExitStack) -> None:
    database = PETSc.Options()
    words = [f"-{_PREFIX}{word[1:]}" if word[0] == "-" else word for word in line.split()]
    database.insertString(" ".join(words))
    for word in words:
        if word[0] == "-":
            cleanup.callback(database.delValue, word)
