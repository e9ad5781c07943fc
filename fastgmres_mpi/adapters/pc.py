"""Makes any of our preconditioners a PETSc PC. PETSc's rules for a PC's life are all here."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..auto.advice import advice
from ..auto.runner import Runner
from ..errors import InputError, named_in_c
from ..facts.record import Facts
from ..fields.hints import Hints, require_on_all_ranks
from ..machine.collectives import totals
from ..notes import Cause, Note
from ..petsc import compat, coordinates, vectors
from ..petsc.algebra import Owner
from ..petsc.events import events
from ..petsc.rows import pattern_key
from ..precond.base import Preconditioner, Unfit, Usage
from ..precond.direct.base import MOST_COLUMNS
from ..precond.memory import need_peak_of
from .assembled import Assembled, on_plain_vectors
from .blas import reserve_buffer
from .chains import VecMap

# PETSc's KSPs that let a preconditioner vary, and those that need it Hermitian.
_FLEXIBLE = {"fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"}
_SYMMETRIC = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr"),
}
# After these failures of a set-up, a SNES or a TS can recover with other values.
_OF_THE_VALUES = Cause.MATRIX_NOT_FINITE, Cause.FAILED, Cause.SINGULAR_VALUES


class PythonPC:
    """The context of a Python PC. Its methods in camel case are PETSc's hooks."""

    def __init__(self, preconditioner: Preconditioner, **hints: Any) -> None:
        self._M = preconditioner
        self._assembled = Assembled()
        self._failed = False
        self._structure: tuple | None = None
        """Of the matrix of the last set-up, if there was one."""
        self._hints, self._renews = Hints(), False
        if hints:
            self.set_hints(**hints)

    def set_hints(
        self,
        fields: Any = None,
        coordinates: Any = None,
        gradient: Any = None,
        components: Any = None,
    ) -> None:
        """Tell what the matrix can't show, in place of any earlier hints. All ranks must call it.

        Each rank passes its own part. `fields` has an integer for each row. `coordinates` has a
        row for each node of a vector field, which then gets its rigid body modes. `gradient` is the
        discrete gradient of edge elements, as a Mat, and `coordinates` are then its vertices'.
        `components` has an integer for each row, and `coordinates` then has a row for each row too.

        The next solve sets the preconditioner up anew. It raises InputError for a wrong shape.
        """
        self._take_hints(Hints(fields, coordinates, gradient, components))

    @staticmethod
    def preconditioner_of(pc: PETSc.PC) -> Preconditioner | None:
        context = pc.getPythonContext() if pc.getType() == PETSc.PC.Type.PYTHON else None
        return context._M if isinstance(context, PythonPC) else None

    def create(self, pc: PETSc.PC) -> None:
        events()
        coordinates.accept(pc)
        compat.live_pcs[id(self)] = pc.handle

    @named_in_c
    def setUp(self, pc: PETSc.PC) -> None:
        given, comm = self._matrix(pc), pc.getComm().tompi4py()
        reserve_buffer(comm)
        P, near = self._assembled.of(given), given.getNearNullSpace()
        declared = given.getType(), given.getBlockSize(), near.handle and compat.state(near)
        structure = pattern_key(P), declared
        differs = self._failed or structure != self._structure
        is_new, *hinted = totals(comm, differs, *self._hints.presence)
        self._structure, self._failed = None, False  # in case the set-up raises
        require_on_all_ranks(hinted, comm)
        compat.set_pc_failure(pc, 0)
        try:
            with compat.untrapped(), np.errstate(all="ignore"):
                if is_new:
                    offered = coordinates.given_to(pc)
                    self._set_up(P, Facts(P, self._hints, given, pc.getDM(), offered))
                else:
                    assert self._M.facts
                    self._M.facts.unknowns.follow(P, given)
                    self._M.refresh(P)
        except InputError:
            self._M.free()
            raise
        except Unfit as unfit:
            self._M.free()
            if unfit.note.cause not in _OF_THE_VALUES:
                raise self._refusal(unfit) from None
            self._failed = True
            compat.set_pc_failure(pc, compat.PC_FACTOR_OTHER)
        self._structure = structure

    @named_in_c
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # Under `preonly`, as in a fieldsplit, the real solve is an unknown one further out.
        kind = ksp.getType()
        outermost = kind != "preonly"
        if outermost and self._is_stale(pc):
            _ask_for_set_up(pc)
        pc.setUp()  # older versions leave that to the first application
        if self._is_ready(pc):
            ksp.setConvergedReason(0)  # they also keep the failure of the last matrix
            if kind != PETSc.KSP.Type.PYTHON:
                with compat.untrapped(), np.errstate(all="ignore"):
                    self._serve_other_ksp()
            if outermost:
                self._M.begin_solve()
                self._M.set_usage(Usage(kind in _FLEXIBLE, kind in _SYMMETRIC))
            if kind in _SYMMETRIC - _FLEXIBLE:
                _require_symmetry(self._M, kind)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._M.set_usage(Usage())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(pc, self._M.apply, x, y)
        if self._M.usage.flexible and self._M.stale:
            _ask_for_set_up(pc)

    @named_in_c
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            self._run(pc, self._M.apply_transpose, x, y)
        except Unfit as unfit:
            raise self._refusal(unfit) from None

    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        """KSPMatSolve comes here under `preonly`, and calls no `preSolve`."""
        factors = self._M.factors if self._is_ready(pc) and isinstance(self._M, Runner) else None
        for first in range(0, X.getSize()[1], MOST_COLUMNS):
            columns = range(first, min(first + MOST_COLUMNS, X.getSize()[1]))
            V = vectors.columns_of(X, columns)
            Z = factors.solve_columns(V, False) if factors else self._apply_to_each(pc, V)
            Y.getDenseArray()[:, first : columns.stop] = Z.T

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII or not self._structure or self._failed:
            return
        for depth, M in self._M.walk(1):
            megabytes = totals(pc.getComm().tompi4py(), M.nbytes)[0] / 1e6
            title = f"{M.title} on {M.subject}" if M.subject else M.title
            viewer.printfASCII(f"{'  ' * depth}{title}, {megabytes:.3g} MB\n")
            for line in M.describe():
                viewer.printfASCII(f"{'  ' * depth}  {line}\n")
        for note in notes_on_hints(self._M):
            viewer.printfASCII(f"  {note}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._M.free()
        self._assembled.free()
        self._structure = self._M.facts = None

    def destroy(self, pc: PETSc.PC) -> None:
        compat.live_pcs.pop(id(self), None)
        self.reset(pc)

    def _take_hints(self, hints: Hints) -> None:
        self._hints = hints
        self._structure, self._renews = None, True

    def _set_up(self, P: PETSc.Mat, facts: Facts) -> None:
        self._M.free()
        if self._renews:
            self._renew()
        self._renews = False
        self._M.facts = facts
        need_peak_of(self._M, P)
        self._M.set_up(P)

    def _run(self, pc: PETSc.PC, apply: VecMap, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._is_ready(pc):
            assert self._M.facts
            on_plain_vectors(apply, self._M.facts.P, x, y)
        else:
            y.set(math.inf)

    def _apply_to_each(self, pc: PETSc.PC, V: NDArray) -> NDArray:
        with Owner() as own:
            x, y = map(own, pc.getOperators()[1].createVecs())
            for v in V:
                vectors.write(v, x)
                self.apply(pc, x, y)
                vectors.read(y, v)
        return V

    def _matrix(self, pc: PETSc.PC) -> PETSc.Mat:
        """Return the one to set up on."""
        return pc.getOperators()[1]

    def _is_stale(self, pc: PETSc.PC) -> bool:
        """Return whether it wants a set-up that PETSc would not ask for."""
        return self._M.stale

    def _renew(self) -> None:
        """Follow new hints. The preconditioner has been freed."""

    def _serve_other_ksp(self) -> None:
        """One of PETSc's own KSPs is about to apply it."""

    def _is_ready(self, pc: PETSc.PC) -> bool:
        """Each PCSetFromOptions makes a new context, for which PETSc does not call PCSetUp."""
        if not self._structure:
            self.setUp(pc)
        return not self._failed

    def _refusal(self, unfit: Unfit) -> InputError:
        return InputError(f"the {self._M.title} preconditioner can't be used: {unfit}")


def give_hints(pc: PETSc.PC, hints: Hints) -> None:
    """A PC of PETSc's has no use for them."""
    if PythonPC.preconditioner_of(pc):
        pc.getPythonContext()._take_hints(hints)


def notes_on_hints(M: Preconditioner | None) -> list[Note]:
    """Collective. Return those that went unused, and any that the last solve lacked."""
    with compat.untrapped(), np.errstate(all="ignore"):
        return [*M.facts.unknowns.notes, *advice(M.facts, M.cycles)] if M and M.facts else []


def entries_of(ksp: PETSc.KSP) -> PETSc.Mat:
    """Return the operator, or the AIJ copy that a preconditioner of ours has made of a nest."""
    A, P = ksp.getOperators()
    pc = ksp.getPC()
    ours = PythonPC.preconditioner_of(pc)
    return ours.facts.P if ours and ours.facts and A == P and not compat.is_lagged(pc) else A


def _require_symmetry(M: Preconditioner, method: str) -> None:
    for part in M.children:
        _require_symmetry(part, method)
    if not M.symmetric:
        raise InputError(
            f"{method} needs a symmetric positive definite preconditioner, and {M.title} is not "
            "one for this matrix; use fastGMRES or gmres, or a recipe of symmetric parts"
        )


def _ask_for_set_up(pc: PETSc.PC) -> None:
    """Make PETSc take the matrix for a new one. It then calls PCSetUp, unless the PC is reused."""
    A, P = pc.getOperators()
    pc.setOperators(A, PETSc.Mat())
    pc.setOperators(A, P)
