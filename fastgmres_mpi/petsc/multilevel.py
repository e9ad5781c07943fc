"""Keeps a multilevel hierarchy in step with a PC's matrix."""

import math

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..errors import InputError
from ..precond.base import NotFinite, Unfit
from ..precond.multilevel.hierarchy import Hierarchy
from . import compat
from .events import events
from .rows import ASSEMBLED, indexable, local_rows

_ATTRIBUTE = "fastgmres_multilevel"
# Kept aggregates suffer once a solve takes this many times the cycles of fresh ones, plus a few.
_SUFFERING, _GRACE = 1.5, 2
# PETSc's KSPs that let a preconditioner vary, and those that need it Hermitian.
_FLEXIBLE = {"fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"}
_SYMMETRIC = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr"),
}


class Cycles:
    """One for each PC. Every method is collective."""

    def __init__(self, pc: PETSc.PC) -> None:
        self.hierarchy: Hierarchy | None = None
        """None before a set-up, and after one that failed."""
        self.flexible = self.symmetric = False
        """Of the solve in hand, as for a `Hierarchy`."""
        self.reductions = self.builds = self.refreshes = 0
        self._structure: tuple = ()
        self._used = self._usual = 0
        """Cycles in this solve, and the most that a solve took with fresh aggregates."""
        self._fresh = True
        pc.setAttr(_ATTRIBUTE, self)

    @staticmethod
    def of(pc: PETSc.PC) -> "Cycles | None":
        cycles = pc.getAttr(_ATTRIBUTE)
        return cycles if cycles and cycles.hierarchy else None

    @property
    def levels(self) -> list[dict[str, int]]:
        return [dict(vars(level)) for level in self.hierarchy.facts] if self.hierarchy else []

    def set_up(self, pc: PETSc.PC) -> None:
        P, comm = pc.getOperators()[1], pc.getComm().tompi4py()
        if reason := max(comm.allgather(_obstacle(P))):
            raise _refusal(reason)
        near = P.getNearNullSpace()
        structure = compat.pattern_state(P), P.getBlockSize(), near.handle and compat.state(near)
        if comm.allreduce(structure != self._structure):
            self.free()
            self._usual = 0
        self._fresh = self._suffering or not self.hierarchy
        self._structure, self._used = structure, 0
        compat.set_pc_failure(pc, 0)
        try:
            with events()["MLSetUp"], np.errstate(all="ignore"), local_rows(P) as rows:
                if self.hierarchy and not self._fresh:
                    self.hierarchy.refresh(rows)
                    self.refreshes += 1
                else:
                    self.free()
                    block = P.getBlockSize() if P.getBlockSize() > 1 else None
                    modes = _modes(near, rows.own.values.dtype)
                    self.hierarchy = Hierarchy(rows, comm, block, modes)
                    self.builds += 1
        except Unfit as unfit:
            self.free()
            if not isinstance(unfit, NotFinite):
                raise _refusal(str(unfit)) from None
            compat.set_pc_failure(pc, compat.PC_FACTOR_OTHER)  # a SNES or a TS can recover

    def begin_solve(self, pc: PETSc.PC, kind: str) -> None:
        """Under `preonly`, as in a fieldsplit, the real solve is an unknown one further out."""
        self.flexible, self.symmetric = kind in _FLEXIBLE, kind in _SYMMETRIC
        if kind != "preonly":
            if self._suffering:
                self.set_up(pc)
            self._used = 0

    def end_solve(self) -> None:
        self.flexible = self.symmetric = False

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.flexible and self._suffering:
            self.set_up(pc)
        if not (hierarchy := self.hierarchy):
            y.set(math.inf)
            return
        self._used += 1
        if self._fresh:
            self._usual = max(self._usual, self._used)
        hierarchy.flexible, hierarchy.symmetric = self.flexible, self.symmetric
        v, out = x.getArray(readonly=True).astype(hierarchy.dtype, copy=False), y.getArray()
        z = out.astype(hierarchy.dtype, copy=False)
        with events()["MLCycle"]:
            hierarchy.apply(v, z)
        if z is not out:
            out[:] = z
        self.reductions += hierarchy.reductions

    def free(self) -> None:
        if self.hierarchy:
            self.hierarchy.free()
        self.hierarchy = None

    @property
    def _suffering(self) -> bool:
        return not self._fresh and self._used >= _SUFFERING * self._usual + _GRACE


def _obstacle(P: PETSc.Mat) -> str:
    if not native.compiled:
        return f"it needs the C kernels, but the kernel is {native.describe()}"
    if P.getType() not in ASSEMBLED:
        return f"it needs an assembled sparse matrix, such as aij, but this one is {P.getType()}"
    if not np.array_equal(P.getOwnershipRanges(), P.getOwnershipRangesColumn()):
        return "it needs a square matrix, with rows and columns distributed alike"
    return "" if indexable(P) else "a rank holds over 2^29 nonzeros; use more ranks"


def _refusal(reason: str) -> InputError:
    return InputError(f"the multilevel preconditioner can't be used: {reason}")


def _modes(near: PETSc.NullSpace, dtype: np.dtype) -> NDArray | None:
    """A constant alone is what plain aggregation keeps."""
    if not (near.handle and (vectors := near.getVecs())):
        return None
    columns = [vector.getArray(readonly=True) for vector in vectors]
    constant = [np.ones(len(columns[0]))] * bool(near.hasConstant())
    return np.stack(constant + columns, axis=1).astype(dtype)
